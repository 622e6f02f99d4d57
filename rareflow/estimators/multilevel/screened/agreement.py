"""Whether a check for missed regions on a cheap level holds for the finest. It takes no gradient there.

The finest level may have a region that the cheap one lacks: widened points show that. Or it may have a mode
that the cheap one rates as remote: rays through the cheap level's design points show that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points.descent import distinct
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.density.mixture import log_sum
from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.importance.fitter import Round
from rareflow.estimators.importance.learning import Learning
from rareflow.estimators.multilevel.screened.regression import FEWEST_POINTS, best_fit, regress
from rareflow.problem import Array, Margin, Problem, fails_without_number, is_defined, is_measured

# Levels that cost up to this share of the finest are steps of the comparison. Neighbours agree more closely
# than distant levels, so that a missed region stands out better.
_CHEAP_STEP = 0.1
# At least this share of the probe, that with the lowest margins, stands for failure.
_LOWEST_SHARE = 0.1
# Two levels are compared by the normal scores of their ranks. A point that fails on the finer is a *stray* if
# the coarser puts it on the safe side by so many times the scatter of their differences, plus the second
# number. Levels that miss a region.
STRAY_SCATTERS, STRAY_SLACK = 4.0, 0.25
# However loosely they agree, so is one that ranks above this share of the probe.
SURELY_SAFE = 0.6
# The standard deviation of a normal, over its median absolute deviation.
_NORMAL_PER_MEDIAN = 1.4826

# Ranks do not show a part of the limit state that lies only a little nearer on the finer level. So the
# margins of each level and the next are compared too, at this share of the probe, the lowest on the finest.
_NEAR_SHARE = 1 / 3
# The distance between the quartiles of that share of a normal.
_NEAR_QUARTILES = float(special.ndtri(0.75 * _NEAR_SHARE) - special.ndtri(0.25 * _NEAR_SHARE))
# Their regression is fitted so often, each time to the share of the points that the last fitted best. That
# flatters a correction, so it must cut the scatter to the last share.
_TRIMMINGS, _KEPT_SHARE, _CLEAR_CORRECTION = 3, 0.7, 0.4
# An *outlier* fails on the finer level only, and lies off the regression by so many times its scatter, plus
# so many standard deviations of the inputs. The audits cope with less. Levels that miss a flank.
OUTLIER_SCATTERS, OUTLIER_SLACK = 4.0, 0.5
# It takes so many of them. So far out, a solver's output jumps now and then on one mesh and not on the next.
# One collapse is enough, as few of the points in its region can show it.
_FEWEST_OUTLIERS = 2
# With that slack, the mean of so many residuals on the unsafe side may lie so many scatters farther out than
# that on the other. Finer levels that bend towards failure in a direction that the density is not fitted in.
_TAIL_POINTS, LOPSIDED_SCATTERS = 4, 2.0

# A ray's crossing is extrapolated from the design point, and from a point at this share of its radius.
INNER_POINT = 0.85
# A level underrates a mode if the finest gives it so many times the share. The audits make up for less.
MOST_GROWTH = 8.0
# A level's checks let a share of its own P pass. They say too little if its P is so many times too large.
MOST_OVERRATED = 4.0
# Forecasts are used only if the last level but one scatters by less than this share of a failing draw's
# median depth. Else too few calls of the finest would have to show where it fails. Levels that turn late.
LOOSEST = 0.3


class Agreement:
    def __init__(self, levels: Sequence[Problem], probe: WideSample) -> None:
        """`probe` holds the margins of the last level."""
        self._levels, self._probes = levels, {levels[-1]: probe}
        measured = np.flatnonzero(is_measured(probe.margins))
        lowest = measured[np.argsort(probe.margins[measured])[: int(_NEAR_SHARE * len(probe.margins))]]
        self._near = np.append(lowest, np.flatnonzero(fails_without_number(probe.margins)))
        self._near_probes: dict[Problem, Array] = {}
        self._outliers: dict[Problem, bool] = {}

    def probe_on(self, level: Problem) -> WideSample:
        if level not in self._probes:
            probe = self._probes[self._levels[-1]]
            points = probe.points[:, : level.dimension]
            self._probes[level] = replace(probe, points=points, margins=level.margin(points))
        return self._probes[level]

    def sees_all_regions(self, level: Problem) -> bool:
        """Whether it predicts the widened points at which the finest level fails."""
        finest = self._levels[-1]
        if level is finest:
            return True
        between = self._levels[self._levels.index(level) + 1 : -1]
        steps = [
            level,
            *(step for step in between if step.sample_cost <= _CHEAP_STEP * finest.sample_cost),
            finest,
        ]
        if not self.probe_on(finest).failing_share or any(
            _has_strays(self.probe_on(coarser).margins, self.probe_on(finer).margins)
            for coarser, finer in pairwise(steps)
        ):
            return False
        return not any(self._has_outliers(*step) for step in pairwise([level, *between, finest]))

    def _has_outliers(self, coarser: Problem, finer: Problem) -> bool:
        """Whether, near failure, the coarser level is far safer at some points than at the others."""
        if coarser not in self._outliers:
            probe = self.probe_on(self._levels[-1])
            own, true = self._near_margins(coarser), self._near_margins(finer)
            points = probe.points[self._near, : finer.dimension] / probe.spread
            self._outliers[coarser] = _has_outliers(own, true, points, probe.spread)
        return self._outliers[coarser]

    def _near_margins(self, level: Problem) -> Array:
        if level in self._probes:
            return self._probes[level].margins[self._near]
        if level not in self._near_probes:
            self._near_probes[level] = level.margin(self.probe_on(self._levels[-1]).points[self._near])
        return self._near_probes[level]


def sees_all_modes(learning: Learning, finest: Problem, hits: Array) -> bool:
    """Whether each design point of a cheap level has about the share that it has on the finest.

    `hits` are widened points at which the finest level fails.
    """
    state, hits = learning.state, hits[:, : learning.problem.dimension]
    learning.fitter.descents.run(hits[state.unexplained(hits)])
    sites = np.concatenate([state.design_points, learning.fitter.descents.sites])
    sites = sites[distinct(sites, tuning.APART)]
    if not len(sites):
        return True
    sites = np.pad(sites, ((0, 0), (0, finest.dimension - sites.shape[1])))
    return shares_agree(np.linalg.norm(sites, axis=1), crossings(finest.margin, sites), state.cov)


def shares_agree(radii: Array, stretches: Array, cov: float) -> bool:
    """For design points so far out, whose rays meet the finest limit state at these multiples of them."""
    own, true = special.log_ndtr(-radii), special.log_ndtr(-radii * stretches)
    overrated = log_sum(own) - log_sum(true)
    underrated = true - own + overrated > math.log(MOST_GROWTH)
    missed = np.exp(true[underrated] - log_sum(true)).sum()
    return bool(
        overrated <= math.log(MOST_OVERRATED) and missed <= tuning.CHECK_SLACK * tuning.TOLERATED * cov
    )


def predicts_closely(coarser: Array, pilot: Round) -> bool:
    """Whether these margins, of the last level but one, follow the finest level's at the draws of a pilot."""
    usable = is_measured(coarser) & is_measured(pilot.margins)
    line = regress(coarser[usable, None], pilot.margins[usable], pilot.points[usable, :0])
    depths = -pilot.margins[usable & (pilot.margins <= 0)]
    return line is not None and len(depths) > 0 and line.scatter <= LOOSEST * float(np.median(depths))


