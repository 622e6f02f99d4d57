"""`auto` on a leveled model: a density from the coarse levels, and draws that one of them screens."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.common.outlook import with_outlooks
from rareflow.estimators.common.tally import Tally
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.density.state import CarriedDensity
from rareflow.estimators.importance.fitter import Round
from rareflow.estimators.importance.learning import Learning, carried_density
from rareflow.estimators.importance.mixture_source import MixtureSource
from rareflow.estimators.importance.sampling import NAME, AuditedSampler, Target
from rareflow.estimators.multilevel.convergence import Convergence, corrections, extrapolated, relative_terms
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.level_check import Measured, check_levels
from rareflow.estimators.multilevel.screened import ladder
from rareflow.estimators.multilevel.screened.screen import Screen, fit_screen
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Estimate, Failures, Goal, Problem

# The density is learnt again at most so often, if the draws have so many times the pilot's relative variance.
RESTARTS, _POOR_FACTOR = 2, 3
# Screening adds to the variance of a draw by design, so that it may be so many times larger.
_SCREENED_FACTOR = 4
# Within this factor of the target, drawing on is cheaper than learning again.
_NEARLY_DONE = 1.3
# With less than this share of its budget left, a run is done.
_SPENT_SHARE = 0.02
_LARGEST_LOG_WEIGHT = 50


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """Ends with an unfinished estimate if no density passes its checks."""
    budget = CostBudget(problem, goal)
    usable = check_levels(problem, rng, goal.options.get("levels"))
    giving_up = usable.added_to(Estimate(NAME, interval=(0.0, 1.0)), {})
    yield giving_up
    if usable.probe is None:
        return
    # The checks must be as strict as the error that a budget will buy.
    cov = goal.cov if budget.limit is None else min(goal.cov, math.sqrt(0.5 / budget.limit))
    rungs = [*(level for level in usable.levels if level.cost < problem.cost), problem]
    before = problem.meter.calls_by_level.copy()
    learning: Learning | None
    if learnt := carried_density(problem, goal):
        learning = Learning(problem, cov, rng)
        learning.fitter.resume(learnt)
    else:
        learning = ladder.learn(rungs, cov, rng)
    pilot = None if learning is None else (yield from ladder.refit(learning, usable.probe))
    for restarts_left in range(RESTARTS, -1, -1):
        if learning is None or pilot is None:
            break
        # The finest level alone would have had to learn the density too, at about as many calls.
        spent = problem.meter.calls_by_level - before
        overhead = max(tuning.OVERHEAD, spent[rungs[0].level], spent[problem.level])
        plan, estimate = _plan(learning, usable.levels, pilot), giving_up
        checks, warm_start = _checks(rungs, plan.screen), CarriedDensity(learning.state.learnt)
        for estimate in _sample(learning, plan, goal.cov, budget, rng, may_restart=restarts_left > 0):
            unscreened = max(plan.work / (estimate.cov or 1.0) ** 2, tuning.FEWEST_DRAWS)
            described = plan.convergence.added_to(replace(estimate, checks=checks, warm_start=warm_start))
            yield budget.with_saving(usable.added_to(described, plan.measured), unscreened + overhead)
        if estimate.finished:
            return
        if restarts_left:
            pilot = yield from ladder.retrained(learning, len(pilot.points))
    yield giving_up


@dataclass(frozen=True)
class _Plan:
    """What the pilot shows on all levels. `work` is the relative variance of a draw that is not screened."""

    screen: Screen | None
    work: float
    measured: Measured
    convergence: Convergence


def _plan(learning: Learning, usable: list[Problem], pilot: Round) -> _Plan:
    finest, probability = learning.problem, learning.state.probability
    # A level as dear as the finest is called only if it shows how the levels converge.
    levels = [level for level in usable if level.cost < finest.cost or level in usable[-3:]]
    weights = np.exp(np.minimum(-pilot.log_ratios - math.log(probability), _LARGEST_LOG_WEIGHT))
    margins = [level.margin(pilot.points) for level in levels[:-1]]
    work = max(float(np.var(weights * (pilot.margins <= 0))), learning.state.work)
    screens = [
        fit_screen(level, finest, own, pilot.margins, weights, probability)
        for level, own in zip(levels, margins)
    ]
    effort, screen = min(filter(None, screens), key=lambda each: each[0], default=(math.inf, None))
    measured, convergence = _convergence(levels, [*margins, pilot.margins], weights, probability)
    return _Plan(screen if effort < work * finest.cost else None, work, measured, convergence)


def _checks(levels: list[Problem], screen: Screen | None) -> tuple[str, ...]:
    first, finest = levels[0].level, levels[-1].level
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
    levels: list[Problem], margins: list[Array], weights: Array, probability: float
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
    first = terms[0] / max(float(terms[0].mean()), TINY)
    means = [math.log(probability) - changes.sum(), *changes]
    variances = [float(first.var()), *(errors**2 * len(weights))]
    measured: Measured = {
        level.level: {"mean": float(mean), "variance": float(variance)}
        for position, (level, mean, variance) in enumerate(zip(levels, means, variances))
        # A level on which no draw failed has no measured probability, nor the next a correction.
        if all(term.any() for term in terms[max(position - 1, 0) : position + 1])
    }
    return measured, extrapolated(levels, changes, errors)


@dataclass(frozen=True, kw_only=True)
class _UntilSpent(Target):
    """With the option `budget`, a run draws for all of it, whatever its error."""

    budget: CostBudget
    spent_before: float

    def next_size(self, tally: Tally) -> float:
        if not tally.count:
            return super().next_size(tally)
        affordable = self.budget.left * tally.count / (self.budget.spent - self.spent_before)
        return max(affordable, tuning.BATCH_SIZES[0])

    def is_met(self, tally: Tally) -> bool:
        return self.budget.left <= _SPENT_SHARE * (self.budget.limit or 0.0)


def _sample(
    learning: Learning, plan: _Plan, cov: float, budget: CostBudget, rng: Generator, may_restart: bool
) -> Iterator[Estimate]:
    """Ends unfinished if the density is much worse than the pilot made it look."""
    state, start = learning.state, budget.spent
    source = MixtureSource(learning.problem, state, rng, [plan.screen] if plan.screen else [])
    sampler, trained = AuditedSampler(source, state.probability, rng.spawn(1)[0]), state.failures()
    target = Target(
        cov=cov,
        checked_cov=state.cov,
        failed_checks=learning.failed_checks,
        work=state.work,
    )
    if budget.limit is not None:
        target = _UntilSpent(**vars(target), budget=budget, spent_before=start)
    by_splitting = splitting.work(state.probability) / cov**2 if budget.limit is None else math.inf
    poor = max(ladder.POOR_WORK, _POOR_FACTOR * plan.work) * (_SCREENED_FACTOR if plan.screen else 1)

    def gives_up(tally: Tally) -> bool:
        is_poor = tally.count >= tuning.FEWEST_DRAWS and tally.work > poor and tally.cov > _NEARLY_DONE * cov
        return (may_restart and is_poor) or budget.spent - start >= by_splitting

    for estimate in with_outlooks(sampler.run(target, gives_up), learning.problem.meter, target.cov):
        yield replace(estimate, failures=_more_even(trained, estimate.failures))
    if not target.is_met(sampler.tally):
        source.refitted()
        learning.fitter.improve(sampler.confirmed.hits, ladder.PILOT)


def _more_even(first: Failures, second: Failures | None) -> Failures:
    """The sample that is worth more independent points."""
    return second if second and second.shares @ second.shares < first.shares @ first.shares else first
