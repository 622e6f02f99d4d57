"""A sampling density for the points that may fail, learnt on the surrogate by the plain sampler's means."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import Cloud
from rareflow.estimators.importance.density.fitting import effective
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.density.state import ProposalState
from rareflow.estimators.importance.fitter import ProposalFitter
from rareflow.estimators.importance.learning import Learning, quietly
from rareflow.estimators.importance.static import follow_leads
from rareflow.estimators.surrogate.emulator import Emulator, Prediction, Unlearnable
from rareflow.problem import Array, Failures, Meter, Problem, is_defined, is_measured

# If this share of so many plain samples may fail, N(0, I) is itself a good density.
_COMMON, _PILOT = 0.1, 256
# The predictions that training and checks may take, and the further ones for each input.
_PATIENCE, _PATIENCE_AN_INPUT = 30_000, 1500
# The share of the target c.o.v. that is left to the audit. The draws and a margin for chance take the rest.
_AUDIT_SHARE = 0.8
# An outlook has so many draws, and its density still fits if they are worth that many even ones.
_DRAWS, _LEAST_WORTH = 1500, 80
# A region with this share of the draws has had about one call of the smallest audit.
_FAIR_PART = 0.05
# The share of an audit's draws that come from the density before its own.
_EARLIER_SHARE = 0.25
# The rounds of training for a density that serves only for learning.
_QUICK_ROUNDS = 2


class _MayFail(Problem):
    """The event that a point fails, or that the surrogate cannot rule that out."""

    cheap, exact, timeline, calls_per_sample, threads = True, False, None, 1, 1

    def __init__(self, problem: Problem, emulator: Emulator) -> None:
        self._emulator, self.meter, self.levels = emulator, Meter(), [self]
        self.dimension, self.level, self.cost = problem.dimension, problem.level, problem.cost
        self.modes, self.stepped, self.batch = problem.modes, problem.stepped, problem.batch

    def margin(self, u: Array, mode: Array | None = None) -> Array:
        self.meter.add(len(u), self.level, self.cost)
        return self._emulator.predict(u, mode).hopeful

    def pilot(self, u: Array) -> Array:
        return self.margin(u)

    def calibrate(self, rng: Generator) -> None:
        """The scales were set with the first fit."""

    def gradient(self, u: Array, mode: Array | None = None) -> tuple[Array, Array]:
        return self.margin(u, mode), np.full(u.shape, np.nan)

    def crude(self, rng: Generator, count: int) -> tuple[Array, Array]:
        points = rng.standard_normal((count, self.dimension))
        margins = self.margin(points)
        return points[margins <= 0], margins[margins <= 0]


@dataclass(frozen=True)
class Outlook:
    """Draws of a density, and what the surrogate makes of them."""

    mixture: Mixture
    points: Array
    weights: Array
    prediction: Prediction

    @staticmethod
    def of(mixture: Mixture, emulator: Emulator, count: int, rng: Generator) -> Outlook:
        points, _ = mixture.draw(count, rng, rng)
        return Outlook(mixture, points, np.exp(-mixture.log_ratio(points)), emulator.predict(points))

    @cached_property
    def terms(self) -> Array:
        return self.weights * self.prediction.chances

    @cached_property
    def doubts(self) -> Array:
        return self.weights * self.prediction.doubts

    @property
    def probability(self) -> float:
        return float(self.terms.mean())

    @property
    def work(self) -> float:
        """The relative variance of one draw."""
        return float(np.var(self.terms / self.probability)) if self.probability else math.inf

    @property
    def worth(self) -> float:
        """How many even draws of the points that matter these are worth."""
        masses = self.terms + self.doubts
        return float(effective(masses[:, None] / masses.max())[0]) if masses.any() else 0.0

    @property
    def undefined_share(self) -> float:
        """Of P, where the formulas give no number."""
        return (
            float(self.weights @ ~is_defined(self.prediction.margins)) / len(self.points) / self.probability
        )

    @property
    def failures(self) -> Failures | None:
        rows = np.flatnonzero(self.prediction.margins <= 0)
        failing = Failures(self.points, self.prediction.margins, self.weights, np.arange(len(self.points)))
        return failing.take(rows) if self.weights[rows].any() else None

    @property
    def centres(self) -> Array:
        """Of the regions that hold a fair part of P."""
        return self.mixture.means[self.mixture.weights >= min(_FAIR_PART, self.mixture.weights.max())]

    def depth(self, share: float) -> float:
        """How far inside the limit state this share of P lies; 0 if no draw fails."""
        margins = self.prediction.margins
        rows = np.flatnonzero(is_measured(margins) & (margins <= 0) & (self.weights > 0))
        if not len(rows):
            return 0.0
        return float(np.quantile(-margins[rows], share, weights=self.weights[rows], method="inverted_cdf"))

    def audit_calls(self, cov: float) -> float:
        """The true calls that an audit would take, if each draw's chance of one followed its doubt."""
        if not self.probability:
            return math.inf
        return min(float(self.doubts.mean()) / (_AUDIT_SHARE * cov * self.probability), 1e100) ** 2


