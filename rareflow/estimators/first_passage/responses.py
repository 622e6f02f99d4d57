"""The margins of a linear system at all instants, as an offset and slopes, from paths of unit impulses."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from rareflow.problem import Array, Memory, Problem

# The slopes that are held one by one, which is 270 MB.
_MOST_NUMBERS = 2**25
# Shifted responses must give a random path's margins to this share of their spread.
_ROUNDING = 1e-7
_PATHS_AT_ONCE = 512


def responses_of(problem: Problem, memory: Memory, rng: Generator) -> Responses | None:
    """One impulse serves a whole train, unless the system or the noise changes with time."""
    trains, timeline = memory.trains, problem.timeline
    probe = rng.standard_normal(problem.dimension)
    offsets, probed = np.moveaxis(memory.margins(np.array([0 * probe, probe])), -1, 0)
    if not np.isfinite(offsets).all():
        return None
    for shifted in (trains, trains[:0]) if timeline and len(trains) else (trains[:0],):
        if offsets.size * (problem.dimension - shifted.size) > _MOST_NUMBERS:
            return None
        responses = Responses(memory, offsets, shifted, problem.dimension)
        errors = np.abs(responses.at(probe) - probed)
        if (
            errors <= _ROUNDING * (np.sqrt(responses.variances).max(axis=1, keepdims=True) + np.abs(offsets))
        ).all():
            return responses
    return None


class Responses:
    """Arrays have the shape (modes, instants)."""

    def __init__(self, memory: Memory, offsets: Array, trains: Array, dimension: int) -> None:
        self.offsets, self._trains, self._dimension = offsets, trains, dimension
        self._lag = memory.instants_a_step
        self._singles = np.setdiff1d(np.arange(dimension), trains)
        rows = np.concatenate([self._singles, trains[:, :1].ravel()])
        slopes = np.empty((*offsets.shape, len(rows)))
        for start in range(0, len(rows), _PATHS_AT_ONCE):
            part = slice(start, start + _PATHS_AT_ONCE)
            slopes[..., part] = (
                memory.margins(1.0 * (rows[part, None] == np.arange(dimension))) - offsets[..., None]
            )
        self.paths = len(rows)
        self._of_singles, self._of_trains = np.split(slopes, [len(self._singles)], axis=2)
        # Of each margin with itself, and with the instant before, or in a static event the mode before.
        self.variances, self.neighbours = self._covariances(0), self._covariances(1)

    def _covariances(self, back: int) -> Array:
        def products(slopes: Array) -> Array:
            flat, found = slopes.reshape(self.offsets.size, slopes.shape[2]), np.zeros(self.offsets.size)
            found[back:] = np.einsum("kd,kd->k", flat[back:], flat[: len(flat) - back])
            return found.reshape(self.offsets.shape)

        by_trains = products(self._of_trains)
        by_trains[:, :back] = 0.0
        for first in range(self._lag):
            by_trains[:, first :: self._lag] = by_trains[:, first :: self._lag].cumsum(axis=1)
        return products(self._of_singles) + by_trains

    def at(self, u: Array) -> Array:
        margins, instants = self.offsets + self._of_singles @ u[self._singles], self.offsets.shape[1]
        for rows, responses in zip(self._trains, np.moveaxis(self._of_trains, 2, 0)):
            impulses = np.kron(u[rows], np.arange(self._lag) == 0)
            margins += [np.convolve(impulses, response)[:instants] for response in responses]
        return margins

    def slopes(self, modes: Array, instants: Array) -> Array:
        """Shape (pairs, dimension)."""
        slopes = np.zeros((len(modes), self._dimension))
        slopes[:, self._singles] = self._of_singles[modes, instants]
        lags = instants[:, None] - self._lag * np.arange(self._trains.shape[1])
        for rows, responses in zip(self._trains, np.moveaxis(self._of_trains, 2, 0)):
            slopes[:, rows] = np.where(lags >= 0, responses[modes[:, None], np.maximum(lags, 0)], 0.0)
        return slopes
