"""The design point of a region whose margin has no slope, such as a solver's pass or fail.

Bisection between a safe point and a failing one finds the region's edge, and as many edge points as there are
inputs give a tangent plane. The nearest point beyond all the planes so far is the next safe point, as in the
supporting hyperplane method (Veinott 1967), so that a corner is found as well as a face.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from rareflow.estimators.design_points.descent import SearchEnds, directions, nearest_beyond
from rareflow.problem import Array, Margin, is_measured

# A plane goes through edge points that lie this far apart, in standard deviations. Closer ones magnify the
# error of bisection, and farther ones straddle a corner.
_APART = 0.1
# Each is sought this far to either side, which allows for an edge that is met at a slant of 1 in 20.
_BRACKET = 2.0
# They find an edge to a few thousandths of `_APART`.
_BISECTIONS = 13
# A face takes one plane, a corner one for each of its faces, and a curved edge a few.
_MOST_PLANES = 6
# A search has arrived if the edge lies within this many standard deviations of the planes' nearest point.
_ARRIVED = 0.2
# A point this many times as far out as the nearest is mostly well inside the region, and meets its edge
# squarely.
_WELL_INSIDE = 1.5
# A way has a *step* if, after so many halvings, one piece holds over this share of the margin's fall. That of
# exp(x) over 20 standard deviations holds a quarter.
_HALVINGS, _STEP_SHARE = 6, 0.5


def feet_of(points: Array, sites: Array) -> Array:
    """The nearest point to each on the rays through these sites."""
    rays = directions(sites)
    along = points @ rays.T
    return along.max(axis=1, keepdims=True, initial=0.0) * rays[along.argmax(axis=1)]


def has_step(margin: Margin, starts: Array, ends: Array, margins: Array) -> Array:
    """Whether the margin steps down between each pair of points. `margins` are those at the ends."""
    if not len(starts):
        return np.zeros(0, bool)
    high, low = margin(starts), margins
    usable = is_measured(high) & is_measured(low) & (high > low)
    rows, falls = np.flatnonzero(usable), np.subtract(high, low, where=usable, out=np.zeros(len(low)))
    starts, ends, high, low = starts[rows], ends[rows], high[rows], low[rows]
    for _ in range(_HALVINGS):
        if not len(rows):
            break
        middle = (starts + ends) / 2
        between = margin(middle)
        is_later = between > (high + low) / 2
        starts[is_later], high[is_later] = middle[is_later], between[is_later]
        ends[~is_later], low[~is_later] = middle[~is_later], between[~is_later]
        steep = is_measured(between) & (high - low > _STEP_SHARE * falls[rows])
        rows, starts, ends, high, low = (each[steep] for each in (rows, starts, ends, high, low))
    return np.isin(np.arange(len(margins)), rows)


def search(margin: Margin, inside: Array, is_known: Callable[[Array], Array]) -> SearchEnds | None:
    """From a failing point, or None if the region's edge is not like a few planes.

    `is_known` marks the points of other regions, into which the search must not stray.
    """
    outside = origin = np.zeros(len(inside))
    normals, offsets = np.empty((0, len(inside))), np.empty(0)
    for _ in range(_MOST_PLANES):
        plane = _tangent_plane(margin, outside, inside)
        if plane is None:
            return None
        normals, offsets = np.vstack([normals, plane[0]]), np.append(offsets, plane[1])
        solution = nearest_beyond(normals, offsets)
        if solution is None or (radius := float(np.linalg.norm(solution[0]))) < _ARRIVED:
            return None
        nearest, holding = solution
        before, beyond, deep = np.outer([1 - _ARRIVED / radius, 1 + _ARRIVED / radius, _WELL_INSIDE], nearest)
        fails_before, fails_beyond, fails_deep = margin(np.array([before, beyond, deep])) <= 0
        if fails_before:
            # The region is concave, so its planes cut parts of it off.
            outside, inside, normals, offsets = origin, before, normals[:0], offsets[:0]
        elif fails_beyond:
            corners = {0: (normals[holding], offsets[holding])} if holding.sum() > 1 else {}
            return SearchEnds(nearest[None], np.ones(1, bool), corners)
        else:
            outside, inside = beyond, deep if fails_deep and not is_known(deep[None])[0] else inside
    return None


def _tangent_plane(margin: Margin, outside: Array, inside: Array) -> tuple[Array, float] | None:
    """The normal, towards failure, and the offset, where the way between the two points crosses the edge."""
    edge = _edges(margin, outside[None], inside[None])
    if edge is None:
        return None
    along = (inside - outside) / np.linalg.norm(inside - outside)
    across, normal = linalg.null_space(along[None]).T, along
    if len(across):
        # The first point is sought again, as a long way gives it too coarsely.
        beside = np.concatenate([edge, edge + _APART * across])
        points = _edges(margin, beside - _BRACKET * along, beside + _BRACKET * along)
        if points is None:
            return None
        normal = along - ((points[1:] - points[0]) @ along / _APART) @ across
    normal = normal / np.linalg.norm(normal)
    return normal, float(edge[0] @ normal)


def _edges(margin: Margin, safe: Array, failing: Array) -> Array | None:
    """A point of the limit state between each pair of points, if those are as their names say."""
    if (margin(failing) > 0).any() or (margin(safe) <= 0).any():
        return None
    safe, failing = narrowed(margin, safe, failing, _BISECTIONS)
    return (safe + failing) / 2


def narrowed(margin: Margin, safe: Array, failing: Array, bisections: int) -> tuple[Array, Array]:
    """Each pair of a safe and a failing point, closed in on the limit state."""
    for _ in range(bisections):
        middle = (safe + failing) / 2
        fails = (margin(middle) <= 0)[:, None]
        safe, failing = np.where(fails, safe, middle), np.where(fails, middle, failing)
    return safe, failing
