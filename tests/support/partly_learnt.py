"""A sampling density that knows some half-spaces of a failure set, and nothing of the rest."""

import numpy as np
from scipy import stats
from support.function_problem import FunctionProblem

from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.learning import Learning


def pass_or_fail(fails):
    """A margin with no slope to follow."""
    return lambda u: np.where(fails(u), -1.0, 1.0)


def two_sided(upper, lower):
    return pass_or_fail(lambda u: (u[:, 0] > upper) | (u[:, 0] < -lower))


def knowing(margin, dimension, beta, seed, *, axes=1, cov=0.05, formula=False):
    """Trained for a round on u[i] > beta, for each of the first `axes` inputs. Its calls go uncounted."""
    problem = FunctionProblem(margin, dimension, formula=formula)
    learning = Learning(problem, cov, np.random.default_rng(seed))
    normals = np.eye(dimension)[:axes]
    means, masses = (beta + 1 / beta) * normals, np.full(axes, stats.norm.sf(beta))
    priors = Mixture(masses, means, normals[:, :, None], np.full((axes, 1), 1.5 / beta**2), np.ones(axes))
    learning.state.add(priors, beta * normals)
    learning.state.note_planes((normal[None], np.array([beta])) for normal in normals)
    learning.fitter.round(256)
    problem.meter.calls = 0
    return learning
