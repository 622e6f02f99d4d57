"""Importance sampling: explore, fit, check, and only then draw the fresh samples that give P."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from rareflow.estimators import monte_carlo
from rareflow.estimators.common.mcmc import Cloud
from rareflow.estimators.common.tally import Tally, affordable
from rareflow.estimators.importance.fitter import PROBE, ROUND, ProposalFitter
from rareflow.estimators.importance.mixture import Mixture
from rareflow.estimators.importance.state import TOLERATED, CarriedDensity, LearntDensity, ProposalState
from rareflow.estimators.method import Method
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Estimate, Failures, Goal, Problem

T = TypeVar("T")
# Points, their components, and their margins.
Draws = tuple[Array, Array, Array]

NAME = "importance"
FEWEST_DRAWS = 512
# About what exploring, fitting and checking cost.
OVERHEAD = 2000
_CHECKS, _RESTARTS = 8, 3
_UNCHECKED = "The run stopped before its checks were done, so it may have missed a region of failure."
_CHECKED = "Widened samples, which the fit had not seen, showed no missed region that matters."
_ELUSIVE = "Fresh failing points kept turning up outside the sampling density."
_UNEVEN = "The weights of the draws stayed too uneven for a trustworthy error bar."


def run(
    problem: Problem, goal: Goal, rng: np.random.Generator, may_give_up: bool = False
) -> Iterator[Estimate]:
    """With `may_give_up`, the last estimate is unfinished if splitting would be cheaper or safer."""
    if fitter := (yield from resumed(problem, goal, goal.cov, rng)):
        yield from _sample(fitter, may_give_up, ())
        return

    fitter = ProposalFitter(problem, goal.cov, rng)
    pilot = splitting.start(problem, affordable(problem, monte_carlo.FIRST_WAVE), rng)
    plain, failing = Tally(), pilot.failures()
    plain.add(len(pilot), failing.points, failing.margins, failing.weights)
    yield next(monte_carlo.run(problem, goal, rng, plain))
    cheap = plain.hits >= 10 and plain.work / goal.cov**2 < OVERHEAD + 1.5 / goal.cov**2
    if cheap or problem.meter.remaining < ROUND * problem.calls_per_sample:
        yield from monte_carlo.run(problem, goal, rng, plain)
        return
    followed = yield from explore(fitter, pilot)
    if not len(fitter.density):
        checks = ("Neither following the margin nor samples widened up to twelve times found a failure.",)
        yield replace(splitting.estimate_of(NAME, splitting.run_of(followed)), finished=True, checks=checks)
        return
    # With failures in the pilot, crude Monte Carlo has a known price, and learning may take half of it.
    crude = plain.work / goal.cov**2 - plain.count
    passed = yield from settle(fitter, followed, crude / 2)
    if plain.hits:
        crude = (1 / min(fitter.probability, 1.0) - 1) / goal.cov**2 - plain.count
    if plain.hits and (fitter.planned > crude or not passed):
        yield from monte_carlo.run(problem, goal, rng, plain)
        return
    yield from _sample(fitter, may_give_up, () if passed else (_ELUSIVE,))


def carried_guide(problem: Problem, goal: Goal) -> LearntDensity | None:
    """What a run on a nearby problem has learnt, if that was of a rare event in the same space."""
    guide = (
        goal.warm_start.get() if isinstance(goal.warm_start, CarriedDensity) and not goal.explore else None
    )
    if guide is None or guide.anchors.shape[1] != problem.dimension or guide.mixture.weights.sum() > 0.05:
        return None
    return guide


def resumed(
    problem: Problem, goal: Goal, cov: float, rng: np.random.Generator
) -> Generator[Estimate, None, ProposalFitter | None]:
    """The density of a run on a nearby problem, moved to this one, if there is one and it passes a check."""
    guide = carried_guide(problem, goal)
    if guide is None:
        return None
    problem.calibrate(rng)
    fitter = ProposalFitter(problem, cov, rng)
    fitter.resume(guide)
    # Each of a series of runs adds its check to those before, so a smaller one serves.
    passed = fitter.check(PROBE // 3) <= fitter.negligible or (yield from settle(fitter, None))
    return fitter if passed else None


def explore(fitter: ProposalFitter, pilot: Cloud) -> Generator[Estimate, None, splitting.Stage]:
    for stage in fitter.explore(pilot):
        estimate = splitting.estimate_of(NAME, splitting.run_of(stage))
        # So small a run, led by the margin alone, may be far off whatever its own error bar says.
        yield _unchecked(estimate.probability, 1.0, estimate.failures) if estimate.probability else estimate
    if not len(fitter.density):
        fitter.search_blindly()
    return stage


def settle(
    fitter: ProposalFitter, followed: splitting.Stage | None, patience: float = math.inf
) -> Generator[Estimate, None, bool]:
    """Train and check in turn, until checks find nothing of weight. False if that does not come about."""
    meter, descents, density = fitter.problem.meter, fitter.descents, fitter.density
    limit = min(0.3 * splitting.work(fitter.probability) / 0.05**2, 30_000 + 60 * fitter.dimension)
    end = meter.calls + min(patience, 10 * limit) * fitter.problem.calls_per_sample
    fruitless = quiet = size = 0
    train, untrained = True, False
    while fruitless < _CHECKS and meter.calls < end:
        for _ in fitter.train(limit) if train else ():
            yield from_pool(fitter)
        untrained, size = untrained and not train, len(density) if train else size
        tolerated, hidden_design_points, had_broad = (
            fitter.negligible,
            descents.hidden_design_points,
            density.has_broad,
        )
        missed = fitter.check()
        # Following the margin again is worth its price if the run will be a long one, or if the first time
        # saw far more than the draws do.
        long_run = density.work > 6 and missed <= 2 * tolerated
        if long_run or (followed is not None and followed.reached > 10 * fitter.probability):
            sighting, followed = fitter.followed(), None
            # One point in a cloud is no evidence, and the cloud's own probability is too rough to use.
            share = max(
                0.0, fitter.absorb(replace(sighting, mass=max(sighting.mass, fitter.probability))) - 0.05
            )
            missed = max(missed, share * fitter.probability)
        new = max(descents.hidden_design_points - hidden_design_points, 0)
        # One check finds only a few of many design points, so a small catch says little of what is left.
        quiet = (
            quiet + 1
            if density.has_broad == had_broad
            and missed <= tolerated * (4 / (4 + descents.hidden_design_points) if new else 2)
            else 0
        )
        untrained |= new > 2
        # The rarer the event, the more a single check misses.
        if quiet > (
            descents.hidden_design_points > 8 or (fitter.failed_checks > 0 and fitter.probability < 1e-8)
        ):
            for _ in fitter.train(limit) if untrained else ():
                yield from_pool(fitter)
            return not fitter.rising
        if density.full and not quiet:
            break
        fitter.failed_checks += not quiet
        fruitless += not (new or quiet)
        # While design points keep coming, training would be wasted.
        train = density.has_broad > had_broad or len(density) > 4 * size + 30 or not (quiet or new > 2)
    return False


def quietly(stage: Generator[Estimate, None, T]) -> T:
    """The result of a stage whose estimates are of another event than the user's."""
    while True:
        try:
            next(stage)
        except StopIteration as finished:
            return finished.value


