"""The search of FORM and SORM: all design points that count, each confirmed, with its tangent planes."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np
from numpy.random import Generator

from rareflow.estimators.design_points import descent, half_spaces
from rareflow.estimators.design_points.descent import Slopes
from rareflow.estimators.design_points.half_spaces import Cell
from rareflow.problem import WHOLE, Array, Problem, is_defined

# Points nearer than this are one design point.
_APART = 0.3
# Over all modes: with formulas, and with a solver.
_MOST_STARTS, _MOST_SOLVER_STARTS = 4000, 64
_STARTS_PER_POINT = 12
_LARGEST_POLISHED = 2000


class Search:
    """The design points found so far, each with its mode."""

    def __init__(self, problem: Problem, rng: Generator) -> None:
        self.problem, self.rng = problem, rng
        # If the origin fails, the design points are the nearest safe ones, and β is negative.
        self.sign = 1.0 if problem.margin(np.zeros((1, problem.dimension)))[0] > 0 else -1.0
        self.modes = np.arange(problem.modes) if problem.modes > 1 and self.sign > 0 else np.array([WHOLE])
        self.cells: list[tuple[int, Cell]] = []
        # Whether any start reached the limit state, and the least distance of a point that gave no number.
        self.met, self.nearest_fault = False, math.inf
        self._mass = 0.0

    def from_origin(self) -> None:
        # A little beside it, as a saddle has no slope.
        dimension = self.problem.dimension
        self._start_from(0.02 * self.rng.standard_normal((1, dimension)) / math.sqrt(dimension))

    def from_elsewhere(self, starts: int | None) -> bool:
        """From so many starts in all, or else from ever more. False if the last ones still added to P."""
        cheap, dimension = self.problem.cheap, self.problem.dimension
        most = (_MOST_STARTS if cheap else _MOST_SOLVER_STARTS) // len(self.modes)
        spent = min(starts or (8 if cheap or dimension <= 10 else 4), most)
        if spent < 2:
            return True
        points = self._scattered(spent - 1)
        if starts is None and dimension <= (5 if cheap else 2):
            # One input's own tail can hide a steep mode.
            points = np.vstack([points, 6 * np.eye(dimension), -6 * np.eye(dimension)])
        gain = self._start_from(points)
        while starts is None and 2 * spent <= most:
            crowd = max(Counter(mode for mode, _ in self.cells).values(), default=0)
            if gain <= 0.01 and not (cheap and crowd > 1 and spent < _STARTS_PER_POINT * crowd):
                break
            gain = self._start_from(self._scattered(spent), leaning=True)
            spent *= 2
        return gain <= 0.01 or starts is not None

    def _scattered(self, count: int) -> Array:
        """In opposite pairs, near and far by turns."""
        points = self.rng.standard_normal(((count + 1) // 2, self.problem.dimension))
        points *= np.resize([3.0, 6.0], (len(points), 1)) / np.linalg.norm(points, axis=1)[:, None]
        return np.vstack([points, -points])[:count]

    def slopes(self, modes: Array) -> Slopes:
        slopes = descent.slopes_of(self.problem, modes)

        def signed(points: Array, rows: Array) -> tuple[Array, Array]:
            margins, gradients = slopes(points, rows)
            faults = np.linalg.norm(points[~is_defined(margins)], axis=1)
            self.nearest_fault = float(faults.min(initial=self.nearest_fault))
            return self.sign * margins, self.sign * gradients

        return signed

    def _start_from(self, starts: Array, leaning: bool = False) -> float:
        """Search each mode from these points. Returns the new design points' share of the probability."""
        exact, before = self.problem.exact, self._mass
        owners, known = np.repeat(self.modes, len(starts)), self._points(None)
        starts = np.tile(starts, (len(self.modes), 1))
        found = descent.search(
            _leaning(self.slopes(owners), starts) if leaning else self.slopes(owners),
            starts,
            1e-5 if exact else 2e-3,
            60,
            # One mode's design point is no reason to stop another's search.
            known if len(self.modes) == 1 and not leaning else None,
        )
        self.met |= bool(found.reached.any())
        for mode in self.modes.tolist():
            points, slopes = found.points[(owners == mode) & found.reached], self.slopes(np.array([mode]))
            for point in points[descent.distinct(points, _APART)]:
                if not self._is_new(mode, point):
                    continue
                cell = _cell(slopes, point, exact, self.rng)
                if cell and self._is_new(mode, cell.point) and self._is_crossed(mode, cell):
                    self.cells.append((mode, cell))
                    self._mass += half_spaces.probability(cell)
        return 1 - before / self._mass if self._mass else 0.0

    def _points(self, mode: int | None) -> Array:
        points = [cell.point for own, cell in self.cells if mode in (None, own)]
        return np.array(points).reshape(-1, self.problem.dimension)

    def _is_new(self, mode: int, point: Array) -> bool:
        return bool((np.linalg.norm(self._points(mode) - point, axis=1) > _APART).all())

    def _is_crossed(self, mode: int, cell: Cell) -> bool:
        """A margin can touch 0 without changing its sign, as where two branches of `where` meet."""
        if len(cell.offsets) > 1:
            # The planes of a corner are only near the curved surfaces, and need not hold this close.
            return True
        beyond = cell.point + (1e-3 if self.problem.exact else 0.05) * cell.normals[0]
        return bool((self.problem.margin(beyond[None], np.array([mode]))[0] <= 0) == (self.sign > 0))


