"""The constant by which measurements become an event: a bound on their likelihood, and its check.

Too high a bound only makes the event rarer. Too low a one flattens the likelihood, and biases P.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from rareflow.compiler.evaluation.problems import CompiledProblem
from rareflow.compiler.program.random_steps import HEADROOM
from rareflow.estimators.common.mcmc import Cloud, Walker, spread_over
from rareflow.problem import Array, Failures

_PARTICLES, _KEPT = 64, 16
# Noise leaves each measured value about half a unit of log-likelihood below its peak.
_FEW_VALUES = 8
_MARGIN = 0.5
# In standard deviations of the inputs.
_THIN = 0.005


def first_bound(problem: CompiledProblem, rng: Generator) -> float:
    """The sum of the measurements' peaks; or for many of them, which never all peak at once, a search."""
    points = rng.standard_normal((_PARTICLES, problem.dimension))
    peaks = problem.likelihood(points, peak=True)
    bound = float(np.max(peaks, where=np.isfinite(peaks), initial=-1e300))
    count = sum(measurement.values.size or 1 for measurement in problem.compiled.declared.measurements)
    return bound if count <= _FEW_VALUES else min(bound, _climb(problem, points, rng) + _MARGIN)


def _climb(problem: CompiledProblem, points: Array, rng: Generator) -> float:
    """Nested sampling, until the likelihood levels off. Infinite if it does not."""

    def misfit(u: Array) -> Array:
        return np.nan_to_num(-problem.likelihood(u), nan=np.inf, posinf=np.inf)

    walker, cloud = Walker(misfit, rng), Cloud.at(points, misfit(points))
    for _ in range(200):
        best = np.argsort(cloud.margins)[:_KEPT]
        lowest, threshold = cloud.margins[best[[0, -1]]]
        if not math.isfinite(threshold):
            break
        if threshold - lowest < _MARGIN / 2:
            return -float(lowest)
        cloud = walker.walk(cloud.take(best[spread_over(_PARTICLES, _KEPT, rng)]), threshold, 3)[-1]
    return math.inf


def is_sharp(problem: CompiledProblem, posterior: Failures, rng: Generator) -> bool:
    """Whether the measurements confine the inputs to a layer too thin for random steps to move along."""
    points = posterior.thinned(32).points
    moved = points + _THIN * rng.standard_normal(points.shape)
    with np.errstate(invalid="ignore"):
        return bool(np.mean(problem.likelihood(points) - problem.likelihood(moved) > 0.5) > 0.4)


def raised_bound(problem: CompiledProblem, failures: Failures, tolerated: float) -> float | None:
    """A higher bound, if the present one hides more than this share of the failing points' probability."""
    runtime = problem.runtime
    if runtime.highest <= runtime.ceiling:
        return None
    sample = failures.thinned(1000 if problem.cheap else 200)
    likelihoods = np.nan_to_num(problem.likelihood(sample.points), nan=-np.inf)
    hidden = np.expm1(np.clip(likelihoods - runtime.ceiling - HEADROOM, 0, 50))
    if sample.shares @ hidden < tolerated:
        return None
    # Points that lie so far above the bound suggest others still higher.
    return float(2 * likelihoods.max() - runtime.ceiling) + _MARGIN
