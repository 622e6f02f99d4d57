"""Paths drawn from families of design points, with their weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import TINY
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
        points = noise + self.space.lift(self._shifts[family, instant], instant)
        return Paths(self, points, instant, self.space.latents(points))

    def _products(self, points: Array, latents: Array) -> Iterator[Array]:
        """For each family, those of the points with its shifts, of shape (points, instants)."""
        static, inputs = self.space.static, self.space.statics(points)
        for shifts in self._shifts:
            yield inputs @ shifts[:, :static].T + np.einsum("pkn,kp->nk", latents, shifts[:, static:])

    def log_ratio(self, points: Array, latents: Array) -> Array:
        """ln(q / φ)."""
        logs = np.full(len(points), -np.inf)
        for products, offset in zip(self._products(points, latents), self._offsets):
            logs = np.logaddexp(logs, log_sum(products + offset))
        return logs

    def gaps(self, points: Array, latents: Array) -> Array:
        """Shape (points, instants): the way to the nearest tangent plane, which is negative beyond it."""
        gaps = np.full((len(points), self.instants), np.inf)
        radii = np.maximum(np.linalg.norm(self._shifts, axis=2), TINY)
        for products, radius, offset in zip(self._products(points, latents), radii, self._offsets):
            np.minimum(gaps, radius - products / radius, out=gaps, where=np.isfinite(offset))
        return gaps


class Paths(Draws):
    """A batch of paths, and their margins as far as those have been evaluated."""

    def __init__(self, density: PathDensity, points: Array, aimed: Array, latents: Array) -> None:
        self.density, self.points, self.latents = density, points, latents
        # The instant at which each path was made to come near failure.
        self.aimed = aimed
        self._statics = density.space.statics(points)
        # Of shape (paths, instants); infinite where not known.
        self.margins = np.full((len(points), density.instants), np.inf)
        self.known = np.zeros(self.margins.shape, bool)

    def weights(self, rows: Array) -> Array:
        return np.exp(-self.density.log_ratio(self.points[rows], self.latents[:, :, rows]))

    @property
    def failing(self) -> Array:
        """Whether each path is known to fail."""
        return self.margins.min(axis=1) <= 0

    def at(self, rows: Array, instants: Array) -> Array:
        """Each of these paths at one instant, in the small space."""
        return np.hstack([self._statics[rows], self.latents[:, instants, rows].T])

    def margins_at(self, rows: Array, instants: Array) -> Array:
        return self.density.space.margin(self.at(rows, instants), instants)

    def evaluate(self, wanted: Array) -> int:
        """Fill in the margins that this mask asks for. Returns the calls."""
        paths, instants = np.nonzero(wanted & ~self.known)
        for start in range(0, len(paths), size := max(1, _NUMBERS_A_CALL // self.density.space.dimension)):
            rows, columns = paths[start : start + size], instants[start : start + size]
            self.margins[rows, columns] = self.margins_at(rows, columns)
        self.known[paths, instants] = True
        return len(paths)
