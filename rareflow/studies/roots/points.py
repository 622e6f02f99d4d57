"""The runs of a search, as points on the curve of β against the param."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

# A difference of β counts as real beyond so many standard errors: a search looks at dozens.
CLEAR = 3
# A slope shows the way if it is this many of its standard errors. It gives an error bar only if it is CLEAR.
_GUIDING = 2
# A rough run is placed this many of its standard errors from the target, so that it is nearly always clear
# of it; but no further in β than the second, within which a smooth curve is nearly straight.
_REACH_IN_ERRORS, _LONGEST_REACH = 7, 0.6
# The relative error that a slope has at least, so that FORM's gets a finite weight.
_LEAST_SLOPE_ERROR = 1e-3
# A secant is off by the curvature between its ends: in β, by about this times the square of its rise.
_CURVATURE = 0.15
# A slope holds only nearby. A step changes a value's logarithm by at most the first of these, or else the
# value by the second times its size.
_LONGEST_LOG_STEP, _LONGEST_STEP = 1.5, 4


@dataclass(frozen=True)
class Request:
    """A run to make."""

    value: float
    # Whether it must meet the user's c.o.v., and the slope of β that is expected there.
    precise: bool = False
    slope: float = 0.0
    # Whether it goes where earlier runs say nothing of the regions of failure.
    explore: bool = False
    # Its sensitivity may cost calls.
    with_slope: bool = True


@dataclass(frozen=True)
class Point:
    """One run."""

    value: float
    # Its β less the target: infinite if only the sign is known, and NaN if not even that.
    excess: float = math.nan
    error: float = 0.0
    precise: bool = False
    # The derivative of β by the param, from the run's own sensitivity.
    slope: float = 0.0
    slope_error: float = math.inf
    # Why the model could not run at this value.
    refusal: str | None = None
    # Why its error bar may not hold.
    doubts: tuple[str, ...] = ()

    @property
    def guides(self) -> bool:
        return abs(self.slope) > _GUIDING * self.slope_error

    @property
    def has_tangent(self) -> bool:
        return abs(self.slope) > CLEAR * self.slope_error


@dataclass
class Points:
    """In the order of their runs."""

    target: float
    # The param's value in the model, which gives the search its scale.
    origin: float
    # How near the target a β with no standard error must come.
    tolerance: float
    # The standard error of a rough run's β, near the target.
    rough_error: float

    def __post_init__(self) -> None:
        self._points: list[Point] = []

    def __iter__(self) -> Iterator[Point]:
        return iter(self._points)

    def add(self, point: Point) -> None:
        self._points.append(point)

    @property
    def latest(self) -> Point:
        return self._points[-1]

    @property
    def scale(self) -> float:
        return abs(self.origin) or 1.0

    @property
    def rough_reach(self) -> float:
        """How far from the target β a rough run is aimed, to show on which side it lies."""
        return min(_REACH_IN_ERRORS * self.rough_error, _LONGEST_REACH)

    def is_clear(self, point: Point) -> bool:
        """Whether it surely lies on one side of the target."""
        return abs(point.excess) > max(CLEAR * point.error, self.tolerance)

    def may_meet(self, point: Point) -> bool:
        return math.isfinite(point.excess) and not self.is_clear(point)

    def nearest(self) -> Point | None:
        """To the target. A run may be near by luck, so it must beat an earlier one by more than its error."""
        best, least = None, math.inf
        for point in self:
            gap = abs(point.excess) + CLEAR * point.error
            if gap + point.error + self.tolerance < least:
                best, least = point, gap
        return best

    def centre(self) -> Point | None:
        """Of the precise runs that meet the target within their error, the one that best fixes the value."""
        meeting = [point for point in self if point.precise and self.may_meet(point)]
        return max(meeting, key=lambda point: abs(point.slope) * point.has_tangent, default=None)

    def bracket(self) -> tuple[Point, Point] | None:
        """The closest two runs that lie clearly on either side of the target, the lower value first."""
        clear = sorted(filter(self.is_clear, self), key=lambda point: point.value)
        pairs = [(low, high) for low, high in pairwise(clear) if low.excess * high.excess < 0]
        return min(pairs, key=lambda pair: pair[1].value - pair[0].value, default=None)

    def beyond(self, point: Point, direction: float) -> list[Point]:
        """Those at higher values, or with a negative direction at lower ones, the nearest first."""
        others = [other for other in self if (other.value - point.value) * direction > 0]
        return sorted(others, key=lambda other: abs(other.value - point.value))

    def slope_at(self, point: Point) -> float:
        """The run's own sensitivity and the secants to its neighbours, weighted by their precision; or 0."""
        if not math.isfinite(point.excess):
            return 0.0
        own_error = max(point.slope_error, _LEAST_SLOPE_ERROR * abs(point.slope))
        candidates = [(point.slope, own_error)] if point.guides else []
        for secant, error in filter(None, (self._secant(point, direction) for direction in (-1, 1))):
            # One across a kink or a peak says nothing of the slope here.
            if not point.guides or abs(secant - point.slope) < CLEAR * math.hypot(error, own_error):
                candidates.append((secant, error))
        if not candidates:
            return 0.0
        slopes, errors = np.array(candidates).T
        return float(np.average(slopes, weights=(errors.min() / errors) ** 2))

    def _secant(self, point: Point, direction: float) -> tuple[float, float] | None:
        """To the nearest run on one side whose β differs clearly, with its error."""
        for other in self.beyond(point, direction):
            rise, noise = other.excess - point.excess, math.hypot(point.error, other.error)
            if math.isfinite(rise) and abs(rise) > CLEAR * noise:
                span = other.value - point.value
                return rise / span, math.hypot(noise, _CURVATURE * rise**2) / abs(span)
        return None

    def moved(self, value: float, step: float) -> float:
        """Where a step leads if it is kept short, as no bracket holds it in."""
        # Most params are sizes: they must stay positive, and β is nearly linear in their logarithm. One that
        # has already shrunk, and would still go far below 0, is no size.
        crosses_zero = len(self._points) > 1 and step < -_LONGEST_STEP * value
        if all(point.value > 0 or point.refusal for point in self) and not crosses_zero:
            return value * math.exp(float(np.clip(step / value, -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)))
        reach = _LONGEST_STEP * max(abs(value), self.scale)
        return value + float(np.clip(step, -reach, reach))
