"""The frozen surrogate as a predictor of the one sampler, and what the true calls then say of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.tally import Tally
from rareflow.estimators.importance import sampling
from rareflow.estimators.importance.mixture_source import MixtureDraws
from rareflow.estimators.surrogate.density import Outlook
from rareflow.estimators.surrogate.emulator import REACH, Emulator, Prediction
from rareflow.problem import Array, Estimate, Surrogate, is_measured

# Draws cost only predictions, so they get the first share of the target c.o.v. Beyond so many, which take a
# second or two, they get up to the second share.
_DRAWS_SHARES, _QUICK_DRAWS = (0.25, 0.45), 30_000
# There are so many at least, for the findings, and so many at most. Memory bounds the numbers in them too.
_DRAWS, _MOST_NUMBERS = (6000, 200_000), 2**24
# Far from the limit state only the sign counts. So an error may also be this share of the predicted margin.
_SLACK = 0.3
# The values were as predicted if their errors are at most so many standard deviations, in root mean square,
# and none is beyond `REACH`.
_MOST_ERROR = 2.0


def surprises(prediction: Prediction, margins: Array) -> Array:
    """The errors of the predictions, in their own standard deviations. A call with no number has none."""
    errors = (margins - prediction.margins) / np.hypot(prediction.spreads, _SLACK * prediction.margins)
    return np.where(is_measured(margins), np.nan_to_num(errors, posinf=1e100, neginf=-1e100), 0.0)


def wrong_signs(prediction: Prediction, margins: Array) -> Array:
    """Where the surrogate was sure of the outcome, and wrong."""
    is_sure = np.abs(prediction.margins) > REACH * prediction.spreads
    return is_sure & ((margins <= 0) != (prediction.margins <= 0))


@dataclass(frozen=True)
class Plan:
    """The true calls of an audit: those that follow the doubt, and those that any draw may get."""

    by_doubt: float
    blind: float

    @property
    def calls(self) -> float:
        return self.by_doubt + self.blind

    def within(self, calls: float) -> Plan:
        share = min(1.0, max(calls, 1.0) / self.calls)
        return Plan(share * self.by_doubt, share * self.blind)


class Audit(sampling.Source[MixtureDraws], sampling.Predictor[MixtureDraws]):
    """P from fresh draws, unbiased however poor the surrogate is. That must not change meanwhile."""

    def __init__(
        self, emulator: Emulator, outlook: Outlook, call: Callable[[Array], Array], rng: Generator
    ) -> None:
        """`call` gives true margins."""
        self.predictors = (self,)
        self._emulator, self._outlook, self._call, self._rng = emulator, outlook, call, rng
        self._mixture = outlook.mixture
        self._sampler = sampling.AuditedSampler(self, outlook.probability, rng)
        # The surrogate's own terms, its failing draws, and the variance that it expects true calls to add.
        self._predicted, self._failing = Tally(outlook.probability), Tally(outlook.probability)
        self._expected = 0.0
        self._audited = np.empty((0, 3))

    def extend(self, plan: Plan, cov: float) -> None:
        """One round of true calls."""
        self._plan = plan
        most = min(_DRAWS[1], _MOST_NUMBERS // self._mixture.means.shape[1])
        ample, needed = (self._outlook.work / (share * cov) ** 2 for share in _DRAWS_SHARES)
        self._sampler.add(min(max(min(ample, _QUICK_DRAWS), needed, _DRAWS[0]), most))

    def draw(self, wanted: float) -> MixtureDraws:
        return MixtureDraws(self._mixture, *self._mixture.draw(int(wanted), self._rng, self._rng))

    def predict(self, draws: MixtureDraws, rows: Array) -> sampling.Prediction:
        count, unit = len(rows), self._outlook.probability
        self._latest = prediction = self._emulator.predict(draws.points)
        weights, chances = draws.weights(rows), prediction.chances
        doubts = weights / unit * prediction.doubts
        audit = np.minimum(
            self._plan.by_doubt * doubts / (doubts.sum() or 1.0) + self._plan.blind / count, 1.0
        )
        self._expected += float(doubts**2 @ (1 / audit))
        may_fail, fails = chances > 0, prediction.margins <= 0
        self._predicted.add(
            count, draws.points[may_fail, :1], chances[may_fail], (weights * chances)[may_fail]
        )
        self._failing.add(count, draws.points[fails], prediction.margins[fails], weights[fails])
        return sampling.Prediction(chances, audit)

    def evaluate(self, draws: MixtureDraws, rows: Array) -> sampling.Failing:
        margins, said = self._call(draws.points[rows]), self._latest.take(rows)
        self._audited = np.vstack([self._audited, np.column_stack([said.margins, said.spreads, margins])])
        return sampling.Failing(rows[margins <= 0], margins[margins <= 0])

    @property
    def calls(self) -> int:
        return len(self._audited)

    @property
    def errors(self) -> Array:
        return surprises(Prediction(*self._audited.T[:2]), self._audited[:, 2])

    @property
    def bears_out(self) -> bool:
        """Thirty signs prove little, but thirty values prove much."""
        misled = wrong_signs(Prediction(*self._audited.T[:2]), self._audited[:, 2]).any()
        errors = self.errors
        # One blind call may be all that shows a region which the surrogate has cut off.
        is_close = errors @ errors <= _MOST_ERROR**2 * self.calls and (np.abs(errors) <= REACH).all()
        has_numbers = self.calls and is_measured(self._audited[:, 2]).all()
        return bool(
            has_numbers and is_close and not misled and self._sampler.tally.total > 0 and self._failing.hits
        )

    @property
    def _error(self) -> float:
        """The relative error that the true calls are expected to add. It grows if they were further off."""
        excess = max(1.0, float(np.sqrt(np.mean(self.errors**2))))
        return excess * math.sqrt(self._expected) / self._sampler.tally.total

    @property
    def cov(self) -> float:
        """The larger of what was seen and what was expected, as a few calls may all agree by chance."""
        return max(self._sampler.tally.cov, math.hypot(self._predicted.cov, self._error))

    def summary(self) -> str:
        predicted, _, margins = self._audited.T
        misjudged = np.count_nonzero((predicted <= 0) != (margins <= 0))
        return (
            f"P comes from {self._predicted.count:,} fresh draws, and true calls audited {self.calls:,}. "
            f"Their values were as predicted. Outcomes that they corrected: {misjudged:,}."
        )

    def estimate(self, method: str) -> Estimate:
        surrogate = Surrogate(self._emulator, self._emulator.doubts, self._error, self._audited)
        found = self._sampler.estimate()
        # With no safe draw, the weights add up to 1 but for rounding.
        found = replace(found, probability=1.0) if math.isclose(found.probability or 0.0, 1.0) else found
        return replace(
            found, method=method, cov=self.cov, failures=self._failing.failures, surrogate=surrogate
        )
