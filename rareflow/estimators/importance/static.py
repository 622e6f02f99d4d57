"""Importance sampling: explore, fit, check, and only then draw the fresh samples that give P."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from numpy.random import Generator

from rareflow.estimators import monte_carlo
from rareflow.estimators.common.outlook import with_outlooks
from rareflow.estimators.common.tally import Tally, affordable
from rareflow.estimators.importance import erratic, layers, tuning
from rareflow.estimators.importance.density.state import CarriedDensity, ProposalState
from rareflow.estimators.importance.exploration import FailingSample
from rareflow.estimators.importance.lattice import POCKETS, PocketLattice
from rareflow.estimators.importance.learning import Learning, resumed
from rareflow.estimators.importance.mixture_source import MixtureSource
from rareflow.estimators.importance.sampling import NAME, AuditedSampler, Target
from rareflow.estimators.method import Method
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Estimate, Goal, Problem

_NOTHING_FOUND = "Neither following the margin nor samples widened up to twelve times found a failure."
_CHECKED = "Widened samples, which the fit had not seen, showed no missed region that matters."
_ELUSIVE = "Fresh failing points kept turning up outside the sampling density."
_AFTER_SURVIVAL = (
    "Whole paths were sampled, and few of those that check for missed regions survive until the window. "
    "So a way to fail may have been missed: compare the rise of the curve in a run for the whole life."
)
_UNEVEN = "The weights of the draws stayed too uneven for a trustworthy error bar."
# The samples that learning takes behind a solver of many inputs, and the inputs at which it takes half that.
# Anything from 5,000 to 7,500 suits the generated problems with P near 1e-4, which are made to be hard.
_LEARNING, _INPUTS_AT_HALF = 5500, 2


def run(problem: Problem, goal: Goal, rng: Generator, may_give_up: bool = False) -> Iterator[Estimate]:
    """With `may_give_up`, the last estimate is unfinished if splitting would be cheaper or safer.

    It then also raises `ErraticError`, as soon as it is plain that no density will serve.
    """
    if learning := (yield from resumed(problem, goal, goal.cov, rng)):
        yield from _sample(learning, rng, may_give_up, passed=True)
        return

    pilot = splitting.start(problem, affordable(problem, monte_carlo.FIRST_WAVE), rng)
    plain, failing = Tally(), pilot.failures()
    plain.add(len(pilot), failing.points, failing.margins, failing.weights)
    # What crude Monte Carlo would take says nothing of this run, until it has chosen that.
    yield replace(next(monte_carlo.run(problem, goal, rng, plain)), calls_to_go=None)
    if _is_common(plain, goal.cov) or not _affords_a_round(problem):
        yield from monte_carlo.run(problem, goal, rng, plain)
        return

    learning = Learning(problem, goal.cov, rng)
    if may_give_up:
        learning.fitter.descents.watch = erratic.Ways(problem, learning.state).watch
    climbed = yield from learning.explore(pilot)
    leads = _failures_on_lattice(learning, pilot.points, rng) if goal.leads is None else goal.leads
    follow_leads(learning, leads)
    if not len(learning.state):
        bound = splitting.estimate_of(NAME, splitting.run_of(climbed))
        yield replace(bound, finished=True, checks=(_NOTHING_FOUND,))
        return
    passed = yield from learning.settle(climbed.reached, _patience(plain, goal.cov))
    if _crude_is_better(plain, learning.state, passed):
        yield from monte_carlo.run(problem, goal, rng, plain)
    else:
        yield from _sample(learning, rng, may_give_up, passed)


def _failures_on_lattice(learning: Learning, called: Array, rng: Generator) -> Array:
    """A solver may hide a pocket, which widened samples miss now and then even among few inputs."""
    problem, state = learning.problem, learning.state
    if problem.exact or problem.dimension not in POCKETS or not len(state):
        return called[:0]
    points = PocketLattice(problem.dimension, state.cov, rng).points(state.probability, called)
    points = points[~state.beyond_tangent_planes(points)]
    return points[problem.margin(points) <= 0]


def follow_leads(learning: Learning, leads: Array) -> None:
    """Give the density a component for any region that only these failing points show."""
    if not len(leads):
        return
    fitter, state = learning.fitter, learning.state
    # They may lie deep in their regions. A component fitted to them would hide the near edge from checks.
    fitter.descents.exhaust(leads[state.unseen(leads)])
    # Among many inputs a widened point lies far from all that matters, and would drag the fit after it.
    if fitter.few_inputs:
        fitter.absorb(FailingSample(leads[state.unseen(leads)], 0.0))


def _is_common(pilot: Tally, cov: float) -> bool:
    """Whether crude Monte Carlo would be done before a density had paid for itself."""
    by_density = tuning.OVERHEAD + tuning.USUAL_WORK / cov**2
    return pilot.hits >= tuning.PRICING_HITS and pilot.work / cov**2 < by_density


def _affords_a_round(problem: Problem) -> bool:
    """If not, the calls would go on exploring, which gives no error bar."""
    return problem.meter.remaining >= tuning.ROUND * problem.calls_per_sample


def _patience(pilot: Tally, cov: float) -> float:
    """The samples that learning may take: half of what crude Monte Carlo would, if the pilot can price it."""
    return (pilot.work / cov**2 - pilot.count) / 2


def _crude_is_better(pilot: Tally, state: ProposalState, passed: bool) -> bool:
    """Whether crude Monte Carlo is within reach, and is safer or cheaper than the learnt density."""
    crude_samples = (1 / min(state.probability, 1.0) - 1) / state.cov**2 - pilot.count
    return pilot.hits > 0 and (state.planned > crude_samples or not passed)


def _sample(learning: Learning, rng: Generator, may_give_up: bool, passed: bool) -> Iterator[Estimate]:
    """Fresh draws to the target. If they show the density to be worse than its fit said, learn again."""
    state, timeline = learning.state, learning.problem.timeline
    warnings = (_AFTER_SURVIVAL,) if timeline and timeline.follows_survival else ()
    for restarts_left in range(tuning.RESTARTS, -1, -1):
        doubts = () if passed else (_ELUSIVE,)
        dearer = tuning.DEARER_THAN_SPLITTING * splitting.work(state.probability) < state.work < math.inf
        if may_give_up and (dearer or not passed):
            yield replace(learning.interim(), doubts=doubts)
            return
        fresh = f"P comes from fresh, independent draws. Components of their density: {len(state)}."
        checks = (fresh, _CHECKED) if passed else (fresh,)
        source = MixtureSource(learning.problem, state, rng)
        sampler, warm_start = AuditedSampler(source, state.probability, rng), CarriedDensity(source.refitted)
        target = Target(
            cov=state.cov,
            checked_cov=state.cov,
            failed_checks=learning.failed_checks,
            work=state.work,
            fewest=layers.fewest_draws(learning.problem, state.work),
        )
        gives_up = (
            _far_over_plan(target) if restarts_left else _dearer_than_splitting(target, state.probability)
        )
        for estimate in with_outlooks(sampler.run(target, gives_up), learning.problem.meter, target.cov):
            yield replace(estimate, doubts=doubts, warnings=warnings, checks=checks, warm_start=warm_start)
            if estimate.finished:
                return
        if restarts_left:
            source.refitted()
            learning.fitter.improve(sampler.tally.hits, tuning.ROUND)
            passed = yield from learning.settle()
    yield replace(sampler.estimate(), finished=not may_give_up, doubts=(_UNEVEN,))


def _far_over_plan(target: Target) -> Callable[[Tally], bool]:
    most = tuning.POOR_FACTOR * max(target.planned, target.fewest) + tuning.POOR_EXTRA
    return lambda tally: (
        tally.count >= most or (tally.count >= tuning.FEWEST_DRAWS and tally.work / target.aim**2 > most)
    )


def _dearer_than_splitting(target: Target, probability: float) -> Callable[[Tally], bool]:
    return lambda tally: tally.count >= max(splitting.work(probability) / target.aim**2, target.fewest)


def expected_samples(problem: Problem, cov: float) -> float:
    learning = _LEARNING * problem.dimension / (problem.dimension + _INPUTS_AT_HALF)
    return learning + tuning.USUAL_WORK / cov**2


METHOD = Method(
    name=NAME,
    run=run,
    summary="Importance sampling draws from a density fitted to the failure region, and weights "
    "each sample by its likelihood under the model.",
    expected_calls=lambda problem, cov: expected_samples(problem, cov) * problem.calls_per_sample,
)
