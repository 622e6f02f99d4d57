"""Maps whose modes are products of one function for each axis, applied without forming them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rareflow.fields.parts.maps import Dense, LinearMap, accumulate
from rareflow.fields.parts.points import blocks, distinct
from rareflow.problem import Array

_STORED = 1 << 23


def tensor_map(points: Array, factor: Callable[[int, Array], LinearMap], terms: Array | None) -> LinearMap:
    """`factor(axis, coordinates)` gives an axis's functions, and a row of `terms` picks one from each.

    None stands for all products, in row-major order.
    """
    coordinates, places = zip(*map(distinct, points.T))
    factors = [factor(axis, values) for axis, values in enumerate(coordinates)]
    sizes, counts = [each.shape[1] for each in factors], [each.shape[0] for each in factors]
    modes = math.prod(sizes) if terms is None else len(terms)
    # Multiplications for one sample: axis by axis on the whole product grid, or point by point.
    on_grid = sum(math.prod(counts[: axis + 1]) * math.prod(sizes[axis:]) for axis in range(len(sizes)))
    compact = math.prod(counts) <= 16 * len(points)
    if (compact and terms is None) or (on_grid < len(points) * modes and math.prod(counts) <= _STORED):
        slots = None if terms is None else np.ravel_multi_index(tuple(terms.T), sizes)
        return _OnGrid(factors, slots, np.ravel_multi_index(places, counts))
    terms = np.indices(sizes).reshape(len(sizes), -1).T if terms is None else terms
    scattered = _Scattered([each.matrix() for each in factors], places, terms)
    return Dense(scattered.rows(slice(None))) if len(points) * modes <= _STORED else scattered


@dataclass(frozen=True, eq=False)
class _OnGrid(LinearMap):
    """Evaluate on the product of the distinct coordinates, then pick the points out."""

    factors: Sequence[LinearMap]
    slots: Array | None
    places: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places), math.prod(self._sizes(1)) if self.slots is None else len(self.slots)

    def apply(self, u: Array) -> Array:
        values = np.empty((len(self.places), u.shape[1]))
        for part in blocks(u.shape[1], self._width()):
            core = u[:, part]
            if self.slots is not None:
                core = np.zeros((math.prod(self._sizes(1)), core.shape[1]))
                core[self.slots] = u[:, part]
            grid = _sweep([each.apply for each in self.factors], self._sizes(1), core, forward=False)
            values[:, part] = grid.take(self.places, axis=0)
        return values

    def adjoint(self, v: Array) -> Array:
        u = np.empty((self.shape[1], v.shape[1]))
        for part in blocks(v.shape[1], self._width()):
            grid = accumulate(v[:, part], self.places, math.prod(self._sizes(0)))
            core = _sweep([each.adjoint for each in self.factors], self._sizes(0), grid, forward=True)
            u[:, part] = core if self.slots is None else core[self.slots]
        return u

    def variance(self) -> Array:
        if self.slots is None:
            return reduce(np.multiply.outer, [each.variance() for each in self.factors]).ravel()[self.places]
        squared = replace(self, factors=[Dense(each.matrix() ** 2) for each in self.factors])
        return squared.apply(np.ones((len(self.slots), 1)))[:, 0]

    def _sizes(self, side: int) -> list[int]:
        return [each.shape[side] for each in self.factors]

    def _width(self) -> int:
        return math.prod(max(each.shape) for each in self.factors)


def _sweep(
    steps: Sequence[Callable[[Array], Array]], sizes: list[int], values: Array, forward: bool
) -> Array:
    """Apply one step along each axis. The array is largest at the first axis, which needs no transposing."""
    samples = values.shape[1]
    values = values.reshape(*sizes, samples)
    for axis in range(len(sizes)) if forward else reversed(range(len(sizes))):
        front = np.moveaxis(values, axis, 0)
        values = np.moveaxis(
            steps[axis](front.reshape(len(front), -1)).reshape(-1, *front.shape[1:]), 0, axis
        )
    return values.reshape(-1, samples)


@dataclass(frozen=True, eq=False)
class _Scattered(LinearMap):
    """Form the modes afresh for one block of points at a time."""

    factors: Sequence[Array]
    places: Sequence[Array]
    terms: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places[0]), len(self.terms)

    def rows(self, part: slice) -> Array:
        axes = zip(self.factors, self.places, self.terms.T)
        return reduce(np.multiply, (factor[places[part]].take(term, axis=1) for factor, places, term in axes))

    def apply(self, u: Array) -> Array:
        return np.concatenate([self.rows(part) @ u for part in blocks(*self.shape)])

    def adjoint(self, v: Array) -> Array:
        return reduce(np.add, (self.rows(part).T @ v[part] for part in blocks(*self.shape)))

    def variance(self) -> Array:
        return np.concatenate([Dense(self.rows(part)).variance() for part in blocks(*self.shape)])
