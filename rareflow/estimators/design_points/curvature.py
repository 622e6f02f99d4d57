"""SORM's correction: the main curvatures at a design point, and their factor on its probability."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.noise import second_difference
from rareflow.estimators.design_points.differences import Slopes
from rareflow.estimators.design_points.half_spaces import Cell
from rareflow.problem import Array, Margin, is_measured

# In standard deviations: the step of the differences of a formula's exact gradients.
_EXACT_STEP = 1e-4
# The same for a solver's margins. An iterative solver may jump where its noise was not measured, and over a
# shorter step that would pass for a curvature. Beyond the longest, next to no probability is left.
_SHORTEST_STEP, _LONGEST_STEP = 0.3, 2.0
# Below this blur, the median of these steps is nearer the local curvature. A jump spoils only one of them.
_QUIET, _QUIET_STEPS = 2e-6, (0.03, 0.1, 0.3)
# The fourth derivative that the step allows for, relative to the first.
_FOURTH = 0.03
# A curvature stands clear of the noise at so many standard errors. Noise does so about once in 400 times, or
# once in 40 if its measurement is a quarter too low.
_CLEAR = 3.0
# The pairs of points are moved apart along the normal by up to so many times the blur: two steps of a last
# digit. Else they would all be rounded alike.
_DITHER = 7.0
# SORM's factor has a pole where a term 1 + κ φ(β) / Φ(-β) reaches 0, as on a sphere round the origin. It
# means nothing this close to it.
_LEAST_TERM = 0.02


class Curvatures(NamedTuple):
    """Positive where the limit state bends away from the origin, and 0 where lost in the noise."""

    values: Array
    # The standard error of each.
    error: float = 0.0


class Correction(NamedTuple):
    factor: float
    # How far the noise could have moved the factor's logarithm.
    doubt: float


def of_formula(slopes: Slopes, cell: Cell) -> Curvatures | None:
    """From differences of exact gradients. None if the model gives no number nearby."""
    across = _across(cell)
    hessian = _hessian_by_slopes(slopes, cell, across, _EXACT_STEP)
    return Curvatures(np.linalg.eigvalsh(hessian)) if np.isfinite(hessian).all() else None


def of_solver(
    margin: Margin, cell: Cell, blur: float, rng: Generator, slopes: Slopes | None = None
) -> Curvatures | None:
    """From second differences of margins with this much noise. None if the model gives no number nearby.

    Noise spreads the eigenvalues of a matrix, and so gives a plane curvatures of both signs. Therefore the
    matrix serves only for the main directions, and fresh calls measure the curvature along each. With
    a solver's own `slopes`, the matrix comes from those.
    """
    across = _across(cell)
    wanted = second_difference(blur * math.sqrt(len(across)), _FOURTH).step
    steps = _QUIET_STEPS if blur < _QUIET else (min(max(wanted, _SHORTEST_STEP), _LONGEST_STEP),)
    step = float(np.median(steps))

    def rises(moves: Array) -> Array:
        """The sum of the margins at each move and its opposite, in standard deviations."""
        moves = moves + _DITHER * blur * rng.random((len(moves), 1)) * cell.normals
        values = margin(cell.point + np.vstack([moves, -moves]))
        return np.add(*np.split(np.where(is_measured(values), values, np.nan), 2)) / cell.steepness[0]

    def along(directions: Array, step: float) -> Array:
        # Two steps, not one step and the centre: its one error would add up over all the directions.
        far, near = np.split(rises(step * np.vstack([directions, directions / 2])), 2)
        return (far - near) / (0.75 * step**2)

    if len(across) > 1:
        hessian = _hessian_by_slopes(slopes, cell, across, step) if slopes else _hessian(rises, step * across)
        if not np.isfinite(hessian).all():
            return None
        across = np.linalg.eigh(hessian)[1].T @ across
    values = np.median([along(across, each) for each in steps], axis=0)
    error = 2 * blur / (0.75 * step**2)
    return Curvatures(_clear_of_noise(values, error), error) if np.isfinite(values).all() else None


def _across(cell: Cell) -> Array:
    """Orthonormal rows that span the tangent plane."""
    return np.linalg.qr(cell.normals.T, mode="complete")[0][:, 1:].T


def _hessian_by_slopes(slopes: Slopes, cell: Cell, across: Array, step: float) -> Array:
    points = cell.point + step * np.vstack([across, -across])
    ahead, behind = np.split(slopes(points, np.zeros(len(points), int))[1], 2)
    hessian = (ahead - behind) @ across.T / (2 * step * cell.steepness[0])
    return (hessian + hessian.T) / 2


def _hessian(rises: Margin, moves: Array) -> Array:
    """A multiple of the second derivatives along these moves, by a batch of calls for each row."""
    centre, *alone = rises(np.vstack([np.zeros(moves.shape[1]), moves]))
    hessian = np.diag(np.array(alone) - centre)
    for k in range(1, len(moves)):
        diagonal = np.diag(hessian)
        together = rises((moves[k] + moves[:k]) / math.sqrt(2)) - centre
        hessian[k, :k] = hessian[:k, k] = together - (diagonal[k] + diagonal[:k]) / 2
    return hessian


def _clear_of_noise(values: Array, error: float) -> Array:
    """Those that stand clear by themselves. The others share their mean if that does, and are else 0."""
    faint = np.abs(values) <= _CLEAR * error
    total, count = values[faint].sum(), np.count_nonzero(faint)
    return np.where(faint, total / count if abs(total) > _CLEAR * error * math.sqrt(count) else 0.0, values)


def correction(curvatures: Curvatures, beta: float) -> Correction | None:
    """That of Hohenbichler and Rackwitz (1988). None if the surface bends too far round the origin."""
    # φ(β) / Φ(-β), in a form that does not underflow.
    hazard = math.sqrt(2 / math.pi) / special.erfcx(beta / math.sqrt(2))
    terms = 1 + hazard * curvatures.values
    if terms.min() <= _LEAST_TERM:
        return None
    doubt = _CLEAR * curvatures.error * float(np.linalg.norm(hazard / terms)) / 2
    return Correction(float(np.exp(-np.log(terms).sum() / 2)), doubt)
