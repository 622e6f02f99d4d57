"""Moving particles.

Proppe (2020), InstantSpace reliability based sensitivity analysis with the moving particles method.
Moving k of N particles multiplies P by (N - k) / N; with k = 1 that is the paper's eq. (6).
"""

from __future__ import annotations

from collections.abc import Iterator

from numpy.random import Generator

from rareflow.estimators.common.mcmc import Walker
from rareflow.estimators.splitting import splitting
from rareflow.problem import Estimate, Goal, Problem

NAME = "moving-particles"
BURN_IN = 5
KEEP = 0.75


def stages(
    problem: Problem, size: int, rng: Generator, burn_in: int = BURN_IN, batch: int | None = None
) -> Iterator[splitting.Stage]:
    keep = KEEP if batch is None else 1 - batch / size
    renew = splitting.by_moves(Walker(problem.margin, rng), burn_in)
    return splitting.climb(splitting.start(problem, size, rng), keep, renew)


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    burn_in, batch = goal.options.get("burn_in", BURN_IN), goal.options.get("batch")
    return splitting.repeat(
        NAME,
        problem,
        goal,
        256,
        lambda size, first: splitting.climbing(NAME, stages(problem, size, rng, burn_in, batch), first),
    )