def _has_strays(coarser: Array, finer: Array) -> bool:
    answered = is_defined(coarser) | is_defined(finer)
    if not answered.any():
        return True
    coarser, finer = coarser[answered], finer[answered]
    own, true = _normal_scores(coarser), _normal_scores(finer)
    limit = special.ndtri(np.clip(np.mean(finer <= 0), _LOWEST_SHARE, 1 - _LOWEST_SHARE))
    differences = own - true
    scatter = robust_scatter(differences - np.median(differences))
    safe = min(limit + STRAY_SCATTERS * scatter, max(special.ndtri(SURELY_SAFE) - STRAY_SLACK, limit))
    return bool((((finer <= 0) | (true <= limit)) & (coarser > 0) & (own > safe + STRAY_SLACK)).any())


def _has_outliers(coarser: Array, finer: Array, points: Array, spread: float) -> bool:
    """The margins are those of the probe's lowest points, which are given in units of its spread."""
    # A collapse shows only that the margin is at most 0, and only where the coarser level is safe.
    collapses = fails_without_number(finer) & (coarser > 0)
    usable = is_measured(coarser) & (is_measured(finer) | collapses)
    coarser, finer, points = coarser[usable], np.where(collapses, 0.0, finer)[usable, None], points[usable]
    if len(coarser) < 2 * FEWEST_POINTS or not np.ptp(coarser) > 0:
        return False
    # In two steps, or the coordinates would explain the coarser margin, and not the levels' difference.
    residuals = robust_residuals(finer, coarser, points[:, :0])
    residuals = robust_residuals(finer[:, :0], residuals, points)
    scatter = robust_scatter(residuals)
    per_deviation = np.subtract(*np.quantile(coarser, [0.75, 0.25])) / (_NEAR_QUARTILES * spread)
    far = residuals > OUTLIER_SCATTERS * scatter + OUTLIER_SLACK * per_deviation
    ordered = np.sort(residuals - np.median(residuals))
    lean = ordered[-_TAIL_POINTS:].mean() + ordered[:_TAIL_POINTS].mean()
    lopsided = lean > LOPSIDED_SCATTERS * scatter + OUTLIER_SLACK * per_deviation
    outliers = far & (finer[:, 0] <= 0) & (coarser > 0)
    return bool(lopsided or outliers.sum() >= _FEWEST_OUTLIERS or (outliers & collapses[usable]).any())


