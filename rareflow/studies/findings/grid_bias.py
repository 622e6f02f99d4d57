"""The bias of a finite grid, from how the margins of failing samples change on coarser grids."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rareflow.problem import Array, Failures, ReviewProblem
from rareflow.studies.findings.boundary import Boundary, Mean, mean_given_failure

# A halving of the steps' length divides the error of a maximum by √2 on rough paths, and by 4 on smooth
# ones, or by somewhat less before that rate sets in.
_ROUGH, _SMOOTH, _FASTEST = math.sqrt(2), 2.5, 4.0
# The relative change of P on grids of a half and of a quarter of the steps.
Coarsening = tuple[Mean, Mean]


@dataclass(frozen=True)
class Bias:
    """Relative to an infinitely fine grid. Halving the steps' length divides it by `ratio`."""

    value: float
    error: float
    ratio: float

    def exceeds(self, allowed: float) -> bool:
        return abs(self.value) > max(allowed, 1.5 * self.error)


def extrapolated(factors: Sequence[tuple[float, Coarsening]], rough: bool, integral: bool = False) -> Bias:
    """For a product of probabilities, each with its power. `rough` says that some path has no slope."""
    half, quarter = (sum(power * changes[k].value for power, changes in factors) for k in (0, 1))
    half_error, quarter_error = (
        math.sqrt(sum(power**2 * changes[k].variance for power, changes in factors)) for k in (0, 1)
    )
    if half_error > abs(half) / 3 and integral:
        # Too noisy to show a rate, but that of an integral is known. The coarser grid shows more.
        ratio, excess, error = _FASTEST, quarter / (_FASTEST**2 - 1), quarter_error / (_FASTEST**2 - 1)
    else:
        measured = (quarter - half) / half if half else _FASTEST
        ratio = min(_FASTEST, max(_ROUGH if rough else _SMOOTH, measured))
        excess, error = half / (ratio - 1), half_error / (ratio - 1)
    return Bias(excess / (1 - min(excess, 0.5)) + 0.0, error, ratio)


def _change_of_probability(sample: Failures, changes: Array, probability: float) -> Mean:
    """The relative change of P when the margins of failing points change by these amounts.

    Counting the points that leave is exact, but noisy, and blind to points that would enter. If the
    depths of failure are about exponential, each change has a known effect, which is neither.
    """
    depths, shares = np.maximum(-sample.margins, 0.0), sample.shares
    changes = np.where(np.abs(changes) > 1e-9 * depths, changes, 0.0)
    counted = mean_given_failure(sample, -(changes > depths).astype(float))
    # Where failure is common, only the shallowest points tell of the density at the limit state.
    near = 0.4 * min(1.0, 1 / probability - 1)
    edge = float(np.quantile(depths, near, weights=shares, method="inverted_cdf"))
    if not near or not 1e-200 < edge < math.inf:
        return counted
    effects = np.expm1(np.minimum(math.log1p(-near) / edge * changes, 3.0))
    leaving = -float(shares @ np.minimum(effects, 0.0))
    fits = abs(counted.value + leaving) <= 3 * math.sqrt(leaving * (shares @ shares)) + leaving / 4
    return mean_given_failure(sample, effects) if fits else counted


def of_instants(paths: Failures, probability: float) -> Coarsening:
    """Of the instants at which the event is checked."""
    assert paths.history is not None
    with np.errstate(invalid="ignore"):
        half, quarter = (
            np.nan_to_num(coarse - paths.margins, posinf=np.inf)
            for coarse in (paths.history.on_half_grid, paths.history.on_quarter_grid)
        )
    return _change_of_probability(paths, half, probability), _change_of_probability(
        paths, quarter, probability
    )


def of_quadrature(problem: ReviewProblem, sample: Failures, probability: float) -> Coarsening:
    """Of the integrals and extremes along coordinates."""
    boundary = Boundary(problem, sample, probability)
    margins = boundary.margins(problem.coarsened(1))
    boundary.sample = replace(boundary.sample, margins=margins)

    def coarsened(stride: int) -> Mean:
        changes = boundary.change(problem.coarsened(stride))
        return _change_of_probability(boundary.sample, changes, probability)

    return coarsened(2), coarsened(4)
