"""One printed number beside its exact value, and how a set of them is judged."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..scores import CONFIDENTLY_WRONG, mean

# A 95% interval reaches this many standard errors either way.
Z95 = 1.96
# The share of the figures that their 95% intervals must cover. More means error bars that say too little.
COVERAGE = (0.92, 0.98)


@dataclass(frozen=True)
class Figure:
    """`deviation` is the error in the figure's own standard errors, or NaN if it was left out or is a bound.

    `covered` is None if it was left out. `warned` says that the run had a warning about this very figure.
    """

    problem: str
    name: str
    truth: float
    value: float | None
    deviation: float
    covered: bool | None
    warned: bool

    @staticmethod
    def with_error(problem: str, name: str, truth: float, value: float, error: float, warned: bool) -> Figure:
        deviation = (value - truth) / error if error else math.inf if value != truth else 0.0
        return Figure(problem, name, truth, value, deviation, abs(deviation) <= Z95, warned)

    @staticmethod
    def with_interval(
        problem: str, name: str, truth: float, value: float, interval: Sequence[float | None], warned: bool
    ) -> Figure:
        """An end may be None, for open. The standard error is that of the side on which the truth lies."""
        low, high = (end if end is not None else sign * math.inf for sign, end in zip((-1, 1), interval))
        reach = value - low if truth < value else high - value
        return Figure.with_error(problem, name, truth, value, reach / Z95, warned)

    @staticmethod
    def left_out(problem: str, name: str, truth: float, warned: bool) -> Figure:
        return Figure(problem, name, truth, None, math.nan, None, warned)

    @property
    def wrong(self) -> bool:
        """Far off, or missing, with no word of it."""
        return not self.warned and (self.covered is None or abs(self.deviation) > CONFIDENTLY_WRONG)


# From a number, the figures of one run: the number chooses the problem, and is the seed.
Trial = Callable[[int], Sequence[Figure]]


def coverage(figures: Sequence[Figure]) -> float:
    return mean(figure.covered for figure in figures if figure.covered is not None)
