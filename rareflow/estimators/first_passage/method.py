"""Which sampler a system with a memory gets: half-spaces, splitting and a density, or the general one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import ACCEPTANCE_OF_PATHS
from rareflow.estimators.common.outlook import with_outlooks
from rareflow.estimators.common.tally import affordable
from rareflow.estimators.design_points.descent import directions
from rareflow.estimators.first_passage import half_spaces, unreached
from rareflow.estimators.first_passage.strata import Strata
from rareflow.estimators.first_passage.tangents import Tangents
from rareflow.estimators.importance.sampling import AuditedSampler, Target
from rareflow.estimators.splitting import subset
from rareflow.estimators.splitting.splitting import Populations
from rareflow.problem import Array, Estimate, Failures, Goal, Memory, Problem

# The general sampler fits a density to the normals of processes, if they are fewer than this.
_MANY_NORMALS = 48
# The gradients of so many plain paths are compared. The noise counts if it has this share of their squares.
# It is erratic if their mean cosine is below this: a crack feels all loads alike, and a swing its last few.
_PROBED_PATHS, _NOISE_SHARE, _ALIKE = 12, 0.05, 0.5
# That is done for each of so many modes at most.
_PROBED_MODES = 16
# Splitting first runs to so many times the target c.o.v., or to this one. Its failing paths then have about
# 1 / c.o.v.² ancestors, so all miss a way to fail that holds three standard errors of P once in 300 runs.
_PILOT_FACTOR, _ROUGHEST_PILOT = 3.0, 0.25
# So many of them test the density. It may fail to see a share of them that is this times the target c.o.v.
_TESTED_PATHS, _UNSEEN = 400, 0.4
# It must promise to be this many times cheaper than the rest of the splitting, as the promise is rough.
_CHEAPER = 2.0
# Its result may lie so many standard errors below that of splitting.
_AGREEING = 3.0
# As measured on oscillators near P = 1e-4: the paths of a run, times its squared c.o.v.
_LINEAR_WORK, _ERRATIC_WORK = 1.5, 200
_SPLITS = "The paths fail in too many ways for any density that was tried, so the run went on splitting."


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """It ends unfinished, or yields nothing, if the general samplers suit the event better."""
    memory, last = problem.memory, None
    if memory is None or not problem.exact:
        return
    if memory.is_linear:
        for last in half_spaces.run(problem, memory, goal, rng):
            yield last
    if (
        not (last and last.finished)
        and len(memory.driving) >= _MANY_NORMALS
        and _is_erratic(problem, memory, rng)
    ):
        statics = np.setdiff1d(np.arange(problem.dimension), memory.driving)
        groups = [statics, np.intersect1d(memory.pulses, memory.driving)]
        yield from _checked(problem, groups, _nonlinear(problem, memory, goal, rng), rng)


def expected_samples(problem: Problem, cov: float) -> float | None:
    """None if the general samplers are likely to get the event."""
    memory = problem.memory
    if memory is None or not problem.exact:
        return None
    if memory.is_linear:
        return _LINEAR_WORK / cov**2
    return _ERRATIC_WORK / cov**2 if len(memory.driving) >= _MANY_NORMALS else None


def behind_solver(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """For a solver that has shown itself erratic. Which of its inputs are noise is not known."""
    estimates = (replace(each, checks=(_SPLITS,)) for each in _splitting(problem, rng).until(goal.cov))
    return _checked(problem, [np.arange(problem.dimension)], estimates, rng)


def _splitting(problem: Problem, rng: Generator) -> Populations:
    return subset.populations(problem, {}, rng, ACCEPTANCE_OF_PATHS)


def _checked(
    problem: Problem, groups: list[Array], estimates: Iterator[Estimate], rng: Generator
) -> Iterator[Estimate]:
    for estimate in estimates:
        yield replace(estimate, finished=False)
        if estimate.finished:
            yield replace(
                estimate, doubts=estimate.doubts or unreached.doubts(problem, groups, estimate, rng)
            )


def _is_erratic(problem: Problem, memory: Memory, rng: Generator) -> bool:
    problem.calibrate(rng)
    modes = rng.permutation(problem.modes)[:_PROBED_MODES]
    each = max(2, affordable(problem, _PROBED_PATHS * len(modes)) // len(modes))
    paths = rng.standard_normal((each * len(modes), problem.dimension))
    slopes = np.nan_to_num(problem.gradient(paths, np.repeat(modes, each))[1], posinf=0.0, neginf=0.0)
    of_modes = np.split(directions(slopes)[:, memory.driving], len(modes))
    # A mode that no noise moves says nothing, unless all are so: the noise may then act in steps.
    return not any(map(np.any, of_modes)) or any(_are_unlike(own) for own in of_modes if own.any())


def _are_unlike(slopes: Array) -> bool:
    if np.mean((slopes**2).sum(axis=1)) < _NOISE_SHARE:
        return False
    cosines = directions(slopes) @ directions(slopes).T
    return bool(cosines[np.triu_indices(len(slopes), 1)].mean() < _ALIKE)


def _nonlinear(problem: Problem, memory: Memory, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    populations = Strata(problem, memory, rng) if problem.modes > 1 else _splitting(problem, rng)
    calls = problem.meter.calls
    for pilot in populations.until(max(min(_PILOT_FACTOR * goal.cov, _ROUGHEST_PILOT), goal.cov)):
        yield replace(pilot, finished=False, calls_to_go=None)
    if pilot.probability and pilot.cov and pilot.failures and pilot.cov > goal.cov and memory.trains.size:
        paths = (problem.meter.calls - calls) / problem.calls_per_sample
        # What the rest of the splitting would take.
        left = paths * ((pilot.cov / goal.cov) ** 2 - 1)
        for estimate in _by_tangents(problem, memory.trains, pilot, left, goal.cov, rng):
            yield estimate
            if estimate.finished:
                return
    checks = (_SPLITS,) * bool(pilot.probability and (pilot.cov or 0.0) > goal.cov)
    yield from (replace(estimate, checks=checks) for estimate in populations.until(goal.cov))


def _by_tangents(
    problem: Problem, trains: Array, pilot: Estimate, most_paths: float, cov: float, rng: Generator
) -> Iterator[Estimate]:
    assert pilot.failures and pilot.probability and pilot.cov
    density = Tangents(problem, trains, pilot.failures, rng)
    mean_weight = _mean_weight(density, pilot.failures.thinned(_TESTED_PATHS), _UNSEEN * cov)
    # The checks of the general sampler let as much pass, and allow for it in the same way.
    target = Target(cov=cov, checked_cov=cov, failed_checks=1, work=mean_weight / pilot.probability)
    if not _CHEAPER * target.planned < most_paths:
        return
    checks = (
        f"Splitting found the ways to fail. The density follows {len(density)} of its paths, moved to any "
        "time, and was tested on the others. P comes from fresh, independent draws.",
    )
    draws = AuditedSampler(density, pilot.probability, rng).run(
        target, lambda tally: tally.count > most_paths
    )
    for estimate in with_outlooks(draws, problem.meter, cov):
        assert estimate.probability and estimate.cov
        shortfall = math.log(pilot.probability / estimate.probability) / math.hypot(pilot.cov, estimate.cov)
        if shortfall < _AGREEING and estimate.cov < pilot.cov:
            yield replace(estimate, checks=checks, doubts=pilot.doubts)


def _mean_weight(density: Tangents, failures: Failures, unseen: float) -> float:
    """Over P, this is the relative variance of a draw. Its heaviest share, which is `unseen`, is left out."""
    weights = density.weights_of_strangers(failures)
    limit = np.quantile(weights, 1 - unseen, weights=failures.shares, method="inverted_cdf")
    return float(failures.shares @ np.minimum(weights, limit))
