"""The moments of a power of an exponential variable, E[E^t] = Γ(1 + t).

They tie the shape of a Weibull (t = 1/shape), Frechet (t = -1/shape) or GEV (t = -xi) law to its mean and
standard deviation. Everything here stays exact as t tends to 0, where the plain formulas cancel.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from rareflow.distributions.numerics.operations import Operation, opaque
from rareflow.distributions.numerics.tails import Real, patch

_ORDERS = np.arange(2, 14)
_LOG_GAMMA_SERIES = (-1.0) ** _ORDERS * special.zeta(_ORDERS) / _ORDERS
_SERIES_RADIUS = 0.02


def _log_mean(t: Real) -> Real:
    """log Γ(1 + t) / t."""
    return patch(
        special.gammaln(1 + t) / t,
        np.abs(t) < _SERIES_RADIUS,
        lambda t: t * polyval(t, _LOG_GAMMA_SERIES) - np.euler_gamma,
        t,
    )


def _log_ratio(t: Real) -> Real:
    """log(1 + cov²) / t²."""
    return patch(
        (special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t)) / (t * t),
        np.abs(t) < _SERIES_RADIUS,
        lambda t: polyval(t, _LOG_GAMMA_SERIES * (2.0**_ORDERS - 2)),
        t,
    )


def _rise(t: Real) -> Real:
    """d log(1 + cov²) / dt."""
    plain = 2 * (special.digamma(1 + 2 * t) - special.digamma(1 + t))
    return np.where(np.abs(t) < 1e-8, 4 * _LOG_GAMMA_SERIES[0] * t, plain)


def _power(cov: Real, side: int) -> Real:
    """The t of this sign that gives `cov`, by Newton's method on sqrt(log(1 + cov²)), which is nearly linear.

    Each start lies on the side from which the steps approach the root without passing it.
    """
    target = np.sqrt(np.log1p(cov * cov))
    t = side * target * np.sqrt(6) / np.pi
    if side < 0:
        t = np.maximum(t, (1 / (np.pi * (1 + cov * cov)) - 1) / 2)
    for _ in range(40):
        value = np.abs(t) * np.sqrt(_log_ratio(t))
        step = 2 * value * (value - target) / _rise(t)
        t = t - step
        if not np.any(np.abs(step) > 1e-8 * np.abs(t) * np.minimum(1, 1 + 2 * t) + 1e-16):
            break
    return t


def _shape_operation(name: str, side: int) -> Operation:
    def slope(cov: Real) -> Real:
        t = _power(cov, side)
        return -side / (t * t) * 2 * cov / (1 + cov * cov) / _rise(t)

    return opaque(name, lambda cov: side / _power(cov, side), slope)


def _gev_operation(name: str, value: Callable[[Real], Real]) -> Operation:
    def slope(xi: Real) -> Real:
        step = 1e-5 * (0.5 - xi)
        return (value(xi + step) - value(xi - step)) / (2 * step)

    return opaque(name, value, slope)


def _gev_mean(xi: Real) -> Real:
    rate = _log_mean(-xi)
    return -rate * special.exprel(-xi * rate)


def _gev_std(xi: Real) -> Real:
    ratio = _log_ratio(-xi)
    return special.gamma(1 - xi) * np.sqrt(ratio * special.exprel(ratio * xi * xi))


weibull_shape = _shape_operation("weibull_shape", 1)
frechet_shape = _shape_operation("frechet_shape", -1)
# At loc = 0 and scale = 1.
gev_mean = _gev_operation("gev_mean", _gev_mean)
gev_std = _gev_operation("gev_std", _gev_std)