def from_pool(fitter: ProposalFitter) -> Estimate:
    failures = fitter.pool.failures()
    if not failures.weights.sum() > 0:
        return Estimate(NAME, interval=(0.0, 1.0), warnings=(_UNCHECKED,))
    cov = max(0.2, 2 * math.sqrt(failures.shares @ failures.shares))
    return _unchecked(min(1.0, float(failures.weights.sum())), cov, failures)


def _unchecked(probability: float, cov: float, failures: Failures | None) -> Estimate:
    """What has not been looked for can only add to P, so the interval is open above."""
    interval = (probability * math.exp(-2 * cov), 1.0)
    return Estimate(NAME, probability, cov, interval, failures, warnings=(_UNCHECKED,))


def next_size(tally: Tally, cov: float, planned: float) -> int:
    """The next batch: most of what is missing, in multiples of 32 for the workers."""
    expected = planned if tally.count < 256 or not tally.total else tally.work / cov**2
    missing = max(min(expected, 4 * max(tally.count, FEWEST_DRAWS)), FEWEST_DRAWS) - tally.count
    return 32 * math.ceil(min(max(missing, tally.count / 12, 64), 2**16) / 32)


def enough(tally: Tally, cov: float, planned: float = 0.0) -> bool:
    """A sample that has met no heavy weight yet looks better than it is, so the plan counts as well."""
    needed = tally.work / cov**2
    steady = not tally.dominated or tally.count >= 3 * needed
    return steady and tally.cov <= cov and tally.count >= max(FEWEST_DRAWS, min(0.8 * planned, 3 * needed))


