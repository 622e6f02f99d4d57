"""The Karhunen-Loève modes of exp(-rate * lag) in closed form (Ghanem and Spanos 1991, section 2.3.3)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rareflow.fields.parts import limits
from rareflow.fields.parts.basis import Spectrum
from rareflow.fields.parts.maps import Dense, LinearMap
from rareflow.fields.parts.request import Request
from rareflow.problem import Array


@dataclass(frozen=True, eq=False)
class Exponential(Spectrum):
    """On the unit interval, mode k is cos(w x - atan(rate / w)), where w = k pi + 2 atan(rate / w)."""

    request: Request
    rate: float
    frequencies: Array
    shares: Array
    complete: bool = False

    @property
    def method(self) -> str:
        return "Karhunen-Loève"

    def head(self, modes: int) -> Exponential:
        return replace(self, frequencies=self.frequencies[:modes], shares=self.shares[:modes])

    def at(self, points: Array, modes: int) -> LinearMap:
        limits.require_storable(self.request.name, len(points), modes)
        frequencies, shares = self.frequencies[:modes], self.shares[:modes]
        rows = (points - self.request.lower) / self.request.lengths * frequencies
        rows -= np.arctan2(self.rate, frequencies)
        np.cos(rows, out=rows)
        rows *= np.sqrt(2 * shares / (1 + shares))
        return Dense(rows)

    def perturbed(self, request: Request) -> Exponential | None:
        return exponential(request, self.size)


def exponential(request: Request, modes: int) -> Exponential | None:
    """The leading modes, if the kernel is exponential."""
    rate = _rate(request)
    if rate is None:
        return None
    turns = np.pi * np.arange(modes)
    low, high = turns, turns + np.pi
    for _ in range(70):
        middle = (low + high) / 2
        above = middle > turns + 2 * np.arctan2(rate, middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return Exponential(request, rate, high, 2 * rate / (high**2 + rate**2))


def _rate(request: Request) -> float | None:
    """The interval's length over the correlation length."""
    if request.axes > 1 or not request.stationary:
        return None
    lags = np.concatenate([np.geomspace(1e-9, 1, 100), np.linspace(0.01, 1, 100)])
    ends = request.lower + lags[:, None] * request.lengths
    lags = ((ends - request.lower) / request.lengths)[:, 0]
    values = request.paired(request.lower, ends)
    clearest = np.argmin(np.abs(values - 0.4))
    if not 0 < values[clearest] < 1 - 1e-9:
        return None
    rate = float(-np.log(values[clearest]) / lags[clearest])
    return rate if np.abs(np.exp(-rate * lags) - values).max() < 1e-9 else None
