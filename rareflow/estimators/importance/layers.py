"""Paths of states that must fail, and yet agree with evidence or survive until a window: a thin layer.

A crack that was small at one inspection and is through the wall soon after has a cliff on one side and a
plateau on the other, where descents get lost. And a step of states takes as long for hundreds of paths as for
one. So few large rounds take their place: the cross-entropy method, fitted along the directions of gradients.
Uribe, Papaioannou, Marzouk and Straub (2021), Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.tally import affordable
from rareflow.estimators.design_points.descent import directions
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.density.fitting import fit
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.density.state import LearntDensity, as_independent_points
from rareflow.estimators.importance.descents import Descents
from rareflow.problem import Array, Problem

# The paths of a round, unless they would hold more than so many numbers.
_ROUND, _MOST_NUMBERS = 2048, 2**23
# Each round is fitted to its worst path in so many, and so gains a decade or more of P.
_WORST_ONE_IN, _MOST_ROUNDS = 12, 40
# So many of those give their gradients.
_GRADIENTS = 128
# A layer is curved, and the few draws that land on its far parts are heavy: in a year of the welded joint,
# a tenth of P lies in one draw of 2,000. So the fit and the final draws each take so many for a unit of work,
# or so many in all. And a variance below the first number grows by the second.
_DRAWS_A_WORK, _ENOUGH_DRAWS = 1000, 16_384
_THIN, _THICKENING = 0.3, 2.5


def is_thin(problem: Problem) -> bool:
    return problem.exact and problem.memory is not None and problem.memory.is_confined


def least_round(problem: Problem) -> int:
    return min(_ROUND, max(tuning.ROUND, _MOST_NUMBERS // problem.dimension)) if is_thin(problem) else 0


def fewest_draws(problem: Problem, work: float) -> float:
    return min(_DRAWS_A_WORK * work, _ENOUGH_DRAWS) if is_thin(problem) else 0


def thickened(problem: Problem, density: Mixture) -> Mixture:
    if not is_thin(problem):
        return density
    return replace(
        density, variances=np.where(density.variances < _THIN, _THICKENING, 1.0) * density.variances
    )


class NoDescents(Descents):
    def run(self, starts: Array, modes: Array | None = None, nearby: bool = False) -> Array:
        return np.zeros(len(starts), bool)

    def behind_steps(self, points: Array, margins: Array) -> Array:
        return points[:0]

    def run_on_plateau(self, points: Array) -> None:
        return


def approach(problem: Problem, rng: Generator) -> LearntDensity | None:
    """One component on the layer. None if the margin does not lead there."""
    density, earlier = Mixture.around(np.zeros((1, problem.dimension)), np.ones(1)), [math.inf] * 2
    for _ in range(_MOST_ROUNDS):
        count = affordable(problem, least_round(problem), fewest=tuning.ROUND)
        points = density.draw(count, rng, rng)[0]
        margins = problem.margin(points)
        threshold = max(float(np.sort(margins)[count // _WORST_ONE_IN]), 0.0)
        # One round may fall back by chance.
        if not threshold < earlier[-2]:
            return None
        earlier.append(threshold)
        points = points[margins <= threshold]
        logs = -density.log_ratio(points)
        density, guides = _fitted(problem, points, np.exp(logs - logs.max()), rng)
        if not threshold:
            mass = np.exp(logs).sum(keepdims=True) / count
            return LearntDensity(replace(density, weights=mass), np.full(density.means.shape, np.nan), guides)
    return None


def _fitted(problem: Problem, points: Array, weights: Array, rng: Generator) -> tuple[Mixture, Array]:
    credit = as_independent_points(weights[:, None], np.array([len(points)]))
    shares = credit[:, 0] / credit.sum()
    slopes = directions(problem.gradient(points[rng.choice(len(points), _GRADIENTS, p=shares)])[1])
    guides = np.linalg.svd(slopes, full_matrices=False)[2][: tuning.MOST_GUIDES]
    prior = Mixture.around(shares[None] @ points @ guides.T @ guides, np.ones(1))
    return fit(prior, guides, points, credit, len(points)), guides
