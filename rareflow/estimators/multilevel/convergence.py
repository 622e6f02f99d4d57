"""The bias of the finest level, extrapolated from how the last few levels differ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rareflow.problem import (
    Array,
    Estimate,
    Failures,
    Problem,
    is_measured,
)

# The bias is extrapolated from so many corrections, each seen on so many failing points.
_CORRECTIONS, _COMPARED = 4, 384


@dataclass(frozen=True)
class Convergence:
    """The relative bias of the finest level, and a warning if the levels show no sign of a limit."""

    bias: float | None = None
    warnings: tuple[str, ...] = ()

    def added_to(self, estimate: Estimate) -> Estimate:
        """An exponential depth overrates what a shift does to a likely event; a certain one it leaves be."""
        rest = 1 - (estimate.probability or 0.0)
        warnings = (*estimate.warnings, *(self.warnings if rest > 0.1 else ()))
        return replace(estimate, warnings=warnings, bias=self.bias and self.bias * rest)


def convergence_of(ladder: Sequence[Problem], failures: Failures) -> Convergence:
    """From the margins of the last few levels at some failing points of the finest."""
    ladder, sample = ladder[-_CORRECTIONS - 1 :], failures.thinned(_COMPARED)
    if sum(level.calls_per_sample for level in ladder) * len(sample) > ladder[-1].meter.remaining / 4:
        return Convergence()
    terms = [
        relative_terms(level.margin(sample.points), sample.margins, sample.shares)[0] for level in ladder[:-1]
    ]
    return extrapolated(ladder, *corrections([*terms, np.ones(len(sample))], sample.shares))


def relative_terms(coarse: Array, fine: Array, shares: Array) -> tuple[Array, bool]:
    """At failing points of the finest level, terms whose mean is P_coarse / P_fine; and if they hold.

    A shift too small to flip any point still shows, because the depth of failure is about exponential.
    For a large shift that is only a guess.
    """
    usable = is_measured(coarse) & is_measured(fine)
    if usable.sum() < 4 or not np.ptp(fine[usable]) > 0:
        return (coarse <= 0).astype(float), False
    weights, x, y = shares[usable] / shares[usable].sum(), fine[usable], coarse[usable]
    depth = -float(weights @ x)
    # Margins in other units describe the same event, so a clear slope is divided out.
    spread = float(weights @ (x + depth) ** 2)
    slope = float(weights @ ((x + depth) * y)) / spread
    residual = y - float(weights @ y) - slope * (x + depth)
    error = math.sqrt(float(weights**2 @ ((x + depth) * residual) ** 2)) / spread
    slope = slope if slope > 4 * error and abs(slope - 1) > 4 * error else 1.0
    shift = (y / slope - x) / depth
    terms = (coarse <= 0).astype(float)
    terms[usable] = np.exp(-np.clip(shift, -5, 50))
    return terms, float(weights @ shift**2) < 0.25


def corrections(terms: Sequence[Array], shares: Array) -> tuple[Array, Array]:
    """ln(P_l / P_(l-1)) and its standard error, from terms whose means are proportional to each P_l."""
    means = np.maximum(np.array(terms) @ shares, 1e-300)
    influences = np.diff(np.array(terms) / means[:, None], axis=0)
    errors = np.sqrt(influences**2 @ shares**2)
    return np.diff(np.log(means)), np.where(means[:-1] > 1e-300, errors, np.inf)


def extrapolated(ladder: Sequence[Problem], changes: Array, errors: Array) -> Convergence:
    """Fit ln P_l = ln P + b r^(L - l) to the last corrections; b is the bias of ln P on the finest level."""
    changes, errors = changes[-_CORRECTIONS:], errors[-_CORRECTIONS:]
    if not len(changes) or not math.isfinite(changes[-1] + errors[-1]):
        return Convergence()
    numbers = np.array([level.level or 0 for level in ladder[-len(changes) - 1 :]])
    if len(changes) > 1:
        rates, slack = np.abs(changes / np.diff(numbers)), errors / np.diff(numbers)
        clear = abs(changes[-1]) > max(3 * errors[-1], 0.01)
        if clear and rates[-2] + 2 * math.hypot(*slack[-2:]) < 1.2 * rates[-1]:
            warning = (
                f"The levels do not converge: the last still changes P by {math.expm1(changes[-1]):+.1%}, "
                "about as much as the one before, or more. A finer level could change the answer."
            )
            return Convergence(math.expm1(-changes[-1]), (warning,))
    # The scatter of a correction shows the rate long before its mean does.
    likely = 2.0
    if len(changes) > 1 and errors[-1] > 1e-9:
        likely = float(np.clip((errors[-2] / errors[-1]) ** (1 / (numbers[-2] - numbers[-3])), 2, 4))
    ratios = np.geomspace(1.4, 5.6, 25)
    shapes = np.diff(ratios[:, None] ** (numbers[-1] - numbers), axis=1)
    # The coarser a level, the less it follows the series.
    misfit = 0.05 * 2.0 ** np.arange(len(changes))[::-1] * np.abs(changes)
    precision = 1 / (errors**2 + misfit**2 + 1e-18)
    information = shapes**2 @ precision
    sizes = shapes @ (precision * changes) / information
    losses = (changes - sizes[:, None] * shapes) ** 2 @ precision + (np.log(ratios / likely) / 0.3) ** 2
    best = int(losses.argmin())
    # Shrunk towards 0 where it drowns in its error, so that noise does not pass for a large bias.
    evidence = sizes[best] ** 2 * information[best]
    return Convergence(math.expm1(min(sizes[best] * evidence / (1 + evidence), 50.0)))
