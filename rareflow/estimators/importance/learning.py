"""Explore, then train and check in turn, until a sampling density can be trusted."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import TypeVar

import numpy as np

from rareflow.estimators.common.mcmc import Cloud
from rareflow.estimators.importance import layers, tuning
from rareflow.estimators.importance.checks import Finding, RegionChecks
from rareflow.estimators.importance.density.state import CarriedDensity, LearntDensity
from rareflow.estimators.importance.fitter import ProposalFitter
from rareflow.estimators.importance.sampling import NAME
from rareflow.estimators.splitting import splitting
from rareflow.problem import Estimate, Failures, Goal, Problem

T = TypeVar("T")

_UNCHECKED = "The run stopped before its checks were done, so it may have missed a region of failure."
# The draws that a density was fitted to flatter it, so their error bar is doubled, and is at least this.
_LEAST_INTERIM_COV = 0.2


class Learning:
    """The stages yield interim estimates, which stand if the run is cut short."""

    def __init__(self, problem: Problem, cov: float, rng: np.random.Generator) -> None:
        self.problem = problem
        self.fitter = ProposalFitter(problem, cov, rng)
        self.state, self.checks = self.fitter.state, RegionChecks(self.fitter)
        self.failed_checks = 0

    def explore(self, pilot: Cloud) -> Generator[Estimate, None, splitting.Stage]:
        """Find the first components. Returns the end of the climb, which bounds P if there are none."""
        for stage in self.fitter.explore(pilot):
            estimate = splitting.estimate_of(NAME, splitting.run_of(stage))
            # So small a run, led by the margin alone, may be far off whatever its own error bar says.
            yield (
                _unchecked(estimate.probability, 1.0, estimate.failures) if estimate.probability else estimate
            )
        if not len(self.state):
            self.checks.search_blindly()
        return stage

    def settle(self, climbed: float = 0.0, patience: float = math.inf) -> Generator[Estimate, None, bool]:
        """Train and check until checks find nothing of weight. False if `patience` samples do not get there.

        `climbed` is the probability that the climb of `explore` reached.
        """
        problem, state = self.problem, self.state
        limit = tuning.training_limit(state.probability, problem.dimension)
        end = problem.meter.calls + min(patience, tuning.MOST_TRAININGS * limit) * problem.calls_per_sample
        fruitless_checks = clean_checks = trained_components = 0
        must_train, has_untrained = True, False
        while fruitless_checks < tuning.FRUITLESS_CHECKS and problem.meter.calls < end:
            if must_train:
                yield from self._train(limit)
                has_untrained, trained_components = False, len(state)
            finding = self.checks.check(climbed)
            climbed = 0.0 if finding.climbed else climbed
            has_untrained |= finding.new_design_points > tuning.STILL_FINDING
            clean_checks = clean_checks + 1 if finding.clean else 0
            if clean_checks >= self._clean_checks_needed:
                if has_untrained:
                    yield from self._train(limit)
                return not self.fitter.rising
            if not finding.clean:
                if state.full:
                    break
                self.failed_checks += 1
                fruitless_checks += not finding.new_design_points
            must_train = _calls_for_training(finding, len(state), trained_components)
        return False

    @property
    def _clean_checks_needed(self) -> int:
        return tuning.clean_checks_needed(
            self.fitter.descents.hidden, self.failed_checks, self.state.probability
        )

    def _train(self, limit: float) -> Iterator[Estimate]:
        for _ in self.fitter.train(limit):
            yield self.interim()

    def interim(self) -> Estimate:
        """From the draws of training."""
        failures = self.state.failures()
        if not failures.weights.sum() > 0:
            return Estimate(NAME, interval=(0.0, 1.0), warnings=(_UNCHECKED,))
        cov = max(_LEAST_INTERIM_COV, 2 * math.sqrt(failures.shares @ failures.shares))
        return _unchecked(min(1.0, float(failures.weights.sum())), cov, failures)


def _calls_for_training(finding: Finding, components: int, trained_components: int) -> bool:
    outgrown = components > tuning.RETRAIN_GROWTH * trained_components + tuning.RETRAIN_EXTRA
    still_finding = finding.new_design_points > tuning.STILL_FINDING
    return finding.new_broad or outgrown or not (finding.clean or still_finding)


def _unchecked(probability: float, cov: float, failures: Failures | None) -> Estimate:
    """What has not been looked for can only add to P, so the interval is open above."""
    interval = (probability * math.exp(-2 * cov), 1.0)
    return Estimate(NAME, probability, cov, interval, failures, warnings=(_UNCHECKED,))


def carried_density(problem: Problem, goal: Goal) -> LearntDensity | None:
    """What a run on a nearby problem has learnt, if that was of a rare event in the same space."""
    if goal.explore or not isinstance(goal.warm_start, CarriedDensity):
        return None
    learnt = goal.warm_start.get()
    same_space = learnt.anchors.shape[1] == problem.dimension
    return learnt if same_space and learnt.mixture.weights.sum() <= tuning.MOST_CARRIED_PROBABILITY else None


def resumed(
    problem: Problem, goal: Goal, cov: float, rng: np.random.Generator
) -> Generator[Estimate, None, Learning | None]:
    """The density of a run on a nearby problem, moved to this one, if there is one and it passes a check."""
    learnt = carried_density(problem, goal)
    # A thin layer moves by many times its width.
    if learnt is None or layers.is_thin(problem):
        return None
    problem.calibrate(rng)
    learning = Learning(problem, cov, rng)
    learning.fitter.resume(learnt)
    missed = learning.checks.probe(tuning.CARRIED_PROBE)
    return learning if missed <= learning.state.negligible or (yield from learning.settle()) else None


def quietly(stage: Generator[Estimate, None, T]) -> T:
    """The result of a stage whose estimates are of another event than the user's."""
    while True:
        try:
            next(stage)
        except StopIteration as finished:
            return finished.value
