"""Importance sampling on a leveled model: learn on a coarse level, and call the finest only where in doubt.

A cheap level predicts failure on the finest with probability p. The finest is called with probability π,
and the mean of w (p + (I - p) / π), or of w p where it is not called, is unbiased however poor p is.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rareflow.estimators.common.tally import Tally, affordable
from rareflow.estimators.design_points import descent
from rareflow.estimators.importance import static
from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.importance.fitter import ProposalFitter
from rareflow.estimators.importance.state import TOLERATED, CarriedDensity
from rareflow.estimators.multilevel.convergence import Convergence, corrections, extrapolated, relative_terms
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.level_check import Measured, check_levels
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Estimate, Failures, Goal, Problem, is_measured

NAME = static.NAME
_PILOT = 192
_LEAST_CHANCE = 0.02
# Past this relative variance of a draw, a density from the coarse levels is trained again on the finest.
_POOR = 8.0
_RESTARTS = 2


@dataclass(frozen=True)
class Screen:
    """The finest margin, regressed on a cheaper level's."""

    level: Problem
    intercept: float
    slope: float
    deviation: float
    eagerness: float = 0.0

    def predict(self, margins: Array) -> Array:
        with np.errstate(invalid="ignore"):
            chance = special.ndtr(-(self.intercept + self.slope * margins) / self.deviation)
        return np.where(is_measured(margins), chance, 0.5)

    def chance_of_call(self, predicted: Array, weights: Array) -> Array:
        return np.clip(self.eagerness * weights * np.sqrt(predicted * (1 - predicted)), _LEAST_CHANCE, 1.0)


def _screen(
    level: Problem, finest: Problem, coarse: Array, fine: Array, weights: Array
) -> tuple[float, Screen] | None:
    """The screen on this level, and its variance times its cost."""
    usable = is_measured(coarse) & is_measured(fine)
    if usable.sum() < 20:
        return None
    near = usable & (np.abs(fine) <= np.quantile(np.abs(fine[usable]), 0.8))
    if not np.ptp(coarse[near]) > 0:
        return None
    slope = float(np.cov(coarse[near], fine[near])[0, 1] / np.var(coarse[near], ddof=1))
    intercept = float(np.mean(fine[near] - slope * coarse[near]))
    deviation = (
        1.5 * float(np.std(fine[near] - slope * coarse[near])) + 1e-3 * float(np.std(fine[near])) + 1e-300
    )
    screen = Screen(level, intercept, slope, deviation)
    predicted = screen.predict(coarse)
    variance = max(float(np.var(weights * predicted)), 0.05)
    screen = replace(screen, eagerness=math.sqrt(level.cost / (finest.cost * variance)))
    chance = screen.chance_of_call(predicted, weights)
    # The larger of what the regression expects and what the pilot showed.
    errors = (predicted * (1 - predicted), ((fine <= 0) - predicted) ** 2)
    added = max(float(np.mean(weights**2 * error / chance)) for error in errors)
    return (variance + added) * (level.cost + finest.cost * float(chance.mean())), screen


def _explored(level: Problem, cov: float, rng: np.random.Generator) -> ProposalFitter | None:
    """A density learnt from scratch and checked. Its estimates may be of a coarse level, so none is shown."""
    fitter = ProposalFitter(level, cov, rng)
    stage = static.quietly(static.explore(fitter, splitting.start(level, 256, rng)))
    passed = len(fitter.density) and static.quietly(static.settle(fitter, stage))
    return fitter if passed else None


def _descent_calls(fitter: ProposalFitter, level: Problem) -> int:
    """About what it takes to move the fitter's design points to this level."""
    return 4 * len(fitter.density) * descent.calls_per_slope(level)


def _carried(previous: ProposalFitter, level: Problem, finest: Problem, cov: float) -> ProposalFitter:
    fitter = ProposalFitter(level, cov, previous.rng)
    cheap = _descent_calls(previous, level) * level.cost <= 2 * _PILOT * finest.cost
    # The check on the finest level needs tangent planes, and would pay more to find them afresh.
    fitter.resume(previous.density.guide(), descend=cheap or level is finest)
    return fitter


def _learn(ladder: list[Problem], cov: float, rng: np.random.Generator) -> ProposalFitter | None:
    """Explore on the coarsest level, then carry the density up. Only the finest needs the full precision."""
    finest, rough = ladder[-1], max(cov, 0.05)
    if len(ladder) == 1:
        return _explored(finest, cov, rng)
    fitter = _explored(ladder[0], rough, rng)
    for level in ladder[1:-1]:
        if fitter is None:
            break
        if len(fitter.density.design_points) and _descent_calls(fitter, finest) <= _PILOT:
            # Its design points can go to the finest level in one step.
            break
        fitter = _carried(fitter, level, finest, rough)
        _, margins, _ = fitter.round(int(np.clip(_PILOT / 2 * finest.cost / level.cost, 128, 2048)))
        if np.mean(margins <= 0) <= 0.05:
            fitter = _explored(level, rough, rng)
    return fitter and _carried(fitter, finest, finest, cov)


