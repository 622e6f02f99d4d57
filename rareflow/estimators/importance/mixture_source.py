"""Draws of a frozen mixture, for a static or a leveled problem."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.tally import affordable
from rareflow.estimators.importance import layers, tuning
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.density.state import LearntDensity, ProposalState
from rareflow.estimators.importance.sampling import Draws, Failing, Predictor, Source
from rareflow.problem import Array, Problem

# Memory bounds the numbers in one batch, and the draws and numbers that are held for another fit.
_BATCH_NUMBERS, _HELD_DRAWS, _HELD_NUMBERS = 2**22, 2**15, 2**23


class MixtureDraws(Draws):
    def __init__(self, mixture: Mixture, points: Array, labels: Array) -> None:
        self.points, self.labels, self._mixture = points, labels, mixture
        self._all_weights: Array | None = None

    def weights(self, rows: Array) -> Array:
        if self._all_weights is not None:
            return self._all_weights[rows]
        weights = np.exp(-self._mixture.log_ratio(self.points[rows]))
        if len(rows) == len(self.points):
            self._all_weights = weights
        return weights


class MixtureSource(Source[MixtureDraws]):
    def __init__(
        self,
        problem: Problem,
        state: ProposalState,
        rng: Generator,
        predictors: Sequence[Predictor[MixtureDraws]] = (),
    ) -> None:
        self.predictors = predictors
        self._problem, self._state, self._mixture = problem, state, layers.thickened(problem, state.mixture)
        self._choices, self._normals = rng.spawn(2)
        self._drawn = 0
        # Points, their components and their margins.
        self._held: list[tuple[Array, Array, Array]] = []

    def draw(self, wanted: float) -> MixtureDraws:
        problem = self._problem
        wanted = min(
            wanted, tuning.BATCH_SIZES[1], max(tuning.BATCH_UNIT, _BATCH_NUMBERS // problem.dimension)
        )
        count = affordable(problem, wanted, problem.calls_per_sample * (1 + len(self.predictors)))
        self._drawn += count
        return MixtureDraws(self._mixture, *self._mixture.draw(count, self._choices, self._normals))

    def evaluate(self, draws: MixtureDraws, rows: Array) -> Failing:
        margins = self._problem.margin(draws.points[rows] if self.predictors else draws.points)
        if not self.predictors and self._drawn <= min(_HELD_DRAWS, _HELD_NUMBERS // self._problem.dimension):
            self._held.append((draws.points, draws.labels, margins))
        return Failing(rows[margins <= 0], margins[margins <= 0])

    def refitted(self) -> LearntDensity:
        """Refit the state on the draws so far, for a second try or a later run."""
        if self._held:
            self._state.learn(self._mixture, *(np.concatenate(parts) for parts in zip(*self._held)))
            self._held.clear()
        return self._state.learnt()
