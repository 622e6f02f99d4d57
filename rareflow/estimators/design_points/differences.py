"""The gradients of a solver's margin, by differences whose steps suit its noise."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rareflow.estimators.common.noise import central_difference, forward_difference, noise_along
from rareflow.estimators.common.numerics import MOST_NUMBERS_AT_ONCE
from rareflow.problem import WHOLE, Array, Margin, is_measured

# The margins at points, which belong to these starts.
StartMargins = Callable[[Array, Array], Array]
# The same with their gradients.
Slopes = Callable[[Array, Array], tuple[Array, Array]]
# For the same, the angle by which noise typically turns each gradient.
Tilts = Callable[[Array, Array], Array]

# In standard deviations. The shortest step serves a solver that prints six digits, so that most need no
# measurement. A longer one than the longest would average over all the region that matters.
_SHORTEST_STEP, _LONGEST_STEP = 5e-3, 1.0
# The second and third derivatives that the steps allow for, relative to the first: those of a clearly curved
# limit state. On a flatter one the steps are shorter than need be, which keeps them clear of corners.
_SECOND, _THIRD = 0.5, 0.2
# An error e of the gradient's direction lowers β by β e² / 2. Beyond this, central differences are worth
# twice the calls.
_MOST_FORWARD_ERROR = 0.04
# A search on a smooth limit state seldom takes more iterations. One that does may be following noise.
_USUAL_ITERATIONS = 6
# So much blur decides warnings, and which curvatures count, so it is worth a closer measurement.
_COARSE = 3e-4
# A lone jump with less blur, as from one more iteration, is allowed for as noise. A larger one is part of the
# model, and steps wide enough for it would smooth away the limit state elsewhere.
_SMALL_JUMP = 0.01


@dataclass(frozen=True)
class Stencil:
    """How to take differences of a margin with so much noise. Lengths are in standard deviations."""

    blur: float
    step: float
    central: bool
    # The angle by which the noise typically turns the gradient.
    tilt: float

    @staticmethod
    def suiting(blur: float, dimension: int) -> Stencil:
        # The errors of all components add up, while the margin's own bending is shared out among them.
        noise = blur * math.sqrt(dimension)
        forward = forward_difference(noise, _SECOND)
        if forward.error <= _MOST_FORWARD_ERROR:
            step = max(forward.step, _SHORTEST_STEP)
            return Stencil(blur, step, False, math.sqrt(2) * noise / step)
        step = min(central_difference(noise, _THIRD).step, _LONGEST_STEP)
        return Stencil(blur, step, True, noise / step / math.sqrt(2))


class NoiseMap:
    """Where the noise of each mode has been measured in this run. The nearest measurement counts.

    A search measures by itself only a mode whose noise is not known, and only where it finds no slope, or
    after `patience` iterations. A plateau tells nothing of the noise, so there may be several `tries`.
    """

    def __init__(self, dimension: int, tries: int = 1, patience: int = _USUAL_ITERATIONS) -> None:
        self.patience = patience
        self.dimension, self._default = dimension, Stencil.suiting(0.0, dimension)
        self._measured: dict[int, list[tuple[Array, Stencil]]] = defaultdict(list)
        self._tries: dict[int, int] = defaultdict(lambda: tries)

    def stencil(self, point: Array, mode: int) -> Stencil:
        return self._nearest(point, mode)[1]

    def tilts(self, points: Array, modes: Array) -> Array:
        return np.array([stencil.tilt for stencil in map(self.stencil, points, modes.tolist())])

    def distance(self, point: Array, mode: int) -> float:
        """From the nearest measurement."""
        return self._nearest(point, mode)[0]

    def _nearest(self, point: Array, mode: int) -> tuple[float, Stencil]:
        known = [(float(np.linalg.norm(place - point)), stencil) for place, stencil in self._measured[mode]]
        return min(known, key=lambda pair: pair[0], default=(math.inf, self._default))

    def measure(self, margin: Margin, point: Array, mode: int) -> None:
        self._tries[mode] -= 1
        noise = noise_along(margin, point, closely_above=_COARSE)
        if noise and not noise.plateau and not (noise.jump and noise.blur > _SMALL_JUMP):
            self._measured[mode].append((point.copy(), Stencil.suiting(noise.blur, self.dimension)))

    def is_worth_a_try(self, mode: int) -> bool:
        return not self._measured[mode] and self._tries[mode] > 0


class Differences:
    """The `Slopes` of one search, whose starts have these modes."""

    def __init__(
        self, margin: StartMargins, dimension: int, noise: NoiseMap | None = None, modes: Array | None = None
    ) -> None:
        self._margin, self._dimension, self._modes = margin, dimension, modes
        self._noise, self._iterations = noise or NoiseMap(dimension), 0

    def __call__(self, points: Array, rows: Array) -> tuple[Array, Array]:
        self._iterations += 1
        if self._iterations > self._noise.patience:
            self._measure(points, rows)
        first = self._stencils(points, rows)
        margins, gradients = _differences(self._margin, points, rows, first, self._dimension)
        # A plateau, or all the steps within one of the last digit.
        flat = ~gradients.any(axis=1)
        self._measure(points[flat], rows[flat])
        stencils = self._stencils(points, rows)
        if again := [k for k, stencil in enumerate(stencils) if stencil.step > first[k].step]:
            wider = [stencils[k] for k in again]
            anew = _differences(self._margin, points[again], rows[again], wider, self._dimension)
            gradients[again] = anew[1]
        return margins, gradients

    def tilts(self, points: Array, rows: Array) -> Array:
        return self._noise.tilts(points, self._modes_of(rows))

    def _modes_of(self, rows: Array) -> Array:
        return np.full(len(rows), WHOLE) if self._modes is None else self._modes[rows]

    def _stencils(self, points: Array, rows: Array) -> list[Stencil]:
        return list(map(self._noise.stencil, points, self._modes_of(rows).tolist()))

    def _measure(self, points: Array, rows: Array) -> None:
        for point, row, mode in zip(points, rows.tolist(), self._modes_of(rows).tolist()):
            if self._noise.is_worth_a_try(mode):
                self._noise.measure(partial(self._margin_of_start, row), point, mode)

    def _margin_of_start(self, row: int, points: Array) -> Array:
        return self._margin(points, np.full(len(points), row))


class OwnGradients(Differences):
    """A solver's own gradients while they are `offered`, and differences wherever there are none."""

    def __init__(
        self,
        own: Slopes,
        offered: Callable[[], bool],
        margin: StartMargins,
        dimension: int,
        noise: NoiseMap | None = None,
        modes: Array | None = None,
    ) -> None:
        super().__init__(margin, dimension, noise, modes)
        self._own, self._offered = own, offered

    def __call__(self, points: Array, rows: Array) -> tuple[Array, Array]:
        if not self._offered():
            return super().__call__(points, rows)
        margins, gradients = map(np.array, self._own(points, rows))
        lacking = is_measured(margins) & ~np.isfinite(gradients).all(axis=1)
        if lacking.any():
            margins[lacking], gradients[lacking] = super().__call__(points[lacking], rows[lacking])
        return margins, gradients


