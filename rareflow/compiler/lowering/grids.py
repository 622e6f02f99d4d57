"""The points of a coordinate: equal steps, both ends of every pulse, and the ends of a window."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.model import limits
from rareflow.problem import Array

# Points closer than this share of the interval are one point.
_SAME = 1e-10


@dataclass(frozen=True)
class Grid:
    points: Array
    # Marks the limit from the left at the end of a pulse, which shares its point with the next start.
    left: Array
    # As `Timeline.ranks`.
    ranks: Array

    def part(self, rows: Array | slice) -> Grid:
        return Grid(self.points[rows], self.left[rows], self.ranks[rows])

    @property
    def trapezoid(self) -> Array:
        gaps = np.diff(self.points, prepend=self.points[0], append=self.points[-1])
        return (gaps[1:] + gaps[:-1]) / 2


def pulse_count(start: float, end: float, duration: float) -> int:
    count = max(1, math.ceil((end - start) / duration - 1e-9))
    return limits.whole_number(count, "the number of pulses", 1, limits.STEPS)


def pulse_index(points: Array, left: Array, start: float, end: float, duration: float) -> Array:
    index = np.floor((points - start) / duration + np.where(left, -1e-7, 1e-7))
    return np.clip(index, 0, pulse_count(start, end, duration) - 1)


def make_grid(
    start: float, end: float, steps: int, durations: Sequence[float] = (), marks: Sequence[float] = ()
) -> Grid:
    regular, index = np.linspace(start, end, steps + 1), np.arange(steps + 1)
    ranks = np.where((index % 4 == 0) | (index == steps), 2, 1 - index % 2)
    breaks = [start + duration * np.arange(1, pulse_count(start, end, duration)) for duration in durations]
    extra = np.concatenate([np.array([mark for mark in marks if start < mark < end]), *breaks])
    if not len(extra):
        return Grid(regular, np.zeros(steps + 1, bool), ranks)
    points = np.concatenate([regular, extra])
    order = np.argsort(points, kind="stable")
    firsts = np.flatnonzero(np.diff(points[order], prepend=-np.inf) > _SAME * (end - start))
    is_break = np.maximum.reduceat(order > steps, firsts)
    ranks = np.maximum.reduceat(np.concatenate([ranks, np.full(len(extra), 2)])[order], firsts)
    copies = 1 + (is_break & bool(durations))
    left = np.zeros(copies.sum(), bool)
    left[(np.cumsum(copies) - 2)[copies == 2]] = True
    return Grid(np.repeat(points[np.minimum.reduceat(order, firsts)], copies), left, np.repeat(ranks, copies))


def window(grid: Grid, opens: float, closes: float) -> tuple[int, int]:
    """How many instants come before a window, and how many up to its end.

    A pulse that starts as the window opens lies in it, and one that starts as it closes does not.
    """
    slack = _SAME * (grid.points[-1] - grid.points[0])

    def until(moment: float) -> int:
        first = int(np.searchsorted(grid.points, moment - slack))
        return first + 1

    return (0 if opens <= grid.points[0] + slack else until(opens)), until(closes)
