"""A proposal with a part for each mode of the posterior: a normal with long tails, bent along a ridge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from rareflow.problem import Array, Proposal

# So many standard deviations beyond the origin and all modes, the prior leaves no weight.
_REACH = 12.0


@dataclass(frozen=True)
class Bend:
    """Where a ridge lies across its `narrow` axes, as a polynomial of the offsets along these directions."""

    directions: Array
    # For each term, the power of each offset; and for each axis, the coefficient of each term.
    powers: Array
    coefficients: Array

    @staticmethod
    def powers_up_to(degree: int, count: int) -> Array:
        choices = combinations_with_replacement(range(count + 1), degree)
        return np.array([np.bincount(each, minlength=count + 1)[1:] for each in choices])

    def terms(self, offsets: Array, powers: Array | None = None) -> Array:
        along, powers = self.directions.T @ offsets, self.powers if powers is None else powers
        raised = np.cumprod([np.ones(along.shape), *[along] * self.powers.max()], axis=0)
        return raised[powers, np.arange(len(along))].prod(axis=1)

    def shift(self, offsets: Array) -> Array:
        """It has no part along the directions, so that it leaves its own arguments as they are."""
        return self.coefficients @ self.terms(offsets)

    def pulled_back(self, adjoint: Array, offsets: Array) -> Array:
        by_term, lowered = self.coefficients.T @ adjoint, np.eye(self.powers.shape[1], dtype=int)
        slopes = [
            own @ (by_term * self.terms(offsets, np.maximum(self.powers - unit, 0)))
            for own, unit in zip(self.powers.T, lowered)
        ]
        return self.directions @ np.array(slopes)


@dataclass(frozen=True)
class Part:
    """Along each axis, a normal y becomes scale × sinh(stretch × y) / stretch. The samples come last."""

    centre: Array
    axes: Array
    scales: Array
    # Positive; a tiny one leaves the normal as it is.
    stretch: float
    bend: Bend | None = None

    def _straight(self, v: Array) -> Array:
        along = self.axes.T @ v
        return v + self.axes @ (self.scales[:, None] * np.sinh(self.stretch * along) / self.stretch - along)

    def forward(self, v: Array) -> Array:
        offsets = self._straight(v)
        return self.centre[:, None] + offsets + (self.bend.shift(offsets) if self.bend else 0.0)

    def backward(self, adjoint: Array, v: Array) -> Array:
        if self.bend:
            adjoint = adjoint + self.bend.pulled_back(adjoint, self._straight(v))
        slopes = self.scales[:, None] * np.cosh(self.stretch * (self.axes.T @ v))
        return adjoint + self.axes @ ((slopes - 1) * (self.axes.T @ adjoint))

    def _unbent(self, u: Array) -> tuple[Array, Array, Array]:
        """The offset beside the axes, and along each the normal and the hyperbolic sine."""
        offsets = u - self.centre[:, None]
        offsets = offsets - self.bend.shift(offsets) if self.bend else offsets
        along = self.axes.T @ offsets
        sines = self.stretch * along / self.scales[:, None]
        return offsets - self.axes @ along, np.arcsinh(sines) / self.stretch, sines

    def log_density(self, u: Array) -> Array:
        """Without the constant that it shares with the prior."""
        beside, normals, sines = self._unbent(u)
        squares = (beside**2).sum(axis=0) + (normals**2 + np.log1p(sines**2)).sum(axis=0)
        return -squares / 2 - np.log(self.scales).sum()

    def density_gradient(self, u: Array) -> Array:
        beside, normals, sines = self._unbent(u)
        cosines = np.hypot(1, sines)
        gradient = -beside - self.axes @ (
            (normals + self.stretch * sines / cosines) / (cosines * self.scales[:, None])
        )
        return gradient - self.bend.pulled_back(gradient, u - self.centre[:, None]) if self.bend else gradient


class PartedProposal(Proposal):
    """With several parts, the last row picks one, and stays as it is."""

    def __init__(self, parts: Sequence[Part], shares: Array, rows: Array, spare_row: int) -> None:
        self.parts, self.shares, self.has_modes = parts, shares, len(parts) > 1
        self.rows, self._own = np.append(rows, spare_row) if self.has_modes else rows, slice(len(rows))

    def _picked(self, v: Array) -> Array:
        return np.searchsorted(special.ndtri(np.cumsum(self.shares[:-1])), v[-1])

    def forward(self, v: Array) -> Array:
        u, picked = v.copy(), self._picked(v)
        for k, part in enumerate(self.parts):
            u[self._own, picked == k] = part.forward(v[self._own, picked == k])
        return u

    def bounded(self, u: Array) -> Array:
        centres = np.array([0 * self.parts[0].centre, *(part.centre for part in self.parts)])
        low, high = centres.min(axis=0) - _REACH, centres.max(axis=0) + _REACH
        return np.vstack([np.clip(u[self._own], low[:, None], high[:, None]), u[len(low) :]])

    def backward(self, adjoint: Array, v: Array) -> Array:
        gradient, picked = adjoint.copy(), self._picked(v)
        for k, part in enumerate(self.parts):
            gradient[self._own, picked == k] = part.backward(
                adjoint[self._own, picked == k], v[self._own, picked == k]
            )
        return gradient

    def _log_densities(self, u: Array) -> Array:
        densities = np.array([part.log_density(u[self._own]) for part in self.parts])
        return np.where(np.isnan(densities), -np.inf, densities) + np.log(self.shares)[:, None]

    def log_density(self, u: Array) -> Array:
        return np.logaddexp.reduce(self._log_densities(u), axis=0)

    def log_ratio(self, u: Array) -> Array:
        return -(u[self._own] ** 2).sum(axis=0) / 2 - self.log_density(u)

    def ratio_gradient(self, u: Array) -> Array:
        gradient, own = np.zeros(u.shape), u[self._own]
        shares = special.softmax(self._log_densities(u), axis=0)
        slopes = (
            np.where(share > 0, share * part.density_gradient(own), 0.0)
            for part, share in zip(self.parts, shares)
        )
        gradient[self._own] = -own - sum(slopes)
        return gradient
