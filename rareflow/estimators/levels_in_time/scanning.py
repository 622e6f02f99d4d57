"""Scans paths by what cheap levels forecast, and calls the finest only at the instants that decide."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.importance.sampling import Prediction
from rareflow.estimators.levels_in_time.rungs import Rung
from rareflow.estimators.multilevel.screened.comparisons import Comparisons, Forecaster
from rareflow.estimators.time_variant.paths import Paths
from rareflow.estimators.time_variant.scanning import DIP_CAUTION, Scanner
from rareflow.problem import Array, Timeline

# An instant goes on to the next level if its forecast lies within so many scatters of the limit state.
DOUBTED_SCATTERS = 3.0
# A level joins the chain if it costs at most this share of the next. A dearer one settles too little.
_CHAIN_COST = 1 / 3
# A uniform share of the life, times this, has the unit variance that a regression expects.
_UNIT_SPREAD = 12**0.5
# The step of a difference, in standard deviations. It is long, so that a solver's rounding does not show.
_STEP = 0.2


class Chain:
    """Levels that forecast the finest margin at an instant, each more closely than the one before."""

    def __init__(self, rungs: Sequence[Rung], forecaster: Forecaster) -> None:
        self.rungs, self._forecaster = rungs, forecaster
        # In scatters. It grows if a forecast beyond it proves wrong.
        self.doubted = DOUBTED_SCATTERS

    @staticmethod
    def fitted(rungs: Sequence[Rung], pilot: Paths) -> Chain | None:
        """To each path at the instant that it was aimed at. None if the first level says nothing."""
        kept = [rungs[-1]]
        for rung in rungs[-2:0:-1]:
            if rungs[0].cost / _CHAIN_COST <= rung.cost <= _CHAIN_COST * kept[0].cost:
                kept.insert(0, rung)
        kept.insert(0, rungs[0])
        points, comparisons = pilot.at(np.arange(len(pilot.points)), pilot.aimed), Comparisons(kept)
        margins = np.column_stack([rung.space.margin(points, pilot.aimed) for rung in kept])
        comparisons.add(_features(kept[0], points, pilot.aimed), margins)
        forecaster = comparisons.forecaster(tuple(range(len(kept))))
        return Chain(kept, forecaster) if forecaster else None

    def forecast(self, points: Array, instants: Array) -> tuple[Array, Array]:
        """The finest margins, and the same in scatters. Both are NaN where only the finest level can tell."""
        features, rows = _features(self.rungs[0], points, instants), np.arange(len(points))
        table = np.full((len(points), len(self.rungs)), np.nan)
        forecasts, scores = np.full((2, len(points)), np.nan)
        for stage, rung in enumerate(self.rungs[:-1]):
            table[rows, stage] = rung.space.margin(points[rows], instants[rows])
            own = self._forecaster.forecast(stage, table[rows], features[rows])
            own_scores = own / self._forecaster.scatters[stage]
            sure = np.abs(own_scores) > self.doubted
            forecasts[rows[sure]], scores[rows[sure]], rows = own[sure], own_scores[sure], rows[~sure]
        return forecasts, scores

    def turned(self, sites: Array, instants: Array) -> Array:
        """Design points of the first level, turned on their spheres to where the forecast falls fastest.

        That level's gradient lies along the ray, and the rest of the forecast's takes no call.
        """
        first, radii = self.rungs[0], np.linalg.norm(sites, axis=1, keepdims=True)
        table = np.full((len(sites), len(self.rungs)), np.nan)

        def forecast(points: Array) -> Array:
            return self._forecaster.forecast(0, table, _features(first, points, instants))

        table[:, 0] = first.space.margin(sites, instants)
        here = forecast(sites)
        slopes = np.column_stack([forecast(sites + step) - here for step in _STEP * np.eye(sites.shape[1])])
        rays = sites / np.maximum(radii, TINY)
        table[:, 0] = first.space.margin(sites + _STEP * rays, instants)
        slopes += (forecast(sites) - here)[:, None] * rays
        turned = -radii * slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        return np.where(np.isfinite(turned).all(axis=1, keepdims=True), turned, sites)


def _features(rung: Rung, points: Array, instants: Array) -> Array:
    """Time and the processes come first, as a regression reads only leading coordinates."""
    static, life = rung.space.static, _UNIT_SPREAD * (instants / rung.shape[0] - 0.5)
    return np.column_stack([life, points[:, static:], points[:, :static]])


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
