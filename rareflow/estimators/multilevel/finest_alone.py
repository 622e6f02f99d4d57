"""What a leveled method does when no coarse level is of use."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.tally import affordable
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.level_check import LevelCheck
from rareflow.estimators.splitting import moving_particles, splitting
from rareflow.problem import (
    Estimate,
    Goal,
)


def on_finest_alone(estimates: Iterator[Estimate], method: str, found: LevelCheck) -> Iterator[Estimate]:
    found = found.warning(f"Only the finest level is of use, so {method} ran on it alone and saves nothing.")
    for estimate in estimates:
        yield found.added_to(replace(estimate, method=method), {})


def particles_alone(goal: Goal, budget: CostBudget, rng: Generator) -> Iterator[Estimate]:
    """Moving particles on the finest level, to the target or for what is left of the budget."""
    problem, burn_in = budget.problem, goal.options.get("burn_in", moving_particles.DEFAULT_BURN_IN)
    if budget.limit is None:
        yield from moving_particles.run(problem, replace(goal, options={"burn_in": burn_in}), rng)
        return
    runs: list[splitting.ParticleRun] = []
    size, start = int(np.clip(budget.left / 300, 20, 256)), budget.spent
    while True:
        stages = moving_particles.stages(problem, size, rng, burn_in)
        runs.append((yield from splitting.climbing(moving_particles.NAME, stages, not runs)))
        total = splitting.pooled(runs)
        each = (budget.spent - start) / total.size
        wanted = min(budget.left / each, splitting.largest_population(problem))
        # As without a budget, the error bar of a few dozen particles is not to be trusted.
        done = wanted < 50
        yield replace(
            splitting.estimate_of(moving_particles.NAME, total), finished=done and total.size >= 200
        )
        if done:
            return
        size = affordable(problem, wanted, 1.1 * each, fewest=50)
