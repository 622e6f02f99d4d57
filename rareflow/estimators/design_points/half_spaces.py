"""Probabilities of sets bounded by planes: what FORM makes of a system."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.numerics import MOST_NUMBERS_AT_ONCE
from rareflow.problem import Array

# The points of the rule for a corner's probability. Its error should be small beside that of FORM itself.
_LATTICE_POINTS = 2**13
# Each iteration for the lattice's generator more than halves its error, so these reach full precision.
_ROOT_ITERATIONS = 40
# Uniforms stay so far inside (0, 1), whose ends map to infinity.
_EDGE = 1e-12
# A plane parallel to earlier ones has no direction of its own. With this much, it counts as 0 or 1.
_LEAST_PIVOT = 1e-9
# The step of a central difference by an offset: far above rounding, and far below the scale 1 / β of a tail.
_OFFSET_STEP = 1e-4
# The random points in each cell that measure its overlap: the most that memory allows, between these two.
_FEWEST_OVERLAP_POINTS, _MOST_OVERLAP_POINTS = 256, 2**15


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
    for _ in range(_ROOT_ITERATIONS):
        root = (1 + root) ** (1 / (dimension + 1))
    multiples = np.arange(1, _LATTICE_POINTS + 1)[:, None] / root ** np.arange(1, dimension + 1)
    return np.clip((0.5 + multiples) % 1, _EDGE, 1 - _EDGE)


def conditioned(normals: Array, offsets: Array, uniforms: Array) -> tuple[Array, Array]:
    """Points with `normals @ u >= offsets`, in the normals' span, and weights whose mean is its probability.

    Genz (1992), separation of variables.
    """
    basis, triangle = np.linalg.qr(normals.T)
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    basis, factor = basis * signs, (triangle * signs[:, None]).T
    drawn, logs = np.zeros((len(uniforms), basis.shape[1])), np.zeros(len(uniforms))
    for k in range(basis.shape[1]):
        tail = special.log_ndtr((drawn[:, :k] @ factor[k, :k] - offsets[k]) / max(factor[k, k], _LEAST_PIVOT))
        drawn[:, k], logs = -special.ndtri_exp(tail + np.log(uniforms[:, k])), logs + tail
    return drawn @ basis.T, np.exp(logs)


def probability(cell: Cell, shift: Array | float = 0.0) -> float:
    """The standard normal probability of the cell, with its planes moved out by `shift`."""
    if len(cell.offsets) == 1:
        return float(special.ndtr(-(cell.offsets + shift))[0])
    return float(conditioned(cell.normals, cell.offsets + shift, _lattice(len(cell.offsets)))[1].mean())


def slopes(cell: Cell) -> Array:
    """The derivative of the cell's probability by each offset."""
    steps = _OFFSET_STEP * np.eye(len(cell.offsets))
    changes = np.array([probability(cell, step) - probability(cell, -step) for step in steps])
    return changes / (2 * _OFFSET_STEP)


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
    fitting = MOST_NUMBERS_AT_ONCE // (len(cells) * len(stacked))
    count = max(_FEWEST_OVERLAP_POINTS, min(_MOST_OVERLAP_POINTS, fitting))

    def other_cells_at(points: Array, own: int) -> Array:
        inside = np.logical_and.reduceat(points @ stacked.T >= offsets, firsts, axis=1)
        return np.delete(inside, own, axis=1).sum(axis=1)

    for k, cell in enumerate(cells):
        points, weights = draw(normals[k], cell.offsets, count, rng)
        slack = points @ normals[k].T - cell.offsets
        edge = points - slack.min(axis=1)[:, None] * normals[k][slack.argmin(axis=1)]
        if weights.sum() > 0:
            shares[k] = np.average(1 / (1 + other_cells_at(points, k)), weights=weights)
            exposed[k] = np.average(other_cells_at(edge, k) == 0, weights=weights)
    return shares, exposed
