"""Bifidelity moving particles. Proppe (2021): move counts on two models as a bivariate Poisson variable.

Many particles run on the cheap level, and a few pairs on both. The paper gives no formulas; the most
likely mean count of the finest level is x̄ + ρ (λ_cheap - ȳ), a control variate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import padded
from rareflow.estimators.common.tally import affordable
from rareflow.estimators.importance import exploration
from rareflow.estimators.method import Levels, Method, Options, calls_by_work
from rareflow.estimators.multilevel import bivariate_poisson
from rareflow.estimators.multilevel.convergence import Convergence, convergence_of
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.coupling import difference, signed
from rareflow.estimators.multilevel.finest_alone import on_finest_alone, particles_alone
from rareflow.estimators.multilevel.level_check import LevelCheck, Measured, check_levels
from rareflow.estimators.multilevel.move_counts import Pairs, pairs
from rareflow.estimators.options import BURN_IN, PARTICLES, RUNS, Option, whole
from rareflow.estimators.splitting import moving_particles, splitting
from rareflow.problem import Array, Estimate, Failures, Goal, Problem

NAME = "bifidelity"
# The first round: few pairs, which are dear, and ten times as many cheap particles.
_PILOT_PAIRS, _PILOT_PARTICLES = 40, 400
# Each move compares all pairs of a population with one another, so that its time grows with their square.
_MOST_PAIRS = 1000
# The variance of a few pairs is rough, so a round adds at most so many times those so far.
_MOST_GROWTH = 4
# Aim a little beyond the target, so that one more round is likely the last.
_OVERSHOOT = 1.05
# A round that does not fit the budget shrinks, by whole percents, but not below this one, nor to fewer pairs.
_PERCENT, _LEAST_PERCENT, _FEWEST_PAIRS = 100, 10, 4
# A cheap level whose particles all fail at once has no variance, which must not divide by 0.
_LEAST_VARIANCE = 1e-12
# From this standard error of ln P, the estimate is too skewed for its error bar to mean much.
_ROUGH_ERROR = 0.5

# Margins have a plateau if more than one in so many of the probe's share a value.
_PLATEAU_ONE_IN = 20
# The moves by which two levels' counts are predicted to differ. One point adds at most the first number,
# as its margin may be infinite. The second is added to all, since even a close level needs some pairs.
_MOST_DISAGREEMENT, _LEAST_DISAGREEMENT = 50, 0.01
PAIRS = Option("pairs", whole(_FEWEST_PAIRS, 10**4))
CHEAP_LEVEL = Option("cheap_level", whole(0))
_STUCK = "The particles got stuck, so that their moves could not be counted."
_PLATEAU = "The limit state has plateaus, on which the number of moves is not a Poisson variable."


def _has_plateau(margins: Array) -> bool:
    """Whether many safe points have one and the same margin."""
    _, counts = np.unique(margins[(margins > 0) & np.isfinite(margins)], return_counts=True)
    return bool(counts.max(initial=0) > len(margins) / _PLATEAU_ONE_IN)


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
        disagreement = float(np.minimum(gaps, _MOST_DISAGREEMENT).mean()) + _LEAST_DISAGREEMENT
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


def _fit(x: Array, y: Array, low: splitting.ParticleRun) -> _Fit:
    """The fit to the pairs' counts, x on the finest level and y on the cheap one, and to the cheap run."""
    count, cheap_mean = len(x), -math.log(low.probability)
    share = bivariate_poisson.shared_fraction(x, y)
    cheap_rate = (low.size * cheap_mean + float(y.sum())) / (low.size + count)
    own_rate = max(float(x.mean() - share * y.mean()), 0.0)
    scatter = max(own_rate + share * (1 - share) * cheap_rate, float(np.var(x - share * y, ddof=1)))
    # The factor 2 allows for imperfect mixing, which makes the pairs of one population alike.
    variances = np.array([share**2 * low.variance + _LEAST_VARIANCE, 2 * scatter / count + 1 / count**2])
    return _Fit(cheap_rate, own_rate + share * cheap_rate, scatter, variances)


