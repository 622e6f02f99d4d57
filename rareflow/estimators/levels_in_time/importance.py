"""The instants' design points from a cheap level, and paths that a chain of levels scans."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from rareflow.estimators.importance.sampling import NAME
from rareflow.estimators.levels_in_time.guide import Guide, find_guide
from rareflow.estimators.levels_in_time.rungs import Rung, rungs_of
from rareflow.estimators.levels_in_time.scanning import LevelScanner
from rareflow.estimators.multilevel.convergence import Convergence, convergence_of
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.level_check import check_levels
from rareflow.estimators.multilevel.screened import ladder
from rareflow.estimators.time_variant import time_importance
from rareflow.problem import Estimate, Failures, Goal, Problem

# So many failing paths, each at its worst instant, show the bias of the finest level.
_BIAS_PATHS = 192
_NO_GUIDE = "No cheap level stood for the finest at all instants, so the run went on with that alone."


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """As `time_importance.run`, to which it leaves the run if no cheap level stands for the finest."""
    chosen = goal.options.get("levels")
    rungs, budget = rungs_of(problem, chosen), CostBudget(problem, goal)
    if len(rungs) == 1:
        yield from time_importance.run(problem, goal, rng)
        return
    assert problem.timeline is not None
    calls_before, follows_survival = problem.meter.calls_by_level.copy(), problem.timeline.follows_survival
    time_importance.set_scales(problem, rng)
    usable = check_levels(rungs[-1], rng, chosen, keeps_loose=True)
    yield usable.added_to(Estimate(NAME, interval=(0.0, 1.0)), {})
    rungs = [rung for rung in rungs if rung in usable.levels]

    def described(estimate: Estimate) -> Estimate:
        if estimate.finished and estimate.failures:
            estimate = _convergence(rungs, estimate.failures).added_to(estimate)
        return usable.added_to(estimate, {})

    if usable.probe and (guide := find_guide(ladder.from_explored(rungs), usable.probe, goal, rng)):
        for estimate in map(described, _sample(guide, goal, rng)):
            # The finest level alone would have had to make the guide's calls itself. After survival it makes
            # many more in both cases, so those say nothing of a saving.
            calls = (problem.meter.calls_by_level - calls_before)[guide.chain.rungs[0].level]
            yield estimate if follows_survival else budget.with_saving(estimate, calls)
            if estimate.finished:
                return
    usable = replace(usable, checks=(_NO_GUIDE,)) if len(rungs) > 1 else usable
    yield from map(described, time_importance.run(problem, goal, rng))


def _sample(guide: Guide, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    *cheaper, finest = (str(rung.level) for rung in guide.chain.rungs)
    checks = (
        f"The design points were found and checked on level {cheaper[0]}. Level {finest} was compared "
        f"with it at each of them, and showed no other region at {guide.compared} widened points.",
        f"The levels that chose the instants at which to call it: {', '.join(cheaper)}.",
    )
    source = time_importance.PathSource(guide.families, goal.earlier, rng, partial(LevelScanner, guide.chain))
    for estimate in time_importance.sample(source, guide.families, guide.search, goal, rng):
        yield replace(estimate, checks=(*estimate.checks, *checks))


def _convergence(rungs: Sequence[Rung], failures: Failures) -> Convergence:
    """A path's margin changes from level to level as that of its worst instant does."""
    paths, finest = failures.thinned(_BIAS_PATHS), rungs[-1]
    if paths.history is None or len(rungs) == 1:
        return Convergence()
    worst = paths.history.worst_instant
    latents = finest.space.latents(paths.points)[:, worst, np.arange(len(paths))]
    points = finest.joined(np.hstack([finest.space.statics(paths.points), latents.T]), worst)
    return convergence_of(rungs, replace(paths, points=points))
