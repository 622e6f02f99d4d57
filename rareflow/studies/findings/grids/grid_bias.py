"""The bias of a finite grid, from how the margins of failing samples change on coarser grids.

The error of ln P is taken to fall by a fixed ratio with each halving of the steps' length. Each ratio that
theory knows gives a bias, and counts by how well it explains the grids of a half and a quarter of the steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from rareflow.problem import Array, Failures, ReviewProblem
from rareflow.studies.findings.boundary import Boundary, Mean, mean_given_failure
from rareflow.studies.findings.grids.peaks import Peaks

# The ratio is √2 for the extreme of a rough path, 2 for that of a pointed peak, and 4 for that of a smooth
# one and for any integral.
_RATIOS = (math.sqrt(2), 2.0, 4.0)
# The odds of each, before the grids are seen.
_ODDS_IF_ROUGH, _ODDS_IF_SMOOTH = (0.98, 0.01, 0.01), (0.001, 0.05, 0.95)
_ODDS_OF_INTEGRAL = (0.0001, 0.002, 0.998)
# A grid that is too coarse for a peak finds it in proportion to its steps, so ln P falls ever more slowly
# than the series says. For each ratio, the power of 1 / P that follows the series further.
_BENDS = (0.0, 0.5, 1.0)
# On that scale the series can pass 0, where P would be infinite. It stops at this share.
_LEAST_LEFT = 0.1
# An extreme can only shrink on a coarser grid. So it sets the margins if this share of them move one way.
_ONE_WAY = 0.95
# The share by which the change on the half grid, and on the quarter grid, may depart from the series: a
# coarse grid loses less than the series says, and its last step may be short.
_MISFITS = np.array([0.08, 0.18])
# The share of the bias that the extrapolation leaves uncertain, however many samples there are.
_LEAST_ERROR = 0.1
# Half steps leave a sixteenth of a smooth scheme's error, but a quarter where a rate has kinks.
_LEFT_BY_HALVING = 0.25
# A bias is real if it exceeds so many times its noise.
_CLEAR = 1.5
# A coarser grid that loses all failures, or a finer one that multiplies P by more, says only "very much".
_LARGEST_LOG = 5.0

# A change below this share of a point's depth is rounding.
_ROUNDING = 1e-9
# The shallowest points, which hold this share of P, give the density of the depth at the limit state.
_SHALLOW = 0.4
# Shallower than this, the points lie on the limit state, and have no density.
_NO_DEPTH = 1e-200
# One point's effect is capped at e³, lest it make the whole mean.
_LARGEST_EFFECT = 3.0
# The depth counts as exponential if the points that leave are as many as it predicts: within so many
# standard errors, and this share of them.
_COUNT_ERRORS, _COUNT_SLACK = 3, 0.25


class Coarsening(NamedTuple):
    """The relative change of P on grids of a half and of a quarter of the steps."""

    half: Mean
    quarter: Mean
    # Whether the margins move in one direction, as they do for an extreme.
    one_way: bool


@dataclass(frozen=True)
class Bias:
    """Relative to an infinitely fine grid. Halving the steps' length divides it by `ratio`."""

    value: float
    # Its standard error; and the part of that which is due to sampling, and so could feign a bias.
    error: float
    noise: float
    ratio: float

    def joined(self, other: Bias) -> Bias:
        """Two of one grid. The same samples show both, so their errors add as if they were one."""
        own, theirs = 1 + self.value, 1 + other.value
        error, noise = self.error * theirs + other.error * own, self.noise * theirs + other.noise * own
        return Bias(own * theirs - 1, error, noise, max(self, other, key=lambda bias: abs(bias.value)).ratio)

    def exceeds(self, allowed: float) -> bool:
        return abs(self.value) > max(allowed, _CLEAR * self.noise)


