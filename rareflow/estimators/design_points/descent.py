"""Design points, the failing points nearest the origin, from many starts at once.

Each step goes to the nearest point beyond the tangent planes met so far. With one plane that is the
Hasofer-Lind-Rackwitz-Fiessler step; the older planes stop its zigzag at corners and on sharp curves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points.differences import (
    Differences,
    NoiseMap,
    OwnGradients,
    Slopes,
    StartMargins,
    Tilts,
)
from rareflow.problem import Array, Problem, is_defined

# Unless told otherwise, a search serves to centre a sampling density. That needs no more precision, in
# standard deviations, and a search that takes more iterations is better left to samples.
_TOLERANCE, _ITERATIONS = 0.05, 30
# Noise turns each tangent plane, and so moves its nearest point. A step within so many times that is no step.
_WOBBLES = 2.5
# However noisy the margin, a longer step than this is no sign of having arrived.
_LOOSEST = 2.0
# Beyond this radius a probability underflows.
_FARTHEST = 38.0
# A search that does not converge still reports its best point, if that is about so near to failing.
_NEARLY_FAILING = 0.1
# A start that comes this close to a known design point would end there, and only cost calls.
_NEAR_KNOWN = 0.5

# A corner needs a plane for each limit state that meets in it. With many starts, memory allows fewer.
_MOST_PLANES, _MOST_PLANE_NUMBERS = 24, 20_000_000
# So that rounding alone does not make a point on a plane contradict it.
_ROUNDING = 1e-9
# Where the origin itself fails, a search stops this far beside it, so that the direction is kept.
_BESIDE_ORIGIN = 1e-6
# The residual of the least-distance problem is about 1 / |u|. Below this, u lies beyond _FARTHEST, or the
# planes leave no room at all.
_LEAST_RESIDUAL = 2e-2
# A plane with a smaller multiplier does not hold the point.
_LEAST_MULTIPLIER = 1e-12

# Where a margin is nearly flat, its tangent plane lies absurdly far out. So steps have a limit, which starts
# at about the largest β of practice, and grows while all goes well.
_FIRST_REACH, _REACH_GROWTH = 5.0, 1.3
# A step that turns back by more than this share of the last is a zigzag, as on a wavy limit state.
_ZIGZAG = 0.8
# The share of a long way that one step of a nearby search covers.
_NEARBY_SHARE = 0.35
# A shorter way back from a flat or undefined spot would only return to where the search came from.
_SHORTEST_RETREAT = 0.3


# It is shown the number of each iteration, and the normals of its tangent planes.
Watch = Callable[[int, Array], None]

# What the searches of a run have found of each problem's noise, so that none measures it again.
_NOISE_MAPS: WeakKeyDictionary[Problem, NoiseMap] = WeakKeyDictionary()


def slopes_from(
    problem: Problem,
    margin: StartMargins,
    gradient: Slopes,
    dimension: int,
    noise: NoiseMap | None = None,
    modes: Array | None = None,
) -> Slopes:
    """The slopes for one search, in any space of the problem's: by its gradient, or by differences."""
    if problem.exact:
        return gradient
    return OwnGradients(gradient, problem.offers_gradient, margin, dimension, noise, modes)


def slopes_of(problem: Problem, modes: Array | None = None, noise: NoiseMap | None = None) -> Slopes:
    """The slopes for one search: of the whole event, or of the given mode of each start."""
    if noise is None and not problem.exact:
        noise = _NOISE_MAPS.setdefault(problem, NoiseMap(problem.dimension))
    return slopes_from(
        problem,
        lambda points, rows: problem.margin(points, None if modes is None else modes[rows]),
        lambda points, rows: problem.gradient(points, None if modes is None else modes[rows]),
        problem.dimension,
        noise,
        modes if problem.modes > 1 else None,
    )


def wobble(points: Array, tilts: Array | float) -> Array:
    """How far apart two searches may end, near each of these points, for no other reason than noise."""
    return np.asarray(_WOBBLES * tilts * np.maximum(np.linalg.norm(points, axis=-1), 1.0))


def calls_per_slope(problem: Problem) -> int:
    return 2 if problem.offers_gradient() else problem.dimension + 1


def nearest_beyond(normals: Array, offsets: Array) -> tuple[Array, Array] | None:
    """The shortest u with normals @ u >= offsets, and which planes hold it; None if there is none.

    Least-distance programming, Lawson and Hanson (1974), chapter 23.
    """
    from scipy.optimize import nnls

    system = np.vstack([normals.T, offsets])
    target = np.zeros(len(system))
    target[-1] = 1.0
    try:
        multipliers, residual = nnls(system, target)
    except RuntimeError:
        return None
    if residual < _LEAST_RESIDUAL:
        return None
    return normals.T @ multipliers / residual**2, multipliers > _LEAST_MULTIPLIER


