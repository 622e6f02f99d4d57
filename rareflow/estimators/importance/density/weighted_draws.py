"""All failing draws so far, weighted as if they came from the mixture of all the densities used.

Cornuet, Marin, Mira and Robert (2012), Adaptive multiple importance sampling. Such weights steer the
fit only: the reported estimate comes from fresh draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rareflow.problem import Array, Failures

# ln(q / φ) at points.
LogRatio = Callable[[Array], Array]


def widened(spread: float) -> LogRatio:
    return lambda points: (
        (1 - spread**-2) * np.einsum("nd,nd->n", points, points) / 2 - points.shape[1] * math.log(spread)
    )


class WeightedDraws:
    def __init__(self, dimension: int) -> None:
        self.points, self.margins = np.empty((0, dimension)), np.empty(0)
        self._log_density = np.empty(0)
        self._sources: list[tuple[int, LogRatio]] = []

    def __len__(self) -> int:
        return len(self.margins)

    def add(self, points: Array, margins: Array, log_ratio: LogRatio) -> None:
        failing = margins <= 0
        new = points[failing]
        earlier = np.full(len(new), -np.inf)
        for count, ratio in self._sources if len(new) else ():
            earlier = np.logaddexp(earlier, math.log(count) + ratio(new))
        self.points, self.margins = (
            np.concatenate([self.points, new]),
            np.concatenate([self.margins, margins[failing]]),
        )
        self._sources.append((len(points), log_ratio))
        if len(self):
            added = math.log(len(points)) + log_ratio(self.points)
            self._log_density = np.logaddexp(np.concatenate([self._log_density, earlier]), added)

    @property
    def weights(self) -> Array:
        """They sum to an estimate of P."""
        return np.exp(-self._log_density)

    def failures(self) -> Failures:
        return Failures(self.points, self.margins, self.weights, np.arange(len(self)))
