"""Many densities of one coordinate at once, each on a grid that is moved and stretched until it fits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from rareflow.distributions.numerics.tails import score_of_logs
from rareflow.problem import Array

# For some rows, and the coordinates of their nodes: the log-density there.
RowDensity = Callable[[Array, Array], Array]

# A grid fits if this share of its nodes lie within its depth, and the second share within the *core*, where
# the log-density is within the third number of its peak.
_LIVE_SHARE, _CORE_SHARE, _CORE = 0.5, 0.15, 2.0
# A grid that ends too soon grows by this much of its stretched coordinate, which multiplies its reach by 4.5.
_GROWTH, _PASSES = 1.5, 8
# The first grid reaches this many times as far as it would need to for a normal.
_AMPLE = 1.6
# For quantiles, each cell is split in so many. Beyond so many depths, a wall is as good as vertical.
_SPLIT, _WALL = 12, 2.0


@dataclass(frozen=True)
class Grids:
    """The nodes of a row lie at centre + width * sinh(s), for evenly spaced s, as tails may be long."""

    centres: Array
    widths: Array
    stretched: Array
    # The log-density of s.
    values: Array
    # Whether the density is still high at an end.
    is_open: Array
    depth: float

    @property
    def log_masses(self) -> Array:
        """By the trapezoid rule, which converges at once for a smooth peak."""
        return special.logsumexp(self.values, axis=1) + np.log(self.stretched[:, 1] - self.stretched[:, 0])

    def quantiles(self, scores: Array) -> Array:
        """Shape (rows, scores). Each tail is summed from its own end, so that both keep their digits."""
        from scipy.interpolate import Akima1DInterpolator

        nodes = self.values.shape[1]
        heights = np.nan_to_num(self.values - self.values.max(axis=1, keepdims=True), nan=0.0)
        edges = np.linspace(0, nodes - 1, _SPLIT * (nodes - 1) + 1)
        curve = Akima1DInterpolator(np.arange(nodes), np.maximum(heights, -_WALL * self.depth), axis=1)
        cells = curve((edges[1:] + edges[:-1]) / 2)
        cells -= special.logsumexp(cells, axis=1, keepdims=True)
        below = np.logaddexp.accumulate(cells, axis=1)[:, :-1]
        above = np.logaddexp.accumulate(cells[:, ::-1], axis=1)[:, -2::-1]
        places = np.array([np.interp(scores, own, edges[1:-1]) for own in score_of_logs(below, above)])
        first, second = self.stretched[:, :1], self.stretched[:, 1:2]
        return self.centres[:, None] + self.widths[:, None] * np.sinh(first + places * (second - first))


def fitted_grids(
    density: RowDensity, rows: int, centre: float, std: float, nodes: int, depth: float
) -> Grids:
    """Each reaches to where its log-density has fallen by `depth`. `centre` and `std` are a first guess."""
    centres, widths = np.full(rows, centre), np.full(rows, 2 * std)
    reach = np.arcsinh(_AMPLE * np.sqrt(2 * depth) / 2)
    stretched = np.tile(np.linspace(-reach, reach, nodes), (rows, 1))
    grids = Grids(centres, widths, stretched, np.empty((rows, nodes)), np.zeros(rows, bool), depth)
    pending = np.arange(rows)
    for passes_left in range(_PASSES - 1, -1, -1):
        s, width = stretched[pending], widths[pending, None]
        points = centres[pending, None] + width * np.sinh(s)
        grids.values[pending] = values = density(pending, points) + np.log(width * np.cosh(s))
        top = values.max(axis=1, keepdims=True)
        is_live, is_core = values >= top - depth, values >= top - _CORE
        grids.is_open[pending] = is_open = is_live[:, 0] | is_live[:, -1]
        is_coarse = (is_live.mean(axis=1) < _LIVE_SHARE) | (is_core.mean(axis=1) < _CORE_SHARE)
        again = is_open | is_coarse
        pending = pending[again]
        if not (len(pending) and passes_left):
            break
        # With a further node at each end, for a grid that must grow.
        padded = np.column_stack([s[again, 0] - _GROWTH, s[again], s[again, -1] + _GROWTH])
        points = centres[pending, None] + widths[pending, None] * np.sinh(padded)
        core = _enclosing(points, is_core[again])
        centres[pending], widths[pending] = core.mean(axis=0), (core[1] - core[0]) / 2
        ends = np.arcsinh((_enclosing(points, is_live[again]) - centres[pending]) / widths[pending])
        stretched[pending] = np.linspace(ends[0], ends[1], nodes, axis=1)
    return grids


def _enclosing(padded: Array, is_marked: Array) -> Array:
    """Shape (2, rows): the nodes just outside the marked ones."""
    rows, nodes = np.arange(len(padded)), is_marked.shape[1]
    return padded[rows, [is_marked.argmax(axis=1), nodes + 1 - is_marked[:, ::-1].argmax(axis=1)]]
