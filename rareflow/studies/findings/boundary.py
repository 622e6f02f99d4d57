"""How P answers a small change of the margin, from failing samples alone.

A change d of the margin moves the probability that lies within |d| of the limit state. So
d ln P = -E[d δ(margin)] / P, a density at the edge of the failure set, which a one-sided kernel estimates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rareflow.estimators.common.noise import noise_along
from rareflow.problem import Array, Failures, ReviewProblem, is_defined, is_measured
from rareflow.studies.findings import rounding
from rareflow.studies.findings.grids.peaks import Peaks

# If atoms hide this share of the points, the rest say too little of the comparison behind them.
_MASKED_SHARE = 0.3
# The kernel is a parabola, which fewer points cannot fix.
_FEWEST_RESPONDING = 3
# A point is steep if its slope is this many times that quantile of all slopes.
_STEEP, _USUAL_SLOPES = 2, 0.95
# The kernel's width in mean depths, for so many points; and its limit, where a parabola stops fitting.
_WIDTH, _AT_POINTS, _WIDEST = 1.3, 400, 1.6
# The bias grows as the width cubed and the variance as its inverse, so the best width falls by this power.
_WIDTH_POWER = 1 / 7
# The width is halved, so often at most, while that moves the estimate by this many squared standard errors
# and leaves enough points to judge by: the density then has a feature near the limit state.
_HALVINGS, _MOVED, _FEWEST_IN_KERNEL = 3, 12, 30
# The kernel's height at the limit state, and its mean square over points of exponential depth.
_AT_EDGE, _MEAN_SQUARE = 9, 13
# Well above so many points under the kernel, their own scatter can be trusted.
_SMALL_SAMPLE = 40
# There is a gap at the edge if more points than this lie within twice the depth of the first. Chance leaves
# one in 1 kernel of 64.
_GAP_POINTS = 6
# The share of the kernel's noise that is left as bias, even where a control removes the noise itself.
_BIAS = 0.05
# A margin is flat at 0 if the shallowest of so many parts of the points has this share of the usual slope.
_SHALLOW_ONE_IN, _FLAT = 10, 0.2
# A control whose mean is this many standard errors from 0 refutes the kernel.
_REFUTED = 5
# Noise is the median of so many measurements, as one of them may cross a jump or miss the solver's mode.
_NOISE_LINES = 3
_TINY = 1e-300


@dataclass(frozen=True)
class Mean:
    """An estimate of a mean given failure, its variance, and its covariance with the estimate of ln P."""

    value: float
    variance: float = 0.0
    covariance: float = 0.0


# By the name of a number: the derivative of ln P, and how it was found.
Derivatives = dict[str, tuple[Mean, str]]


def mean_given_failure(sample: Failures, values: Array) -> Mean:
    shares = sample.shares
    value = float(shares @ values)
    by_group, mass = np.bincount(sample.groups, shares * (values - value)), np.bincount(sample.groups, shares)
    return Mean(value, float(by_group @ by_group), float(by_group @ mass))


def _doubt(shares: Array, heights: Array) -> float:
    """The variance that points under a kernel of width 1, at these heights of it, do not show.

    Most of the variance comes from the rare points at the very edge. A small sample that lacks them has both
    too low a value and too low an error. So take the mean square that such points have, and one more of them.
    """
    if not len(shares):
        return 0.0
    squares = shares**2
    usual, shown = _MEAN_SQUARE * float(squares.sum()), float(squares @ heights**2)
    count = float(shares.sum() ** 2 / squares.sum())
    lacking = max(usual - shown, 0.0) + _AT_EDGE**2 * float(squares.sum()) / count
    return lacking / (1 + (count / _SMALL_SAMPLE) ** 2) + _BIAS**2 * usual


def _lost_in_gap(shares: Array, exits: Array) -> float:
    """The share of P that an empty stretch at the edge would hold, by the points just beyond it; else 0.

    Its points would have given most of the variance, so the scatter of the others shows no sign of them.
    """
    beyond = exits < 2 * exits.min()
    return float(shares[beyond].sum()) if beyond.sum() > _GAP_POINTS else 0.0


class Boundary:
    """Failing points with their exact margins and, in time, the instants that set them."""

    def __init__(self, problem: ReviewProblem, sample: Failures, probability: float) -> None:
        self.problem, self.probability = problem, probability
        self.instants: Array | None = None
        if problem.timeline and sample.history is not None:
            self.instants = sample.history.worst_instant
        elif problem.timeline:
            margins, self.instants = problem.worst(sample.points)
            sample = replace(sample, margins=margins)
        self.sample = sample

    def margins(
        self, problem: ReviewProblem, points: Array | None = None, rows: Array | slice = slice(None)
    ) -> Array:
        """Of another problem, or at points nearby."""
        return self.peaks.margins(problem, self.sample.points if points is None else points, rows)

    @cached_property
    def peaks(self) -> Peaks:
        return Peaks(self.problem, self.sample.points, self.instants)

    def change(self, problem: ReviewProblem, points: Array | None = None) -> Array:
        moved, margins = self.margins(problem, points), self.sample.margins
        before, after = (is_measured(values) for values in (margins, moved))
        # A few points may step out of the model's domain. If most do, the step was too large.
        fill = np.inf if (before & ~after).sum() > before.sum() / 2 else 0.0
        return np.subtract(moved, margins, out=np.full(len(moved), fill), where=before & after)

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the error that a solver's rounding or tolerance leaves in a margin."""
        if self.problem.exact:
            return 0.0

        def margins(row: int, points: Array) -> Array:
            instants = None if self.instants is None else np.full(len(points), self.instants[row])
            return self.problem.margin_at(points, instants)

        points = self.sample.points
        rows = np.linspace(0, len(points) - 1, _NOISE_LINES).astype(int)
        found = [noise_along(partial(margins, int(row)), points[row], points[row]) for row in rows]
        return float(np.median([noise.size if noise else 0.0 for noise in found]))

    @cached_property
    def _ties(self) -> rounding.Ties:
        return rounding.ties(self.sample, may_be_rounded=not (self.problem.exact or self.problem.stepped))

    @property
    def mixes_roundings(self) -> bool:
        """Whether the points may lie on the steps of several modes, which are rounded apart."""
        return self.problem.modes > 1 and len(self._ties.rounded) > 0

    @cached_property
    def on_atom(self) -> Array:
        """Points whose margin many different points share: they have no density to give."""
        return np.isin(self.sample.margins, self._ties.atoms)

    @cached_property
    def depth(self) -> float:
        """How far inside the limit state a typical failing point lies."""
        margins = self.sample.margins
        inside = -margins[is_measured(margins) & (margins < 0)]
        return float(np.median(inside)) if inside.size else 1.0

    def is_masked(self, slopes: Array) -> bool:
        """Whether a discrete condition hides the margin that has these slopes, as in `k == 1 and x > c`."""
        hidden = self.on_atom & (slopes == 0) & is_defined(self.sample.margins)
        return bool(self.sample.shares @ hidden > _MASKED_SHARE or (self.sample.margins[hidden] == 0).any())

    def meets_steps(self, slopes: Array) -> bool:
        """Whether P answers these slopes by a step: at once, or behind a solver as its next value is passed.

        Between two steps a formula's P is truly flat. A solver may only have rounded a slope away.
        """
        moved, margins = slopes != 0, self.sample.margins
        if self.problem.exact or not moved.any():
            return bool((self.on_atom & moved & (margins == 0)).any())
        return bool((self.on_atom & moved & (margins == margins[moved].max())).any())

    def response(self, slopes: Array) -> Array:
        """Values whose mean given failure is d ln P, for these derivatives of the margin."""
        return self.response_and_doubt(slopes)[0]

    def response_and_doubt(self, slopes: Array) -> tuple[Array, float]:
        """The response, and a variance of its mean that its own scatter does not show.

        `Unmeasurable` if a solver has rounded the margins too coarsely for the kernel.
        """
        shares = self.sample.shares
        rows = np.flatnonzero((slopes != 0) & ~self.on_atom)
        values = np.zeros(len(slopes))
        if len(rows) < _FEWEST_RESPONDING or self.probability >= 1:
            return values, 0.0
        size = np.abs(slopes[rows])
        # A few far steeper points need a width of their own, or the kernel would smooth them away.
        steep = np.abs(slopes) > _STEEP * np.quantile(size, _USUAL_SLOPES)
        if np.count_nonzero(steep & ~self.on_atom) >= _FEWEST_RESPONDING:
            first, second = (self.response_and_doubt(slopes * part) for part in (steep, ~steep))
            return first[0] + second[0], first[1] + second[1]
        depths, steps = rounding.unrounded(self.sample.margins[rows], self._ties.rounded)
        exits = depths / size
        order = np.argsort(exits)
        weights = (shares[rows] * np.minimum(size, np.quantile(size, _USUAL_SLOPES)))[order]
        count = weights.sum() ** 2 / (weights @ weights)
        # The width that balances the kernel's bias against its noise, for a depth that is about exponential.
        span = min(_WIDEST, _WIDTH * (_AT_POINTS / count) ** _WIDTH_POWER)
        share = -math.expm1(-span) * min(1.0, 1 / self.probability - 1)
        width = max(
            float(
                exits[order][min(np.searchsorted(np.cumsum(weights), share * weights.sum()), len(rows) - 1)]
            ),
            _TINY,
        )

        def kernel(width: float) -> Array:
            s = np.minimum(exits / width, 2.0)
            result = np.zeros(len(slopes))
            result[rows] = np.where(s < 1, -np.sign(slopes[rows]) * (9 - 36 * s + 30 * s**2) / width, 0.0)
            return result

        values = kernel(width)
        for _ in range(_HALVINGS):
            narrower = kernel(width / 2)
            gap = mean_given_failure(self.sample, narrower - values)
            if gap.value**2 <= _MOVED * gap.variance or np.count_nonzero(narrower) < _FEWEST_IN_KERNEL:
                break
            values, width = narrower, width / 2
        under_kernel = values != 0
        rounding.check_steps(steps / (width * float(np.median(size))), int(under_kernel.sum()), _AT_EDGE)
        # A gap may be real or chance, and two standard errors must reach from the one answer to the other.
        by_gap = _AT_EDGE * _lost_in_gap(shares[rows], exits) / 2
        return values, (_doubt(shares[under_kernel], values[under_kernel] * width) + by_gap**2) / width**2

    @cached_property
    def _shifts(self) -> Array:
        """For each point, the unit vector towards the centre of the points that are independent of it."""
        sample = self.sample
        shifts = np.zeros(sample.points.shape)
        for half in (sample.groups % 2 == 0, sample.groups % 2 == 1):
            if (~half).any():
                centre = np.average(sample.points[~half], axis=0, weights=sample.weights[~half])
                shifts[half] = centre / max(float(np.linalg.norm(centre)), _TINY)
        return shifts

    def shifted(self, step: float) -> Array:
        """The points, moved so many standard deviations further into failure."""
        return self.sample.points + step * self._shifts

    def control(self, slopes: Array) -> Array | None:
        """Values with mean 0 that share most of the kernel's noise, from the slopes of `shifted` points.

        For a shift of all points, the exact answer is known from the score, and the kernel gives it too.
        None if that shows the kernel to be unsound, as it is for a margin that is flat at 0, such as x^3.
        """
        sample = self.sample
        control = self.response(slopes) - np.einsum("nd,nd->n", self._shifts, sample.points)
        check, shallow = (
            mean_given_failure(sample, control),
            np.argsort(-sample.margins)[: 1 + len(sample) // _SHALLOW_ONE_IN],
        )
        flat = np.median(np.abs(slopes[shallow])) < _FLAT * np.median(np.abs(slopes))
        return None if flat or check.value**2 > _REFUTED**2 * check.variance else control

    def mean(self, values: Array, control: Array | None = None) -> Mean:
        if control is not None:
            squares = self.sample.shares**2
            centred = values - self.sample.shares @ values
            values = values - control * (squares @ (centred * control)) / max(squares @ control**2, _TINY)
        return mean_given_failure(self.sample, values)
