"""A Gaussian process: polynomial trends, a Matérn 5/2 part and noise.

It is ours, since scikit-learn's has no prior on the lengths, cannot give the parts of a kernel different
features, and holds n² numbers for each length while it fits; and the libraries that can need PyTorch or JAX.
The formulas are those of Rasmussen and Williams (2006), chapters 2 and 5.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rareflow.problem import Array

# This share is added to the kernel's diagonal, so that it can be factored even where a trend is exact.
JITTER = 1e-11
# Predictions are made for so many pairs of points at once, which stay in the cache.
_PAIRS_AT_ONCE = 2**16


class Features(NamedTuple):
    """A solver's arguments in two forms, both near unit size, with a row for each call."""

    scores: Array
    linear: Array

    def take(self, rows: Array | slice) -> Features:
        return Features(self.scores[rows], self.linear[rows])


def trends_of(first: Features, second: Features) -> list[Array]:
    """Kernels of a constant, of what is linear in either form, of sums of squares, and of all quadratics."""
    by_scores, by_linear = first.scores @ second.scores.T, first.linear @ second.linear.T
    squares = first.scores**2 @ (second.scores**2).T
    return [np.ones((1, 1)), by_scores, by_linear, squares, by_scores**2, by_linear**2]


def own_trends(features: Features) -> Array:
    """The diagonals of `trends_of`, as rows."""
    by_scores, by_linear = (features.scores**2).sum(axis=1), (features.linear**2).sum(axis=1)
    squares = (features.scores**4).sum(axis=1)
    return np.array([np.ones(len(squares)), by_scores, by_linear, squares, by_scores**2, by_linear**2])


def distances_between(first: Array, second: Array) -> Array:
    """Times √5, as the Matérn kernel takes them."""
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
    return np.sqrt(5 * np.maximum(squares, 0.0))


def matern_at(distances: Array) -> Array:
    return (1 + distances * (1 + distances / 3)) * np.exp(-distances)


@dataclass(frozen=True)
class Kernel:
    trends: Array
    matern: float
    noise: float
    lengths: Array
    # As columns: oblique directions in which the output changes faster than the lengths say.
    directions: Array

    def stretched(self, scores: Array) -> Array:
        """The coordinates in which the Matérn part has unit length."""
        return np.hstack([scores / self.lengths, scores @ self.directions])

    def between(self, first: Features, second: Features) -> Array:
        """Without the noise."""
        total = self.matern * matern_at(
            distances_between(self.stretched(first.scores), self.stretched(second.scores))
        )
        for weight, part in zip(self.trends, trends_of(first, second)):
            total += weight * part
        return total

    def variances(self, features: Features) -> Array:
        return (self.trends @ own_trends(features) + self.matern + self.noise) * (1 + JITTER)


def factor_of(matrix: Array, diagonal: Array) -> Array:
    """The lower Cholesky factor of the matrix with this diagonal, or a larger one if rounding needs it."""
    extra = 0.0
    while True:
        matrix[np.diag_indices_from(matrix)] = diagonal * (1 + extra)
        try:
            return linalg.cholesky(matrix, lower=True)
        except linalg.LinAlgError:
            extra = max(100 * extra, JITTER)


class Process:
    """A kernel, given some values."""

    def __init__(self, kernel: Kernel, features: Features, values: Array) -> None:
        self.kernel, self._features = kernel, features
        self._factor = factor_of(kernel.between(features, features), kernel.variances(features))
        self._weights = linalg.cho_solve((self._factor, True), values)

    def _explained(self, across: Array) -> Array:
        return linalg.solve_triangular(self._factor, across.T, lower=True, check_finite=False)

    def predict(self, features: Features, with_spread: bool) -> tuple[Array, Array]:
        """The means, and the standard deviations of a new call or else zeros."""
        count = len(features.scores)
        means, variances = np.empty(count), np.zeros(count)
        size = max(128, _PAIRS_AT_ONCE // len(self._weights))
        for rows in (slice(start, start + size) for start in range(0, count, size)):
            part = features.take(rows)
            across = self.kernel.between(part, self._features)
            means[rows] = across @ self._weights
            if with_spread:
                variances[rows] = self.kernel.variances(part) - (self._explained(across) ** 2).sum(axis=0)
        return means, np.sqrt(np.maximum(variances, 0.0))

    def correlations(self, features: Features) -> Array:
        """Between the errors of the predictions at these points."""
        explained = self._explained(self.kernel.between(features, self._features))
        prior, variances = self.kernel.between(features, features), self.kernel.variances(features)
        prior[np.diag_indices_from(prior)] = variances
        left = prior - explained.T @ explained
        sizes = np.sqrt(np.maximum(left.diagonal(), JITTER * variances))
        return np.clip(left / np.outer(sizes, sizes), -1.0, 1.0)
