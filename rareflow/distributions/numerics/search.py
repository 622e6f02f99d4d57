"""Quantiles of laws that can only tell the score of a value."""

from __future__ import annotations

import numpy as np

from rareflow.distributions.law import Law
from rareflow.distributions.numerics.tails import Real

_SIGN_BIT = np.int64(-(2**63))
_NEWTON_ROUNDS = 25


def invert(law: Law, z: Real, low: Real, high: Real) -> Real:
    """The smallest x in [low, high] with law.normal_score(x) >= z.

    Newton's method takes the steps that it can. The others halve the number of floats in the bracket, so
    that 64 of them land exactly on an atom, or on a value of any magnitude.
    """
    shape = np.broadcast_shapes(law.dimensions, *map(np.shape, (z, low, high)))
    everything = np.ones(shape, dtype=bool)
    z, low, high = (np.broadcast_to(each, shape)[everything] for each in (z, low, high))
    law, low = law.select(shape, everything), np.nextafter(low, -np.inf)
    result, pending = np.full(z.size, np.nan), np.arange(z.size)
    x = np.where(np.isfinite(high - low), low / 2 + high / 2, _halfway(low, high))
    for attempt in range(_NEWTON_ROUNDS + 66):
        score = law.normal_score(x)
        reached = score >= z
        low, high = np.where(reached, low, x), np.where(reached, x, high)
        middle = _halfway(low, high)
        step = (z - score) * law.slope(score, x) if attempt < _NEWTON_ROUNDS else np.nan
        newton = x + step
        usable = (newton > low) & (newton < high)
        exact = (score == z) & (not law.discrete)
        close = usable & (np.abs(z - score) < 1e-9) & (not law.discrete)
        done = exact | close | ~(middle > low) | np.isnan(z)
        result[pending[done]] = np.where(close, newton, np.where(np.isnan(z), z, high))[done]
        if done.all():
            break
        # In the first rounds, plain halving finds the right neighbourhood sooner.
        plain = (attempt < 8) & np.isfinite(high - low)
        x = np.where(usable, newton, np.where(plain, low / 2 + high / 2, middle))
        law = law.select(z.shape, ~done)
        z, x, low, high, pending = (each[~done] for each in (z, x, low, high, pending))
    return result.reshape(shape)


def invert_count(law: Law, z: Real, guess: Real) -> Real:
    """The smallest integer k whose score reaches z: by strides that double from a guess, then by halving."""
    shape = np.broadcast_shapes(law.dimensions, np.shape(z), np.shape(guess))
    k = np.array(np.broadcast_to(np.round(guess), shape), dtype=float)
    result, usable = k.reshape(-1), np.isfinite(k + z)
    law, z, pending = law.select(shape, usable), np.broadcast_to(z, shape)[usable], np.flatnonzero(usable)
    k = result[pending]
    low, high = np.full(k.size, -np.inf), np.full(k.size, np.inf)
    for attempt in range(128):
        if not pending.size:
            break
        reached = law.normal_score(k) >= z
        low, high = np.where(reached, low, k), np.where(reached, k, high)
        stride = np.where(reached, -1, 1) * 2.0 ** max(attempt - 1, 0)
        result[pending] = np.where(np.isfinite(high), high, k)
        k = np.where(np.isfinite(high - low), np.floor((low + high) / 2), k + stride)
        going = (k > low) & (k < high)
        law = law.select(z.shape, going)
        z, k, low, high, pending = (each[going] for each in (z, k, low, high, pending))
    return result.reshape(shape) + 0.0


def _halfway(low: Real, high: Real) -> Real:
    """The float with as many floats between it and either end."""
    a, b = _rank(low.view(np.int64)), _rank(high.view(np.int64))
    middle = _rank((a >> 1) + (b >> 1) + (a & b & 1))
    return middle.view(np.float64)


def _rank(bits: Real) -> Real:
    """Maps the bits of floats to integers in the same order, both zeros to 0, and back."""
    return np.where(bits < 0, _SIGN_BIT - bits, bits)