@dataclass(frozen=True)
class SearchEnds:
    """Where the searches from several starts ended."""

    # For each start, the nearest point on the limit state that it met; NaN if it met none.
    points: Array
    converged: Array
    # For the starts that ended where several planes meet: their normals and offsets.
    corners: dict[int, tuple[Array, Array]]

    @property
    def reached(self) -> Array:
        return ~np.isnan(self.points[:, 0])

    def planes(self, row: int) -> tuple[Array, Array]:
        """The normals and offsets of the tangent planes that hold a start's design point."""
        radius = np.linalg.norm(self.points[row : row + 1], axis=1)
        return self.corners.get(row) or (self.points[row : row + 1] / max(radius[0], TINY), radius)


class _Planes:
    """The last tangent planes of each start: failure lies where `normals @ u >= offsets`."""

    def __init__(self, count: int, dimension: int) -> None:
        self.slots = max(2, min(_MOST_PLANES, _MOST_PLANE_NUMBERS // (count * dimension)))
        self.normals = np.zeros((count, self.slots, dimension))
        # An empty slot has the offset -inf, which bounds nothing.
        self.offsets = np.full((count, self.slots), -np.inf)
        self.newest = -1
        self.corners: dict[int, tuple[Array, Array]] = {}

    def add(self, rows: Array, points: Array, normals: Array, gaps: Array) -> None:
        """Keep the plane at each point, in place of the oldest.

        An older plane that a failing point contradicts came from a concave part, and is dropped.
        """
        slack = np.einsum("nmd,nd->nm", self.normals[rows], points) - self.offsets[rows]
        contradicted = (gaps[:, None] < 0) & (slack < -0.5 * gaps[:, None] - _ROUNDING)
        self.offsets[rows] = np.where(contradicted, -np.inf, self.offsets[rows])
        self.newest = (self.newest + 1) % self.slots
        self.normals[rows, self.newest] = normals
        self.offsets[rows, self.newest] = np.einsum("nd,nd->n", normals, points) + gaps

    def forget(self, rows: Array) -> None:
        self.offsets[rows] = -np.inf

    def targets(self, rows: Array, points: Array, tolerances: Array) -> Array:
        """For each start, the point nearest the origin that lies beyond all its planes."""
        radii = np.maximum(self.offsets[rows, self.newest], _BESIDE_ORIGIN)
        targets = radii[:, None] * self.normals[rows, self.newest]
        violation = self.offsets[rows] - np.einsum("nmd,nd->nm", self.normals[rows], targets)
        for k in np.flatnonzero(violation.max(axis=1, initial=-np.inf) > tolerances / 2):
            if (target := self._beyond_all(int(rows[k]), points[k], tolerances[k])) is not None:
                targets[k] = target
        return targets

    def _beyond_all(self, row: int, point: Array, tolerance: float) -> Array | None:
        """The target of a start whose older planes matter. If they leave no room, they are dropped."""
        filled = np.isfinite(self.offsets[row])
        normals, offsets = self.normals[row, filled], self.offsets[row, filled]
        solved = nearest_beyond(normals, offsets)
        if solved is None:
            self.offsets[row, np.arange(self.slots) != self.newest] = -np.inf
            return None
        target, holding = solved
        if holding.sum() > 1 and np.linalg.norm(target - point) < tolerance:
            self.corners[row] = normals[holding], offsets[holding]
        return target


class _Positions:
    """Where each start stands and last stood, and its reach: the longest step that it may take."""

    def __init__(self, starts: Array, nearby: bool) -> None:
        self.points, self.previous = starts.copy(), starts.copy()
        self.reach, self.nearby = np.full(len(starts), _FIRST_REACH), nearby

    def retreat(self, rows: Array) -> Array:
        """Go back half way from a flat or undefined spot. Returns the rows for which that is worth a try."""
        self.points[rows] = (self.points[rows] + self.previous[rows]) / 2
        return rows[np.linalg.norm(self.points[rows] - self.previous[rows], axis=1) > _SHORTEST_RETREAT]

    def approach(self, rows: Array, targets: Array, first: bool) -> Array:
        """Step towards the targets. Returns how far off they were."""
        points = self.points[rows]
        steps, last_steps = targets - points, points - self.previous[rows]
        distances, reach = np.linalg.norm(steps, axis=1), self.reach[rows]
        backwards = np.einsum("nd,nd->n", steps, last_steps) < 0
        zigzag = backwards & (distances > _ZIGZAG * np.linalg.norm(last_steps, axis=1))
        self.reach[rows] = np.where(zigzag, 0.5 * np.minimum(reach, distances), _REACH_GROWTH * reach)
        # A start far out may come all the way in at once.
        limits = np.maximum(self.reach[rows], np.linalg.norm(points, axis=1) if first else 0)
        if self.nearby:
            limits = np.minimum(limits, np.maximum(1.0, _NEARBY_SHARE * distances))
        self.previous[rows] = points
        self.points[rows] = points + steps * np.minimum(1, limits / np.maximum(distances, TINY))[:, None]
        return distances


def _linearised(margins: Array, gradients: Array) -> tuple[Array, Array, Array]:
    """Which points have a tangent plane; for those, its normal towards failure, and the gap to it.

    The gap is negative at a failing point.
    """
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(gradients, axis=1)
        gaps = margins / lengths
    usable = np.isfinite(gaps) & np.isfinite(lengths) & is_defined(margins)
    return usable, -gradients[usable] / lengths[usable, None], gaps[usable]


def search(
    slopes: Slopes,
    starts: Array,
    tolerance: float = _TOLERANCE,
    iterations: int = _ITERATIONS,
    known: Array | None = None,
    nearby: bool = False,
    tilts: Tilts | None = None,
    watch: Watch | None = None,
) -> SearchEnds:
    """Descend from each start to a design point. A start that heads for a `known` point is given up.

    With `nearby` the steps are short, so that a failing start ends in its own region, not the likeliest.
    Noise loosens the tolerance. `Differences` know their own `tilts`, but slopes derived from them do not.
    """
    if isinstance(slopes, Differences):
        tilts = slopes.tilts
    count, dimension = starts.shape
    planes, positions = _Planes(count, dimension), _Positions(starts, nearby)
    best, best_radii = np.full(starts.shape, np.nan), np.full(count, np.inf)
    converged, rows = np.zeros(count, bool), np.arange(count)
    allowed_for_noise = np.zeros(count, bool)
    for iteration in range(iterations):
        if not len(rows):
            break
        usable, normals, gaps = _linearised(*slopes(positions.points[rows], rows))
        if watch:
            watch(iteration, normals)
        # A start on a flat spot has nowhere to go back to, and so drops out.
        retreated, rows = positions.retreat(rows[~usable]), rows[usable]
        points = positions.points[rows]
        wobbles = wobble(points, tilts(points, rows)) if tilts else np.zeros(len(rows))
        tolerances = np.maximum(tolerance, np.minimum(wobbles, _LOOSEST))

        radii = np.linalg.norm(points, axis=1) + np.maximum(gaps, 0)
        better = (gaps < 2 * tolerance + _NEARLY_FAILING) & (radii < best_radii[rows])
        best[rows[better]], best_radii[rows[better]] = points[better], radii[better]

        # Planes from before the noise was known may be turned anywhere, and would hold the search.
        planes.forget(rows[(wobbles > tolerance) & ~allowed_for_noise[rows]])
        allowed_for_noise[rows] |= wobbles > tolerance
        planes.add(rows, points, normals, gaps)
        targets = planes.targets(rows, points, tolerances)
        done = positions.approach(rows, targets, first=iteration == 0) < tolerances
        # Noise moves the target along the limit state, but hardly across it. Deep inside a margin that grows
        # exponentially, every step is short, and yet the search has not arrived.
        done &= -gaps < np.maximum(tolerance, tolerances / np.maximum(np.linalg.norm(points, axis=1), 1.0))
        best[rows[done]], converged[rows[done]] = targets[done], True
        if known is not None and len(known):
            repeating = squared_distances(positions.points[rows], known).min(axis=1) < _NEAR_KNOWN**2
            best[rows[repeating]] = np.nan
            done |= repeating
        in_range = np.linalg.norm(positions.points[rows], axis=1) < _FARTHEST
        rows = np.concatenate([rows[~done & in_range], retreated])
    return SearchEnds(best, converged, planes.corners)


def directions(vectors: Array) -> Array:
    """Unit rows; zero where a row has no direction."""
    vectors = np.nan_to_num(vectors, posinf=0.0, neginf=0.0)
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=1, keepdims=True), TINY)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), TINY)


def squared_distances(a: Array, b: Array) -> Array:
    """The squared distance of each row of a from each row of b."""
    return np.einsum("nd,nd->n", a, a)[:, None] - 2 * a @ b.T + np.einsum("nd,nd->n", b, b)


def distinct(points: Array, apart: float, known: Array | None = None) -> Array:
    """Rows of points that lie apart from the known ones and from each other, nearest the origin first."""
    order = np.argsort(np.einsum("nd,nd->n", points, points), kind="stable")
    if known is not None and len(known):
        order = order[squared_distances(points[order], known).min(axis=1, initial=np.inf) > apart**2]
    close = squared_distances(points[order], points[order]) <= apart**2
    kept = np.ones(len(order), bool)
    for k in np.flatnonzero(close.sum(axis=1) > 1):
        if kept[k]:
            kept[k + 1 :] &= ~close[k, k + 1 :]
    return order[kept]
