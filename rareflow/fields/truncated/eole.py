"""EOLE (Li and Der Kiureghian 1993): eigenvectors of the nodes' correlation matrix, kriged between them."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from rareflow.fields.exact.cholesky import Indefinite, low_rank_factor
from rareflow.fields.exact.markov import Markov, markov
from rareflow.fields.parts import limits
from rareflow.fields.parts.alignment import SPARE, canonical, matching
from rareflow.fields.parts.basis import Spectrum
from rareflow.fields.parts.definite import negative_part, require_definite
from rareflow.fields.parts.lattice import open_ring
from rareflow.fields.parts.maps import Dense, LinearMap
from rareflow.fields.parts.points import blocks, locate, thin
from rareflow.fields.parts.request import Request
from rareflow.problem import Array

_SMALLEST_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class Eole(Spectrum):
    request: Request
    nodes: Array
    values: Array
    """The modes at the nodes."""
    shares: Array
    complete: bool
    anchors: Array
    weights: Array
    """Off the nodes, the modes are the correlations with the anchors times these."""
    chain: Markov | None = None
    negative: float = 0.0

    @property
    def method(self) -> str:
        return "EOLE"

    @property
    def repair(self) -> float:
        return self.negative

    def head(self, modes: int) -> Eole:
        values, weights = self.values[:, :modes].copy(), self.weights[:, :modes].copy()
        complete = self.complete and modes >= self.size
        return replace(self, values=values, weights=weights, shares=self.shares[:modes], complete=complete)

    def at(self, points: Array, modes: int) -> LinearMap:
        limits.require_storable(self.request.name, len(points), modes)
        if self.chain:
            return Dense(self.chain.bridge(points).apply(self.values[:, :modes]))
        places = locate(self.nodes, points)
        rows, off = self.values[places, :modes], np.flatnonzero(places < 0)
        if len(off) * len(self.anchors) > limits.EVALUATIONS:
            reason = f"it is read at {len(off):,} points between its {len(self.nodes):,} nodes"
            raise limits.too_large(self.request.name, reason, 'use fewer steps, or expansion="kl"')
        for part in blocks(len(off), len(self.anchors)):
            rows[off[part]] = self.request.between(points[off[part]], self.anchors) @ self.weights[:, :modes]
        return Dense(rows)

    def perturbed(self, request: Request) -> Eole:
        return self.aligned(eole(request, self.size + SPARE))

    def aligned(self, other: Eole) -> Eole:
        """The other expansion's modes, in the order and with the signs of these."""
        same_nodes = len(other.nodes) == len(self.nodes)
        old = self.values if same_nodes else self.at(other.nodes, self.size).matrix()
        rotation = matching(other.shares, other.values, old)
        values, weights = other.values @ rotation, other.weights @ rotation
        return replace(other, values=values, weights=weights, shares=other.shares @ rotation**2)


def eole(request: Request, modes: int) -> Eole:
    """At least `modes` modes on the grid, or all that there are."""
    request = replace(request, points=None)
    nodes = request.nodes()
    chain = markov(request)
    if chain and np.abs(chain.links).max() < 1 - 1e-9:
        return _from_chain(chain, min(modes, chain.size))
    with contextlib.suppress(Indefinite):
        if found := _from_factor(request, nodes):
            return found
    ring_serves = request.stationary and 8 * modes < len(nodes) and len(nodes) > 1_500
    if ring_serves and (found := _by_iteration(request, nodes, modes)):
        return found
    if len(nodes) > limits.DIAGONALISED:
        reason = f"EOLE needs {modes:,} or more eigenvectors of a rough kernel on {len(nodes):,} nodes"
        raise limits.too_large(request.name, reason, f"use fewer steps; or {limits.SHORTEN}")
    return diagonalised(request, nodes)


