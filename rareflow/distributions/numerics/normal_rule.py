"""Fixed points that stand for a few independent standard normals. Each array has the points last."""

from __future__ import annotations

import numpy as np
from scipy import special

from rareflow.problem import Array

# About so many points in all, and at most so many along one axis, out to this score.
_POINTS, _MOST_NODES, _REACH = 40_000, 201, 8.0
# Their roots have no common measure, so their multiples fill a cube evenly (Richtmyer 1951).
_PRIMES = (2, 3, 5)


def normal_rule(size: int) -> tuple[Array, Array]:
    """A grid and its weights, for the mean of a smooth function, which may come from the tails."""
    count = min(int(_POINTS ** (1 / size)), _MOST_NODES)
    # Here the error of cutting the tails off equals that of the trapezoid rule.
    nodes = np.linspace(-1, 1, count) * min(_REACH, np.sqrt(np.pi * (count - 1)))
    points = np.array(np.meshgrid(*[nodes] * size)).reshape(size, -1)
    weights = np.exp(-(points**2).sum(axis=0) / 2)
    return points, weights / weights.sum()


def even_normals(size: int) -> Array:
    """Points of equal weight, for quantiles."""
    return special.ndtri(np.outer(np.sqrt(_PRIMES[:size]), np.arange(1, _POINTS + 1)) % 1)
