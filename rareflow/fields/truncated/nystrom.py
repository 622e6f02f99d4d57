"""Karhunen-Loève modes of any kernel, by Nyström's method on Gauss-Legendre nodes.

A kink at zero lag would spoil the quadrature, so the singularity is subtracted (Atkinson 1997):
∫ k(x, y) f(y) dy = ∫ k(x, y) (f(y) - f(x)) dy + f(x) ∫ k(x, y) dy. The error then falls with the fourth
power of the spacing. Between the nodes, a mode is its interpolating polynomial.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.polynomial.legendre import legvander

from rareflow.fields.parts import limits
from rareflow.fields.parts.alignment import SPARE, canonical, matching
from rareflow.fields.parts.basis import Spectrum
from rareflow.fields.parts.definite import require_definite
from rareflow.fields.parts.maps import Chained, Dense, LinearMap
from rareflow.fields.parts.points import blocks, product, thin
from rareflow.fields.parts.request import Request
from rareflow.fields.parts.tensor import tensor_map
from rareflow.problem import Array

_SMALLEST_SHARE = 1e-10
# By the number of axes: the fewest nodes, and the nodes for each mode that are wanted and that are needed.
_FEWEST = {1: 256, 2: 1_024, 3: 1_728}
_WANTED = {1: 8, 2: 16, 3: 27}
_NEEDED = {1: 4, 2: 8, 3: 16}


@dataclass(frozen=True, eq=False)
class Nystrom(Spectrum):
    request: Request
    orders: tuple[int, ...]
    coefficients: Array
    """Each mode in products of orthonormal Legendre polynomials."""
    shares: Array
    complete: bool
    negative: float

    @property
    def method(self) -> str:
        return "Karhunen-Loève"

    @property
    def repair(self) -> float:
        return self.negative

    def head(self, modes: int) -> Nystrom:
        coefficients, complete = self.coefficients[:, :modes].copy(), self.complete and modes >= self.size
        return replace(self, coefficients=coefficients, shares=self.shares[:modes], complete=complete)

    def at(self, points: Array, modes: int) -> LinearMap:
        unit = (points - self.request.lower) / self.request.lengths
        coefficients = self.coefficients[:, :modes]
        if len(self.orders) == 1:
            limits.require_storable(self.request.name, len(points), modes)
            rows = np.empty((len(points), modes))
            for part in blocks(len(points), self.orders[0]):
                rows[part] = _legendre(unit[part, 0], self.orders[0]) @ coefficients
            return Dense(rows)
        polynomials = tensor_map(unit, lambda axis, x: Dense(_legendre(x, self.orders[axis])), None)
        if len(points) * modes > limits.ENTRIES / 4:
            return Chained(polynomials, Dense(coefficients))
        return Dense(polynomials.apply(coefficients))

    def perturbed(self, request: Request) -> Nystrom:
        other = _solve(request, self.orders, self.size + SPARE)
        rotation = matching(other.shares, other.coefficients, self.coefficients)
        return replace(other, coefficients=other.coefficients @ rotation, shares=other.shares @ rotation**2)


def nystrom(request: Request, modes: int) -> Nystrom:
    """At least `modes` modes, or all that there are."""
    spans = _spans(request)
    fewest = max(_FEWEST[request.axes], math.prod(2 * spans + 5))
    if math.prod(1.5 * spans) > limits.DIAGONALISED:
        reason = "its correlation length is too short beside the domain for a Karhunen-Loève expansion"
        raise limits.too_large(
            request.name, reason, "leave out modes= and variance=, which gives the exact field"
        )
    wanted = _WANTED[request.axes] * modes
    if wanted > 2 * fewest:
        # A smooth kernel runs out of modes, and then needs no more nodes however many were asked for.
        orders = _orders(spans, fewest)
        coarse = _solve(request, orders, math.prod(orders) // 3)
        if coarse.complete:
            return coarse
    most = limits.DIAGONALISED // _NEEDED[request.axes]
    if modes > most:
        reason = f"at most {most:,} Karhunen-Loève modes of this kernel can be computed"
        raise limits.too_large(request.name, reason, limits.SHORTEN)
    orders = _orders(spans, max(fewest, wanted))
    return _solve(request, orders, max(modes, math.prod(orders) // _WANTED[request.axes]))


def _spans(request: Request) -> Array:
    """For each axis, about how many correlation lengths fit into it."""
    lags = np.geomspace(1e-6, 0.5, 120)
    spans = np.ones(request.axes)
    for axis, (start, sign) in itertools.product(range(request.axes), [(0, 1), (0.5, 1), (1, -1)]):
        origin = request.lower + start * request.lengths
        values = request.paired(origin, origin + np.outer(sign * lags, np.diag(request.lengths)[axis]))
        fallen = lags[values < 0.6 * values[0]]
        spans[axis] = max(spans[axis], 1 / fallen[0] if len(fallen) else 1.0)
    return spans


def _orders(spans: Array, nodes: float) -> tuple[int, ...]:
    """Share out the nodes, giving more to an axis along which the field varies faster."""
    weights = spans + 2
    scale = (min(nodes, limits.DIAGONALISED) / weights.prod()) ** (1 / len(spans))
    return tuple(max(4, round(weight * scale)) for weight in weights)


def _gauss(order: int) -> tuple[Array, Array]:
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(order)
    return (nodes + 1) / 2, weights / 2


def _rule(orders: tuple[int, ...]) -> tuple[Array, Array]:
    nodes, weights = zip(*map(_gauss, orders))
    return product(nodes), reduce(np.multiply.outer, weights).ravel()


def _legendre(unit: Array, order: int) -> Array:
    return legvander(2 * unit - 1, order - 1) * np.sqrt(2 * np.arange(order) + 1)


def _row_integrals(request: Request, nodes: Array, orders: tuple[int, ...]) -> Array:
    """The mean of k(x, ·) for each node x, over boxes that have x, and so the kink, at a corner."""
    unit, weights = _rule(tuple(max(6, 3 * order // 4) for order in orders))
    total = np.zeros(len(nodes))
    for corner in product([np.array(ends) for ends in request.domain]):
        for part in blocks(len(nodes), unit.size):
            sides = corner - nodes[part]
            values = request.paired(nodes[part, None], nodes[part, None] + sides[:, None] * unit)
            total[part] += values @ weights * np.abs(sides / request.lengths).prod(axis=1)
    return total


def _solve(request: Request, orders: tuple[int, ...], modes: int) -> Nystrom:
    from scipy.linalg import eigh

    unit, weights = _rule(orders)
    nodes, roots = request.lower + unit * request.lengths, np.sqrt(weights)
    negative = require_definite(request, thin(nodes, 600))
    matrix = request.between(nodes, nodes)
    correction = _row_integrals(request, nodes, orders) - matrix @ weights
    matrix *= roots
    matrix *= roots[:, None]
    matrix[np.diag_indices(len(nodes))] += correction
    wanted = (max(0, len(nodes) - modes), len(nodes) - 1)
    values, vectors = eigh(matrix.T, subset_by_index=wanted, overwrite_a=True)
    rank = int(np.count_nonzero(values > _SMALLEST_SHARE))
    shares = values[::-1][:rank]
    coefficients = canonical(shares, vectors[:, ::-1][:, :rank]) * roots[:, None] * np.sqrt(shares)
    coefficients = coefficients.reshape(*orders, rank)
    for axis, order in enumerate(orders):
        projected = np.tensordot(_legendre(_gauss(order)[0], order), coefficients, axes=(0, axis))
        coefficients = np.moveaxis(projected, 0, axis)
    return Nystrom(request, orders, coefficients.reshape(-1, rank), shares, rank < len(values), negative)
