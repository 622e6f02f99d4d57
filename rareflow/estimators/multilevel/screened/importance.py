"""`auto` on a leveled model: a density from the cheap levels, and draws that pass a chain of them."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.common.outlook import with_outlooks
from rareflow.estimators.common.tally import Tally
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.density.state import CarriedDensity, ProposalState
from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.importance.fitter import Round
from rareflow.estimators.importance.learning import Learning
from rareflow.estimators.importance.mixture_source import MixtureSource
from rareflow.estimators.importance.sampling import NAME, AuditedSampler
from rareflow.estimators.multilevel.convergence import Convergence, corrections, extrapolated, relative_terms
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.level_check import LevelCheck, Measured, check_levels
from rareflow.estimators.multilevel.screened import ladder
from rareflow.estimators.multilevel.screened.adaptation import Adaptation
from rareflow.estimators.multilevel.screened.agreement import MOST_OVERRATED, predicts_closely
from rareflow.estimators.multilevel.screened.audits import Audits, Planner, relative_weights
from rareflow.estimators.multilevel.screened.cascade import Cascade
from rareflow.estimators.multilevel.screened.comparisons import Comparisons
from rareflow.estimators.multilevel.screened.targets import AuditedTarget, UntilSpent
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Estimate, Failures, Goal, Problem

# The density is learnt again at most so often, if the draws have so many times the planned relative variance.
RESTARTS, _POOR_FACTOR = 2, 3
# A plan underrates what audits add to the variance, so with them it may be so many times larger.
_AUDITED_FACTOR = 2
# Within this factor of the target, drawing on is cheaper than learning again.
_NEARLY_DONE = 1.3
# A density that was fitted to forecasts is tried on the finest level with so many draws over the target, but
# within these bounds. At least this share of them must fail.
_TRIAL_BY_COV, _TRIAL, _LEAST_FAILING = 2.4, (48, 384), 0.08


def run(problem: Problem, goal: Goal, rng: np.random.Generator) -> Iterator[Estimate]:
    """Ends with an unfinished estimate if no density passes its checks."""
    budget = CostBudget(problem, goal)
    usable = check_levels(problem, rng, goal.options.get("levels"), keeps_loose=True)
    giving_up = usable.added_to(Estimate(NAME, interval=(0.0, 1.0)), {})
    yield giving_up
    if usable.probe is None:
        return
    leveled = _LeveledRun(usable, usable.probe, goal, budget, rng)
    if not ((yield from leveled.checked_on_cheap_level()) or (yield from leveled.checked_on_finest())):
        yield giving_up


@dataclass(frozen=True)
class _Plan:
    """All that the final draws rest on."""

    # On the level of its checks, and fitted to the finest.
    checked: Learning
    state: ProposalState
    audits: Audits
    # True failures of the finest level, from before the final draws.
    failures: Failures
    measured: Measured
    convergence: Convergence


class _LeveledRun:
    """Each of the two ways returns whether it has finished the run."""

    def __init__(
        self, usable: LevelCheck, probe: WideSample, goal: Goal, budget: CostBudget, rng: np.random.Generator
    ) -> None:
        self._usable, self._probe, self._goal, self._budget, self._rng = usable, probe, goal, budget, rng
        self._finest = finest = usable.levels[-1]
        # The checks must be as strict as the error that a budget will buy.
        self._cov = (
            goal.cov
            if budget.limit is None
            else min(goal.cov, math.sqrt(0.5 * finest.calls_per_sample / budget.limit))
        )
        levels = [*(level for level in usable.levels if level.sample_cost < finest.sample_cost), finest]
        self._comparisons, self._ladder = Comparisons(levels), ladder.Ladder(levels, probe, goal, rng)
        self._calls_before = finest.meter.calls_by_level.copy()
        # As all figures of cost here, in calls and not in whole paths.
        self._learning_calls = float(tuning.OVERHEAD * finest.calls_per_sample)

    def checked_on_cheap_level(self) -> Generator[Estimate, None, bool]:
        guide, cov = self._ladder.guide(self._cov), self._cov
        if guide is None:
            return False
        self._note_learning(guide)
        adaptation = Adaptation(guide, self._comparisons, cov, self._rng)
        state, size = adaptation.state, int(np.clip(_TRIAL_BY_COV / cov, *_TRIAL))
        planner = adaptation.compared()
        for restarts_left in range(RESTARTS, -1, -1):
            planner = adaptation.trained(planner)
            if planner is None or guide.state.probability > MOST_OVERRATED * state.probability:
                return False
            pilot = adaptation.pilot(size)
            margins = self._on_all_levels(pilot)
            if pilot.hits < _LEAST_FAILING * size or not self._is_forecast_well(margins, pilot):
                return False
            if restarts_left == RESTARTS and not adaptation.holds_in_flanks():
                return False
            cascade, table = Cascade(planner, self._rng), _convergence(margins, pilot, state.probability)
            plan = _Plan(guide, state, cascade.audits, _failures(pilot), *table)
            # The last try gives way to checks on the finest level only if those would be cheaper.
            if (yield from self._sample(plan, cascade, 0.0 if restarts_left else self._learning_calls)):
                return True
            planner = adaptation.refitted(cascade)
        return False

    def checked_on_finest(self) -> Generator[Estimate, None, bool]:
        learning = self._ladder.carried_to(self._finest, self._cov)
        # Coarser levels, if there are any, have proved a poor guide.
        in_full = len(self._ladder.levels) > 1
        pilot = None if learning is None else (yield from ladder.refit(learning, self._probe, in_full))
        for restarts_left in range(RESTARTS, -1, -1):
            if learning is None or pilot is None:
                break
            self._note_learning(learning)
            state, margins = learning.state, self._on_all_levels(pilot)
            state.note_work(pilot.work)
            cascade = Cascade(Planner(self._comparisons, state, pilot), self._rng)
            audits, plain = cascade.audits, None
            if not (cascade.predictors and self._is_forecast_well(margins, pilot)):
                audits = Audits.of_finest(len(self._comparisons.levels), state.work)
                plain = MixtureSource(self._finest, state, self._rng)
            plan = _Plan(
                learning, state, audits, state.failures(), *_convergence(margins, pilot, state.probability)
            )
            source = plain or cascade
            if (yield from self._sample(plan, source, 0.0 if restarts_left else math.inf)):
                return True
            if plain:
                plain.refitted()
            if restarts_left:
                learning.fitter.improve(len(state.failing), ladder.PILOT)
                pilot = yield from ladder.retrained(learning, len(pilot.points))
        return False

    def _is_forecast_well(self, margins: dict[Problem, Array], pilot: Round) -> bool:
        return predicts_closely(margins[self._comparisons.levels[-2]], pilot)

    def _note_learning(self, learning: Learning) -> None:
        """The finest level alone would have had to learn the density too, at as many calls or more."""
        spent = self._finest.meter.calls_by_level - self._calls_before
        explored = self._ladder.levels[0].level
        self._learning_calls = max(self._learning_calls, spent[explored], spent[learning.problem.level])

    def _on_all_levels(self, pilot: Round) -> dict[Problem, Array]:
        comparisons, usable = self._comparisons, self._usable.levels
        # A level as dear as the finest is called only if it shows how the levels converge.
        levels = [level for level in usable if level in comparisons.levels or level in usable[-3:]]
        margins = {level: level.margin(pilot.points) for level in levels[:-1]} | {self._finest: pilot.margins}
        comparisons.add(pilot.points, np.column_stack([margins[level] for level in comparisons.levels]))
        return margins

    def _sample(
        self, plan: _Plan, source: Cascade | MixtureSource, restart_cost: float
    ) -> Generator[Estimate, None, bool]:
        """Ends unfinished if the density is much worse than the plan made it look.

        It does so only if the rest would take more than `restart_cost` calls of the finest level.
        """
        state, budget, cov, start = plan.state, self._budget, self._goal.cov, self._budget.spent
        sampler = AuditedSampler[Any](source, state.probability, self._rng.spawn(1)[0])
        target = AuditedTarget(
            cov=cov,
            checked_cov=state.cov,
            failed_checks=plan.checked.failed_checks,
            work=plan.audits.work,
        )
        if budget.limit is not None:
            target = UntilSpent(**vars(target), budget=budget, spent_before=start)
        calls_each = self._finest.calls_per_sample
        by_splitting = (
            calls_each * splitting.work(state.probability) / cov**2 if budget.limit is None else math.inf
        )
        poor = max(ladder.POOR_WORK, _POOR_FACTOR * plan.audits.work)
        poor *= _AUDITED_FACTOR if source.predictors else 1

        def gives_up(tally: Tally) -> bool:
            is_poor = target.is_telling(tally) and tally.work > poor and tally.cov > _NEARLY_DONE * cov
            spent = budget.spent - start
            return (is_poor and spent * ((tally.cov / cov) ** 2 - 1) > restart_cost) or spent >= by_splitting

        checks, warm_start = self._checks(plan), CarriedDensity(plan.checked.state.learnt)
        for estimate in with_outlooks(sampler.run(target, gives_up), self._finest.meter, cov):
            failures = _more_even(plan.failures, estimate.failures)
            estimate = replace(estimate, failures=failures, checks=checks, warm_start=warm_start)
            described = self._usable.added_to(plan.convergence.added_to(estimate), plan.measured)
            plain_draws = max(state.work / (estimate.cov or 1.0) ** 2, tuning.FEWEST_DRAWS)
            yield budget.with_saving(described, calls_each * plain_draws + self._learning_calls)
            if estimate.finished:
                return True
        return False

    def _checks(self, plan: _Plan) -> tuple[str, ...]:
        first, checked, finest = self._ladder.levels[0].level, plan.checked.problem.level, self._finest.level
        refitted = "" if first == finest else f" and refitted for level {finest}"
        cheaper = [str(self._comparisons.levels[column].level) for column in plan.audits.chain[:-1]]
        if len(cheaper) > 1:
            used = f"levels {', '.join(cheaper[:-1])} and {cheaper[-1]} screening its calls in turn"
        elif cheaper:
            used = f"level {cheaper[0]} screening its calls"
        else:
            used = "no level cheap and close enough to screen it"
        regions = "Widened samples on the finest level showed no missed region that matters."
        if checked != finest:
            regions = (
                f"Widened samples on level {checked} showed no missed region that matters, and "
                f"{len(self._probe.points)} on level {finest} showed none that level {checked} lacks."
            )
        return (
            f"The sampling density was learnt on level {first}{refitted}.",
            f"P comes from fresh draws for level {finest}, with {used}.",
            regions,
        )


def _failures(pilot: Round) -> Failures:
    rows = np.flatnonzero(pilot.margins <= 0)
    weights = np.exp(pilot.log_ratios[rows].min() - pilot.log_ratios[rows])
    return Failures(pilot.points[rows], pilot.margins[rows], weights, np.arange(len(rows)))


def _convergence(
    by_level: dict[Problem, Array], pilot: Round, probability: float
) -> tuple[Measured, Convergence]:
    """The corrections, from the pilot on all levels."""
    levels, margins = list(by_level), list(by_level.values())
    weights, fails = relative_weights(pilot.log_ratios, probability), pilot.margins <= 0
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


def _more_even(first: Failures, second: Failures | None) -> Failures:
    """The sample that is worth more independent points."""
    return second if second and second.shares @ second.shares < first.shares @ first.shares else first
