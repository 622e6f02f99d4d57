"""Where the lines meet the limit state, and how fast each number moves it there."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from rareflow.problem import Array, Quantity, ReviewProblem, is_measured
from rareflow.studies.findings.grids.peaks import Peaks
from rareflow.studies.findings.slopes.differences import margin_slopes
from rareflow.studies.findings.slopes.lines.layout import ALIKE, STRIDE, Lines, Unsuited, unit

# An end is found once the next step would be within the tolerance, in standard deviations.
_TOLERANCE, _MOST_STEPS = 1e-3, 40
# The margin of a state that wears has a kink at 0. So its slopes are taken this far on the safe side.
_BESIDE_KINK = 3e-4
# A line is followed until only this share of the probability beyond its sample is left.
_NEGLIGIBLE_TAIL = 1e-3
# An end is flat, as that of x^3, if its slope is less than this share of the mean slope from the sample.
_FLAT = 0.01
# So many points, so far beyond their samples, look for faces of a parallel system beside the lines. Such a
# face has less than this cosine to the line, and fewer than so many lines end on it.
_PROBES, _PROBE_DEPTH, _SIDEWAYS, _FEWEST_ON_A_FACE = 12, 2.0, 0.5, 5
# Each control variate takes so many lines to fit.
_LINES_PER_CONTROL = 10


def _log_density(distances: Array) -> Array:
    return -(distances**2 + math.log(2 * math.pi)) / 2


def _distances_to_safety(problem: ReviewProblem, lines: Lines, sign: int, limits: Array) -> Array:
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
        walk = np.minimum(np.where(usable, secant, np.inf), np.minimum(low + STRIDE, limits[active]))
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
    raise Unsuited


def _check_stretches(problem: ReviewProblem, lines: Lines, starts: Array, near: Array, far: Array) -> None:
    """The search may have stepped over safe gaps. So try one more point of each stretch, by its density."""
    shares = (np.arange(len(starts)) + 0.5) / len(starts)
    beyond = np.logaddexp(
        special.log_ndtr(-near) + np.log1p(-shares), special.log_ndtr(-far) + np.log(shares)
    )
    # The ends are known only to the tolerance.
    places = np.clip(-special.ndtri_exp(beyond), near + _TOLERANCE, far - _TOLERANCE)
    wide = np.flatnonzero(far - near > 2 * _TOLERANCE)
    if (problem.margin(lines.at(wide, (places - starts)[wide])) > 0).any():
        raise Unsuited


def _rates_at(
    problem: ReviewProblem, points: Array, margins: Array, influences: Array
) -> Callable[[Quantity], Array]:
    """From a number to the derivative of these margins by it. `influences` is that of ln P by each margin."""
    peaks = Peaks(problem, points, problem.worst(points)[1] if problem.timeline else None)
    return lambda quantity: margin_slopes(
        problem, quantity, lambda moved: peaks.margins(moved, points) - margins, 1 / influences
    )


class Ends:
    """The points where the lines' failing stretches meet the limit state: none, one or two for each line."""

    def __init__(self, problem: ReviewProblem, lines: Lines) -> None:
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
        aside = _BESIDE_KINK * np.concatenate(signs) * problem.outline.has_states
        self.points = lines.at(self.owners, distance + aside)
        self.margins, self.gradients = problem.gradient(self.points)
        # How fast the margin rises outwards.
        steepness = np.concatenate(signs) * (self.gradients * lines.directions[self.owners]).sum(axis=1)
        # At a jump the margin does not pass through 0.
        regular = is_measured(self.margins) & (np.abs(self.margins) < 10 * _TOLERANCE * steepness)
        regular &= steepness * (np.abs(distance) + _TOLERANCE) > _FLAT * -lines.margins[self.owners]
        beyond_near, beyond_far = (special.log_ndtr(-bound[self.owners]) for bound in bounds)
        log_stretch = beyond_near + np.log(-np.expm1(beyond_far - beyond_near))
        log_density = _log_density(starts[self.owners] + distance)
        # By how much ln P of the stretch falls, as the margin at this end rises.
        self.influences = np.exp(log_density - log_stretch) / steepness
        if not (len(regular) and regular.all() and np.isfinite(self.influences).all()):
            raise Unsuited
        self.rates = _rates_at(problem, self.points, self.margins, self.influences)

    def response(self, quantity: Quantity) -> Array:
        """For each line, the derivative of ln P of its stretch."""
        return self._by_line(self.rates(quantity))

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


class Sides:
    """Faces of a parallel system that run beside the lines, so that hardly a line ends on them.

    Such a face sets the margin deep inside the region of failure. Its tangent plane there shows roughly how
    much it adds to a derivative, which then belongs in the error bar.
    """

    def __init__(self, problem: ReviewProblem, lines: Lines, end_gradients: Array) -> None:
        probes = np.linspace(0, len(lines.rows) - 1, _PROBES).astype(int)
        points = lines.at(probes, np.full(_PROBES, _PROBE_DEPTH))
        margins, gradients = problem.gradient(points)
        sizes, outwards = np.linalg.norm(gradients, axis=1), unit(gradients)
        distances = (outwards * points).sum(axis=1) - margins / sizes
        influences = np.exp(_log_density(distances) - special.log_ndtr(distances)) / sizes
        sideways = np.abs((outwards * lines.directions[probes]).sum(axis=1)) < _SIDEWAYS
        ends_on_it = (outwards @ unit(end_gradients).T > ALIKE).sum(axis=1)
        kept = (margins < 0) & (influences > 0) & sideways & (ends_on_it < _FEWEST_ON_A_FACE)
        self.influences = influences[kept]
        self.rates = _rates_at(problem, points[kept], margins[kept], self.influences)

    def effect(self, quantity: Quantity) -> float:
        """The size of what these faces add to the derivative of ln P."""
        if not len(self.influences):
            return 0.0
        effects = np.abs(self.influences * self.rates(quantity))
        return float(effects.sum() / max(np.count_nonzero(effects), 1))
