"""The noise of a solver's margin, and the steps that differences should take because of it.

A solver prints few digits, or stops its iterations at a tolerance. Its margin is then a smooth function plus
an error that looks random, though it is the same at each call. As in Moré and Wild (2011), "Estimating
computational noise", that error is what no polynomial explains along a short line. Their table of differences
needs evenly spaced points, at which rounding errors can themselves lie on a straight line. So here the points
are uneven, and the polynomials are fitted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rareflow.problem import WHOLE, Array, Margin, Problem, is_measured

# The calls of one line. They give the noise within a factor of 2, and a step goes with a root of that.
CALLS_A_LINE = 12
# The places on a line of length 1. The square roots shift each within its own slot, and share no period.
_PLACES = (np.arange(CALLS_A_LINE) + 0.7 * (np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37]) % 1)) / 12
_PLACES = _PLACES - _PLACES.mean()
# As many again, for a closer look: once in 100 times, twelve calls show under half of the noise.
_MORE_PLACES = (np.arange(CALLS_A_LINE) + np.sqrt([41, 43, 47, 53, 59, 61, 67, 71, 73, 79, 83, 89]) % 1) / 12
_MORE_PLACES = _MORE_PLACES - _MORE_PLACES.mean()
# In standard deviations. The first line crosses several steps of three digits, and is short enough for a
# polynomial to follow a smooth margin to nine. The others serve only if it shows too few different values.
_LENGTHS, _FEWEST_VALUES = (0.3, 1.2, 4.0), 5
# With fewer numbers than this on a line, the polynomials would explain the noise too.
_FEWEST_NUMBERS, _HIGHEST_DEGREE = 9, 5
# A higher degree has explained more than noise if it shrinks the residual by this factor; a kink, by the
# second, which is larger since it has many places to try.
_GAIN_OF_DEGREE, _GAIN_OF_KINK = 1.4, 10.0


@dataclass(frozen=True)
class Noise:
    """The noise of a margin near one point.

    Behind a smooth solver it is not 0 but tiny, with a `blur` of about 1e-9 or less. A formula has none.
    """

    # The standard deviation of one call's error, in the margin's units. Rounding to steps q gives q / √12.
    size: float
    # How much the margin changes along the line, for each standard deviation. Not measured for a formula.
    slope: float
    # Whether the margin is truly constant round the point, so that no step would show a derivative.
    plateau: bool = False
    # Whether `size` comes from one jump, or from the edge of a plateau, and so tells nothing of other places.
    jump: bool = False

    @property
    def blur(self) -> float:
        """The noise as a distance in standard deviations: how sharply a call can place the limit state."""
        return self.size / max(self.slope, self.size) if self.size else 0.0


def noise_near(problem: Problem, point: Array, mode: int = WHOLE) -> Noise | None:
    """The noise of the event's margin, or of one mode's. None if the model gives too few numbers there.

    The line points away from the origin, which at a design point or a typical failing point is where the
    margin falls. It costs `CALLS_A_LINE` calls in one batch, and up to three such batches on a plateau or
    behind two digits. A formula costs none. Nothing is drawn at random.
    """
    if problem.exact:
        return Noise(0.0, math.nan)
    return noise_along(lambda points: problem.margin(points, np.full(len(points), mode)), point)


def noise_along(
    margin: Margin, point: Array, direction: Array | None = None, closely_above: float = math.inf
) -> Noise | None:
    """The same for any function of points, and along any line through `point`.

    A blur over `closely_above` is measured with twice the calls.
    """
    if direction is None:
        direction = point if point.any() else np.sqrt(1.0 + np.arange(len(point)))
    unit, level_nearby = direction / np.linalg.norm(direction), False
    for length in _LENGTHS:
        values = margin(point + length * _PLACES[:, None] * unit)
        places, values = _PLACES[is_measured(values)], values[is_measured(values)]
        if len(values) < _FEWEST_NUMBERS:
            return None
        different = len(np.unique(values))
        level_nearby |= different == 1
        if different >= _FEWEST_VALUES:
            break
    if different == 1:
        return Noise(0.0, 0.0, plateau=True)
    noise = _on_line(places, values, length, level_nearby)
    if noise.blur <= closely_above:
        return noise
    places = np.append(places, _MORE_PLACES)
    values = np.append(values, margin(point + length * _MORE_PLACES[:, None] * unit))
    order = np.argsort(places)
    order = order[is_measured(values[order])]
    return _on_line(places[order], values[order], length, level_nearby)


def _on_line(places: Array, values: Array, length: float, level_nearby: bool) -> Noise:
    values = values - values.mean()
    slope = abs(float(np.polyfit(places, values, 1)[0])) / length
    size, (beside_kink, beside_jump) = _scatter(places, values), _scatter_beside_break(places, values)
    if _GAIN_OF_KINK * beside_kink >= size:
        half_level = 2 * np.unique(values, return_counts=True)[1].max() >= len(values)
        return Noise(size, slope, jump=bool(half_level or _GAIN_OF_KINK * beside_jump < size))
    return Noise(0.0, 0.0, plateau=True) if level_nearby else Noise(beside_kink, slope)


def _fit(columns: Array, values: Array) -> tuple[Array, float]:
    """Least-squares coefficients, and the standard deviation of what they leave."""
    coefficients, _, rank, _ = np.linalg.lstsq(columns, values, rcond=None)
    return coefficients, float(np.linalg.norm(values - columns @ coefficients)) / math.sqrt(
        len(values) - rank
    )


def _scatter(places: Array, values: Array) -> float:
    """Round the polynomial of the lowest degree that no higher one clearly improves on."""
    sizes = [_fit(np.vander(places, degree + 1), values)[1] for degree in range(1, _HIGHEST_DEGREE + 1)]
    return next(size for size in sizes if size <= _GAIN_OF_DEGREE * min(sizes))


def _scatter_beside_break(places: Array, values: Array) -> tuple[float, float]:
    """Round two curves that meet, as where one mode takes over from another; and two that need not."""
    # A branch of one or two points would fit anything, so a kink near an end is left out instead.
    least = min(_scatter(places[part], values[part]) for part in (slice(2, None), slice(-2)))
    apart = least
    for before, after in zip(places[2:-3], places[3:-2]):
        beyond, half_gap = places - (before + after) / 2, (after - before) / 2
        branch = np.vander(beyond, 3) * (beyond > 0)[:, None]
        coefficients, size = _fit(np.hstack([np.vander(places, 4), branch]), values)
        first_gap, second_gap = np.polyval(coefficients[-3:], [-half_gap, half_gap])
        apart = min(apart, size)
        if first_gap * second_gap < 0:
            least = min(least, size)
    return least, apart


class Difference(NamedTuple):
    """The step of a difference whose noise and bias are in balance, and the error that then remains.

    The step is in the units of whatever is changed: a standard deviation, or a param's own. The error is the
    root mean square of the derivative's. With no noise both are 0, so give the step a floor.
    """

    step: float
    error: float


def forward_difference(noise: float, second: float) -> Difference:
    """For (f(x + h) - f(x)) / h, where one call has this noise, and |f''| is about `second` > 0."""
    step = 8**0.25 * math.sqrt(noise / second)
    return Difference(step, second * step / math.sqrt(2))


def central_difference(noise: float, third: float) -> Difference:
    """For (f(x + h) - f(x - h)) / 2h, where |f'''| is about `third` > 0."""
    step = (3 * noise / third) ** (1 / 3)
    return Difference(step, third * step**2 / math.sqrt(12))


def second_difference(noise: float, fourth: float) -> Difference:
    """For (f(x + h) - 2 f(x) + f(x - h)) / h², where |f''''| is about `fourth` > 0."""
    step = 864**0.125 * (noise / fourth) ** 0.25
    return Difference(step, fourth * step**2 / math.sqrt(72))
