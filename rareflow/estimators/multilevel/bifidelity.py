"""Bifidelity moving particles. Proppe (2021): move counts on two models as a bivariate Poisson variable.

Many particles run on the cheap level, and a few pairs on both. The paper gives no formulas; the most
likely mean count of the finest level is x̄ + ρ (λ_cheap - ȳ), a control variate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import Cloud, Walker, padded
from rareflow.estimators.common.tally import affordable, most_points
from rareflow.estimators.importance import exploration
from rareflow.estimators.method import Levels, Method, Options, calls_by_work
from rareflow.estimators.multilevel import bivariate_poisson
from rareflow.estimators.multilevel.convergence import Convergence, convergence_of
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.coupling import both, difference, signed, within_union
from rareflow.estimators.multilevel.finest_alone import on_finest_alone, particles_alone
from rareflow.estimators.multilevel.level_check import LevelCheck, Measured, check_levels
from rareflow.estimators.options import (
    BURN_IN,
    PARTICLES,
    RUNS,
    Option,
    whole,
)
from rareflow.estimators.splitting import moving_particles, splitting
from rareflow.problem import Array, Estimate, Failures, Goal, Problem

NAME = "bifidelity"
_PILOT_PAIRS, _PILOT_PARTICLES, _MOST_PAIRS = 40, 400, 1000
# Only the moves within the union tell the levels apart. They are few, so they can afford longer chains.
_LONGER = 3
# The mean number of walks that a chain must end in the overlap, and the most that it takes.
_MIXED, _MOST_WALKS = 1.2, 40
PAIRS = Option("pairs", whole(4, 10**4))
CHEAP_LEVEL = Option("cheap_level", whole(0))
_PLATEAU = "The limit state has plateaus, on which the number of moves is not a Poisson variable."


def count_moves(cloud: Cloud, walker: Walker, burn_in: int) -> tuple[Cloud, Array] | None:
    """Move each particle below its own margin until all fail, and count. None if they get stuck.

    Its moves form a Poisson process if it restarts from a particle whose last move crossed that margin.
    """
    size, rng = len(cloud), walker.rng
    points, values, ancestors = cloud.points.copy(), cloud.values.copy(), cloud.ancestors.copy()
    counts, left = np.zeros(size, int), np.full(size, np.inf)
    while (margins := values[:, 0]).max() > 0:
        rows = np.argsort(-margins)[: max(1, size // 5)]
        rows = rows[margins[rows] > 0]
        below = margins < margins[rows, None]
        crossed = below & (left >= margins[rows, None])
        crossed[0] = crossed[0] if crossed[0].any() else below[0]
        if not crossed[0].any() or counts.mean() > -math.log(splitting.FLOOR):
            return None
        rows, crossed = rows[crossed.any(axis=1)], crossed[crossed.any(axis=1)]
        seeds = np.where(crossed, rng.random(crossed.shape), -1).argmax(axis=1)
        thresholds = np.nextafter(margins[rows], -np.inf)
        moved = walker.walk(Cloud(points[seeds], values[seeds], ancestors[seeds]), thresholds, burn_in)[-1]
        left[rows] = margins[rows]
        points[rows], values[rows], ancestors[rows] = moved.points, moved.values, moved.ancestors
        counts[rows] += 1
    return Cloud(points, values, ancestors), counts


@dataclass(frozen=True)
class Pairs:
    fine_counts: Array
    cheap_counts: Array
    fine: Failures
    cheap: Failures


def pairs(cheap: Problem, fine: Problem, size: int, rng: Generator, burn_in: int) -> Pairs | None:
    """Moves into the union of both failure sets count for both levels; then each goes on within the union."""
    walker = Walker(partial(both, cheap, fine), rng)
    points = rng.standard_normal((size, fine.dimension))
    common = count_moves(Cloud.at(points, walker.margin(points)), walker, burn_in)
    if common is None:
        return None
    cloud, shared = common
    cloud = replace(_mixed(cloud, walker, burn_in), ancestors=np.arange(size))
    ends = []
    for column in (2, 1):
        onward = Walker(partial(within_union, cheap, fine, column), rng)
        onward.step = walker.step
        end = count_moves(replace(cloud, values=cloud.values[:, column, None]), onward, _LONGER * burn_in)
        if end is None:
            return None
        ends.append(end)
    (on_fine, fine_moves), (on_cheap, cheap_moves) = ends
    return Pairs(shared + fine_moves, shared + cheap_moves, on_fine.failures(), on_cheap.failures())


def _mixed(cloud: Cloud, walker: Walker, burn_in: int) -> Cloud:
    """A population arrives in a few families, each of which sides with one level. Walk until they forget.

    A chain changes sides through the overlap of the two sets, so the smaller that is, the longer it takes.
    """
    overlap, walks = 0.0, 0
    while overlap < _MIXED and walks < _MOST_WALKS:
        cloud, walks = walker.walk(cloud, 0.0, burn_in)[-1], walks + 1
        overlap += float(np.mean((cloud.values[:, 1:] <= 0).all(axis=1)))
    return cloud


def _has_plateau(margins: Array) -> bool:
    _, counts = np.unique(margins[(margins > 0) & np.isfinite(margins)], return_counts=True)
    return bool(counts.max(initial=0) > len(margins) / 20)


def _cheapest(ladder: list[Problem], rng: Generator) -> Problem:
    """The level with the least predicted cost, from how its margins differ from the finest's near failure."""
    if len(ladder) == 2:
        return ladder[0]
    finest, nearest, size = ladder[-1], ladder[-2], exploration.PARTICLES
    cloud = splitting.start(nearest, size, rng)
    stage = splitting.last(exploration.follow(cloud, nearest.margin, rng, size, splitting.FLOOR))
    failing = stage.cloud.failures()
    # The mean depth of failing points is the change of margin that changes P by a factor e.
    depth = -float(failing.margins.mean()) if len(failing) else 0.0
    if not 0 < depth < math.inf:
        return nearest
    points, moves = padded(failing.points, finest.dimension, rng), max(1.0, -math.log(stage.reached))
    fine = finest.margin(points)

    def effort(level: Problem) -> float:
        gaps = np.nan_to_num(np.abs(level.margin(points) - fine) / depth, nan=moves)
        disagreement = float(np.minimum(gaps, 50).mean()) + 0.01
        return math.sqrt(moves * level.cost) + math.sqrt(2 * disagreement * (level.cost + finest.cost))

    return min(ladder[:-1], key=effort)


