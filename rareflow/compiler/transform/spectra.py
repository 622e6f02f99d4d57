"""From the spectrum of a process to its correlation function.

The spectrum is replaced by a staircase with the same area under each stair. The cosine transform of that is
exact, so it is a valid correlation function to the last digit, which a rule of quadrature would not give.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rareflow.errors import ModelError
from rareflow.fields.parts.points import blocks
from rareflow.problem import Array

# Nothing says at which frequencies a spectrum lives. So many are probed, between these multiples of 1 over
# the interval's length: each is 0.03% above the last.
_PROBES, _LOWEST, _HIGHEST = 2**17, 1e-7, 1e9
# So many stairs keep the correlation of the usual spectra of wind, waves and earthquakes within 1e-4.
_STAIRS = 1200
# A larger share of the area in the first or last decade means that it has no end.
_ENDLESS = 1e-3
# Lags that agree to so many digits of the interval are one.
_DIGITS = 13


class SpectralKernel:
    def __init__(self, name: str, density: Callable[[Array], Array], length: float) -> None:
        edges = np.geomspace(_LOWEST, _HIGHEST, _PROBES + 1) / length
        centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        heights = np.broadcast_to(density(centres), centres.shape)
        _check(name, centres, heights, heights * widths)
        areas = np.append(0.0, np.cumsum(heights * widths))
        # A stair misplaces an area of slope * width², which this spacing makes equal for all.
        spacing = np.append(0.0, np.cumsum(np.sqrt(np.abs(np.gradient(heights)) * widths)))
        ends = np.interp(np.linspace(0, spacing[-1], _STAIRS + 1)[1:-1], spacing, edges)
        ends = np.concatenate([edges[:1], ends, edges[-1:]])
        self._shares = np.diff(np.interp(ends, edges, areas)) / areas[-1]
        self._centres, self._widths = (ends[1:] + ends[:-1]) / 2, np.diff(ends)
        self._length, self._lags, self._values = length, np.zeros(1), np.ones(1)

    def __call__(self, lags: Array, midpoints: Array | None = None) -> Array:
        """A grid has few distinct lags, which are remembered."""
        keys = np.round(lags / self._length, _DIGITS)
        places = np.minimum(np.searchsorted(self._lags, keys), len(self._lags) - 1)
        if len(new := np.unique(keys[self._lags[places] != keys])):
            parts = [self._transform(self._length * new[rows, None]) for rows in blocks(len(new), _STAIRS)]
            self._lags, order = np.unique(np.append(self._lags, new), return_index=True)
            self._values = np.concatenate([self._values, *parts])[order]
            places = np.searchsorted(self._lags, keys)
        return self._values[places]

    def _transform(self, lags: Array) -> Array:
        return (np.cos(lags * self._centres) * np.sinc(lags * self._widths / (2 * np.pi))) @ self._shares


def _check(name: str, frequencies: Array, heights: Array, areas: Array) -> None:
    def refusal(what: str, hint: str) -> ModelError:
        return ModelError("spectrum", f"the spectrum of '{name}' {what}", hint)

    for place in np.flatnonzero(~((heights >= 0) & (heights < np.inf)))[:1]:
        hint = (
            "it must be finite and not negative at every positive frequency. "
            'End it with where(w < 50, ..., 0), or end a table on 0 with outside="hold"'
        )
        raise refusal(f"is {heights[place]:.3g} at the frequency {frequencies[place]:.3g}", hint)
    if not areas.sum() > 0:
        raise refusal("is 0 at every frequency", "its argument is in radians for each unit of the coordinate")
    decade = round(_PROBES / np.log10(_HIGHEST / _LOWEST))
    if areas[-decade:].sum() > _ENDLESS * areas.sum():
        hint = "a flat spectrum is WhiteNoise. End any other with where(w < 50, ..., 0)"
        raise refusal("falls off too slowly to have a finite variance", hint)
    if areas[:decade].sum() > _ENDLESS * areas.sum():
        hint = "start it with where(w > 0.1, ..., 0), and check that w is in radians for each unit of time"
        raise refusal("has much of its variance at frequencies near 0", hint)