@dataclass(frozen=True)
class _Pilot:
    """Draws of the density, their margins on the finest level, and ln(q / φ)."""

    points: Array
    margins: Array
    logs: Array


def _refit(fitter: ProposalFitter, probe: WideSample) -> Generator[Estimate, None, _Pilot | None]:
    """Adapt the density to the finest level, and check it there. None if it does not pass."""
    size = int(np.clip(32 * round(0.25 / fitter.cov), _PILOT, 2 * _PILOT))
    for _ in range(4):
        pilot = _Pilot(*fitter.round(size))
        yield static.from_pool(fitter)
        hits = int((pilot.margins <= 0).sum())
        if hits > 0.15 * size and fitter.density.work < _POOR:
            break
        fitter.improve(hits, size)
    if not len(fitter.pool):
        return None
    if fitter.hunt([probe]) <= 2 * fitter.negligible and fitter.density.work <= _POOR:
        return pilot
    # The coarse levels were a poor guide, so train and check on the finest.
    return (yield from _retrained(fitter, size))


def _retrained(fitter: ProposalFitter, size: int) -> Generator[Estimate, None, _Pilot | None]:
    passed = yield from static.settle(fitter, None)
    return _Pilot(*fitter.round(size)) if passed else None


def run(problem: Problem, goal: Goal, rng: np.random.Generator) -> Iterator[Estimate]:
    """Ends with an unfinished estimate if no density passes its checks."""
    budget = CostBudget(problem, goal)
    checked = check_levels(problem, rng, goal.options.get("levels"))
    giving_up = checked.added_to(Estimate(NAME, interval=(0.0, 1.0)), {})
    yield giving_up
    if checked.probe is None:
        return
    # The checks must be as strict as the error that a budget will buy.
    cov = goal.cov if budget.limit is None else min(goal.cov, math.sqrt(0.5 / budget.limit))
    ladder = [*(level for level in checked.levels if level.cost < problem.cost), problem]
    before = problem.meter.calls_by_level.copy()
    fitter: ProposalFitter | None
    if guide := static.carried_guide(problem, goal):
        fitter = ProposalFitter(problem, cov, rng)
        fitter.resume(guide)
    else:
        fitter = _learn(ladder, cov, rng)
    pilot = None if fitter is None else (yield from _refit(fitter, checked.probe))
    for restart in range(_RESTARTS + 1):
        if fitter is None or pilot is None:
            break
        # The finest level alone would have had to learn the density too, at about as many calls.
        learning = problem.meter.calls_by_level - before
        overhead = max(static.OVERHEAD, learning[ladder[0].level], learning[problem.level])
        plan, estimate = _plan(fitter, checked.levels, pilot), giving_up
        checks = _checks(ladder, plan.screen)
        for estimate in _sample(fitter, plan, goal.cov, budget, may_restart=restart < _RESTARTS):
            draws = max(plan.work / (estimate.cov or 1.0) ** 2, static.FEWEST_DRAWS)
            described = plan.convergence.added_to(
                replace(estimate, checks=checks, warm_start=CarriedDensity(fitter.density.guide))
            )
            yield budget.with_saving(checked.added_to(described, plan.measured), draws + overhead)
        if estimate.finished:
            return
        if restart < _RESTARTS:
            pilot = yield from _retrained(fitter, len(pilot.points))
    yield giving_up


@dataclass(frozen=True)
class _Plan:
    """What the pilot shows on all levels. `work` is the relative variance of a draw that is not screened."""

    screen: Screen | None
    work: float
    measured: Measured
    convergence: Convergence


def _plan(fitter: ProposalFitter, usable: list[Problem], pilot: _Pilot) -> _Plan:
    finest = fitter.problem
    # A level as dear as the finest is called only if it shows how the levels converge.
    ladder = [level for level in usable if level.cost < finest.cost or level in usable[-3:]]
    weights = np.exp(np.minimum(-pilot.logs - math.log(fitter.probability), 50))
    margins = [level.margin(pilot.points) for level in ladder[:-1]]
    work = max(float(np.var(weights * (pilot.margins <= 0))), fitter.density.work)
    screens = [_screen(level, finest, own, pilot.margins, weights) for level, own in zip(ladder, margins)]
    effort, screen = min(filter(None, screens), key=lambda each: each[0], default=(math.inf, None))
    measured, convergence = _convergence(ladder, [*margins, pilot.margins], weights, fitter.probability)
    return _Plan(screen if effort < work * finest.cost else None, work, measured, convergence)


def _checks(ladder: list[Problem], screen: Screen | None) -> tuple[str, ...]:
    first, finest = ladder[0].level, ladder[-1].level
    refitted = "" if first == finest else f" and refitted on level {finest}"
    used = (
        f"level {screen.level.level} screening its calls"
        if screen
        else "no level cheap and close enough to screen it"
    )
    return (
        f"The sampling density was learnt on level {first}{refitted}.",
        f"P comes from fresh draws for level {finest}, with {used}.",
        "Widened samples on the finest level showed no missed region that matters.",
    )


