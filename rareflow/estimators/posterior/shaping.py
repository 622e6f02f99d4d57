"""Shapes a proposal so that its largest weight, at all points that matter, is as low as can be.

The posterior's mass over that weight is the share of the draws that count. A proposal that misses a point has
a vast weight there, and so loses to a wider one, in the end to the prior.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.posterior.peaks import Peak
from rareflow.estimators.posterior.proposal import Bend, Part
from rareflow.problem import Array

# The factors on the scales, and the stretches, that are tried.
_WIDENINGS = (1.0, 1.05, 1.2, 1.5, 2.0, 3.0, *4.0 ** np.arange(1, 9))
_STRETCHES = (1e-6, 0.1, 0.2, 0.3, 0.45)
# With up to so many axes, the centre and the scale along each are then tuned, in so many steps.
_FEW_AXES, _TUNING_STEPS = 8, 25
# The largest weight is smoothed by a mean of this power, so that it has a slope.
_POWER = 8.0
# An axis is narrow, and may bend, below this scale.
NARROW = 0.1
# A bend has one of these degrees, and up to so many directions and terms; and so many points for each term.
_DEGREES, _MOST_DIRECTIONS, _MOST_TERMS, _POINTS_A_TERM = (2, 3, 4, 6, 8, 11, 14, 18), 14, 130, 3
# A bend that needs more widening has missed its ridge, and only makes the event harder to sample. Each
# further degree must lower the largest log-weight by the second number.
_WIDEST_BENT, _PLAINER = 3.0, 0.03
# A ridge does not turn towards a direction in which its normals have less than this share of their spread.
_NO_TURN = 1e-4
# A point is as good as on the ridge if its misfit exceeds the least by no more than this.
_ON_RIDGE = 0.05


def straight(peak: Peak, widening: float = 1.0, stretch: float = _STRETCHES[0]) -> Part:
    """No axis is widened beyond the prior."""
    scales = np.minimum(widening * peak.scales, np.maximum(peak.scales, 1))
    return Part(peak.centre, peak.axes, scales, stretch)


def prior_part(size: int) -> Part:
    return Part(np.zeros(size), np.empty((size, 0)), np.empty(0), _STRETCHES[0])


def best_part(peak: Peak, points: Array, heights: Array, normals: Array) -> Part:
    """For the points of this peak, which are columns. `normals` are those of `Landscape`."""
    bends = [None, *_bends(peak, points, heights, normals)]
    unbent = [points - bend.shift(points - peak.centre[:, None]) if bend else points for bend in bends]

    def largest(part: Part, at: Array) -> float:
        logs = np.nan_to_num(-heights - part.log_density(at), nan=np.inf)
        return float(np.logaddexp.reduce(_POWER * logs)) / _POWER

    shapes = [
        (straight(peak, widening, stretch), k)
        for widening, stretch, k in product(_WIDENINGS, _STRETCHES, range(len(bends)))
        if not k or widening <= _WIDEST_BENT
    ]
    best, chosen = min(shapes, key=lambda shape: largest(shape[0], unbent[shape[1]]) + _PLAINER * shape[1])
    bend, points = bends[chosen], unbent[chosen]
    count = len(peak.scales)
    if not 0 < count <= _FEW_AXES:
        return replace(best, bend=bend)

    def moved(changes: Array) -> Part:
        shifts, growths = np.split(changes, 2)
        # A bend is a function of the offset from the centre, which must therefore stay.
        centre = best.centre if bend else best.centre + best.axes @ (shifts * best.scales)
        return replace(best, centre=centre, scales=best.scales * np.exp(growths))

    from scipy import optimize

    def loss(changes: Array) -> float:
        return largest(moved(changes), points)

    tuned = optimize.minimize(
        loss,
        np.zeros(2 * count),
        method="L-BFGS-B",
        bounds=[(-2.0, 2.0)] * count + [(-0.5, 1.0)] * count,
        options={"maxiter": _TUNING_STEPS},
    )
    return replace(min(best, moved(tuned.x), key=lambda part: largest(part, points)), bend=bend)


def may_bend(peak: Peak) -> bool:
    narrow = int((peak.scales < NARROW).sum())
    return 0 < narrow < len(peak.centre) <= narrow + _MOST_DIRECTIONS


def turns_of(peak: Peak, normals: Array) -> Array:
    """As columns, the directions towards which its ridge turns, the most telling first."""
    narrow = peak.axes[:, peak.scales < NARROW]
    if not (may_bend(peak) and len(normals)):
        return narrow[:, :0]
    _, turns, axes = np.linalg.svd(normals - normals @ narrow @ narrow.T, full_matrices=False)
    return axes[turns > _NO_TURN * np.sqrt(len(normals))].T


def _bends(peak: Peak, points: Array, heights: Array, normals: Array) -> Sequence[Bend]:
    """One of each degree, by least squares, along the directions towards which the ridge turns."""
    directions = turns_of(peak, normals)
    narrow, offsets, bends = peak.axes[:, peak.scales < NARROW], points - peak.centre[:, None], []
    # A point lies off the ridge by the root of its misfit, in widths.
    misfits = heights - (points**2).sum(axis=0) / 2
    trust = (_ON_RIDGE + misfits - misfits.min())[:, None] ** -0.5
    for degree in _DEGREES if directions.size else ():
        if math.comb(degree + directions.shape[1], degree) > min(_MOST_TERMS, len(trust) / _POINTS_A_TERM):
            break
        bend = Bend(directions, Bend.powers_up_to(degree, directions.shape[1]), np.empty(0))
        terms = bend.terms(offsets).T * trust
        sizes = np.maximum(np.linalg.norm(terms, axis=0), TINY)
        fitted = np.linalg.lstsq(terms / sizes, offsets.T @ narrow * trust, rcond=None)[0]
        bends.append(replace(bend, coefficients=narrow @ (fitted.T / sizes)))
    return bends
