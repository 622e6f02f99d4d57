"""Finding the mean that puts a quantile at a code's characteristic value."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from rareflow.distributions.numerics.tails import Real

# Logarithms of the factor between the mean and the quantile, descending, and dense near 0 where roots are.
_RUNGS = 0.05 * np.sinh(np.linspace(6.5, -6.5, 105))


def shifted_mean(target: Real, factor: Real, spread: Mapping[str, Real]) -> Real:
    """Solve mean + factor * std = target. With `cov`, the mean has the sign of the target."""
    if "std" in spread:
        return target - factor * spread["std"]
    ratio = 1 + np.sign(target) * factor * spread["cov"]
    return np.where(ratio > 0, target / ratio, np.nan)[()]


def search_mean(quantile: Callable[[Real], Real], target: Real, low: Real, high: Real) -> Real:
    """The largest mean in (low, high) at which `quantile` rises through `target`, or NaN.

    At a fixed std, a far quantile can fall as the mean grows, since the law loses its skew. Then there
    are several roots, and the largest is the least skewed law: the one that a user has in mind.
    """
    share = (target - low) / (high - low)
    unknown: Real = np.float64(np.nan)
    left = right = left_miss = right_miss = previous = previous_miss = unknown
    for rung in _RUNGS:
        mean = low + (target - low) * np.exp(rung) / (1 + share * np.expm1(rung))
        miss = quantile(mean) - target
        found = np.isnan(left) & (miss <= 0) & (previous_miss > 0)
        left, left_miss = np.where(found, mean, left), np.where(found, miss, left_miss)
        right, right_miss = np.where(found, previous, right), np.where(found, previous_miss, right_miss)
        if not np.any(np.isnan(left)):
            break
        previous, previous_miss = mean, miss
    return _illinois(lambda mean: quantile(mean) - target, left, left_miss, right, right_miss)


def _illinois(miss: Callable[[Real], Real], old: Real, old_miss: Real, new: Real, new_miss: Real) -> Real:
    """Regula falsi that halves the weight of an end that stays put."""
    for _ in range(60):
        step = np.where(new_miss == 0, 0.0, new_miss * (new - old) / (new_miss - old_miss))
        if not np.any(np.abs(step) > 1e-15 * np.abs(new)):
            break
        trial = new - step
        trial_miss = miss(trial)
        crossed = (trial_miss > 0) != (new_miss > 0)
        old, old_miss = np.where(crossed, new, old), np.where(crossed, new_miss, old_miss / 2)
        new, new_miss = trial, trial_miss
    return np.asarray(new)[()]