@dataclass(frozen=True)
class _Fit:
    """The most likely mean counts. `variances` are what the cheap particles and the pairs add to ln P."""

    cheap_rate: float
    rate: float
    # The variance of one pair's term.
    scatter: float
    variances: Array
    by_em: float


def _fit(x: Array, y: Array, low: splitting.ParticleRun) -> _Fit:
    count, cheap_mean = len(x), -math.log(low.probability)
    share = bivariate_poisson.shared_fraction(x, y)
    cheap_rate = (low.size * cheap_mean + float(y.sum())) / (low.size + count)
    own_rate = max(float(x.mean() - share * y.mean()), 0.0)
    scatter = max(own_rate + share * (1 - share) * cheap_rate, float(np.var(x - share * y, ddof=1)))
    # The factor 2 allows for imperfect mixing, which makes the pairs of one population alike.
    variances = np.array([share**2 * low.variance + 1e-12, 2 * scatter / count + 1 / count**2])
    rates = (share * cheap_rate + 1e-9, own_rate + 1e-9, (1 - share) * cheap_rate + 1e-9)
    by_em = bivariate_poisson.expectation_maximization(x, y, low.size, cheap_mean, rates, 100)
    return _Fit(cheap_rate, own_rate + share * cheap_rate, scatter, variances, by_em)


