"""Pivoted Cholesky factors, which stop at the numerical rank of the kernel.

Harbrecht, Peters and Schneider (2012), "On the low-rank approximation by the pivoted Cholesky
decomposition": the variance left at each point is known at every step, so the error is certain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rareflow.fields.parts import limits
from rareflow.fields.parts.alignment import canonical, procrustes
from rareflow.fields.parts.basis import Basis
from rareflow.fields.parts.maps import Dense, LinearMap
from rareflow.fields.parts.points import blocks, locate, thin
from rareflow.fields.parts.request import Request
from rareflow.problem import Array

_RESIDUAL = 1e-10
_DROPPED = 3e-9
_MISFIT = 1e-7
_ROTATED = 1_500
_FLOPS = 2e10


class Indefinite(Exception):
    """The factorisation met a negative variance."""


@dataclass(frozen=True, eq=False)
class Factor:
    """The correlation matrix is rows @ rows.T, and rows[pivots] is lower triangular."""

    rows: Array
    pivots: Array

    def principal_axes(self) -> tuple[Array, Array]:
        """The eigenvalues of the matrix, descending, and the rotation from columns to eigenvectors."""
        values, rotation = np.linalg.eigh(self.rows.T @ self.rows)
        return values[::-1], rotation[:, ::-1]

    def oriented(self, values: Array, rotation: Array) -> Array:
        """Some of the principal axes, turned so that their eigenvectors are canonical."""
        vectors = self.rows @ rotation / np.sqrt(values)
        return rotation @ procrustes(vectors, canonical(values, vectors))


def dense_factor(request: Request, points: Array, residual: float = _RESIDUAL) -> Factor:
    from scipy.linalg import lapack

    matrix = request.between(points, points)
    packed, order, rank, _ = lapack.dpstrf(matrix.T, tol=residual, lower=1, overwrite_a=1)
    rows = np.empty((len(points), rank))
    rows[order - 1] = np.tril(packed[:, :rank])
    return _verified(request, points, Factor(rows, order[:rank] - 1))


def low_rank_factor(
    request: Request, points: Array, trial: int, residual: float = _RESIDUAL
) -> Factor | None:
    """Factor column by column, without the matrix. None unless `trial` of the points show a low rank."""
    sample = thin(points, trial)
    rank = len(dense_factor(request, sample, residual).pivots)
    most = min(
        len(points), limits.ENTRIES // len(points), math.isqrt(int(_FLOPS / len(points))), 2 * rank + 20
    )
    if rank > min(0.8 * len(sample), most):
        return None
    columns = np.empty((most, len(points)))
    left = np.ones(len(points))
    pivots: list[int] = []
    for step in range(most):
        pivot = int(np.argmax(left))
        column = request.paired(points, points[pivot]) - columns[:step, pivot] @ columns[:step]
        column[pivots] = 0.0
        columns[step] = column / math.sqrt(left[pivot])
        left -= columns[step] ** 2
        pivots.append(pivot)
        if left.max() <= residual or left.min() < -_MISFIT:
            return _verified(request, points, Factor(columns[: step + 1].T, np.array(pivots)))
    return None


def _verified(request: Request, points: Array, factor: Factor) -> Factor:
    # An indefinite remainder may have zeros on its diagonal, so look beside the diagonal too.
    rest = thin(np.setdiff1d(np.arange(len(points)), factor.pivots)[:, None], 500)[:, 0]
    misfit = request.between(points[rest], points[rest]) - factor.rows[rest] @ factor.rows[rest].T
    if max(np.abs(misfit).max(initial=0.0), Dense(factor.rows).variance().max() - 1) > _MISFIT:
        raise Indefinite
    return factor


@dataclass(frozen=True, eq=False)
class Pivoted(Basis):
    """The field given its values at the anchors, which leave it no variance at any other node."""

    request: Request
    anchors: Array
    triangle: Array
    rotation: Array | None

    @property
    def size(self) -> int:
        return len(self.anchors) if self.rotation is None else self.rotation.shape[1]

    @property
    def method(self) -> str:
        return "Cholesky factor" if self.rotation is None else "low-rank factor"

    def at(self, points: Array, modes: int) -> LinearMap:
        from scipy.linalg import solve_triangular

        limits.require_storable(self.request.name, len(points), modes)
        places = locate(self.anchors, points)
        rows = np.empty((len(points), modes))
        for part in blocks(len(points), len(self.anchors)):
            block, others = self.triangle[places[part]], places[part] < 0
            if others.any():
                correlations = self.request.between(points[part][others], self.anchors)
                block[others] = solve_triangular(self.triangle, correlations.T, lower=True).T
            rows[part] = block[:, :modes] if self.rotation is None else block @ self.rotation[:, :modes]
        return Dense(rows)

    def perturbed(self, request: Request) -> Pivoted | None:
        # With the pivots and the rotation held, the factor is a smooth function of the kernel.
        anchors = request.follow(self.anchors, self.request)
        try:
            triangle = np.linalg.cholesky(request.between(anchors, anchors))
        except np.linalg.LinAlgError:
            return None
        moved = replace(self, request=request, anchors=anchors, triangle=triangle)
        variance = moved.at(thin(request.nodes(), 300), self.size).variance()
        return moved if np.abs(variance - 1).max() < _MISFIT else None


def pivoted(request: Request, points: Array, factor: Factor) -> Pivoted:
    """The basis of a factor. If the rank is low, its principal axes need fewer dimensions still."""
    rotation = None
    if len(factor.pivots) < min(len(points), _ROTATED):
        values, rotation = factor.principal_axes()
        modes = factor.rows @ rotation
        lost, size = np.zeros(len(points)), len(values)
        while (lost := lost + modes[:, size - 1] ** 2).max() <= _DROPPED:
            size -= 1
        rotation = factor.oriented(values[:size], rotation[:, :size])
    return Pivoted(request, points[factor.pivots], np.tril(factor.rows[factor.pivots]), rotation)
