import numpy as np
import pytest
from scipy import integrate, special
from support.exact_laws import law_of

import rareflow as rf
from rareflow.distributions.dependence import nataf
from rareflow.errors import ModelError


def series(written):
    return nataf.coefficients(law_of(written))


def test_lognormal_pairs_have_a_closed_form():
    covs = np.array([0.01, 0.3, 0.9, 3])
    rows = np.array([series(rf.LogNormal(mean=5, cov=cov)) for cov in covs])
    sigmas, rho = np.sqrt(np.log1p(covs**2)), np.linspace(-1, 1, 9)[:, None, None]
    pearson = np.expm1(rho * np.outer(sigmas, sigmas)) / np.outer(covs, covs)
    np.testing.assert_allclose(nataf.underlying(rows[:, None], rows, pearson) - rho, 0, atol=1e-11)
    np.testing.assert_allclose(nataf.feasible(rows[:, None], rows), pearson[[0, -1]], atol=1e-13)


def test_many_values_for_one_pair():
    uniform, pearson = series(rf.Uniform(2, 5)), np.linspace(-1, 1, 40_001)
    np.testing.assert_allclose(
        nataf.underlying(uniform, uniform, pearson), nataf.from_spearman(pearson), atol=1e-12
    )


def test_against_quadrature_in_two_dimensions():
    first, second = rf.Weibull(mean=1, cov=0.8), rf.Gumbel(mean=1e6, std=1)
    z, weights = special.roots_hermitenorm(80)
    x = (law_of(first).from_normal(z) - 1) / 0.8
    y = law_of(second).from_normal(-0.6 * z[:, None] + 0.8 * z) - 1e6
    pearson = (weights * x) @ y @ weights / (2 * np.pi)
    assert nataf.underlying(series(first), series(second), pearson) == pytest.approx(-0.6, abs=1e-9)


@pytest.mark.parametrize(("rho", "error"), [(-0.8, 1e-8), (0.3, 1e-8), (0.9, 1e-5), (0.94, 1e-3)])
def test_two_indicators(rho, error):
    p, q = 0.2, 0.3
    h, k = special.ndtri([p, q])
    both = integrate.quad(
        lambda z: np.exp(-z * z / 2) * special.ndtr((k - rho * z) / np.sqrt(1 - rho**2)), -10, h, epsabs=1e-13
    )[0] / np.sqrt(2 * np.pi)
    pearson = (both - p * q) / np.sqrt(p * (1 - p) * q * (1 - q))
    found = nataf.underlying(series(rf.Bernoulli(p=p)), series(rf.Bernoulli(p=q)), pearson)
    assert found == pytest.approx(rho, abs=error)


@pytest.mark.parametrize(
    "written",
    [
        rf.Gamma(shape=0.3, scale=1),
        rf.Triangular(lower=0, mode=1, upper=5),
        rf.StudentT(dof=2.5, loc=0, scale=1),
        rf.Poisson(rate=2),
        rf.Mixture([rf.Uniform(0, 1), rf.Uniform(5, 6)], weights=[0.3, 0.7]),
    ],
    ids=repr,
)
def test_equal_marginals_reach_one(written):
    row = series(written)
    assert nataf.underlying(row, row, np.array([0, 1])).tolist() == [0, 1]
    assert (np.diff(nataf.underlying(row, row, np.linspace(0, 1, 200))) > 0).all()


@pytest.mark.parametrize(("p", "q"), [(0.1, 0.5), (0.2, 0.3), (0.3, 0.31)])
def test_indicators_are_never_promised_more_than_they_can_reach(p, q):
    limits = np.array([-p * q, p - p * q]) / np.sqrt(p * (1 - p) * q * (1 - q))
    low, high = nataf.feasible(series(rf.Bernoulli(p=p)), series(rf.Bernoulli(p=q)))
    assert limits[0] - 1e-3 < low < 0.8 * limits[0]
    assert limits[1] + 1e-3 > high > 0.8 * limits[1]


def test_out_of_reach():
    row = series(rf.LogNormal(mean=10, cov=1.5))
    assert np.isnan(nataf.underlying(row, row, np.array([-0.6, 1.01, np.nan]))).all()


@pytest.mark.parametrize(
    "written",
    [rf.StudentT(dof=2, loc=0, scale=1), rf.Frechet(shape=0.5, scale=1), rf.GEV(loc=0, scale=1, xi=0.6)],
    ids=repr,
)
def test_an_infinite_variance_suggests_ranks(written):
    with pytest.raises(ModelError, match="spearman"):
        series(written)


def test_rank_correlations():
    assert nataf.from_kendall(1 / 3) == pytest.approx(0.5)
    assert nataf.from_spearman(np.array([-1.0, 1.0])).tolist() == [-1, 1]
