"""Linear maps from standard normals to the field's values. Samples are on the last axis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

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
