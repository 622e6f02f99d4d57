"""How many moves take each particle into failure, on one level or on two at once.

The count is a Poisson variable with the mean -ln P. Proppe (2021).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import Cloud, Walker
from rareflow.estimators.multilevel.coupling import COARSE, FINE, both, on_one_level, within_union
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Failures, Problem

# One particle in so many moves at a time: more make larger batches, but fewer of them find a seed.
_MOVED_ONE_IN = 5
# Only the moves within the union tell the levels apart. They are few, so they can afford longer chains.
_LONGER = 3
# The mean number of walks that a chain must end in the overlap, and the most that it takes.
_MIXED, _MOST_WALKS = 1.2, 40


def count_moves(cloud: Cloud, walker: Walker, burn_in: int) -> tuple[Cloud, Array] | None:
    """Move each particle below its own margin until all fail, and count. None if they get stuck.

    Its moves form a Poisson process if it restarts from a particle whose last move crossed that margin.
    """
    size, rng = len(cloud), walker.rng
    points, values, ancestors = cloud.points.copy(), cloud.values.copy(), cloud.ancestors.copy()
    # The margin that each particle had before its last move.
    counts, left = np.zeros(size, int), np.full(size, np.inf)
    while (margins := values[:, 0]).max() > 0:
        rows = np.argsort(-margins)[: max(1, size // _MOVED_ONE_IN)]
        rows = rows[margins[rows] > 0]
        below = margins < margins[rows, None]
        crossed = below & (left >= margins[rows, None])
        if not crossed[0].any():
            # The worst particle must move, if need be from any that is ahead of it.
            crossed[0] = below[0]
        if not crossed[0].any() or counts.mean() > -math.log(splitting.FLOOR):
            return None
        rows, crossed = rows[crossed.any(axis=1)], crossed[crossed.any(axis=1)]
        seeds = np.where(crossed, rng.random(crossed.shape), -1).argmax(axis=1)
        thresholds = np.nextafter(margins[rows], -np.inf)
        moved = walker.walk(Cloud(points[seeds], values[seeds], ancestors[seeds]), thresholds, burn_in)[-1]
        left[rows] = margins[rows]
        points[rows], values[rows], ancestors[rows] = moved.points, moved.values, moved.ancestors
        counts[rows] += 1
    return Cloud(points, values, ancestors), counts


@dataclass(frozen=True)
class Pairs:
    """Each particle's count of moves on the two levels, and the failing points at which they ended."""

    fine_counts: Array
    cheap_counts: Array
    fine: Failures
    cheap: Failures


def pairs(cheap: Problem, fine: Problem, size: int, rng: Generator, burn_in: int) -> Pairs | None:
    """One population's counts on both levels. None if it gets stuck.

    Moves into the union of both failure sets count for both levels; then each goes on within the union.
    """
    walker = Walker(partial(both, cheap, fine), rng)
    points = rng.standard_normal((size, fine.dimension))
    common = count_moves(Cloud.at(points, walker.margin(points)), walker, burn_in)
    if common is None:
        return None
    cloud, shared = common
    cloud = replace(_mixed(cloud, walker, burn_in), ancestors=np.arange(size))
    ends = []
    for column in (FINE, COARSE):
        onward = Walker(partial(within_union, cheap, fine, column), rng)
        onward.step = walker.step
        end = count_moves(on_one_level(cloud, column), onward, _LONGER * burn_in)
        if end is None:
            return None
        ends.append(end)
    (on_fine, fine_moves), (on_cheap, cheap_moves) = ends
    return Pairs(shared + fine_moves, shared + cheap_moves, on_fine.failures(), on_cheap.failures())


def _mixed(cloud: Cloud, walker: Walker, burn_in: int) -> Cloud:
    """The cloud after it has walked within the union for long enough to forget its families.

    A population arrives in a few families, each of which sides with one level.
    A chain changes sides through the overlap of the two sets, so the smaller that is, the longer it takes.
    """
    overlap, walks = 0.0, 0
    while overlap < _MIXED and walks < _MOST_WALKS:
        cloud, walks = walker.walk(cloud, 0.0, burn_in)[-1], walks + 1
        overlap += float(np.mean((cloud.values[:, 1:] <= 0).all(axis=1)))
    return cloud
