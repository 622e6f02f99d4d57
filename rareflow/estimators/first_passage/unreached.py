"""A check on splitting, which follows the margin, and so cannot see a rare defect that acts in one step.

One input at a time is held far out in a tail, where any such defect is present, and a short climb finds the
probability p of failing there. If failure grows likelier along the tail, all that lies beyond a probability
of allowed / p is then known not to matter. So the input moves in to there, and the test repeats, until it
reaches values that the failing paths had, or a stretch that does matter.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.mcmc import Cloud, Walker
from rareflow.estimators.common.tally import affordable
from rareflow.estimators.splitting import splitting, subset
from rareflow.problem import Array, Estimate, Problem

# A climb has so many paths for each tail, within these bounds.
_PATHS_A_TAIL, _FEWEST_PATHS, _MOST_PATHS = 4, 200, 1024
# It is rough. So a tail is ordinary unless it makes failure so many times likelier.
_ORDINARY = 10
# Each test moves in by at least this factor in probability.
_LEAST_STEP = 2


def doubts(problem: Problem, groups: list[Array], found: Estimate, rng: Generator) -> tuple[str, ...]:
    """`groups` has the coordinates to try, with those of one kind together."""
    if not (found.probability and found.cov and found.failures):
        return ()
    allowed, ordinary = found.cov * found.probability, _ORDINARY * found.probability
    for inputs in filter(len, groups):
        points = found.failures.points[:, inputs]
        reached = special.ndtr(-np.concatenate([points.max(axis=0), -points.min(axis=0)]))
        tail = allowed / len(reached)
        while len(tails := np.flatnonzero(reached > tail)):
            values = special.ndtri(tail) * np.where(tails < len(inputs), -1, 1)
            chance = _chance_with_one_of(problem, inputs[tails % len(inputs)], values, ordinary, rng)
            if chance <= ordinary:
                break
            if (missed := len(tails) * tail * chance) > allowed:
                return (
                    f"Failures worth {missed:.1g} or more lie at values of the inputs that splitting never "
                    "reached. If one is a rare defect or shock, run the model with it and without it, and "
                    "add the two by hand.",
                )
            tail *= max(allowed / missed, _LEAST_STEP)
    return ()


def _chance_with_one_of(
    problem: Problem, inputs: Array, values: Array, floor: float, rng: Generator
) -> float:
    """Of failing, with one of these coordinates at its value. One more coordinate chooses which."""

    def margin(points: Array) -> Array:
        held, picks = (
            points[:, :-1].copy(),
            (special.ndtr(points[:, -1]) * len(inputs)).astype(int) % len(inputs),
        )
        held[np.arange(len(held)), inputs[picks]] = values[picks]
        return problem.margin(held)

    size = min(max(_PATHS_A_TAIL * len(inputs), _FEWEST_PATHS), _MOST_PATHS)
    points = rng.standard_normal((affordable(problem, size, fewest=size), problem.dimension + 1))
    points[:, -1] = special.ndtri((np.arange(size) + 0.5) / size)
    renew = splitting.by_chains(Walker(margin, rng))
    cloud, floor = Cloud.at(points, margin(points)), floor / subset.DEFAULT_P0
    return splitting.last(splitting.climb(cloud, subset.DEFAULT_P0, renew, floor=floor)).reached
