"""The one loop that gives P: draws of a frozen density, cheap predictions, and an audit by the truth.

A draw has the weight w, and passes a chain of predictors, of which the last is the truth. Predictor j says
that it fails with probability p_j, and is reached with probability Π_j; J_j is 1 if it was. Then the mean of

    w (p_0 + Σ_j J_j (p_j - p_(j-1)) / Π_j)

is P, however poor the predictors are. A predictor is a coarser mesh or a coarser time grid; plain importance
sampling has none.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.tally import Tally
from rareflow.estimators.importance import tuning
from rareflow.problem import Array, Estimate, PathHistory

NAME = "importance"
# A draw whose term is smaller adds nothing to a mean, and is not kept.
_LEAST_TERM = 1e-9


class Draws(ABC):
    """One batch of independent draws."""

    points: Array

    @abstractmethod
    def weights(self, rows: Array) -> Array:
        """φ / q at these rows. Most draws never need theirs."""


D = TypeVar("D", bound=Draws)


@dataclass(frozen=True)
class Prediction:
    """For each draw asked about: p_j, and Π_(j+1), which must be positive unless p_j is the truth."""

    failure: Array
    audit: Array


@dataclass(frozen=True)
class Failing:
    """The rows of a batch that truly fail."""

    rows: Array
    margins: Array
    history: PathHistory | None = None


class Predictor(ABC, Generic[D]):
    # False if it only picks the draws to evaluate, and predicts 0 for any that it may pass over.
    stands_in = True

    @abstractmethod
    def predict(self, draws: D, rows: Array) -> Prediction: ...


class Source(ABC, Generic[D]):
    """A frozen density, and the truth about its draws."""

    # Cheapest first.
    predictors: Sequence[Predictor[D]] = ()

    @abstractmethod
    def draw(self, wanted: float) -> D:
        """As many of the wanted draws as memory and the budget allow."""

    @abstractmethod
    def evaluate(self, draws: D, rows: Array) -> Failing: ...


@dataclass(frozen=True, kw_only=True)
class Target:
    """When there are enough draws, and what error bar they may claim."""

    cov: float
    # The c.o.v. that the checks for missed regions were made for.
    checked_cov: float
    failed_checks: int
    # The relative variance of a draw that the fit expects; infinite if it cannot say, and 0 with no fit.
    work: float = 0.0
    # The draws that it takes to meet the heavy ones, whatever the target.
    fewest: float = 0.0

    @property
    def allowance(self) -> float:
        """The relative error that stands for what failed checks are likely to have left."""
        counted = min(self.failed_checks, tuning.COUNTED_FAILED_CHECKS)
        return self.checked_cov * math.sqrt(tuning.VARIANCE_PER_FAILED_CHECK * counted)

    @property
    def aim(self) -> float:
        """The c.o.v. that is left to the draws."""
        return math.sqrt(self.cov**2 - self.allowance**2)

    @property
    def planned(self) -> float:
        return (self.work if self.work < math.inf else 1.0) / self.aim**2

    def next_size(self, tally: Tally) -> float:
        """Most of what is missing."""
        by_plan = tally.count < tuning.PLANNED_DRAWS or not tally.total
        expected = self.planned if by_plan else tally.work / self.aim**2
        expected = min(expected, tuning.MOST_GROWTH * max(tally.count, tuning.FEWEST_DRAWS))
        missing = max(expected, tuning.FEWEST_DRAWS, self.fewest) - tally.count
        fewest, most = tuning.BATCH_SIZES
        return tuning.in_batch_units(
            min(max(missing, tally.count / tuning.LEAST_GROWTH_ONE_IN, fewest), most)
        )

    def is_steady(self, tally: Tally) -> bool:
        """Whether no single draw puts the variance in doubt."""
        return tally.largest_share <= tuning.DOMINANT_SHARE

    def is_met(self, tally: Tally) -> bool:
        ample = tuning.MOST_OVERSAMPLING * (tally.work / self.aim**2)
        steady = self.is_steady(tally) or tally.count >= ample
        fewest = max(tuning.FEWEST_DRAWS, self.fewest, min(tuning.SHARE_OF_PLAN * self.planned, ample))
        return steady and tally.cov <= self.aim and tally.count >= fewest

    @property
    def unchecked(self) -> float:
        """The share of P that a check lets pass."""
        return tuning.CHECK_SLACK * tuning.TOLERATED * self.checked_cov

    def error_bar(self, tally: Tally) -> float:
        return max(math.hypot(tally.cov, self.allowance), self.unchecked)


class AuditedSampler(Generic[D]):
    def __init__(self, source: Source[D], rough: float, lots: Generator) -> None:
        """`rough` is a guess of P. `lots` decides which draws are audited."""
        self._source, self._lots = source, lots
        self.tally = Tally(rough)
        # The draws that are known to fail. Where no predictor stands in, they are the terms themselves.
        stands_in = any(predictor.stands_in for predictor in source.predictors)
        self.confirmed = Tally(rough) if stands_in else self.tally

    def run(self, target: Target, gives_up: Callable[[Tally], bool]) -> Iterator[Estimate]:
        """An estimate after each batch. The last is unfinished if the draws were given up."""
        tally = self.tally
        while True:
            self.add(target.next_size(tally))
            done = target.is_met(tally)
            if tally.count >= tuning.FEWEST_SHOWN and tally.total > 0:
                yield replace(self.estimate(), cov=target.error_bar(tally), finished=done)
            if done or gives_up(tally):
                return

    def estimate(self) -> Estimate:
        found = self.tally.estimate(NAME)
        if self.confirmed is self.tally:
            return found
        return replace(found, failures=self.confirmed.failures, telescope=found.failures)

    def add(self, wanted: float) -> None:
        """One batch, through the whole chain."""
        draws = self._source.draw(wanted)
        count = len(draws.points)
        terms, latest, reach, rows = np.zeros(count), np.zeros(count), np.ones(count), np.arange(count)
        for predictor in self._source.predictors:
            prediction = predictor.predict(draws, rows)
            terms[rows] += (prediction.failure - latest[rows]) / reach[rows]
            latest[rows] = prediction.failure
            audit = np.minimum(prediction.audit, reach[rows])
            audited = self._lots.random(len(rows)) * reach[rows] < audit
            reach[rows], rows = audit, rows[audited]
        failing, truth = self._source.evaluate(draws, rows), np.zeros(count)
        truth[failing.rows] = 1.0
        terms[rows] += (truth[rows] - latest[rows]) / reach[rows]

        weights = draws.weights(failing.rows) / reach[failing.rows]
        self.confirmed.add(count, draws.points[failing.rows], failing.margins, weights, failing.history)
        if self.confirmed is not self.tally:
            kept = np.flatnonzero(np.abs(terms) > _LEAST_TERM)
            self.tally.add(count, draws.points[kept], np.zeros(len(kept)), draws.weights(kept) * terms[kept])
