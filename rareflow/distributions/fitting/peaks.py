"""The peak of a log-density of a few coordinates, and its shape there."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from rareflow.problem import Array

# Takes one array for each coordinate.
LogDensity = Callable[[Sequence[Array]], Array]

# The search starts at the best of all combinations of these. Far ones matter where a support has an end.
_TRIED = (0.0, -0.5, 0.5, -2.0, 2.0, -8.0, 8.0, -40.0, 40.0)
# A simplex can collapse on a ridge, so a smaller one starts again where it has ended.
_SIMPLEX_SIZES = (0.3, 0.03)
_PRECISION, _MOST_STEPS = 1e-9, 2000
_DISTANCES = np.geomspace(1e-8, 1e2, 81)


def peak_of(log_density: LogDensity, size: int) -> Array | None:
    """By a simplex, which minds neither kinks nor walls. None if the density is 0 wherever it was tried."""
    from scipy import optimize

    tried = np.array(list(itertools.product(_TRIED, repeat=size)))
    values = log_density(list(tried.T))
    if not np.isfinite(values.max()):
        return None
    point = tried[values.argmax()]
    for step in _SIMPLEX_SIZES:
        simplex = point + step * np.eye(size + 1, size, -1)
        options = {"initial_simplex": simplex, "xatol": _PRECISION, "fatol": np.inf, "maxfev": _MOST_STEPS}
        with np.errstate(invalid="ignore"):
            found = optimize.minimize(  # type: ignore[call-overload]
                lambda t: -float(log_density(list(t))), point, method="Nelder-Mead", options=options
            )
        point = found.x
    return point


def widths_at(log_density: LogDensity, peak: Array, drop: float) -> Array:
    """Along each coordinate, how far it takes on the wider side for the log-density to fall by so much."""
    moves = np.einsum("s,d,kj->jksd", [-1.0, 1.0], _DISTANCES, np.eye(len(peak)))
    is_high = log_density(list(peak[:, None, None, None] + moves)) > log_density(list(peak)) - drop
    return _DISTANCES[np.minimum(is_high.cumprod(axis=-1).sum(axis=-1).max(axis=-1), len(_DISTANCES) - 1)]


def curvature_at(log_density: LogDensity, peak: Array, steps: Array) -> Array:
    """Minus the Hessian, by central differences."""
    moves = np.diag(steps)
    corners = [
        a * b * log_density(list(np.moveaxis(peak + a * moves[:, None] + b * moves, -1, 0)))
        for a, b in itertools.product((1, -1), repeat=2)
    ]
    with np.errstate(invalid="ignore"):
        return -np.sum(corners, axis=0) / (4 * np.outer(steps, steps))
