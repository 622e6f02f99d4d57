"""Failure sets for which quadrature gives P, and the true work of any sampling density."""

import functools

import numpy as np
from scipy import special, stats
from support.function_problem import FunctionProblem

from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.fitter import ProposalFitter

_NODES = 2**12


class Layer:
    """Fails where u₀ lies beyond `limit + Σ bends[i] uᵢ₊₁²`, by at most `thickness`."""

    def __init__(self, limit, dimension=2, bends=(), thickness=np.inf):
        self.limit, self.dimension, self.bends, self.thickness = limit, dimension, np.array(bends), thickness

    def _surface(self, u):
        return self.limit + u[:, 1 : 1 + len(self.bends)] ** 2 @ self.bends

    def margin(self, u):
        gap = self._surface(u) - u[:, 0]
        return np.maximum(gap, -gap - self.thickness)

    def problem(self, **keywords):
        return FunctionProblem(self.margin, self.dimension, **keywords)

    @functools.cached_property
    def _quadrature(self):
        """Failing points, and the probability that each stands for."""
        uniform = stats.qmc.Sobol(self.dimension, seed=0).random(_NODES)
        u, bent = special.ndtri(uniform), slice(1, 1 + len(self.bends))
        # Somewhat wider than the set: a convex one is narrow, and a concave one has far flanks.
        spreads = np.where(self.bends > 0, 1.3 / np.sqrt(1 + 2 * np.abs(self.bends) * self.limit), 2.5)
        u[:, bent] *= spreads
        ratios = (stats.norm.pdf(u[:, bent]) / stats.norm.pdf(u[:, bent], scale=spreads)).prod(axis=1)
        near, far = special.ndtr(-self._surface(u)), special.ndtr(-self._surface(u) - self.thickness)
        u[:, 0] = -special.ndtri(far + uniform[:, 0] * (near - far))
        inside = np.isfinite(u[:, 0])
        return u[inside], (ratios * (near - far))[inside] / _NODES

    @property
    def probability(self):
        return self._quadrature[1].sum()

    def sample(self, count, rng):
        """Independent points of N(0, I), given failure."""
        points, masses = self._quadrature
        return points[rng.choice(len(points), count, p=masses / masses.sum())]

    def work(self, mixture):
        """The relative variance of one draw."""
        points, masses = self._quadrature
        return masses @ np.exp(-mixture.log_ratio(points)) / self.probability**2 - 1


def started_at(problem, means, guesses, seed, cov=0.05, variance=1.0):
    """A fitter with round components at these means, whose probabilities are guessed as given."""
    fitter = ProposalFitter(problem, cov, np.random.default_rng(seed))
    fitter.state.add(Mixture.around(np.array(means, float), np.array(guesses, float), variance))
    return fitter


def descended(layer, seed, cov=0.05):
    """A fitter with one component, from the tangent plane at the layer's vertex."""
    fitter = ProposalFitter(layer.problem(formula=True), cov, np.random.default_rng(seed))
    fitter.descents.run(np.zeros((1, layer.dimension)))
    return fitter


def weakest_of(count, limit, guesses, seed, cov=0.05):
    """A fitter for `count` inputs that each fail beyond `limit`, with a well-shaped component for each."""
    axes, problem = np.eye(count), FunctionProblem(lambda u: limit - u.max(axis=1), count)
    fitter = ProposalFitter(problem, cov, np.random.default_rng(seed))
    means, variances = (limit + 1 / limit) * axes, np.full((count, 1), 2 / limit**2)
    fitter.state.add(Mixture(guesses, means, axes[:, :, None], variances, np.ones(count)), limit * axes)
    return fitter
