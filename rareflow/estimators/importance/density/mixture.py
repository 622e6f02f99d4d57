"""The sampling density: a Gaussian mixture. Each component has a wider twin, which bounds the weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import NUMBERS_AT_ONCE
from rareflow.problem import Array

# A component draws in three forms: as fitted; thicker where that is thin; and as a twin wider than N(0, I).
# The last two insure against a poor fit, and where the fit is good, their draws are the price.
_SHARES = (0.64, 0.14, 0.22)
# A curved band leaves a thin component by a few of its widths, where the twin has hardly any density. So the
# second form multiplies a variance below _THIN by _THICKENING, up to _THICKEST.
_THIN, _THICKENING, _THICKEST = 0.2, 6, 0.5
# A variance across the axes that was fitted above this stands for tails that are not normal, as where
# failure depends on a sum of many squares. It is widened by _REST_WIDENING / √dimension, which is about one
# standard deviation of the squared radius.
_WIDE_REST, _REST_WIDENING = 1.02, 1.2
# Finite, so that a sum of no terms, or of zeros, gives -inf and not NaN.
_LOG_OF_NOTHING = -1e300


def log_sum(logs: Array) -> Array:
    """ln Σ exp(logs) over the last axis, without overflow."""
    top = logs.max(axis=-1, initial=_LOG_OF_NOTHING)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


def _thickened(variances: Array) -> Array:
    """The variances of a component's second form."""
    return np.where(variances < _THIN, np.minimum(_THICKENING * variances, _THICKEST), variances)


def _twin(variances: Array) -> Array:
    """The variances of a component's twin: above 1, so that φ / q is bounded along the axes.

    The excess shrinks as the axes grow in number, since it is paid along each of them.
    """
    widening = 1 + 1 / math.sqrt(max(variances.shape[1], 1) + 3)
    return widening * np.maximum(variances, 1.0)


def _widened_rest(rest: Array, dimension: int) -> Array:
    """The variance across the axes in the second form, and in the twin if it is 1 or more."""
    return rest * np.where(rest > _WIDE_REST, 1 + _REST_WIDENING / math.sqrt(dimension), 1.0)


@dataclass(frozen=True)
class Mixture:
    """A mixture of Gaussians in standard normal space, each shaped along a few directions only.

    Component k has its own variance along each column of `axes[k]`, and `rest[k]` across them.
    """

    weights: Array
    means: Array
    axes: Array
    variances: Array
    rest: Array

    @staticmethod
    def around(means: Array, weights: Array, variance: float = 1.0) -> Mixture:
        """Round components at these means."""
        count, dimension = means.shape
        return Mixture(
            weights, means, np.zeros((count, dimension, 0)), np.ones((count, 0)), np.full(count, variance)
        )

    @staticmethod
    def join(parts: Sequence[Mixture]) -> Mixture:
        """The components of all parts, padded with axes of zeros to one rank. Weights stay as they are."""
        rank = max(part.axes.shape[2] for part in parts)
        axes = np.zeros((sum(map(len, parts)), parts[0].means.shape[1], rank))
        rest = np.concatenate([part.rest for part in parts])
        variances, start = np.repeat(rest[:, None], rank, axis=1), 0
        for part in parts:
            rows, own = slice(start, start + len(part)), part.axes.shape[2]
            axes[rows, :, :own], variances[rows, :own] = part.axes, part.variances
            start += len(part)
        weights = np.concatenate([part.weights for part in parts])
        means = np.concatenate([part.means for part in parts])
        return Mixture(weights, means, axes, variances, rest)

    def take(self, rows: Array) -> Mixture:
        return Mixture(
            self.weights[rows], self.means[rows], self.axes[rows], self.variances[rows], self.rest[rows]
        )

    def widened_to(self, dimension: int) -> Mixture:
        """The same mixture with further coordinates, for a finer level."""
        grown = ((0, 0), (0, dimension - self.means.shape[1]))
        return replace(self, means=np.pad(self.means, grown), axes=np.pad(self.axes, (*grown, (0, 0))))

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def _forms(self) -> tuple[Array, Array]:
        """The variances along the axes, and across them, of each form of each component."""
        along = np.array([self.variances, _thickened(self.variances), _twin(self.variances)])
        wider = _widened_rest(self.rest, self.means.shape[1])
        across = np.array([self.rest, wider, np.maximum(wider, 1.0)])
        # An axis of zeros only pads a component to the rank of the others, and must change nothing.
        real = self.axes.any(axis=1)
        return np.where(real, along, across[..., None]), across

    def draw(self, count: int, choices: Generator, normals: Generator) -> tuple[Array, Array]:
        """Points and their components. With two streams, a longer draw begins with the shorter one."""
        luck = choices.random((count, 2))
        labels = np.minimum(np.searchsorted(np.cumsum(self.weights), luck[:, 0]), len(self) - 1)
        forms = np.searchsorted(np.cumsum(_SHARES)[:-1], luck[:, 1])
        along, across = np.sqrt(self._forms[0][forms, labels]), np.sqrt(self._forms[1][forms, labels, None])
        noise = normals.standard_normal((count, self.means.shape[1]))
        points = self.means[labels] + across * noise
        size = max(1, NUMBERS_AT_ONCE // max(self.axes[0].size, 1))
        for start in range(0, count if self.axes.size else 0, size):
            rows = slice(start, start + size)
            axes = self.axes[labels[rows]]
            stretch = np.einsum("ndr,nd->nr", axes, noise[rows]) * (along[rows] - across[rows])
            points[rows] += np.einsum("ndr,nr->nd", axes, stretch)
        return points, labels

    def log_ratios(self, points: Array) -> Array:
        """ln(q_k / φ) for each point and component, twin included and weight left out."""
        count, dimension, rank = self.axes.shape
        size = max(1, NUMBERS_AT_ONCE // (count * max(rank, 1)))
        if len(points) > size:
            return np.concatenate(
                [self.log_ratios(points[k : k + size]) for k in range(0, len(points), size)]
            )
        squares = np.einsum("nd,nd->n", points, points)[:, None]
        distances = squares - 2 * points @ self.means.T + np.einsum("kd,kd->k", self.means, self.means)
        along = (points @ self.axes - self.means[:, None] @ self.axes) ** 2
        logs = []
        for share, variances, rest in zip(_SHARES, *self._forms):
            spread = np.log(variances).sum(axis=1) + (dimension - rank) * np.log(rest)
            quadratic = distances / rest + (along @ (1 / variances - 1 / rest[:, None])[..., None])[..., 0].T
            logs.append(math.log(share) + (squares - quadratic - spread) / 2)
        top = np.maximum(np.maximum(logs[0], logs[1]), logs[2])
        return top + np.log(sum(np.exp(log - top) for log in logs))

    def log_ratio(self, points: Array) -> Array:
        """ln(q / φ) at each point: minus the logarithm of a draw's weight."""
        return log_sum(self.log_ratios(points) + np.log(self.weights))
