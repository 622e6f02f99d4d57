"""Markov kernels on one axis, such as exp(-lag): each value follows from the one before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rareflow.fields.parts.basis import Basis
from rareflow.fields.parts.maps import LinearMap, accumulate, leading
from rareflow.fields.parts.points import distinct
from rareflow.fields.parts.request import Request
from rareflow.problem import Array

# From this many samples on, a Python loop over the nodes is faster than LAPACK's loop over the samples.
_WIDE = 256


@dataclass(frozen=True, eq=False)
class Markov(Basis):
    """w[i] = links[i - 1] w[i - 1] + sqrt(1 - links[i - 1]^2) u[i], on sorted nodes with any spacing."""

    request: Request
    nodes: Array
    links: Array

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def method(self) -> str:
        return "Markov recursion"

    def at(self, points: Array, modes: int) -> LinearMap:
        spreads = np.sqrt(1 - np.concatenate([[0.0], self.links]) ** 2)
        if np.array_equal(points[:, 0], self.nodes):
            return leading(_Recursion(self.links, spreads, None), modes)
        return leading(_Recursion(self.links, spreads, self.bridge(points)), modes)

    def perturbed(self, request: Request) -> Markov | None:
        return _chain(request, np.sort(request.follow(self.nodes[:, None], self.request)[:, 0]))

    def bridge(self, points: Array) -> Bridge:
        """Given the two nodes beside it, a point is independent of all others."""
        left = np.clip(np.searchsorted(self.nodes, points[:, 0], side="right") - 1, 0, self.size - 2)
        near = self.request.paired(points, self.nodes[left, None])
        far = self.request.paired(points, self.nodes[left + 1, None])
        link = self.links[left]
        second = np.divide(far - link * near, 1 - link**2, out=np.zeros(len(left)), where=link**2 < 1)
        first = near - link * second
        return Bridge(left, first, second, first * near + second * far)


@dataclass(frozen=True, eq=False)
class Bridge:
    """Conditional means at some points, as weights on the nodes `left` and `left + 1`."""

    left: Array
    first: Array
    second: Array
    variance: Array

    def apply(self, nodal: Array) -> Array:
        values = nodal[self.left]
        between = np.flatnonzero((self.first != 1) | (self.second != 0))
        values[between] *= self.first[between, None]
        values[between] += self.second[between, None] * nodal[self.left[between] + 1]
        return values

    def adjoint(self, v: Array, nodes: int) -> Array:
        nodal = accumulate(self.first[:, None] * v, self.left, nodes)
        return nodal + accumulate(self.second[:, None] * v, self.left + 1, nodes)


def markov(request: Request) -> Markov | None:
    """The recursion on the request's nodes, if its kernel allows one."""
    return _chain(request, distinct(request.nodes()[:, 0])[0]) if request.axes == 1 else None


def _chain(request: Request, nodes: Array) -> Markov | None:
    if len(nodes) < 2:
        return None
    # Points between the nodes take part in the test, as the bridge relies on them.
    line = np.sort(np.concatenate([nodes, nodes[:-1] + 0.382 * np.diff(nodes)]))[:, None]
    products = request.paired(line[:-1], line[1:])
    from_start = request.paired(line[:1], line[1:])
    if from_start.min() > 1 - 1e-9 or np.abs(np.cumprod(products) - from_start).max() > 1e-9:
        return None
    stride = 1
    while 2 * stride < len(line):
        products = products[:-stride] * products[stride:]
        stride *= 2
        if np.abs(products - request.paired(line[:-stride], line[stride:])).max() > 1e-9:
            return None
    return Markov(request, nodes, request.paired(nodes[:-1, None], nodes[1:, None]))


@dataclass(frozen=True, eq=False)
class _Recursion(LinearMap):
    links: Array
    spreads: Array
    bridge: Bridge | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bridge.left if self.bridge else self.spreads), len(self.spreads)

    def apply(self, u: Array) -> Array:
        nodal = _recur(self.links, self.spreads[:, None] * u)
        return self.bridge.apply(nodal) if self.bridge else nodal

    def adjoint(self, v: Array) -> Array:
        nodal = self.bridge.adjoint(v, len(self.spreads)) if self.bridge else np.array(v, dtype=float)
        return self.spreads[:, None] * _recur(self.links[::-1], nodal[::-1])[::-1]

    def variance(self) -> Array:
        return self.bridge.variance.copy() if self.bridge else np.ones(len(self.spreads))


def _recur(links: Array, terms: Array) -> Array:
    """w[i] = links[i - 1] w[i - 1] + terms[i]. May overwrite `terms`."""
    if 0 < terms.shape[1] < _WIDE:
        from scipy.linalg import lapack

        band = np.ones((2, len(terms)), order="F")
        band[1, :-1] = -links
        return lapack.dtbtrs(band, terms, uplo="L", diag="U")[0]
    terms = np.ascontiguousarray(terms)
    for link, before, row in zip(links.tolist(), terms, terms[1:]):
        row += link * before
    return terms
