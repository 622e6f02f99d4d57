"""A chain of levels as the predictors of the one sampler."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.tally import Tally, affordable
from rareflow.estimators.importance.mixture_source import MixtureDraws, MixtureSource
from rareflow.estimators.importance.sampling import Draws, Failing, Prediction, Predictor, Source
from rareflow.estimators.multilevel.screened.audits import Audits, Planner, Stakes
from rareflow.estimators.multilevel.screened.comparisons import Comparisons, Forecaster, deepest
from rareflow.problem import Array


@dataclass(frozen=True)
class LeveledDraws(Draws):
    """A batch, and its table of margins as far as those have been evaluated."""

    drawn: MixtureDraws
    points: Array
    margins: Array
    # Fitted to earlier draws only, so that this batch stays unbiased.
    forecaster: Forecaster

    def weights(self, rows: Array) -> Array:
        return self.drawn.weights(rows)


def guessed_margins(forecaster: Forecaster, margins: Array, points: Array, rng: Generator) -> Array:
    """For each row of a table, its finest margin, drawn at random from what the chain knows of it."""
    stages, guesses = deepest(margins[:, forecaster.chain]), margins[:, -1].copy()
    for stage, scatter in enumerate(forecaster.scatters[:-1]):
        rows = np.flatnonzero(stages == stage)
        forecast = forecaster.forecast(stage, margins[rows], points[rows])
        guesses[rows] = np.where(
            np.isnan(forecast), np.inf, forecast + scatter * rng.standard_normal(len(rows))
        )
    return guesses


class Cascade(Source[LeveledDraws]):
    """Draws of a frozen mixture. Each batch adds to the comparisons, and its successor is planned anew."""

    def __init__(self, planner: Planner, rng: Generator) -> None:
        self._planner, self._comparisons, self._guesses = planner, planner.comparisons, rng.spawn(1)[0]
        self._finest, self._probability = self._comparisons.levels[-1], planner.state.probability
        self._mixture = MixtureSource(self._finest, planner.state, rng)
        # The draws that are guessed to fail, whose variance is that of the density alone.
        self._guessed = Tally(self._probability)
        # The latest batch, and its finest margins as guessed.
        self.latest: tuple[MixtureDraws, Array] | None = None
        self._plan(0.0)

    def _plan(self, shown_work: float) -> None:
        self.audits = self._planner.audits(shown_work)
        self.predictors = [
            _Stage(self._comparisons, self.audits, stage, self._probability)
            for stage in range(len(self.audits.chain) - 1)
        ]

    def draw(self, wanted: float) -> LeveledDraws:
        if self._guessed.hits:
            # An early heavy draw will be diluted by all those that are planned.
            done = self._guessed.count * self._planner.state.cov**2 / self.audits.work
            self._plan(self._guessed.work * min(done, 1.0))
        chain = self.audits.chain
        calls_each = sum(self._comparisons.levels[column].calls_per_sample for column in chain)
        drawn = self._mixture.draw(affordable(self._finest, wanted, calls_each))
        forecaster = self._comparisons.forecaster(chain)
        assert forecaster is not None
        return LeveledDraws(drawn, drawn.points, self._comparisons.blank(len(drawn.points)), forecaster)

    def evaluate(self, draws: LeveledDraws, rows: Array) -> Failing:
        draws.margins[rows, -1] = margins = self._finest.margin(draws.points[rows])
        self._comparisons.add(draws.points, draws.margins)
        guesses = guessed_margins(draws.forecaster, draws.margins, draws.points, self._guesses)
        failing = np.flatnonzero(guesses <= 0)
        self._guessed.add(len(guesses), draws.points[failing, :1], guesses[failing], draws.weights(failing))
        self.latest = draws.drawn, guesses
        return Failing(rows[margins <= 0], margins[margins <= 0])


@dataclass(frozen=True)
class _Stage(Predictor[LeveledDraws]):
    comparisons: Comparisons
    audits: Audits
    stage: int
    # A rough P, the unit of the weights.
    probability: float

    def predict(self, draws: LeveledDraws, rows: Array) -> Prediction:
        column, points = self.audits.chain[self.stage], draws.points[rows]
        draws.margins[rows, column] = self.comparisons.levels[column].margin(points)
        forecast = draws.forecaster.forecast(self.stage, draws.margins[rows], points)
        scores = np.nan_to_num(forecast / draws.forecaster.scatters[self.stage])
        audit = self.audits.chance(self.stage, Stakes.of(scores, draws.weights(rows) / self.probability))
        return Prediction(special.ndtr(-scores), audit)
