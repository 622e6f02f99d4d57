"""One level's margin, regressed on those of cheaper levels and on the leading coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rareflow.estimators.common.numerics import TINY
from rareflow.problem import Array

# A line through fewer points says too little of its scatter.
FEWEST_POINTS = 12
# The fit takes the share of the points that lies nearest the limit state, and all that a line through
# them all gets wrong. Levels whose margins are related by a curve.
NEAR_SHARE = 0.8
# The scatter is at least this share of the margins' own spread, so that no prediction is ever certain.
_LEAST_SCATTER = 1e-3

# A correction is linear in so many leading coordinates and their squares, with at least so many points
# for each. Levels that turn the limit state, or that add terms of a random field.
WIDTHS, _POINTS_A_COORDINATE = (8, 32, 96, 256), 3
LEADING = max(WIDTHS)
# The ridge penalties that are tried. Each is about the number of points that say that a coefficient is 0.
_PENALTIES = np.geomspace(1e-3, 1e3, 7)
# Directions of the coarser margins that are this much weaker than the first are rounding noise.
_COLLINEAR = 1e-9
# A point that decides its own fit would otherwise have no finite error when it is left out.
_MOST_LEVERAGE = 1 - 1e-9


class Terms(NamedTuple):
    """What a correction is linear in: so many leading coordinates, and perhaps their squares."""

    width: int = 0
    squares: bool = False

    def at(self, points: Array) -> Array:
        """Each column has unit variance under N(0, I)."""
        leading = points[:, : self.width]
        return np.hstack([leading, leading**2 / np.sqrt(2)]) if self.squares else leading


@dataclass(frozen=True)
class Regression:
    intercept: float
    # One for each coarser margin.
    slopes: Array
    # None of them if no correction pays, and a coefficient for each.
    terms: Terms
    correction: Array
    # The root mean square error at points that the fit has not seen.
    scatter: float

    def __call__(self, coarser: Array, points: Array) -> Array:
        return self.intercept + coarser @ self.slopes + self.terms.at(points) @ self.correction


def regress(coarser: Array, margins: Array, points: Array) -> Regression | None:
    """`coarser` has a column for each level. None if the points are too few, or their margins all alike."""
    if len(margins) < FEWEST_POINTS or not np.ptp(coarser[:, -1]) > 0 or not np.ptp(margins) > 0:
        return None
    line = _fit(coarser, margins, points, Terms())(coarser, points)
    near = (np.abs(line) <= np.quantile(np.abs(line), NEAR_SHARE)) | ((line <= 0) != (margins <= 0))
    if np.ptp(coarser[near, -1]) > 0 and np.ptp(margins[near]) > 0:
        coarser, margins, points = coarser[near], margins[near], points[near]
    # The best of several fits looks better than it is, by about the standard error of a scatter.
    return best_fit(coarser, margins, points, 1 - 1 / math.sqrt(len(margins)), squares=True)


def best_fit(coarser: Array, margins: Array, points: Array, worthwhile: float, squares: bool) -> Regression:
    """To all these points. A correction, or a wider one, must cut the scatter to the share `worthwhile`."""
    best = _fit(coarser, margins, points, Terms())
    for width in sorted({min(width, points.shape[1]) for width in WIDTHS}):
        if _POINTS_A_COORDINATE * width <= len(margins):
            corrected = _fit(coarser, margins, points, Terms(width, squares))
            best = corrected if corrected.scatter < worthwhile * best.scatter else best
    return best


def _fit(coarser: Array, margins: Array, points: Array, terms: Terms) -> Regression:
    """Ridge regression that penalises only the correction, by as much as is best with each point left out."""
    centres, units = coarser.mean(axis=0), np.maximum(np.ptp(coarser, axis=0), TINY)
    free = np.column_stack([np.ones(len(margins)), (coarser - centres) / units])
    inverse = np.linalg.pinv(free, _COLLINEAR)
    features = terms.at(points)
    rest, target = features - free @ (inverse @ features), margins - free @ (inverse @ margins)

    sizes, axes = np.linalg.eigh(rest.T @ rest)
    turned = rest @ axes
    shrinking = 1 / (np.maximum(sizes, 0)[:, None] + _PENALTIES)
    solutions = (target @ turned)[:, None] * shrinking
    leverages = np.einsum("nk,kn->n", free, inverse)[:, None] + turned**2 @ shrinking
    left_out = (target[:, None] - turned @ solutions) / (1 - np.minimum(leverages, _MOST_LEVERAGE))
    unit = max(float(np.abs(margins).max()), TINY)
    scatters = unit * np.sqrt(np.mean((left_out / unit) ** 2, axis=0))

    correction = axes @ solutions[:, scatters.argmin()]
    line = inverse @ (margins - features @ correction)
    slopes = line[1:] / units
    scatter = float(scatters.min()) + _LEAST_SCATTER * unit * float(np.std(margins / unit)) + TINY
    return Regression(float(line[0] - centres @ slopes), slopes, terms, correction, scatter)
