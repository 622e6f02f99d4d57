"""What cheap levels forecast of the finest margin at an instant, and how far that can be trusted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.levels_in_time.rungs import Rung
from rareflow.estimators.multilevel.screened import flanks
from rareflow.estimators.multilevel.screened.agreement import INNER_POINT, ray_slopes
from rareflow.estimators.multilevel.screened.comparisons import Comparisons, Forecaster
from rareflow.estimators.time_variant.paths import Paths
from rareflow.problem import Array

# An instant goes on to the next level if its forecast lies within so many scatters of the limit state.
DOUBTED_SCATTERS = 3.0
# An instant is suspect if a forecast errs by that, plus so many standard deviations of the inputs. Less moves
# its probability by under a quarter.
SUSPECT_SLACK = 0.05
# What the first level cannot forecast moves a design point sideways, by its radius times that scatter. Past
# so many standard deviations, paths would have over e times the variance.
MOST_MISAIMED = 1.0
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
        # For each instant, whether only the finest level can tell.
        self._suspect = np.zeros(rungs[0].shape, bool)

    @staticmethod
    def fitted(rungs: Sequence[Rung], pilot: Paths) -> Chain | None:
        """To each path at the instant that it was aimed at. None if the first level says nothing."""
        kept = [rungs[-1]]
        for rung in rungs[-2:0:-1]:
            if rungs[0].cost / _CHAIN_COST <= rung.cost <= _CHAIN_COST * kept[0].cost:
                kept.insert(0, rung)
        kept.insert(0, rungs[0])
        points, comparisons = pilot.at(np.arange(len(pilot.points)), pilot.aimed), Comparisons(kept)
        margins, features = _table(kept, points, pilot.aimed)
        comparisons.add(features, margins)
        forecaster = comparisons.forecaster(tuple(range(len(kept))))
        return Chain(kept, forecaster) if forecaster else None

    def forecast(self, points: Array, instants: Array) -> tuple[Array, Array]:
        """The finest margins, and the same in scatters. Both are NaN where only the finest level can tell."""
        features, rows = _features(self.rungs[0], points, instants), np.flatnonzero(~self._suspect[instants])
        table = np.full((len(points), len(self.rungs)), np.nan)
        forecasts, scores = np.full((2, len(points)), np.nan)
        for stage, rung in enumerate(self.rungs[:-1]):
            table[rows, stage] = rung.space.margin(points[rows], instants[rows])
            own = self._forecaster.forecast(stage, table[rows], features[rows])
            own_scores = own / self._forecaster.scatters[stage]
            sure = np.abs(own_scores) > self.doubted
            forecasts[rows[sure]], scores[rows[sure]], rows = own[sure], own_scores[sure], rows[~sure]
        return forecasts, scores

    def _first_forecast(self, points: Array, instants: Array, margins: Array | None = None) -> Array:
        """From the first level alone, whose margins may be given."""
        table = np.full((len(points), len(self.rungs)), np.nan)
        table[:, 0] = self.rungs[0].space.margin(points, instants) if margins is None else margins
        return self._forecaster.forecast(0, table, _features(self.rungs[0], points, instants))

    def _deviations(self, sites: Array, instants: Array, margins: Array | None = None) -> Array:
        """What one standard deviation along the ray of each design point moves the finest margin by."""
        inner = self._first_forecast(INNER_POINT * sites, instants)
        outer = self._first_forecast(sites, instants, margins)
        return ray_slopes(inner, outer, np.linalg.norm(sites, axis=1))

    def aims_well(self, sites: Array, instants: Array) -> bool:
        """Whether the first level tells which way these design points lie."""
        missed = np.linalg.norm(sites, axis=1) * self._forecaster.scatters[0]
        return bool(np.mean(missed <= MOST_MISAIMED * self._deviations(sites, instants)) > 0.5)

    def note_suspects(self, sites: Array, instants: Array) -> None:
        """The instants at whose design points some level is surely too safe, as in a resonance."""
        table, features = _table(self.rungs, sites, instants)
        slack = SUSPECT_SLACK * self._deviations(sites, instants, table[:, 0])
        for stage, scatter in enumerate(self._forecaster.scatters[:-1]):
            excess = self._forecaster.forecast(stage, table, features) - table[:, -1]
            self._suspect[instants[excess > self.doubted * scatter + slack]] = True

    def holds_in_flanks(self, sites: Array, instants: Array, rng: Generator) -> bool:
        """Whether no later level has a step beside these design points, which are drawn by their shares."""
        return flanks.holds_in_flanks(
            lambda points, rows: _table(self.rungs, points, instants[rows]), self._forecaster, sites, rng
        )

    def turned(self, sites: Array, instants: Array) -> Array:
        """Design points of the first level, turned on their spheres to where the forecast falls fastest.

        That level's gradient lies along the ray, and the rest of the forecast's takes no call.
        """
        first, radii = self.rungs[0].space, np.linalg.norm(sites, axis=1, keepdims=True)
        margins, rays = first.margin(sites, instants), sites / np.maximum(radii, TINY)
        here, steps = self._first_forecast(sites, instants, margins), _STEP * np.eye(sites.shape[1])
        slopes = np.column_stack(
            [self._first_forecast(sites + step, instants, margins) - here for step in steps]
        )
        further = first.margin(sites + _STEP * rays, instants)
        slopes += (self._first_forecast(sites, instants, further) - here)[:, None] * rays
        turned = -radii * slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        return np.where(np.isfinite(turned).all(axis=1, keepdims=True), turned, sites)


def _table(rungs: Sequence[Rung], points: Array, instants: Array) -> tuple[Array, Array]:
    """The margins on all levels, and what a forecaster reads."""
    table = np.column_stack([rung.space.margin(points, instants) for rung in rungs])
    return table, _features(rungs[0], points, instants)


def _features(rung: Rung, points: Array, instants: Array) -> Array:
    """Time and the processes come first, as a regression reads only leading coordinates."""
    static, life = rung.space.static, _UNIT_SPREAD * (instants / rung.shape[0] - 0.5)
    return np.column_stack([life, points[:, static:], points[:, :static]])
