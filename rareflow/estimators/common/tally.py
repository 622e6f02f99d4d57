"""The running mean of independent draws, and the failing ones among them."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rareflow.problem import OUT_OF_CALLS, Array, Estimate, Failures, PathHistory, Problem, Stop

_MOST_POINTS, _FEWEST_POINTS, _MOST_NUMBERS = 100_000, 500, 8_000_000


def most_points(dimension: int) -> int:
    """How many failing points to keep, so that memory does not grow with the number of samples."""
    return min(_MOST_POINTS, max(_FEWEST_POINTS, _MOST_NUMBERS // dimension))


def affordable(problem: Problem, wanted: float, calls_each: float | None = None, fewest: int = 1) -> int:
    """As many of the wanted samples as the budget allows. Ends the run if that is too few."""
    count = int(min(wanted, problem.meter.remaining / (calls_each or problem.calls_per_sample)))
    if count < min(fewest, int(wanted)):
        raise Stop(OUT_OF_CALLS)
    return count


def binomial_interval(hits: int, count: int) -> tuple[float, float]:
    """Jeffreys's 95% interval, and the rule of three at either end."""
    if hits in (0, count):
        rest = -math.expm1(math.log(0.05) / count)
        return (0.0, rest) if hits == 0 else (1 - rest, 1.0)
    low, high = special.betaincinv(hits + 0.5, count - hits + 0.5, [0.025, 0.975])
    return float(low), float(high)


class Tally:
    def __init__(self, unit: float = 1.0) -> None:
        """Weights are summed in units of a rough P, so that their squares do not underflow."""
        self.unit = unit
        self.count = self.hits = 0
        self.total = self.squares = self.largest = 0.0
        self._kept: list[Failures] = []
        self._held = 0

    def add(
        self, count: int, points: Array, margins: Array, weights: Array, history: PathHistory | None = None
    ) -> None:
        """`count` draws, of which these contribute."""
        scaled = weights / self.unit
        self.count, self.hits = self.count + count, self.hits + len(weights)
        self.total += float(scaled.sum())
        self.squares += float(scaled @ scaled)
        self.largest = max(self.largest, float(np.abs(scaled).max(initial=0.0)))
        room = min(most_points(points.shape[1]) - self._held, len(weights))
        if room > 0:
            self._kept.append(
                Failures(points, margins, scaled, np.arange(len(weights)), history).take(np.arange(room))
            )
            self._held += room

    @property
    def probability(self) -> float:
        return self.unit * self.total / max(self.count, 1)

    @property
    def work(self) -> float:
        """The relative variance of one draw."""
        return max(self.count * self.squares / self.total**2 - 1, 0.0) if self.total > 0 else math.inf

    @property
    def cov(self) -> float:
        return math.sqrt(self.work / max(self.count - 1, 1))

    @property
    def largest_share(self) -> float:
        """Of the sum of squares, the share of the heaviest draw. If it is large, the variance is in doubt."""
        return self.largest**2 / self.squares if self.squares else 0.0

    @property
    def failures(self) -> Failures | None:
        if len(self._kept) > 1:
            self._kept = [Failures.join(self._kept)]
        return self._kept[0] if self._kept else None

    def estimate(self, method: str) -> Estimate:
        if self.total <= 0:
            return Estimate(method)
        return Estimate(method, min(self.probability, 1.0), self.cov, failures=self.failures)
