"""Two levels at the same points, and the telescoping sums that their differences make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import Cloud, padded
from rareflow.problem import Array, Failures, Problem

# The columns that `both` gives each level's margin.
COARSE, FINE = 1, 2


def both(coarse: Problem, fine: Problem, points: Array) -> Array:
    """Columns: the margin of the union of the two failure sets, the coarse margin, and the fine one."""
    margins = np.column_stack([coarse.margin(points), fine.margin(points)])
    return np.column_stack([margins.min(axis=1), margins])


def on_one_level(cloud: Cloud, column: int) -> Cloud:
    """A cloud that has the values of `both`, with only one level's margin."""
    return replace(cloud, values=cloud.values[:, column, None])


def within_union(coarse: Problem, fine: Problem, column: int, points: Array) -> Array:
    """One level's margin where either level fails; elsewhere no move may go."""
    margins = both(coarse, fine, points)
    return np.where(margins[:, 0] <= 0, margins[:, column], np.inf)


def difference(fine: Failures, coarse: Failures) -> Failures:
    """The mean over one set less that over another, where equal groups are the same particles."""
    return Failures(
        np.concatenate([fine.points, coarse.points]),
        np.concatenate([fine.margins, coarse.margins]),
        np.concatenate([fine.shares, -coarse.shares]),
        np.concatenate([fine.groups, coarse.groups]),
    )


def signed(parts: Sequence[tuple[float, Failures]], dimension: int, rng: Generator) -> Failures:
    """The terms of a telescoping sum of means as one weighted sample; each part is scaled by its factor."""
    return Failures.join(
        [
            replace(part, points=padded(part.points, dimension, rng), weights=factor * part.weights)
            for factor, part in parts
        ]
    )
