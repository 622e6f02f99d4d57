"""Scans paths by what cheap levels forecast, and calls the finest only at the instants that decide."""

from __future__ import annotations

import numpy as np

from rareflow.estimators.importance.sampling import Prediction
from rareflow.estimators.levels_in_time.chain import Chain
from rareflow.estimators.time_variant.paths import Paths
from rareflow.estimators.time_variant.scanning import DIP_CAUTION, Scanner
from rareflow.problem import Array, Timeline


class _Forecasts(Paths):
    """The same paths, with forecasts for margins. Where one is in doubt, both get the true margin."""

    def __init__(self, true: Paths, chain: Chain) -> None:
        super().__init__(true.density, true.points, true.aimed, true.latents)
        self._true, self._chain = true, chain
        self._scores = np.zeros(self.margins.shape)

    def margins_at(self, rows: Array, instants: Array) -> Array:
        margins, scores = self._chain.forecast(self.at(rows, instants), instants)
        self._scores[rows, instants], doubted = np.nan_to_num(scores), np.isnan(scores)
        wanted = np.zeros(self.known.shape, bool)
        wanted[rows[doubted], instants[doubted]] = True
        self._true.evaluate(wanted)
        return np.where(doubted, self._true.margins[rows, instants], margins)

    def refuted(self) -> Array:
        """For each path, how many scatters off its surest forecast was that has proved wrong; or 0."""
        wrong = self.known & self._true.known & ((self.margins <= 0) != (self._true.margins <= 0))
        return np.abs(self._scores).max(axis=1, where=wrong, initial=0.0)


class LevelScanner(Scanner):
    """A path counts as failing only by a call of the finest level. Safe ones are audited there, in full."""

    def __init__(self, chain: Chain, timeline: Timeline, pilot: Paths) -> None:
        self._chain, self._latest = chain, _Forecasts(pilot, chain)
        super().__init__(timeline, self._latest, cheap_calls=False)

    @property
    def screens(self) -> bool:
        return True

    def predict(self, draws: Paths, rows: Array) -> Prediction:
        self._latest = forecasts = _Forecasts(draws, self._chain)
        if self.strides:
            super().predict(forecasts, rows)
        else:
            forecasts.evaluate(np.isin(np.arange(len(draws.points)), rows)[:, None])
        draws.evaluate(self._deciding(forecasts))
        draws.evaluate((forecasts.refuted() > 0)[:, None])
        return self.verdict(draws, rows)

    def _deciding(self, forecasts: Paths) -> Array:
        """Of each path that is forecast to fail: its first failure, and its worst instant on each grid."""
        rows, wanted = np.flatnonzero(forecasts.failing), np.zeros(forecasts.known.shape, bool)
        margins, ranks = forecasts.margins[rows], self._timeline.ranks
        wanted[rows, (margins <= 0).argmax(axis=1)] = True
        for rank in np.unique(ranks):
            wanted[rows, np.where(ranks >= rank, margins, np.inf).argmin(axis=1)] = True
        return wanted

    def true_margins(self, paths: Paths, rows: Array) -> Array:
        margins = super().true_margins(paths, rows)
        self._chain.doubted = max(self._chain.doubted, DIP_CAUTION * float(self._latest.refuted().max()))
        return margins
