"""A population of particles, and the Markov kernel that all splitting methods move it with."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rareflow.problem import Array, Failures, Margin

_ACCEPTANCE = 0.35
# A cloud this much narrower one way than another gets shorter steps that way.
_THIN = 0.08


@dataclass(frozen=True)
class Cloud:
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
            *(
                np.concatenate([getattr(cloud, name) for cloud in clouds])
                for name in ("points", "values", "ancestors")
            )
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
    if count < 24 or dimension == 1:
        return 1.0, None
    centred = points[:256] - points[:256].mean(axis=0)
    if dimension <= min(16, len(np.unique(centred[:, 0])) // 3):
        variances, axes = np.linalg.eigh(centred.T @ centred)
    else:
        variances, axes = np.einsum("nd,nd->d", centred, centred), None
    widths = np.sqrt(np.maximum(variances, 0) / max(variances.max(), 1e-300))
    # A width of nothing at all means too few distinct particles, not a thin set.
    thin = (widths < _THIN) & (widths > 1e-7)
    return (np.where(thin, 2 * widths, 1.0), axes) if thin.any() else (1.0, None)


class Walker:
    """Moves clouds, and steers its step towards 35% acceptance unless it is given a correlation."""

    def __init__(self, margin: Margin, rng: Generator, correlation: float | None = None) -> None:
        self.margin, self.rng = margin, rng
        self.adapts = correlation is None
        self.step = 0.6 if correlation is None else math.sqrt(1 - correlation**2)

    def walk(self, cloud: Cloud, threshold: Array | float, steps: int, spread: float = 1.0) -> list[Cloud]:
        """The cloud after each step. The step changes only between walks, so that each has one kernel."""
        states, accepted = [], 0.0
        factors, axes = _thinness(cloud.points) if self.adapts else (1.0, None)
        for _ in range(steps):
            cloud, share = move(cloud, threshold, self.margin, self.step * factors, self.rng, spread, axes)
            states.append(cloud)
            accepted += share / steps
        if self.adapts and steps:
            gain = 2 * min(1.0, math.sqrt(len(cloud) * steps / 100))
            self.step = min(1.0, max(1e-8, self.step * math.exp(gain * (accepted - _ACCEPTANCE))))
        return states


def stirred(walker: Walker, cloud: Cloud, threshold: float, steps: int, spread: float = 1.0) -> Cloud:
    """For a small, exploring cloud, which dies out if too few move: walk on until a third of it has."""
    moved = cloud
    for _ in range(6):
        moved = walker.walk(moved, threshold, steps, spread)[-1]
        if np.count_nonzero(moved.points[:, 0] != cloud.points[:, 0]) >= len(cloud) / 3:
            break
    return moved


def spread_over(count: int, among: int, rng: Generator) -> Array:
    """`count` seeds among `among` particles, none used again before all have been."""
    return rng.permutation(among)[np.arange(count) % among]


def padded(points: Array, dimension: int, rng: Generator) -> Array:
    """With fresh normals for the coordinates that only a finer level reads."""
    missing = dimension - points.shape[1]
    return np.hstack([points, rng.standard_normal((len(points), missing))]) if missing > 0 else points