def _sample(fitter: ProposalFitter, may_give_up: bool, doubts: tuple[str, ...]) -> Iterator[Estimate]:
    """Fresh draws to the target. If they show the density to be worse than its fit said, learn again."""
    density = fitter.density
    for restart in range(_RESTARTS + 1):
        if may_give_up and (doubts or 2 * splitting.work(fitter.probability) < density.work < math.inf):
            yield replace(from_pool(fitter), doubts=doubts)
            return
        tally, mixture, held = Tally(fitter.probability), density.mixture, list[Draws]()
        checks = [f"P comes from fresh, independent draws. Components of their density: {len(mixture)}."]
        checks += [] if doubts else [_CHECKED]
        guide = CarriedDensity(partial(_refitted, density, mixture, held))
        for estimate in _draw(fitter, tally, held, last=restart == _RESTARTS):
            yield replace(estimate, doubts=doubts, checks=tuple(checks), warm_start=guide)
            if estimate.finished:
                return
        if restart < _RESTARTS:
            _refitted(density, mixture, held)
            fitter.improve(tally.hits, ROUND)
            doubts = () if (yield from settle(fitter, None)) else (_ELUSIVE,)
    yield replace(tally.estimate(NAME), finished=not may_give_up, doubts=(_UNEVEN,))


def _draw(fitter: ProposalFitter, tally: Tally, held: list[Draws], last: bool) -> Iterator[Estimate]:
    """Ends unfinished once the draws would be far more than planned."""
    problem, mixture, target = fitter.problem, fitter.density.mixture, fitter.cov
    # The checks let a share of the target error pass unseen, and where they have found something before,
    # they are likely to have left something.
    allowance = target * math.sqrt(0.1 * min(fitter.failed_checks, 4))
    aim = math.sqrt(target**2 - allowance**2)
    planned = (fitter.density.work if fitter.density.work < math.inf else 1.0) / aim**2
    patience = splitting.work(fitter.probability) / aim**2 if last else 3 * planned + 2000
    choices, normals = fitter.rng.spawn(2)
    while tally.count < patience:
        size = min(next_size(tally, aim, planned), max(32, 2**22 // problem.dimension))
        points, labels = mixture.draw(affordable(problem, size), choices, normals)
        margins = problem.margin(points)
        failing = margins <= 0
        tally.add(len(points), points[failing], margins[failing], np.exp(-mixture.log_ratio(points[failing])))
        if tally.count <= min(2**15, 2**23 // problem.dimension):
            held.append((points, labels, margins))
        if tally.count >= 128 and tally.total > 0:
            cov = max(math.hypot(tally.cov, allowance), 2 * TOLERATED * target)
            yield replace(tally.estimate(NAME), cov=cov, finished=enough(tally, aim, planned))
        if not last and tally.count >= FEWEST_DRAWS and tally.work / aim**2 > patience:
            return


def _refitted(density: ProposalState, mixture: Mixture, held: list[Draws]) -> LearntDensity:
    """Refit on the draws of an estimate, for a second try or a later run."""
    if held:
        density.learn(mixture, *(np.concatenate(parts) for parts in zip(*held)))
        held.clear()
    return density.guide()


def expected_calls(problem: Problem, cov: float) -> float:
    return expected_samples(problem, cov) * problem.calls_per_sample


def expected_samples(problem: Problem, cov: float) -> float:
    return 1800 + 70 * min(problem.dimension, 30) + 1.5 / cov**2


METHOD = Method(
    name=NAME,
    run=run,
    summary="Importance sampling draws from a density fitted to the failure region, and weights "
    "each sample by its likelihood under the model.",
    expected_calls=expected_calls,
)
