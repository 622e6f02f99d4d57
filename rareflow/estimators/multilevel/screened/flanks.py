"""Whether the forecasts also hold beside a design point, where the density seldom draws.

A finer level may have a step there, as where it resolves a local buckling. The probe of widened points says
little of that: so far out, all levels differ by as much, and too many points lie beyond the step for a robust
fit to tell it from a slope.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.multilevel.screened.agreement import INNER_POINT, ray_slopes, robust_scatter
from rareflow.estimators.multilevel.screened.comparisons import Forecaster
from rareflow.problem import Array, is_measured

# For points, and the centre that each belongs to: their table of margins, and what the forecaster reads.
Measure = Callable[[Array, Array], tuple[Array, Array]]

# A round has so many points, with this spread across the ray. A tenth of them lie beyond a step at three
# standard deviations.
POINTS, _SPREAD = 32, 2.5
# At an *outlier*, a level is less safe than forecast by so many times the scatter of all points, plus so many
# standard deviations of the inputs. A smaller step moves P by little, unless the density reaches it.
STEP_SCATTERS, _SLACK = 5.0, 0.3
# A solver may jump now and then, so one outlier only earns another round. So many show a step.
_OUTLIERS = 2


def holds_in_flanks(measure: Measure, forecaster: Forecaster, centres: Array, rng: Generator) -> bool:
    """`centres` are those of 2 * POINTS draws of the density."""
    radii = np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), TINY)
    rays, noise = centres / radii, rng.standard_normal(centres.shape)
    along = np.einsum("nd,nd->n", noise, rays)[:, None] * rays
    points = centres + along + _SPREAD * (noise - along)

    ends = measure(np.array([INNER_POINT * centres[0], centres[0]]), np.zeros(2, int))[0]
    ends = np.where(is_measured(ends), ends, 0.0)[:, forecaster.chain[1:]]
    deviations = ray_slopes(ends[0], ends[1], radii[0])
    errors = np.empty((0, len(deviations)))
    for rows in np.array_split(np.arange(len(points)), 2):
        errors = np.concatenate([errors, forecaster.errors(*measure(points[rows], rows))])
        outliers = max(map(count_outliers, errors.T, deviations))
        if outliers != _OUTLIERS - 1:
            break
    return outliers < _OUTLIERS


def count_outliers(errors: Array, deviation: float) -> int:
    """`deviation` is what one standard deviation of the inputs moves a margin by."""
    errors = errors[~np.isnan(errors)]
    if not len(errors):
        return 0
    errors = errors - np.median(errors)
    return int((errors < -STEP_SCATTERS * robust_scatter(errors) - _SLACK * deviation).sum())
