"""A population of particles, and the Markov kernel that all splitting methods move it with."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import TINY
from rareflow.problem import Array, Failures, Margin

# Between the acceptance rates that are best for a random walk in one dimension (0.44) and in many (0.23).
ACCEPTANCE = 0.35
# Paths under noise fail in many short stretches, which a long step leaves. This rate saves a sixth there.
ACCEPTANCE_OF_PATHS = 0.5
# The first step is that of the customary correlation of 0.8. A step of 0 could never grow again.
_FIRST_STEP, _SHORTEST_STEP = 0.6, 1e-8
# A rate of acceptance from fewer proposals is noisy, and moves the step less.
_PROPOSALS_FOR_FULL_GAIN = 100

# A cloud this much narrower one way than another gets shorter steps that way. In a narrow band, or under a
# sharp measurement, one step for all directions would shrink to the band's width, and the chains would stall.
_THIN = 0.08
# A width of nothing at all means too few distinct particles, not a thin set.
_COLLAPSED = 1e-7
# Fewer particles than the first show no shape; more than the second only cost time.
_FEWEST_FOR_SHAPE, _MOST_FOR_SHAPE = 24, 256
# In more dimensions, noise makes some principal axis look thin, so only the coordinates are examined.
_MOST_PRINCIPAL_AXES = 16

# The most walks spent on a cloud that hardly moves. Each shortens the step for the next.
_MOST_STIRS = 6


@dataclass(frozen=True)
class Cloud:
    """Particles in standard normal space, each with the number of the first particle it descends from."""

    points: Array
    # One row for each particle: its margin, then whatever else the margin function returns.
    values: Array
    ancestors: Array

    @staticmethod
    def at(points: Array, values: Array) -> Cloud:
        return Cloud(points, values.reshape(len(points), -1), np.arange(len(points)))

    @staticmethod
    def join(clouds: list[Cloud]) -> Cloud:
        return Cloud(
            np.concatenate([cloud.points for cloud in clouds]),
            np.concatenate([cloud.values for cloud in clouds]),
            np.concatenate([cloud.ancestors for cloud in clouds]),
        )

    def __len__(self) -> int:
        return len(self.points)

    @property
    def margins(self) -> Array:
        return self.values[:, 0]

    def take(self, rows: Array) -> Cloud:
        return Cloud(self.points[rows], self.values[rows], self.ancestors[rows])

    def failures(self) -> Failures:
        failing = self.take(self.margins <= 0)
        return Failures(failing.points, failing.margins, np.ones(len(failing)), failing.ancestors)


def move(
    cloud: Cloud,
    threshold: Array | float,
    margin: Margin,
    step: Array | float,
    rng: Generator,
    spread: float = 1.0,
    axes: Array | None = None,
) -> tuple[Cloud, float]:
    """One pCN step that keeps N(0, spread² I), restricted to {margin <= threshold}, invariant.

    The step may differ along each coordinate, or along each column of the orthonormal `axes`.
    Returns the new cloud and the share of accepted proposals.
    """
    points = cloud.points if axes is None else cloud.points @ axes
    proposed = np.sqrt(1 - step**2) * points + step * spread * rng.standard_normal(points.shape)
    proposed = proposed if axes is None else proposed @ axes.T
    values = margin(proposed).reshape(len(proposed), -1)
    accepted = (values[:, 0] <= threshold)[:, None]
    moved = Cloud(
        np.where(accepted, proposed, cloud.points), np.where(accepted, values, cloud.values), cloud.ancestors
    )
    return moved, np.count_nonzero(accepted) / len(accepted)


def _thinness(points: Array) -> tuple[Array | float, Array | None]:
    """Factors on the step, and their axes, for a cloud that is thin in some directions; else 1."""
    count, dimension = points.shape
    if count < _FEWEST_FOR_SHAPE or dimension == 1:
        return 1.0, None
    sample = points[:_MOST_FOR_SHAPE]
    centred = sample - sample.mean(axis=0)
    distinct = len(np.unique(centred[:, 0]))
    if dimension <= min(_MOST_PRINCIPAL_AXES, distinct // 3):
        variances, axes = np.linalg.eigh(centred.T @ centred)
    else:
        variances, axes = np.einsum("nd,nd->d", centred, centred), None
    widths = np.sqrt(np.maximum(variances, 0) / max(variances.max(), TINY))
    thin = (widths < _THIN) & (widths > _COLLAPSED)
    return (np.where(thin, 2 * widths, 1.0), axes) if thin.any() else (1.0, None)


class Walker:
    """Moves clouds, and steers its step towards a rate of acceptance unless it is given a correlation."""

    def __init__(
        self, margin: Margin, rng: Generator, correlation: float | None = None, acceptance: float = ACCEPTANCE
    ) -> None:
        self.margin, self.rng, self._acceptance = margin, rng, acceptance
        self.adapts = correlation is None
        self.step = _FIRST_STEP if correlation is None else math.sqrt(1 - correlation**2)

    def walk(self, cloud: Cloud, threshold: Array | float, steps: int, spread: float = 1.0) -> list[Cloud]:
        """The cloud after each step. The step changes only between walks, so that each has one kernel."""
        states, accepted = [], 0.0
        factors, axes = _thinness(cloud.points) if self.adapts else (1.0, None)
        for _ in range(steps):
            cloud, share = move(cloud, threshold, self.margin, self.step * factors, self.rng, spread, axes)
            states.append(cloud)
            accepted += share / steps
        if self.adapts and steps:
            gain = 2 * min(1.0, math.sqrt(len(cloud) * steps / _PROPOSALS_FOR_FULL_GAIN))
            self.step = min(
                1.0, max(_SHORTEST_STEP, self.step * math.exp(gain * (accepted - self._acceptance)))
            )
        return states


def stirred(walker: Walker, cloud: Cloud, threshold: float, steps: int, spread: float = 1.0) -> Cloud:
    """The cloud once a third of it has moved. A small, exploring cloud dies out if too few do."""
    moved = cloud
    for _ in range(_MOST_STIRS):
        moved = walker.walk(moved, threshold, steps, spread)[-1]
        if np.count_nonzero(moved.points[:, 0] != cloud.points[:, 0]) >= len(cloud) / 3:
            break
    return moved


def spread_over(count: int, among: int, rng: Generator) -> Array:
    """`count` seeds among `among` particles, none used again before all have been."""
    return rng.permutation(among)[np.arange(count) % among]


def padded(points: Array, dimension: int, rng: Generator) -> Array:
    """The points, with fresh normals for the coordinates that only a finer level reads."""
    missing = dimension - points.shape[1]
    return np.hstack([points, rng.standard_normal((len(points), missing))]) if missing > 0 else points
