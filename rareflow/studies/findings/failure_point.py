"""What failure looks like in the user's own terms: a typical failing point, and the failing samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from rareflow.problem import Array, Estimate, Failures, ReviewProblem
from rareflow.results import Details

# Failing and plain samples that a result keeps: enough for a plot. Wide ones are fewer, to fit in _NUMBERS.
_SAMPLES, _PLAIN_SAMPLES, _FEWEST_SAMPLES, _NUMBERS = 2000, 500, 20, 1_000_000
# Points for the median of a field's values, whose error is then a sixteenth of their spread.
_FIELD_SAMPLES = 400
# Starts of the search for the main region: a region with a tenth of P gets about three.
_CANDIDATES = 32
# How far a candidate's region reaches along it is a high quantile, so that one far point does not set it.
_REACH_QUANTILE = 0.9


def failure_point_and_samples(
    problem: ReviewProblem, estimate: Estimate, paths: Failures | None, rng: np.random.Generator
) -> tuple[Array, dict[str, Any], Details]:
    """The point, also by input. `paths` are failing points with their worst instants, if in time."""
    assert estimate.failures is not None
    inputs, places = problem.input_values(), problem.outline.inputs
    room = max(_FEWEST_SAMPLES, _NUMBERS // max(inputs.width, problem.dimension))
    sample = estimate.failures.thinned(min(_SAMPLES, room))
    point = sample.points[0] if estimate.design else _typical(sample)
    plain = rng.standard_normal((min(_PLAIN_SAMPLES, room), problem.dimension))
    if inputs.need_solver:
        # Only for a known sample does a solver answer from memory.
        point, plain = sample.points[np.linalg.norm(sample.points - point, axis=1).argmin()], plain[:0]
    points = np.vstack([point, sample.points, plain])
    values = inputs.at(points)
    typical: dict[str, Any] = {
        name: rows[:, 0].tolist() if places[name].kind == "vector" else float(rows[0, 0])
        for name, rows in values.items()
    }
    typical |= problem.typical_field_values(
        paths or estimate.failures, 1 if estimate.design else _FIELD_SAMPLES
    )
    # The components that the event does not read were never drawn.
    columns = [
        label for name in values for label, read in zip(inputs.labels(name), places[name].is_read) if read
    ]
    drawn = [rows[places[name].is_read] for name, rows in values.items()]
    table = np.concatenate([np.empty((0, len(points))), *drawn]).T
    return (
        point,
        typical,
        Details(columns, table[1 : 1 + len(sample)], sample.shares, table[1 + len(sample) :]),
    )


def _typical(sample: Failures) -> Array:
    """The centre of the main region of failure: the mean of all regions need not lie in any."""
    points, shares = sample.points, sample.shares
    candidates = sample.thinned(_CANDIDATES).points
    for _ in range(3):
        reach = points @ candidates.T
        near = reach >= 0.5 * np.minimum(
            np.quantile(reach, _REACH_QUANTILE, axis=0), np.einsum("kd,kd->k", candidates, candidates)
        )
        masses = shares @ near
        candidates = (near * shares[:, None]).T @ points / np.maximum(masses, 1e-300)[:, None]
    return candidates[masses.argmax()]
