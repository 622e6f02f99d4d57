"""Multilevel moving particles.

Proppe (2020), A multilevel moving particles method for reliability estimation.
ln P is a telescoping sum of mean move counts, eq. (8). Common random numbers, which the paper suggests,
do not couple two levels: one different rank parts the populations for good. So a correction moves one
population into the union of both failure sets. Those moves belong to both counts and cancel.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import Cloud, Walker
from rareflow.estimators.common.tally import most_points
from rareflow.estimators.method import Method, calls_by_work
from rareflow.estimators.multilevel.convergence import Convergence, convergence_of
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.coupling import (
    COARSE,
    FINE,
    both,
    difference,
    on_one_level,
    signed,
    within_union,
)
from rareflow.estimators.multilevel.finest_alone import on_finest_alone, particles_alone
from rareflow.estimators.multilevel.level_check import LevelCheck, Measured, check_levels
from rareflow.estimators.options import BUDGET, BURN_IN, LEVELS, PARTICLES
from rareflow.estimators.splitting import moving_particles, splitting
from rareflow.problem import OUT_OF_CALLS, Array, Estimate, Failures, Goal, Problem, Stop

NAME = "mlmp"
# Only steps within the union tell two levels apart, so each chain takes many: more than this would cost
# much beside the climb. Neighbouring states are alike, so at most one in _KEEP_EVERY is kept as a sample.
_AVERAGING_STEPS, _KEEP_EVERY = 40, 4
# Where a level fails in less of the union than this, its particles climb on.
_LEAST_SHARE = 0.1
# Chains that saw no difference may just have missed it. So the variance is at least that of one chain
# whose states differ once in so many.
_UNSEEN_ONE_IN = 9

# The first population of each correction. All levels pay for it, so it is only large enough to plan with.
_PILOT = 100
# To lower ln P by 1 takes about so many moves a particle: (1 - KEEP) / -ln KEEP, rounded up.
_MOVES_A_LOG = 0.9
# That forecast of the pilots' calls is rough, so they may take only this share of those that remain.
_PILOTS_SHARE_OF_CALLS = 0.9
# A pilot's variance is rough, so a term grows by at most this factor before the allocation is revised.
_MOST_GROWTH = 8
# Under a budget, a term that would grow by less than this part is left as it is, so that the run ends.
_LEAST_GROWTH_DIVISOR = 10
# Aim a little beyond the target, so that one more round is likely the last.
_OVERSHOOT = 1.08
# The terms that still grow get at least this share of the allowed variance, lest they grow without bound.
_LEAST_VARIANCE_SHARE = 0.1
# A term with no variance, as between identical levels, must not divide by 0.
_LEAST_VARIANCE = 1e-12
# A last correction whose variance for one particle is below this is harmless, even if it has risen.
_HARMLESS_VARIANCE = 0.1


@dataclass(frozen=True)
class Correction:
    """One population in the union A. Pairs hold the coarse level, then the fine one."""

    size: int
    probabilities: tuple[float, float]
    variance: float
    failures: tuple[Failures, Failures] | None
    # Whether a level fails in so little of A that its particles had to climb on.
    parted: bool


def correction(
    coarse: Problem, fine: Problem, size: int, rng: Generator, burn_in: int = moving_particles.DEFAULT_BURN_IN
) -> Correction:
    """Climb into the union of both failure sets, and measure which share of it each level has."""
    walker = Walker(partial(both, coarse, fine), rng)
    renew = splitting.by_moves(walker, burn_in)
    points = rng.standard_normal((size, fine.dimension))
    cloud = Cloud.at(points, walker.margin(points))
    stage = splitting.last(splitting.climb(cloud, moving_particles.KEEP, renew))
    if not stage.reached:
        return Correction(size, (0.0, 0.0), 1.0, None, True)
    cloud = stage.cloud.take(stage.cloud.margins <= 0)
    cloud = renew(cloud, 0.0, size) if len(cloud) < size else cloud
    ancestors = cloud.ancestors
    cloud, states, failing = _averaged(replace(cloud, ancestors=np.arange(size)), walker)
    shares = failing.mean(axis=0)
    parted, sets = bool(shares.min() < _LEAST_SHARE), []
    for side, column in enumerate((COARSE, FINE)):
        own = on_one_level(states, column)
        if shares[side] < _LEAST_SHARE:
            onward = splitting.by_moves(Walker(partial(within_union, coarse, fine, column), rng), burn_in)
            end = splitting.last(splitting.climb(on_one_level(cloud, column), moving_particles.KEEP, onward))
            own, shares[side] = end.cloud, end.reached
            failing[:, side] = np.bincount(own.ancestors, own.margins <= 0, size)
        sets.append(own.failures())
    probabilities = (stage.reached * float(shares[0]), stage.reached * float(shares[1]))
    if not all(map(len, sets)):
        return Correction(size, probabilities, 1.0, None, True)
    return Correction(size, probabilities, _variance(failing, ancestors), (sets[0], sets[1]), parted)


def _averaged(cloud: Cloud, walker: Walker) -> tuple[Cloud, Cloud, Array]:
    """Chains within the union: their ends, some of their states, and each one's share in either set."""
    walker.adapts = False
    failing, kept = (cloud.values[:, 1:] <= 0).astype(float), [cloud]
    every = max(_KEEP_EVERY, _AVERAGING_STEPS * len(cloud) // most_points(cloud.points.shape[1]))
    for step in range(1, _AVERAGING_STEPS + 1):
        (cloud,) = walker.walk(cloud, 0.0, 1)
        failing += cloud.values[:, 1:] <= 0
        kept += [cloud] if step % every == 0 else []
    return cloud, Cloud.join(kept), failing / (_AVERAGING_STEPS + 1)


def _variance(failing: Array, ancestors: Array) -> float:
    """The variance of the log ratio, by chain or by ancestor, whichever is larger.

    Chains that share an ancestor stay alike.
    """
    influence = failing[:, 1] / failing[:, 1].sum() - failing[:, 0] / failing[:, 0].sum()
    by_ancestor = np.bincount(ancestors, influence)
    unseen = 1 / (_UNSEEN_ONE_IN * len(failing)) ** 2
    return max(float(by_ancestor @ by_ancestor), float(influence @ influence) + unseen)


class _LevelTerm:
    """All populations of one term of the sum: the first level's own, or a correction's."""

    def __init__(self, coarse: Problem | None, fine: Problem, rng: Generator, burn_in: int) -> None:
        self.coarse, self.fine, self.rng, self.burn_in = coarse, fine, rng, burn_in
        self.runs: list[splitting.ParticleRun] = []
        self.corrections: list[Correction] = []
        self.size, self.cost, self.calls = 0, 0.0, 0

    def add(self, size: int) -> None:
        meter = self.fine.meter
        cost, calls, room = meter.cost, meter.calls, most_points(self.fine.dimension)
        if self.coarse is None:
            stages = moving_particles.stages(self.fine, size, self.rng, self.burn_in)
            run = splitting.run_of(splitting.last(stages))
            self.runs.append(splitting.thinned(run, self.fine.dimension, len(self.runs) + 1))
        else:
            found = correction(self.coarse, self.fine, size, self.rng, self.burn_in)
            full = sum(len(run.failures[1]) for run in self.corrections if run.failures) >= room
            self.corrections.append(replace(found, failures=None) if full else found)
        self.size += size
        self.cost += meter.cost - cost
        self.calls += meter.calls - calls

    @property
    def usable(self) -> bool:
        return math.isfinite(self.mean) and all(run.failures for run in self.corrections)

    def _masses(self) -> Array:
        return np.array([np.multiply(run.size, run.probabilities) for run in self.corrections])

    @property
    def mean(self) -> float:
        """This term of ln P. Populations are pooled first, since a small one can lose a region by drift."""
        with np.errstate(all="ignore"):
            if self.coarse is None:
                return float(np.log(splitting.pooled(self.runs).probability))
            coarse, fine = self._masses().sum(axis=0)
            return float(np.log(fine / coarse))

    @property
    def variance(self) -> float:
        if self.coarse is None:
            return splitting.pooled(self.runs).variance
        masses = self._masses()
        shares = (masses / masses.sum(axis=0)).mean(axis=1)
        return float(shares**2 @ [run.variance for run in self.corrections])

    def _sampled(self) -> list[tuple[float, Failures, Failures]]:
        """Each population's share, and its failing points on the coarse and the fine level."""
        kept = [(run.size, *run.failures) for run in self.corrections if run.failures]
        total = sum(size for size, _, _ in kept)
        return [(size / total, coarse, fine) for size, coarse, fine in kept]

    def failures(self) -> Failures:
        """Failing points of the fine level, with weights that sum to 1."""
        if self.coarse is not None:
            return Failures.join(
                [replace(fine, weights=share * fine.shares) for share, _, fine in self._sampled()]
            )
        failures = splitting.pooled(self.runs).failures
        assert failures is not None
        return replace(failures, weights=failures.shares)

    def telescope(self) -> list[tuple[float, Failures]]:
        """This term's part of a mean given failure: eq. (21) of Proppe's paper on sensitivities."""
        if self.coarse is None:
            return [(1.0, self.failures())]
        return [(share, difference(fine, coarse)) for share, coarse, fine in self._sampled()]


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    spending, pilot = CostBudget(problem, goal), goal.options.get("particles", _PILOT)
    burn_in = goal.options.get("burn_in", moving_particles.DEFAULT_BURN_IN)
    level_check = _affordable(
        check_levels(problem, rng, goal.options.get("levels")), spending, pilot, burn_in
    )
    terms = _pilots(level_check.levels, pilot, burn_in, rng) if len(level_check.levels) > 1 else []
    if not terms:
        if len(level_check.levels) > 1:
            level_check = level_check.warning(
                "Two levels fail in such different places that no correction joins them."
            )
        yield from on_finest_alone(particles_alone(goal, spending, rng), NAME, level_check)
        return
    convergence = convergence_of(level_check.levels, terms[-1].failures())
    while True:
        estimate = _estimate(level_check, terms, convergence, rng)
        assert estimate.probability is not None and estimate.cov is not None
        sizes = _allocation(terms, goal.cov, spending.left * problem.cost)
        done = estimate.cov <= goal.cov if spending.limit is None else not sizes.any()
        single = problem.calls_per_sample * splitting.work(estimate.probability) / estimate.cov**2
        yield spending.with_saving(replace(estimate, finished=done), single)
        if done:
            return
        for term, size in zip(terms, _within_calls(terms, sizes, problem.meter.remaining)):
            if size:
                term.add(int(size))


def _affordable(level_check: LevelCheck, spending: CostBudget, pilot: int, burn_in: int) -> LevelCheck:
    """Leave levels out until the pilots, which are a floor on the cost, fit the budgets."""
    ladder, finest = level_check.levels, level_check.levels[-1]
    climb = pilot * (1 - _MOVES_A_LOG * burn_in * math.log(level_check.rough or 1.0))

    def fits(kept: list[Problem]) -> bool:
        # A level serves in two corrections, but the first and the last in one. The first has its own term.
        calls = np.full(len(kept), 2 * (climb + pilot * _AVERAGING_STEPS))
        calls[[0, -1]] /= 2
        calls[0] += 2 * climb
        calls *= finest.calls_per_sample
        cost = float(calls @ [level.cost for level in kept]) / finest.cost
        return bool(calls.sum() <= _PILOTS_SHARE_OF_CALLS * finest.meter.remaining and cost <= spending.left)

    if len(ladder) == 1 or fits(ladder):
        return level_check
    choices = ([ladder[0], ladder[len(ladder) // 2], finest], [ladder[0], finest])
    kept = next((each for each in choices if len(each) < len(ladder) and fits(each)), [finest])
    names = ", ".join(str(level.level) for level in kept)
    return replace(level_check, levels=kept).warning(
        f"The budget is too small for a pilot on every level, so the run keeps only these: {names}."
    )


def _pilots(ladder: list[Problem], size: int, burn_in: int, rng: Generator) -> list[_LevelTerm]:
    """A first population for each term, or no terms if one of them dies out."""
    terms = []
    for coarse, fine, stream in zip([None, *ladder], ladder, rng.spawn(len(ladder))):
        terms.append(_LevelTerm(coarse, fine, stream, burn_in))
        terms[-1].add(2 * size if coarse is None else size)
        if not terms[-1].usable:
            return []
    return terms


def _allocation(terms: list[_LevelTerm], cov: float, left: float) -> Array:
    """Further particles for each term, N_l ∝ √(V_l / C_l), eq. (18), to reach `cov` or to spend `left`.

    A term that has enough already drops out, and the others share again.
    """
    have = np.array([term.size for term in terms], float)
    variances = np.array([max(term.variance, _LEAST_VARIANCE) for term in terms]) * have
    costs = np.array([term.cost for term in terms]) / have
    budgeted, active = left < math.inf, np.ones(len(terms), bool)
    least = np.maximum(splitting.SMALLEST_POPULATION, have / _LEAST_GROWTH_DIVISOR) if budgeted else 0.0
    while active.any():
        effort = np.sqrt(variances * costs)[active].sum()
        if budgeted:
            scale = (left + (costs * have)[active].sum()) / effort
        else:
            allowed = cov**2 - (variances / have)[~active].sum()
            scale = _OVERSHOOT * effort / max(allowed, _LEAST_VARIANCE_SHARE * cov**2)
        extra = scale * np.sqrt(variances / costs) - have
        short = active & (extra < least)
        if not short.any():
            return np.where(active, np.maximum(extra, splitting.SMALLEST_POPULATION), 0)
        active &= ~short
    noisiest = np.arange(len(terms)) == np.argmax(variances / have)
    return np.where(noisiest & (not budgeted), splitting.SMALLEST_POPULATION, 0)


def _within_calls(terms: list[_LevelTerm], sizes: Array, remaining: float) -> Array:
    """Scale all terms alike, so that the first does not take what memory and `max_calls` allow them all."""
    most = [min(splitting.largest_population(term.fine), _MOST_GROWTH * term.size) for term in terms]
    sizes = np.minimum(sizes, most)
    calls = splitting.CALLS_ALLOWANCE * float(sizes @ [term.calls / term.size for term in terms])
    sizes = (sizes * min(1.0, remaining / calls)).astype(int)
    if sizes.max() < splitting.SMALLEST_POPULATION:
        raise Stop(OUT_OF_CALLS)
    return np.where(sizes >= splitting.SMALLEST_POPULATION, sizes, 0)


def _estimate(
    level_check: LevelCheck, terms: list[_LevelTerm], convergence: Convergence, rng: Generator
) -> Estimate:
    means, variances = [term.mean for term in terms], [term.variance for term in terms]
    spreads = [variance * term.size for term, variance in zip(terms, variances)]
    warnings: tuple[str, ...] = ()
    rising = len(terms) > 2 and spreads[-1] > max(2 * max(spreads[1:-1]), _HARMLESS_VARIANCE)
    if rising or terms[-1].corrections[-1].parted:
        warnings += (
            "The variance of the corrections does not fall with the level: "
            "the last two levels fail in different places.",
        )
    parts = [part for term in terms for part in term.telescope()]
    estimate = Estimate(
        NAME,
        min(1.0, math.exp(sum(means))),
        math.sqrt(sum(variances)),
        failures=terms[-1].failures(),
        telescope=signed(parts, level_check.levels[-1].dimension, rng.spawn(1)[0]),
        warnings=warnings,
    )
    measured: Measured = {
        term.fine.level: {"samples": term.size, "mean": mean, "variance": spread}
        for term, mean, spread in zip(terms, means, spreads)
    }
    return level_check.added_to(convergence.added_to(estimate), measured)


METHOD = Method(
    name=NAME,
    run=run,
    summary="Multilevel moving particles runs on a coarse level, and corrects it on each finer one.",
    expected_calls=calls_by_work(1200),
    options=(PARTICLES, BURN_IN, LEVELS, BUDGET),
    objection=lambda options, _: moving_particles.needs_moves(NAME, options),
    needs="levels",
)
