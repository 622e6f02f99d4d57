"""`auto`: importance sampling where its own checks show it safe and cheaper, else the matching estimator."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from numpy.random import Generator

from rareflow.estimators.importance import static
from rareflow.estimators.multilevel import levels, screening
from rareflow.estimators.splitting import moving_particles
from rareflow.estimators.time_variant import time_importance
from rareflow.problem import Estimate, Goal, Problem


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    return levels.within_budget(_in_turn(problem, goal, rng), levels.Account(problem, goal))


def _in_turn(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """Each sampler either finishes, or ends with an unfinished estimate and leaves the run to the next."""
    last = Estimate(static.NAME)
    if problem.timeline and problem.timeline.local:
        for last in time_importance.run(problem, goal, rng):
            yield last
    elif len(problem.levels) > 1:
        for last in screening.run(problem, goal, rng):
            yield last
    if last.finished:
        return
    earlier = last.warnings if len(problem.levels) > 1 and not last.probability else ()
    for last in static.run(problem, goal, rng, may_give_up=True):
        yield replace(last, warnings=(*earlier, *last.warnings))
    if last.finished:
        return
    reason = "did not pass its checks" if last.doubts else "would have been dearer"
    checks = (f"Importance sampling {reason}, so the run fell back on moving particles.",)
    for fallback in moving_particles.run(problem, replace(goal, options={}), rng):
        if fallback.probability or fallback.finished:
            yield replace(fallback, checks=checks, doubts=_disagreement(last, fallback))


def _disagreement(sampled: Estimate, split: Estimate) -> tuple[str, ...]:
    """Importance sampling that misses mass comes out low, so only a lower splitting result is suspect."""
    if not sampled.probability or not sampled.cov:
        return ()
    if split.probability and math.log(sampled.probability / split.probability) < 3 * math.hypot(
        sampled.cov, split.cov or 0
    ):
        return ()
    return (f"Importance sampling gave {sampled.probability:.2g}, so splitting may have been led astray.",)
