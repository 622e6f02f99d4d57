"""The static problem against which the families of design points are checked."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.time_variant.families import Families
from rareflow.problem import WHOLE, Array, Problem

# About a tenth of widened points lie in a mode that matters. So many for each instant, or in all, meet one
# that is open for a fiftieth of the life nine times in ten.
_WIDENED_AN_INSTANT, _MOST_WIDENED = 8, 1280


class AnyInstant(Problem):
    """Failure at one random instant, which the last coordinates pick: a static problem in few dimensions."""

    def __init__(self, families: Families, modes: int) -> None:
        problem, self.space, self.shape = families.problem, families.space, families.shape
        self.meter, self.level, self.cost, self.levels = problem.meter, problem.level, problem.cost, [self]
        self.dimension, self.modes = self.space.dimension + len(self.shape), modes
        self._only = families.mode
        self.cheap, self.exact, self._problem = problem.cheap, problem.exact, problem
        self.batch, self.threads, self.timeline = problem.batch, 1, None
        self.calls_per_sample = problem.calls_per_instant

    def split(self, u: Array) -> tuple[Array, Array]:
        points, places = np.split(u, [self.space.dimension], axis=1)
        indices = (special.ndtr(places) * self.shape).astype(int)
        return points, np.asarray(np.ravel_multi_index(tuple(indices.T), self.shape, mode="clip"))

    def joined(self, points: Array, instants: Array) -> Array:
        """The points that `split` into these."""
        places = (np.column_stack(np.unravel_index(instants, self.shape)) + 0.5) / self.shape
        return np.hstack([points, special.ndtri(places)])

    def evenly_widened(self, spread: float, rng: Generator) -> WideSample:
        """Points that meet all instants alike, as a way to fail may be open at few of them."""
        count = math.prod(self.shape)
        instants = np.linspace(0, count, min(_WIDENED_AN_INSTANT * count, _MOST_WIDENED), endpoint=False)
        points = spread * rng.standard_normal((len(instants), self.space.dimension))
        points = self.joined(points, instants.astype(int))
        return WideSample(points, self.margin(points), spread)

    def _chosen(self, u: Array, mode: Array | None) -> Array | None:
        return mode if self._only == WHOLE else np.full(len(u), self._only)

    def margin(self, u: Array, mode: Array | None = None) -> Array:
        return self.space.margin(*self.split(u), self._chosen(u, mode))

    def pilot(self, u: Array) -> Array:
        return self.margin(u)

    def calibrate(self, rng: Generator) -> None:
        """The scales are those of the time-variant problem."""

    def offers_gradient(self) -> bool:
        return self._problem.offers_gradient()

    def gradient(self, u: Array, mode: Array | None = None) -> tuple[Array, Array]:
        margins, gradients = self.space.gradient(*self.split(u), self._chosen(u, mode))
        return margins, np.pad(gradients, ((0, 0), (0, len(self.shape))))

    def crude(self, rng: Generator, count: int) -> tuple[Array, Array]:
        u = rng.standard_normal((count, self.dimension))
        margins = self.margin(u)
        return u[margins <= 0], margins[margins <= 0]
