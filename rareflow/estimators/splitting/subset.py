"""Subset simulation with pCN chains.

Ullmann and Papaioannou (2014), Multilevel estimation of rare events, Algorithm 2.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from rareflow.estimators.common.mcmc import ACCEPTANCE, Walker
from rareflow.estimators.method import Method, Options, calls_by_work
from rareflow.estimators.options import CORRELATION, P0, PARTICLES, RUNS
from rareflow.estimators.splitting import splitting
from rareflow.problem import Estimate, Goal, Problem

NAME = "subset"
# The customary share that each subset keeps of the one before.
DEFAULT_P0 = 0.1
# The first population. At the default p0 it starts 128 chains, enough to tell the size of the next.
PILOT = 1280


def populations(
    problem: Problem, options: Options, rng: np.random.Generator, acceptance: float = ACCEPTANCE
) -> splitting.Populations:
    def one_run(size: int, first: bool) -> Generator[Estimate, None, splitting.ParticleRun]:
        renew = splitting.by_chains(Walker(problem.margin, rng, options.get("correlation"), acceptance))
        cloud, keep = splitting.start(problem, size, rng), options.get("p0", DEFAULT_P0)
        return splitting.climbing(NAME, splitting.climb(cloud, keep, renew), first)

    return splitting.Populations(NAME, problem, options, PILOT, one_run)


def run(problem: Problem, goal: Goal, rng: np.random.Generator) -> Iterator[Estimate]:
    return populations(problem, goal.options, rng).until(goal.cov)


METHOD = Method(
    name=NAME,
    run=run,
    summary="Subset simulation takes P as a product of conditional probabilities of nested events.",
    expected_calls=calls_by_work(700),
    options=(PARTICLES, P0, CORRELATION, RUNS),
)