def extrapolated(factors: Sequence[tuple[float, Coarsening]], rough: bool) -> Bias:
    """For a product of probabilities, each with its power. `rough` says that some path has no slope."""
    logs, variances = np.zeros(2), np.zeros(2)
    for power, (half, quarter, _) in factors:
        left = np.maximum([1 + half.value, 1 + quarter.value], math.exp(-_LARGEST_LOG))
        logs += power * np.log(left)
        variances += (power / left) ** 2 * [half.variance, quarter.variance]
    one_way = factors[0][1].one_way
    odds = np.array(_ODDS_OF_INTEGRAL if not one_way else _ODDS_IF_ROUGH if rough else _ODDS_IF_SMOOTH)
    if not variances.any() and not logs.any():
        return Bias(0.0, 0.0, 0.0, _RATIOS[odds.argmax()])
    fits = [_series(ratio, bend * one_way, logs, variances) for ratio, bend in zip(_RATIOS, _BENDS)]
    sizes, noises, likelihoods = np.array(fits).T
    weights = odds * np.exp(likelihoods - likelihoods.max())
    size = float(np.average(sizes, weights=weights))
    noise = float(np.average(noises, weights=weights))
    doubts = noises**2 + (_LEAST_ERROR * sizes) ** 2 + (sizes - size) ** 2
    error = math.sqrt(np.average(doubts, weights=weights))
    factor = math.exp(min(size, _LARGEST_LOG))
    return Bias(factor - 1, factor * error, factor * noise, _RATIOS[weights.argmax()])


def _series(ratio: float, bend: float, logs: Array, variances: Array) -> tuple[float, float, float]:
    """For one ratio: the bias of ln P, its sampling error, and the log-likelihood of the two changes."""
    shape = np.array([ratio - 1, ratio**2 - 1])
    # On the scale of P^-bend, where the series holds best.
    changes, slopes = logs * special.exprel(-bend * logs), np.exp(-bend * logs)
    noise = slopes**2 * variances
    spread = (noise + (_MISFITS * changes) ** 2) / shape**2
    sizes, weights = changes / shape, spread[::-1] / spread.sum()
    size = float(weights @ sizes)
    # The two grids see the same samples, so their errors add as if they were one.
    error = float(weights @ (np.sqrt(noise) / shape))
    # Of the quarter grid's change of ln P, given the half grid's.
    scale = math.sqrt(spread.sum()) * shape[1] / slopes[1]
    likelihood = -((sizes[1] - sizes[0]) ** 2) / spread.sum() / 2 - math.log(scale)
    if not bend:
        return size, error, likelihood
    left = max(1 + bend * size, _LEAST_LEFT)
    return math.log(left) / bend, error / left, likelihood


def _change_of_probability(sample: Failures, changes: Array, probability: float) -> Mean:
    """The relative change of P when the margins of failing points change by these amounts.

    Counting the points that leave is exact, but noisy, and blind to points that would enter. If the
    depths of failure are about exponential, each change has a known effect, which is neither.
    """
    depths, shares = np.maximum(-sample.margins, 0.0), sample.shares
    if not changes.any():
        return Mean(0.0)
    one_point = float(shares @ shares)
    counted = mean_given_failure(sample, -(changes > depths).astype(float))
    # A count of none is no surer than a count of one.
    counted = replace(counted, variance=max(counted.variance, one_point**2))
    # Where failure is common, only the shallowest points tell of the density at the limit state.
    near = _SHALLOW * min(1.0, 1 / probability - 1)
    edge = float(np.quantile(depths, near, weights=shares, method="inverted_cdf"))
    if not near or not _NO_DEPTH < edge < math.inf:
        return counted
    effects = np.expm1(np.minimum(math.log1p(-near) / edge * changes, _LARGEST_EFFECT))
    leaving = -float(shares @ np.minimum(effects, 0.0))
    slack = _COUNT_ERRORS * math.sqrt(leaving * one_point) + _COUNT_SLACK * leaving + shares.max()
    if abs(counted.value + leaving) > slack:
        return counted
    effect = mean_given_failure(sample, effects)
    # The density comes from a quantile, whose relative error passes on to the effects that are not yet full.
    shallow = mean_given_failure(sample, (depths <= edge).astype(float))
    of_density = shallow.variance / ((1 - near) * math.log1p(-near)) ** 2
    response = float(shares @ special.xlogy(1 + effects, 1 + effects))
    return replace(effect, variance=effect.variance + of_density * response**2)


