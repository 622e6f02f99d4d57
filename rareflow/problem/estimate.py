"""What an estimator is asked for, and what it hands back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from rareflow.problem.problem import Array, InstantSpace
from rareflow.problem.stand_in import Surrogate


class PathHistory(NamedTuple):
    """When failing paths fail. Each array has one entry a path."""

    first_failure: Array
    worst_instant: Array
    # The path's margin on the grids of a half and of a quarter of the steps.
    on_half_grid: Array
    on_quarter_grid: Array

    @staticmethod
    def of(margins: Array, ranks: Array) -> PathHistory:
        """From margins of shape (paths, instants), and `Timeline.ranks`."""
        half, quarter = (margins.min(axis=1, where=ranks >= rank, initial=np.inf) for rank in (1, 2))
        return PathHistory((margins <= 0).argmax(1), margins.argmin(1), half, quarter)

    def take(self, rows: Array) -> PathHistory:
        return PathHistory(*(column[rows] for column in self))

    @staticmethod
    def join(parts: Sequence[PathHistory]) -> PathHistory:
        return PathHistory(*map(np.concatenate, zip(*parts)))


@dataclass(frozen=True)
class Failures:
    """Weighted failing points. Points of different groups are independent."""

    points: Array
    margins: Array
    weights: Array
    groups: Array
    # For a time-variant event, if known.
    history: PathHistory | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    def take(self, rows: Array) -> Failures:
        history = None if self.history is None else self.history.take(rows)
        return Failures(self.points[rows], self.margins[rows], self.weights[rows], self.groups[rows], history)

    def thinned(self, most: int) -> Failures:
        """At most this many of the points, with weights that keep every mean unbiased."""
        if len(self) <= most:
            return self
        # Systematic resampling; the points come in random order, so that a fixed offset serves.
        picks = np.searchsorted(np.cumsum(self.shares), (np.arange(most) + 0.5) / most)
        rows, copies = np.unique(np.minimum(picks, len(self) - 1), return_counts=True)
        return replace(self.take(rows), weights=copies.astype(float))

    @staticmethod
    def join(parts: Sequence[Failures]) -> Failures:
        """Independent sets as one."""
        offsets = np.cumsum([0, *(part.groups.max(initial=-1) + 1 for part in parts)])
        histories = [part.history for part in parts if part.history is not None]
        return Failures(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.margins for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.groups + offset for part, offset in zip(parts, offsets)]),
            PathHistory.join(histories) if histories else None,
        )


@dataclass(frozen=True)
class Design:
    """What FORM and SORM found. `Estimate.failures` then holds the design points and their shares."""

    # The unit normal at the main design point, towards failure.
    direction: Array
    # A point on each tangent plane, and the derivative of ln P by the margin there.
    contacts: Array
    influences: Array
    # The probability of each mode that has a design point.
    by_mode: Mapping[int, float]


class LevelFigures(TypedDict, total=False):
    """What a method measured of one level's term in its sum."""

    samples: int
    mean: float | None
    variance: float | None
    denominator: float | None


class LevelRow(LevelFigures):
    """One level in the result's table of levels."""

    level: int | None
    calls: int
    cost: float


class GridRow(LevelRow):
    """One time grid, which the result lists as a level."""

    steps: int


class WarmStart:
    """What a run has learnt, for a run on a nearby problem. Only the method that made it looks inside."""


@dataclass(frozen=True)
class Estimate:
    """What every estimator returns. With no failure found, `probability` is None."""

    method: str
    probability: float | None = None
    cov: float | None = None
    # Given where P exp(±1.96 cov) would be wrong, and for a bound.
    interval: tuple[float, float] | None = None
    failures: Failures | None = None
    # Signed weights whose means estimate those given failure, if they do so better than `failures`.
    telescope: Failures | None = None
    design: Design | None = None
    # Whether the estimator has done all that it means to, checks included.
    finished: bool = False
    doubts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # Sentences on what was done and checked.
    checks: tuple[str, ...] = ()
    # The work on each level of the model; or for a method that coarsens time, on each of its grids.
    levels: tuple[LevelRow, ...] = ()
    time_grids: tuple[GridRow, ...] = ()
    # The relative bias of the finest level, and its standard error.
    bias: float | None = None
    bias_error: float | None = None
    saving: float | None = None
    # About how many more calls the target takes, once the error bar can tell. It corrects a forecast.
    calls_to_go: float | None = None
    warm_start: WarmStart | None = None
    surrogate: Surrogate | None = None


@dataclass(frozen=True)
class Goal:
    """The c.o.v. to reach, and the method's options by name."""

    cov: float
    options: Mapping[str, Any] = field(default_factory=dict)
    warm_start: WarmStart | None = None
    # With a warm start: whether to explore from scratch all the same.
    explore: bool = True
    # The instants before a window, if only P is wanted of it. A sampler may then forecast which paths have
    # survived them, which leaves it too few confirmed failures for a curve or for sensitivities.
    earlier: InstantSpace | None = None
    # Points at which an earlier stage of the run saw the model fail.
    leads: Array | None = None
