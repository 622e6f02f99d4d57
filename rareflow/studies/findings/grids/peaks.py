"""Where a path's margin is least between the instants, if no process scatters the time of that.

An instant beside a peak lies on its flank. A number that only moves the peak in time, such as a frequency,
would seem to change the margin there. Under a process, the peaks of many paths fall on either side.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander

from rareflow.problem import Array, ReviewProblem

# A peak is smooth if the bends at its instant and at both neighbours lie within this factor. At a kink or
# a jump, one of them is about 0, or has the other sign.
_ALIKE = 5.0
# A polynomial passes through the margins of these instants. Newton's method finds its peak in few steps.
_AROUND, _NEWTON_STEPS = np.arange(-2, 3), 3
_FIT = np.linalg.inv(polyvander(_AROUND, len(_AROUND) - 1))
# A point moves out by this share, to compare the slopes of its two margins.
_OUTWARDS = 1e-5


class Peaks:
    """Of these points, each at its worst instant."""

    def __init__(self, problem: ReviewProblem, points: Array, instants: Array | None) -> None:
        self._instants, self._weights = instants, np.zeros((len(points), len(_AROUND)))
        # Which points have such a peak, and how far their margin falls below that of the instant.
        self.is_smooth, self.depths = np.zeros(len(points), bool), np.zeros(len(points))
        self._own, self._scales = np.zeros((2, len(points)))
        has_process = any(
            place.kind == "field" and len(place.used) for place in problem.outline.inputs.values()
        )
        if instants is None or problem.timeline is None or has_process or not problem.exact:
            return
        times, places = problem.timeline.times, instants - problem.opens
        rows = np.flatnonzero((places >= 2) & (places < len(times) - 2))
        steps = np.diff(times[places[rows, None] + _AROUND])
        rows = rows[np.isclose(steps, steps[:, :1], atol=0.0).all(axis=1)]
        margins = self._around(problem, points, rows)
        with np.errstate(all="ignore"):
            bends = np.diff(margins, 2)
            is_smooth = (bends.min(axis=1) > 0) & (bends.max(axis=1) < _ALIKE * bends.min(axis=1))
        rows, margins = rows[is_smooth], margins[is_smooth]
        curves, shifts = _FIT @ margins.T, np.zeros(len(rows))
        for _ in range(_NEWTON_STEPS):
            slope, bend = (polyval(shifts, polyder(curves, order), tensor=False) for order in (1, 2))
            shifts -= slope / bend
        self._weights[rows] = polyvander(shifts, len(_AROUND) - 1) @ _FIT
        self.is_smooth[rows] = True
        self.depths[rows] = (self._weights[rows] * margins).sum(axis=1) - margins[:, 2]
        # The density at the limit state is that of the instants' margins, so changes take their scale.
        changes = self._around(problem, (1 + _OUTWARDS) * points, rows) - margins
        with np.errstate(all="ignore"):
            scales = changes[:, 2] / (self._weights[rows] * changes).sum(axis=1)
        self._own[rows], self._scales[rows] = margins[:, 2], np.where(np.abs(scales - 1) < 0.5, scales, 1.0)

    def _around(self, problem: ReviewProblem, points: Array, rows: Array) -> Array:
        assert self._instants is not None
        if not len(rows):
            return np.empty((0, len(_AROUND)))
        instants = (self._instants[rows, None] + _AROUND).ravel()
        return problem.margin_at(points[rows].repeat(len(_AROUND), axis=0), instants).reshape(len(rows), -1)

    def margins(self, problem: ReviewProblem, points: Array, rows: Array | slice = slice(None)) -> Array:
        """Those of the instants, changed by as much as the peaks are in this problem and at these points."""
        if not self.is_smooth.any():
            return problem.margin_at(points[rows], None if self._instants is None else self._instants[rows])
        assert self._instants is not None
        chosen = np.arange(len(points))[rows]
        is_smooth, found = self.is_smooth[chosen], np.empty(len(chosen))
        smooth, others = chosen[is_smooth], chosen[~is_smooth]
        found[~is_smooth] = problem.margin_at(points[others], self._instants[others])
        around = self._around(problem, points, smooth)
        changes = (self._weights[smooth] * around).sum(axis=1) - self.depths[smooth] - self._own[smooth]
        found[is_smooth] = self._own[smooth] + self._scales[smooth] * changes
        return found
