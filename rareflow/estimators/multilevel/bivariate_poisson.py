"""The model behind the bifidelity estimator: move counts x = X0 + X1 and y = X0 + X2, with Poisson X_k."""

from __future__ import annotations

import numpy as np
from scipy import special

from rareflow.problem import Array

# The maximum is sought on a grid of so many points, which narrows sixfold so many times. That locates it to
# about 1e-5, and unlike a search by slopes it can end at a bound, where nested failure sets put it.
_GRID_POINTS, _NARROWINGS = 13, 6


def _common_terms(x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """Each distinct pair once, how often it occurs, and the values that X0 can take."""
    pairs, counts = np.unique(np.column_stack([x, y]), axis=0, return_counts=True)
    return pairs[:, :1], pairs[:, 1:], counts, np.arange(pairs.min(axis=1).max() + 1)


def _log_terms(x: Array, y: Array, common: Array, rates: tuple[float, float, float]) -> Array:
    """For each pair and each value of X0, the logarithm of their joint mass."""
    parts = (common + 0 * x, x - common, y - common)
    logs = sum(
        special.xlogy(np.maximum(part, 0), rate) - special.gammaln(np.maximum(part, 0) + 1) - rate
        for part, rate in zip(parts, rates)
    )
    return np.where(common <= np.minimum(x, y), logs, -np.inf)


def shared_fraction(x: Array, y: Array) -> float:
    """The most likely ρ = t0 / (t0 + t2). Given y, x is Binomial(y, ρ) + Poisson(t1), with t1 = x̄ - ρ ȳ."""
    high, low = float(x.mean()), float(y.mean())
    if not low or not high:
        return 0.0
    xs, ys, counts, common = _common_terms(x, y)

    def likelihood(share: float) -> float:
        rates = (share * low, max(high - share * low, 0.0), (1 - share) * low)
        with np.errstate(divide="ignore"):
            return float(counts @ np.logaddexp.reduce(_log_terms(xs, ys, common, rates), axis=1))

    start, end = 0.0, min(1.0, high / low)
    for _ in range(_NARROWINGS):
        grid = np.linspace(start, end, _GRID_POINTS)
        best = int(np.argmax([likelihood(float(share)) for share in grid]))
        start, end = grid[max(best - 1, 0)], grid[min(best + 1, _GRID_POINTS - 1)]
    return float(grid[best])
