"""Crude Monte Carlo, in batches that each have a random stream of their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.tally import Tally, affordable, binomial_interval
from rareflow.estimators.method import ASSUMED_PROBABILITY, Method, calls_by_work
from rareflow.problem import Estimate, Goal, Problem

T = TypeVar("T")

NAME = "monte-carlo"
FIRST_WAVE = 256
# Without a budget, the search for a first failure ends after this many random numbers, or solver calls.
_PATIENCE, _SOLVER_PATIENCE = 2 * 10**8, 10**6
_BATCHES_PER_WAVE = 128


def in_batches(
    problem: Problem, rng: Generator, count: int, size: int, work: Callable[[Generator, int], T]
) -> list[T]:
    """Streams go by batch, never by thread, so that the result does not depend on the threads."""
    sizes = [min(size, count - start) for start in range(0, count, size)]
    streams = rng.spawn(len(sizes))
    if problem.threads == 1 or len(sizes) < 4:
        return list(map(work, streams, sizes))
    pool = ThreadPoolExecutor(problem.threads)
    try:
        return list(pool.map(work, streams, sizes))
    finally:
        pool.shutdown(cancel_futures=True)


def patience(problem: Problem) -> float:
    """How many samples without a failure end a run that has no budget."""
    meter = problem.meter
    if meter.max_calls is not None or meter.deadline < np.inf:
        return np.inf
    if not problem.cheap:
        return max(_SOLVER_PATIENCE // problem.calls_per_sample, 10 * FIRST_WAVE)
    return _PATIENCE // max(problem.dimension, problem.calls_per_sample, 4)


def run(problem: Problem, goal: Goal, rng: Generator, tally: Tally | None = None) -> Iterator[Estimate]:
    tally = tally or Tally()
    while True:
        if tally.count:
            done = tally.cov <= goal.cov and tally.count >= min(4 / goal.cov, 1e5) and tally.hits >= 10
            hopeless = tally.hits == 0 and tally.count >= patience(problem)
            interval = binomial_interval(tally.hits, tally.count)
            yield replace(tally.estimate(NAME), interval=interval, finished=done or hopeless)
            if done or hopeless:
                return
        count = affordable(problem, _next_wave(problem, tally, goal.cov))
        batches = in_batches(problem, rng, count, problem.batch, problem.crude)
        points, margins = (np.concatenate(parts) for parts in zip(*batches))
        tally.add(count, points, margins, np.ones(len(margins)))


def _next_wave(problem: Problem, tally: Tally, cov: float) -> float:
    if not problem.cheap:
        # A fixed schedule: a stored run is then a prefix of one with a tighter target.
        return FIRST_WAVE * max(1, min(tally.count // (12 * FIRST_WAVE), 512))
    missing = 1.02 * tally.work / cov**2 - tally.count
    # A first guess at the size rests on few failures, so close only part of a wide gap.
    wanted = min(missing, 3 * tally.count) if tally.hits < 100 else missing
    return max(
        FIRST_WAVE,
        tally.count // 50 if missing > 0 and tally.count < 1e6 else 0,
        min(wanted, _BATCHES_PER_WAVE * problem.batch),
    )


METHOD = Method(
    name=NAME,
    run=run,
    summary="Monte Carlo counts the failures among independent samples of the inputs.",
    expected_calls=calls_by_work(1 / ASSUMED_PROBABILITY),
    crude=True,
)
