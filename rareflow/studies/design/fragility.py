"""A lognormal curve through the points of a sweep: a straight line of -β against ln of the param."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from rareflow.results import Result
from rareflow.results.result import beta_per_log, plain

# The curve's own form is never exact, so no point counts as surer than this in β.
_LEAST_ERROR = 0.01
# The points depart from the curve if chance would leave them so far off less often than this.
_RARELY = 0.001
# Beyond this in β, a point is off the curve even if it has no error bar.
_FAR = 0.05


def fitted_curve(values: Sequence[float], results: Sequence[Result]) -> dict[str, Any] | None:
    """As `Sweep.fragility`. What is wrong with it becomes a warning of the results."""
    usable = [
        (math.log(value), -each.beta, (each.cov or 0.0) * beta_per_log(each.beta))
        for value, each in zip(values, results)
        if each.beta is not None and each.status != "doubtful"
    ]
    logs, scores, errors = np.array(usable).reshape(-1, 3).T
    if len(set(logs)) < 2 or not np.ptp(scores):
        _warn(results, "There is no fragility curve: it needs two values with different estimates of P.")
        return None
    weights = 1 / np.maximum(errors, _LEAST_ERROR)
    solver = np.linalg.pinv(np.column_stack([logs, np.ones(len(logs))]) * weights[:, None]) * weights
    slope, offset = solver @ scores
    gaps, spare = scores - slope * logs - offset, len(logs) - 2
    misfit = float(np.sum((gaps * weights) ** 2))
    if spare and special.chdtrc(spare, misfit) < _RARELY and np.abs(gaps).max() > _FAR:
        _warn(
            results,
            f"P is not lognormal in this param: the curve is off by up to {np.abs(gaps).max():.2g} in β.",
        )
    with np.errstate(all="ignore"):
        median = float(np.exp(-offset / slope))
        gradients = np.array([[median * offset / slope**2, -median / slope], [-1 / slope**2, 0.0]])
        # Points that scatter by more than their errors widen these (Birge's ratio).
        wider = errors * math.sqrt(max(misfit / spare, 1.0) if spare else 1.0)
        spreads = np.linalg.norm(gradients @ solver * wider, axis=1) if errors.any() else [None, None]
    if not 0 < median < math.inf:
        _warn(results, "There is no fragility curve: P hardly changes with this param.")
        return None
    largest = np.abs(special.ndtr(scores) - special.ndtr(scores - gaps)).max()
    found = {
        "median": median,
        "dispersion": 1 / slope,
        "median_error": spreads[0],
        "dispersion_error": spreads[1],
    }
    return plain(found | {"largest_gap": largest})


def _warn(results: Sequence[Result], warning: str) -> None:
    for result in results:
        result.warnings.append(warning)
