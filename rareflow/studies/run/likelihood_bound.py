"""The constant by which measurements become an event: a bound on their likelihood, and its check.

Too high a bound only makes the event rarer. Too low a one flattens the likelihood, and biases P.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import Cloud, Walker, spread_over
from rareflow.problem import Array, Failures, ReviewProblem

# Each round of the climb keeps a quarter of the prior, so that these rounds reach past any real peak.
_PARTICLES, _KEPT, _MOST_CLIMBS = 64, 16, 200
# Noise leaves each measured value about half a unit of log-likelihood below its peak.
_FEW_VALUES = 8
# A bound that was found by search lies this far above the best log-likelihood met.
_MARGIN = 0.5
# A layer is thin if a step of this length, in standard deviations of the inputs, costs this share of a few
# posterior points half a unit of log-likelihood.
_THIN, _LEAVING_SHARE, _LAYER_POINTS = 0.005, 0.4, 32
# Failing points on which a bound is checked: fewer where each may cost a call of the solver.
_CHECKED_POINTS, _CHECKED_WITH_SOLVER = 1000, 200
# Keeps the exponential of a log-likelihood finite. Any point so far above the bound refutes it.
_LARGEST_EXCESS = 50


def first_bound(problem: ReviewProblem, rng: Generator) -> float:
    """The sum of the measurements' peaks; or for many of them, which never all peak at once, a search."""
    points = rng.standard_normal((_PARTICLES, problem.dimension))
    peaks = problem.likelihood(points, peak=True)
    bound = float(np.max(peaks, where=np.isfinite(peaks), initial=-1e300))
    if problem.outline.measured_values <= _FEW_VALUES:
        return bound
    return min(bound, _climb(problem, points, rng) + _MARGIN)


def _climb(problem: ReviewProblem, points: Array, rng: Generator) -> float:
    """Nested sampling, until the likelihood levels off. Infinite if it does not."""

    def misfit(u: Array) -> Array:
        return np.nan_to_num(-problem.likelihood(u), nan=np.inf, posinf=np.inf)

    walker, cloud = Walker(misfit, rng), Cloud.at(points, misfit(points))
    for _ in range(_MOST_CLIMBS):
        best = np.argsort(cloud.margins)[:_KEPT]
        lowest, threshold = cloud.margins[best[[0, -1]]]
        if not math.isfinite(threshold):
            break
        if threshold - lowest < _MARGIN / 2:
            return -float(lowest)
        cloud = walker.walk(cloud.take(best[spread_over(_PARTICLES, _KEPT, rng)]), threshold, 3)[-1]
    return math.inf


def is_sharp(problem: ReviewProblem, posterior: Failures, rng: Generator) -> bool:
    """Whether the measurements confine the inputs to a layer too thin for random steps to move along."""
    points = posterior.thinned(_LAYER_POINTS).points
    moved = points + _THIN * rng.standard_normal(points.shape)
    with np.errstate(invalid="ignore"):
        return bool(np.mean(problem.likelihood(points) - problem.likelihood(moved) > 0.5) > _LEAVING_SHARE)


def raised_bound(problem: ReviewProblem, failures: Failures, tolerated: float) -> float | None:
    """A higher bound, if the present one hides more than this share of the failing points' probability."""
    bound = problem.likelihood_bound()
    if not bound.exceeded:
        return None
    sample = failures.thinned(_CHECKED_POINTS if problem.cheap else _CHECKED_WITH_SOLVER)
    likelihoods = np.nan_to_num(problem.second_look().likelihood(sample.points), nan=-np.inf)
    hidden = np.expm1(np.clip(likelihoods - bound.value - bound.headroom, 0, _LARGEST_EXCESS))
    if sample.shares @ hidden < tolerated:
        return None
    # Points that lie so far above the bound suggest others still higher.
    return float(2 * likelihoods.max() - bound.value) + _MARGIN
