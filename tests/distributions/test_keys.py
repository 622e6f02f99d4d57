"""Evaluation stores hash the `repr` of a law's key. These are the keys in stores that users already have."""

import re

import pytest
from scipy import stats
from support.exact_laws import law_of

import rareflow as rf
from rareflow.distributions import as_distribution

STORED = [
    (rf.Normal(3, 2), "('NormalLaw', np.float64(3.0), np.float64(2.0))"),
    (rf.Gumbel(loc=3, scale=2), "('GumbelLaw', np.float64(3.0), np.float64(2.0))"),
    (rf.GumbelMin(loc=3, scale=2), "('GumbelMinLaw', np.float64(3.0), np.float64(2.0))"),
    (rf.Logistic(loc=3, scale=2), "('LogisticLaw', np.float64(3.0), np.float64(2.0))"),
    (rf.Laplace(loc=3, scale=2), "('LaplaceLaw', np.float64(3.0), np.float64(2.0))"),
    (rf.LogNormal(mu_log=3, sigma_log=2), "('LogNormalLaw', np.float64(3.0), np.float64(2.0), 0)"),
    (
        rf.Weibull(shape=3, scale=2, shift=1),
        "('WeibullLaw', np.float64(3.0), np.float64(2.0), np.float64(1.0))",
    ),
    (rf.Frechet(shape=3, scale=2), "('FrechetLaw', np.float64(3.0), np.float64(2.0), 0)"),
    (rf.Gamma(mean=4, std=1), "('GammaLaw', np.float64(16.0), np.float64(0.25), 0)"),
    (rf.Exponential(mean=4), "('ExponentialLaw', np.float64(0.25), 0)"),
    (rf.Rayleigh(scale=2), "('RayleighLaw', np.float64(2.0))"),
    (rf.GEV(loc=3, scale=2, xi=0.25), "('GEVLaw', np.float64(3.0), np.float64(2.0), np.float64(0.25))"),
    (
        rf.GeneralizedPareto(loc=3, scale=2, xi=0.25),
        "('GeneralizedParetoLaw', np.float64(3.0), np.float64(2.0), np.float64(0.25))",
    ),
    (rf.StudentT(dof=4, loc=3, scale=2), "('StudentLaw', np.float64(4.0), np.float64(3.0), np.float64(2.0))"),
    (rf.Uniform(2, 3), "('UniformLaw', np.float64(2.0), np.float64(3.0))"),
    (rf.Beta(a=3, b=2), "('BetaLaw', np.float64(3.0), np.float64(2.0), 0, 1)"),
    (
        rf.Triangular(lower=1, mode=2, upper=3),
        "('TriangularLaw', np.float64(1.0), np.float64(2.0), np.float64(3.0))",
    ),
    (rf.Bernoulli(p=0.25), "('BernoulliLaw', np.float64(0.25))"),
    (rf.Poisson(rate=3), "('PoissonLaw', np.float64(3.0))"),
    (rf.Binomial(n=3, p=0.25), "('BinomialLaw', np.float64(3.0), np.float64(0.25))"),
    (rf.Discrete(values=[3], probabilities=[1]), "('DiscreteLaw', np.float64(3.0), np.float64(1.0))"),
    (
        rf.Truncated(rf.Rayleigh(scale=2), lower=1),
        "('TruncatedLaw', ('RayleighLaw', np.float64(2.0)), np.float64(1.0), inf)",
    ),
    (
        rf.Maximum(rf.Rayleigh(scale=2), n=3),
        "('ExtremeLaw', ('RayleighLaw', np.float64(2.0)), np.float64(3.0), 1)",
    ),
    (
        rf.Minimum(rf.Rayleigh(scale=2), n=3),
        "('ExtremeLaw', ('RayleighLaw', np.float64(2.0)), np.float64(3.0), -1)",
    ),
    (
        rf.Mixture([rf.Rayleigh(scale=2)], weights=[1]),
        "('MixtureLaw', ('RayleighLaw', np.float64(2.0)), np.float64(1.0))",
    ),
    (rf.Rayleigh(scale=[2]), "('RayleighLaw', ((1,), b'\\x00\\x00\\x00\\x00\\x00\\x00\\x00@'))"),
    (stats.chi2(3), "('PlacedLaw', ('SciPyLaw', <>, np.float64(3.0)), 0.0, 1.0)"),
    (stats.geom(0.25), "('PlacedLaw', ('SciPyCountLaw', <>, np.float64(0.25)), 0.0, 1.0)"),
]


@pytest.mark.parametrize(("written", "stored"), STORED, ids=range(len(STORED)))
def test_a_key_is_the_one_in_existing_stores(written, stored):
    key = repr(law_of(as_distribution(written)).key)
    # A SciPy family prints as its address.
    assert re.sub("<.*>", "<>", key) == stored
