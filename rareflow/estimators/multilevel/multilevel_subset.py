"""Multilevel subset simulation. Ullmann and Papaioannou (2014), Multilevel estimation of rare events.

Each subset F_j lies on the next level, so the subsets are not nested, and eq. (3.5) has denominators:
P = P(F_1) ∏ P(F_j | F_(j-1)) / P(F_(j-1) | F_j). Where a level reads more coordinates than the one
before, they are drawn afresh, which is the paper's MLE-var.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rareflow.estimators.common.mcmc import Cloud, Walker, padded, spread_over
from rareflow.estimators.method import Method, calls_by_work
from rareflow.estimators.multilevel.convergence import convergence_of
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.finest_alone import on_finest_alone
from rareflow.estimators.multilevel.hidden_modes import Subset, last_hiding
from rareflow.estimators.multilevel.level_check import LevelCheck, Measured, check_levels
from rareflow.estimators.options import BURN_IN, CORRELATION, LEVELS, P0, PARTICLES, RUNS
from rareflow.estimators.splitting import splitting, subset
from rareflow.problem import Array, Estimate, Goal, Problem

NAME = "multilevel-subset"
# The share that each subset keeps of the one before. It is larger than on one level, since a wider subset
# overlaps more with that of the next level (the paper's section 4.2).
_DEFAULT_P0 = 0.25
# The first population: the paper's 100 chains.
_PILOT = 1000
# The states that each chain gives, and those that it discards first where subsets are not nested, as in
# section 4.2. Longer chains forget their seeds better, but there are fewer of them.
_CHAIN, _BURN_IN = 10, 10
# Above this denominator the seeds are nearly stationary, and need no burn-in.
_NEARLY_NESTED = 0.95
# Below this one, even chains with a burn-in do not find the rest of their subset.
_DISJOINT = 0.05
# Below this mean denominator, a burn-in may not restore each mode's share, so the coarser level is left out.
_FAR_FROM_NESTED = 0.9
# The product so far is noisy, and its subset need not hold the failure set. A bound is so many times it.
_BOUND_FACTOR = 10
# Subset simulation takes about this share of the calls of moving particles.
_RELATIVE_WORK = 0.75


class _Parted(Exception):
    """The subsets of two levels hardly meet, or a coarse level cannot be climbed."""


class _LeftOut(Exception):
    """Some levels would bias P. `check` has those that remain, and the reason."""

    def __init__(self, check: LevelCheck) -> None:
        self.check = check


class _Factors:
    """The product of eq. (3.5), and the variance of its logarithm from each sample's influence on it."""

    def __init__(self, size: int) -> None:
        self.product, self.by_ancestor, self.by_chain = 1.0, np.zeros(size), 0.0

    def apply(self, inside: Array, ancestors: Array, chains: int, power: int) -> float:
        """Multiply by the share of samples inside, or with a power of -1 divide by it. Returns the share."""
        share = float(inside.mean())
        if share:
            influence = power * (inside / share - 1) / len(inside)
            self.by_ancestor += np.bincount(ancestors, influence, len(self.by_ancestor))
            self.by_chain += float((np.bincount(np.arange(len(inside)) % chains, influence) ** 2).sum())
        self.product = self.product * share**power if share else 0.0
        return share

    @property
    def variance(self) -> float:
        return max(float(self.by_ancestor @ self.by_ancestor), self.by_chain)


@dataclass
class _LevelRecord:
    """Sums over the runs, weighted by their sizes, of what one level added to ln P."""

    log: float = 0.0
    variance: float = 0.0
    denominator: float = 0.0


class _Climb:
    """One population on its way through the subsets, and the position in the ladder of its level."""

    def __init__(self, cloud: Cloud, walker: Walker) -> None:
        self.cloud, self.walker, self.factors = cloud, walker, _Factors(len(cloud))
        self.size, self.position, self.threshold = len(cloud), 0, math.inf
        # The chains that the cloud consists of. The first samples are independent, so each is its own.
        self.chains = len(cloud)

    def refine(self, level: Problem) -> None:
        """Carry the cloud over to the next level."""
        points = padded(self.cloud.points, level.dimension, self.walker.rng)
        self.cloud = Cloud(points, level.margin(points)[:, None], self.cloud.ancestors)
        self.position, self.walker.margin = self.position + 1, level.margin

    @property
    def bound(self) -> float:
        """An upper bound on P, from the subsets so far."""
        return min(1.0, _BOUND_FACTOR * self.factors.product)


