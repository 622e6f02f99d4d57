"""Moving particles.

Proppe (2020), Local reliability based sensitivity analysis with the moving particles method.
Moving k of N particles multiplies P by (N - k) / N; with k = 1 that is the paper's eq. (6).
"""

from __future__ import annotations

from collections.abc import Iterator

from numpy.random import Generator

from rareflow.estimators.common.mcmc import Walker
from rareflow.estimators.method import Levels, Method, Options, calls_by_work
from rareflow.estimators.options import BATCH, BURN_IN, PARTICLES, RUNS
from rareflow.estimators.splitting import splitting
from rareflow.problem import Estimate, Goal, Problem

NAME = "moving-particles"
# The Markov steps of one move. More make a particle less like its seed, and each costs a call.
DEFAULT_BURN_IN = 5
# The share that stays at each stage. Moving a quarter at once gives batches that arrays and workers can use,
# for a little more variance than moving one at a time.
KEEP = 0.75
# The first population: enough that its error bar is trusted, so that a loose target needs no second.
PILOT = 256


def stages(
    problem: Problem, size: int, rng: Generator, burn_in: int = DEFAULT_BURN_IN, batch: int | None = None
) -> Iterator[splitting.Stage]:
    """The climb of one population."""
    keep = KEEP if batch is None else 1 - batch / size
    renew = splitting.by_moves(Walker(problem.margin, rng), burn_in)
    return splitting.climb(splitting.start(problem, size, rng), keep, renew)


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    burn_in, batch = goal.options.get("burn_in", DEFAULT_BURN_IN), goal.options.get("batch")
    return splitting.Populations(
        NAME,
        problem,
        goal.options,
        PILOT,
        lambda size, first: splitting.climbing(NAME, stages(problem, size, rng, burn_in, batch), first),
    ).until(goal.cov)


def needs_moves(name: str, options: Options) -> str | None:
    """The objection that every method built on moving particles has."""
    if options.get("burn_in") == 0:
        return f"burn_in must be at least 1 for {name}, or no particle would move"
    return None


def _objection(options: Options, levels: Levels) -> str | None:
    if options.get("batch", 0) > options.get("particles", PILOT) // 2:
        return f"batch can be at most half of particles, which is {PILOT} unless you set it"
    return needs_moves(NAME, options)


METHOD = Method(
    name=NAME,
    run=run,
    summary="Moving particles takes P from the number of Markov moves that bring its samples "
    "into the failure region.",
    expected_calls=calls_by_work(650),
    options=(PARTICLES, BURN_IN, BATCH, RUNS),
    objection=_objection,
)
