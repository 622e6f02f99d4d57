"""Notices early that a solver of many inputs fails in more ways than descents could list."""

from __future__ import annotations

import numpy as np

from rareflow.estimators.importance.density.state import ProposalState
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Problem

# With fewer inputs, even hundreds of descents take fewer calls than splitting.
_MANY_INPUTS = 100
# Learning may always take this share of what splitting would.
_SHARE_OF_SPLITTING = 0.1
# Past that it ends, if so many descents have set out in unlike directions: their cosines are below this.
_WAYS, _ALIKE = 3, 0.9


class ErraticError(Exception):
    """As a swing under noise, which may fail at any instant, and at each by another pattern of inputs."""


class Ways:
    """The directions in which descents have set out."""

    def __init__(self, problem: Problem, state: ProposalState) -> None:
        self._problem, self._state, self._start = problem, state, problem.meter.calls
        self._normals = np.empty((0, problem.dimension))

    def watch(self, iteration: int, normals: Array) -> None:
        problem, state = self._problem, self._state
        if problem.exact or problem.dimension < _MANY_INPUTS:
            return
        for normal in normals if not iteration else ():
            if (np.abs(self._normals @ normal) < _ALIKE).all():
                self._normals = np.vstack([self._normals, normal])[:_WAYS]
        probability = max(state.probability, state.at_least, splitting.FLOOR)
        allowed = _SHARE_OF_SPLITTING * splitting.work(probability) / state.cov**2
        if (
            len(self._normals) >= _WAYS
            and problem.meter.calls - self._start > allowed * problem.calls_per_sample
        ):
            raise ErraticError
