"""Splits a number's effect on the margin into a shift of the inputs, which has an exact score, and a rest.

A factor on a crack's rate does what a shift of its material constant does. Where failure is a thin layer, the
two faces move alike, and a kernel has to find a small difference of large terms. The score needs neither.
"""

from __future__ import annotations

import numpy as np

from rareflow.problem import Array
from rareflow.studies.findings.boundary import Boundary

# Directions in which the normals vary by less than this share of the most are left out. A shift along them
# would be long, and its score noisy.
_RIDGE = 0.01


class Shifts:
    """Each point's shift is fitted to the half of the points that it is independent of."""

    def __init__(self, boundary: Boundary) -> None:
        self._points = boundary.sample.points
        self._gradients = np.nan_to_num(boundary.problem.gradient(self._points)[1], posinf=0.0, neginf=0.0)
        sizes = np.linalg.norm(self._gradients, axis=1)
        self._scales = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        odd = boundary.sample.groups % 2 == 1
        self._halves = [(~half, half, self._inverse(half)) for half in (odd, ~odd) if half.any()]

    def _inverse(self, rows: Array) -> Array:
        left, sizes, right = np.linalg.svd(self._gradients[rows] * self._scales[rows, None], False)
        damped = np.divide(sizes, sizes**2 + (_RIDGE * sizes[0]) ** 2, out=0 * sizes, where=sizes > 0)
        return (right.T * damped) @ left.T

    def split(self, slopes: Array) -> tuple[Array, Array]:
        """The shift's score at each point, and the slopes of the margin that it leaves."""
        scores, rest = np.zeros(len(slopes)), slopes.copy()
        for own, others, inverse in self._halves:
            shift = inverse @ (slopes * self._scales)[others]
            scores[own] = self._points[own] @ shift
            rest[own] -= self._gradients[own] @ shift
        return scores, rest
