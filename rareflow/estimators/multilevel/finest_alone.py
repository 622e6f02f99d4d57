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
from rareflow.problem import Estimate, Goal

# The first population gets a particle for so many calls of the budget. That is several climbs' worth, so
# that most of the budget is spent once the real cost of a particle is known.
_BUDGET_A_PILOT_PARTICLE = 300


def on_finest_alone(
    estimates: Iterator[Estimate], method: str, level_check: LevelCheck
) -> Iterator[Estimate]:
    """A single-level method's estimates, under the leveled method's name and with a warning."""
    level_check = level_check.warning(
        f"Only the finest level is of use, so {method} ran on it alone and saves nothing."
    )
    for estimate in estimates:
        yield level_check.added_to(replace(estimate, method=method), {})


def particles_alone(goal: Goal, spending: CostBudget, rng: Generator) -> Iterator[Estimate]:
    """Moving particles on the finest level, to the target or for what is left of the budget."""
    problem, burn_in = spending.problem, goal.options.get("burn_in", moving_particles.DEFAULT_BURN_IN)
    if spending.limit is None:
        yield from moving_particles.run(problem, replace(goal, options={"burn_in": burn_in}), rng)
        return
    runs: list[splitting.ParticleRun] = []
    fitting, start = spending.left / _BUDGET_A_PILOT_PARTICLE, spending.spent
    size = int(np.clip(fitting, splitting.SMALLEST_PILOT, moving_particles.PILOT))
    while True:
        stages = moving_particles.stages(problem, size, rng, burn_in)
        runs.append((yield from splitting.climbing(moving_particles.NAME, stages, not runs)))
        total = splitting.pooled(runs)
        each = (spending.spent - start) / total.size
        wanted = min(spending.left / each, splitting.largest_population(problem))
        done, trusted = wanted < splitting.SMALLEST_POPULATION, total.size >= splitting.TRUSTED_PARTICLES
        yield replace(splitting.estimate_of(moving_particles.NAME, total), finished=done and trusted)
        if done:
            return
        size = affordable(
            problem, wanted, splitting.CALLS_ALLOWANCE * each, fewest=splitting.SMALLEST_POPULATION
        )