def _convergence(
    ladder: list[Problem], margins: list[Array], weights: Array, probability: float
) -> tuple[Measured, Convergence]:
    """The corrections, from the pilot on all levels."""
    fails = margins[-1] <= 0
    if not weights[fails].any():
        return {}, Convergence()
    terms = []
    for coarse in margins[:-1]:
        relative, small = relative_terms(coarse[fails], margins[-1][fails], weights[fails])
        term = weights * (fails if small else coarse <= 0)
        term[fails] *= relative if small else 1.0
        terms.append(term)
    terms.append(weights * fails)
    changes, errors = corrections(terms, np.full(len(weights), 1 / len(weights)))
    first = terms[0] / max(float(terms[0].mean()), 1e-300)
    means = [math.log(probability) - changes.sum(), *changes]
    variances = [float(first.var()), *(errors**2 * len(weights))]
    measured: Measured = {
        level.level: {"mean": float(mean), "variance": float(variance)}
        for position, (level, mean, variance) in enumerate(zip(ladder, means, variances))
        # A level on which no draw failed has no measured probability, nor the next a correction.
        if all(term.any() for term in terms[max(position - 1, 0) : position + 1])
    }
    return measured, extrapolated(ladder, changes, errors)


class _Draws:
    """Fresh draws. All give P and the means given failure; only those called have a finest margin."""

    def __init__(self, fitter: ProposalFitter, screen: Screen | None) -> None:
        self.problem, self.mixture, self.screen = fitter.problem, fitter.density.mixture, screen
        self.choices, self.normals, self.lots = fitter.rng.spawn(3)
        self.tally, self.called = Tally(fitter.probability), Tally(fitter.probability)
        # Draws that all have a finest margin, from which a second try can learn.
        self.held: list[tuple[Array, Array, Array]] = []

    def add(self, wanted: float) -> None:
        problem, screen = self.problem, self.screen
        wanted = min(wanted, 2**16, max(32, 2**22 // problem.dimension))
        size = affordable(problem, wanted, problem.calls_per_sample * (2 if screen else 1))
        points, labels = self.mixture.draw(size, self.choices, self.normals)
        weights = np.exp(np.minimum(-self.mixture.log_ratio(points), 50))
        terms = screen.predict(screen.level.margin(points)) if screen else np.zeros(size)
        chance = screen.chance_of_call(terms, weights / self.tally.unit) if screen else np.ones(size)
        called = np.flatnonzero(self.lots.random(size) < chance)
        margins = problem.margin(points[called])
        terms[called] += ((margins <= 0) - terms[called]) / chance[called]
        counted, failing = np.abs(terms) > 1e-9, called[margins <= 0]
        self.tally.add(size, points[counted], np.zeros(counted.sum()), (weights * terms)[counted])
        self.called.add(size, points[failing], margins[margins <= 0], (weights / chance)[failing])
        if not screen and self.tally.count <= min(2**15, 2**23 // problem.dimension):
            self.held.append((points, labels, margins))


def _sample(
    fitter: ProposalFitter, plan: _Plan, cov: float, budget: CostBudget, may_restart: bool
) -> Iterator[Estimate]:
    """Ends unfinished if the density is much worse than the pilot made it look."""
    draws, pilot, start = _Draws(fitter, plan.screen), fitter.pool.failures(), budget.spent
    tally, patience = draws.tally, splitting.work(fitter.probability) / cov**2
    # Screening adds to the variance of a draw, by design.
    poor = max(_POOR, 3 * plan.work) * (4 if plan.screen else 1)
    while budget.spent - start < patience or budget.limit is not None:
        if budget.limit is None or not tally.count:
            draws.add(static.next_size(tally, cov, 2 * fitter.planned))
        else:
            draws.add(max(budget.left * tally.count / (budget.spent - start), 64))
        spent = budget.left <= 0.02 * (budget.limit or 0.0)
        done = static.enough(tally, cov) if budget.limit is None else spent
        if tally.count >= 128 and tally.total > 0:
            yield replace(
                tally.estimate(NAME),
                # The checks let a share of their target pass unseen, so no error bar may be narrower.
                cov=max(tally.cov, 2 * TOLERATED * fitter.cov),
                failures=_more_even(pilot, draws.called.failures),
                telescope=tally.failures if plan.screen else None,
                finished=done,
            )
        if done:
            return
        if may_restart and tally.count >= static.FEWEST_DRAWS and tally.work > poor and tally.cov > 1.3 * cov:
            break
    if draws.held:
        fitter.density.learn(draws.mixture, *(np.concatenate(parts) for parts in zip(*draws.held)))
    fitter.improve(draws.called.hits, _PILOT)


def _more_even(first: Failures, second: Failures | None) -> Failures:
    """The sample that is worth more independent points."""
    return second if second and second.shares @ second.shares < first.shares @ first.shares else first
