"""Evenly spaced points closed into a ring, on which a stationary correlation matrix is circulant."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.fields.parts.points import product
from rareflow.fields.parts.request import Request
from rareflow.problem import Array


@dataclass(frozen=True, eq=False)
class Ring:
    origin: Array
    spacing: Array
    counts: tuple[int, ...]
    """Sites on each axis that belong to the field."""
    shape: tuple[int, ...]
    """Sites on each axis, with the padding that closes the ring."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def sites(self, points: Array) -> Array:
        """The flat index of each point's site, or -1 for a point off the lattice."""
        position = (points - self.origin) / self.spacing
        index = np.rint(position).astype(np.intp)
        on = ((np.abs(position - index) < 1e-8) & (index >= 0) & (index < self.counts)).all(axis=1)
        return np.where(on, np.ravel_multi_index(tuple(index.T), self.shape, mode="clip"), -1)

    def correlations(self, request: Request, point: Array) -> Array:
        """Between a point and every site, the shorter way round."""
        lags = []
        for offset, step, count in zip(point - self.origin, self.spacing, self.shape):
            lag = np.abs(np.arange(count) * step - offset) % (count * step)
            lags.append(np.minimum(lag, count * step - lag))
        return request.paired(request.lower + product(lags), request.lower)

    def fourier(self, values: Array) -> Array:
        """The unitary Fourier transform of (sites, n)."""
        from scipy.fft import fftn

        axes = tuple(range(len(self.shape)))
        return np.asarray(fftn(values.reshape(*self.shape, -1), axes=axes, norm="ortho")).reshape(
            values.shape
        )

    def transform(self, values: Array) -> Array:
        """The Hartley transform, which diagonalises too, but is real and its own inverse."""
        return hartley(self.fourier(values))

    def eigenvalues(self, request: Request) -> Array:
        return math.sqrt(self.size) * self.transform(self.correlations(request, self.origin))


def hartley(waves: Array) -> Array:
    return waves.real - waves.imag


def open_ring(axes: Sequence[Array]) -> Ring:
    """The lattice, not yet padded, that spans sorted coordinates at about their smallest gap."""
    spans = np.array([axis[-1] - axis[0] for axis in axes], dtype=float)
    steps = [round(span / np.diff(axis).min()) if span else 0 for span, axis in zip(spans, axes)]
    counts = tuple(step + 1 for step in steps)
    spacing = np.where(spans > 0, spans, 1.0) / np.maximum(steps, 1)
    return Ring(np.array([axis[0] for axis in axes], dtype=float), spacing, counts, counts)
