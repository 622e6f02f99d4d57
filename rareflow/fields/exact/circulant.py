"""Circulant embedding (Dietrich and Newsam 1997): a stationary field on a long lattice by one FFT.

A few points off the lattice are drawn given the whole ring, at one more normal each.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rareflow.errors import ModelError
from rareflow.fields.parts import limits
from rareflow.fields.parts.basis import Basis
from rareflow.fields.parts.definite import NEGLIGIBLE, allowance
from rareflow.fields.parts.lattice import Ring, open_ring
from rareflow.fields.parts.maps import Dense, LinearMap, leading
from rareflow.fields.parts.points import distinct, locate
from rareflow.fields.parts.request import Request
from rareflow.fields.parts.waves import Shift, Waves
from rareflow.problem import Array

_DROPPED = 3e-9
_STRAYS = 1_000
_WORTH_A_TRANSFORM = 32


@dataclass(frozen=True, eq=False)
class Circulant(Basis):
    request: Request
    ring: Ring
    waves: Array
    """The frequencies kept."""
    eigenvalues: Array
    negative: float
    strays: Array
    """The nodes off the lattice."""
    remainder: Array
    """The root of the strays' covariance given the ring."""

    @property
    def size(self) -> int:
        return len(self.waves) + len(self.strays)

    @property
    def method(self) -> str:
        return "circulant embedding"

    @property
    def repair(self) -> float:
        return self.negative

    def at(self, points: Array, modes: int) -> LinearMap:
        places = locate(self.strays, points)
        position = (points - self.ring.origin) / self.ring.spacing
        cells = np.floor(position + 1e-8).astype(np.intp)
        sites = np.ravel_multi_index(tuple(cells.T), self.ring.shape, mode="wrap")
        # Points that lie alike in their cells, as a mesh's centroids do, share one transform.
        offsets, kinds = np.unique(np.round(position - cells, 9) + 0.0, axis=0, return_inverse=True)
        kinds = np.where(places < 0, kinds.ravel(), len(offsets))
        counts = np.bincount(kinds, minlength=len(offsets) + 1)
        shared = np.append((counts[:-1] >= _WORTH_A_TRANSFORM) | ~offsets.any(axis=1), False) & (counts > 0)
        single = np.flatnonzero(~shared[kinds])
        limits.require_storable(self.request.name, len(single) + 2 * int(shared.sum()), self.ring.size)
        shifts = []
        for kind in np.flatnonzero(shared):
            members = np.flatnonzero(kinds == kind)
            shifts.append(Shift(members, sites[members], self._gains(offsets[kind])))
        rows = np.pad(self._given_ring(points[single]), ((0, 0), (0, len(self.strays))))
        places = places[single]
        rows[places >= 0, len(self.waves) :] = self.remainder[places[places >= 0]]
        # Dropping a negative part adds variance, and the marginal distribution must not change.
        rows /= np.sqrt(np.maximum(Dense(rows).variance(), 1.0))[:, None]
        return leading(Waves(self.ring, self.waves, shifts, single, Dense(rows)), modes)

    def _gains(self, offset: Array) -> Array:
        gains = np.sqrt(self.eigenvalues)
        if offset.any():
            correlations = self.ring.correlations(self.request, self.ring.origin + offset * self.ring.spacing)
            spectrum = np.sqrt(self.ring.size) * self.ring.fourier(correlations)[self.waves]
            gains = spectrum / np.where(gains > 0, gains, np.inf)
        return gains / np.sqrt(max(1.0, np.square(np.abs(gains)).sum() / self.ring.size))

    def perturbed(self, request: Request) -> Circulant | None:
        if not request.stationary:
            return None
        stretch = request.lengths / self.request.lengths
        origin = request.lower + (self.ring.origin - self.request.lower) * stretch
        ring = replace(self.ring, origin=origin, spacing=self.ring.spacing * stretch)
        strays = request.follow(self.strays, self.request) if len(self.strays) else self.strays
        return _embed(request, ring, strays, max(NEGLIGIBLE, 2 * self.negative), self.waves)

    def _given_ring(self, points: Array) -> Array:
        """The covariance of each point with each wave's normal."""
        limits.require_storable(self.request.name, len(points), self.ring.size)
        rows = np.empty((len(points), len(self.waves)))
        for row, point in zip(rows, points):
            row[:] = self.ring.transform(self.ring.correlations(self.request, point))[self.waves]
        return rows / np.sqrt(np.where(self.eigenvalues > 0, self.eigenvalues, np.inf))


def circulant(request: Request) -> Circulant | None:
    """The smallest embedding that is valid, if the nodes lie on a lattice but for a few."""
    if not request.stationary:
        return None
    nodes = request.nodes()
    for axes in ([distinct(column)[0] for column in nodes.T], request.grid):
        lattice = open_ring(axes)
        if lattice.size > 16 * len(nodes):
            continue
        strays = nodes[lattice.sites(nodes) < 0]
        if len(strays) > _STRAYS:
            continue
        best = None
        for ring in _paddings(request, lattice):
            if ring.size > limits.NORMALS or ring.size * len(strays) > limits.ENTRIES:
                break
            found = _embed(request, ring, strays, allowance(request), None)
            if found and found.repair < _DROPPED:
                return found
            # A negative part that more padding does not shrink belongs to the kernel itself.
            if found and best and found.repair > best.repair / 2:
                return best
            best = found or best
        if best:
            return best
    return None


def _paddings(request: Request, lattice: Ring) -> Iterator[Ring]:
    from scipy.fft import next_fast_len

    # A kernel that dies out within the lattice needs only that much padding, not a full mirror image.
    shortest = []
    for axis, count in enumerate(lattice.counts):
        lags = np.outer(np.arange(count), np.eye(request.axes)[axis] * lattice.spacing)
        alive = np.abs(request.paired(request.lower + lags, request.lower)) > 1e-10
        shortest.append(count - 1 + min(count - 1, int(np.flatnonzero(alive)[-1]) + 1))
    for factor in (1, 1.5, 2, 3, 4, 6, 8, 12, 16):
        shape = tuple(int(next_fast_len(max(1, int(factor * count)), real=True)) for count in shortest)
        yield replace(lattice, shape=shape)


def _embed(
    request: Request, ring: Ring, strays: Array, allowed: float, waves: Array | None
) -> Circulant | None:
    try:
        eigenvalues = ring.eigenvalues(request)
    except ModelError:
        # The padding reaches lags beyond the domain, where the kernel need not be valid.
        return None
    negative = float(-np.minimum(eigenvalues, 0).mean())
    if negative >= allowed:
        return None
    eigenvalues = np.maximum(eigenvalues, 0)
    if waves is None:
        order = np.argsort(eigenvalues, kind="stable")
        # A wave's variance at a site is at most twice its mean over the ring.
        waves = np.sort(order[2 * np.cumsum(eigenvalues[order]) > _DROPPED * ring.size])
    basis = Circulant(request, ring, waves, eigenvalues[waves], negative, strays, np.empty((0, 0)))
    if not len(strays):
        return basis
    rows = basis._given_ring(strays)
    values, vectors = np.linalg.eigh(request.between(strays, strays) - rows @ rows.T)
    negative = max(negative, float((vectors**2 @ np.maximum(-values, 0)).max()))
    remainder = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return replace(basis, negative=negative, remainder=remainder) if negative < allowed else None
