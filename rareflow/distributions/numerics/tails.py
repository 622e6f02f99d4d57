"""Passing between probabilities and normal scores without losing either tail."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import special

# A float or an array of floats; in a family's formulas, also a SymPy expression.
Real: TypeAlias = Any

LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))
# Past this score, a probability is too small for a float.
LAST_SCORE = 37.5
# Heavy tails stop here instead of overflowing, with room left to multiply by a scale.
HUGE = 1e280
LOG_HUGE = float(np.log(HUGE))


def log_normal_density(z: Real) -> Real:
    return -0.5 * z * z - LOG_ROOT_TWO_PI


def score_of(below: Real, above: Real) -> Real:
    """The normal score with these two tail probabilities, read from the smaller."""
    return np.copysign(special.ndtri(np.minimum(below, above)), below - above)


def score_of_logs(below: Real, above: Real) -> Real:
    """The same from their logarithms."""
    return np.copysign(special.ndtri_exp(np.minimum(below, above)), below - above)


def log_log(z: Real) -> Real:
    """log(-log Φ(z)), on which extreme-value laws are linear."""
    result = np.log(-special.log_ndtr(z))
    return patch(result, z > 30, lambda far: special.log_ndtr(-far), z)


def from_log_log(s: Real) -> Real:
    """The inverse of `log_log`."""
    return patch(special.ndtri_exp(-np.exp(s)), s < -400, lambda far: -special.ndtri_exp(far), s)


def log_between(low: Real, high: Real) -> Real:
    """log(Φ(high) - Φ(low)), and -inf for an empty interval."""
    mirrored = low > -high
    near = special.log_ndtr(np.where(mirrored, -low, high))
    far = special.log_ndtr(np.where(mirrored, -high, low))
    return np.where(low >= high, -np.inf, near + np.log(-np.expm1(far - near)))


def patch(result: Real, mask: Real, function: Callable[..., Real], *arguments: Real) -> Real:
    """Overwrite a fresh `result` by `function(*arguments)`, evaluated only where `mask` holds."""
    if not np.any(mask):
        return result
    result = np.asarray(result)
    mask = np.broadcast_to(mask, result.shape)
    result[mask] = function(*(np.broadcast_to(each, result.shape)[mask] for each in arguments))
    return result


def either(mask: Real, chosen: Callable[..., Real], other: Callable[..., Real], *arguments: Real) -> Real:
    """`np.where` for costly functions: each sees only its own elements."""
    result = np.empty(np.broadcast_shapes(np.shape(mask), *map(np.shape, arguments)))
    return patch(patch(result, mask, chosen, *arguments), np.logical_not(mask), other, *arguments)
