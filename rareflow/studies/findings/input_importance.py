"""Which inputs drive failure: their shares of importance, and FORM's direction cosines.

With dependence the two differ. For a margin that falls along a·z, with scores z of correlation R, the shares
go as (R a)², which is how unusual each input is at failure. The cosines go as a, which is its own effect.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rareflow.problem import Estimate, InputPlace, ReviewProblem
from rareflow.studies.findings.boundary import Boundary

# Past this many modes, the sum of their squares is mostly noise.
_NOISY_MODES = 30
# The relative change of a field's spread in a difference. Only a formula is stretched, so it can be tiny.
_STRETCH = 1e-6


def importance(terms: list[tuple[float, dict[str, float]]]) -> dict[str, float]:
    """Shares of the `excesses` of a ratio, from those of its factors, each with its power."""
    sizes = {name: abs(sum(power * own[name] for power, own in terms)) for name in terms[0][1]}
    total = sum(sizes.values())
    return {name: size / total if total else 0.0 for name, size in sizes.items()}


def excesses(
    problem: ReviewProblem, estimate: Estimate, boundary: Boundary | None = None
) -> dict[str, float]:
    """By input, E[z² | failure] - 1. Fields with many modes are measured at the `boundary`."""
    sample = estimate.telescope or estimate.failures
    assert sample is not None
    # At a design point, z² itself plays that part.
    excess = problem.normal_scores(sample.points) ** 2 @ sample.shares - (estimate.design is None)
    if estimate.design and not excess.any():
        excess = estimate.design.direction**2
    sizes = {}
    for name, place in problem.outline.inputs.items():
        sizes[name] = float(excess[place.used].sum())
        if boundary and _is_noisy(place):
            # That sum is the derivative of ln P by the logarithm of the field's spread.
            stretched = boundary.sample.points.copy()
            stretched[:, place.used] *= 1 + _STRETCH
            slopes = boundary.change(problem, stretched) / _STRETCH
            sizes[name] = boundary.mean(boundary.response(slopes)).value
    return sizes


def _is_noisy(place: InputPlace) -> bool:
    return place.kind == "field" and len(place.used) > _NOISY_MODES


def has_noisy_field(problem: ReviewProblem) -> bool:
    """Whether the boundary can measure some field's share better than the sum over its modes does."""
    places = problem.outline.inputs.values()
    return any(map(_is_noisy, places)) and len(places) > 1 and problem.exact and problem.outline.smooth


def alpha(problem: ReviewProblem, estimate: Estimate) -> dict[str, Any] | None:
    """By normal scores, so that with dependence a load is still positive, in any order of the inputs."""
    if estimate.design is None or estimate.failures is None:
        return None
    direction = problem.gradient_by_scores(estimate.design.direction, estimate.failures.points[0])
    # The 0 at the end serves the components that the event does not read, whose coordinate is -1.
    direction = np.append(direction / np.linalg.norm(direction), 0.0)
    cosines: dict[str, Any] = {}
    for name, place in problem.outline.inputs.items():
        if place.kind == "field":
            cosines[name] = float(np.linalg.norm(direction[place.used]))
        else:
            own = direction[place.coordinates] + 0.0
            cosines[name] = own.tolist() if place.kind == "vector" else own.item()
    return cosines
