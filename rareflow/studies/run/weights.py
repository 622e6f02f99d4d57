"""The weights of measurements that are not linear: finding a proposal, and what exceeds its ceiling."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.choice import LEARNING, Choice, first_stand_in
from rareflow.estimators.posterior.learning import HEADROOM, weighing_for
from rareflow.problem import Array, Estimate, Failures, Misfit, ReviewProblem, WarmStart, Weighing

# A layer is thin if a step of this length, in standard deviations, costs this share of a few posterior points
# half a unit of log-weight.
_THIN, _LEAVING_SHARE, _LAYER_POINTS = 0.005, 0.4, 32
# Misfits that differ by less are those of the same measurements.
_SAME = 1e-6
# So many points of too much weight lead the next search for modes.
_LEADS = 4
# Before the ceiling alone is raised, the search for modes is made again from such points, so often.
_SEARCHES_AGAIN = 2
# A run is doubted if it falls short of an earlier one by so many standard errors.
_FAR_SHORT = 4.0
_LOST_WEIGHT = "An earlier run found failures of a weight that the last one missed, so P may be far higher."
_FAR_ALONG_RIDGE = (
    "The measurements confine the inputs to a thin layer, and failure may lie further along it than it was "
    "traced. Widen their spread to include the error of the model itself."
)


def weighing_of(
    misfit: Misfit, choice: Choice, earlier: WarmStart | None, rng: Generator, leads: Sequence[Array] = ()
) -> Weighing:
    """That of an earlier run, if the likelihood is still the same. For `leads`, see `heaviest`."""
    learns = choice.method is LEARNING
    # Formulas cost nothing beside a slow solver.
    free = first_stand_in(misfit.problem, choice.options, rng) if learns and not misfit.calls_solver else None
    if isinstance(earlier, Weighing) and earlier.probes.shape[1] == misfit.problem.dimension:
        with np.errstate(all="ignore"):
            if np.allclose((free or misfit.problem).margin(earlier.probes), earlier.misfits, 0, _SAME):
                return earlier
    stand_in = first_stand_in(misfit.problem, choice.options, rng) if learns and not free else free
    points = np.reshape(leads, (-1, misfit.problem.dimension))
    return weighing_for(misfit, rng, stand_in, points[:, misfit.rows])


def renewed(
    heightened: Weighing,
    runs: int,
    misfit: Callable[[], Misfit],
    choice: Choice,
    stream: Callable[[], Generator],
    leads: Sequence[Array],
) -> Weighing:
    """After so many runs that broke their ceiling. A higher one alone would hide a sharp mode."""
    if runs > _SEARCHES_AGAIN:
        return heightened
    found = weighing_of(misfit(), choice, None, stream(), leads)
    return found if found.proposal or heightened.proposal else heightened


def doubts(weighing: Weighing, last: Estimate, earlier: list[Estimate]) -> tuple[str, ...]:
    """What the weighing, and the runs under earlier ones, say against the last estimate."""
    is_far = last.finished and (last.probability or 0.0) < weighing.rarest
    return (*weighing.doubts, *[_LOST_WEIGHT] * _falls_short(last, earlier), *[_FAR_ALONG_RIDGE] * is_far)


def _falls_short(last: Estimate, earlier: list[Estimate]) -> bool:
    return last.finished and any(
        (each.probability or 0.0) * math.exp(-_FAR_SHORT * math.hypot(each.cov or 0.0, last.cov or 0.0))
        > (last.probability or 0.0)
        for each in earlier
    )


def excess(problem: ReviewProblem, failures: Failures) -> float:
    """By what share the weights above the ceiling raise the probability of these points."""
    return float(failures.shares @ problem.excess_weights(failures.points)) - 1


def carried(problem: ReviewProblem, estimate: Estimate) -> Estimate:
    """With the weights above the ceiling on its failing points, and so in P and in its error."""
    if not (estimate.failures and estimate.probability):
        return estimate
    failures, telescope = (
        sample and replace(sample, weights=sample.weights * problem.excess_weights(sample.points))
        for sample in (estimate.failures, estimate.telescope)
    )
    assert failures
    gain = float(failures.weights.sum() / estimate.failures.weights.sum())
    if gain == 1:
        return estimate
    # The relative variance of a sum of independent groups is, up to a constant, that of their squared shares.
    before, after = (
        (np.bincount(each.groups, each.shares) ** 2).sum() for each in (estimate.failures, failures)
    )
    cov = estimate.cov and math.sqrt(estimate.cov**2 + max(after - before, 0.0))
    return replace(
        estimate,
        probability=gain * estimate.probability,
        cov=cov,
        interval=None,
        failures=failures,
        telescope=telescope,
    )


def raised(weighing: Weighing, problem: ReviewProblem, failures: Failures) -> float:
    """A ceiling above all these points, and by as much again, as they suggest others still higher."""
    return weighing.ceiling + 2 * math.log(problem.excess_weights(failures.points).max()) + HEADROOM


def heaviest(weighing: Weighing, problem: ReviewProblem, failures: Failures) -> Array:
    """The points that add most weight from above the ceiling, as the proposal has placed them."""
    added = failures.shares * (problem.excess_weights(failures.points) - 1)
    points = failures.points[np.argsort(-added)[: min(_LEADS, int((added > 0).sum()))]]
    if proposal := weighing.proposal:
        points[:, proposal.rows] = proposal.bounded(proposal.forward(points[:, proposal.rows].T)).T
    return points


def is_sharp(problem: ReviewProblem, posterior: Failures, rng: Generator) -> bool:
    """Whether the weights confine the draws to a layer too thin for random steps to move along."""
    points = posterior.thinned(_LAYER_POINTS).points
    moved = points + _THIN * rng.standard_normal(points.shape)
    with np.errstate(invalid="ignore"):
        return bool(np.mean(problem.log_weights(points) - problem.log_weights(moved) > 0.5) > _LEAVING_SHARE)