def diagonalised(request: Request, nodes: Array) -> Eole:
    values, vectors = np.linalg.eigh(request.between(nodes, nodes))
    negative = negative_part(request, values, vectors)
    return replace(_from_pairs(request, nodes, values[::-1], vectors[:, ::-1]), negative=negative)


def _from_pairs(request: Request, nodes: Array, values: Array, vectors: Array) -> Eole:
    rank = int(np.count_nonzero(values > _SMALLEST_SHARE * len(nodes)))
    complete = rank < len(values) or rank == len(nodes)
    values, roots = values[:rank], np.sqrt(values[:rank])
    vectors = canonical(values, vectors[:, :rank])
    return Eole(request, nodes, vectors * roots, values / len(nodes), complete, nodes, vectors / roots)


def _from_chain(chain: Markov, modes: int) -> Eole:
    """A Markov chain's correlation matrix has a tridiagonal inverse."""
    from scipy.linalg import eigh_tridiagonal

    limits.require_storable(chain.request.name, chain.size, modes)
    gain = 1 / (1 - chain.links**2)
    diagonal = np.concatenate([[1.0], gain]) + np.concatenate([gain - 1, [0.0]])
    if chain.size <= 1_500:
        inverses, vectors = eigh_tridiagonal(diagonal, -chain.links * gain)
    else:
        inverses, vectors = eigh_tridiagonal(
            diagonal, -chain.links * gain, select="i", select_range=(0, modes - 1)
        )
    found = _from_pairs(chain.request, chain.nodes[:, None], 1 / inverses, vectors)
    return replace(found, chain=chain, anchors=found.anchors[:0], weights=found.weights[:0])


def _from_factor(request: Request, nodes: Array) -> Eole | None:
    from scipy.linalg import solve_triangular

    # Well below the smallest share, so that the last modes do not depend on the choice of pivots.
    factor = low_rank_factor(request, nodes, 600, residual=1e-12)
    if factor is None:
        return None
    values, rotation = factor.principal_axes()
    rank = np.count_nonzero(values > _SMALLEST_SHARE * len(nodes))
    rotation = factor.oriented(values[:rank], rotation[:, :rank])
    weights = solve_triangular(factor.rows[factor.pivots].T, rotation, lower=False)
    shares = values[:rank] / len(nodes)
    return Eole(request, nodes, factor.rows @ rotation, shares, True, nodes[factor.pivots], weights)


def _by_iteration(request: Request, nodes: Array, modes: int) -> Eole | None:
    """Subspace iteration with products by FFT. Unlike Lanczos, it misses no repeated eigenvalue."""
    lattice = open_ring(request.grid)
    width = 2 * modes + 20
    if lattice.size != len(nodes) or width * len(nodes) > min(limits.ENTRIES / 4, 1e10 / width):
        return None
    negative = max(require_definite(request, part) for part in (thin(nodes, 500), nodes[:500]))
    ring = replace(lattice, shape=tuple(max(1, 2 * count - 2) for count in lattice.counts))
    sites, spectrum = ring.sites(nodes), ring.eigenvalues(request)[:, None]
    if (sites < 0).any():
        return None

    def times(vectors: Array) -> Array:
        result = np.empty_like(vectors)
        for part in blocks(width, ring.size):
            padded = np.zeros((ring.size, vectors[:, part].shape[1]))
            padded[sites] = vectors[:, part]
            result[:, part] = ring.transform(spectrum * ring.transform(padded))[sites]
        return result

    # The start and the number of rounds are fixed, so the result is a smooth function of the kernel.
    image = times(np.random.default_rng(0).standard_normal((len(nodes), width)))
    for _ in range(6):
        space = np.linalg.qr(image)[0]
        image = times(space)
    values, rotation = np.linalg.eigh(space.T @ image)
    found = _from_pairs(request, nodes, values[::-1][:modes], space @ rotation[:, ::-1][:, :modes])
    return replace(found, values=image @ (space.T @ found.weights), negative=negative)