def _differences(
    margin: StartMargins, points: Array, rows: Array, stencils: list[Stencil], dimension: int
) -> tuple[Array, Array]:
    """Margins and gradients, with the calls of all points in one batch if memory allows."""
    steps = np.array([stencil.step for stencil in stencils])
    central = np.array([stencil.central for stencil in stencils], bool)
    # Each point itself, a step ahead along each axis, and if any needs it a step back.
    axes = np.tile(np.arange(dimension), 2 if central.any() else 1)
    signs = np.where(np.arange(len(axes)) < dimension, 1.0, -1.0)
    values = np.empty((len(points), 1 + len(axes)))
    batches = 1 + len(points) * len(axes) * dimension // MOST_NUMBERS_AT_ONCE
    for part in np.array_split(np.arange(len(points)), batches):
        moved = np.repeat(points[part, None], 1 + len(axes), axis=1)
        moved[:, 1 + np.arange(len(axes)), axes] += steps[part, None] * signs
        needed = central[part, None] | (np.arange(1 + len(axes)) <= dimension)
        found = np.full(needed.shape, np.nan)
        found[needed] = margin(moved[needed], np.repeat(rows[part], needed.sum(axis=1)))
        values[part] = found
    ahead = values[:, 1 : 1 + dimension]
    behind = np.where(central[:, None], values[:, -dimension:], values[:, :1])
    with np.errstate(invalid="ignore"):
        return values[:, 0], (ahead - behind) / (steps * (1 + central))[:, None]
