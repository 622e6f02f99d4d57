"""What moving particles and subset simulation share: the climb, its error bar, and repeated runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rareflow.estimators.common.mcmc import Cloud, Walker, spread_over
from rareflow.estimators.common.outlook import with_outlook
from rareflow.estimators.common.tally import affordable, most_points
from rareflow.estimators.method import Options
from rareflow.problem import Array, Estimate, Failures, Problem

# Below this, a climb gives up and reports a bound.
FLOOR = 1e-50
# One population is bounded in particles and in coordinates, for memory's sake. More runs make up for it.
_MOST_PARTICLES, _MOST_NUMBERS = 50_000, 10_000_000
# A variance from a handful of ancestors can be small by chance, so fewer particles never meet a target.
TRUSTED_PARTICLES = 200
# A small budget shrinks the first population to no less than this, since a smaller one dies out too easily.
SMALLEST_PILOT = 20
# A further population smaller than this is not worth its climb.
SMALLEST_POPULATION = 50
# A first climb takes up to about so many calls a particle.
_CALLS_A_PILOT_PARTICLE = 60
# The next population may cost this much more for each particle than the last, and must still fit the budget.
CALLS_ALLOWANCE = 1.1
# Aim a little beyond the target, and grow by at least this part, so as not to creep up on it.
_OVERSHOOT, _LEAST_GROWTH_DIVISOR = 1.1, 10
# Runs that all died out are given up after so many samples, or once their bound is too low to matter.
_PATIENCE, _NEGLIGIBLE_BOUND = 300_000, 1e-30
# However many runs share the memory for failing points, each keeps enough for its part of a mean over them.
_FEWEST_KEPT_FAILURES = 200
# A long climb reports about so often each time that its length doubles: a report costs a pass over the cloud.
_REPORTS_A_DOUBLING = 16
# As measured on smooth limit states, the work of moving particles grows with ln² P from a floor.
_WORK_A_SQUARED_LOG, _LEAST_WORK = 6, 10
# Refills a cloud from its survivors, below a threshold, to a size.
Renewal = Callable[[Cloud, float, int], Cloud]


@dataclass(frozen=True)
class Stage:
    """The cloud is a sample of {margin <= some threshold}, a set with this probability."""

    cloud: Cloud
    probability: float

    @property
    def reached(self) -> float:
        """The estimate of P."""
        return self.probability * float(np.mean(self.cloud.margins <= 0))


def climb(
    cloud: Cloud, keep: float, renew: Renewal, size: int | None = None, floor: float = FLOOR
) -> Iterator[Stage]:
    """Lower the threshold until the share `keep` fails, or no particle is ahead of the others.

    Particles that tie at the threshold all move, which keeps the estimate unbiased where margins
    have atoms (Bréhier, Gazeau, Goudenège, Lelièvre and Rousset 2016).
    """
    probability, size = 1.0, size or len(cloud)
    while True:
        yield Stage(cloud, probability)
        rank = min(len(cloud) - 1, max(1, round(keep * len(cloud))))
        worst = float(np.partition(cloud.margins, rank)[rank])
        threshold = max(math.nextafter(worst, -math.inf), 0.0)
        survivors = cloud.take(cloud.margins <= threshold)
        if worst <= 0 or not len(survivors) or probability < floor:
            return
        probability *= len(survivors) / len(cloud)
        cloud = renew(survivors, threshold, size)


def by_moves(walker: Walker, burn_in: int) -> Renewal:
    """Each discarded particle restarts from a survivor, and takes `burn_in` steps."""

    def renew(survivors: Cloud, threshold: float, size: int) -> Cloud:
        seeds = survivors.take(spread_over(size - len(survivors), len(survivors), walker.rng))
        return Cloud.join([survivors, walker.walk(seeds, threshold, burn_in)[-1]])

    return renew


def by_chains(walker: Walker) -> Renewal:
    """Each survivor starts a chain, of which every state is kept."""

    def renew(survivors: Cloud, threshold: float, size: int) -> Cloud:
        length, rest = divmod(size, len(survivors))
        states = [survivors, *walker.walk(survivors, threshold, length - 1)]
        if rest:
            states += walker.walk(
                states[-1].take(spread_over(rest, len(survivors), walker.rng)), threshold, 1
            )
        return Cloud.join(states)

    return renew


def last(stages: Iterator[Stage]) -> Stage:
    for stage in stages:  # noqa: B007
        pass
    return stage


@dataclass(frozen=True)
class ParticleRun:
    """One independent population. `probability` is 0 if it died out, and `bound` then holds."""

    size: int
    probability: float
    variance: float = 0.0
    failures: Failures | None = None
    bound: float = 1.0


def run_of(stage: Stage, worths: Array | None = None) -> ParticleRun:
    """The estimate of a climb that ends at this stage, in which each failing particle counts 1, or its worth.

    The relative variance comes from the genealogy (Chan and Lai 2013), so it allows for poor mixing.
    """
    size = len(stage.cloud)
    if not stage.reached:
        # Three standard errors of the climb so far, in the papers' formula doubled for imperfect mixing.
        slack = math.exp(3 * math.sqrt(-2 * math.log(stage.probability) / size))
        share = 3 / size if stage.probability == 1 else 1.0
        return ParticleRun(size, 0.0, bound=min(1.0, stage.probability * slack * share))
    failures = stage.cloud.failures()
    failures = failures if worths is None else replace(failures, weights=worths)
    shares = np.bincount(failures.groups, failures.weights) / failures.weights.sum()
    probability = stage.reached * float(failures.weights.mean())
    return ParticleRun(size, probability, max(float(shares @ shares) - 1 / size, 0.0), failures)


def thinned(run: ParticleRun, dimension: int, runs: int) -> ParticleRun:
    """The run with no more failing points than its share of memory, as one of so many runs."""
    room = max(_FEWEST_KEPT_FAILURES, most_points(dimension) // runs)
    return replace(run, failures=run.failures and run.failures.thinned(room))


def pooled(runs: Sequence[ParticleRun]) -> ParticleRun:
    """Independent runs as one, each weighted by its particles."""
    size = sum(run.size for run in runs)
    masses = np.array([run.size * run.probability for run in runs])
    if not masses.any():
        return ParticleRun(size, 0.0, bound=min(run.bound for run in runs))
    shares = masses / masses.sum()
    variance = sum(share**2 * (run.variance + 1 / run.size) for share, run in zip(shares, runs)) - 1 / size
    parts = [
        replace(run.failures, weights=share * run.failures.shares)
        for share, run in zip(shares, runs)
        if run.failures
    ]
    return ParticleRun(size, float(masses.sum()) / size, max(float(variance), 0.0), Failures.join(parts))


def estimate_of(method: str, run: ParticleRun) -> Estimate:
    if not run.probability:
        return Estimate(method, interval=(0.0, run.bound))
    # If all particles failed at once, the interval is that of the rule of three.
    certain = (1 - 3 / run.size, 1.0) if run.probability == 1 else None
    return Estimate(method, run.probability, math.sqrt(run.variance), certain, run.failures)


def climbing(method: str, stages: Iterator[Stage], first: bool) -> Generator[Estimate, None, ParticleRun]:
    """Follow one climb. Until a first run is done, what it has reached is the best that is known."""
    for count, stage in enumerate(stages):
        if first and count % max(1, count // _REPORTS_A_DOUBLING) == 0:
            yield estimate_of(method, run_of(stage))
    return run_of(stage)


def work(probability: float) -> float:
    """The relative variance, times the calls, of moving particles."""
    return _WORK_A_SQUARED_LOG * math.log(min(probability, 0.5)) ** 2 + _LEAST_WORK


def largest_population(problem: Problem) -> int:
    return max(TRUSTED_PARTICLES, min(_MOST_PARTICLES, _MOST_NUMBERS // problem.dimension))


class Populations:
    """A pilot population, then as many more particles as a target needs, all pooled."""

    def __init__(
        self,
        method: str,
        problem: Problem,
        options: Options,
        first_size: int,
        one_run: Callable[[int, bool], Generator[Estimate, None, ParticleRun]],
    ) -> None:
        self._method, self._problem, self._options = method, problem, options
        self._first_size, self._one_run = first_size, one_run
        self._runs: list[ParticleRun] = []
        self._spent = 0

    @property
    def has_runs(self) -> bool:
        return bool(self._runs)

    def until(self, cov: float) -> Iterator[Estimate]:
        """It may be called again, with a tighter target."""
        problem, runs = self._problem, self._runs
        start = problem.meter.calls - self._spent
        while True:
            if runs:
                total = pooled(runs)
                estimate = with_outlook(estimate_of(self._method, total), self._spent, cov)
                yield replace(estimate, finished=(done := self._is_done(total, cov)))
                if done:
                    return
                size = self._options.get("particles") or self._next_size(total, cov)
            else:
                size = self._options.get("particles") or _pilot_size(problem, self._first_size)
            run = yield from self._one_run(size, not runs)
            runs.append(thinned(run, problem.dimension, len(runs) + 1))
            self._spent = problem.meter.calls - start

    def _is_done(self, total: ParticleRun, cov: float) -> bool:
        met = total.probability > 0 and total.variance <= cov**2 and total.size >= TRUSTED_PARTICLES
        hopeless = not total.probability and (
            total.bound < _NEGLIGIBLE_BOUND or self._spent >= _PATIENCE * self._problem.calls_per_sample
        )
        return met or hopeless or len(self._runs) >= self._options.get("runs", math.inf)

    def _next_size(self, total: ParticleRun, cov: float) -> int:
        wanted = min(max(_missing_particles(total, cov), self._first_size), largest_population(self._problem))
        calls_each = CALLS_ALLOWANCE * self._spent / total.size
        return affordable(self._problem, wanted, calls_each, fewest=SMALLEST_POPULATION)


def _pilot_size(problem: Problem, wanted: int) -> int:
    """The size of the first population: as wanted, unless its climb would not fit the budget."""
    fitting = problem.meter.remaining / (_CALLS_A_PILOT_PARTICLE * problem.calls_per_sample)
    return max(SMALLEST_PILOT, int(min(wanted, fitting)))


def _missing_particles(total: ParticleRun, cov: float) -> float:
    """How many more particles the target needs. If all died out so far, three times as many try again."""
    if not total.probability:
        return 3 * total.size
    return max(total.size * (_OVERSHOOT * total.variance / cov**2 - 1), total.size / _LEAST_GROWTH_DIVISOR)


def start(problem: Problem, size: int, rng: np.random.Generator) -> Cloud:
    """A first population, of plain samples."""
    points = rng.standard_normal((size, problem.dimension))
    return Cloud.at(points, problem.pilot(points))
