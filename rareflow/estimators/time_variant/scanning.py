"""Finds where paths fail without evaluating every instant: nested grids, refined only near failure."""

from __future__ import annotations

from collections import Counter

import numpy as np
from numpy.random import Generator

from rareflow.problem import Array, GridRow, Timeline

# The share of paths found safe that are evaluated in full all the same, which keeps the estimate unbiased.
_AUDIT = 0.04
_COARSEST_STEPS = 8
_CAUTION = 1.15


class Scanner:
    def __init__(self, timeline: Timeline, u: Array, latents: Array, cheap_calls: bool) -> None:
        """Learns from these paths, evaluated in full, how far a margin can dip between two grid points."""
        assert timeline.local is not None
        self.timeline, self.local = timeline, timeline.local
        self.instants = count = latents.shape[1]
        self.calls: Counter[int] = Counter()
        table = np.full((len(u), count), np.inf)
        self._fill(table, u, latents, np.ones(table.shape, bool), 1)
        self.strides = [2**k for k in range(20, 0, -1) if (count - 1) / 2**k >= _COARSEST_STEPS]
        self.dips = dict.fromkeys(self.strides, 0.0)
        self._learn(table)
        # Between independent pulses a margin can dip by any amount. A scan then saves little, and is slow.
        with np.errstate(invalid="ignore"):
            swing = np.median(np.median(table, axis=1) - table.min(axis=1))
        if cheap_calls and self.dips.get(4, 0.0) > swing:
            self.strides = []

    def _learn(self, table: Array) -> None:
        for stride in self.strides:
            left, right = self._intervals(stride)
            with np.errstate(invalid="ignore"):
                dips = np.minimum(table[:, left], table[:, right]) - np.minimum.reduceat(table, left, axis=1)
            self.dips[stride] = max(self.dips[stride], _CAUTION * float(np.nanmax(dips, initial=0.0)))

    def _intervals(self, stride: int) -> tuple[Array, Array]:
        left = np.arange(0, self.instants - 1, stride)
        return left, np.minimum(left + stride, self.instants - 1)

    def _fill(self, table: Array, u: Array, latents: Array, wanted: Array, stride: int) -> None:
        paths, instants = np.nonzero(wanted)
        for start in range(0, len(paths), size := max(1, 2**22 // self.local.dimension)):
            rows, columns = paths[start : start + size], instants[start : start + size]
            points = np.hstack([u[rows, : self.local.static], latents[:, columns, rows].T])
            table[rows, columns] = self.local.margin(points, columns)
        self.calls[stride] += len(paths)

    def scan(self, u: Array, latents: Array, aimed: Array, rng: Generator) -> tuple[Array, Array]:
        """The margins, infinite where not evaluated; and a factor on each path's weight, 0 if it is safe.

        `aimed` is the instant at which each path was made to come near failure.
        """
        if not self.strides:
            table = self.timeline.margins(u, np.arange(self.instants))
            self.calls[1] += table.size
            return table, (table.min(axis=1) <= 0).astype(float)
        table = np.full((len(u), self.instants), np.inf)
        known = np.zeros(table.shape, bool)
        coarsest = self.strides[0]
        known[:, ::coarsest] = known[:, -1] = True
        self._fill(table, u, latents, known, coarsest)
        for stride in self.strides:
            left, right = self._intervals(stride)
            with np.errstate(invalid="ignore"):
                lowest = np.minimum(table[:, left], table[:, right]) - self.dips[stride]
            failing = table <= 0
            first = np.where(failing.any(axis=1), failing.argmax(axis=1), self.instants)
            # On a path that fails already, look on for an earlier failure, and for a worse one on any grid.
            least = table[:, self.timeline.ranks == 2].min(axis=1, keepdims=True, initial=np.inf)
            matters = (lowest <= 0) & ((left < first[:, None]) | (lowest < least))
            inner = left + stride // 2 < right
            wanted = np.zeros(table.shape, bool)
            wanted[:, (left + stride // 2)[inner]] = (matters & (known[:, left] & known[:, right]))[:, inner]
            self._fill(table, u, latents, wanted, stride // 2)
            known |= wanted
        safe = table.min(axis=1) > 0
        wanted = np.zeros(table.shape, bool)
        wanted[np.flatnonzero(safe), aimed[safe]] = True
        self._fill(table, u, latents, wanted & ~known, 1)
        factors = (table.min(axis=1) <= 0).astype(float)
        audited = (factors == 0) & (rng.random(len(u)) < _AUDIT)
        whole = audited | (safe & (factors > 0))
        self._fill(table, u, latents, whole[:, None] & ~(known | wanted), 1)
        missed = whole & (table.min(axis=1) <= 0)
        factors[missed & audited] = 1 / _AUDIT
        self._learn(table[missed])
        return table, factors

    def levels(self, cost: float) -> tuple[GridRow, ...]:
        return tuple(
            {
                "level": level,
                "steps": -(-(self.instants - 1) // stride),
                "calls": self.calls[stride],
                "cost": self.calls[stride] * cost,
            }
            for level, stride in enumerate([*self.strides, 1])
        )
