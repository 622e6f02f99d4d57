"""The modes of a posterior, by descents from many starts, and the normal that fits each (Laplace)."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.posterior.landscape import Landscape
from rareflow.problem import Array

# The pairs of steps and changes of the gradient that a descent remembers (L-BFGS), and its longest step.
_MEMORY, _LONGEST_STEP = 12, 1.5
# A step must gain this share of what its slope promises, or is cut by the second factor.
_ENOUGH_GAIN, _CUT = 1e-4, 0.25
# A descent has arrived once so many steps in a row gain less than this, or its step is below the last size.
_QUIET_STEPS, _LEAST_GAIN, _SHORTEST_STEP = 3, 2e-3, 1e-10
# It has joined a known mode if that one's normal puts it no higher than this, and is right to the second.
_BASIN, _SAME_HEIGHT = 2.0, 0.5
# So many flat coordinates are tried at these shares of their values.
_MOST_DRAWN_IN, _SHARES = 12, np.linspace(0, 1, 11)
# The step for a Hessian: of exact gradients, and of a solver's.
_EXACT_STEP, _ROUGH_STEP = 1e-5, 5e-3
# Among many coordinates, the Hessian is probed along one direction for each measured value, and so many more.
_SPARE_PROBES, _MOST_PROBES = 10, 600
# Directions whose curvature is within this of the prior's are left alone. None counts as over twice as wide.
_UNINFORMED, _FLATTEST = 0.02, 0.25


@dataclass(frozen=True)
class Peak:
    centre: Array
    height: float
    # Orthonormal columns, the widest first, and the standard deviation along each. Along all others it is 1.
    axes: Array
    scales: Array

    @property
    def log_mass(self) -> float:
        return float(np.log(self.scales).sum()) - self.height

    def rises(self, points: Array) -> Array:
        """What its normal adds to the height."""
        offsets = points - self.centre
        return ((offsets**2).sum(axis=1) + (offsets @ self.axes) ** 2 @ (self.scales**-2 - 1)) / 2

    def newton_step(self, gradient: Array) -> Array:
        return -gradient - self.axes @ ((self.scales**2 - 1) * (gradient @ self.axes))

    def holds(self, points: Array, heights: Array) -> Array:
        rises = self.rises(points)
        return (rises < _BASIN) & (np.abs(heights - self.height - rises) < _SAME_HEIGHT)


def descended(
    landscape: Landscape, starts: Array, known: list[Peak], most_steps: int, across: Array | None = None
) -> tuple[Array, Array]:
    """Where each start ends, and its height there. All step together, as a solver wants batches.

    With a unit vector `across`, they move only at right angles to that.
    """

    def slopes_at(points: Array) -> tuple[Array, Array]:
        heights, gradients = landscape.slopes(points)
        return heights, gradients if across is None else gradients - np.outer(gradients @ across, across)

    points = starts.copy()
    heights, gradients = slopes_at(points)
    memories = [deque[tuple[Array, Array]](maxlen=_MEMORY) for _ in points]
    steps = np.array(list(map(_step, gradients, memories)))
    quiet, active = np.zeros(len(points), int), np.flatnonzero(np.isfinite(heights))
    for _ in range(most_steps):
        if not len(active):
            break
        tried, slopes = slopes_at(points[active] + steps[active])
        for row, height, gradient in zip(active.tolist(), tried, slopes):
            step = steps[row].copy()
            if not height <= heights[row] + _ENOUGH_GAIN * gradients[row] @ step:
                steps[row] *= _CUT
                continue
            if step @ (change := gradient - gradients[row]) > 0:
                memories[row].append((step, change))
            quiet[row] = quiet[row] + 1 if heights[row] - height < _LEAST_GAIN else 0
            points[row] += step
            heights[row], gradients[row], steps[row] = height, gradient, _step(gradient, memories[row])
        goes_on = (quiet[active] < _QUIET_STEPS) & (np.linalg.norm(steps[active], axis=1) > _SHORTEST_STEP)
        for peak in known:
            goes_on &= ~peak.holds(points[active], heights[active])
        active = active[goes_on]
    return points, heights


def drawn_in(landscape: Landscape, point: Array) -> tuple[Array, float]:
    """With the coordinates that have no slope as near to 0 as their steps allow; and the height there."""
    flat, point = np.flatnonzero((landscape.slopes(point[None])[1][0] == 0) & (point != 0)), point.copy()
    misfit = landscape.misfits(point[None])[0]
    # All at once if that will do, and else each by itself.
    for rows in [flat, *flat[:_MOST_DRAWN_IN, None]] if len(flat) else []:
        if point[rows].any():
            tried = np.tile(point, (len(_SHARES), 1))
            tried[:, rows] *= _SHARES[:, None]
            point = tried[np.argmax(np.append(landscape.misfits(tried[:-1]) <= misfit, True))]
    return point, float(landscape.heights(point[None])[0])


def _step(gradient: Array, memory: deque[tuple[Array, Array]]) -> Array:
    """The two loops of Nocedal (1980)."""
    step, shares = -gradient, []
    for move, change in reversed(memory):
        shares.append(move @ step / (move @ change))
        step = step - shares[-1] * change
    if memory:
        move, change = memory[-1]
        step = step * (move @ change) / (change @ change)
    for (move, change), share in zip(memory, reversed(shares)):
        step = step + (share - change @ step / (move @ change)) * move
    return np.nan_to_num(step * min(1.0, _LONGEST_STEP / max(float(np.linalg.norm(step)), TINY)))


def polished(landscape: Landscape, peak: Peak, most_steps: int) -> tuple[Array, float] | None:
    """A lower point, if a descent has stalled across a narrow valley before it had gone along that."""
    (gradient,) = landscape.slopes(peak.centre[None])[1]
    step = peak.newton_step(gradient)
    if -(gradient @ step) / 2 < _SAME_HEIGHT:
        return None
    if not landscape.heights(peak.centre + np.outer(_SHARES[1:], step)).max() < peak.height + _SAME_HEIGHT:
        # The step would cross a wall, behind which lies another mode.
        return None
    (end,), (height,) = descended(landscape, (peak.centre + step)[None], [], most_steps)
    return (end, float(height)) if height < peak.height - _SAME_HEIGHT else None


def peak_at(landscape: Landscape, centre: Array, height: float, values: int, rng: Generator) -> Peak:
    """`values` is the number of measured values, which is about the rank of the misfit's Hessian."""
    size, step = landscape.dimension, _EXACT_STEP if landscape.is_precise else _ROUGH_STEP

    def bent(directions: Array) -> Array:
        """The misfit's Hessian times these columns. Beside a wall, it is taken as 0."""
        heights, gradients = landscape.slopes(centre + step * np.vstack([directions.T, -directions.T]))
        (up, down), is_inside = np.split(gradients, 2), np.isfinite(heights).reshape(2, -1).all(axis=0)
        return np.where(is_inside & ((up != 0) | (down != 0)).T, (up - down).T / (2 * step) - directions, 0.0)

    probes = min(values + _SPARE_PROBES, _MOST_PROBES)
    basis = np.eye(size) if size <= 2 * probes else np.linalg.qr(bent(rng.standard_normal((size, probes))))[0]
    hessian = basis.T @ bent(basis)
    curvatures, turn = np.linalg.eigh((hessian + hessian.T) / 2)
    kept = np.abs(curvatures) > _UNINFORMED
    return Peak(centre, height, basis @ turn[:, kept], np.maximum(1 + curvatures[kept], _FLATTEST) ** -0.5)
