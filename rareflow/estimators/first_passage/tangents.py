"""A density for a nonlinear system, from its linearisations along failing paths.

The gradient of a failing path shows the pattern of noise that drove it to fail. The same pattern, earlier or
later, would do about the same. So the density is a mixture of unit normals, shifted by each pattern at each
step. Whether that serves is for other failing paths to say.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import NUMBERS_AT_ONCE, TINY
from rareflow.estimators.common.tally import affordable
from rareflow.estimators.design_points.descent import directions
from rareflow.estimators.importance.density.mixture import log_sum
from rareflow.estimators.importance.sampling import Draws, Failing, Source
from rareflow.problem import Array, Failures, Problem

# More patterns fit no better, and each takes a transform of every failing draw.
_PATTERNS = 40
# A pattern reaches this share of the way to its tangent plane. The limit state bends away from that, and
# paths that are pushed too hard all fail alike, while others keep heavy weights.
_REACH = 0.9
# The steps at which paths fail are smoothed over this share of the time; and this share goes to all alike.
_SMOOTHING, _EVENLY = 1 / 6, 0.1
_FEWEST_IN_A_BATCH = 512


@dataclass
class _Paths(Draws):
    points: Array
    density: Tangents

    def weights(self, rows: Array) -> Array:
        return np.exp(-log_sum(self.density.log_ratios(self.points[rows])))


class Tangents(Source[_Paths]):
    def __init__(self, problem: Problem, trains: Array, failures: Failures, rng: Generator) -> None:
        self._problem, self._trains, self._rng = problem, trains, rng
        self._steps, self._others = trains.shape[1], np.setdiff1d(np.arange(problem.dimension), trains)
        chosen = failures.take(np.argsort(failures.groups, kind="stable")).thinned(_PATTERNS)
        normals = -directions(np.nan_to_num(problem.gradient(chosen.points)[1], posinf=0.0, neginf=0.0))
        shifts = _REACH * normals * np.einsum("nd,nd->n", normals, chosen.points)[:, None]
        self._shares, self._groups = chosen.shares, chosen.groups
        # Noise that comes after a failure has no slope. Patterns run backwards from their last step.
        ends = np.where(normals[:, trains].any(axis=1), np.arange(self._steps), 0).max(axis=1)
        self._fixed, self._patterns = shifts[:, self._others], _reversed(shifts[:, trains], ends)
        self._by_step = _smoothed(np.bincount(ends, self._shares, self._steps))
        squares = (self._patterns**2).sum(axis=1).cumsum(axis=1) + (self._fixed**2).sum(axis=1)[:, None]
        self._offsets = np.log(self._shares[:, None] * self._by_step) - squares / 2
        self._most = max(_FEWEST_IN_A_BATCH, 2 * NUMBERS_AT_ONCE // problem.dimension)

    def __len__(self) -> int:
        return len(self._shares)

    def log_ratios(self, points: Array) -> Array:
        """Shape (points, patterns): ln of each pattern's part of q / φ."""
        from scipy import fft

        length = fft.next_fast_len(2 * self._steps, real=True)
        noise, found = fft.rfft(points[:, self._trains], length), points[:, self._others] @ self._fixed.T
        for place, (pattern, offsets) in enumerate(zip(fft.rfft(self._patterns, length), self._offsets)):
            along = fft.irfft((noise * pattern).sum(axis=1), length)[:, : self._steps]
            found[:, place] += log_sum(along + offsets)
        return found

    def weights_of_strangers(self, failures: Failures) -> Array:
        """φ / q of failing paths, each under the patterns of paths that share no ancestor with it."""
        is_stranger = failures.groups[:, None] != self._groups
        logs = np.where(is_stranger, self.log_ratios(failures.points), np.log(TINY))
        return (is_stranger @ self._shares + TINY) * np.exp(-log_sum(logs))

    def draw(self, wanted: float) -> _Paths:
        count, rng = affordable(self._problem, min(wanted, self._most)), self._rng
        picks, ends = (rng.choice(len(each), count, p=each) for each in (self._shares, self._by_step))
        points = rng.standard_normal((count, self._problem.dimension))
        points[:, self._others] += self._fixed[picks]
        points[:, self._trains] += _reversed(self._patterns[picks], ends)
        return _Paths(points, self)

    def evaluate(self, draws: _Paths, rows: Array) -> Failing:
        margins = self._problem.margin(draws.points[rows])
        return Failing(rows[margins <= 0], margins[margins <= 0])


def _reversed(values: Array, ends: Array) -> Array:
    """Of shape (paths, trains, steps): each path backwards from its own end, and then 0."""
    steps = ends[:, None, None] - np.arange(values.shape[2])
    return np.where(steps >= 0, np.take_along_axis(values, np.maximum(steps, 0), axis=2), 0.0)


def _smoothed(shares: Array) -> Array:
    near = np.convolve(shares, np.ones(1 + 2 * int(_SMOOTHING * len(shares) / 2)), "same")
    return (1 - _EVENLY) * near / near.sum() + _EVENLY / len(shares)
