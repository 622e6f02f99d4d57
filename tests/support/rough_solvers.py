"""The ways in which a real solver spoils a smooth output."""

import numpy as np


def to_digits(values, digits):
    """As a program that prints so many significant digits."""
    unit = 10.0 ** (np.floor(np.log10(np.abs(values))) - digits + 1)
    return np.round(values / unit) * unit


def jitter(points):
    """Noise with standard deviation 1, the same whenever a point is asked for again."""
    return np.sqrt(2) * np.sin(1e9 * points @ np.sqrt(2.0 + np.arange(points.shape[1])))


def by_bisection(values, tolerance):
    """As a solver that halves the interval [0, 1000] until it is shorter than the tolerance."""
    width = 1000 / 2 ** np.ceil(np.log2(1000 / tolerance))
    return (np.floor(values / width) + 0.5) * width


def by_iteration(values, tolerance, rate=0.99):
    """As an iteration from 0 whose error shrinks at this rate, until it is below the tolerance."""
    return values * (1 - rate ** np.ceil(np.log(tolerance / values) / np.log(rate)))
