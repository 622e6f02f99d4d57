"""The interval of the root: the values whose β cannot be told from the target.

A slope alone cannot close it, as β may level off just short of the target. An end needs a *wall*: a run on
that side which lies clearly beyond the target. Where the curve bends one way, it runs between the tangent at
the centre and the chord to the wall. So the end is where the further of these two leaves the error bar.
"""

from __future__ import annotations

import math

from rareflow.studies.roots.points import CLEAR, Point, Points, Request
from rareflow.studies.run.status import Z95

BELOW, ABOVE = -1, 1
# A wall within so many standard errors of the tangent shows no bend. Its chord would only add noise.
_STRAIGHT = 2.5
# A wall vouches for the curve before it if it is at most this many rough reaches from the target, and if its
# chord is at most so much flatter than the tangent.
_FURTHEST_WALL, _FLATTEST_CHORD = 4, 1.5
# Otherwise it is moved in, until it is at most this many times as far as a run that meets the target.
_TIGHT = 2
# With no wall, each run goes this many times as far as the last. After so many, the end stays open.
_GROWTH, _MOST_OUTWARD = 4, 3
# With no slope at all, the first run goes this share of the value away.
_BLIND_SHARE = 0.5


class Enclosure:
    """Around the run that best meets the target, of which there must be one."""

    def __init__(self, points: Points) -> None:
        centre = points.centre()
        assert centre is not None
        self.points, self.centre = points, centre
        self._rising = self._orientation()

    def _orientation(self) -> float:
        """1 if β rises with the param here, and -1 if it falls."""
        if self.centre.has_tangent:
            return math.copysign(1, self.centre.slope)
        nearest = min(filter(self.points.is_clear, self.points), key=self._distance, default=None)
        return math.copysign(1, nearest.excess * (nearest.value - self.centre.value)) if nearest else 1.0

    def _distance(self, point: Point) -> float:
        return abs(point.value - self.centre.value)

    def limit(self, side: int) -> Point | None:
        """The nearest value on a side that surely misses the target, or at which the model gives no β."""
        beyond = self.points.beyond(self.centre, side)
        return next((point for point in beyond if not self.points.may_meet(point)), None)

    def wall(self, side: int) -> Point | None:
        limit = self.limit(side)
        return limit if limit and limit.excess * side * self._rising > 0 else None

    def meeting(self, side: int) -> list[Point]:
        """The runs before the limit, the nearest first."""
        limit = self.limit(side)
        beyond = self.points.beyond(self.centre, side)
        return beyond[: beyond.index(limit)] if limit else beyond

    def next(self) -> Request | None:
        """The run that would close an end, or tighten one. None if no more would help."""
        narrower, wider = sorted((BELOW, ABOVE), key=self._room)
        return self._probe(wider) or self._probe(narrower)

    def _room(self, side: int) -> float:
        wall = self.wall(side)
        return self._distance(wall) if wall else math.inf

    def _probe(self, side: int) -> Request | None:
        limit, wall, meeting = self.limit(side), self.wall(side), self.meeting(side)
        if wall and self._vouches(wall):
            return None
        slope = abs(self.points.slope_at(self.centre))
        size = max(abs(self.centre.value), self.points.scale)
        reach = self.points.rough_reach / slope if slope else _BLIND_SHARE * size
        usual = self.points.moved(self.centre.value, side * reach)
        distance = abs(usual - self.centre.value)
        outer = self._distance(limit) if limit else math.inf
        untried = all(_TIGHT * self._distance(point) < distance for point in meeting)
        if self.centre.has_tangent and untried and _TIGHT * distance < outer:
            return Request(usual, with_slope=False)

        precise = [self._distance(point) for point in meeting if point.precise]
        inner = max(precise, default=0.0)
        if wall:
            # No run could be clear of the target nearer than this.
            return self._tightening(
                side, max(inner, CLEAR * self.centre.error / slope if slope else 0), outer
            )
        if len(precise) >= _MOST_OUTWARD:
            return None
        if limit:
            # The curve turns back, or the model ends. A wall could only lie before that.
            return Request(self.centre.value + side * (inner + outer) / 2, precise=True)
        value = self.points.moved(self.centre.value + side * inner, side * max(reach, _GROWTH * inner))
        return Request(value, precise=True, explore=bool(precise))

    def _tightening(self, side: int, inner: float, outer: float) -> Request | None:
        """A run between these distances from the centre."""
        if outer <= _TIGHT * inner:
            return None
        distance = math.sqrt(inner * outer) if inner else outer / _GROWTH
        return Request(self.centre.value + side * distance, precise=True)

    def _vouches(self, wall: Point) -> bool:
        if not self.centre.has_tangent or abs(wall.excess) > _FURTHEST_WALL * self.points.rough_reach:
            return False
        return not self._bends(wall) or _FLATTEST_CHORD * abs(self._chord(wall)) >= abs(self.centre.slope)

    def _chord(self, wall: Point) -> float:
        return (wall.excess - self.centre.excess) / (wall.value - self.centre.value)

    def _bends(self, wall: Point) -> bool:
        centre, span = self.centre, self._distance(wall)
        noise = math.hypot(wall.error / span, centre.error / span, centre.slope_error)
        return abs(self._chord(wall) - centre.slope) > _STRAIGHT * noise

    def _side_of(self, excess: float) -> int:
        return ABOVE if (excess - self.centre.excess) * self._rising > 0 else BELOW

    def _crossings(self, excess: float) -> list[float]:
        """Where β has this excess: on the tangent, and on the chord if the curve bends."""
        centre, wall = self.centre, self.wall(self._side_of(excess))
        slopes = [centre.slope, *([self._chord(wall)] if wall and self._bends(wall) else [])]
        return [centre.value + (excess - centre.excess) / slope for slope in slopes]

    def value(self) -> float:
        """The last step is taken without a run, so it is the shorter one, and only towards a wall."""
        wall = self.wall(self._side_of(0.0))
        if wall is None or not self.centre.has_tangent:
            return self.centre.value
        return min([*self._crossings(0.0), wall.value], key=lambda value: abs(value - self.centre.value))

    def interval(self) -> tuple[float | None, float | None]:
        return self._end(BELOW), self._end(ABOVE)

    def _end(self, side: int) -> float | None:
        centre, wall = self.centre, self.wall(side)
        if wall is None:
            return None
        if not centre.has_tangent:
            # P may move in steps, and stay at the target right up to the wall.
            return wall.value
        error = math.hypot(centre.error, centre.excess * centre.slope_error / centre.slope)
        crossings = self._crossings(side * self._rising * Z95 * error)
        furthest = max(side * value for value in [*crossings, self.value()])
        return side * min(furthest, side * wall.value)
