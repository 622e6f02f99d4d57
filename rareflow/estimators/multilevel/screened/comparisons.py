"""The margins that draws have had on several levels, and what they let each level say of the finest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rareflow.estimators.multilevel.screened.regression import LEADING, Regression, regress
from rareflow.problem import Array, Problem, fails_without_number, is_measured

# A chain names levels by their positions, cheapest first, and ends with the finest.
Chain = tuple[int, ...]

# A level is regressed on so many before it. Two let it extrapolate an error that falls at a steady rate.
_MEMORY = 2
# The latest so many draws that ended on each level are kept, which bounds the time of a fit.
_KEPT = 1280
# A regression is fitted again once it has been offered so many times the points.
_REFIT_GROWTH = 1.5


@dataclass(frozen=True)
class Forecaster:
    """Each level of a chain but the first, regressed on those before it."""

    chain: Chain
    steps: Sequence[Regression]

    def forecast(self, stage: int, margins: Array, points: Array) -> Array:
        """The finest margin, from a table of margins that is filled up to this stage of the chain.

        NaN where one of those is no number to compute with.
        """
        known = margins[:, self.chain]
        known[~is_measured(known)] = np.nan
        for later, step in enumerate(self.steps[stage:], stage + 1):
            known[:, later] = step(known[:, max(later - _MEMORY, 0) : later], points)
        return known[:, -1]

    def errors(self, margins: Array, points: Array) -> Array:
        """For a full table: each level's margin but the first, less what those before it foretell.

        A collapse that was foretold to be safe counts as a margin of 0.
        """
        known = np.where(is_measured(margins), margins, np.nan)[:, self.chain]
        foretold = np.column_stack(
            [
                step(known[:, max(later - _MEMORY, 0) : later], points)
                for later, step in enumerate(self.steps, 1)
            ]
        )
        collapses = fails_without_number(margins[:, self.chain[1:]]) & (foretold > 0)
        return np.where(collapses, 0.0, known[:, 1:]) - foretold

    @cached_property
    def scatters(self) -> Array:
        """Of the finest margin about the forecast of each stage. The last stage is the truth."""
        # Row k says how each step's own error moves the margin of stage k.
        errors = np.diag([0.0, *(step.scatter for step in self.steps)])
        for later, step in enumerate(self.steps, 1):
            errors[later] += step.slopes @ errors[max(later - _MEMORY, 0) : later]
        return np.append(np.hypot.accumulate(np.abs(errors[-1, :0:-1]))[::-1], 0.0)


class Comparisons:
    """A table of margins has a column for each level, and NaN where a draw was not evaluated."""

    def __init__(self, levels: Sequence[Problem]) -> None:
        self.levels = levels
        self._points = np.empty((0, min(levels[-1].dimension, LEADING)))
        self._margins = self.blank(0)
        self._offered = np.zeros(len(levels), int)
        # By the levels that it reads and predicts: a regression, and the points offered when it was fitted.
        self._fits: dict[Chain, tuple[Regression | None, int]] = {}

    def blank(self, count: int) -> Array:
        return np.full((count, len(self.levels)), np.nan)

    def add(self, points: Array, margins: Array) -> None:
        self._offered += (~np.isnan(margins)).sum(axis=0)
        points = np.concatenate([self._points, points[:, :LEADING]])
        margins = np.concatenate([self._margins, margins])
        last = deepest(margins)
        kept = np.concatenate([np.flatnonzero(last == level)[-_KEPT:] for level in range(len(self.levels))])
        self._points, self._margins = points[kept], margins[kept]

    def forecaster(self, chain: Chain) -> Forecaster | None:
        """None if some level of the chain says nothing of the next."""
        steps = [self._step(chain[max(later - _MEMORY, 0) : later + 1]) for later in range(1, len(chain))]
        return Forecaster(chain, [step for step in steps if step]) if all(steps) else None

    def _step(self, levels: Chain) -> Regression | None:
        step, offered = self._fits.get(levels, (None, 0))
        if self._offered[levels[-1]] >= _REFIT_GROWTH * offered:
            rows = is_measured(self._margins[:, levels]).all(axis=1)
            margins = self._margins[rows][:, levels]
            points = self._points[rows, : self.levels[levels[-1]].dimension]
            step = regress(margins[:, :-1], margins[:, -1], points) or step
            self._fits[levels] = step, int(self._offered[levels[-1]])
        return step


def deepest(margins: Array) -> Array:
    """For each row of a table, the last column that was evaluated."""
    return margins.shape[1] - 1 - (~np.isnan(margins))[:, ::-1].argmax(axis=1)
