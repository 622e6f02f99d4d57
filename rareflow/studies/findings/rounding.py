"""Margins that many failing points share: atoms of the model, or the values to which a solver rounds.

An atom has no density. Rounded values do, once they are spread over their steps again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rareflow.problem import Array, Failures, is_measured
from rareflow.studies.findings.omissions import Unmeasurable

# A margin is an atom if more points than this share it, and more than one in so many of all.
_CHANCE_TIES, _ATOM_ONE_IN = 2, 200
# A solver's shared margins come of rounding if there are so many of them, except for one that has this many
# times the points of its neighbours, and a few more.
_FEWEST_ROUNDED, _STANDS_OUT, _A_FEW_MORE = 4, 4, 8
# With fewer points on each of its first values, a rounding is finer than the gaps between the points.
_CROWDED = 3.5
# The kernel must span so many steps of a rounding. Those reach the limit state if the first is this near it.
_STEPS_IN_KERNEL, _FIRST_STEP = 3, 1.5
# An unknown place of the edge may bias the kernel by this share of its standard error.
_EDGE_BIAS = 0.7


class Ties(NamedTuple):
    """The margins that are atoms, and those that points share only as a solver rounds its answers."""

    atoms: Array
    rounded: Array


def ties(sample: Failures, may_be_rounded: bool) -> Ties:
    _, distinct = np.unique(sample.points.sum(axis=1), return_index=True)
    values, counts = np.unique(sample.margins[distinct], return_counts=True)
    values, counts = values[counts > 1], counts[counts > 1]
    atoms = counts > max(_CHANCE_TIES, len(distinct) // _ATOM_ONE_IN)
    if not may_be_rounded or len(values) < _FEWEST_ROUNDED:
        return Ties(values[atoms], np.empty(0))
    neighbours = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    atoms &= (counts > _STANDS_OUT * neighbours + _A_FEW_MORE) | ~is_measured(values)
    return Ties(values[atoms], values[~atoms & is_measured(values)])


def unrounded(margins: Array, rounded_values: Array) -> tuple[Array, Array]:
    """The depths of failing points, with those that a solver rounded spread evenly over their steps.

    The failure set ends half a step before the first value that fails, wherever 0 lies. Also returns the
    first two steps, or zeros.
    """
    depths = np.maximum(-margins, 0)
    rounded = np.flatnonzero(np.isin(margins, rounded_values))
    values, which, counts = np.unique(depths[rounded], return_inverse=True, return_counts=True)
    if len(values) < 3 or counts[:3].mean() < _CROWDED:
        return depths, np.zeros(2)
    gaps = np.diff(values)
    first = gaps[:2].mean()
    if values[0] <= _FIRST_STEP * first:
        edges = np.concatenate([[values[0] - first / 2], values[:-1] + gaps / 2, [values[-1] + first / 2]])
        # Deep inside, values lie many steps apart, and need no spreading.
        lower = np.maximum(edges[:-1], values - first)
        upper = np.minimum(edges[1:], values + first)
        order = np.argsort(which, kind="stable")
        own = which[order]
        places = (np.arange(len(order)) - (np.cumsum(counts) - counts)[own] + 0.5) / counts[own]
        depths[rounded[order]] = lower[own] + places * (upper - lower)[own] - edges[0]
    return depths, gaps[:2]


def check_steps(steps: Array, count: int, height: float) -> None:
    """The first two steps of a rounding, as shares of a kernel that has so many points and this top `height`.

    They differ where two modes are rounded apart, and the edge is then unsure by a quarter of the difference.
    The kernel's relative noise is the root of its height over its points.
    """
    bias = height * abs(steps[1] - steps[0]) / 4
    if _STEPS_IN_KERNEL * steps.max() > 1 or bias * math.sqrt(count / height) > _EDGE_BIAS:
        raise Unmeasurable("the solver's answers come in steps too coarse to show it")
