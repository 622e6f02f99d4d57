"""The map of a circulant embedding: a sum of waves round a ring, by FFT."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.fields.parts.lattice import Ring, hartley
from rareflow.fields.parts.maps import Dense, LinearMap, accumulate
from rareflow.fields.parts.points import blocks
from rareflow.problem import Array


@dataclass(frozen=True, eq=False)
class Shift:
    """Points that all lie at the same offset from their sites."""

    members: Array
    sites: Array
    gains: Array
    """Each wave's amplitude, and off the lattice its phase."""


@dataclass(frozen=True, eq=False)
class Waves(LinearMap):
    ring: Ring
    waves: Array
    shifts: Sequence[Shift]
    single: Array
    """The points in no shift, which have a row each in `rows`."""
    rows: Dense

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.single) + sum(len(shift.members) for shift in self.shifts), self.rows.shape[1]

    def apply(self, u: Array) -> Array:
        values = np.empty((self.shape[0], u.shape[1]))
        values[self.single] = self.rows.apply(u)
        for part in blocks(u.shape[1], self.ring.size):
            normals = u[: len(self.waves), part]
            for shift in self.shifts:
                spectrum = np.zeros((self.ring.size, normals.shape[1]), dtype=shift.gains.dtype)
                spectrum[self.waves] = shift.gains[:, None] * normals
                values[shift.members, part] = hartley(self.ring.fourier(spectrum)[shift.sites])
        return values

    def adjoint(self, v: Array) -> Array:
        u = self.rows.adjoint(v[self.single])
        for part in blocks(v.shape[1], self.ring.size):
            for shift in self.shifts:
                spectrum = self.ring.fourier(accumulate(v[shift.members, part], shift.sites, self.ring.size))
                u[: len(self.waves), part] += hartley(shift.gains[:, None] * spectrum[self.waves])
        return u

    def variance(self) -> Array:
        variance = np.empty(self.shape[0])
        variance[self.single] = self.rows.variance()
        for shift in self.shifts:
            variance[shift.members] = np.square(np.abs(shift.gains)).sum() / self.ring.size
        return variance
