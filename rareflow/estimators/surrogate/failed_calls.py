"""Whether the calls that gave no number are too remote to matter. Else the plain sampler must weigh them."""

from __future__ import annotations

import numpy as np
from scipy import special

from rareflow.estimators.surrogate.density import Outlook
from rareflow.estimators.surrogate.emulator import Unlearnable
from rareflow.estimators.surrogate.learner import Learner
from rareflow.problem import Array, is_measured

# The share of P that may lie where the model gives no number.
_NEGLIGIBLE = 0.003
# So many draws just short of a crash's depth must give numbers.
_DEEP_CALLS = 8


def require_remote(learner: Learner, outlook: Outlook, is_exhaustive: bool) -> None:
    """`is_exhaustive` says that the search has met the nearest such call, wherever it lies."""
    if outlook.undefined_share > _NEGLIGIBLE:
        raise Unlearnable("the model gives no number in a region that matters")
    broken = ~is_measured(learner.margins)
    points, beta = learner.points[:, learner.survey.active], -special.ndtri(_NEGLIGIBLE * outlook.probability)
    if is_exhaustive:
        broken &= np.linalg.norm(points, axis=1) < beta
    broken &= ~_beyond_a_wall(points, broken, beta)
    if broken.any() and not _lie_deep(learner, outlook, learner.points[broken]):
        raise Unlearnable("calls failed in a region that may matter")


def _beyond_a_wall(points: Array, broken: Array, beta: float) -> Array:
    """The points at which one input is so far out that every call there has failed, as a negative width."""
    beyond = np.hstack([points >= beta, points <= -beta])
    return np.asarray(beyond[:, ~beyond[~broken].any(axis=0)].any(axis=1))


def _lie_deep(learner: Learner, outlook: Outlook, points: Array) -> bool:
    """Whether the solver gives up only far inside the failure set, as many do under a collapse."""
    depth, margins = outlook.depth(1 - _NEGLIGIBLE), outlook.prediction.margins
    if not (learner.emulator.predict(points).margins < -depth).all():
        return False
    deep = outlook.points[np.argsort(np.abs(margins + depth))[:_DEEP_CALLS]]
    return bool(is_measured(learner.call("search", deep)).all())
