"""Crude Monte Carlo, in batches that each have a random stream of their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.outlook import with_outlook
from rareflow.estimators.common.tally import Tally, affordable, binomial_interval
from rareflow.estimators.method import ASSUMED_PROBABILITY, Method, calls_by_work
from rareflow.problem import Estimate, Goal, Problem

T = TypeVar("T")

NAME = "monte-carlo"
# Samples are drawn in waves, between which the run decides whether to go on. None is smaller than the first.
FIRST_WAVE = 256
# Without a budget, the search for a first failure ends after this many random numbers, or solver calls.
_PATIENCE, _SOLVER_PATIENCE = 2 * 10**8, 10**6
# However many instants a sample has, a solver gets so many samples, or the bound would say nothing.
_LEAST_SOLVER_PATIENCE = 10 * FIRST_WAVE
# A sample has an overhead, so one with few inputs counts as so many random numbers.
LEAST_NUMBERS_A_SAMPLE = 4
# Threads do not pay for their start on fewer batches.
_FEWEST_THREADED_BATCHES = 4

# The c.o.v. is itself an estimate, and is not believed on fewer failures.
_FEWEST_FAILURES = 10
# Where nearly all samples fail the c.o.v. reads 0, while the interval still reaches 3 / N below 1. So N must
# also reach this number over the target, up to a cap that keeps a tight target on a certain event cheap.
_SAMPLES_TIMES_COV, _ENOUGH_IF_CERTAIN = 4, 1e5

# A solver's wave is this part of the samples so far: larger ones overshoot the target, smaller ones leave
# workers idle. It is at most so many first waves.
_SOLVER_WAVE_DIVISOR, _MOST_FIRST_WAVES = 12, 512
# Aim a little beyond the target, or half of all runs would need a further wave.
_OVERSHOOT = 1.02
# So many failures give the size of the run to about a tenth.
_FAILURES_TO_PLAN = 100
# Up to _SHORT_RUN samples, a wave adds at least this part of them, so as not to creep up on the target.
_LEAST_WAVE_DIVISOR, _SHORT_RUN = 50, 1e6
# Bounds the time between two reports of progress.
_BATCHES_PER_WAVE = 128


def in_batches(
    problem: Problem, rng: Generator, count: int, size: int, work: Callable[[Generator, int], T]
) -> list[T]:
    """The results of `work` on `count` samples, in batches of `size`.

    Streams go by batch, never by thread, so that the result does not depend on the threads.
    """
    sizes = [min(size, count - start) for start in range(0, count, size)]
    streams = rng.spawn(len(sizes))
    if problem.threads == 1 or len(sizes) < _FEWEST_THREADED_BATCHES:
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
        return max(_SOLVER_PATIENCE // problem.calls_per_sample, _LEAST_SOLVER_PATIENCE)
    return _PATIENCE // max(problem.dimension, problem.calls_per_sample, LEAST_NUMBERS_A_SAMPLE)


def run(problem: Problem, goal: Goal, rng: Generator, tally: Tally | None = None) -> Iterator[Estimate]:
    tally = tally or Tally()
    while True:
        if tally.count:
            done = _meets_target(tally, goal.cov)
            hopeless = tally.hits == 0 and tally.count >= patience(problem)
            interval = binomial_interval(tally.hits, tally.count)
            found = with_outlook(tally.estimate(NAME), tally.count * problem.calls_per_sample, goal.cov)
            yield replace(found, interval=interval, finished=done or hopeless)
            if done or hopeless:
                return
        count = affordable(problem, _next_wave(problem, tally, goal.cov))
        batches = in_batches(problem, rng, count, problem.batch, problem.crude)
        points, margins = (np.concatenate(parts) for parts in zip(*batches))
        tally.add(count, points, margins, np.ones(len(margins)))


def _meets_target(tally: Tally, cov: float) -> bool:
    """Whether the c.o.v. is small enough, and rests on enough failures and samples to be believed."""
    fewest_samples = min(_SAMPLES_TIMES_COV / cov, _ENOUGH_IF_CERTAIN)
    return tally.cov <= cov and tally.count >= fewest_samples and tally.hits >= _FEWEST_FAILURES


def _next_wave(problem: Problem, tally: Tally, cov: float) -> float:
    """How many samples to draw before the next look at the error."""
    if not problem.cheap:
        # A fixed schedule: a stored run is then a prefix of one with a tighter target.
        return FIRST_WAVE * max(1, min(tally.count // (_SOLVER_WAVE_DIVISOR * FIRST_WAVE), _MOST_FIRST_WAVES))
    missing = _OVERSHOOT * tally.work / cov**2 - tally.count
    # A first guess at the size rests on few failures, so close only part of a wide gap.
    wanted = min(missing, 3 * tally.count) if tally.hits < _FAILURES_TO_PLAN else missing
    least = tally.count // _LEAST_WAVE_DIVISOR if missing > 0 and tally.count < _SHORT_RUN else 0
    return max(FIRST_WAVE, least, min(wanted, _BATCHES_PER_WAVE * problem.batch))


METHOD = Method(
    name=NAME,
    run=run,
    summary="Monte Carlo counts the failures among independent samples of the inputs.",
    expected_calls=calls_by_work(1 / ASSUMED_PROBABILITY),
    crude=True,
)
