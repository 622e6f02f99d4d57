"""The cost of a leveled run, in calls of the finest level, and its budget."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from rareflow.problem import Estimate, Goal, Problem

# A saving is only a rough figure, so a run that nearly broke even gets no warning.
_BROKE_EVEN = 0.95


class CostBudget:
    """What one run has spent, and may still spend, in calls of the finest level.

    The meter also holds the cost of earlier runs, as in a sweep.
    """

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self._start = problem, problem.meter.cost
        self.limit: float | None = goal.options.get("budget")

    @property
    def spent(self) -> float:
        return (self.problem.meter.cost - self._start) / self.problem.cost

    @property
    def left(self) -> float:
        return math.inf if self.limit is None else self.limit - self.spent

    def with_saving(self, estimate: Estimate, single_level_calls: float) -> Estimate:
        """Compare the cost with what the finest level alone would have taken for the same error."""
        saving = single_level_calls / self.spent
        if saving >= _BROKE_EVEN or not estimate.finished:
            return replace(estimate, saving=saving)
        warning = (
            f"The levels did not pay: the finest level alone would have cost about {saving:.0%} of this run."
        )
        return replace(estimate, saving=saving, warnings=(*estimate.warnings, warning))


def within_budget(estimates: Iterator[Estimate], spending: CostBudget) -> Iterator[Estimate]:
    """The estimates until the option `budget` is spent, for a method that knows nothing of it."""
    for estimate in estimates:
        yield estimate
        if spending.left <= 0:
            return
