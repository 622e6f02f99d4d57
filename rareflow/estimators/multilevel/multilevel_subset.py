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

import numpy as np

from rareflow.estimators.common.mcmc import Cloud, Walker, padded, spread_over
from rareflow.estimators.method import Method, calls_by_work
from rareflow.estimators.multilevel.convergence import convergence_of
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.finest_alone import on_finest_alone
from rareflow.estimators.multilevel.level_check import LevelCheck, Measured, check_levels
from rareflow.estimators.options import (
    BURN_IN,
    CORRELATION,
    LEVELS,
    P0,
    PARTICLES,
    RUNS,
)
from rareflow.estimators.splitting import splitting, subset
from rareflow.problem import Array, Estimate, Goal, Problem

NAME = "multilevel-subset"
_CHAIN, _BURN_IN = 10, 10
# Above this denominator the seeds are nearly stationary, and need no burn-in.
_NEARLY_NESTED = 0.95
# Below this one, even chains with a burn-in do not find the rest of their subset.
_DISJOINT = 0.05


class _Parted(Exception):
    """The subsets of two levels hardly meet, or a coarse level cannot be climbed."""


class _Factors:
    """The product, and the variance of its logarithm from each sample's influence on it."""

    def __init__(self, size: int) -> None:
        self.product, self.by_ancestor, self.by_chain = 1.0, np.zeros(size), 0.0

    def apply(self, inside: Array, ancestors: Array, chains: int, power: int) -> float:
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
class _Record:
    """Sums over the runs, weighted by their sizes, of what one level added to ln P."""

    log: float = 0.0
    variance: float = 0.0
    denominator: float = 0.0


class _Sampler:
    def __init__(self, ladder: list[Problem], goal: Goal, rng: np.random.Generator) -> None:
        self.ladder, self.options, self.rng = ladder, goal.options, rng
        self.burn_in: dict[int, int] = {}
        self.records: defaultdict[int, _Record] = defaultdict(_Record)
        self.size = 0

    def run(self, size: int, first: bool) -> Generator[Estimate, None, splitting.ParticleRun]:
        chains, last = max(2, size // _CHAIN), len(self.ladder) - 1
        size = chains * _CHAIN
        self.size += size
        cloud = splitting.start(self.ladder[0], size, self.rng)
        factors = _Factors(size)
        walker = Walker(self.ladder[0].margin, self.rng, self.options.get("correlation"))
        position, threshold, groups, changed = 0, math.inf, size, False
        while True:
            before, threshold = threshold, self._threshold(cloud)
            product, variance, inside = factors.product, factors.by_chain, cloud.margins <= threshold
            if not factors.apply(inside, cloud.ancestors, groups, 1) or factors.product < splitting.FLOOR:
                if position < last or changed:
                    raise _Parted
                return splitting.ParticleRun(size, 0.0, bound=min(1.0, 10 * product))
            finished = threshold == 0 and position == last
            walker.margin = self.ladder[position].margin
            seeds = cloud.take(np.flatnonzero(inside)[spread_over(chains, int(inside.sum()), self.rng)])
            if changed:
                cloud, nested = self._chains_after_change(position, seeds, (before, threshold), walker)
                self.records[position].denominator += size * factors.apply(
                    nested, cloud.ancestors, chains, -1
                )
            elif not finished:
                cloud = Cloud.join([seeds, *walker.walk(seeds, threshold, _CHAIN - 1)])
            self.records[position].log += size * math.log(factors.product / product)
            self.records[position].variance += size**2 * (factors.by_chain - variance)
            if finished:
                return splitting.ParticleRun(size, factors.product, factors.variance, cloud.failures())
            groups, changed = chains, position < last
            if changed:
                position += 1
                points = padded(cloud.points, self.ladder[position].dimension, self.rng)
                cloud = Cloud(points, self.ladder[position].margin(points)[:, None], cloud.ancestors)
            elif first:
                yield Estimate(NAME, interval=(0.0, min(1.0, 10 * factors.product)))

    def _threshold(self, cloud: Cloud) -> float:
        """It may rise again from 0, where a finer level fails much less often than the one before."""
        rank = max(1, round(self.options.get("p0", 0.25) * len(cloud)))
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

    def warnings(self) -> tuple[str, ...]:
        lowest = min(record.denominator for position, record in self.records.items() if position) / self.size
        if lowest >= 0.9:
            return ()
        return (
            f"Subsets on neighbouring levels are far from nested (a denominator of {lowest:.2f}), "
            "which can bias P downwards. Leave out the coarsest levels.",
        )


def run(problem: Problem, goal: Goal, rng: np.random.Generator) -> Iterator[Estimate]:
    budget = CostBudget(problem, goal)
    checked = check_levels(problem, rng, goal.options.get("levels"))
    if len(checked.levels) > 1:
        try:
            yield from _on_levels(checked, budget, goal, rng)
            return
        except _Parted:
            checked = checked.warning("The subsets of one level could not be carried over to the next.")
    yield from on_finest_alone(subset.run(problem, goal, rng), NAME, checked)


def _on_levels(
    checked: LevelCheck, budget: CostBudget, goal: Goal, rng: np.random.Generator
) -> Iterator[Estimate]:
    sampler, convergence = _Sampler(checked.levels, goal, rng), None
    for estimate in splitting.repeat(NAME, budget.problem, goal, 1000, sampler.run):
        if not estimate.probability or estimate.failures is None:
            yield checked.added_to(estimate, {})
            continue
        convergence = convergence or convergence_of(checked.levels, estimate.failures)
        probability = min(estimate.probability, 1.0)
        estimate = convergence.added_to(
            replace(estimate, probability=probability, warnings=sampler.warnings())
        )
        estimate = checked.added_to(estimate, sampler.measured())
        # Subset simulation takes about three quarters of the calls of moving particles.
        work = 0.75 * splitting.work(probability)
        yield budget.with_saving(estimate, work / estimate.cov**2) if estimate.cov else estimate


METHOD = Method(
    name=NAME,
    run=run,
    summary="Multilevel subset simulation refines the level as the nested events become rarer.",
    expected_calls=calls_by_work(850),
    options=(PARTICLES, P0, CORRELATION, BURN_IN, LEVELS, RUNS),
    needs="levels",
)