class _Sample:
    """The cheap particles and the pairs so far. Arrays hold a figure for each of the two."""

    def __init__(self, cheap: Problem, fine: Problem, burn_in: int, rng: Generator) -> None:
        self.cheap, self.fine, self.burn_in, self.rng = cheap, fine, burn_in, rng
        self.runs: list[splitting.ParticleRun] = []
        self.coupled: list[Pairs] = []
        self.sizes, self.costs, self.calls = np.zeros(2), np.zeros(2), np.zeros(2)

    def add(self, sizes: Array) -> bool:
        """Add a round. False if particles got stuck: to drop only their population would bias the rest."""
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
        self.runs.append(splitting.thinned(run, self.fine.dimension, len(self.runs) + 1))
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
        """The next round's particles and pairs, as √(variance / cost), unless the user has fixed one."""
        each, variances = self.costs / self.sizes, fit.variances * self.sizes
        needed = _OVERSHOOT * np.sqrt(variances / each) * np.sqrt(variances * each).sum() / goal.cov**2
        most = [splitting.largest_population(self.cheap), min(_MOST_PAIRS, _MOST_GROWTH * self.sizes[1])]
        wanted = np.minimum(
            np.maximum(needed - self.sizes, [splitting.TRUSTED_PARTICLES, _PILOT_PAIRS]), most
        )
        wanted = np.array(
            [goal.options.get(name, size) for name, size in zip(("particles", "pairs"), wanted)]
        )
        return self._within_calls(np.where(needed > self.sizes, wanted, 0))

    def _within_calls(self, wanted: Array) -> Array:
        """Both sizes, scaled alike to the calls that remain."""
        calls = splitting.CALLS_ALLOWANCE * float(wanted @ (self.calls / self.sizes))
        percent = affordable(self.fine, _PERCENT, calls / _PERCENT, fewest=_LEAST_PERCENT)
        sizes = np.maximum(wanted * percent / _PERCENT, [splitting.SMALLEST_PILOT, _FEWEST_PAIRS])
        return np.where(wanted > 0, sizes, 0).astype(int)

    def failures(self) -> Failures:
        return Failures.join([part.fine for part in self.coupled])

    def telescope(self) -> Failures:
        cheap = splitting.pooled(self.runs).failures
        assert cheap is not None
        parts = [(len(each.fine) / self.sizes[1], difference(each.fine, each.cheap)) for each in self.coupled]
        first = (1.0, replace(cheap, weights=cheap.shares))
        return signed([first, *parts], self.fine.dimension, self.rng.spawn(1)[0])


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    spending, chosen = CostBudget(problem, goal), goal.options.get("cheap_level")
    level_check = check_levels(problem, rng, None if chosen is None else [chosen])
    if level_check.probe is not None and len(level_check.levels) > 1:
        cheap = _cheapest(level_check.levels, rng)
        if _has_plateau(level_check.probe.margins) or _has_plateau(cheap.margin(level_check.probe.points)):
            level_check = level_check.warning(_PLATEAU)
        else:
            burn_in = goal.options.get("burn_in", moving_particles.DEFAULT_BURN_IN)
            sample = _Sample(cheap, problem, burn_in, rng)
            for estimate in _rounds(sample, level_check, spending, goal):
                yield estimate
                if estimate.finished:
                    return
            level_check = level_check.warning(_STUCK)
    yield from on_finest_alone(particles_alone(goal, spending, rng), NAME, level_check)


def _rounds(sample: _Sample, level_check: LevelCheck, spending: CostBudget, goal: Goal) -> Iterator[Estimate]:
    """An estimate after each round. They end only if particles get stuck."""
    options, rounds, convergence = goal.options, 0, None
    sizes = np.array([options.get("particles", _PILOT_PARTICLES), options.get("pairs", _PILOT_PAIRS)])
    while sample.add(sizes):
        rounds += 1
        convergence = convergence or convergence_of(level_check.levels, sample.failures())
        fit = sample.fit()
        estimate = _estimate(sample, fit, level_check, convergence)
        assert estimate.probability is not None and estimate.cov is not None
        done = estimate.cov <= goal.cov or rounds >= options.get("runs", math.inf)
        single = splitting.work(estimate.probability) / estimate.cov**2
        yield spending.with_saving(replace(estimate, finished=done), single)
        sizes = sample.next_sizes(fit, goal)


def _estimate(sample: _Sample, fit: _Fit, level_check: LevelCheck, convergence: Convergence) -> Estimate:
    low, count, error = splitting.pooled(sample.runs), int(sample.sizes[1]), math.sqrt(fit.variances.sum())
    warnings = []
    if error > _ROUGH_ERROR:
        warnings.append(
            f"With {count} pairs the mean move count has a standard error of {error:.2f}, so P is rough. "
            "Use more pairs or a finer cheap level."
        )
    check = f"Level {sample.cheap.level} is the cheap one, with {count} pairs."
    estimate = Estimate(
        NAME,
        # The exponential of a noisy mean is too large by half its variance.
        math.exp(-fit.rate - fit.scatter / count / 2),
        error,
        failures=sample.failures(),
        telescope=sample.telescope(),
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
    return level_check.added_to(convergence.added_to(estimate), measured)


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