def _coarsening(sample: Failures, half: Array, quarter: Array, probability: float) -> Coarsening:
    """From the changes of the margins."""
    rounding = _ROUNDING * np.maximum(-sample.margins, 0.0)
    half, quarter = (np.where(np.abs(changes) > rounding, changes, 0.0) for changes in (half, quarter))
    signs = np.sign(quarter)
    return Coarsening(
        _change_of_probability(sample, half, probability),
        _change_of_probability(sample, quarter, probability),
        one_way=bool(max(np.sum(signs > 0), np.sum(signs < 0)) >= _ONE_WAY * np.count_nonzero(signs)),
    )


def of_instants(paths: Failures, probability: float) -> Coarsening:
    """Of the instants at which the event is checked."""
    assert paths.history is not None
    with np.errstate(invalid="ignore"):
        half, quarter = (
            np.nan_to_num(coarse - paths.margins, posinf=np.inf)
            for coarse in (paths.history.on_half_grid, paths.history.on_quarter_grid)
        )
    return _coarsening(paths, half, quarter, probability)


def of_peaks(problem: ReviewProblem, paths: Failures, probability: float) -> Bias | None:
    """Of the instants, if the paths have smooth peaks that no process moves.

    Those may all lie at one time, and every coarser grid may then have the same best point.
    """
    peaks = Boundary(problem, paths, probability).peaks
    if paths.shares @ peaks.is_smooth < _ONE_WAY:
        return None
    change = _change_of_probability(paths, peaks.depths, probability)
    factor = 1 / (1 + change.value)
    noise = factor**2 * math.sqrt(change.variance)
    return Bias(factor - 1, math.hypot(noise, _LEAST_ERROR * (factor - 1)), noise, _RATIOS[-1])


def of_steps(factors: Sequence[tuple[float, ReviewProblem, Failures, float]], ratio: float) -> Bias:
    """Of the steps that rates and shocks take. Each factor is a power, a problem, its sample and its P.

    A coarser grid may be unstable where this one is exact, so the comparison is with a better one.
    """
    size = variance = 0.0
    for power, problem, sample, probability in factors:
        own, better = (each.margin(sample.points) for each in (problem, problem.with_finer_steps()))
        with np.errstate(invalid="ignore"):
            changes = np.where(own == better, 0.0, np.nan_to_num(better - own, posinf=np.inf))
        change = _change_of_probability(replace(sample, margins=own), changes, probability)
        left = max(1 + change.value, math.exp(-_LARGEST_LOG))
        size, variance = size - power * math.log(left), variance + (power / left) ** 2 * change.variance
    factor, noise = math.exp(size), math.sqrt(variance)
    return Bias(factor - 1, factor * math.hypot(noise, _LEFT_BY_HALVING * size), factor * noise, ratio)


def of_quadrature(problem: ReviewProblem, sample: Failures, probability: float) -> Coarsening:
    """Of the integrals and extremes along coordinates."""
    boundary = Boundary(problem, sample, probability)
    margins = boundary.margins(problem.coarsened(1))
    boundary.sample = replace(boundary.sample, margins=margins)
    sample = boundary.sample
    if (
        problem.timeline
        and boundary.instants is not None
        and any(axis.has_noise for axis in problem.outline.grids)
    ):
        # Between the instants of a coarse grid, averaged noise also cuts peaks, which `of_instants` counts.
        common = problem.opens + np.flatnonzero(problem.timeline.ranks == 2)
        instants = common[np.abs(boundary.instants[:, None] - common).argmin(axis=1)]
        boundary.peaks = Peaks(problem, sample.points, instants)
        boundary.sample = replace(sample, margins=boundary.margins(problem.coarsened(1)))
    half, quarter = (boundary.change(problem.coarsened(stride)) for stride in (2, 4))
    found = _coarsening(sample, half, quarter, probability)
    # A trend, such as readings give to a field, moves the margins of an integral one way too.
    return found._replace(one_way=found.one_way and any(axis.peaked for axis in problem.outline.grids))
