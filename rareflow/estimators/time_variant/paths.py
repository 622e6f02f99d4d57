"""Paths drawn from families of design points, with their weights."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from rareflow.estimators.importance.density.mixture import log_sum
from rareflow.estimators.importance.sampling import Draws
from rareflow.estimators.time_variant.families import Families
from rareflow.problem import Array

# Bounds the memory of one batch of calls.
_NUMBERS_A_CALL = 2**22


class PathDensity:
    def __init__(self, families: Families, shares: Array) -> None:
        self.space, self.instants = families.space, families.instants
        self._shifts, self._dimension = families.shifts, families.problem.dimension
        self._cumulative = np.cumsum(shares.ravel())
        with np.errstate(divide="ignore"):
            self._offsets = np.log(shares) - (self._shifts**2).sum(axis=2) / 2

    def draw(self, count: int, rng: Generator) -> Paths:
        picks = np.minimum(np.searchsorted(self._cumulative, rng.random(count)), len(self._cumulative) - 1)
        family, instant = np.divmod(picks, self.instants)
        noise = rng.standard_normal((count, self._dimension))
        return Paths(self, noise + self.space.lift(self._shifts[family, instant], instant), instant)

    def log_ratio(self, points: Array, latents: Array) -> Array:
        """ln(q / φ)."""
        static, logs = self.space.static, np.full(len(points), -np.inf)
        inputs = self.space.statics(points)
        for shifts, offset in zip(self._shifts, self._offsets):
            by_inputs = inputs @ shifts[:, :static].T
            by_processes = np.einsum("pkn,kp->nk", latents, shifts[:, static:])
            logs = np.logaddexp(logs, log_sum(by_inputs + by_processes + offset))
        return logs


class Paths(Draws):
    """A batch of paths, and their margins as far as those have been evaluated."""

    def __init__(self, density: PathDensity, points: Array, aimed: Array) -> None:
        self._density, self.points = density, points
        # The instant at which each path was made to come near failure.
        self.aimed = aimed
        self.latents = density.space.latents(points)
        # Of shape (paths, instants); infinite where not known.
        self.margins = np.full((len(points), density.instants), np.inf)
        self.known = np.zeros(self.margins.shape, bool)

    def weights(self, rows: Array) -> Array:
        return np.exp(-self._density.log_ratio(self.points[rows], self.latents[:, :, rows]))

    @property
    def failing(self) -> Array:
        """Whether each path is known to fail."""
        return self.margins.min(axis=1) <= 0

    def aimed_margins(self, rows: Array) -> Array:
        """Of these paths, each at the instant that it was aimed at."""
        space, instants = self._density.space, self.aimed[rows]
        points = np.hstack([space.statics(self.points[rows]), self.latents[:, instants, rows].T])
        return space.margin(points, instants)

    def evaluate(self, wanted: Array) -> int:
        """Fill in the margins that this mask asks for. Returns the calls."""
        space = self._density.space
        inputs = space.statics(self.points)
        paths, instants = np.nonzero(wanted & ~self.known)
        for start in range(0, len(paths), size := max(1, _NUMBERS_A_CALL // space.dimension)):
            rows, columns = paths[start : start + size], instants[start : start + size]
            points = np.hstack([inputs[rows], self.latents[:, columns, rows].T])
            self.margins[rows, columns] = space.margin(points, columns)
        self.known[paths, instants] = True
        return len(paths)
