"""Exact probabilities of Gaussian paths, on a grid and in the continuum."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy import linalg, special

from .quadrature import Array

_NODES, _WEIGHTS = special.roots_legendre(200)
# A unit normal lies below this with a probability of 3e-14.
_FLOOR = -7.5
# The cells of the differences that solve the diffusion equation. Twice as many change P by under 0.1%.
_CELLS = 800


def markov_curve(
    upper: Iterable[float], link: float, lower: float | None = None, start: tuple[float, float] | None = None
) -> Array:
    """The probability that a unit Markov chain has left its band, after each instant.

    `start` is the mean and standard deviation of its first value, if that is not standard.
    """
    spread, curve, failed = math.sqrt(1 - link**2), [], 0.0
    low = _FLOOR if lower is None else lower
    # The next value is normal with these means, in these amounts.
    first, scale = start or (0.0, 1.0)
    means, masses = np.array([first]), np.ones(1)
    for high in upper:
        failed += masses @ special.ndtr((means - high) / scale)
        if lower is not None:
            failed += masses @ special.ndtr((low - means) / scale)
        curve.append(failed)
        x = low + (high - low) * (_NODES + 1) / 2
        density = np.exp(-(((x[:, None] - means) / scale) ** 2) / 2) @ masses / (scale * math.sqrt(math.tau))
        means, masses, scale = link * x, density * _WEIGHTS * (high - low) / 2, spread
    return np.array(curve)


def markov_passage(level: float, lengths: float) -> float:
    """The probability that the continuous unit Markov process reaches a level in so many correlation lengths.

    By the modes of its diffusion equation, with an absorbing end at the level.
    """
    x, width = np.linspace(_FLOOR, level, _CELLS + 1, retstep=True)
    masses = width * np.exp(-(x[:-1] ** 2) / 2) / math.sqrt(math.tau)
    # What flows between neighbours, for each unit of their difference.
    flows = np.exp(-((x[:-1] + width / 2) ** 2) / 2) / math.sqrt(math.tau) / width
    diagonal = (flows + np.append(0.0, flows[:-1])) / masses
    rates, modes = linalg.eigh_tridiagonal(diagonal, -flows[:-1] / np.sqrt(masses[:-1] * masses[1:]))
    absorbed = (np.sqrt(masses) @ modes) ** 2 @ -np.expm1(-rates * lengths)
    return float(special.ndtr(width / 2 - level) + absorbed)


def trapezoid_variance(points: Array, length: float, power: int = 1) -> float:
    """Of the trapezoid rule's integral of a unit process with the kernel exp(-(lag / length)^power)."""
    weights = np.gradient(points)
    weights[[0, -1]] /= 2
    return float(weights @ np.exp(-((np.abs(points[:, None] - points) / length) ** power)) @ weights)
