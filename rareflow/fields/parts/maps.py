"""Linear maps from standard normals to the field's values. Samples are on the last axis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rareflow.fields.parts.points import blocks
from rareflow.problem import Array


class LinearMap(ABC):
    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of points and of modes."""

    @abstractmethod
    def apply(self, u: Array) -> Array:
        """(modes, n) -> (points, n)."""

    @abstractmethod
    def adjoint(self, v: Array) -> Array:
        """(points, n) -> (modes, n)."""

    def variance(self) -> Array:
        """The variance at each point, which is below 1 if the expansion is truncated."""
        points, modes = self.shape
        total = np.zeros(points)
        if points <= modes:
            for part in blocks(points, modes):
                total[part] = np.square(self.adjoint(_units(points, part))).sum(axis=0)
        else:
            for part in blocks(modes, points):
                total += np.square(self.apply(_units(modes, part))).sum(axis=1)
        return total

    def matrix(self) -> Array:
        points, modes = self.shape
        if points <= modes:
            return np.ascontiguousarray(self.adjoint(np.eye(points)).T)
        return self.apply(np.eye(modes))


@dataclass(frozen=True, eq=False)
class _Sparse(LinearMap):
    rows: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    def apply(self, u: Array) -> Array:
        return self.rows @ u

    def adjoint(self, v: Array) -> Array:
        return self.rows.T @ v

    def variance(self) -> Array:
        return (self.rows * self.rows).sum(axis=1)


@dataclass(frozen=True, eq=False)
class _Stretch(_Sparse):
    """Consecutive modes, one for each point and all of one weight, which need no product of matrices."""

    modes: slice
    weight: float

    def apply(self, u: Array) -> Array:
        return u[self.modes] if self.weight == 1 else self.weight * u[self.modes]


def sparse_map(points: Array, modes: Array, weights: Array, shape: tuple[int, int]) -> LinearMap:
    """From its entries. One of weight 0 is none, so that it passes on no NaN."""
    from scipy import sparse

    kept = weights != 0
    points, modes, weights = points[kept], modes[kept].astype(int), weights[kept]
    rows = sparse.csr_array((weights, (points, modes)), shape)
    if (
        len(points)
        and np.array_equal(points, np.arange(shape[0]))
        and not (np.ptp(modes - points) or np.ptp(weights))
    ):
        return _Stretch(rows, slice(modes[0], modes[-1] + 1), float(weights[0]))
    return _Sparse(rows)


@dataclass(frozen=True, eq=False)
class Dense(LinearMap):
    rows: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], self.rows.shape[1]

    def apply(self, u: Array) -> Array:
        return self.rows @ u

    def adjoint(self, v: Array) -> Array:
        return self.rows.T @ v

    def variance(self) -> Array:
        return np.einsum("pk,pk->p", self.rows, self.rows)

    def matrix(self) -> Array:
        return self.rows


@dataclass(frozen=True, eq=False)
class Chained(LinearMap):
    outer: LinearMap
    inner: LinearMap

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[0], self.inner.shape[1]

    def apply(self, u: Array) -> Array:
        return self.outer.apply(self.inner.apply(u))

    def adjoint(self, v: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(v))


@dataclass(frozen=True, eq=False)
class Leading(LinearMap):
    """Another map with all but its first modes held at zero."""

    whole: LinearMap
    modes: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], self.modes

    def apply(self, u: Array) -> Array:
        return self.whole.apply(np.pad(u, ((0, self.whole.shape[1] - self.modes), (0, 0))))

    def adjoint(self, v: Array) -> Array:
        return self.whole.adjoint(v)[: self.modes]


def leading(whole: LinearMap, modes: int) -> LinearMap:
    return whole if modes == whole.shape[1] else Leading(whole, modes)


def accumulate(values: Array, places: Array, count: int) -> Array:
    """The adjoint of `array[places]`: rows that share a place add up."""
    from scipy.sparse import csc_array

    entries = (np.ones(len(places)), places, np.arange(len(places) + 1))
    return csc_array(entries, shape=(count, len(places))) @ values


def _units(size: int, part: slice) -> Array:
    return (np.arange(size)[:, None] == np.arange(size)[part]).astype(float)
