"""Piecewise polynomials in place of a map that needs an iteration for each sample."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from rareflow.distributions.numerics.tails import Real, patch

_REACH = 8
_CELLS_PER_UNIT = 8
_CELLS = 2 * _REACH * _CELLS_PER_UNIT
_NODES = chebyshev.chebpts1(8) / 2
_PROBES = np.array([-0.5, 0.0, 0.5])
# As a share of how much the map changes over one cell.
_TOLERANCE = 2e-11
# Fewer scores than this don't repay the table.
_SMALLEST_BATCH = 200


class Shortcut:
    """`exact(*arguments, z)`, read from a table where the arguments are scalars.

    Each cell is checked against the exact map. One that fails, as at a kink, is left to that map.
    """

    def __init__(self, exact: Callable[..., Real], *arguments: Real) -> None:
        self._exact = exact
        self._arguments = arguments
        self._scalar = not any(getattr(each, "dimensions", getattr(each, "shape", ())) for each in arguments)

    def __call__(self, z: Real) -> Real:
        if not self._scalar or np.size(z) < _SMALLEST_BATCH:
            return self._evaluate(z)
        position = np.multiply(z, _CELLS_PER_UNIT)
        cell = np.floor(position)
        position -= cell + 0.5
        index = cell.astype(np.intp) + (_CELLS // 2 + 1)
        x = self._rows[-1].take(index, mode="clip")
        for row in self._rows[-2::-1]:
            x *= position
            x += row.take(index, mode="clip")
        return patch(x, np.isnan(x), self._evaluate, z)

    def _evaluate(self, z: Real) -> Real:
        return self._exact(*self._arguments, z)

    @cached_property
    def _rows(self) -> Real:
        """Coefficients by power and cell; NaN in a failed cell, and in one more at either end."""
        centres = np.arange(_CELLS) + 0.5 - _CELLS // 2
        nodes, probes = (
            self._evaluate((centres + at[:, None]) / _CELLS_PER_UNIT) for at in (_NODES, _PROBES)
        )
        rows = np.linalg.solve(polynomial.polyvander(_NODES, len(_NODES) - 1), nodes - probes[1])
        rows[0] += probes[1]
        error = np.abs(polynomial.polyval(_PROBES, rows).T - probes).max(axis=0)
        rows[:, ~(error <= _TOLERANCE * np.abs(probes[-1] - probes[0]))] = np.nan
        return np.pad(rows, ((0, 0), (1, 1)), constant_values=np.nan)
