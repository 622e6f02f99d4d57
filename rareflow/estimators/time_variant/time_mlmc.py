"""Multilevel Monte Carlo over nested time grids.

A multilevel simulation method for time-variant reliability analysis (2021), Sustainability 13, 3646,
section 3.2. A finer grid holds the coarser one and reads the same path, so each correction is the
probability that a path fails on this grid but not on the one before.

Two departures. The paper's step 3 takes all corrections as equal, which makes its step 4 choose crude
Monte Carlo every time; here the pilot takes them to halve, and the choice waits for measured variances.
And a path is evaluated on the coarser grid only if it fails at a new instant, which halves the calls.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators import monte_carlo
from rareflow.estimators.common.tally import Tally, affordable, binomial_interval
from rareflow.estimators.method import ASSUMED_PROBABILITY, Method
from rareflow.estimators.options import Option, whole
from rareflow.problem import Array, Estimate, Failures, Goal, GridRow, Memory, Problem, Timeline

NAME = "time-mlmc"
# The pilot's 25 failures give the c.o.v. of 0.2 of eq. (30).
_PILOT_HITS = 25
# The paths that each level starts with, and those that set the scales of the comparisons.
_FEWEST_PATHS = 64
# Each round of the pilot is this much longer: a larger factor overshoots, a smaller one takes more rounds.
_PILOT_GROWTH = 1.5
# What a level that has seen no event counts instead, as under Jeffreys's prior.
_NO_EVENT = 0.5
# Most paths are evaluated on the coarsest grid alone, which has about so many instants.
_COARSE_INSTANTS = 17
# The coarsest grid has at least so many steps. Fewer are cheaper, but leave more to the corrections.
_DEFAULT_COARSE_STEPS = 10
COARSE_STEPS = Option("coarse_steps", whole(1))
# So that a ratio of steps that is a power of 2 is not rounded down.
_ROUNDING = 1e-9

# The random numbers in one batch of paths: few with formulas, so that they stay in the processor's cache,
# and more with a solver, whose workers need large batches.
_BATCH_NUMBERS, _SOLVER_BATCH_NUMBERS = 2**20, 2**22
# A formula holds several arrays over the instants at once, so each instant counts as so many numbers.
_NUMBERS_AN_INSTANT = 8
# With fewer paths in a batch its overhead dominates; with more batches at once, so do their failing points.
_SMALLEST_BATCH, _BATCHES_AT_ONCE = 16, 32

# The logarithm of eq. (26)'s common factor is sought up to this, in so many halvings: far beyond any
# number of paths that could be run, and far finer than one path.
_LARGEST_LOG_SCALE, _BISECTIONS = 100.0, 50
# At this c.o.v., or twice the target, the variances are good enough to choose between levels and none.
_COV_TO_CHOOSE = 0.1
# One step divides the c.o.v. by the first factor, which doubles the paths, while it is over _FAR times the
# target, and then by the second. Longer steps would follow rough variances too far.
_LONG_STEP, _SHORT_STEP, _FAR = 1.4, 1.15, 1.5
# The last step aims just below the target, so as not to creep up on it.
_AIM = 0.995
# With states, so many plain paths show how fast the system is. A coarse step may be this long beside its
# time scale: a longer one fails so differently that its correction costs more than the level saves.
_PROBED_PATHS, _LONGEST_STEP = 8, 0.7


def nested_grids(instants: int, coarse_steps: int) -> list[Array]:
    """Every 2^k-th instant and the last, coarsest first."""
    halvings = max(0, math.floor(math.log2(max((instants - 1) / coarse_steps, 1)) + _ROUNDING))
    return [np.union1d(np.arange(0, instants, 2**k), [instants - 1]) for k in range(halvings, -1, -1)]


class _Level(ABC):
    """One term of the sum."""

    # Of its grid; and the calls that a path takes at least.
    steps: int
    least_cost: int

    def __init__(self, problem: Problem, instants: int, rng: Generator) -> None:
        self.problem, self.rng, self.tally, self.calls = problem, rng, Tally(), 0
        numbers = _BATCH_NUMBERS if problem.cheap else _SOLVER_BATCH_NUMBERS
        numbers_a_path = max(problem.dimension, _NUMBERS_AN_INSTANT * instants)
        self.batch = max(_SMALLEST_BATCH, numbers // numbers_a_path)

    @abstractmethod
    def _paths(self, rng: Generator, count: int) -> tuple[Array, Array]:
        """Of `count` new paths, those that count on this level, and their least margins on its grid."""

    def grow(self, size: float) -> None:
        while self.tally.count < size:
            wanted = min(math.ceil(size) - self.tally.count, _BATCHES_AT_ONCE * self.batch)
            count, before = affordable(self.problem, wanted, self.cost), self.problem.meter.calls
            batches = monte_carlo.in_batches(self.problem, self.rng, count, self.batch, self._paths)
            points, margins = (np.concatenate(parts) for parts in zip(*batches))
            self.tally.add(count, points, margins, np.where(margins <= 0, 1.0, -1.0))
            self.calls += self.problem.meter.calls - before

    @property
    def cost(self) -> float:
        """The calls for one path."""
        return max(self.least_cost, self.calls / max(self.tally.count, 1))

    def variance(self, floor: float = _NO_EVENT) -> float:
        """Eq. (27), with a floor on the events: a level that has seen none is not known to be 0."""
        count, hits = self.tally.count, self.tally.hits
        share = min(max(hits, floor), count - floor) / count
        return share * (1 - share * ((self.tally.total / hits) ** 2 if hits else 1.0))


class _GridLevel(_Level):
    """The paths that fail on a grid, but not on the coarser one."""

    def __init__(
        self, problem: Problem, timeline: Timeline, grid: Array, coarser: Array, rng: Generator
    ) -> None:
        self.timeline, self.coarser, self.new = timeline, coarser, np.setdiff1d(grid, coarser)
        self.steps, self.least_cost = len(grid) - 1, len(self.new)
        super().__init__(problem, len(self.new), rng)

    def _paths(self, rng: Generator, count: int) -> tuple[Array, Array]:
        u = rng.standard_normal((self.problem.dimension, count)).T
        least = self.timeline.margins(u, self.new, plain=True).min(axis=1)
        rows = np.flatnonzero(least <= 0)
        if len(self.coarser) and len(rows):
            rows = rows[self.timeline.margins(u[rows], self.coarser, plain=True).min(axis=1) > 0]
        rows = rows[self.timeline.survival(u[rows]) <= 0]
        return u[rows], least[rows]


class _StepLevel(_Level):
    """With states, a coarser grid has other paths. One that fails only there counts as -1."""

    def __init__(self, problem: Problem, coarser: Problem | None, rng: Generator) -> None:
        super().__init__(problem, 0, rng)
        self.coarser, self.steps, self.batch = coarser, problem.calls_per_sample, problem.batch
        self.least_cost = self.steps + (coarser.calls_per_sample if coarser else 0)

    def _paths(self, rng: Generator, count: int) -> tuple[Array, Array]:
        u = rng.standard_normal((self.problem.dimension, count)).T
        least = self.problem.pilot(u)
        rows = (least <= 0) != (self.coarser.pilot(u) <= 0 if self.coarser else False)
        return u[rows], least[rows]


def _levels(problem: Problem, coarse_steps: int, rng: Generator) -> list[_Level]:
    timeline = problem.timeline
    assert timeline is not None
    if problem.memory and problem.calls_per_instant > 1:
        problem.calibrate(rng)
        ladder = [*_coarser_problems(problem, problem.memory, coarse_steps, rng), problem]
        return [_StepLevel(*each) for each in zip(ladder, [None, *ladder], rng.spawn(len(ladder)))]
    grids = nested_grids(len(timeline.times), coarse_steps)
    # On one thread, so that the scales of the comparisons do not depend on which thread comes first.
    first_paths = rng.standard_normal((affordable(problem, _FEWEST_PATHS, len(grids[0])), problem.dimension))
    timeline.margins(first_paths, grids[0], plain=True)
    return [
        _GridLevel(problem, timeline, grid, coarser, stream)
        for grid, coarser, stream in zip(grids, [grids[0][:0], *grids], rng.spawn(len(grids)))
    ]


def _coarser_problems(problem: Problem, memory: Memory, fewest_steps: int, rng: Generator) -> list[Problem]:
    """Coarsest first, each with half the steps of the next, and driven by the same normals."""
    found: list[Problem] = []
    pace, factor = memory.pace(rng.standard_normal((_PROBED_PATHS, problem.dimension))), 2
    while pace * factor <= _LONGEST_STEP and problem.calls_per_sample / factor >= fewest_steps:
        if (thinned := memory.thinned(factor)) is None:
            break
        found, factor = [thinned, *found], 2 * factor
    return found


def allocation(variances: Array, costs: Array, counts: Array, allowed: float) -> Array:
    """The cheapest numbers of paths, no fewer than `counts`, that give the sum this variance.

    Eq. (26), but that a level with no event yet has the variance of its floor, which falls as 1 / N².
    """
    low, high = 0.0, _LARGEST_LOG_SCALE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        scale = math.exp(middle)
        optimal = np.maximum(scale * np.sqrt(variances / costs), np.cbrt(2 * _NO_EVENT * scale**2 / costs))
        sizes = np.maximum(counts, optimal)
        enough = np.maximum(variances / sizes, _NO_EVENT / sizes**2).sum() <= allowed
        low, high = (low, middle) if enough else (middle, high)
    return sizes


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    levels = _levels(problem, goal.options.get("coarse_steps", _DEFAULT_COARSE_STEPS), rng)
    yield from _pilot(levels, problem)
    estimate, chosen = _estimate(levels, problem), False
    while estimate.probability and estimate.cov:
        if estimate.cov <= goal.cov:
            yield replace(_confirmed(estimate, problem), finished=True)
            return
        probability = estimate.probability
        counts, costs, variances = np.array(
            [(level.tally.count, level.cost, level.variance(floor=0.0)) for level in levels], float
        ).T
        if not chosen and estimate.cov <= max(2 * goal.cov, _COV_TO_CHOOSE):
            chosen, allowed = True, (goal.cov * probability) ** 2
            remaining = (allocation(variances, costs, counts, allowed) - counts) @ costs
            if probability * (1 - probability) / allowed * problem.calls_per_sample < remaining:
                checks = ("The levels would not pay, so time-mlmc switched to crude Monte Carlo.",)
                yield from (replace(crude, checks=checks) for crude in monte_carlo.run(problem, goal, rng))
                return
        target = _next_cov(estimate.cov, goal.cov)
        for level, size in zip(levels, allocation(variances, costs, counts, (target * probability) ** 2)):
            level.grow(size)
            yield (estimate := _estimate(levels, problem))


def _next_cov(reached: float, target: float) -> float:
    """The c.o.v. to plan for next. The gap closes in steps, as each improves the variances for the next."""
    step = _LONG_STEP if reached > _FAR * target else _SHORT_STEP
    return max(_AIM * target, reached / step)


def _pilot(levels: list[_Level], problem: Problem) -> Iterator[Estimate]:
    """Equal calls on each level, which is optimal if the corrections halve. It may end with a bound."""
    patience = monte_carlo.patience(problem) * problem.calls_per_sample
    calls_a_path = problem.dimension / monte_carlo.LEAST_NUMBERS_A_SAMPLE
    work = 0.0
    while True:
        for level in levels:
            level.grow(max(work / level.cost, _FEWEST_PATHS))
        estimate, hits = _estimate(levels, problem), sum(level.tally.hits for level in levels)
        # Drawing a path of many inputs takes time too, however few instants are evaluated.
        spent = sum(max(level.calls, level.tally.count * calls_a_path) for level in levels)
        hopeless = not hits and spent >= patience
        yield replace(estimate, finished=hopeless)
        if hopeless or hits >= _PILOT_HITS:
            return
        work = _PILOT_GROWTH * max(levels[0].calls, work)


def _estimate(levels: list[_Level], problem: Problem) -> Estimate:
    probability = sum(level.tally.probability for level in levels)
    if probability <= 0:
        return Estimate(NAME, interval=binomial_interval(0, min(level.tally.count for level in levels)))
    variance = sum(level.variance() / level.tally.count for level in levels)  # eq. (22)
    parts = [
        replace(failures, weights=failures.weights * (level.tally.hits / len(failures) / level.tally.count))
        for level in levels
        if (failures := level.tally.failures)
    ]
    table: tuple[GridRow, ...] = tuple(
        {
            "level": number,
            "steps": level.steps,
            "samples": level.tally.count,
            "calls": level.calls,
            "cost": level.calls * problem.cost,
            "mean": level.tally.probability,
            "variance": level.variance(),
        }
        for number, level in enumerate(levels)
    )
    is_signed = any(isinstance(level, _StepLevel) for level in levels[1:])
    crude = probability * (1 - probability) / variance * problem.calls_per_sample
    saving = crude / sum(level.calls for level in levels) if probability < 1 else None
    return Estimate(
        NAME,
        min(probability, 1.0),
        math.sqrt(variance) / probability,
        failures=None if is_signed else Failures.join(parts),
        telescope=Failures.join(parts) if is_signed else None,
        time_grids=table,
        saving=saving,
    )


def _confirmed(estimate: Estimate, problem: Problem) -> Estimate:
    """With those of the coarser grids' failing paths that the finest confirms, for all that P leaves open."""
    if estimate.telescope is None:
        return estimate
    paths = estimate.telescope.take(estimate.telescope.weights > 0)
    paths = replace(paths, margins=problem.margin(paths.points))
    return replace(estimate, failures=paths.take(paths.margins <= 0) or None)


def _expected_calls(problem: Problem, cov: float) -> float:
    return min(problem.calls_per_sample, _COARSE_INSTANTS) / ASSUMED_PROBABILITY / cov**2


METHOD = Method(
    name=NAME,
    run=run,
    summary="Multilevel Monte Carlo counts failing histories on a coarse time grid, and adds a "
    "correction for each finer one.",
    expected_calls=_expected_calls,
    options=(COARSE_STEPS,),
    needs="time",
    saving_against="Monte Carlo on the finest grid",
)
