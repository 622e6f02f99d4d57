"""What an estimate may claim: its status, its interval, and why it fell short."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rareflow.problem import Array, Estimate
from rareflow.results.result import Status

Z95 = 1.959963984540054


def status_of(found: Estimate, target: float) -> Status:
    if found.doubts:
        return "doubtful"
    if found.design:
        return "approximate"
    if found.probability is None:
        return "bound" if found.interval and found.interval[1] < 1 else "budget"
    return (
        "converged"
        if found.finished and found.cov is not None and found.cov <= target * (1 + 1e-9)
        else "budget"
    )


def interval_of(found: Estimate) -> tuple[float, float] | None:
    if found.design or (found.doubts and found.probability is None and found.interval is None):
        return None
    if found.interval or not found.probability or found.cov is None:
        return found.interval or (0.0, 1.0)
    factor = math.exp(min(Z95 * found.cov, 50))
    return found.probability / factor, min(1.0, found.probability * factor)


def shortfall_of(found: Estimate, stopped: str | None, target: float) -> str:
    ending = f"The run {stopped}" if stopped and not found.finished else "The run ended"
    if found.probability is None:
        if found.finished:
            return "No failure was found, so there is only an upper bound. The event may be impossible."
        return f"{ending} before it had an estimate."
    if (found.cov or 0.0) <= target:
        return f"{ending} before it could confirm its error bar."
    return f"{ending} at a c.o.v. of {found.cov:.2g}, short of the target {target:g}."


def gamma_quantile(mean: Array | float, variance: Array | float, level: float) -> Array:
    """Of the gamma distribution with these moments, which a weighted sum of few counts roughly follows."""
    return np.asarray(variance / mean * special.gammaincinv(mean**2 / variance, level))
