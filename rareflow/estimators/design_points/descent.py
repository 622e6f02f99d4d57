"""Design points, the failing points nearest the origin, from many starts at once.

Each step goes to the nearest point beyond the tangent planes met so far. With one plane that is the
Hasofer-Lind-Rackwitz-Fiessler step; the older planes stop its zigzag at corners and on sharp curves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rareflow.problem import Array, Problem, is_defined

# Gives the margins and gradients at points, which belong to these starts.
Slopes = Callable[[Array, Array], tuple[Array, Array]]

# In standard deviations: wide enough for a solver that prints six digits.
DIFFERENCE = 5e-3
_FARTHEST = 38.0
_PLANES, _PLANE_NUMBERS = 24, 20_000_000


def by_differences(margin: Callable[[Array, Array], Array], dimension: int) -> Slopes:
    """Forward differences in standard space, with all the calls of an iteration in one batch."""

    def slopes(points: Array, rows: Array) -> tuple[Array, Array]:
        parts = []
        for part in np.array_split(np.arange(len(points)), 1 + len(points) * dimension**2 // 2**23):
            stencil = np.repeat(points[part, None], dimension + 1, axis=1)
            stencil[:, np.arange(1, dimension + 1), np.arange(dimension)] += DIFFERENCE
            parts.append(margin(stencil.reshape(-1, points.shape[1]), np.repeat(rows[part], dimension + 1)))
        values = np.concatenate(parts).reshape(len(points), dimension + 1)
        with np.errstate(invalid="ignore"):
            return values[:, 0], (values[:, 1:] - values[:, :1]) / DIFFERENCE

    return slopes


def slopes_of(problem: Problem, modes: Array | None = None) -> Slopes:
    """For the whole event, or for the given mode of each start."""
    if problem.has_gradient:
        return lambda points, rows: problem.gradient(points, None if modes is None else modes[rows])
    return by_differences(
        lambda points, rows: problem.margin(points, None if modes is None else modes[rows]), problem.dimension
    )


def calls_per_slope(problem: Problem) -> int:
    return 2 if problem.has_gradient else problem.dimension + 1


def nearest_beyond(normals: Array, offsets: Array) -> tuple[Array, Array] | None:
    """The shortest u with normals @ u >= offsets, and which planes hold it; None if there is none.

    Least-distance programming, Lawson and Hanson (1974), chapter 23.
    """
    from scipy.optimize import nnls

    system = np.vstack([normals.T, offsets])
    target = np.zeros(len(system))
    target[-1] = 1.0
    try:
        multipliers, residual = nnls(system, target)
    except RuntimeError:
        return None
    return None if residual < 2e-2 else (normals.T @ multipliers / residual**2, multipliers > 1e-12)


@dataclass(frozen=True)
class Found:
    # For each start, the nearest point on the limit state that it met; NaN if it met none.
    points: Array
    converged: Array
    # For the starts that ended where several planes meet: their normals and offsets.
    corners: dict[int, tuple[Array, Array]]

    @property
    def reached(self) -> Array:
        return ~np.isnan(self.points[:, 0])

    def planes(self, row: int) -> tuple[Array, Array]:
        """The normals and offsets of the tangent planes that hold a start's design point."""
        radius = np.linalg.norm(self.points[row : row + 1], axis=1)
        return self.corners.get(row) or (self.points[row : row + 1] / max(radius[0], 1e-300), radius)


