"""The way to a run that meets the target: Newton's steps on β, within a bracket once there is one."""

from __future__ import annotations

import math

from rareflow.studies.roots.points import Point, Points, Request

# From this close to the target β, Newton's step is likely to meet it, and so gets a precise run.
CLOSE = 0.6
# A step makes headway if it closes this share of the gap, beyond the noise. After so many in a row that do
# not, the search has met a cap, a peak, or the end of the valid values.
_HEADWAY, _MOST_STALLS = 0.02, 3
# Newton's steps may creep along one end of a bracket. If so many have not halved it, it is bisected.
_STEPS_TO_HALVE = 3
# A bracket so narrow, relative to its ends, lies across a jump of β, unless the slope at an end gives this
# share of its rise. A margin with hardly any scatter takes P from 0 to 1, and gets the narrower one.
_JUMP_WIDTH, _EXPLAINED, _NARROWEST = 1e-4, 0.25, 1e-9
# From 0 to 1 this near to zero, relative to the first value, P has met a division by the param.
_POLE_WIDTH = 0.01
# With no slope to follow, the multiples of the first value to look at. Those of its own sign come first, as
# a model may be valid at a negative size and yet mean nothing there.
_LOOKS = (2, 1 / 2, 7, 1 / 7, 40, 1 / 40, 250, 1 / 250, -1, -7, -1 / 7, -40, -250)
# From 0, which has neither a sign nor a size, the values themselves.
_LOOKS_FROM_ZERO = (1, -1, 7, -7, 40, -40, 250, -250, 1e4, -1e4, 1e6, -1e6)


class Approach:
    def __init__(self, points: Points) -> None:
        self.points = points
        origin = points.origin
        self._looks = iter([origin * factor for factor in _LOOKS] if origin else _LOOKS_FROM_ZERO)
        self._least_gap, self._stalls = math.inf, 0
        self._widths: list[float] = []

    def next(self) -> Request | None:
        """Asked once after each point. None if there is nowhere left to look."""
        self._note_headway(latest := self.points.latest)
        if self.points.may_meet(latest):
            return self._confirmation(latest)
        if bracket := self.points.bracket():
            return self._within(*bracket)
        return self._onwards() or self._look()

    def _note_headway(self, latest: Point) -> None:
        if abs(latest.excess) + latest.error < (1 - _HEADWAY) * self._least_gap:
            self._least_gap, self._stalls = abs(latest.excess), 0
        elif not latest.refusal:
            self._stalls += 1

    def _confirmation(self, rough: Point) -> Request:
        """A precise run where a rough one may have met the target. Only its own slope holds so near."""
        if not rough.guides:
            return Request(rough.value, precise=True)
        slope = self.points.slope_at(rough)
        return Request(self._stepped(rough, slope), precise=True, slope=slope)

    def _stepped(self, point: Point, slope: float) -> float:
        """Newton's step, but only halfway to a value that has been tried, and was no better."""
        step = -point.excess / slope
        value = self.points.moved(point.value, step)
        for other in self.points.beyond(point, step):
            if not self.points.may_meet(other) and abs(other.value - point.value) <= abs(value - point.value):
                return (point.value + other.value) / 2
        return value

    def _onwards(self) -> Request | None:
        best = self.points.nearest()
        if best is None or self._stalls >= _MOST_STALLS or not (slope := self.points.slope_at(best)):
            return None
        precise = best.guides and abs(best.excess) < CLOSE and not self._stalls
        return Request(self._stepped(best, slope), precise, slope)

    def _look(self) -> Request | None:
        value = next(self._looks, None)
        return None if value is None else Request(float(value), explore=True)

    def _within(self, low: Point, high: Point) -> Request | None:
        if self._is_jump(low, high) or self._is_pole(low, high):
            return None
        self._widths.append(width := high.value - low.value)
        creeping = len(self._widths) > _STEPS_TO_HALVE and width > self._widths[-1 - _STEPS_TO_HALVE] / 2
        between = [point for point in self.points if low.value < point.value < high.value]
        if blind := [point for point in between if math.isnan(point.excess)]:
            return self._around(low, high, blind)
        best = min(low, high, key=lambda point: abs(point.excess))
        if not creeping and (slope := self.points.slope_at(best)):
            value = best.value - best.excess / slope
            # With no slope of its own, P may move in steps, where a secant gains nothing on bisection.
            if low.value < value < high.value and (best.guides or len(self._widths) <= _STEPS_TO_HALVE):
                return Request(value, best.guides and abs(best.excess) < CLOSE, slope)
        return Request(_middle(low.value, high.value))

    def _around(self, low: Point, high: Point, blind: list[Point]) -> Request | None:
        """Values within the bracket gave no β. The root may lie between them and either end."""
        values = [point.value for point in blind]
        left, right = max(
            (low.value, min(values)), (max(values), high.value), key=lambda gap: gap[1] - gap[0]
        )
        if right - left < _POLE_WIDTH * (high.value - low.value):
            return None
        return Request(_middle(left, right))

    def _is_jump(self, low: Point, high: Point) -> bool:
        width, size = high.value - low.value, max(abs(low.value), abs(high.value))
        if math.isinf(low.excess) and math.isinf(high.excess):
            return width < _NARROWEST * size
        steepest = max(abs(point.slope) * point.guides for point in (low, high))
        explained = steepest * width > _EXPLAINED * min(abs(low.excess), abs(high.excess))
        return width < (_NARROWEST if explained else _JUMP_WIDTH) * max(size, _POLE_WIDTH * self.points.scale)

    def _is_pole(self, low: Point, high: Point) -> bool:
        at_zero = low.value <= 0 <= high.value and high.value - low.value < _POLE_WIDTH * self.points.scale
        return at_zero and math.isinf(low.excess) and math.isinf(high.excess)


def _middle(low: float, high: float) -> float:
    return math.sqrt(low) * math.sqrt(high) if low > 0 else (low + high) / 2
