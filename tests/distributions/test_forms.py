import numpy as np
import pytest
from scipy import special
from support.exact_laws import law_of

import rareflow as rf
from rareflow import distributions as d
from rareflow.distributions.catalogue import CATALOGUE
from rareflow.errors import ModelError

BY_MOMENTS = [
    *[(kind, {}) for kind in (rf.Normal, rf.Gumbel, rf.GumbelMin, rf.Logistic, rf.Laplace, rf.Uniform)],
    *[
        (kind, extra)
        for kind in (rf.LogNormal, rf.Weibull, rf.Frechet, rf.Gamma)
        for extra in ({}, {"shift": 2})
    ],
    *[(kind, {"xi": xi}) for kind in (rf.GEV, rf.GeneralizedPareto) for xi in (-0.3, 0, 1e-9, 0.2)],
    (rf.Beta, {"lower": 1, "upper": 30}),
]


def moments(law):
    z = np.linspace(-30, 30, 6001)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    x = law.from_normal(z)
    return weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2)


@pytest.mark.parametrize(("kind", "extra"), BY_MOMENTS)
def test_mean_and_spread_are_those_written(kind, extra):
    for spread in ({"std": 2}, {"cov": 0.2}):
        assert moments(law_of(kind(mean=10, **spread, **extra))) == pytest.approx((10, 2), rel=1e-8)


@pytest.mark.parametrize(("kind", "extra"), BY_MOMENTS)
@pytest.mark.parametrize("fractile", [0.05, 0.98])
def test_a_characteristic_value_is_that_quantile(kind, extra, fractile):
    for name, spread in (("std", 2), ("cov", 0.2)):
        law = law_of(kind(characteristic=10, fractile=fractile, **{name: spread}, **extra))
        mean, std = moments(law)
        assert law.from_normal(special.ndtri(fractile)) == pytest.approx(10, rel=1e-12)
        assert (std if name == "std" else std / mean) == pytest.approx(spread, rel=1e-8)


def test_characteristic_values_in_arrays():
    targets = np.array([[5.0], [500.0]])
    law = law_of(rf.Weibull(characteristic=targets, fractile=0.05, std=[0.1, 1, 4]))
    np.testing.assert_allclose(law.from_normal(special.ndtri(0.05)) / targets, np.ones((2, 3)), rtol=1e-12)


def test_exponential_forms_include_the_shift():
    assert moments(law_of(rf.Exponential(mean=5, shift=2))) == pytest.approx((5, 3))
    assert law_of(rf.Exponential(characteristic=5, fractile=0.5, shift=2)).from_normal(0.0) == pytest.approx(
        5
    )


def test_cov_uses_the_size_of_a_negative_mean():
    assert moments(law_of(rf.Gumbel(mean=-40, cov=0.15))) == pytest.approx((-40, 6))
    law = law_of(rf.Normal(characteristic=-8, fractile=special.ndtr(2), cov=0.1))
    assert moments(law) == pytest.approx((-10, 1))