def search(
    slopes: Slopes,
    starts: Array,
    tolerance: float = 0.05,
    iterations: int = 30,
    known: Array | None = None,
    nearby: bool = False,
) -> Found:
    """A start that heads for one of the `known` points is given up.

    With `nearby` the steps are short, so that a failing start ends in its own region, not the likeliest.
    """
    count, dimension = starts.shape
    memory = max(2, min(_PLANES, _PLANE_NUMBERS // starts.size))
    normals, offsets = np.zeros((count, memory, dimension)), np.full((count, memory), -np.inf)
    points, previous = starts.copy(), starts.copy()
    best, best_radius = np.full(starts.shape, np.nan), np.full(count, np.inf)
    reach, converged = np.full(count, 5.0), np.zeros(count, bool)
    corners: dict[int, tuple[Array, Array]] = {}
    rows = np.arange(count)
    for iteration in range(iterations):
        if not len(rows):
            break
        u = points[rows]
        margins, gradients = slopes(u, rows)
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(gradients, axis=1)
            gaps = margins / lengths
        usable = np.isfinite(gaps) & np.isfinite(lengths) & is_defined(margins)
        # A flat or undefined spot: go back half way, unless this is the start.
        lost = rows[~usable] if iteration else rows[:0]
        points[lost] = (points[lost] + previous[lost]) / 2
        lost = lost[np.linalg.norm(points[lost] - previous[lost], axis=1) > 0.3]
        rows, u, gaps, normal = (
            rows[usable],
            u[usable],
            gaps[usable],
            -gradients[usable] / lengths[usable, None],
        )

        radius = np.linalg.norm(u, axis=1) + np.maximum(gaps, 0)
        better = (gaps < 2 * tolerance + 0.1) & (radius < best_radius[rows])
        best[rows[better]], best_radius[rows[better]] = u[better], radius[better]

        slack = np.einsum("nmd,nd->nm", normals[rows], u) - offsets[rows]
        # A plane that a failing point contradicts came from a concave part, and no longer bounds anything.
        wrong = slack < -0.5 * gaps[:, None] - 1e-9
        wrong &= gaps[:, None] < 0
        offsets[rows] = np.where(wrong, -np.inf, offsets[rows])
        slot = iteration % memory
        normals[rows, slot], offsets[rows, slot] = normal, np.einsum("nd,nd->n", normal, u) + gaps
        # Where the origin itself fails, stop just beside it, so that the direction is kept.
        targets = np.maximum(offsets[rows, slot], 1e-6)[:, None] * normal
        violation = offsets[rows] - np.einsum("nmd,nd->nm", normals[rows], targets)
        for k in np.flatnonzero(violation.max(axis=1, initial=-np.inf) > tolerance / 2):
            held = np.isfinite(offsets[rows[k]])
            solved = nearest_beyond(normals[rows[k], held], offsets[rows[k], held])
            if solved is None:
                offsets[rows[k], np.arange(memory) != slot] = -np.inf
            else:
                targets[k], holding = solved
                if holding.sum() > 1 and np.linalg.norm(targets[k] - u[k]) < tolerance:
                    corners[int(rows[k])] = normals[rows[k], held][holding], offsets[rows[k], held][holding]

        steps = targets - u
        distance = np.linalg.norm(steps, axis=1)
        last_steps = u - previous[rows]
        turned = (np.einsum("nd,nd->n", steps, last_steps) < 0) & (
            distance > 0.8 * np.linalg.norm(last_steps, axis=1)
        )
        reach[rows] = np.where(turned, 0.5 * np.minimum(reach[rows], distance), 1.3 * reach[rows])
        limit = np.maximum(reach[rows], np.linalg.norm(u, axis=1) if iteration == 0 else 0)
        limit = np.minimum(limit, np.maximum(1.0, 0.35 * distance)) if nearby else limit
        previous[rows] = u
        points[rows] = u + steps * np.minimum(1, limit / np.maximum(distance, 1e-300))[:, None]
        done = distance < tolerance
        best[rows[done]], converged[rows[done]] = targets[done], True
        if known is not None and len(known):
            near = squared_distances(points[rows], known).min(axis=1) < 0.25
            best[rows[near]] = np.nan
            done |= near
        rows = np.concatenate([rows[~done & (np.linalg.norm(points[rows], axis=1) < _FARTHEST)], lost])
    return Found(best, converged, corners)


def directions(vectors: Array) -> Array:
    """Unit rows; zero where a row has no direction."""
    vectors = np.nan_to_num(vectors, posinf=0.0, neginf=0.0)
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=1, keepdims=True), 1e-300)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def squared_distances(a: Array, b: Array) -> Array:
    return np.einsum("nd,nd->n", a, a)[:, None] - 2 * a @ b.T + np.einsum("nd,nd->n", b, b)


def distinct(points: Array, apart: float, known: Array | None = None) -> Array:
    """Rows of points that lie apart from the known ones and from each other, nearest the origin first."""
    order = np.argsort(np.einsum("nd,nd->n", points, points), kind="stable")
    if known is not None and len(known):
        order = order[squared_distances(points[order], known).min(axis=1, initial=np.inf) > apart**2]
    close = squared_distances(points[order], points[order]) <= apart**2
    kept = np.ones(len(order), bool)
    for k in np.flatnonzero(close.sum(axis=1) > 1):
        if kept[k]:
            kept[k + 1 :] &= ~close[k, k + 1 :]
    return order[kept]
