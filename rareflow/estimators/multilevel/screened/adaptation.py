"""Fits a cheap level's density to the finest level, mostly from forecasts, and with no dear gradient."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.tally import affordable
from rareflow.estimators.design_points.descent import calls_per_slope
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.density.fitting import FULL
from rareflow.estimators.importance.fitter import Round, guides_at
from rareflow.estimators.importance.learning import Learning
from rareflow.estimators.importance.sampling import AuditedSampler
from rareflow.estimators.multilevel.screened import flanks
from rareflow.estimators.multilevel.screened.audits import Planner
from rareflow.estimators.multilevel.screened.cascade import Cascade, guessed_margins
from rareflow.estimators.multilevel.screened.comparisons import Comparisons
from rareflow.problem import Array

# The first comparison takes so many draws on the finest level. A cheaper one gets more, by this power of
# what it saves, up to that many.
_FIRST_DRAWS, _MORE_IF_CHEAPER, _MOST_FIRST_DRAWS = 16, 0.6, 512
# So many calls of the finest level may go into gradients on one level. Levels that differ in their curvature.
GRADIENT_BUDGET = 36
# Training takes at most so many rounds. It ends sooner once it has taken this share of the final draws.
ROUNDS, _TRAINING_SHARE = 3, 0.2
# The fewest and the most draws in a round.
_ROUND = (192, 1024)


class Adaptation:
    def __init__(self, guide: Learning, comparisons: Comparisons, cov: float, rng: Generator) -> None:
        self._comparisons, self._rng = comparisons, rng
        finest = Learning(comparisons.levels[-1], cov, rng)
        finest.fitter.resume(guide.state.learnt(), descend=False)
        self.state = finest.state
        self._first = comparisons.levels.index(guide.problem)

    def compared(self) -> Planner | None:
        """After nested draws on the levels. None if those from the guide's on cannot forecast the finest."""
        comparisons, levels = self._comparisons, self._comparisons.levels
        savings = np.array([levels[-1].sample_cost / level.sample_cost for level in levels])
        counts = np.minimum(_FIRST_DRAWS * savings**_MORE_IF_CHEAPER, _MOST_FIRST_DRAWS).astype(int)
        counts = np.maximum.accumulate(counts[::-1])[::-1]
        points, labels = self.state.mixture.draw(counts[0], self._rng, self._rng)
        margins = comparisons.blank(len(points))
        for column, (level, count) in enumerate(zip(levels, counts)):
            margins[:count, column] = level.margin(points[:count])
        comparisons.add(points, margins)
        forecaster = comparisons.forecaster(tuple(range(self._first, len(levels))))
        if forecaster is None:
            return None
        rows = slice(counts[self._first])
        guesses = guessed_margins(forecaster, margins[rows], points[rows], self._rng)
        self._find_guides(points[rows][guesses <= 0][: tuning.MOST_GUIDES])
        return self._learn(points[rows], labels[rows], guesses)

    def _find_guides(self, points: Array) -> None:
        """On the finest level whose gradients are cheap, as it may bend where the guide's level does not."""
        levels, state = self._comparisons.levels, self.state
        most = GRADIENT_BUDGET * levels[-1].sample_cost / tuning.MOST_GUIDES
        cheap = [
            level for level in levels[self._first + 1 :] if calls_per_slope(level) * level.sample_cost <= most
        ]
        if cheap and len(points) >= tuning.FEWEST_GUIDE_GRADIENTS and levels[-1].dimension > FULL:
            found = guides_at(points, cheap[-1], state)
            state.note_guides(found if len(found) else state.guides)

    def trained(self, planner: Planner | None) -> Planner | None:
        """After rounds of draws through the chain. None if no cheap level is worth asking."""
        state, trained = self.state, 0
        for _ in range(ROUNDS):
            if planner is None or not (cascade := Cascade(planner, self._rng)).predictors:
                return None
            wanted = _TRAINING_SHARE * cascade.audits.work / state.cov**2
            if trained >= wanted:
                break
            size = int(np.clip(wanted / 2, *_ROUND))
            AuditedSampler(cascade, state.probability, self._rng).add(size)
            planner, trained = self.refitted(cascade), trained + size
        return planner

    def refitted(self, cascade: Cascade) -> Planner | None:
        """After a fit to its latest batch."""
        assert cascade.latest is not None
        draws, guesses = cascade.latest
        return self._learn(draws.points, draws.labels, guesses)

    def holds_in_flanks(self) -> bool:
        """Whether no level after the guide's has a step beside the density."""
        comparisons, mixture = self._comparisons, self.state.mixture
        forecaster = comparisons.forecaster(tuple(range(self._first, len(comparisons.levels))))
        if forecaster is None:
            return False

        def measure(points: Array, _: Array) -> tuple[Array, Array]:
            table = comparisons.blank(len(points))
            for column in forecaster.chain:
                table[:, column] = comparisons.levels[column].margin(points)
            return table, points

        labels = mixture.draw(2 * flanks.POINTS, self._rng, self._rng)[1]
        return flanks.holds_in_flanks(measure, forecaster, mixture.means[labels], self._rng)

    def pilot(self, size: int) -> Round:
        """Fresh draws, with their true margins."""
        finest, mixture = self._comparisons.levels[-1], self.state.mixture
        points = mixture.draw(affordable(finest, size), self._rng, self._rng)[0]
        return Round(points, finest.margin(points), mixture.log_ratio(points))

    def _learn(self, points: Array, labels: Array, margins: Array) -> Planner | None:
        state = self.state
        sample = Round(points, margins, state.mixture.log_ratio(points))
        state.learn(state.mixture, points, labels, margins)
        return Planner(self._comparisons, state, sample) if sample.hits else None
