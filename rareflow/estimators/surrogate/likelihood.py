"""The kernel under which some values are likeliest, by equation (5.9) of Rasmussen and Williams (2006)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rareflow.estimators.surrogate.process import (
    JITTER,
    Features,
    Kernel,
    distances_between,
    factor_of,
    matern_at,
    own_trends,
    trends_of,
)
from rareflow.problem import Array

# Bounds on the logarithm of a part's weight, for values of variance 1; and on a length, in normal scores.
_LOG_WEIGHTS, _LENGTHS = (-24.0, 10.0), (0.15, 300.0)
# The weights of a first fit: of each trend and the Matérn part, and of the noise.
_FIRST_WEIGHT, _FIRST_NOISE = 0.2, 1e-4
# A weight near its bound has no gradient left. So a new fit lifts each to this share of the largest.
_REVIVAL = 1e-4
# The usual length over the root of the number of columns; and how far, in logarithms, the mean length may
# lie from that. One length may lie the third number from the mean, or in a Cauchy tail much further, so that
# a few of a hundred arguments can stand out.
_USUAL_LENGTH, _MEAN_SCATTER, _OWN_SCATTER = 2.5, 1.0, 0.5
# With this share of the variance in the noise, a second fit starts from that share of the usual length.
_MUCH_NOISE, _SHORTER = 0.01, 0.12
# Up to so many oblique directions are tried, for ridges and kinks that lie along no axis. That takes so many
# calls for each column, and at least that weight in what no trend explains.
_DIRECTIONS, _CALLS_A_COLUMN, _UNEXPLAINED = 2, 3, 1e-5
# A direction's first inverse length, and the standard deviation of its entries before any call.
_FIRST_STRETCH, _STRETCH_SCATTER = 0.3, 1.0
# More steps of the fit, or a closer tolerance, hardly change the predictions.
_STEPS, _TOLERANCE = 40, 1e-4


class Fit(NamedTuple):
    kernel: Kernel
    # Minus the logarithm of likelihood times prior; and 1 for each entry of a direction, as Akaike charges.
    misfit: float


def fitted(features: Features, values: Array, earlier: Kernel | None) -> Fit:
    """For values of about unit variance."""
    likelihood, (count, columns) = _Likelihood(features, values), features.scores.shape
    fits = [likelihood.fit(likelihood.revived(earlier) if earlier else likelihood.usual)]
    kernel = fits[0].kernel
    if kernel.noise > _MUCH_NOISE:
        # What looks like noise may be short waves, which no gradient leads to.
        short = replace(likelihood.usual, lengths=_SHORTER * likelihood.usual.lengths)
        fits.append(likelihood.fit(replace(short, trends=kernel.trends, matern=kernel.noise)))
    has_room = (
        kernel.directions.shape[1] < min(_DIRECTIONS, columns - 1) and count > _CALLS_A_COLUMN * columns
    )
    if has_room and kernel.matern + kernel.noise > _UNEXPLAINED:
        fits.append(likelihood.fit(likelihood.with_another_direction(likelihood.revived(kernel))))
    return min(fits, key=lambda fit: fit.misfit)


class _Likelihood:
    """The search runs over the logarithms of the weights and the lengths, and over the directions."""

    def __init__(self, features: Features, values: Array) -> None:
        self._scores, self._values = features.scores, values
        count, self._columns = features.scores.shape
        # So that equal weights give the trends an equal say.
        self._units = np.maximum(own_trends(features).mean(axis=1), 1e-12)
        parts = [np.broadcast_to(part, (count, count)) for part in trends_of(features, features)]
        self._trends = np.array(parts) / self._units[:, None, None]
        self._usual_length = _USUAL_LENGTH * math.sqrt(max(self._columns, 1))
        lengths, none = np.full(self._columns, self._usual_length), np.empty((self._columns, 0))
        self.usual = Kernel(_FIRST_WEIGHT / self._units, _FIRST_WEIGHT, _FIRST_NOISE, lengths, none)

    def revived(self, kernel: Kernel) -> Kernel:
        least = _REVIVAL * max(*(kernel.trends * self._units), kernel.matern, kernel.noise)
        matern, trends = max(kernel.matern, least), np.maximum(kernel.trends, least / self._units)
        return replace(
            kernel, trends=trends, matern=matern, noise=max(kernel.noise, _REVIVAL * min(matern, 1.0))
        )

    def with_another_direction(self, kernel: Kernel) -> Kernel:
        """The one along which a shorter length would gain most."""
        steepest = np.linalg.eigh(self._slopes(kernel)[2])[1][:, :1]
        return replace(kernel, directions=np.hstack([kernel.directions, _FIRST_STRETCH * steepest]))

    def fit(self, start: Kernel) -> Fit:
        from scipy.optimize import minimize

        weights = np.clip(np.log(self._weights(start)), *_LOG_WEIGHTS)
        bounds = [_LOG_WEIGHTS] * len(weights) + [
            (math.log(_LENGTHS[0]), math.log(_LENGTHS[1]))
        ] * self._columns
        found = minimize(
            self._misfit,
            np.concatenate([weights, np.log(start.lengths), start.directions.ravel()]),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds + [(-1 / _LENGTHS[0], 1 / _LENGTHS[0])] * start.directions.size,
            options={"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": _TOLERANCE},
        )
        return Fit(self._kernel(found.x), float(found.fun) + start.directions.size)

    def _weights(self, kernel: Kernel) -> Array:
        return np.array([*(kernel.trends * self._units), kernel.matern, kernel.noise])

    def _kernel(self, numbers: Array) -> Kernel:
        trends, own, lengths, entries = np.split(numbers, np.cumsum([len(self._units), 2, self._columns]))
        directions = entries.reshape(self._columns, len(entries) // max(self._columns, 1))
        return Kernel(
            np.exp(trends) / self._units, math.exp(own[0]), math.exp(own[1]), np.exp(lengths), directions
        )

    def _slopes(self, kernel: Kernel) -> tuple[float, Array, Array]:
        """Minus the log-likelihood, and its derivatives by the weights and by the Matérn part's metric."""
        stretched = kernel.stretched(self._scores)
        distances = distances_between(stretched, stretched)
        smooth = matern_at(distances)
        matrix = np.tensordot(kernel.trends * self._units, self._trends, 1) + kernel.matern * smooth
        factor = factor_of(matrix, (matrix.diagonal() + kernel.noise) * (1 + JITTER))
        solved = linalg.cho_solve((factor, True), self._values, check_finite=False)
        inverse = linalg.lapack.dpotri(factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        slack = (inverse - np.outer(solved, solved)) / 2
        pulls = kernel.matern * (5 / 3) * slack * (1 + distances) * np.exp(-distances)
        by_metric = self._scores.T @ (pulls @ self._scores - pulls.sum(axis=1)[:, None] * self._scores)
        slack[np.diag_indices_from(slack)] *= 1 + JITTER
        by_weights = np.array(
            [*np.tensordot(self._trends, slack, 2), np.vdot(smooth, slack), np.trace(slack)]
        )
        return float(self._values @ solved / 2 + np.log(factor.diagonal()).sum()), by_weights, by_metric

    def _misfit(self, numbers: Array) -> tuple[float, Array]:
        kernel = self._kernel(numbers)
        misfit, by_weights, by_metric = self._slopes(kernel)
        prior, by_prior = self._prior(np.log(kernel.lengths))
        by_lengths = by_prior - 2 * by_metric.diagonal() / kernel.lengths**2
        by_directions = 2 * by_metric @ kernel.directions + kernel.directions / _STRETCH_SCATTER**2
        misfit += prior + float((kernel.directions**2).sum()) / (2 * _STRETCH_SCATTER**2)
        return misfit, np.concatenate([self._weights(kernel) * by_weights, by_lengths, by_directions.ravel()])

    def _prior(self, logs: Array) -> tuple[float, Array]:
        """Minus its logarithm, and the gradient of that, from the logarithms of the lengths."""
        if not len(logs):
            return 0.0, logs
        apart = (logs - logs.mean()) / _OWN_SCATTER
        off = (logs.mean() - math.log(self._usual_length)) / _MEAN_SCATTER
        pulls = 2 * apart / (1 + apart**2) / _OWN_SCATTER
        gradient = pulls - pulls.mean() + off / _MEAN_SCATTER / len(logs)
        return float(np.log1p(apart**2).sum() + off**2 / 2), gradient
