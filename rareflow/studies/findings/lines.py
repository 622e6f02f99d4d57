"""Sensitivities along lines: failing samples slide to the limit state, and show how each number moves it.

A failing sample lies on a stretch of its line that fails throughout. A number changes the probability of that
stretch only by moving its ends. So for an end at distance c along the line, and the margin g,

    ∂ ln P / ∂θ = E[ Σ over the ends of  φ(c) / P(stretch) · (-∂g/∂θ) / |∂g/∂c|,  given failure ].

That holds for any direction that crosses the limit state. A system needs one for each mode: so space is
divided into regions, one behind each tangent plane, and a stretch also stops where its region does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from rareflow.errors import RareflowError
from rareflow.problem import Array, Estimate, Failures, Quantity, ReviewProblem, is_measured
from rareflow.studies.findings.boundary import Mean
from rareflow.studies.findings.differences import margin_slopes
from rareflow.studies.findings.unseen import resolution, unseen_variance

# Of a run's cost, what lines are planned to add; and the most, where levels or time make each one dear.
_PLANNED_SHARE, _LARGEST_SHARE = 0.35, 2.0
# Fewer lines give no reliable error bar. A minor mode's region gets some, however small its share.
_FEWEST_LINES, _FEWEST_IN_REGION = 64, 10
# Calls for one line: two gradients, the search for its near end, a look for a far one, and one for gaps.
_CALLS_PER_LINE = 10
# How many tangent planes are tried, and the cosine above which two of them can share their lines' direction.
_MOST_PLANES, _ALIKE = 16, 0.9
# Distances are in standard deviations. A plane accounts for failing samples up to this far before it.
_SLACK = 0.3
# A longer step could pass over a safe gap. An end is found once the next step would be within the tolerance.
_STRIDE, _TOLERANCE, _MOST_STEPS = 1.0, 1e-3, 40
# A line is followed until only this share of the probability beyond its sample is left.
_NEGLIGIBLE_TAIL = 1e-3
# A line grazes the limit state below this cosine to its normal. More than a few make the variance infinite.
_GRAZING, _GRAZING_SHARE = 0.2, 0.04
# An end is flat, as that of x^3, if its slope is less than this share of the mean slope from the sample.
_FLAT = 0.01
# A number must move the ends of so many lines, or its error bar would be a guess.
_FEWEST_MOVED = 3
# Each control variate takes so many lines to fit. They serve where they leave at most this much variance.
_LINES_PER_CONTROL, _WORTHWHILE = 10, 0.7
# A control variate so many standard errors from 0 shows that the lines miss part of the limit state.
_MISSED = 5.0


class _Unsuited(Exception):
    """The limit state is not one that lines can measure."""


def along_lines(
    problem: ReviewProblem, estimate: Estimate, quantities: Sequence[Quantity], run_calls: float
) -> dict[str, Mean]:
    """The derivative of ln P by those of the numbers that lines can measure, which may be none.

    `run_calls` is the run's cost, in calls of this level. No number may move a jump of the margin.
    """
    failures = estimate.failures
    assert failures is not None
    count = _affordable_lines(problem, len(quantities), run_calls)
    if not quantities or not count:
        return {}
    try:
        lines = _Lines.through(problem, failures, count)
        ends = _Ends(problem, lines)
        means = _Means(failures, lines, ends.controls())
    except _Unsuited:
        return {}
    found = {}
    for quantity in quantities:
        try:
            values = ends.response(quantity)
        except RareflowError:
            # Differences meet the same obstacle, and name it.
            continue
        if np.count_nonzero(values) >= _FEWEST_MOVED and np.isfinite(values).all():
            found[quantity.name] = means.of(values, resolution(estimate, quantity))
    return found


def _affordable_lines(problem: ReviewProblem, numbers: int, run_calls: float) -> int:
    calls_each = _CALLS_PER_LINE * problem.calls_per_sample
    calls_each += numbers * (1 if problem.timeline else problem.calls_per_sample)
    count = max(_FEWEST_LINES, int(_PLANNED_SHARE * run_calls / calls_each))
    dear = problem.calls_per_sample > 1 or len(problem.levels) > 1
    if dear and count * calls_each > _LARGEST_SHARE * run_calls:
        return 0
    # Some lines take more steps than planned, and differences may still have to follow.
    count = int(min(count, problem.meter.remaining / (2 * calls_each)))
    return count if count >= _FEWEST_LINES else 0


@dataclass(frozen=True)
class _Regions:
    """A point belongs to the plane that it lies farthest behind. The unit normals point towards failure."""

    normals: Array
    offsets: Array

    @staticmethod
    def of(problem: ReviewProblem, points: Array) -> _Regions:
        """Take the tangent plane at the likeliest point that no plane accounts for, until none is left."""
        normals: list[Array] = []
        offsets: list[float] = []
        left = np.argsort(np.einsum("nd,nd->n", points, points))
        for _ in range(_MOST_PLANES):
            if not len(left):
                break
            point, left = points[left[0]], left[1:]
            (margin,), (gradient,) = problem.gradient(point[None])
            size = float(np.linalg.norm(gradient))
            if not 0 < size < math.inf:
                continue
            normal = -gradient / size
            offset = float(normal @ point) - min(-margin / size, _STRIDE)
            left = left[(points @ normal)[left] < offset - _SLACK]
            if all(normal @ known < _ALIKE for known in normals):
                normals.append(normal)
                offsets.append(offset)
        if not normals:
            raise _Unsuited
        return _Regions(np.array(normals), np.array(offsets))

    def depths(self, points: Array) -> Array:
        return points @ self.normals.T - self.offsets

    def reach(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """How far each point can go backwards, and how far forwards, without leaving its region."""
        depths, rates = self.depths(points), directions @ self.normals.T
        own = depths.argmax(axis=1)[:, None]
        leads = np.take_along_axis(depths, own, 1) - depths
        gains = np.take_along_axis(rates, own, 1) - rates
        backwards = np.where(gains > 0, leads / gains, np.inf).min(axis=1)
        forwards = np.where(gains < 0, -leads / gains, np.inf).min(axis=1)
        return backwards, forwards


@dataclass(frozen=True)
class _Lines:
    """Some of the failing samples, each with the direction of its region."""

    regions: _Regions
    # The region of every failing sample, and the rows of those that have a line.
    region_of: Array
    rows: Array
    # For each line: its share of its region, its sample, and there the margin and its slope along the line.
    weights: Array
    points: Array
    directions: Array
    margins: Array
    slopes: Array

    @staticmethod
    def through(problem: ReviewProblem, failures: Failures, count: int) -> _Lines:
        regions = _Regions.of(problem, failures.points)
        region_of = regions.depths(failures.points).argmax(axis=1)
        rows, weights = _stratified(failures.shares, region_of, count)
        points = failures.points[rows]
        margins, gradients = problem.gradient(points)
        normals = -gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
        # A margin with no slope, as on an atom, gives no normal, and so its line counts as grazing.
        normals[~np.isfinite(normals).all(axis=1)] = 0.0
        directions = np.empty(points.shape)
        for region in np.unique(region_of):
            own = region_of[rows] == region
            directions[own] = _steepest_direction(normals[own], weights[own], regions.normals[region])
        cosines = np.einsum("nd,nd->n", normals, directions)
        if np.mean(np.abs(cosines) < _GRAZING) > _GRAZING_SHARE or (margins > 0).any():
            raise _Unsuited
        slopes = np.einsum("nd,nd->n", gradients, directions)
        return _Lines(regions, region_of, rows, weights, points, directions, margins, slopes)

    def at(self, lines: Array, distances: Array) -> Array:
        return self.points[lines] + distances[:, None] * self.directions[lines]


def _stratified(shares: Array, region_of: Array, count: int) -> tuple[Array, Array]:
    """About so many rows, picked by weight within each region, and their shares of that region."""
    regions = np.unique(region_of)
    # The square root is a compromise between the numbers of the main mode and those of a minor one.
    claims = np.sqrt(np.bincount(region_of, shares)[regions])
    rows, weights = [], []
    for region, claim in zip(regions, claims / claims.sum()):
        own = np.flatnonzero(region_of == region)
        # A sample's group is its row here, which thinning keeps.
        listed = Failures(np.empty((len(own), 0)), np.zeros(len(own)), shares[own], own)
        picked = listed.thinned(max(_FEWEST_IN_REGION, round(claim * count)))
        rows.append(picked.groups)
        weights.append(picked.shares)
    return np.concatenate(rows), np.concatenate(weights)


def _steepest_direction(normals: Array, weights: Array, direction: Array) -> Array:
    """The direction with the least mean of 1 / |cosine| to these normals, which is what the variance follows.

    In a parallel system it leans towards a face that few samples lie near, so that lines cross that one too.
    """
    for _ in range(20):
        cosines = normals @ direction
        # The far side of a band faces backwards, and is crossed just as well.
        sides = np.where(cosines < -_ALIKE, -1.0, 1.0)
        pull = (weights * sides / np.maximum(sides * cosines, _GRAZING) ** 2) @ normals
        # Short steps, as whole ones swing from face to face.
        direction = direction + 0.3 * pull / max(float(np.linalg.norm(pull)), 1e-300)
        direction = direction / np.linalg.norm(direction)
    return direction


def _distances_to_safety(problem: ReviewProblem, lines: _Lines, sign: int, limits: Array) -> Array:
    """How far each line fails, backwards or forwards from its sample; inf if it does so up to its limit.

    These are secant steps. They walk outwards until a point is safe, and then stay within the bracket.
    """
    count = len(limits)
    inside, outside, found = np.zeros(count), np.full(count, np.inf), np.full(count, np.inf)
    last, margins, slopes = np.zeros(count), lines.margins.copy(), sign * lines.slopes
    active = np.flatnonzero(limits > 0)
    for step in range(_MOST_STEPS):
        low, high = inside[active], outside[active]
        secant = last[active] - margins[active] / slopes[active]
        usable = (secant >= low) & (secant <= high) & np.isfinite(secant)
        # A sample that lies just inside the opposite end would draw the secant to itself.
        usable &= (low > 0) | (sign * lines.slopes[active] > 0)
        walk = np.minimum(np.where(usable, secant, np.inf), np.minimum(low + _STRIDE, limits[active]))
        trial = np.where(np.isfinite(high), np.where(usable, secant, (low + high) / 2), walk)
        done = (np.abs(trial - last[active]) < _TOLERANCE) & (usable | np.isfinite(high)) & (step > 0)
        found[active[done]] = trial[done]
        active, trial = active[~done], trial[~done]
        if not len(active):
            return found
        values = problem.margin(lines.at(active, sign * trial))
        slopes[active] = (values - margins[active]) / (trial - last[active])
        last[active], margins[active] = trial, values
        safe = values > 0
        outside[active[safe]], inside[active[~safe]] = trial[safe], trial[~safe]
        active = active[inside[active] < limits[active]]
    raise _Unsuited


def _check_stretches(problem: ReviewProblem, lines: _Lines, starts: Array, near: Array, far: Array) -> None:
    """The search may have stepped over safe gaps. So try one more point of each stretch, by its density."""
    shares = (np.arange(len(starts)) + 0.5) / len(starts)
    beyond = np.logaddexp(
        special.log_ndtr(-near) + np.log1p(-shares), special.log_ndtr(-far) + np.log(shares)
    )
    # The ends are known only to the tolerance.
    places = np.clip(-special.ndtri_exp(beyond), near + _TOLERANCE, far - _TOLERANCE)
    wide = np.flatnonzero(far - near > 2 * _TOLERANCE)
    if (problem.margin(lines.at(wide, (places - starts)[wide])) > 0).any():
        raise _Unsuited


class _Ends:
    """The points where the lines' failing stretches meet the limit state: none, one or two for each line."""

    def __init__(self, problem: ReviewProblem, lines: _Lines) -> None:
        self.problem, self.lines = problem, lines
        starts = np.einsum("nd,nd->n", lines.points, lines.directions)
        bounds, owners, distances, signs = [], [], [], []
        for sign, reach in zip((-1, 1), lines.regions.reach(lines.points, lines.directions)):
            tail = special.log_ndtr(-np.maximum(sign * starts, 0.0)) + math.log(_NEGLIGIBLE_TAIL)
            limits = np.minimum(reach, -special.ndtri_exp(tail) - sign * starts)
            lengths = _distances_to_safety(problem, lines, sign, limits)
            bounds.append(starts + sign * np.minimum(lengths, reach))
            owners.append(np.flatnonzero(np.isfinite(lengths)))
            distances.append(sign * lengths[owners[-1]])
            signs.append(np.full(len(owners[-1]), sign))
        _check_stretches(problem, lines, starts, *bounds)
        self.owners, distance = np.concatenate(owners), np.concatenate(distances)
        self.points = lines.at(self.owners, distance)
        self.margins, self.gradients = problem.gradient(self.points)
        self.instants = problem.worst(self.points)[1] if problem.timeline else None
        # How fast the margin rises outwards.
        steepness = np.concatenate(signs) * (self.gradients * lines.directions[self.owners]).sum(axis=1)
        # At a jump the margin does not pass through 0.
        regular = is_measured(self.margins) & (np.abs(self.margins) < 10 * _TOLERANCE * steepness)
        regular &= steepness * (np.abs(distance) + _TOLERANCE) > _FLAT * -lines.margins[self.owners]
        beyond_near, beyond_far = (special.log_ndtr(-bound[self.owners]) for bound in bounds)
        log_stretch = beyond_near + np.log(-np.expm1(beyond_far - beyond_near))
        log_density = -((starts[self.owners] + distance) ** 2 + math.log(2 * math.pi)) / 2
        # By how much ln P of the stretch falls, as the margin at this end rises.
        self.influences = np.exp(log_density - log_stretch) / steepness
        if not (len(regular) and regular.all() and np.isfinite(self.influences).all()):
            raise _Unsuited

    def response(self, quantity: Quantity) -> Array:
        """For each line, the derivative of ln P of its stretch."""
        rates = margin_slopes(self.problem, quantity, self._change, 1 / self.influences)
        return self._by_line(rates)

    def _change(self, moved: ReviewProblem) -> Array:
        return moved.margin_at(self.points, self.instants) - self.margins

    def _by_line(self, rates: Array) -> Array:
        return np.bincount(self.owners, -self.influences * rates, minlength=len(self.lines.rows))

    def controls(self) -> Array:
        """Shape (lines, controls): values whose mean given failure is 0, at no further call.

        A shift of one coordinate changes ln P by that coordinate's mean, and the lines measure the same.
        """
        lines = self.lines
        if self.problem.stepped or not self.problem.outline.smooth:
            # A shift also moves the jumps, which no gradient shows.
            return np.zeros((len(lines.rows), 1))
        leading = np.argsort(-np.abs(lines.directions).mean(axis=0))[: len(lines.rows) // _LINES_PER_CONTROL]
        return np.column_stack([lines.points[:, k] - self._by_line(self.gradients[:, k]) for k in leading])


class _Means:
    """Means given failure of values on the lines. The regions' shares come from all the failing samples."""

    def __init__(self, failures: Failures, lines: _Lines, controls: Array) -> None:
        self.lines, self.shares = lines, failures.shares
        self.groups = np.unique(failures.groups, return_inverse=True)[1]
        self.region_shares = np.bincount(lines.region_of, self.shares)
        self.region_of_line = lines.region_of[lines.rows]
        self.weights = self.region_shares[self.region_of_line] * lines.weights
        self.control_means = self.weights @ controls
        self.control_errors = np.column_stack([self._errors(control) for control in controls.T])
        if (np.abs(self.control_means) > _MISSED * np.linalg.norm(self.control_errors, axis=0)).any():
            raise _Unsuited
        self.fit = np.linalg.pinv(self.control_errors)
        self.leverages = np.einsum("gk,kg->g", self.control_errors, self.fit)

    def _errors(self, values: Array) -> Array:
        """What each independent group of samples adds to the error of the mean."""
        lines = self.lines
        by_region = np.bincount(self.region_of_line, lines.weights * values)
        errors = self.shares * (by_region[lines.region_of] - self.weights @ values)
        # A line pulls its region's mean towards itself, which hides that share of its error.
        unhidden = 1 / np.sqrt(np.maximum(1 - lines.weights, 1e-12))
        errors[lines.rows] += self.weights * unhidden * (values - by_region[self.region_of_line])
        return np.bincount(self.groups, errors)

    def of(self, values: Array, one_sample: float) -> Mean:
        value, errors = float(self.weights @ values), self._errors(values)
        coefficients = self.fit @ errors
        # Each group's error as a fit without it would leave it, so that a lucky fit claims nothing.
        left = (errors - self.control_errors @ coefficients) / np.maximum(1 - self.leverages, 1e-12)
        if left @ left < _WORTHWHILE * (errors @ errors):
            value, errors = value - float(self.control_means @ coefficients), left
        covariance = float(errors @ np.bincount(self.groups, self.shares))
        unseen = unseen_variance(self.weights, values, errors, one_sample)
        return Mean(value, float(errors @ errors) + unseen, covariance)
