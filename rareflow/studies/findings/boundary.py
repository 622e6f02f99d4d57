"""How P answers a small change of the margin, from failing samples alone.

A change d of the margin moves the probability that lies within |d| of the limit state. So
d ln P = -E[d δ(margin)] / P, a density at the edge of the failure set, which a one-sided kernel estimates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rareflow.problem import Array, Failures, ReviewProblem, is_defined, is_measured

# A margin is an atom if more points than this share it, and more than one in so many of all.
_CHANCE_TIES, _ATOM_ONE_IN = 2, 200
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
# A margin is flat at 0 if the shallowest of so many parts of the points has this share of the usual slope.
_SHALLOW_ONE_IN, _FLAT = 10, 0.2
# A control whose mean is this many standard errors from 0 refutes the kernel.
_REFUTED = 5
_TINY = 1e-300


@dataclass(frozen=True)
class Mean:
    """An estimate of a mean given failure, its variance, and its covariance with the estimate of ln P."""

    value: float
    variance: float = 0.0
    covariance: float = 0.0


def mean_given_failure(sample: Failures, values: Array) -> Mean:
    shares = sample.shares
    value = float(shares @ values)
    by_group, mass = np.bincount(sample.groups, shares * (values - value)), np.bincount(sample.groups, shares)
    return Mean(value, float(by_group @ by_group), float(by_group @ mass))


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
        instants = None if self.instants is None else self.instants[rows]
        return problem.margin_at((self.sample.points if points is None else points)[rows], instants)

    def change(self, problem: ReviewProblem, points: Array | None = None) -> Array:
        moved, margins = self.margins(problem, points), self.sample.margins
        before, after = (is_measured(values) for values in (margins, moved))
        # A few points may step out of the model's domain. If most do, the step was too large.
        fill = np.inf if (before & ~after).sum() > before.sum() / 2 else 0.0
        return np.subtract(moved, margins, out=np.full(len(moved), fill), where=before & after)

    @cached_property
    def on_atom(self) -> Array:
        """Points whose margin many different points share: they have no density to give."""
        _, distinct = np.unique(self.sample.points.sum(axis=1), return_index=True)
        values, counts = np.unique(self.sample.margins[distinct], return_counts=True)
        return np.isin(self.sample.margins, values[counts > max(_CHANCE_TIES, len(distinct) // _ATOM_ONE_IN)])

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

    def response(self, slopes: Array) -> Array:
        """Values whose mean given failure is d ln P, for these derivatives of the margin."""
        shares = self.sample.shares
        rows = np.flatnonzero((slopes != 0) & ~self.on_atom)
        values = np.zeros(len(slopes))
        if len(rows) < _FEWEST_RESPONDING or self.probability >= 1:
            return values
        size = np.abs(slopes[rows])
        # A few far steeper points need a width of their own, or the kernel would smooth them away.
        steep = np.abs(slopes) > _STEEP * np.quantile(size, _USUAL_SLOPES)
        if np.count_nonzero(steep & ~self.on_atom) >= _FEWEST_RESPONDING:
            return self.response(slopes * steep) + self.response(slopes * ~steep)
        exits = np.maximum(-self.sample.margins[rows], 0) / size
        order = np.argsort(exits)
        weights = (shares[rows] * np.minimum(size, np.quantile(size, _USUAL_SLOPES)))[order]
        count = weights.sum() ** 2 / (weights @ weights)
        # The width that balances the kernel's bias against its noise, for a depth that is about exponential.
        depths = min(_WIDEST, _WIDTH * (_AT_POINTS / count) ** _WIDTH_POWER)
        share = -math.expm1(-depths) * min(1.0, 1 / self.probability - 1)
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
        return values

    def control(self, step: float) -> Array | None:
        """Values with mean 0 that share most of the kernel's noise, at one call a point.

        For a shift of all points, the exact answer is known from the score, and the kernel gives it too.
        None if that shows the kernel to be unsound, as it is for a margin that is flat at 0, such as x^3.
        """
        sample = self.sample
        shifts = np.zeros(sample.points.shape)
        for half in (sample.groups % 2 == 0, sample.groups % 2 == 1):
            if (~half).any():
                centre = np.average(sample.points[~half], axis=0, weights=sample.weights[~half])
                shifts[half] = centre / max(float(np.linalg.norm(centre)), _TINY)
        slopes = self.change(self.problem, sample.points + step * shifts) / step
        control = self.response(slopes) - np.einsum("nd,nd->n", shifts, sample.points)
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
