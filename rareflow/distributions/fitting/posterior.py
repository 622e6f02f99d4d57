"""The posterior of up to three coordinates as a map from standard normals (Rosenblatt), tabulated once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rareflow.distributions.fitting.peaks import LogDensity, widths_at
from rareflow.distributions.fitting.quadrature import Grids, fitted_grids
from rareflow.distributions.numerics.tails import Real
from rareflow.problem import Array

if TYPE_CHECKING:
    from scipy.interpolate import NdBSpline

# The scores of the tables. Beyond them lies 1e-19 of the posterior, and the map goes on in a straight line.
_REACH = 9.0
_SCORES = np.linspace(-_REACH, _REACH, 31)
# The nodes, and the fall of the log-density that they span: for those quantiles, and for a mere integral.
_FOR_QUANTILES, _FOR_MASS = (65, 55.0), (19, 14.0)
# A coordinate that still has mass so far out, in logarithms or in scales, has no proper posterior.
_ENDLESS = 300.0


class Improper(Exception):
    """The posterior does not fall off along the coordinate of this number."""


class PosteriorMap:
    def __init__(self, log_density: LogDensity, peak: Array) -> None:
        integrator, given = _Integrator(log_density, peak), np.empty((0, 1))
        self._tables: list[NdBSpline] = []
        for level in range(len(peak)):
            grids = integrator.grids(given, *_FOR_QUANTILES)
            quantiles, middle = grids.quantiles(_SCORES), given.shape[1] // 2
            if grids.is_open[middle] or np.ptp(quantiles[middle]) > _ENDLESS:
                raise Improper(level)
            self._tables.append(_spline(quantiles.reshape([len(_SCORES)] * (level + 1))))
            given = np.vstack([np.repeat(given, len(_SCORES), axis=1), quantiles.ravel()])

    def coordinates(self, scores: Sequence[Real]) -> list[Array]:
        points = np.stack(np.broadcast_arrays(*scores), axis=-1).astype(float)
        inside, found = np.clip(points, -_REACH, _REACH), []
        for level, table in enumerate(self._tables):
            own, beyond = inside[..., : level + 1], points[..., level] - inside[..., level]
            values = table(own).reshape(beyond.shape)
            if beyond.any():
                values = values + beyond * table(own, nu=[0] * level + [1]).reshape(beyond.shape)
            found.append(values)
        return found


class _Integrator:
    def __init__(self, log_density: LogDensity, peak: Array) -> None:
        self._log_density, self._peak, self._stds = log_density, peak, widths_at(log_density, peak, 0.5)

    def grids(self, given: Array, nodes: int, depth: float) -> Grids:
        """Of the next coordinate, for each column of those before it, with all later ones integrated out."""
        level = len(given)

        def density(rows: Array, points: Array) -> Array:
            if level == len(self._peak) - 1:
                return self._log_density([*given[:, rows, None], points])
            longer = np.vstack([np.repeat(given[:, rows], nodes, axis=1), points.ravel()])
            return self.grids(longer, *_FOR_MASS).log_masses.reshape(points.shape)

        return fitted_grids(density, given.shape[1], self._peak[level], self._stds[level], nodes, depth)


def _spline(table: Array) -> NdBSpline:
    from scipy.interpolate import NdBSpline, make_interp_spline

    for _ in range(table.ndim):
        along = make_interp_spline(_SCORES, table)
        table = np.moveaxis(along.c, 0, -1)
    return NdBSpline((along.t,) * table.ndim, np.ascontiguousarray(table), 3)
