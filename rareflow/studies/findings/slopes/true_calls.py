"""What a surrogate cannot know of a param that goes into the solver, as it has seen only one value of it.

A few true calls at the limit state measure by how much its slopes of the margin are off.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rareflow.errors import RareflowError
from rareflow.estimators.design_points.descent import directions
from rareflow.problem import Array, Quantity, ReviewProblem, is_measured
from rareflow.studies.findings.boundary import Boundary
from rareflow.studies.findings.omissions import Unmeasurable
from rareflow.studies.findings.slopes.unseen import usual_elasticity

# So many points are shared out among the regions of failure, and each gets at least so many.
_POINTS, _FEWEST_POINTS = 16, 5
# There are at most so many regions, of which the last takes what is left. So many modes are told apart.
_MOST_REGIONS, _MOST_MODES = 5, 64
# A region holds the points that reach this share of the way along its centre.
_REACH = 0.5
# The points come from the shallowest share of a region, which stands for its limit state.
_SHALLOW = 0.2
# Steepness is measured over this many standard deviations, and counts as at least that share of the usual.
_SHIFT, _LEAST_STEEPNESS = 0.02, 0.05
# The step, as a share of the param. It shrinks if it moves the margin by more than so many depths.
_STEP, _MOST_DEPTHS = 0.01, 2.0
# A param is weak if a step of this share moves the margin by less than so many depths. It is then tried at
# that step, and moves a jump if some point departs from the slope by the third number of depths.
_WIDE_STEP, _WEAK, _SURPRISE = 0.2, 1.0, 0.7
# A mode that none of the points lies in may hold so many points' share of P.
_UNSEEN_POINTS = 0.5
MOVES_A_JUMP = "it goes into the solver and may move a jump, which only the option surrogate=false can weigh"


class TrueSlopes:
    def __init__(self, true_problem: ReviewProblem, boundary: Boundary) -> None:
        """The `boundary` is that of the surrogate."""
        self._true, self._boundary = true_problem, boundary

    @cached_property
    def _regions(self) -> list[Array]:
        """The rows of each. A param may act on one of them alone."""
        problem, sample = self._boundary.problem, self._boundary.sample
        modes = np.zeros(len(sample), int)
        if 1 < problem.modes <= _MOST_MODES:
            each = [
                problem.margin(sample.points, np.full(len(sample), mode)) for mode in range(problem.modes)
            ]
            modes = np.argmin(each, axis=0)
        regions, left = list[Array](), np.arange(len(sample))
        while len(left) and len(regions) < _MOST_REGIONS - 1:
            rows = left[modes[left] == np.bincount(modes[left], sample.shares[left]).argmax()]
            points, shares = sample.points[rows], sample.shares[rows]
            is_near = np.arange(len(rows)) == shares.argmax()
            for _ in range(3):
                centre = np.average(points[is_near], axis=0, weights=shares[is_near])
                is_near = points @ centre >= _REACH * (centre @ centre)
            regions.append(rows[is_near])
            left = np.setdiff1d(left, regions[-1])
        return [*regions, left] if len(left) else regions

    @cached_property
    def _steepness(self) -> Array:
        """How fast the margin falls at each point, along its region's centre.

        Modes that a solver joins in one output may differ in that many times over, and their slopes with it.
        """
        sample, along = self._boundary.sample, np.zeros(self._boundary.sample.points.shape)
        for rows in self._regions:
            along[rows] = np.average(sample.points[rows], axis=0, weights=sample.weights[rows])
        moved = sample.points + _SHIFT * directions(along)
        slopes = np.abs(self._boundary.change(self._boundary.problem, moved)) / _SHIFT
        return np.maximum(slopes, _LEAST_STEEPNESS * float(np.median(slopes)) or 1.0)

    @cached_property
    def _chosen(self) -> list[Array]:
        """For each region, the rows of its points."""
        sample, chosen = self._boundary.sample, []
        for rows in self._regions:
            distances = -sample.margins[rows] / self._steepness[rows]
            farthest = np.quantile(distances, _SHALLOW, weights=sample.weights[rows], method="inverted_cdf")
            shallow = rows[distances <= farthest]
            count = max(_FEWEST_POINTS, round(_POINTS * sample.shares[rows].sum()))
            marks = (np.arange(count) + 0.5) / count * sample.shares[shallow].sum()
            chosen.append(shallow[np.unique(np.searchsorted(np.cumsum(sample.shares[shallow]), marks))])
        return chosen

    @cached_property
    def _points(self) -> Array:
        return self._boundary.sample.points[np.concatenate(self._chosen)]

    def _true_margins(self, problem: ReviewProblem, rows: slice) -> Array:
        with problem.meter.round_of("audit"):
            margins = problem.margin(self._points[rows])
        if not is_measured(margins).all():
            raise Unmeasurable("the solver gave no number near the limit state")
        return margins

    @cached_property
    def _margins_here(self) -> Array:
        return self._true_margins(self._true, slice(None))

    def _stepped(self, quantity: Quantity, step: float) -> tuple[ReviewProblem, float]:
        """The true problem with the param changed, the other way if it is at the edge of its range."""
        try:
            return self._true.perturbed(quantity, step), step
        except RareflowError:
            return self._true.perturbed(quantity, -step), -step

    def _slopes(self, quantity: Quantity, step: float) -> tuple[Array, Array]:
        """The surrogate's at all points, and the true ones at the chosen points.

        Every other one of these steps down, so that a curvature cancels.
        """
        boundary = self._boundary
        learnt, true = np.zeros(len(boundary.sample)), np.empty(len(self._points))
        for first, sign in enumerate((1, -1)):
            (problem, own), part = self._stepped(quantity, sign * step), slice(first, None, 2)
            true[part] = (self._true_margins(problem, part) - self._margins_here[part]) / own
            learnt += boundary.change(boundary.problem.perturbed(quantity, own)) / own / 2
        return learnt, true

    def _by_region(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(rows) for rows in self._chosen])[:-1])

    def _rule_out_jump(self, quantity: Quantity, slopes: Array) -> None:
        """A param that moves a jump acts only on the few points that cross it, which takes a wide step."""
        for sign in (1, -1):
            problem, step = self._stepped(quantity, sign * _WIDE_STEP * quantity.scale)
            changes = self._true_margins(problem, slice(None)) - self._margins_here
            typical = np.concatenate([np.full(len(own), np.median(own)) for own in self._by_region(slopes)])
            if np.abs(changes - step * typical).max() > _SURPRISE * self._boundary.depth:
                raise Unmeasurable(MOVES_A_JUMP)

    def of(self, quantity: Quantity) -> tuple[Array, float]:
        """The margin's slope at each failing point, and the variance in ln P's that so few calls leave."""
        boundary, step = self._boundary, _STEP * quantity.scale
        slopes, true = self._slopes(quantity, step)
        if (depths := float(np.abs(true).max()) * step / boundary.depth) > _MOST_DEPTHS:
            slopes, true = self._slopes(quantity, step / depths)
        variance, strength = 0.0, max(float(np.median(np.abs(own))) for own in self._by_region(true))
        if strength * _WIDE_STEP * quantity.scale < _WEAK * boundary.depth:
            self._rule_out_jump(quantity, true)
            usual = usual_elasticity(boundary.probability) / quantity.scale
            variance = (_UNSEEN_POINTS / len(true) * usual) ** 2
        chosen = np.concatenate(self._chosen)
        for rows, missed in zip(
            self._regions, self._by_region((true - slopes[chosen]) / self._steepness[chosen])
        ):
            slopes[rows] += missed.mean() * self._steepness[rows]
            # The variance of Student's t; and a part of the region may differ, though no point shows it.
            error = (
                missed.var() / max(len(missed) - 3, 1) + (_UNSEEN_POINTS * missed.mean() / len(missed)) ** 2
            )
            unit = np.zeros(len(slopes))
            unit[rows] = self._steepness[rows]
            variance += error * boundary.mean(boundary.response(unit)).value ** 2
        return slopes, variance
