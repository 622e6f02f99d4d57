"""Finds where paths fail without evaluating every instant: by nested grids, or by tangent planes."""

from __future__ import annotations

from collections import Counter

import numpy as np

from rareflow.estimators.importance.sampling import Prediction, Predictor
from rareflow.estimators.time_variant.paths import Paths
from rareflow.problem import Array, GridRow, Timeline

# The share of paths found safe that are evaluated in full all the same, which keeps the estimate unbiased.
AUDIT = 0.04
# A margin is taken to dip between two grid points by so many times the most that it has been seen to.
DIP_CAUTION = 1.15
_COARSEST_STEPS = 8
# If a margin can dip within so many steps as far as it swings at all, a scan saves little, and is slow.
# Independent pulses.
ERRATIC_STRIDE = 4
# With so many erratic instants, those that lie near a tangent plane are picked, if they are one in so many.
# Near is this much farther, in standard deviations, than any has been seen to fail at. Daily pulses.
MANY_INSTANTS, _PICKED_ONE_IN, _BEYOND_SEEN = 512, 8, 0.75


class Scanner(Predictor[Paths]):
    """It passes on every path that it finds failing, and a few of the others."""

    stands_in = False

    def __init__(self, timeline: Timeline, pilot: Paths, cheap_calls: bool) -> None:
        """Learns from the pilot, evaluated in full, how far a margin can dip between two grid points."""
        self._timeline, self._instants = timeline, len(timeline.times)
        self._calls = Counter({1: pilot.evaluate(np.ones(pilot.known.shape, bool))})
        halvings = ((self._instants - 1) // _COARSEST_STEPS).bit_length() - 1
        # In steps, coarsest first.
        self.strides = [2**k for k in range(halvings, 0, -1)]
        self._dips = dict.fromkeys(self.strides, 0.0)
        self._learn(pilot.margins)
        with np.errstate(invalid="ignore"):
            swing = np.median(np.median(pilot.margins, axis=1) - pilot.margins.min(axis=1))
        self._is_erratic = self._dips.get(ERRATIC_STRIDE, 0.0) > swing
        if cheap_calls and self._is_erratic:
            self.strides = []

    @property
    def screens(self) -> bool:
        """If not, every path is evaluated in full."""
        return bool(self.strides)

    def _learn(self, margins: Array) -> None:
        for stride in self.strides:
            left, right = self._intervals(stride)
            with np.errstate(invalid="ignore"):
                dips = np.minimum(margins[:, left], margins[:, right]) - np.minimum.reduceat(
                    margins, left, axis=1
                )
            self._dips[stride] = max(self._dips[stride], DIP_CAUTION * float(np.nanmax(dips, initial=0.0)))

    def _intervals(self, stride: int) -> tuple[Array, Array]:
        left = np.arange(0, self._instants - 1, stride)
        return left, np.minimum(left + stride, self._instants - 1)

    def predict(self, draws: Paths, rows: Array) -> Prediction:
        asked = np.isin(np.arange(len(draws.points)), rows)
        coarsest, wanted = self.strides[0], np.zeros(draws.known.shape, bool)
        wanted[rows, ::coarsest] = wanted[rows, -1] = True
        self._calls[coarsest] += draws.evaluate(wanted)
        for stride in self.strides:
            self._calls[stride // 2] += draws.evaluate(self._midpoints_worth_a_call(draws, stride))
        safe = asked & ~draws.failing
        self._calls[1] += draws.evaluate(safe[:, None] & (np.arange(self._instants) == draws.aimed[:, None]))
        self._fill_up(draws, safe & draws.failing)
        return self.verdict(draws, rows)

    @staticmethod
    def verdict(draws: Paths, rows: Array) -> Prediction:
        failing = draws.failing[rows]
        return Prediction(failing.astype(float), np.where(failing, 1.0, AUDIT))

    def _midpoints_worth_a_call(self, paths: Paths, stride: int) -> Array:
        margins, (left, right) = paths.margins, self._intervals(stride)
        with np.errstate(invalid="ignore"):
            lowest = np.minimum(margins[:, left], margins[:, right]) - self._dips[stride]
        failing = margins <= 0
        first = np.where(failing.any(axis=1), failing.argmax(axis=1), self._instants)
        # On a path that fails already, look on for an earlier failure, and for a worse one on any grid.
        least = margins[:, self._timeline.ranks == 2].min(axis=1, keepdims=True, initial=np.inf)
        matters = (lowest <= 0) & ((left < first[:, None]) | (lowest < least))
        matters &= paths.known[:, left] & paths.known[:, right]
        inner, wanted = left + stride // 2 < right, np.zeros(margins.shape, bool)
        wanted[:, (left + stride // 2)[inner]] = matters[:, inner]
        return wanted

    def _fill_up(self, paths: Paths, chosen: Array) -> None:
        """Evaluate these paths in full, and learn from those whose failure the grids had missed."""
        self._calls[1] += paths.evaluate(chosen[:, None])
        self._learn(paths.margins[chosen & paths.failing])

    def true_margins(self, paths: Paths, rows: Array) -> Array:
        """At all the instants that decide whether, and when, these paths fail."""
        if not self.screens:
            self._calls[1] += len(rows) * self._instants
            return self._timeline.margins(paths.points[rows], np.arange(self._instants))
        self._fill_up(paths, np.isin(np.arange(len(paths.points)), rows) & ~paths.failing)
        return paths.margins[rows]

    def grids(self, cost: float) -> tuple[GridRow, ...]:
        return tuple(
            {
                "level": level,
                "steps": -(-(self._instants - 1) // stride),
                "calls": self._calls[stride],
                "cost": self._calls[stride] * cost,
            }
            for level, stride in enumerate([*self.strides, 1])
        )


class PulseScanner(Scanner):
    """Where a neighbour says nothing of an instant, the design point of that instant still does."""

    def __init__(self, timeline: Timeline, pilot: Paths, cheap_calls: bool) -> None:
        super().__init__(timeline, pilot, cheap_calls)
        self._near, self._picks = _BEYOND_SEEN, False
        if self._is_erratic and self._instants >= MANY_INSTANTS and pilot.failing.any():
            self._widen(pilot, pilot.failing)
            gaps = pilot.density.gaps(pilot.points, pilot.latents)
            self._picks = bool(np.mean(gaps <= self._near) < 1 / _PICKED_ONE_IN)
        if self._picks:
            self.strides = []

    @property
    def screens(self) -> bool:
        return self._picks or super().screens

    def _widen(self, paths: Paths, chosen: Array) -> None:
        gaps = paths.density.gaps(paths.points[chosen], paths.latents[:, :, chosen])
        farthest = float(gaps.max(where=paths.margins[chosen] <= 0, initial=0.0))
        self._near = max(self._near, farthest + _BEYOND_SEEN)

    def predict(self, draws: Paths, rows: Array) -> Prediction:
        if not self._picks:
            return super().predict(draws, rows)
        wanted = draws.density.gaps(draws.points, draws.latents) <= self._near
        wanted[np.arange(len(wanted)), draws.aimed] = True
        self._calls[1] += draws.evaluate(wanted & np.isin(np.arange(len(wanted)), rows)[:, None])
        return self.verdict(draws, rows)

    def _fill_up(self, paths: Paths, chosen: Array) -> None:
        super()._fill_up(paths, chosen)
        if self._picks:
            self._widen(paths, chosen)
