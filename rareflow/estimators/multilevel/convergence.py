"""The bias of the finest level, extrapolated from how the last few levels differ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rareflow.estimators.common.numerics import TINY
from rareflow.problem import Array, Estimate, Failures, Problem, is_measured

# The bias is extrapolated from so many corrections, each seen on so many failing points.
_CORRECTIONS, _COMPARED = 4, 384
# The bias is a by-product, and is left out if it would take more than this share of the remaining calls.
_SHARE_OF_CALLS = 0.25
# An event whose complement is less likely than this is too near certain for the levels to change it much.
_NEARLY_CERTAIN = 0.1

# A line through fewer margins has no error to speak of.
_FEWEST_MARGINS = 4
# A slope between two levels' margins is real if it lies so many standard errors from both 0 and 1.
_CLEAR_SLOPE = 4
# Shifts are in mean depths of failure. One point's term is capped at e^5, lest it make the whole mean.
_LEAST_SHIFT = -5
# Beyond this, the exponential of a shift or a bias says only "nothing" or "huge", and could overflow.
_LARGEST_EXPONENT = 50.0
# The depth is taken as exponential only for shifts of up to this root mean square.
_SMALL_SHIFT = 0.5

# A last correction below this is no cause for a warning, whatever the one before.
_NEGLIGIBLE_CHANGE = 0.01
# Levels converge only if each correction is at least this many times the next.
_LEAST_DECAY = 1.2
# The ratio of one correction to the next is expected to be that of a scheme of first or second order on
# a halved mesh. This is the standard deviation of its logarithm about that guess.
_FIRST_ORDER, _SECOND_ORDER, _RATIO_UNCERTAINTY = 2.0, 4.0, 0.3
# The ratios that are tried: those of the orders 0.5 to 2.5.
_RATIOS = np.geomspace(1.4, 5.6, 25)
# The last correction may depart from the series by this share, and each coarser one by twice the next's.
_MISFIT = 0.05
# Before any fit, the ratio lies about that of order 1.5, with this standard deviation of its logarithm.
_USUAL_RATIO, _SPREAD_OF_RATIOS = 2.8, 0.35
# The terms of higher order bend all corrections the same way, so a fit says less of the ratio than if they
# were independent. Its sum of squares is divided by this.
_DOUBT_OF_FIT = 3.0
# A correction with a smaller error has no scatter, as where a level only shifts the margin.
_NO_ERROR = 1e-9


@dataclass(frozen=True)
class Convergence:
    """The relative bias of the finest level, and its standard error or a warning that there is no limit."""

    bias: float | None = None
    error: float | None = None
    warnings: tuple[str, ...] = ()

    def added_to(self, estimate: Estimate) -> Estimate:
        """The estimate with this bias, scaled by 1 - P.

        An exponential depth overrates what a shift does to a likely event, and a certain one has no bias.
        """
        rest = 1 - (estimate.probability or 0.0)
        warnings = (*estimate.warnings, *(self.warnings if rest > _NEARLY_CERTAIN else ()))
        bias, error = (figure and figure * rest for figure in (self.bias, self.error))
        return replace(estimate, warnings=warnings, bias=bias, bias_error=error)


def convergence_of(ladder: Sequence[Problem], failures: Failures) -> Convergence:
    """The bias, from the margins of the last few levels at some failing points of the finest."""
    ladder, sample = ladder[-_CORRECTIONS - 1 :], failures.thinned(_COMPARED)
    calls = sum(level.calls_per_sample for level in ladder) * len(sample)
    if calls > _SHARE_OF_CALLS * ladder[-1].meter.remaining:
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
    if usable.sum() < _FEWEST_MARGINS or not np.ptp(fine[usable]) > 0:
        return (coarse <= 0).astype(float), False
    weights, x, y = shares[usable] / shares[usable].sum(), fine[usable], coarse[usable]
    depth = -float(weights @ x)
    shift = (y / _unit_ratio(x + depth, y, weights) - x) / depth
    terms = (coarse <= 0).astype(float)
    terms[usable] = np.exp(-np.clip(shift, _LEAST_SHIFT, _LARGEST_EXPONENT))
    return terms, float(weights @ shift**2) < _SMALL_SHIFT**2


def _unit_ratio(deviations: Array, coarse: Array, weights: Array) -> float:
    """The slope of the coarse margins on the fine ones' deviations from their mean, if it is clear; else 1.

    Margins in other units describe the same event, so such a slope is no shift.
    """
    spread = float(weights @ deviations**2)
    slope = float(weights @ (deviations * coarse)) / spread
    residual = coarse - float(weights @ coarse) - slope * deviations
    error = math.sqrt(float(weights**2 @ (deviations * residual) ** 2)) / spread
    return slope if slope > _CLEAR_SLOPE * error and abs(slope - 1) > _CLEAR_SLOPE * error else 1.0


def corrections(terms: Sequence[Array], shares: Array) -> tuple[Array, Array]:
    """ln(P_l / P_(l-1)) and its standard error, from terms whose means are proportional to each P_l."""
    means = np.maximum(np.array(terms) @ shares, TINY)
    influences = np.diff(np.array(terms) / means[:, None], axis=0)
    errors = np.sqrt(influences**2 @ shares**2)
    return np.diff(np.log(means)), np.where(means[:-1] > TINY, errors, np.inf)


def extrapolated(ladder: Sequence[Problem], changes: Array, errors: Array) -> Convergence:
    """The bias of the finest level, from the corrections to ln P and their standard errors."""
    changes, errors = changes[-_CORRECTIONS:], errors[-_CORRECTIONS:]
    if not len(changes) or not math.isfinite(changes[-1] + errors[-1]):
        return Convergence()
    numbers = np.array([level.level or 0 for level in ladder[-len(changes) - 1 :]])
    if len(changes) > 1 and _fails_to_decay(numbers, changes, errors):
        warning = (
            f"The levels do not converge: the last still changes P by {math.expm1(changes[-1]):+.1%}, "
            "about as much as the one before, or more. A finer level could change the answer."
        )
        return Convergence(math.expm1(-changes[-1]), warnings=(warning,))
    rest, error = _rest_of_series(numbers, changes, errors)
    bias = math.expm1(min(rest, _LARGEST_EXPONENT))
    return Convergence(bias, (1 + bias) * error)


def _fails_to_decay(numbers: Array, changes: Array, errors: Array) -> bool:
    """Whether the last correction is clearly there, and clearly not much smaller than the one before."""
    rates, slack = np.abs(changes / np.diff(numbers)), errors / np.diff(numbers)
    clear = abs(changes[-1]) > max(3 * errors[-1], _NEGLIGIBLE_CHANGE)
    return bool(clear and rates[-2] + 2 * math.hypot(*slack[-2:]) < _LEAST_DECAY * rates[-1])


def _likely_ratio(numbers: Array, errors: Array) -> float:
    """The ratio of one correction to the next, which their scatter shows long before their means do."""
    if len(errors) > 1 and errors[-1] > _NO_ERROR:
        ratio = (errors[-2] / errors[-1]) ** (1 / (numbers[-2] - numbers[-3]))
        return float(np.clip(ratio, _FIRST_ORDER, _SECOND_ORDER))
    return _FIRST_ORDER


def _rest_of_series(numbers: Array, changes: Array, errors: Array) -> tuple[float, float]:
    """The b of ln P_l = ln P + b r^(L - l), fitted to the corrections, and its standard error.

    That is the finest level's bias in ln P.
    """
    shapes = np.diff(_RATIOS[:, None] ** (numbers[-1] - numbers), axis=1)
    misfit = _MISFIT * 2.0 ** np.arange(len(changes))[::-1] * np.abs(changes)
    precision = 1 / (errors**2 + misfit**2 + _NO_ERROR**2)
    information = shapes**2 @ precision
    sizes = shapes @ (precision * changes) / information
    surprise = (np.log(_RATIOS / _likely_ratio(numbers, errors)) / _RATIO_UNCERTAINTY) ** 2
    squares = (changes - sizes[:, None] * shapes) ** 2 @ precision
    best = int((squares + surprise).argmin())
    # Shrunk towards 0 where it drowns in its error, so that noise does not pass for a large bias.
    evidence = sizes[best] ** 2 * information[best]
    rest = float(sizes[best] * evidence / (1 + evidence))
    # The error does not trust the guess of the ratio: each usual one counts by how well it fits.
    doubted = squares / _DOUBT_OF_FIT + (np.log(_RATIOS / _USUAL_RATIO) / _SPREAD_OF_RATIOS) ** 2
    weights = np.exp((doubted.min() - doubted) / 2)
    variance = np.average((sizes - rest) ** 2 + 1 / information, weights=weights)
    # Corrections that no series fits widen it by their misfit (the Birge ratio).
    return rest, math.sqrt(variance * max(1.0, squares.min() / max(len(changes) - 1, 1)))
