"""Data for a likelihood, and the few weighted values that stand for many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.distributions.law import Law
from rareflow.problem import Array

# Two values stand for a bin, so a smaller one stays as it is.
_LEAST_BIN = 3


@dataclass(frozen=True)
class Weighted:
    """In rising order."""

    values: Array
    weights: Array

    @staticmethod
    def of(values: Array) -> Weighted:
        return Weighted(np.sort(values), np.ones(len(values)))

    def condensed(self, growth: float, kinks: Sequence[float]) -> Weighted:
        """Bins that grow by this factor away from the extremes and the kinks, each with a Gauss rule.

        Its two values have the bin's first three moments, so the error in a smooth log-density is of the
        fourth order in the bin's width. The weights must all be 1.
        """
        count = len(self.values)
        if count < _LEAST_BIN:
            return self
        reaches = np.unique(np.floor(growth ** np.arange(np.log(count) / np.log(growth)))).astype(int)
        anchors = np.array([0, *np.searchsorted(self.values, kinks), count])
        edges = np.add.outer(anchors, np.concatenate([-reaches, [0], reaches]))
        is_own = np.abs(edges[..., None] - anchors).argmin(axis=-1) == np.arange(len(anchors))[:, None]
        # Bins of few values can still be wide, where a tail is long or the data have a gap.
        by_width = np.searchsorted(self.values, np.linspace(self.values[0], self.values[-1], len(reaches)))
        starts = np.unique(np.clip([0, *edges[is_own], *by_width], 0, count - 1))
        sizes = np.diff(starts, append=count)
        means = np.add.reduceat(self.values, starts) / sizes
        offsets = self.values - np.repeat(means, sizes)
        stds = np.sqrt(np.add.reduceat(offsets**2, starts) / sizes)
        scores = offsets / np.repeat(np.where(stds > 0, stds, 1.0), sizes)
        half_skews = np.add.reduceat(scores * scores * scores, starts) / sizes / 2
        nodes = half_skews + np.outer([-1, 1], np.hypot(1, half_skews))
        weights = sizes * np.abs(nodes[::-1]) / (nodes[1] - nodes[0])
        values, which = np.unique(np.clip(means + stds * nodes, *self.values[[0, -1]]), return_inverse=True)
        return Weighted(values, np.bincount(which.ravel(), weights.ravel()))


@dataclass(frozen=True)
class Observations:
    measured: Weighted
    # Values that are only known to be exceeded.
    censored: Weighted

    @staticmethod
    def of(values: Array, is_censored: Array) -> Observations:
        return Observations(Weighted.of(values[~is_censored]), Weighted.of(values[is_censored]))

    @property
    def count(self) -> int:
        return round(self.measured.weights.sum() + self.censored.weights.sum())

    def condensed(self, growth: float, kinks: Sequence[float] = ()) -> Observations:
        return Observations(self.measured.condensed(growth, kinks), self.censored.condensed(growth, kinks))

    def log_likelihood(self, law: Law) -> Array:
        """The law's arguments end with an axis of length 1."""
        total = law.log_density(self.measured.values) @ self.measured.weights
        if len(self.censored.values):
            total = total + law.log_survival(self.censored.values) @ self.censored.weights
        return np.asarray(total)