class _SubsetSampler:
    """Runs populations up a ladder of levels, and keeps what they show of each level."""

    def __init__(self, ladder: list[Problem], goal: Goal, rng: np.random.Generator) -> None:
        self.ladder, self.options, self.rng = ladder, goal.options, rng
        self.burn_in: dict[int, int] = {}
        self.records: defaultdict[int, _LevelRecord] = defaultdict(_LevelRecord)
        self.size = 0
        # By position in the ladder, the first subset that a population had on that level.
        self.subsets: dict[int, Subset] = {}

    def run(self, size: int, first: bool) -> Generator[Estimate, None, splitting.ParticleRun]:
        """One population: a subset on each level, then more on the finest until one is the failure set."""
        size = max(2, size // _CHAIN) * _CHAIN
        self.size += size
        coarsest = self.ladder[0]
        walker = Walker(coarsest.margin, self.rng, self.options.get("correlation"))
        climb = _Climb(splitting.start(coarsest, size, self.rng), walker)
        for level in self.ladder:
            refined = level is not coarsest
            if refined:
                climb.refine(level)
            if not self._enter_subset(climb, refined):
                raise _Parted
        while climb.threshold > 0:
            bound = climb.bound
            if first:
                yield Estimate(NAME, interval=(0.0, bound))
            if not self._enter_subset(climb, refined=False):
                return splitting.ParticleRun(size, 0.0, bound=bound)
        return splitting.ParticleRun(
            size, climb.factors.product, climb.factors.variance, climb.cloud.failures()
        )

    def _enter_subset(self, climb: _Climb, refined: bool) -> bool:
        """Choose the next subset, take its factors, and fill it with chains. False if it is out of reach."""
        cloud, factors, size, position = climb.cloud, climb.factors, climb.size, climb.position
        product_before, variance_before = factors.product, factors.by_chain
        threshold_before, climb.threshold = climb.threshold, self._threshold(cloud)
        inside = cloud.margins <= climb.threshold
        if not factors.apply(inside, cloud.ancestors, climb.chains, 1) or factors.product < splitting.FLOOR:
            return False
        climb.chains = size // _CHAIN
        seeds = cloud.take(np.flatnonzero(inside)[spread_over(climb.chains, int(inside.sum()), self.rng)])
        record = self.records[position]
        entered = Subset(self.ladder[position], climb.threshold)
        if refined:
            thresholds = (threshold_before, climb.threshold)
            climb.cloud, nested = self._chains_after_change(position, seeds, thresholds, climb.walker)
            record.denominator += size * factors.apply(nested, climb.cloud.ancestors, climb.chains, -1)
            by_chain = nested.reshape(_CHAIN, -1).mean(axis=0)
            error = float(by_chain.std()) / math.sqrt(climb.chains)
            entered = replace(entered, nested=float(nested.mean()), error=error)
        elif climb.threshold > 0 or position < len(self.ladder) - 1:
            climb.cloud = Cloud.join([seeds, *climb.walker.walk(seeds, climb.threshold, _CHAIN - 1)])
        self.subsets.setdefault(position, entered)
        record.log += size * math.log(factors.product / product_before)
        record.variance += size**2 * (factors.by_chain - variance_before)
        return True

    def _threshold(self, cloud: Cloud) -> float:
        """The next subset's threshold. It may rise again from 0, where a finer level fails less often."""
        rank = max(1, round(self.options.get("p0", _DEFAULT_P0) * len(cloud)))
        quantile = float(np.partition(cloud.margins, rank)[rank])
        return max(math.nextafter(quantile, -math.inf), 0.0)

    def _chains_after_change(
        self, position: int, seeds: Cloud, thresholds: tuple[float, float], walker: Walker
    ) -> tuple[Cloud, Array]:
        """Chains in the new subset, which serve as the next sample, and which states lie in the old one."""
        settled = "burn_in" in self.options or position in self.burn_in
        burn_in = self.options.get("burn_in", self.burn_in.get(position, 0))
        while True:
            # All seeds lie in the subset before, so without a burn-in the denominator comes out too large.
            states = walker.walk(seeds, thresholds[1], burn_in + _CHAIN)
            cloud = Cloud.join(states[burn_in:])
            nested = self.ladder[position - 1].margin(cloud.points) <= thresholds[0]
            if settled or nested.mean() >= _NEARLY_NESTED:
                break
            # The chains so far were the burn-in. Later runs take it from the start.
            self.burn_in[position], settled, seeds = _BURN_IN, True, states[-1]
        self.burn_in.setdefault(position, 0)
        if nested.mean() < _DISJOINT:
            raise _Parted
        return cloud, nested

    def measured(self) -> Measured:
        return {
            self.ladder[position].level: {
                "samples": self.size,
                "mean": record.log / self.size,
                "variance": record.variance / self.size,
                "denominator": record.denominator / self.size if position else None,
            }
            for position, record in self.records.items()
        }

    def far_from_nested(self) -> dict[int, float]:
        """The mean denominators that are too low, by the position of the coarser of their two levels."""
        means = {position - 1: record.denominator / self.size for position, record in self.records.items()}
        return {
            position: mean for position, mean in means.items() if position >= 0 and mean < _FAR_FROM_NESTED
        }


def run(problem: Problem, goal: Goal, rng: np.random.Generator) -> Iterator[Estimate]:
    spending = CostBudget(problem, goal)
    level_check = check_levels(problem, rng, goal.options.get("levels"))
    while len(level_check.levels) > 1:
        try:
            yield from _on_levels(level_check, spending, goal, rng)
            return
        except _LeftOut as left_out:
            level_check = left_out.check
        except _Parted:
            level_check = level_check.warning(
                "The subsets of one level could not be carried over to the next."
            )
            break
    yield from on_finest_alone(subset.run(problem, goal, rng), NAME, level_check)


class _Review:
    """Leaves out the levels that would bias P. Those that the user has `chosen` stay, with a remark."""

    def __init__(self, level_check: LevelCheck, sampler: _SubsetSampler, chosen: bool) -> None:
        self.level_check, self.sampler, self.chosen = level_check, sampler, chosen

    def warnings(self) -> tuple[str, ...]:
        """From the denominators of all populations so far."""
        low = self.sampler.far_from_nested()
        if not low:
            return ()
        finding = (
            f"Subsets on neighbouring levels are far from nested (a denominator of {min(low.values()):.2f}), "
            "which can bias P downwards."
        )
        return (self._leave_out(max(low), finding),)

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """From scouts in the subsets of the first population."""
        subsets, probe = list(self.sampler.subsets.values()), self.level_check.probe
        assert probe is not None
        position = last_hiding(subsets, probe, self.sampler.rng)
        if position is None:
            return ()
        hiding, finest = subsets[position].level.level, subsets[-1].level.level
        finding = f"Level {hiding} hides part of a mode in which level {finest} fails, which would bias P."
        return (self._leave_out(position, finding),)

    def _leave_out(self, position: int, finding: str) -> str:
        """Raises `_LeftOut` for the levels up to this position; or if they were chosen, advises it."""
        kept = self.level_check.levels[position + 1 :]
        if self.chosen:
            return f"{finding} Leave out the levels below {kept[0].level}."
        check = replace(self.level_check, levels=kept)
        raise _LeftOut(check.warning(f"{finding} The run starts from level {kept[0].level}."))


def _on_levels(
    level_check: LevelCheck, spending: CostBudget, goal: Goal, rng: np.random.Generator
) -> Iterator[Estimate]:
    sampler, convergence = _SubsetSampler(level_check.levels, goal, rng), None
    review = _Review(level_check, sampler, chosen=LEVELS.name in goal.options)
    for estimate in splitting.Populations(NAME, spending.problem, goal.options, _PILOT, sampler.run).until(
        goal.cov
    ):
        if estimate.probability or estimate.finished:
            estimate = replace(estimate, warnings=review.warnings())
            if convergence is None:
                # In case the budget ends before the scouts are back.
                yield level_check.added_to(replace(estimate, finished=False), sampler.measured())
            estimate = replace(estimate, doubts=review.doubts)
        if not estimate.probability or estimate.failures is None:
            yield level_check.added_to(estimate, {})
            continue
        convergence = convergence or convergence_of(level_check.levels, estimate.failures)
        probability = min(estimate.probability, 1.0)
        estimate = convergence.added_to(replace(estimate, probability=probability))
        estimate = level_check.added_to(estimate, sampler.measured())
        work = _RELATIVE_WORK * spending.problem.calls_per_sample * splitting.work(probability)
        yield spending.with_saving(estimate, work / estimate.cov**2) if estimate.cov else estimate


METHOD = Method(
    name=NAME,
    run=run,
    summary="Multilevel subset simulation refines the level as the nested events become rarer.",
    expected_calls=calls_by_work(850),
    options=(PARTICLES, P0, CORRELATION, BURN_IN, LEVELS, RUNS),
    needs="levels",
)
