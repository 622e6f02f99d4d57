"""Probabilities of sets bounded by planes: what FORM makes of a system."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.problem import Array

_POINTS = 2**13


@dataclass(frozen=True)
class Cell:
    """Where `normals @ u >= offsets`: a half-space, or the corner of a parallel system."""

    point: Array
    normals: Array
    offsets: Array
    # For each plane, a point on its side of the corner, and the length of the gradient there.
    contacts: Array
    steepness: Array


def _lattice(dimension: int) -> Array:
    """A Kronecker sequence: even, and the same in every run."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimension + 1))
    return np.clip(
        (0.5 + np.arange(1, _POINTS + 1)[:, None] / root ** np.arange(1, dimension + 1)) % 1, 1e-12, 1 - 1e-12
    )


def conditioned(normals: Array, offsets: Array, uniforms: Array) -> tuple[Array, Array]:
    """Points with `normals @ u >= offsets`, in the normals' span, and weights whose mean is its probability.

    Genz (1992), separation of variables.
    """
    basis, triangle = np.linalg.qr(normals.T)
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    basis, factor = basis * signs, (triangle * signs[:, None]).T
    drawn, logs = np.zeros((len(uniforms), basis.shape[1])), np.zeros(len(uniforms))
    for k in range(basis.shape[1]):
        tail = special.log_ndtr((drawn[:, :k] @ factor[k, :k] - offsets[k]) / max(factor[k, k], 1e-9))
        drawn[:, k], logs = -special.ndtri_exp(tail + np.log(uniforms[:, k])), logs + tail
    return drawn @ basis.T, np.exp(logs)


def probability(cell: Cell, shift: Array | float = 0.0) -> float:
    if len(cell.offsets) == 1:
        return float(special.ndtr(-(cell.offsets + shift))[0])
    return float(conditioned(cell.normals, cell.offsets + shift, _lattice(len(cell.offsets)))[1].mean())


def slopes(cell: Cell) -> Array:
    """The derivative of the cell's probability by each offset."""
    steps = 1e-4 * np.eye(len(cell.offsets))
    return np.array([(probability(cell, step) - probability(cell, -step)) / 2e-4 for step in steps])


def draw(normals: Array, offsets: Array, count: int, rng: Generator) -> tuple[Array, Array]:
    """Standard normal points beyond all these planes, and their weights."""
    within, weights = conditioned(normals, offsets, 1 - rng.random((count, len(offsets))))
    noise = rng.standard_normal(within.shape)
    return within + noise - noise @ np.linalg.pinv(normals) @ normals, weights


def overlaps(cells: list[Cell], rng: Generator) -> tuple[Array, Array]:
    """For a union: the share of each cell that counts, and the share of its boundary that no other covers.

    A point in k cells counts 1/k for each (Owen, Maximov and Chertkov 2019).
    """
    shares, exposed = np.ones(len(cells)), np.ones(len(cells))
    if len(cells) == 1:
        return shares, exposed
    # Only the span of the normals matters.
    span = np.linalg.qr(np.concatenate([cell.normals for cell in cells]).T)[0]
    normals = [cell.normals @ span for cell in cells]
    stacked, offsets = np.concatenate(normals), np.concatenate([cell.offsets for cell in cells])
    firsts = np.cumsum([0, *map(len, normals)])[:-1]
    count = max(256, min(4 * _POINTS, 2**23 // (len(cells) * len(stacked))))
    for k, cell in enumerate(cells):
        points, weights = draw(normals[k], cell.offsets, count, rng)
        slack = points @ normals[k].T - cell.offsets
        edge = points - slack.min(axis=1)[:, None] * normals[k][slack.argmin(axis=1)]
        others = [
            np.delete(np.logical_and.reduceat(p @ stacked.T >= offsets, firsts, axis=1), k, axis=1).sum(
                axis=1
            )
            for p in (points, edge)
        ]
        if weights.sum() > 0:
            shares[k], exposed[k] = (
                np.average(1 / (1 + others[0]), weights=weights),
                np.average(others[1] == 0, weights=weights),
            )
    return shares, exposed
