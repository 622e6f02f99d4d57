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
        return np.isin(self.sample.margins, values[counts > max(2, len(distinct) // 200)])

    @cached_property
    def depth(self) -> float:
        """How far inside the limit state a typical failing point lies."""
        margins = self.sample.margins
        inside = -margins[is_measured(margins) & (margins < 0)]
        return float(np.median(inside)) if inside.size else 1.0

    def is_masked(self, slopes: Array) -> bool:
        """Whether a discrete condition hides the margin that has these slopes, as in `k == 1 and x > c`."""
        hidden = self.on_atom & (slopes == 0) & is_defined(self.sample.margins)
        return bool(self.sample.shares @ hidden > 0.3 or (self.sample.margins[hidden] == 0).any())

    def response(self, slopes: Array) -> Array:
        """Values whose mean given failure is d ln P, for these derivatives of the margin."""
        shares = self.sample.shares
        rows = np.flatnonzero((slopes != 0) & ~self.on_atom)
        values = np.zeros(len(slopes))
        if len(rows) < 3 or self.probability >= 1:
            return values
        size = np.abs(slopes[rows])
        # A few far steeper points need a width of their own, or the kernel would smooth them away.
        steep = np.abs(slopes) > 2 * np.quantile(size, 0.95)
        if np.count_nonzero(steep & ~self.on_atom) >= 3:
            return self.response(slopes * steep) + self.response(slopes * ~steep)
        exits = np.maximum(-self.sample.margins[rows], 0) / size
        order = np.argsort(exits)
        weights = (shares[rows] * np.minimum(size, np.quantile(size, 0.95)))[order]
        count = weights.sum() ** 2 / (weights @ weights)
        # The width that balances the kernel's bias against its noise, for a depth that is about exponential.
        share = -math.expm1(-min(1.6, 1.3 * (400 / count) ** (1 / 7))) * min(1.0, 1 / self.probability - 1)
        width = max(
            float(
                exits[order][min(np.searchsorted(np.cumsum(weights), share * weights.sum()), len(rows) - 1)]
            ),
            1e-300,
        )

        def kernel(width: float) -> Array:
            s = np.minimum(exits / width, 2.0)
            result = np.zeros(len(slopes))
            result[rows] = np.where(s < 1, -np.sign(slopes[rows]) * (9 - 36 * s + 30 * s**2) / width, 0.0)
            return result

        values = kernel(width)
        for _ in range(3):
            narrower = kernel(width / 2)
            gap = mean_given_failure(self.sample, narrower - values)
            if gap.value**2 <= 12 * gap.variance or np.count_nonzero(narrower) < 30:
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
                shifts[half] = centre / max(float(np.linalg.norm(centre)), 1e-300)
        slopes = self.change(self.problem, sample.points + step * shifts) / step
        control = self.response(slopes) - np.einsum("nd,nd->n", shifts, sample.points)
        check, shallow = (
            mean_given_failure(sample, control),
            np.argsort(-sample.margins)[: 1 + len(sample) // 10],
        )
        flat = np.median(np.abs(slopes[shallow])) < 0.2 * np.median(np.abs(slopes))
        return None if flat or check.value**2 > 25 * check.variance else control

    def mean(self, values: Array, control: Array | None = None) -> Mean:
        if control is not None:
            squares = self.sample.shares**2
            centred = values - self.sample.shares @ values
            values = values - control * (squares @ (centred * control)) / max(squares @ control**2, 1e-300)
        return mean_given_failure(self.sample, values)
