"""Whether a search has ended at a design point, and which tangent planes meet there."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rareflow.estimators.design_points import descent
from rareflow.estimators.design_points.descent import Slopes
from rareflow.estimators.design_points.half_spaces import Cell
from rareflow.problem import Array

# Each attempt at a corner meets more of its planes. Only the first few may polish the point instead: if
# that has not helped, the limit state is not smooth there.
_ATTEMPTS, _POLISHING_ATTEMPTS = 12, 2
# A look round a point takes the gradient at so many neighbours, and so many more for each input. More
# inputs than the third number add none, since a corner seldom has more planes.
_NEIGHBOURS, _NEIGHBOURS_AN_INPUT, _MOST_INPUTS_COUNTED = 6, 4, 12
# A neighbour's coordinates shrink with up to so many inputs. With more, only its step across the corner
# counts, and would become too short.
_MOST_INPUTS_SCALED = 4
# A corner within so many radii of the look is confirmed. Farther off, its planes are taken anew.
_RADII_TO_CORNER = 10
# The polish keeps a dense matrix of the inputs, so it is left out above so many.
_LARGEST_POLISHED = 2000
# It ends when β² / 2 changes by about its rounding error, or else in bounded time.
_POLISH_OPTIONS = {"maxiter": 60, "ftol": 1e-11}


@dataclass(frozen=True)
class Precision:
    """How closely a design point can be located. Lengths are in standard deviations."""

    # A search ends when its step is shorter.
    search: float
    # A point is confirmed if its own plane's nearest point lies within this, times β.
    confirmation: float
    # The radius of a look round a point for the planes of a corner.
    look: float
    # Unit normals that differ by less belong to one curved surface, not to a corner.
    normals_apart: float
    # So far beyond a design point, the margin must have changed its sign.
    crossing: float
    # The step of the differences of gradients that give curvatures.
    curvature_step: float


# Formulas have exact gradients. A solver's are differences of rounded numbers, whose noise must not pass for
# a corner or a curvature, so there each length is much larger.
EXACT = Precision(
    search=1e-5, confirmation=1e-3, look=2e-3, normals_apart=0.15, crossing=1e-3, curvature_step=1e-4
)
ROUNDED = Precision(
    search=2e-3, confirmation=3e-2, look=5e-2, normals_apart=0.3, crossing=0.05, curvature_step=0.1
)


class _Tangents(NamedTuple):
    """Tangent planes, with the fields that a `Cell` has for them."""

    normals: Array
    offsets: Array
    contacts: Array
    steepness: Array

    def take(self, rows: Array) -> _Tangents:
        return _Tangents(*(part[rows] for part in self))


def confirmed(slopes: Slopes, point: Array, precision: Precision, rng: Generator) -> Cell | None:
    """The cell of a design point: one plane normal to it, or several that meet there. None if neither."""
    corner: _Tangents | None = None
    for attempt in range(_ATTEMPTS):
        if cell := _smooth_cell(slopes, point, precision):
            return cell
        planes = _look_round(slopes, point, corner, precision, rng)
        solved = descent.nearest_beyond(planes.normals, planes.offsets) if len(planes.offsets) > 1 else None
        if solved and solved[1].sum() > 1:
            vertex, holding = solved
            corner = planes.take(holding)
            if np.linalg.norm(vertex - point) < _RADII_TO_CORNER * precision.look:
                return Cell(vertex, *corner)
            point = vertex
        elif attempt < _POLISHING_ATTEMPTS:
            point = _polished(slopes, point)
        else:
            return None
    return None


def _smooth_cell(slopes: Slopes, point: Array, precision: Precision) -> Cell | None:
    """The half-space behind the point, if it is the nearest point of its own tangent plane."""
    plane = _tangents(slopes, point[None])
    if not len(plane.offsets):
        return None
    normal, offset = plane.normals[0], plane.offsets[0]
    allowed = precision.confirmation * max(1.0, float(np.linalg.norm(point)))
    if np.linalg.norm(np.maximum(offset, 0) * normal - point) < allowed:
        return Cell(offset * normal, *plane)
    return None


def _look_round(
    slopes: Slopes, point: Array, earlier: _Tangents | None, precision: Precision, rng: Generator
) -> _Tangents:
    """The distinct planes near a point, with the earlier ones: one look at a corner may not meet them all."""
    dimension = len(point)
    count = _NEIGHBOURS + _NEIGHBOURS_AN_INPUT * min(dimension, _MOST_INPUTS_COUNTED)
    noise = rng.standard_normal((count, dimension))
    neighbours = point + precision.look * noise / math.sqrt(min(dimension, _MOST_INPUTS_SCALED))
    planes = _tangents(slopes, neighbours)
    planes = planes.take(descent.distinct(planes.normals, precision.normals_apart))
    if earlier is None:
        return planes
    missed = earlier.take(descent.distinct(earlier.normals, precision.normals_apart, planes.normals))
    return _Tangents(*(np.concatenate(parts) for parts in zip(planes, missed)))


def _tangents(slopes: Slopes, points: Array) -> _Tangents:
    """The planes at those of the points that have a slope."""
    margins, gradients = slopes(points, np.zeros(len(points), int))
    steepness = np.linalg.norm(gradients, axis=1)
    good = np.isfinite(margins) & np.isfinite(steepness) & (steepness > 0)
    normals = -gradients[good] / steepness[good, None]
    offsets = np.einsum("nd,nd->n", normals, points[good]) + margins[good] / steepness[good]
    return _Tangents(normals, offsets, points[good], steepness[good])


def _polished(slopes: Slopes, point: Array) -> Array:
    """The point after a quasi-Newton finish, for limit states so curved that planes close in slowly."""
    from scipy.optimize import minimize

    last: dict[bytes, tuple[Array, Array]] = {}

    def at(u: Array) -> tuple[Array, Array]:
        if u.tobytes() not in last:
            last.clear()
            last[u.tobytes()] = slopes(u[None].copy(), np.zeros(1, int))
        return last[u.tobytes()]

    scale = float(np.linalg.norm(at(point)[1]))
    if not 0 < scale < np.inf or len(point) > _LARGEST_POLISHED:
        return point
    limit = {"type": "eq", "fun": lambda u: at(u)[0] / scale, "jac": lambda u: at(u)[1] / scale}
    result = minimize(
        lambda u: u @ u / 2,
        point,
        jac=lambda u: u,
        method="SLSQP",
        constraints=limit,
        options=_POLISH_OPTIONS,
    )  # type: ignore[call-overload]
    return result.x if np.isfinite(result.x).all() else point
