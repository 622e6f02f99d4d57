"""Inputs that act in steps, as a discrete one does, or a load that is mostly absent.

No gradient shows a step. FORM's value holds only if each input has a slope at some design point, and if what
lies along each input's axis agrees with the tangent planes.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points.half_spaces import Cell
from rareflow.problem import Array, Margin, is_measured

# A start so far along an input's axis, in standard deviations, has left any atom of practice.
_OFF_THE_ATOM = 5.0
# An axis is followed to this distance either way, at so many points: with formulas, and with a solver.
_REACH, _POINTS, _SOLVER_POINTS = 8.0, 161, 33
# The margins between those points are interpolated at so many.
_FINE_POINTS = 801
# The factor by which an axis may disagree with the planes. It is about FORM's own error.
_TOLERATED_FACTOR = 1.5


def starts_off_atoms(cell: Cell) -> Array:
    """The design point, moved either way along each input that has no slope there."""
    flat = np.eye(len(cell.point))[~cell.normals.any(axis=0)]
    return cell.point + _OFF_THE_ATOM * np.vstack([flat, -flat])


def all_have_slopes(cells: list[Cell]) -> bool:
    return bool(np.concatenate([cell.normals for cell in cells]).any(axis=0).all())


def axes_agree(margin: Margin, cell: Cell, union: float, cheap: bool) -> bool:
    """Whether the probability along each axis lies between the cell's own and that of the union.

    It is the first-order probability given that one input, integrated over the input's true effect.
    """
    if len(cell.offsets) > 1:
        return False
    beta, normal = float(cell.offsets[0]), cell.normals[0]
    places = np.linspace(-_REACH, _REACH, _POINTS if cheap else _SOLVER_POINTS)
    fine = np.linspace(-_REACH, _REACH, _FINE_POINTS)
    weights = special.softmax(-(fine**2) / 2)
    for axis, cosine in enumerate(normal):
        points = np.tile(cell.point, (len(places), 1))
        points[:, axis] = places
        margins = margin(points)
        known, others = is_measured(margins), math.sqrt(max(1 - cosine**2, TINY))
        if not known.any():
            return False
        gaps = np.interp(fine, places[known], margins[known]) / cell.steepness[0]
        probability = weights @ special.ndtr(-beta * others - gaps / others)
        if not special.ndtr(-beta) / _TOLERATED_FACTOR < probability < union * _TOLERATED_FACTOR:
            return False
    return True
