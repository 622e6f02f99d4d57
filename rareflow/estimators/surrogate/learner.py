"""The surrogate while it learns: the true calls so far, its density, and where the next calls should go."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from rareflow.estimators.surrogate.arguments import Survey
from rareflow.estimators.surrogate.audit import surprises
from rareflow.estimators.surrogate.density import Density, Outlook
from rareflow.estimators.surrogate.emulator import REACH, Emulator, Prediction
from rareflow.problem import Array, Learnable, Purpose, is_measured

# The processes' standard deviations are multiplied by the first number times the root mean square of their
# latest errors, but by no less than the first and no more than the second.
_CAUTION, _MOST_CAUTION = 1.25, 4.0
# So many errors are the latest. One counts for at most so many standard deviations, as kinks give wild ones.
_LATEST_ERRORS, _WILDEST = 32, 6.0
# No margin is taken to be known better than this share of the median depth of failure. So the audit of an
# exact surrogate still gathers at the limit state, and errors that cannot matter do not fail it.
_LEAST_SPREAD = 0.02
# A batch is chosen among so many doubtful draws, or twice its size.
_CANDIDATES = 256
# Below this share of its variance, a candidate is settled by those chosen before it.
_SETTLED = 1e-6
# An error that was not expected is a jolt from this share of the margin at the origin on.
_JOLT = 0.1
_SAMPLES_FOR_SCALES = 256


class Learner:
    def __init__(self, problem: Learnable, stored: bool, cov: float, rng: Generator) -> None:
        self._problem, self._rng = problem, rng
        self.survey = Survey(problem, rng)
        self.emulator = Emulator(problem, self.survey, stored)
        self.emulator.caution = _CAUTION
        known = {each: calls for each in self.survey.spaces if (calls := self.emulator.known(each))}
        is_known = len(known) == len(self.survey.spaces)
        self.known_before = min(len(calls.outputs) for calls in known.values()) if is_known else 0
        # Where earlier runs have called. With gaps among them, they cannot stand in for a search.
        self.inherited = self.survey.points_of(known) if is_known else np.empty((0, problem.dimension))
        self._inherits_search = not any(calls.has_gaps for calls in known.values())
        self.density = Density(problem, self.emulator, cov, rng)
        # The true calls of this run.
        self.points, self.margins = np.empty((0, problem.dimension)), np.empty(0)
        # Failures that the surrogate had ruled out, until they are probed.
        self.discoveries = self.points
        # The row of a call near the predicted limit state whose value was far off, if there is a new one.
        self.jolt: int | None = None
        self._errors: list[float] = []
        # How many of the calls the first surrogate came from; None until there is one.
        self.first_calls: int | None = None

    def call(self, purpose: Purpose, points: Array) -> Array:
        foreseen = self.emulator.predict(points) if self.first_calls is not None else None
        with self._problem.meter.round_of(purpose):
            margins = self._problem.margin(points)
        self.points, self.margins = np.vstack([self.points, points]), np.append(self.margins, margins)
        if foreseen:
            self.discoveries = np.vstack([self.discoveries, points[foreseen.overlooks(margins)]])
            if purpose != "search" and len(points):
                self._note_jolt(foreseen, margins)
        return margins

    def _note_jolt(self, foreseen: Prediction, margins: Array) -> None:
        sizes = np.where(
            np.abs(surprises(foreseen, margins)) > REACH, np.abs(margins - foreseen.margins), 0.0
        )
        at_origin = self.emulator.predict(np.zeros((1, self._problem.dimension))).margins[0]
        if sizes.max() > _JOLT * abs(at_origin):
            self.jolt = len(self.margins) - len(margins) + int(sizes.argmax())

    @property
    def failures(self) -> Array:
        return self.points[(self.margins <= 0) & is_measured(self.margins)]

    @property
    def searched(self) -> Array:
        return np.vstack([self.points, self.inherited]) if self._inherits_search else self.points

    def start(self, points: Array) -> None:
        """The comparisons get their scales from the first surrogate, which spares the solver a pilot."""
        self.call("learning", points)
        self.emulator.learn()
        plain = self._rng.standard_normal((_SAMPLES_FOR_SCALES, self._problem.dimension))
        unscaled = self.emulator.predict(points).margins
        self._problem.with_stand_in(self.emulator).pilot(plain)
        factors = self.emulator.predict(points).margins / unscaled
        rows = is_measured(self.margins) & np.isfinite(factors) & (factors > 0)
        self.margins[rows] *= factors[rows]
        self.first_calls = len(points)

    def look(self, anew: bool = False, checked: bool = False) -> Outlook | None:
        """What the surrogate now says of P; None if nothing may fail. See `Density.outlook`."""
        outlook = self.density.outlook(np.vstack([self.failures, self.inherited]), anew, checked)
        if outlook:
            self.emulator.least_spread = _LEAST_SPREAD * outlook.depth(0.5)
        return outlook

    def note_errors(self, errors: Array) -> None:
        """Of predictions at the limit state, in the standard deviations that they came with."""
        self._errors += np.clip(errors * self.emulator.caution, -_WILDEST, _WILDEST).tolist()
        latest = np.array(self._errors[-max(_LATEST_ERRORS, len(errors)) :] or [0.0])
        self.emulator.caution = float(
            np.clip(_CAUTION * np.sqrt(np.mean(latest**2)), _CAUTION, _MOST_CAUTION)
        )

    def learn(self, outlook: Outlook, batch: int) -> None:
        """One round, at doubtful draws."""
        rows = self._most_telling(outlook, batch)
        margins = self.call("learning", outlook.points[rows])
        self.note_errors(surprises(outlook.prediction.take(rows), margins))
        self.emulator.learn()

    def _most_telling(self, outlook: Outlook, batch: int) -> Array:
        """Of draws by their doubt, in turn the one that would remove most of the others' variance."""
        doubts = outlook.doubts
        count = min(max(_CANDIDATES, 2 * batch), int(np.count_nonzero(doubts)))
        rows = np.argsort(-doubts / self._rng.exponential(size=len(doubts)))[:count]
        # A draw that was sure to be picked stands for more than its turn.
        masses = np.maximum(doubts[rows], doubts.sum() / max(count, 1))
        left, chosen = self.emulator.correlations(outlook.points[rows]), list[int]()
        for _ in range(min(batch, count)):
            gains = masses @ left**2 / np.maximum(left.diagonal(), _SETTLED)
            gains[chosen] = -1.0
            chosen.append(best := int(gains.argmax()))
            left = left - np.outer(left[best], left[best]) / max(left[best, best], _SETTLED)
        return rows[chosen]
