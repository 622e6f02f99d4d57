"""Finds which paths have survived until a window opens, without evaluating every instant before it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rareflow.estimators.importance.sampling import Prediction, Predictor
from rareflow.estimators.time_variant.paths import Paths
from rareflow.problem import Array, InstantSpace

# The share of the survivors that are evaluated in full all the same, which keeps the estimate unbiased.
AUDIT = 0.05
# So many paths for each coefficient of the forecast, but at least so many, are evaluated in full to fit it.
_PILOT_A_COEFFICIENT, _LEAST_PILOT = 8, 48
# An instant gets a call if its forecast margin is within so many standard errors of failure.
_CAUTION = 4.0
# Bounds the memory of a forecast.
_NUMBERS_AT_ONCE = 2**20


class _Forecast:
    """A regression of the margin on a path's features, one for each instant."""

    def __init__(self, features: Array, margins: Array) -> None:
        """Of shapes (instants, paths, features) and (instants, paths)."""
        inverse = np.linalg.pinv(features, rcond=1e-8)
        self._coefficients = inverse @ margins[..., None]
        self._covariance = inverse @ inverse.swapaxes(1, 2)
        residuals = margins - (features @ self._coefficients)[..., 0]
        self._variances = (residuals**2).sum(axis=1, keepdims=True) / (features.shape[1] - features.shape[2])

    def lowest(self, features: Array) -> Array:
        """The least margins to be expected. A path unlike those of the fit gets more room."""
        leverages = np.abs(((features @ self._covariance) * features).sum(axis=2))
        errors = np.sqrt(self._variances * (1 + leverages))
        return (features @ self._coefficients)[..., 0] - _CAUTION * errors


class SurvivalScreen(Predictor[Paths]):
    """It evaluates the instant just before the window, and from that forecasts the margin at the others."""

    def __init__(self, earlier: InstantSpace, in_window: Callable[[Paths, Array], Array]) -> None:
        """`in_window` gives the margins in the window of some rows of a batch."""
        self._earlier, self._in_window = earlier, in_window
        processes = earlier.dimension - earlier.static
        self._coefficients = 2 + 4 * processes
        self._pilot_size = max(_LEAST_PILOT, _PILOT_A_COEFFICIENT * self._coefficients)
        self._pilot: list[tuple[Array, Array]] = []
        self._forecast: _Forecast | None = None

    def predict(self, draws: Paths, rows: Array) -> Prediction:
        failing = np.flatnonzero(self._in_window(draws, rows).min(axis=1, initial=np.inf) <= 0)
        instants = self._earlier.latents(draws.points[:1]).shape[1]
        most = max(1, _NUMBERS_AT_ONCE // (instants * self._coefficients))
        is_first = np.zeros(len(rows))
        while len(failing):
            part, failing = np.split(failing, [most if self._forecast else min(most, self._pilot_size // 2)])
            is_first[part] = self._survives(draws.points[rows[part]])
        # A path that was seen to be safe in the window, or to fail before it, leaves nothing to audit.
        return Prediction(is_first, AUDIT * is_first)

    def _survives(self, points: Array) -> Array:
        statics, latents = points[:, : self._earlier.static], self._earlier.latents(points)
        margins = np.full(latents.shape[1:], np.inf)

        def evaluate(wanted: Array) -> None:
            instants, paths = np.nonzero(wanted)
            small = np.hstack([statics[paths], latents[:, instants, paths].T])
            margins[instants, paths] = self._earlier.margin(small, instants)

        wanted = np.zeros(margins.shape, bool)
        wanted[-1] = True
        evaluate(wanted)
        alive = margins[-1] > 0
        features = _features(margins[-1, alive], latents[:, :, alive])
        wanted[-1] = False
        # A forecast that is not a number rules out nothing.
        wanted[:-1, alive] = ~(self._forecast.lowest(features) > 0) if self._forecast else True
        evaluate(wanted)
        if not self._forecast:
            self._learn(features, margins[:-1, alive])
        return margins.min(axis=0) > 0

    def _learn(self, features: Array, margins: Array) -> None:
        self._pilot.append((features, margins))
        if sum(part.shape[1] for _, part in self._pilot) >= self._pilot_size:
            self._forecast = _Forecast(*(np.concatenate(parts, axis=1) for parts in zip(*self._pilot)))


def _features(last_margins: Array, latents: Array) -> Array:
    """Shape (instants but the last, paths, features).

    The last margin, less what the processes add to it, stands for all static inputs. The squares follow a
    skewed load into its tail.
    """
    own, last = latents[:, :-1], latents[:, -1:]
    anchor = np.nan_to_num(last_margins, posinf=0.0)
    columns = [np.ones_like(anchor), anchor, *own, *own**2, *last, *last**2]
    return np.stack([np.broadcast_to(column, own.shape[1:]) for column in columns], axis=2)