@pytest.mark.parametrize(("kind", "largest"), [(rf.Weibull, 30), (rf.Frechet, 1.5)])
def test_shapes_are_found_for_any_spread(kind, largest):
    for cov in np.geomspace(1e-7, largest, 12):
        assert moments(law_of(kind(mean=1, cov=cov))) == pytest.approx((1, cov), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: rf.LogNormal(1, 2), "LogNormal(mu_log=..., sigma_log=...), optionally with shift"),
        (lambda: rf.LogNormal(mu=1, sigma=2), "'mu_log' for the mean of the logarithm"),
        (lambda: rf.Normal(mean=1, sd=2), "did you mean 'std'?"),
        (lambda: rf.Normal(mean=1, var=2), "square root"),
        (lambda: rf.Normal(1, 2, 3), "two arguments, not 3"),
        (lambda: rf.Normal(1, mean=2), "'mean' twice"),
        (lambda: rf.Normal(mean=1, std=2, cov=3), "'std' or 'cov', not both"),
        (lambda: rf.Normal(mean=1), "needs 'std', or 'cov'"),
        (lambda: rf.Normal(mean=rf.Normal(0, 1), std=1), "declare a random input"),
        (lambda: rf.Gumbel(characteristic=1, cov=0.1), "needs 'fractile'"),
        (lambda: rf.Gumbel(mean=1, scale=2), "cannot combine 'mean' and 'scale'"),
        (lambda: rf.Weibull(shpae=1, scale=2), "did you mean 'shape'?"),
        (lambda: rf.GEV(loc=0, scale=1, shape=0.1), "sign"),
        (lambda: rf.Truncated(rf.Normal(0, 1)), "needs 'lower', or 'upper'"),
        (lambda: rf.Truncated(rf.Normal(0, 1), 0, 1), "Truncated(D, lower=...)"),
        (lambda: rf.Maximum(3, n=2), "expected a distribution"),
        (lambda: rf.Maximum(rf.Normal, n=2), "Normal without arguments"),
        (lambda: rf.Discrete(values=3, probabilities=[1]), "must be a list"),
        (lambda: rf.Discrete(values=[1, 2], probabilities=[1]), "2 values but 1 probabilities"),
        (lambda: rf.Mixture(rf.Normal(0, 1), weights=[1]), "must be a list"),
    ],
)
def test_a_bad_call_names_the_remedy(call, expected):
    with pytest.raises(ModelError) as caught:
        call()
    assert expected in str(caught.value)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (rf.Normal(2.5, 0), "constant"),
        (rf.Normal(0, [1, -2, -3]), "std=-2"),
        (rf.Normal(np.nan, 1), "finite 'mean'"),
        (rf.Normal(mean=0, cov=0.1), "give 'std' instead"),
        (rf.LogNormal(mean=-1, std=1), "must be positive, but mean=-1"),
        (rf.Weibull(mean=1, std=1, shift=2), "must exceed 'shift'"),
        (rf.Normal(characteristic=1, fractile=95, std=1), "0.05 for 5%"),
        (rf.Normal(characteristic=1, fractile=0.01, cov=0.5), "some mean can give"),
        (rf.Gamma(characteristic=-1, fractile=0.5, std=1), "characteristic=-1"),
        (rf.GEV(mean=1, std=1, xi=0.5), "below 0.5"),
        (rf.GEV(characteristic=1, fractile=0.9, std=1, xi=0.7), "below 0.5"),
        (rf.Uniform(2, 1), "lower=2, upper=1"),
        (rf.Beta(mean=0.5, std=0.6), "limit=0.5"),
        (rf.Beta(mean=5, std=0.1), "otherwise 0 and 1"),
        (rf.Triangular(lower=0, mode=3, upper=2), "mode=3"),
        (rf.Bernoulli(p=5), "p=5"),
        (rf.Binomial(n=2.5, p=0.5), "whole number"),
        (rf.Poisson(rate=-1), "rate=-1"),
        (rf.Discrete(values=[1, 2], probabilities=[0.5, 0.4]), "sum(probabilities)=0.9"),
        (rf.Mixture([rf.Normal(0, 1), rf.Normal(0, -1)], weights=[0.5, 0.5]), "std=-1"),
        (rf.Truncated(rf.Uniform(0, 1), lower=2), "must enclose"),
        (rf.Truncated(rf.Poisson(rate=1), lower=0.2, upper=0.8), "must enclose"),
        (rf.Minimum(rf.Normal(0, 1), n=-1), "n=-1"),
    ],
    ids=repr,
)
def test_a_bad_value_is_named(written, expected):
    with pytest.raises(ModelError) as caught:
        law_of(written)
    assert caught.value.code == "bad-argument"
    assert expected in str(caught.value)
    assert d.invalid(written, d.leaves(written)).any()


def test_invalid_marks_each_element():
    written = rf.Maximum(rf.Weibull(mean=[[1], [-1]], cov=[0.1, np.nan, 0]), n=2)
    assert d.invalid(written, d.leaves(written)).tolist() == [[False, True, True], [True, True, True]]


class Opaque:
    def __eq__(self, other):
        raise AssertionError("compared a leaf")

    def __bool__(self):
        raise AssertionError("tested a leaf")

    def __float__(self):
        raise AssertionError("converted a leaf")


def test_leaves_are_named_and_left_alone():
    leaf = Opaque()
    parts = [rf.Discrete(values=[leaf], probabilities=[leaf]), rf.GEV(loc=leaf, scale=leaf, xi=leaf)]
    written = rf.Maximum(rf.Mixture(parts, weights=[leaf, leaf]), n=leaf)
    keys = ["0.values.0", "0.probabilities.0", "1.loc", "1.scale", "1.xi", "weights.0", "weights.1", "n"]
    assert list(d.leaves(written)) == keys
    assert [d.role(written, key) for key in keys] == ["support", "none", *["support"] * 3, *["score"] * 3]
    assert d.is_discrete(written)
    assert d.describe(written, dict(zip(keys, "abcdefgh"))) == (
        "Maximum(Mixture([Discrete(values=[a], probabilities=[b]), GEV(loc=c, scale=d, xi=e)], "
        "weights=[f, g]), n=h)"
    )


def test_only_clashing_inner_names_get_a_prefix():
    written = rf.Truncated(rf.Truncated(rf.Uniform(0, 9), lower=1), lower=2)
    assert d.leaves(written) == {"inner.inner.lower": 0, "upper": 9, "inner.lower": 1, "lower": 2}


def test_distributions_promise_no_attributes():
    for kind in CATALOGUE.values():
        assert not [name for name in dir(kind) if not name.startswith("_")]
