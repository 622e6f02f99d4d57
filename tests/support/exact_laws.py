"""Distribution functions in mpmath, written from the textbook definitions."""

import doctest
from types import SimpleNamespace

import mpmath as mp

import rareflow as rf
from rareflow import distributions as d
from rareflow.distributions.catalogue import CATALOGUE


def law_of(distribution):
    return d.realise(distribution, d.leaves(distribution))


def normal(x):
    return mp.ncdf(x)


def beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


def gamma(a, x):
    return mp.gammainc(a, 0, x, regularized=True)


def student(dof, t):
    tail = beta(mp.mpf(dof) / 2, 0.5, dof / (dof + t * t)) / 2
    return tail if t < 0 else 1 - tail


def gumbel(y):
    return mp.exp(-mp.exp(-y))


def truncated(cdf, lower, upper):
    return lambda x: (cdf(x) - cdf(mp.mpf(lower))) / (cdf(mp.mpf(upper)) - cdf(mp.mpf(lower)))


# A bound lies at 0 where it can: elsewhere floats cannot tell the far tail from the bound.
CONTINUOUS = [
    (rf.Normal(3, 2), lambda x: normal((x - 3) / 2)),
    (rf.LogNormal(mu_log=1, sigma_log=0.5), lambda x: normal((mp.log(x) - 1) * 2)),
    (rf.LogNormal(median=5, sigma_log=0.25, shift=1), lambda x: normal(mp.log((x - 1) / 4) * 4)),
    (rf.Gumbel(loc=24, scale=2.5), lambda x: gumbel((x - 24) / 2.5)),
    (rf.GumbelMin(loc=24, scale=2.5), lambda x: 1 - gumbel((24 - x) / 2.5)),
    (rf.Logistic(loc=1, scale=2), lambda x: 1 / (1 + mp.exp((1 - x) / 2))),
    (rf.Laplace(loc=1, scale=2), lambda x: mp.exp((x - 1) / 2) / 2 if x < 1 else 1 - mp.exp((1 - x) / 2) / 2),
    (rf.Weibull(shape=0.75, scale=3), lambda x: -mp.expm1(-((x / 3) ** 0.75))),
    (rf.Frechet(shape=3, scale=2, shift=1), lambda x: mp.exp(-(((x - 1) / 2) ** -3))),
    (rf.Gamma(shape=0.25, scale=2), lambda x: gamma(0.25, x / 2)),
    (rf.Gamma(shape=400, scale=2), lambda x: gamma(400, x / 2)),
    (rf.GEV(loc=1, scale=2, xi=0.25), lambda x: mp.exp(-((1 + (x - 1) / 8) ** -4))),
    (rf.GEV(loc=1, scale=2, xi=-0.125), lambda x: mp.exp(-((1 - (x - 1) / 16) ** 8))),
    (rf.GEV(loc=1, scale=2, xi=0), lambda x: gumbel((x - 1) / 2)),
    (rf.GeneralizedPareto(loc=0, scale=2, xi=0.5), lambda x: 1 - (1 + x / 4) ** -2),
    (rf.GeneralizedPareto(loc=0, scale=2, xi=0), lambda x: 1 - mp.exp(-x / 2)),
    (rf.Exponential(rate=4), lambda x: 1 - mp.exp(-4 * x)),
    (rf.Rayleigh(scale=2), lambda x: 1 - mp.exp(-x * x / 8)),
    (rf.Uniform(0, 3), lambda x: x / 3),
    (rf.Uniform(-3, 0), lambda x: 1 + x / 3),
    (rf.Beta(a=2, b=30), lambda x: beta(2, 30, x)),
    (rf.Beta(a=0.5, b=0.75), lambda x: beta(0.5, 0.75, x)),
    (rf.Beta(a=3, b=1.5, lower=-2, upper=0), lambda x: beta(3, 1.5, 1 + x / 2)),
    (rf.Triangular(lower=0, mode=1, upper=4), lambda x: x * x / 4 if x < 1 else 1 - (4 - x) ** 2 / 12),
    (rf.Triangular(lower=0, mode=0, upper=4), lambda x: 1 - (4 - x) ** 2 / 16),
    (rf.Triangular(lower=-4, mode=0, upper=0), lambda x: (4 + x) ** 2 / 16),
    (rf.StudentT(dof=1, loc=0, scale=1), lambda x: 0.5 + mp.atan(x) / mp.pi),
    (rf.StudentT(dof=4.5, loc=1, scale=2), lambda x: student(4.5, (x - 1) / 2)),
    (rf.StudentT(dof=300, loc=0, scale=1), lambda x: student(300, x)),
    (rf.Truncated(rf.Normal(1, 1), lower=0), truncated(lambda x: normal(x - 1), 0, mp.inf)),
    (rf.Truncated(rf.Normal(-11, 1), lower=0), truncated(lambda x: -normal(-x - 11), 0, mp.inf)),
    (rf.Truncated(rf.Gumbel(loc=-1, scale=1), lower=-2, upper=0), truncated(lambda x: gumbel(x + 1), -2, 0)),
    (rf.Maximum(rf.Normal(0, 1), n=50), lambda x: normal(x) ** 50),
    (rf.Maximum(rf.Gamma(shape=400, scale=1), n=1 / 256), lambda x: gamma(400, x) ** (1 / 256)),
    (rf.Maximum(rf.Beta(a=200, b=90), n=1 / 256), lambda x: beta(200, 90, x) ** (1 / 256)),
    (
        rf.Minimum(rf.Gamma(shape=3, scale=1), n=1 / 64),
        lambda x: 1 - (mp.exp(-x) * (1 + x + x * x / 2)) ** (1 / 64),
    ),
    (
        rf.Mixture([rf.Normal(0, 1), rf.Gumbel(loc=6, scale=2)], weights=[0.75, 0.25]),
        lambda x: 0.75 * normal(x) + 0.25 * gumbel((x - 6) / 2),
    ),
    (
        rf.Mixture([rf.Exponential(rate=1), rf.Weibull(shape=0.5, scale=1)], weights=[0.5, 0.5]),
        lambda x: 1 - (mp.exp(-x) + mp.exp(-mp.sqrt(x))) / 2,
    ),
]


def examples_of(kind):
    """The distributions of this kind that the examples in its docstring give a name."""
    names = {"rf": SimpleNamespace(**vars(rf) | CATALOGUE)}
    for example in doctest.DocTestParser().get_examples(kind.__doc__ or ""):
        exec(example.source, names)
    return [value for value in names.values() if type(value) is kind]


# Through these, a new distribution enters the tests that need no outside truth.
EXAMPLES = [example for kind in CATALOGUE.values() for example in examples_of(kind)]