def robust_scatter(errors: Array) -> float:
    """The standard deviation of errors that centre on 0, whatever their outliers."""
    return _NORMAL_PER_MEDIAN * float(np.median(np.abs(errors)))


def robust_residuals(given: Array, values: Array, points: Array) -> Array:
    kept = np.ones(len(values), bool)
    for _ in range(_TRIMMINGS):
        fit = best_fit(given[kept], values[kept], points[kept], _CLEAR_CORRECTION, squares=False)
        residuals = values - fit(given, points)
        kept = np.abs(residuals) <= np.quantile(np.abs(residuals), _KEPT_SHARE)
    return residuals


def _normal_scores(margins: Array) -> Array:
    """Points that tie all take the highest rank, or a plateau would hide a region."""
    return special.ndtri((np.searchsorted(np.sort(margins), margins, side="right") - 0.5) / len(margins))


def ray_slopes(inner: Array, outer: Array, radii: Array) -> Array:
    """What one standard deviation moves a margin by, given it at `INNER_POINT` of each radius and at all."""
    return np.abs(inner - outer) / np.maximum((1 - INNER_POINT) * radii, TINY)


def crossings(margin: Margin, sites: Array) -> Array:
    """Where the ray through each site meets the limit state, as a multiple of the site."""
    inner, outer = margin(np.concatenate([INNER_POINT * sites, sites])).reshape(2, -1)
    falls = is_measured(inner) & is_measured(outer) & (inner > outer)
    with np.errstate(all="ignore"):
        by_secant = INNER_POINT + (1 - INNER_POINT) * inner / (inner - outer)
    # With no slope to follow, a ray that fails may do so from anywhere on, and one that does not is left be.
    return np.where(falls, np.maximum(by_secant, 0.0), np.where(np.minimum(inner, outer) <= 0, 0.0, 1.0))