def _leaning(slopes: Slopes, starts: Array) -> Slopes:
    """The next few tangent planes are taken a little towards the start.

    Else the first step forgets it, and every search of a k-of-n system ends at the same few corners.
    """
    leanings = iter([0.0, 0.3, 0.3, 0.1, 0.1, 0.03])

    def leaning(points: Array, rows: Array) -> tuple[Array, Array]:
        shifts = next(leanings, 1e-9) * starts[rows]
        margins, gradients = slopes(points + shifts, rows)
        return margins - np.einsum("nd,nd->n", gradients, shifts), gradients

    return leaning


def _planes(slopes: Slopes, points: Array) -> tuple[Array, ...]:
    margins, gradients = slopes(points, np.zeros(len(points), int))
    steepness = np.linalg.norm(gradients, axis=1)
    good = np.isfinite(margins) & np.isfinite(steepness) & (steepness > 0)
    normals = -gradients[good] / steepness[good, None]
    return (
        normals,
        np.einsum("nd,nd->n", normals, points[good]) + margins[good] / steepness[good],
        points[good],
        steepness[good],
    )


def _cell(slopes: Slopes, point: Array, exact: bool, rng: Generator) -> Cell | None:
    """Confirm a design point: one plane normal to it, or several that meet there. None if it is neither."""
    tolerance, radius = (1e-3, 2e-3) if exact else (3e-2, 5e-2)
    apart = 0.15 if exact else 0.3
    held: tuple[Array, ...] = ()
    for attempt in range(12):
        planes = _planes(slopes, point[None])
        allowed = tolerance * max(1.0, float(np.linalg.norm(point)))
        if len(planes[0]) and np.linalg.norm(np.maximum(planes[1][0], 0) * planes[0][0] - point) < allowed:
            return Cell(planes[1][0] * planes[0][0], *planes)
        around = rng.standard_normal((6 + 4 * min(len(point), 12), len(point)))
        planes = _planes(slopes, point + radius * around / math.sqrt(min(len(point), 4)))
        planes = tuple(part[descent.distinct(planes[0], apart)] for part in planes)
        if held:
            # One look round a corner of many planes does not meet them all.
            older = descent.distinct(held[0], apart, planes[0])
            planes = tuple(np.concatenate([new, old[older]]) for new, old in zip(planes, held))
        solved = descent.nearest_beyond(planes[0], planes[1]) if len(planes[0]) > 1 else None
        if solved and solved[1].sum() > 1:
            held = tuple(part[solved[1]] for part in planes)
            if np.linalg.norm(solved[0] - point) < 10 * radius:
                return Cell(solved[0], *held)
            point = solved[0]
        elif attempt < 2:
            point = _polished(slopes, point)
        else:
            return None
    return None


def _polished(slopes: Slopes, point: Array) -> Array:
    """A quasi-Newton finish, for limit states so curved that planes alone close in slowly."""
    from scipy.optimize import minimize

    last: dict[bytes, tuple[Array, Array]] = {}

    def at(u: Array) -> tuple[Array, Array]:
        if u.tobytes() not in last:
            last.clear()
            last[u.tobytes()] = slopes(u[None].copy(), np.zeros(1, int))
        return last[u.tobytes()]

    scale = float(np.linalg.norm(at(point)[1]))
    if not 0 < scale < np.inf or len(point) > _LARGEST_POLISHED:
        return point
    limit = {"type": "eq", "fun": lambda u: at(u)[0] / scale, "jac": lambda u: at(u)[1] / scale}
    result = minimize(
        lambda u: u @ u / 2,
        point,
        jac=lambda u: u,
        method="SLSQP",
        constraints=limit,
        options={"maxiter": 60, "ftol": 1e-11},
    )  # type: ignore[call-overload]
    return result.x if np.isfinite(result.x).all() else point
