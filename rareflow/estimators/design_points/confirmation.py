"""Whether a search has ended at a design point, and which tangent planes meet there."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from rareflow.estimators.design_points import descent, tangents
from rareflow.estimators.design_points.differences import Slopes
from rareflow.estimators.design_points.half_spaces import Cell
from rareflow.estimators.design_points.precision import Precision
from rareflow.estimators.design_points.tangents import Tangents
from rareflow.problem import Array, Margin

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
# The polish keeps a dense matrix of the inputs, so it is left out above so many. It ends in bounded time.
_LARGEST_POLISHED, _POLISHING_ITERATIONS = 2000, 60
# Where noise tilts the gradients by more than the first of these, it loosens the search. Beyond the second,
# one plane's β is too low by 0.005 or more, so several are averaged.
_LOOSENING_TILT, _MOST_SINGLE_TILT = 1e-3, 0.04
# So often may a solver's planes be taken anew on the faces of a corner, until they stay.
_SHARPENINGS = 5


def confirmed(
    slopes: Slopes, margin: Margin, point: Array, precision: Precision, rng: Generator
) -> Cell | None:
    """The cell of a design point: one plane normal to it, or several that meet there. None if neither."""
    if precision.stencil:
        # A look round costs a solver many gradients, so cheaper remedies come first.
        if cell := _smooth_cell(slopes, margin, point, precision):
            return cell
        fresh = _searched_afresh(slopes, point, precision)
        if cell := _smooth_cell_beside(slopes, margin, fresh, precision):
            return cell
        point = min(point, fresh, key=lambda each: float(each @ each))
    corner: Tangents | None = None
    for attempt in range(_ATTEMPTS):
        if cell := _smooth_cell(slopes, margin, point, precision):
            return cell
        # One look at a corner may not meet all its planes.
        planes = _look_round(slopes, point, precision, rng).distinct(precision.normals_apart, corner)
        if found := _corner(planes):
            vertex, corner = found
            if precision.stencil:
                if cell := _sharpened(slopes, margin, vertex, corner, precision):
                    return cell
            elif np.linalg.norm(vertex - point) < _RADII_TO_CORNER * precision.look:
                return Cell(vertex, *corner)
            point = vertex
        elif attempt < _POLISHING_ATTEMPTS:
            point = _polished(slopes, point, precision)
        else:
            return None
    return None


def _allowed(point: Array, precision: Precision) -> float:
    return precision.confirmation * max(1.0, float(np.linalg.norm(point)))


def _smooth_cell(slopes: Slopes, margin: Margin, point: Array, precision: Precision) -> Cell | None:
    """The half-space behind the point, if it is the nearest point of its own tangent plane."""
    plane = Tangents.at(slopes, point[None])
    if len(plane.offsets) and precision.tilt > _MOST_SINGLE_TILT:
        point, plane = tangents.averaged(slopes, plane)
    if not len(plane.offsets):
        return None
    normal, offset = plane.normals[0], plane.offsets[0]
    if np.linalg.norm(np.maximum(offset, 0) * normal - point) >= _allowed(point, precision):
        return None
    # One input has no corners.
    if precision.stencil and len(point) > 1 and tangents.straddles_kink(margin, plane, precision.stencil):
        return None
    return Cell(offset * normal, *plane)


def _smooth_cell_beside(slopes: Slopes, margin: Margin, point: Array, precision: Precision) -> Cell | None:
    """Noise ends a search early, and on a curved limit state that leaves it beside the design point."""
    if precision.tilt < _LOOSENING_TILT or not len((plane := Tangents.at(slopes, point[None])).offsets):
        return None
    return _smooth_cell(slopes, margin, tangents.averaged(slopes, plane)[0], precision)


def _look_round(slopes: Slopes, point: Array, precision: Precision, rng: Generator) -> Tangents:
    """The planes at random neighbours of a point."""
    dimension = len(point)
    count = _NEIGHBOURS + _NEIGHBOURS_AN_INPUT * min(dimension, _MOST_INPUTS_COUNTED)
    moves = precision.look * rng.standard_normal((count, dimension))
    return Tangents.at(slopes, point + moves / math.sqrt(min(dimension, _MOST_INPUTS_SCALED)))


def _corner(planes: Tangents) -> tuple[Array, Tangents] | None:
    """The nearest point beyond all these planes, and those that meet in it, if they are several."""
    solved = descent.nearest_beyond(planes.normals, planes.offsets) if len(planes.offsets) > 1 else None
    return (solved[0], planes.take(solved[1])) if solved and solved[1].sum() > 1 else None


def _sharpened(
    slopes: Slopes, margin: Margin, vertex: Array, corner: Tangents, precision: Precision
) -> Cell | None:
    """The cell of a solver's corner. Some of the planes that showed it may be blends of several faces."""
    assert precision.stencil
    for _ in range(_SHARPENINGS):
        planes = tangents.on_faces(slopes, margin, vertex, corner, precision.stencil)
        stayed = len(planes.offsets) == len(corner.offsets) and bool(
            (np.linalg.norm(planes.normals - corner.normals, axis=1) < precision.normals_apart / 2).all()
        )
        if not (found := _corner(planes.distinct(precision.normals_apart))):
            return None
        vertex, corner = found
        if stayed:
            # If the vertex is safe, a plane is missing.
            gap = margin(vertex[None])[0] / corner.steepness.min()
            return Cell(vertex, *corner) if gap < _allowed(vertex, precision) else None
    return None


def _searched_afresh(slopes: Slopes, point: Array, precision: Precision) -> Array:
    """Where a search ends that is not held by a plane from far away."""

    def tilts(points: Array, rows: Array) -> Array:
        return np.full(len(rows), precision.tilt)

    found = descent.search(slopes, point[None], precision.search, tilts=tilts)
    return found.points[0] if found.reached[0] else point


def _polished(slopes: Slopes, point: Array, precision: Precision) -> Array:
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
        options={"maxiter": _POLISHING_ITERATIONS, "ftol": precision.polish},
    )  # type: ignore[call-overload]
    return result.x if np.isfinite(result.x).all() else point
