"""Kernels and requests that the tests of expansions share."""

import numpy as np

from rareflow.fields import Request


def exponential(*lengths):
    return lambda a, b: np.exp(-sum(abs(x - y) / length for x, y, length in zip(a, b, lengths)))


def squared(*lengths):
    return lambda a, b: np.exp(-sum(((x - y) / length) ** 2 for x, y, length in zip(a, b, lengths)))


def radial(profile):
    return lambda a, b: profile(np.sqrt(sum((x - y) ** 2 for x, y in zip(a, b))))


def isotropic(length, power=1.0):
    return radial(lambda lag: np.exp(-((lag / length) ** power)))


def matern(length):
    return radial(lambda lag: (1 + lag / length) * np.exp(-lag / length))


def lognormal(kernel, cov):
    """The correlation of the normals under a lognormal field whose own correlation is `kernel`."""
    return lambda a, b: np.log1p(cov**2 * kernel(a, b)) / np.log1p(cov**2)


def mesh(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def request(kernel, steps=(64,), end=1.0, extra=(), **options):
    """By default the model reads the grid, and any `extra` points."""
    grid = tuple(np.linspace(0, end, count + 1) for count in steps)
    if "points" not in options:
        options["points"] = np.concatenate([mesh(*grid), np.reshape(extra, (-1, len(steps)))])
    defaults = {"stationary": True, "method": None, "modes": None, "variance": None, "converted": False}
    return Request("Z", kernel, domain=((0.0, end),) * len(steps), grid=grid, **defaults | options)


def rows(expansion, points, modes=None):
    return expansion.at(points, modes).adjoint(np.eye(len(points))).T


def covariance(expansion, points, modes=None):
    basis = rows(expansion, points, modes)
    return basis @ basis.T


def correlation(kernel, points):
    return kernel(list(points.T[:, :, None]), list(points.T[:, None, :])) + np.zeros((len(points),) * 2)


def some(points, count=60):
    """Scattered points with a duplicate, and the last few, which are neighbours or the extra ones."""
    chosen = np.random.default_rng(1).integers(len(points), size=count)
    return np.concatenate([points[chosen], points[-8:], points[chosen[:1]]])
