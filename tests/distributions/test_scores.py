import numpy as np
import pytest
import sympy
from support.exact_laws import CONTINUOUS, EXAMPLES, law_of

import rareflow as rf
from rareflow import distributions as d

WRITTEN = [
    *EXAMPLES,
    *(written for written, _ in CONTINUOUS if "mode=0" not in repr(written)),
    *(
        kind(mean=-10, cov=0.2)
        for kind in (rf.Normal, rf.Gumbel, rf.GumbelMin, rf.Logistic, rf.Laplace, rf.Uniform)
    ),
    *(kind(mean=10, cov=0.2) for kind in (rf.LogNormal, rf.Weibull, rf.Frechet, rf.Gamma)),
    *(kind(mean=10, std=2, shift=1) for kind in (rf.LogNormal, rf.Weibull, rf.Frechet, rf.Gamma)),
    *(kind(mean=10, cov=0.2, xi=xi) for kind in (rf.GEV, rf.GeneralizedPareto) for xi in (-0.2, 0, 0.3)),
    rf.Exponential(mean=3, shift=1),
    rf.Exponential(characteristic=3, fractile=0.9),
    rf.Beta(mean=3, cov=0.2, lower=1, upper=6),
    rf.Gumbel(characteristic=1.2, fractile=0.98, cov=0.3),
    rf.LogNormal(characteristic=30, fractile=0.05, std=5),
    rf.Bernoulli(p=0.3),
    rf.Poisson(rate=4),
    rf.Binomial(n=12, p=0.3),
    rf.Discrete(values=[1, 2, 1], probabilities=[0.2, 0.5, 0.3]),
    rf.Maximum(rf.Discrete(values=[1, 2, 4], probabilities=[0.2, 0.5, 0.3]), n=2),
]


@pytest.mark.parametrize("written", WRITTEN, ids=repr)
def test_scores_are_derivatives_of_the_log_density(written):
    values = d.leaves(written)
    x = law_of(written).from_normal(np.array([-0.9, 0.3, 1.2]))
    for key in values:
        if d.role(written, key) == "none" or key.startswith("values"):
            continue
        scale = d.step_scale(written, values, key)
        step = 1e-4 * scale
        far_down, down, up, far_up = (
            d.realise(written, d.nudged(written, values, key, k * step)).log_density(x)
            for k in (-2, -1, 1, 2)
        )
        expected = (8 * (up - down) - (far_up - far_down)) / (12 * step)
        np.testing.assert_allclose(d.score(written, values, key, x), expected, rtol=1e-6, atol=1e-6 / scale)


@pytest.mark.parametrize("written", WRITTEN, ids=repr)
def test_a_score_that_suffices_has_mean_zero(written):
    """An argument that moves a jump of the density would fail this."""
    values, z = d.leaves(written), np.linspace(-6, 6, 6000)
    x = law_of(written).from_normal(z)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    for key in values:
        if d.role(written, key) == "score":
            scores = d.score(written, values, key, x)
            # A jump of the score can fall half a cell from its place.
            assert abs(weights @ scores) < 3e-3 * np.sqrt(weights @ scores**2), (
                f"if '{key}' moves an end of the support, list it in the family's _moves_support"
            )


@pytest.mark.parametrize(
    ("written", "roles"),
    [
        (rf.Exponential(mean=3, shift=1), "score support"),
        (rf.Weibull(mean=3, cov=0.2), "score score"),
        (rf.Uniform(mean=3, std=1), "support support"),
        (rf.Beta(mean=3, std=1, upper=9), "score score support"),
        (rf.Triangular(lower=0, mode=1, upper=2), "support score support"),
        (rf.Triangular(lower=0, mode=0, upper=2), "support support support"),
        (rf.GEV(loc=0, scale=1, xi=0.1), "support support support"),
        (rf.GeneralizedPareto(loc=0, scale=1, xi=0), "support score support"),
        (rf.Binomial(n=3, p=0.1), "none score"),
        (rf.Bernoulli(p=0), "support"),
        (rf.Truncated(rf.Normal(0, 1), lower=0), "score score support"),
    ],
    ids=repr,
)
def test_roles(written, roles):
    assert [d.role(written, key) for key in d.leaves(written)] == roles.split()


@pytest.mark.parametrize("mean", [0, 1e6])
def test_a_location_steps_by_the_spread(mean):
    written = rf.Truncated(rf.Normal(mean, 0.5), lower=-np.inf)
    values = d.leaves(written)
    assert d.step_scale(written, values, "mean") == 0.5
    assert d.score(written, values, "mean", np.array([mean + 1.0])) == pytest.approx(4, rel=1e-5)
    assert d.score(written, values, "lower", np.array([mean + 1.0])) == 0


def test_a_wrapper_has_a_score_right_beside_its_bound():
    written = rf.Truncated(rf.Exponential(rate=2), lower=1)
    assert d.score(written, d.leaves(written), "lower", np.array([1 + 1e-9, 2])) == pytest.approx(2)


def test_scores_take_array_arguments():
    written, x = rf.Normal(mean=np.array([1.0, 2.0]), std=2), np.array([[3.0], [5.0]])
    assert d.score(written, d.leaves(written), "mean", x).tolist() == [[0.5, 0.25], [1, 0.75]]


def test_other_probabilities_give_way_in_proportion():
    written = rf.Discrete(values=[1, 2, 3], probabilities=[0.2, 0.2, 0.6])
    moved = d.nudged(written, d.leaves(written), "probabilities.0", 0.4)
    assert list(moved.values()) == pytest.approx([1, 2, 3, 0.6, 0.1, 0.3])


@pytest.mark.parametrize(
    "written",
    [rf.Normal(3, 2), rf.LogNormal(mean=3, cov=0.5), rf.Gumbel(mean=3, std=1), rf.Exponential(mean=3)],
    ids=repr,
)
def test_the_printed_formula_is_the_score(written):
    values = d.leaves(written)
    names = {"log1p": lambda t: sympy.log(1 + t), "R": 4, **values}
    for key in values:
        formula, _, definitions = d.score_formula(written, key, "R").partition(", where ")
        natives = dict(each.split(" = ") for each in definitions.split(", ") if each)
        scope = names | {name: sympy.sympify(text, names) for name, text in natives.items()}
        # Constants are printed to six digits.
        assert float(sympy.sympify(formula, scope)) == pytest.approx(
            d.score(written, values, key, 4.0), rel=1e-4
        )
