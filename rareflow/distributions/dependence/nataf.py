"""From the Pearson correlation of two variables to that of their normal scores.

By Mehler's formula, if each variable is a series of orthonormal Hermite polynomials of its score, with
coefficients a and b, their correlation is the power series sum(a[k] * b[k] * rho^(k + 1)). So each marginal
needs one quadrature, and each pair only the root of a polynomial.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cache

import numpy as np

from rareflow.distributions import Law
from rareflow.distributions.numerics.tails import Real, log_between, log_normal_density
from rareflow.errors import ModelError
from rareflow.problem import Array

TERMS = 128

_REACH = 37
_POINTS_PER_UNIT = 32
# Sums of TERMS products are this uncertain.
_ROUNDING = 1e-13
_DOUBT = 1e-3
_CHUNK = 16_384
_CACHE_SIZE = 4096
_known: dict[Hashable, Array] = {}


def coefficients(law: Law) -> Array:
    """The coefficients of orders 1 to TERMS of a law with scalar arguments, scaled to length 1."""
    found = _known.get(law.key)
    if found is None:
        with np.errstate(all="ignore"):
            found = _normalised(*_expand(law))
        found.flags.writeable = False
        if len(_known) >= _CACHE_SIZE:
            _known.clear()
        _known[law.key] = found
    return found


def feasible(a: Array, b: Array) -> tuple[Array, Array]:
    """The least and the greatest Pearson correlation that two marginals can have.

    For two discrete marginals, the range stops a little short, where the series stops being accurate.
    """
    return _end(a, b, -1)[1], _end(a, b, 1)[1]


@np.errstate(all="ignore")
def underlying(a: Array, b: Array, pearson: Array | float) -> Array:
    """The correlation of the normal scores that gives `pearson`; NaN where none does."""
    (least, low), (most, high) = _end(a, b, -1), _end(a, b, 1)
    shape = np.broadcast_shapes(low.shape, np.shape(pearson))
    target = np.broadcast_to(np.clip(pearson, low, high), shape).ravel()
    largest = [np.abs(each).reshape(-1, TERMS).max(axis=0, initial=0) for each in (a, b)]
    terms = 1 + int(np.flatnonzero(largest[0] * largest[1] > 1e-16).max(initial=0))
    series = a[..., :terms] * b[..., :terms]
    single = low.size == 1
    series = series.ravel() if single else np.broadcast_to(series, (*shape, terms)).reshape(-1, terms)
    rho = target.copy()
    if single and terms > 1 and target.size > _CHUNK:
        # A start this close leaves one step to take.
        grid = np.linspace(-1, 1, _CHUNK + 1)
        rho = np.interp(target, np.maximum.accumulate(_evaluate(series, grid)[0]), grid)
    bracket = [np.broadcast_to(end, shape).ravel() for end in (least, most)]
    for start in range(0, target.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        columns = series if single else series[part].T.copy()
        rho[part] = _solve(columns, target[part], rho[part], bracket[0][part], bracket[1][part])
    rho = np.where(pearson >= high - _ROUNDING, most, rho.reshape(shape))
    rho = np.where(pearson <= low + _ROUNDING, least, rho)
    rho = np.where(np.equal(pearson, 0), 0.0, rho)
    return np.where((pearson >= low - 10 * _ROUNDING) & (pearson <= high + 10 * _ROUNDING), rho, np.nan)


def from_spearman(rho: Array | float) -> Array:
    """The correlation of the normal scores that gives this rank correlation to continuous marginals."""
    return np.where(np.abs(rho) == 1, rho, 2 * np.sin(np.pi / 6 * rho))


def from_kendall(tau: Array | float) -> Array:
    return np.asarray(np.sin(np.pi / 2 * tau))


def _end(a: Array, b: Array, side: int) -> tuple[Array, Array]:
    """The farthest rho on this side at which the series can be trusted, and its value there."""
    orders = np.arange(1, TERMS + 1)
    value = np.einsum("...k,...k,k->...", a, b, float(side) ** orders)
    # The last half of the terms, which stands in for all later ones, is about the size of the error.
    doubt = np.einsum("...k,...k->...", np.abs(a[..., TERMS // 2 :]), np.abs(b[..., TERMS // 2 :]))
    # Marginals of one shape do reach perfect correlation.
    short = (doubt > _DOUBT) & (side * value < 1 - _ROUNDING)
    rho = side * np.where(short, (_DOUBT / np.maximum(doubt, _DOUBT)) ** (4 / (3 * TERMS)), 1.0)
    if short.any():
        value = np.where(short, np.einsum("...k,...k,...k->...", a, b, rho[..., None] ** orders), value)
    return np.asarray(rho), np.asarray(np.clip(value, -1, 1))


def _expand(law: Law) -> tuple[Array, float]:
    """The coefficients and the variance by the trapezoid rule, exact to rounding on a smooth map."""
    z, weights, basis = _grid()
    x = law.from_normal(z)
    x = x - x[z.size // 2]
    energy = (x * np.sqrt(weights)) ** 2
    if not (np.isfinite(energy.sum()) and energy[0] + energy[-1] <= 1e-11 * energy.sum()):
        raise ModelError(
            "infinite-variance",
            "a Pearson correlation needs a finite variance, but this distribution's tail is too heavy",
            "state a rank correlation instead, with spearman or kendall",
        )
    variance = float(energy.sum() - (weights @ x) ** 2)
    series = basis @ x
    coarse = 2 * basis[:8, ::2] @ x[::2]
    if law.discrete or np.abs(coarse - series[:8]).max() > 1e-5 * np.sqrt(variance):
        return _expand_steps(law)
    return series, variance


def _expand_steps(law: Law) -> tuple[Array, float]:
    """The same for a map with jumps, as a staircase, each of whose steps has closed-form coefficients."""
    x = np.unique(law.from_normal(np.sinh(np.linspace(-1, 1, 2**15 + 1) * np.arcsinh(_REACH))))
    # Between neighbouring atoms, these two scores are both the place of the jump.
    z = np.clip((law.normal_score(x[:-1]) + law.normal_score_before(x[1:])) / 2, -_REACH, _REACH)
    masses = np.exp(log_between(np.append(-np.inf, z), np.append(z, np.inf)))
    variance = float(masses @ (x - masses @ x) ** 2)
    rows = _hermite(z, np.exp(log_normal_density(z)) * np.diff(x))
    return np.array([next(rows).sum() / np.sqrt(order) for order in range(1, TERMS + 1)]), variance


def _normalised(series: Array, variance: float) -> Array:
    """Scale to length 1, after handing the variance that the series misses to its last terms.

    Those terms resemble the missing ones, and count only near |rho| = 1. Stretching all terms instead
    would bias every correlation of a discrete marginal by several percent.
    """
    if not variance > 0:
        raise ModelError(
            "no-variance", "a distribution with a single value cannot be correlated", "use a constant"
        )
    series = series / np.sqrt(variance)
    missing = 1 - series @ series
    window = np.sin(np.pi * np.clip(np.arange(TERMS) / TERMS * 2 - 1, 0, 1)) ** 2
    room = window @ series**2
    # Where the last terms are mere rounding, what is missing is the quadrature's error.
    if 0 < missing < 1e3 * room:
        series = series * np.sqrt(1 + window * missing / room)
    return series / np.linalg.norm(series)


@cache
def _grid() -> tuple[Array, Array, Array]:
    z = np.arange(-_REACH * _POINTS_PER_UNIT, _REACH * _POINTS_PER_UNIT + 1) / _POINTS_PER_UNIT
    weights = np.exp(log_normal_density(z)) / _POINTS_PER_UNIT
    rows = _hermite(z, weights)
    return z, weights, np.array([next(rows) for _ in range(TERMS + 1)])[1:]


def _hermite(z: Array, factor: Array) -> Iterator[Array]:
    """`factor` times the orthonormal Hermite polynomials, from order 0."""
    previous, current = np.zeros_like(z), factor
    for order in range(TERMS + 1):
        yield current
        previous, current = current, (z * current - np.sqrt(order) * previous) / np.sqrt(order + 1)


def _evaluate(series: Array, rho: Array) -> tuple[Array, Array]:
    """The Pearson correlation and its slope, by Horner's rule."""
    value, slope = np.zeros_like(rho), np.zeros_like(rho)
    for term in series[::-1]:
        value += term
        slope *= rho
        slope += value
        value *= rho
    return value, slope


def _solve(series: Array, target: Array, rho: Real, low: Array, high: Array) -> Array:
    """Newton's method, which halves the bracket when a step would leave it."""
    result, pending = np.empty_like(rho), np.arange(rho.size)
    rho = np.clip(rho, low, high)
    for _ in range(60):
        value, slope = _evaluate(series, rho)
        low, high = np.where(value < target, rho, low), np.where(value > target, rho, high)
        newton = rho - (value - target) / slope
        inside = (newton >= low) & (newton <= high)
        going = np.where(inside, np.abs(newton - rho) > 3e-8, high - low > 1e-14) & ~np.isnan(target)
        result[pending] = rho = np.where(inside, newton, (low + high) / 2)
        if not going.any():
            break
        if not going.all():
            series = series[:, going] if series.ndim > 1 else series
            target, rho, low, high, pending = (each[going] for each in (target, rho, low, high, pending))
    return result
