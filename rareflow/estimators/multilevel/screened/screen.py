"""A cheap level as a predictor of the finest."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.importance.mixture_source import MixtureDraws
from rareflow.estimators.importance.sampling import Prediction, Predictor
from rareflow.problem import Array, Problem, is_measured

# Even a sure prediction is audited this often, which bounds its term. Levels that miss a region.
LEAST_AUDIT = 0.02
# The regression needs so many points, and takes the share of them that lies nearest the limit state. Levels
# whose margins are related by a curve.
_FEWEST_POINTS, NEAR_SHARE = 20, 0.8
# Its scatter is taken as so many times the measured one, plus a share of the margins' own spread. A pilot's
# residuals have heavier tails than a normal's.
SCATTER_CAUTION, _LEAST_SCATTER = 1.5, 1e-3
# Predictions never promise a smaller relative variance.
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True)
class Screen(Predictor[MixtureDraws]):
    """The finest margin, regressed on a cheaper level's."""

    level: Problem
    intercept: float
    slope: float
    deviation: float
    # A rough P, the unit of the weights.
    probability: float
    # The chance of an audit, for each unit of a term's standard deviation.
    eagerness: float = 0.0

    def predict(self, draws: MixtureDraws, rows: Array) -> Prediction:
        failure = self.failure_given(self.level.margin(draws.points[rows]))
        return Prediction(failure, self.audit_given(failure, draws.weights(rows) / self.probability))

    def failure_given(self, margins: Array) -> Array:
        with np.errstate(invalid="ignore"):
            chance = special.ndtr(-(self.intercept + self.slope * margins) / self.deviation)
        return np.where(is_measured(margins), chance, 0.5)

    def audit_given(self, failure: Array, weights: Array) -> Array:
        """In proportion to the doubt, which gives the least variance for its cost."""
        return np.clip(self.eagerness * weights * np.sqrt(failure * (1 - failure)), LEAST_AUDIT, 1.0)


def fit_screen(
    level: Problem, finest: Problem, coarse: Array, fine: Array, weights: Array, probability: float
) -> tuple[float, Screen] | None:
    """The variance times the cost of a draw that this level screens, and the screen.

    `coarse` and `fine` are the margins of some draws, whose `weights` are in units of `probability`.
    """
    usable = is_measured(coarse) & is_measured(fine)
    if usable.sum() < _FEWEST_POINTS:
        return None
    near = usable & (np.abs(fine) <= np.quantile(np.abs(fine[usable]), NEAR_SHARE))
    x, y = coarse[near], fine[near]
    if not np.ptp(x) > 0:
        return None
    slope = float(np.cov(x, y)[0, 1] / np.var(x, ddof=1))
    deviation = SCATTER_CAUTION * float(np.std(y - slope * x)) + _LEAST_SCATTER * float(np.std(y)) + TINY
    screen = Screen(level, float(np.mean(y - slope * x)), slope, deviation, probability)
    predicted = screen.failure_given(coarse)
    variance = max(float(np.var(weights * predicted)), _LEAST_VARIANCE)
    screen = replace(screen, eagerness=math.sqrt(level.cost / (finest.cost * variance)))
    audit = screen.audit_given(predicted, weights)
    # The larger of what the regression expects and what the pilot showed.
    errors = (predicted * (1 - predicted), ((fine <= 0) - predicted) ** 2)
    added = max(float(np.mean(weights**2 * error / audit)) for error in errors)
    return (variance + added) * (level.cost + finest.cost * float(audit.mean())), screen