class Density:
    """It follows the surrogate from round to round."""

    def __init__(self, problem: Problem, emulator: Emulator, cov: float, rng: Generator) -> None:
        self._event, self._emulator, self._cov, self._rng = _MayFail(problem, emulator), emulator, cov, rng
        self._latest: ProposalState | None = None

    def outlook(self, leads: Array, anew: bool, checked: bool) -> Outlook | None:
        """Fresh draws, or None if no point may fail. `leads` are those of true calls.

        It explores only if the last density no longer fits, or `anew`. A density that is not `checked` may
        lack a mode, and serves only for learning.
        """
        if self._latest and not (anew or checked):
            for adapted in (False, True):
                if adapted:
                    fitter = ProposalFitter(self._event, self._cov, self._rng)
                    fitter.resume(self._latest.learnt(), descend=False)
                    self._latest = _trained(fitter)
                outlook = Outlook.of(self._latest.mixture, self._emulator, _DRAWS, self._rng)
                if outlook.worth > _LEAST_WORTH:
                    return outlook
        earlier, self._latest = self._latest, self._explored(leads, checked)
        if self._latest:
            mixture = self._latest.mixture
            if checked and earlier:
                # Two explorations seldom miss the same mode.
                parts = ((mixture, 1 - _EARLIER_SHARE), (earlier.mixture, _EARLIER_SHARE))
                mixture = Mixture.join([replace(part, weights=share * part.weights) for part, share in parts])
            outlook = Outlook.of(mixture, self._emulator, _DRAWS, self._rng)
            if outlook.probability:
                return outlook
        return None if checked else self.outlook(leads, anew, checked=True)

    def _explored(self, leads: Array, checked: bool) -> ProposalState | None:
        event, origin = self._event, np.zeros((1, self._event.dimension))
        points = self._rng.standard_normal((_PILOT, event.dimension))
        pilot = Cloud.at(points, event.margin(points))
        if np.mean(pilot.margins <= 0) > _COMMON:
            state = ProposalState(event.dimension, self._cov)
            state.add(Mixture.around(origin, np.ones(1)))
            return state
        learning = Learning(event, self._cov, self._rng)
        climbed = quietly(learning.explore(pilot))
        follow_leads(learning, leads[event.margin(leads) <= 0])
        if not len(learning.state):
            return None
        if not checked:
            return _trained(learning.fitter)
        patience = _PATIENCE + _PATIENCE_AN_INPUT * event.dimension
        if not quietly(learning.settle(climbed.reached, patience)):
            raise Unlearnable("no sampling density covered what it predicts")
        return learning.state


def _trained(fitter: ProposalFitter) -> ProposalState:
    for _ in range(_QUICK_ROUNDS):
        fitter.round(_PILOT)
    return fitter.state
