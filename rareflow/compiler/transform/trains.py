"""Pulses, shocks and white noise as linear maps of their normals, of which each has one for a stretch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rareflow.fields import LinearMap
from rareflow.fields.parts.maps import accumulate, sparse_map
from rareflow.problem import Array

# An end that is nearer to that of a step, in steps, is that end.
_DIGITS = 7


@dataclass(frozen=True)
class _PulsesAtPoints(LinearMap):
    """Each point takes the normal of its pulse."""

    index: Array
    size: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), self.size

    def apply(self, u: Array) -> Array:
        return u[self.index]

    def adjoint(self, v: Array) -> Array:
        return accumulate(v, self.index, self.size)

    def variance(self) -> Array:
        return np.ones(len(self.index))


@dataclass(frozen=True)
class PulseTrain:
    """A `UnitField` with one normal for each pulse, whose index serves as the point."""

    size: int
    noun: str
    warnings: tuple[str, ...] = ()

    @property
    def description(self) -> str:
        return f"{self.size} independent {self.noun}"

    def kept(self, modes: int | None = None) -> float:
        return 1.0

    def at(self, points: Array, modes: int | None = None) -> LinearMap:
        return _PulsesAtPoints(np.rint(points[:, 0]).astype(int), self.size)


@dataclass(frozen=True)
class UnitNoise(PulseTrain):
    """White noise of intensity 1, which is constant over each of so many steps. A point is a span of time."""

    interval: tuple[float, float] = (0.0, 1.0)

    def at(self, points: Array, modes: int | None = None) -> LinearMap:
        """Its mean over each span. So a coarser grid sees the same noise, summed."""
        start, end = self.interval
        step = (end - start) / self.size
        low, high = np.round((points.T - start) / step, _DIGITS)
        first, counts = np.floor(low), (np.ceil(high) - np.floor(low)).astype(int)
        spans = np.repeat(np.arange(len(points)), counts)
        steps = first[spans] + np.arange(len(spans)) - np.repeat(np.cumsum(counts) - counts, counts)
        overlaps = np.minimum(high[spans], steps + 1) - np.maximum(low[spans], steps)
        shares = overlaps / (high - low)[spans] / np.sqrt(step)
        return sparse_map(spans, steps, shares, (len(points), self.size))
