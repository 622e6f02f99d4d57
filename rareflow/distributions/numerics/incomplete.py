"""The incomplete gamma and beta functions as maps to and from normal scores.

SciPy serves the body. Far out its probabilities underflow and its inverses fail, yet `Maximum(D, n=1/365)`
goes there with every other sample. So there the tails are continued fractions, summed in logarithms
(DLMF 8.9 and 8.17.22), and Newton's method inverts them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from rareflow.distributions.numerics.tails import Real, either, patch

_FAR = 15.0
_DEPTH = 16

# Gives the log of a tail probability, and its derivative.
_Tail = Callable[[Real], tuple[Real, Real]]


def gamma_from_normal(a: Real, z: Real) -> Real:
    lowest = _lowest_gamma_score(a)
    near = special.ndtr(-np.abs(np.clip(z, lowest, _FAR)))
    x = either(z > 0, special.gammainccinv, special.gammaincinv, a, near)
    x = patch(x, z < lowest, _gamma_far_below, a, z, x)
    return patch(x, z > _FAR, lambda a, z, x: _newton(lambda x: _gamma_above(a, x), x, -z), a, z, x)


def gamma_to_normal(a: Real, x: Real) -> Real:
    z = either(
        x > np.maximum(a - 1 / 3, 0.5 ** (1 / a)),
        lambda a, x: -special.ndtri(special.gammaincc(a, x)),
        lambda a, x: special.ndtri(special.gammainc(a, x)),
        a,
        x,
    )
    z = patch(
        z, z < _lowest_gamma_score(a), lambda a, x: special.ndtri_exp(_gamma_below(a, np.log(x))[0]), a, x
    )
    return patch(z, (z > _FAR) & (x < np.inf), lambda a, x: -special.ndtri_exp(_gamma_above(a, x)[0]), a, x)


def beta_from_normal(a: Real, b: Real, z: Real) -> Real:
    """Exact near 0. For 1 - x near 0, swap a and b and negate z."""
    near = special.ndtr(-np.minimum(np.abs(z), _FAR))
    x = either(z > 0, special.betainccinv, special.betaincinv, a, b, near)
    # Where x is tiny the fraction is exact at any score, and SciPy's search may give up.
    tiny = log_tiny_beta(a, b, z) < -30 - np.log1p(b)
    x = patch(x, (z < -_FAR) | tiny, _beta_far_below, a, b, z, x)
    return patch(x, (z > _FAR) & ~tiny, _beta_far_above, a, b, z, x)


def beta_to_normal(a: Real, b: Real, x: Real, rest: Real) -> Real:
    """`rest` is 1 - x, which the caller can know more exactly."""
    return either(
        x <= rest,
        lambda a, b, x, rest: _beta_score(a, b, x),
        lambda a, b, x, rest: -_beta_score(b, a, rest),
        a,
        b,
        x,
        rest,
    )


def log_tiny_beta(a: Real, b: Real, z: Real) -> Real:
    """log x from the leading term of the lower tail, x^a / (a B(a, b))."""
    return (special.log_ndtr(z) + np.log(a) + special.betaln(a, b)) / a


def _lowest_gamma_score(a: Real) -> Real:
    """For a large shape, SciPy cuts its series short from about 4.5 deviations below the mean."""
    return np.where(a > 1e5, -4.0, -_FAR)


def _beta_score(a: Real, b: Real, x: Real) -> Real:
    z = special.ndtri(special.betainc(a, b, x))
    z = patch(z, z > 3, lambda a, b, x: -special.ndtri(special.betaincc(a, b, x)), a, b, x)
    z = patch(z, z < -_FAR, lambda a, b, x: special.ndtri_exp(_beta_below(a, b, np.log(x))[0]), a, b, x)
    return patch(z, z > _FAR, lambda a, b, x: -special.ndtri_exp(_beta_below(b, a, np.log1p(-x))[0]), a, b, x)


def _gamma_far_below(a: Real, z: Real, start: Real) -> Real:
    return np.exp(_newton(lambda t: _gamma_below(a, t), np.log(np.maximum(start, 1e-300)), z))


def _beta_far_below(a: Real, b: Real, z: Real, start: Real) -> Real:
    t = np.where(start > 1e-12, np.log(start), log_tiny_beta(a, b, z))
    return np.exp(_newton(lambda t: _beta_below(a, b, t), t, z))


def _beta_far_above(a: Real, b: Real, z: Real, start: Real) -> Real:
    t = np.where(start < 1 - 1e-12, np.log1p(-start), log_tiny_beta(b, a, -z))
    return -np.expm1(_newton(lambda t: _beta_below(b, a, t), t, -z))


def _gamma_below(a: Real, log_x: Real) -> tuple[Real, Real]:
    x, fraction = np.exp(log_x), 1.0
    for m in range(_DEPTH, 0, -1):
        fraction = 1 + m * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
        fraction = 1 - (a + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1)) / fraction
    return a * log_x - x - special.gammaln(a) - np.log(a * fraction), a * fraction


def _gamma_above(a: Real, x: Real) -> tuple[Real, Real]:
    fraction = x + 2 * _DEPTH + 1 - a
    for m in range(_DEPTH, 0, -1):
        fraction = x + 2 * m - 1 - a - m * (m - a) / fraction
    return a * np.log(x) - x - special.gammaln(a) - np.log(fraction), -fraction / x


def _beta_below(a: Real, b: Real, log_x: Real) -> tuple[Real, Real]:
    x, rest, fraction = np.exp(log_x), -np.expm1(log_x), 1.0
    for m in range(_DEPTH, 0, -1):
        fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
        fraction = 1 - (a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1)) / fraction
    log_rest = np.where(x < 0.5, np.log1p(-x), np.log(rest))
    return a * log_x + b * log_rest - special.betaln(a, b) - np.log(a * fraction), a * fraction / rest


def _newton(tail: _Tail, t: Real, z: Real) -> Real:
    """Solve tail(t) = log Φ(z). The logarithm of a far tail is nearly linear."""
    target = special.log_ndtr(z)
    for _ in range(50):
        value, slope = tail(t)
        step = np.where(np.isinf(t), 0.0, (value - target) / slope)
        t = t - step
        if not np.any(np.abs(step * slope) > 1e-9 * np.abs(target)):
            break
    return t
