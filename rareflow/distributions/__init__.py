"""The catalogue of distributions: as written (`Distribution`), and as numbers (`Law`)."""

from rareflow.distributions.base import Distribution
from rareflow.distributions.composite.mixture import Mixture
from rareflow.distributions.composite.scipy_marginals import as_distribution
from rareflow.distributions.composite.wrappers import Maximum, Minimum, Truncated
from rareflow.distributions.families.bounded import Beta, Triangular, Uniform
from rareflow.distributions.families.counts import Bernoulli, Binomial, Poisson
from rareflow.distributions.families.discrete import Discrete
from rareflow.distributions.families.heavy import GEV, GeneralizedPareto, StudentT
from rareflow.distributions.families.positive import Exponential, Frechet, Gamma, LogNormal, Rayleigh, Weibull
from rareflow.distributions.families.unbounded import Gumbel, GumbelMin, Laplace, Logistic, Normal
from rareflow.distributions.functions import (
    describe,
    invalid,
    is_discrete,
    leaves,
    map_formula,
    nudged,
    realise,
    role,
    score,
    score_formula,
    step_scale,
)
from rareflow.distributions.law import Law

CATALOGUE: dict[str, type[Distribution]] = {
    kind.__name__: kind
    for kind in (
        Normal,
        Gumbel,
        GumbelMin,
        Logistic,
        Laplace,
        LogNormal,
        Weibull,
        Frechet,
        Gamma,
        Exponential,
        Rayleigh,
        GEV,
        GeneralizedPareto,
        StudentT,
        Uniform,
        Beta,
        Triangular,
        Bernoulli,
        Poisson,
        Binomial,
        Discrete,
        Truncated,
        Maximum,
        Minimum,
        Mixture,
    )
}

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "CATALOGUE",
    "Discrete",
    "Distribution",
    "Exponential",
    "Frechet",
    "GEV",
    "Gamma",
    "GeneralizedPareto",
    "Gumbel",
    "GumbelMin",
    "Laplace",
    "Law",
    "LogNormal",
    "Logistic",
    "Maximum",
    "Minimum",
    "Mixture",
    "Normal",
    "Poisson",
    "Rayleigh",
    "StudentT",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "as_distribution",
    "describe",
    "invalid",
    "is_discrete",
    "leaves",
    "map_formula",
    "nudged",
    "realise",
    "role",
    "score",
    "score_formula",
    "step_scale",
]