class _Sample:
    """The cheap particles and the pairs so far. Arrays hold a figure for each of the two."""

    def __init__(self, cheap: Problem, fine: Problem, burn_in: int, rng: Generator) -> None:
        self.cheap, self.fine, self.burn_in, self.rng = cheap, fine, burn_in, rng
        self.runs: list[splitting.ParticleRun] = []
        self.coupled: list[Pairs] = []
        self.sizes, self.costs, self.calls = np.zeros(2), np.zeros(2), np.zeros(2)

    def add(self, sizes: Array) -> bool:
        """False if particles got stuck. To drop only their population would bias the rest."""
        meter = self.fine.meter
        for side, (size, draw) in enumerate(zip(sizes, (self._add_particles, self._add_pairs))):
            cost, calls = meter.cost, meter.calls
            if size and not draw(int(size)):
                return False
            self.sizes[side] += size
            self.costs[side] += meter.cost - cost
            self.calls[side] += meter.calls - calls
        return True

    def _add_particles(self, size: int) -> bool:
        run = splitting.run_of(
            splitting.last(moving_particles.stages(self.cheap, size, self.rng, self.burn_in))
        )
        room = max(200, most_points(self.fine.dimension) // (1 + len(self.runs)))
        self.runs.append(replace(run, failures=run.failures and run.failures.thinned(room)))
        return any(each.probability for each in self.runs)

    def _add_pairs(self, size: int) -> bool:
        found = pairs(self.cheap, self.fine, size, self.rng, self.burn_in)
        self.coupled += [found] if found else []
        return found is not None

    def fit(self) -> _Fit:
        x = np.concatenate([part.fine_counts for part in self.coupled])
        y = np.concatenate([part.cheap_counts for part in self.coupled])
        return _fit(x, y, splitting.pooled(self.runs))

    def next_sizes(self, fit: _Fit, goal: Goal) -> Array:
        """Both in proportion to √(variance / cost), unless the user has fixed one."""
        each, variances = self.costs / self.sizes, fit.variances * self.sizes
        needed = 1.05 * np.sqrt(variances / each) * np.sqrt(variances * each).sum() / goal.cov**2
        most = [splitting.largest_population(self.cheap), min(_MOST_PAIRS, 4 * self.sizes[1])]
        wanted = np.minimum(np.maximum(needed - self.sizes, [200, _PILOT_PAIRS]), most)
        wanted = np.array(
            [goal.options.get(name, size) for name, size in zip(("particles", "pairs"), wanted)]
        )
        wanted = np.where(needed > self.sizes, wanted, 0)
        calls = 1.1 * float(wanted @ (self.calls / self.sizes))
        percent = affordable(self.fine, 100, calls / 100, fewest=10)
        return np.where(wanted > 0, np.maximum(wanted * percent / 100, [20, 4]), 0).astype(int)

    def failures(self) -> Failures:
        return Failures.join([part.fine for part in self.coupled])

    def telescope(self) -> Failures:
        cheap = splitting.pooled(self.runs).failures
        assert cheap is not None
        parts = [(len(each.fine) / self.sizes[1], difference(each.fine, each.cheap)) for each in self.coupled]
        first = (1.0, replace(cheap, weights=cheap.shares))
        return signed([first, *parts], self.fine.dimension, self.rng.spawn(1)[0])


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    budget, chosen = CostBudget(problem, goal), goal.options.get("cheap_level")
    checked = check_levels(problem, rng, None if chosen is None else [chosen])
    if checked.probe is not None and len(checked.levels) > 1:
        cheap = _cheapest(checked.levels, rng)
        if _has_plateau(checked.probe.margins) or _has_plateau(cheap.margin(checked.probe.points)):
            checked = checked.warning(_PLATEAU)
        else:
            sample = _Sample(
                cheap, problem, goal.options.get("burn_in", moving_particles.DEFAULT_BURN_IN), rng
            )
            for estimate in _rounds(sample, checked, budget, goal):
                yield estimate
                if estimate.finished:
                    return
            checked = checked.warning("The particles got stuck, so that their moves could not be counted.")
    yield from on_finest_alone(particles_alone(goal, budget, rng), NAME, checked)


def _rounds(sample: _Sample, checked: LevelCheck, budget: CostBudget, goal: Goal) -> Iterator[Estimate]:
    """Ends only if particles get stuck."""
    options, rounds, convergence = goal.options, 0, None
    sizes = np.array([options.get("particles", _PILOT_PARTICLES), options.get("pairs", _PILOT_PAIRS)])
    while sample.add(sizes):
        rounds += 1
        convergence = convergence or convergence_of(checked.levels, sample.failures())
        fit = sample.fit()
        estimate = _estimate(sample, fit, checked, convergence)
        assert estimate.probability is not None and estimate.cov is not None
        done = estimate.cov <= goal.cov or rounds >= options.get("runs", math.inf)
        single = splitting.work(estimate.probability) / estimate.cov**2
        yield budget.with_saving(replace(estimate, finished=done), single)
        sizes = sample.next_sizes(fit, goal)


def _estimate(sample: _Sample, fit: _Fit, checked: LevelCheck, convergence: Convergence) -> Estimate:
    low, count, error = splitting.pooled(sample.runs), int(sample.sizes[1]), math.sqrt(fit.variances.sum())
    warnings, doubts = [], []
    if error > 0.5:
        warnings.append(
            f"With {count} pairs the mean move count has a standard error of {error:.2f}, so P is rough. "
            "Use more pairs or a finer cheap level."
        )
    if not abs(fit.by_em - fit.rate) < 0.5 * error:
        doubts.append(
            f"EM moves the mean count from {fit.rate:.3f} to {fit.by_em:.3f}, so that was no maximum."
        )
    check = (
        f"Level {sample.cheap.level} is the cheap one, with {count} pairs. "
        f"EM gives a mean count of {fit.by_em:.3f}, the direct maximum {fit.rate:.3f}."
    )
    estimate = Estimate(
        NAME,
        # The exponential of a noisy mean is too large by half its variance.
        math.exp(-fit.rate - fit.scatter / count / 2),
        error,
        failures=sample.failures(),
        telescope=sample.telescope(),
        doubts=tuple(doubts),
        warnings=tuple(warnings),
        checks=(check,),
    )
    measured: Measured = {
        sample.cheap.level: {
            "samples": low.size,
            "mean": -fit.cheap_rate,
            "variance": low.variance * low.size,
        },
        sample.fine.level: {"samples": count, "mean": fit.cheap_rate - fit.rate, "variance": fit.scatter},
    }
    return checked.added_to(convergence.added_to(estimate), measured)


def _objection(options: Options, numbers: Levels) -> str | None:
    if options.get("cheap_level", numbers[0]) not in (numbers[:-1] or numbers):
        return f"cheap_level must be a level from {numbers[0]} up, below the finest, {numbers[-1]}"
    return moving_particles.needs_moves(NAME, options)


METHOD = Method(
    name=NAME,
    run=run,
    summary="The bifidelity method runs on a cheap level, and corrects it on the finest.",
    expected_calls=calls_by_work(1100),
    options=(PARTICLES, PAIRS, CHEAP_LEVEL, BURN_IN, RUNS),
    objection=_objection,
    needs="levels",
)
