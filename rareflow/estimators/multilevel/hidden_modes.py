"""Whether a change of level hides a mode from multilevel subset simulation.

Chains seldom pass from one mode to another. So a mode enters the next subset only with the part of it that
lay in the one before, and the denominator makes up for that with one figure for all modes. *Scouts*, which
are chains from the finest level's worst points, measure that part for the modes that matter in the end.
They need no labels, and so also serve where a solver returns only the least of its modes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import Cloud, Walker, spread_over
from rareflow.estimators.importance.exploration import WideSample
from rareflow.problem import Array, Problem, is_defined

# One scout starts from each of so many of the probe's lowest points, which is about as many as fail.
_SCOUTS = 24
# A scout takes so many steps to come up from the depth of its start, and then so many that count. In a
# longer walk it could wander into another mode.
_SETTLING, _COUNTED = 8, 10
# So many of the scouts that are least nested are followed up, with so many fresh chains.
_SUSPECTS, _FOLLOWERS = 4, 64
# A mode is hidden if its part is less than the population's by this share, and by so many standard errors.
_MATERIAL, _CLEAR = 0.1, 3.5


@dataclass(frozen=True)
class Subset:
    """The points whose margin on a level is at most a threshold, as a population found them."""

    level: Problem
    threshold: float
    # The share of the population that also lies in the subset before, and its standard error.
    nested: float = 1.0
    error: float = 0.0


def last_hiding(subsets: Sequence[Subset], probe: WideSample, rng: Generator) -> int | None:
    """The position of the finest subset that holds less of some mode of the next than of the rest, if any."""
    order = np.argsort(np.where(is_defined(probe.margins), probe.margins, np.inf))
    points = probe.points[order[:_SCOUTS]]
    for position in reversed(range(len(subsets) - 1)):
        before, subset = subsets[position : position + 2]
        starts = Cloud.at(points, subset.level.margin(points))
        starts = starts.take(starts.margins <= subset.threshold)
        if not len(starts):
            return position
        walker = Walker(subset.level.margin, rng)
        states, nested = _walk(walker, starts, subset, before)
        shares = nested.mean(axis=0)
        suspects = np.argsort(shares)[:_SUSPECTS]
        suspects = suspects[shares[suspects] < (1 - _MATERIAL) * subset.nested]
        if len(suspects):
            # Fresh chains from the same starts, since the least of many noisy shares is low by chance.
            followers = starts.take(suspects[spread_over(_FOLLOWERS, len(suspects), rng)])
            if _falls_short(_walk(walker, followers, subset, before)[1].mean(axis=0), subset):
                return position
        points = _last_nested(states, nested)
    return None


def _walk(walker: Walker, starts: Cloud, subset: Subset, before: Subset) -> tuple[Array, Array]:
    """Settled states within the subset, by step and chain, and whether each lies in the subset before."""
    settled = walker.walk(starts, subset.threshold, _SETTLING)[-1]
    points = Cloud.join(walker.walk(settled, subset.threshold, _COUNTED)).points
    nested = before.level.margin(points) <= before.threshold
    return points.reshape(_COUNTED, len(starts), -1), nested.reshape(_COUNTED, len(starts))


def _falls_short(shares: Array, subset: Subset) -> bool:
    """Whether independent chains with these nested shares are clearly less nested than the population."""
    error = math.hypot(float(shares.std(ddof=1)) / math.sqrt(len(shares)), subset.error)
    return bool(subset.nested - shares.mean() > max(_MATERIAL * subset.nested, _CLEAR * error))


def _last_nested(states: Array, nested: Array) -> Array:
    """Of each chain that has one, the last state in the subset before, from which its scout goes on."""
    chains = np.flatnonzero(nested.any(axis=0))
    return states[len(states) - 1 - nested[::-1, chains].argmax(axis=0), chains]
