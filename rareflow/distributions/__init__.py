"""Distributions: as written (`Distribution`), and as numbers (`Law`)."""

from rareflow.distributions.base import Distribution
from rareflow.distributions.composite.scipy_marginals import Marginal, as_distribution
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

__all__ = [
    "Distribution",
    "Law",
    "Marginal",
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
