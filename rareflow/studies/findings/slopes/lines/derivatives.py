"""The derivatives that lines can measure, and how many lines a run can afford."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rareflow.errors import RareflowError
from rareflow.problem import Estimate, Quantity, ReviewProblem
from rareflow.studies.findings.boundary import Mean
from rareflow.studies.findings.slopes.lines.ends import Ends, Sides
from rareflow.studies.findings.slopes.lines.layout import Lines, Unsuited
from rareflow.studies.findings.slopes.lines.means import Means
from rareflow.studies.findings.slopes.lines.missed_modes import MissedModes
from rareflow.studies.findings.slopes.unseen import resolution

# Of a run's cost, what lines are planned to add; and the most, where levels or time make each one dear.
_PLANNED_SHARE, _LARGEST_SHARE = 0.35, 2.0
# Fewer lines give no reliable error bar.
_FEWEST_LINES = 64
# Calls for one line: two gradients, the search for its near end, a look for a far one, and one for gaps.
_CALLS_PER_LINE = 10
# A number must move the ends of so many lines, or its error bar would be a guess.
_FEWEST_MOVED = 3


def along_lines(
    problem: ReviewProblem,
    estimate: Estimate,
    quantities: Sequence[Quantity],
    run_calls: float,
    passed_by: dict[str, float],
) -> dict[str, Mean]:
    """The derivative of ln P by those of the numbers that lines can measure, which may be none.

    `run_calls` is the run's cost, in calls of this level. No number may move a jump of the margin.
    `passed_by` receives the size of each number's effect where hardly a sample lies, which belongs in the
    error bar of any method that goes by the failing samples.
    """
    failures = estimate.failures
    assert failures is not None
    count = _affordable_lines(problem, len(quantities), run_calls)
    if not quantities or not count:
        return {}
    try:
        lines = Lines.through(problem, failures, count)
        ends = Ends(problem, lines)
        sides = Sides(problem, lines, ends.gradients)
        means = Means(failures, lines, ends.controls())
    except Unsuited:
        return {}
    found, missed = {}, MissedModes(problem, estimate)
    for quantity in quantities:
        try:
            values = ends.response(quantity)
            aside = sides.effect(quantity) + missed.effect(quantity)
        except RareflowError:
            # Differences meet the same obstacle, and name it.
            continue
        if not np.isfinite(values.sum() + aside):
            continue
        passed_by[quantity.name] = aside
        if np.count_nonzero(values) >= _FEWEST_MOVED:
            mean = means.of(values, resolution(estimate, quantity))
            found[quantity.name] = replace(mean, variance=mean.variance + aside**2)
    return found


def _affordable_lines(problem: ReviewProblem, numbers: int, run_calls: float) -> int:
    calls_each = _CALLS_PER_LINE * problem.calls_per_sample
    calls_each += numbers * (problem.calls_per_instant if problem.timeline else problem.calls_per_sample)
    count = max(_FEWEST_LINES, int(_PLANNED_SHARE * run_calls / calls_each))
    dear = problem.calls_per_sample > 1 or len(problem.levels) > 1
    if dear and count * calls_each > _LARGEST_SHARE * run_calls:
        return 0
    # Some lines take more steps than planned, and differences may still have to follow.
    count = int(min(count, problem.meter.remaining / (2 * calls_each)))
    return count if count >= _FEWEST_LINES else 0
