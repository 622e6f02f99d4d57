"""The search for the modes of a posterior: descents from behind the hills round those that are known."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from rareflow.estimators.posterior import shaping
from rareflow.estimators.posterior.landscape import Landscape
from rareflow.estimators.posterior.peaks import Peak, descended, drawn_in, peak_at, polished
from rareflow.problem import Array, Misfit

# Descents of at most so many steps go in waves, until one finds no new mode. A wave has so many starts, or
# among many coordinates fewer.
_MOST_STEPS, _MOST_WAVES, _WAVE, _SMALL_WAVE, _MANY_COORDINATES = 400, 6, 8, 2, 30
# They are picked among so many points, by the heights at these shares of the way from a known mode to each.
_SCREENED, _WAY = 96, np.array([0.25, 0.5, 0.75, 1.0])
# So many modes are kept, but none of less than this share of the largest one's mass.
_MOST_MODES, _NEGLIGIBLE = 6, 1e-16
# So many steps bring a point down onto a ridge.
DROPPING_STEPS = 14
# Two ends lie on one ridge if that rises by less than this between them, and has no sharper turn, as it would
# at a step. It is tried at these shares of their chord, at which no evenly spaced modes lie.
_LOW_PASS, _SHARPEST_TURN, _ON_CHORD = 2.0, math.radians(35), (0.12, 0.37, 0.63, 0.88)


class ModeSearch:
    def __init__(self, landscape: Landscape, misfit: Misfit, rng: Generator) -> None:
        self._landscape, self._misfit, self._rng = landscape, misfit, rng
        self._peaks: list[Peak] = []

    def run(self, leads: Array) -> list[Peak]:
        """`leads` are points that are known to have much weight."""
        landscape = self._landscape
        count = _WAVE if landscape.dimension <= _MANY_COORDINATES else _SMALL_WAVE
        # One descent goes first, so that the others can end as soon as they reach its mode.
        self._descend_from(np.zeros((1, landscape.dimension)))
        self._descend_from(leads)
        self._descend_from(self._landscape.widened(count // 2, self._rng))
        for _ in range(_MOST_WAVES):
            if not self._descend_from(self._behind_hills()[:count]) and self._peaks:
                break
        return self._peaks

    def _behind_hills(self) -> Array:
        """Points that a hill parts from the nearest known mode, the lowest first (Ursem 1999)."""
        points = self._landscape.widened(_SCREENED, self._rng)
        if not self._peaks:
            heights = self._landscape.heights(points)
            return points[np.argsort(heights)[: np.isfinite(heights).sum()]]
        centres = np.array([peak.centre for peak in self._peaks])
        nearest = centres[np.linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1)]
        ways = nearest + _WAY[:, None, None] * (points - nearest)
        heights = self._landscape.heights(np.concatenate(ways)).reshape(len(_WAY), -1)
        behind = np.where(heights < np.maximum.accumulate(heights), heights, np.inf)
        rows = np.argsort(behind.min(axis=0))[: np.isfinite(behind).any(axis=0).sum()]
        return ways[behind.argmin(axis=0)[rows], rows]

    def _descend_from(self, starts: Array) -> bool:
        """Whether that found a mode that matters."""
        peaks, found = self._peaks, False
        if not len(starts):
            return False
        ends, heights = descended(self._landscape, starts, peaks, _MOST_STEPS)
        for row in np.argsort(heights)[: np.isfinite(heights).sum()]:
            end, height = ends[row], float(heights[row])
            if len(peaks) == _MOST_MODES or any(peak.holds(end[None], heights[[row]])[0] for peak in peaks):
                continue
            end, height = drawn_in(self._landscape, end)
            least = max((peak.log_mass for peak in peaks), default=-np.inf) + math.log(_NEGLIGIBLE)
            if -height > least and not any(self._leads_to(peak, end, height) for peak in peaks):
                peak = peak_at(self._landscape, end, height, self._misfit.values, self._rng)
                if lower := polished(self._landscape, peak, _MOST_STEPS):
                    if any(self._leads_to(other, *lower) for other in peaks):
                        continue
                    peak = peak_at(self._landscape, *lower, self._misfit.values, self._rng)
                peaks.append(peak)
                found = True
        return found

    def _leads_to(self, peak: Peak, end: Array, height: float) -> bool:
        """Whether a descent has ended at this mode, or has only stalled on its slope."""
        if peak.holds(end[None], np.array([height]))[0]:
            return True
        chord = end - peak.centre
        starts = peak.centre + np.outer(_ON_CHORD, chord)
        if height >= peak.height and self._landscape.heights(starts).max() < height:
            return True
        if not (self._misfit.is_smooth and shaping.may_bend(peak)):
            return False
        # A chord leaves a ridge that bends, so its points first drop back onto that.
        across = chord / np.linalg.norm(chord)
        on_ridge, heights = descended(self._landscape, starts, [], DROPPING_STEPS, across)
        pieces = np.diff([peak.centre, *on_ridge, end], axis=0)
        pieces /= np.linalg.norm(pieces, axis=1, keepdims=True)
        is_gentle = (pieces[1:] * pieces[:-1]).sum(axis=1).min() > math.cos(_SHARPEST_TURN)
        return bool(is_gentle and heights.max() < max(height, peak.height) + _LOW_PASS)
