"""Minus the log-density of the posterior, over the coordinates that the measurements read."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from rareflow.problem import Array, Misfit, Problem, is_measured

# In standard deviations. A misfit is nearly quadratic across a narrow posterior, so central differences hold
# even where this is wider than that. It serves a solver that prints six digits.
_STEP = 1e-3

# Points are so widely spread, so that they reach a mode of the failure's rarity. Among many coordinates the
# squares of their extra spread sum to the second number.
_SPREAD, _EXTRA_SQUARES = 3.0, 60.0


class Landscape:
    """Its *height* is the misfit plus |u|² / 2. It remembers every point, to judge proposals by."""

    def __init__(self, misfit: Misfit, problem: Problem) -> None:
        """`problem` is that of the misfit, or a stand-in for it."""
        self._problem, self._rows, self.dimension = problem, misfit.rows, len(misfit.rows)
        self._is_exact = problem.exact or not misfit.calls_solver
        self._points: list[Array] = []
        self._heights: list[Array] = []
        # The misfit's gradients, each with the height at which it was met.
        self._gradients: list[tuple[Array, float]] = []

    @property
    def has_gradient(self) -> bool:
        return self._problem.offers_gradient()

    @property
    def is_precise(self) -> bool:
        return self._is_exact

    def lifted(self, points: Array) -> Array:
        whole = np.zeros((len(points), self._problem.dimension))
        whole[:, self._rows] = points
        return whole

    def misfits(self, points: Array) -> Array:
        return _finite(self._problem.margin(self.lifted(points)))

    def widened(self, count: int, rng: Generator) -> Array:
        spread = min(_SPREAD, math.sqrt(1 + _EXTRA_SQUARES / self.dimension))
        return spread * rng.standard_normal((count, self.dimension))

    def heights(self, points: Array) -> Array:
        return self._noted(points, self.misfits(points))

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """Heights and gradients. A height is infinite where either is no number.

        A coordinate on which the misfit has no slope gets none, or the prior would pull it over its steps.
        """
        if self.has_gradient:
            misfits, gradients = self._problem.gradient(self.lifted(points))
            misfits, gradients = _finite(misfits), gradients[:, self._rows]
        if not self.has_gradient:
            misfits, gradients = self.misfits(points), np.array(list(map(self._differences, points)))
        heights, is_usable = self._noted(points, misfits), np.isfinite(gradients).all(axis=1)
        self._gradients += zip(gradients[is_usable], heights[is_usable].tolist())
        has_slope = np.expand_dims(is_usable, 1) & (gradients != 0)
        return np.where(is_usable, heights, np.inf), np.where(has_slope, gradients + points, 0.0)

    def _differences(self, point: Array) -> Array:
        steps = _STEP * np.eye(self.dimension)
        up, down = self.misfits(np.vstack([point + steps, point - steps])).reshape(2, -1)
        return (up - down) / (2 * _STEP)

    def _noted(self, points: Array, misfits: Array) -> Array:
        heights = misfits + np.einsum("nd,nd->n", points, points) / 2
        self._points.append(points.copy())
        self._heights.append(heights.copy())
        return heights

    def within(self, depth: float) -> tuple[Array, Array]:
        """The points met that lie no more than this above the lowest, and their heights."""
        heights = np.concatenate(self._heights)
        rows = np.isfinite(heights) & (heights <= heights.min() + depth)
        return np.concatenate(self._points)[rows], heights[rows]

    def normals(self, depth: float) -> Array:
        """Unit rows across the misfit's contours, at such points."""
        highest = np.concatenate(self._heights).min() + depth
        rows = [each for each, height in self._gradients if height <= highest and each.any()]
        gradients = np.reshape(rows, (-1, self.dimension))
        return gradients / np.linalg.norm(gradients, axis=1, keepdims=True)


def _finite(misfits: Array) -> Array:
    return np.where(is_measured(misfits), misfits, np.inf)
