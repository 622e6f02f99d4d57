"""`auto`: importance sampling where its own checks show it safe and cheaper, else moving particles."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from numpy.random import Generator

from rareflow.estimators.first_passage import method as first_passage
from rareflow.estimators.importance import static
from rareflow.estimators.importance.erratic import ErraticError
from rareflow.estimators.levels_in_time import importance as levels_in_time
from rareflow.estimators.method import Method
from rareflow.estimators.multilevel import level_check, mlmp, multilevel_subset
from rareflow.estimators.multilevel.convergence import convergence_of
from rareflow.estimators.multilevel.cost import CostBudget, within_budget
from rareflow.estimators.multilevel.screened import importance as leveled_importance
from rareflow.estimators.options import (
    BATCH,
    BUDGET,
    LEVELS,
    REUSE,
    SURROGATE,
    TRUTH,
    Option,
)
from rareflow.estimators.splitting import moving_particles
from rareflow.estimators.time_variant import space_importance, time_mlmc
from rareflow.problem import Estimate, Goal, Outline, Problem

ACCELERATE = Option("accelerate", TRUTH)
# As measured: the calls on all levels over those on one, and the share of instants that a scan reads.
_CALLS_WITH_LEVELS, _SCANNED_SHARE = 1.6, 1 / 16


@dataclass(frozen=True)
class Match:
    """The papers' estimator for a kind of model, which `accelerate=false` runs."""

    method: Method
    because: str
    # What `auto` samples with.
    sampler: str
    fallback_on: str = ""

    @property
    def instead(self) -> str:
        return (
            f"In its place, auto uses {self.sampler}, or crude Monte Carlo if failures are common. "
            f"If its checks fail, it falls back on moving particles{self.fallback_on}."
        )


def match(outline: Outline) -> Match:
    plain = _match_without_states(outline.in_time, outline.dimensions)
    if outline.is_linear_system:
        return replace(plain, sampler="exact draws from the half-spaces of failure, as the system is linear")
    if outline.has_states:
        return replace(
            plain, sampler="importance sampling of whole paths, after splitting if noise drives them"
        )
    return plain


def _match_without_states(in_time: bool, dimensions: Sequence[int]) -> Match:
    """`dimensions` has that of standard normal space on each level."""
    if in_time:
        return Match(
            time_mlmc.METHOD,
            "the event depends on time",
            "importance sampling over the instants' design points"
            + (", found on a coarse level and screened by a chain of them" if len(dimensions) > 1 else ""),
        )
    if len(dimensions) == 1:
        return Match(
            moving_particles.METHOD,
            "the model has one level and no time",
            "importance sampling from a fitted mixture",
        )
    sampler, finest = (
        "importance sampling, learnt on a coarse level and screened by a chain of them",
        " on the finest level",
    )
    first, last = dimensions[0], dimensions[-1]
    if first < last:
        return Match(
            multilevel_subset.METHOD,
            f"the model has levels whose dimension grows, from {first} to {last}",
            sampler,
            finest,
        )
    return Match(mlmp.METHOD, "the model has levels of one dimension", sampler, finest)


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    return within_budget(_in_turn(problem, goal, rng), CostBudget(problem, goal))


def _in_turn(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """Each sampler either finishes, or ends with an unfinished estimate and leaves the run to the next."""
    last = Estimate(static.METHOD.name)
    for last in first_passage.run(problem, goal, rng):
        yield _with_levels(problem, last)
    if last.finished:
        return
    if LEVELS.name not in goal.options and (sites := problem.sites()):
        for last in space_importance.run(problem, sites, goal, rng):
            yield _with_levels(problem, last)
        if last.finished:
            return
    if problem.timeline and problem.timeline.local:
        for last in levels_in_time.run(problem, goal, rng):
            yield last
    elif len(problem.levels) > 1:
        for last in leveled_importance.run(problem, goal, rng):
            yield last
    if last.finished:
        return
    # Paths that were too dear to finish a window still say roughly what its P is.
    paths = last if problem.timeline and problem.timeline.follows_survival else Estimate(last.method)
    earlier = last.warnings if len(problem.levels) > 1 and not last.probability else ()
    try:
        for last in static.run(problem, goal, rng, may_give_up=True):
            missed = _missed_layer(paths, last) if last.finished else ()
            yield replace(last, warnings=(*earlier, *last.warnings), doubts=(*last.doubts, *missed))
    except ErraticError:
        for split in first_passage.behind_solver(problem, goal, rng):
            yield _with_levels(problem, split)
        return
    if last.finished:
        return
    reason = "did not pass its checks" if last.doubts else "would have been dearer"
    checks = (f"Importance sampling {reason}, so the run fell back on moving particles.",)
    for fallback in moving_particles.run(problem, replace(goal, options={}), rng):
        if fallback.probability or fallback.finished:
            doubts = _disagreement(last, fallback) or _missed_layer(paths, fallback)
            yield replace(fallback, checks=checks, doubts=doubts)


def _with_levels(problem: Problem, estimate: Estimate) -> Estimate:
    """An estimate from the finest level alone, with that level's bias and the table of calls."""
    if len(problem.levels) == 1:
        return estimate
    if estimate.finished and estimate.failures:
        estimate = convergence_of(problem.levels, estimate.failures).added_to(estimate)
    return replace(estimate, levels=level_check.table(problem, {}))


def _disagreement(sampled: Estimate, split: Estimate) -> tuple[str, ...]:
    """Importance sampling that misses mass comes out low, so only a lower splitting result is suspect."""
    if not sampled.probability or not sampled.cov:
        return ()
    if split.probability and math.log(sampled.probability / split.probability) < 3 * math.hypot(
        sampled.cov, split.cov or 0
    ):
        return ()
    return (f"Importance sampling gave {sampled.probability:.2g}, so splitting may have been led astray.",)


def _missed_layer(paths: Estimate, later: Estimate) -> tuple[str, ...]:
    if not _disagreement(paths, later):
        return ()
    return (
        "A rough sample of paths gave a P that is far higher, so first failures that lie in a thin layer "
        "may have been missed. Choose a longer window.",
    )


def _expected_calls(problem: Problem, cov: float) -> float:
    calls: float = problem.calls_per_sample
    if samples := first_passage.expected_samples(problem, cov):
        return samples * calls
    if problem.timeline and problem.timeline.local and problem.calls_per_instant == 1:
        calls = min(calls, 3 + _SCANNED_SHARE * calls)
    return (
        static.expected_samples(problem, cov) * (_CALLS_WITH_LEVELS if len(problem.levels) > 1 else 1) * calls
    )


METHOD = Method(
    name="auto",
    run=run,
    summary="Importance sampling where its own checks show it to be safe, and else moving particles.",
    expected_calls=_expected_calls,
    options=(ACCELERATE, SURROGATE, BATCH, REUSE, LEVELS, BUDGET),
)
