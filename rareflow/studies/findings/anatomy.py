"""What failure looks like: which inputs drive it, a typical failing point, and the failing samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from rareflow.compiler.evaluation.inputs import Inputs
from rareflow.compiler.evaluation.problems import CompiledProblem
from rareflow.model.declarations import Field, Input
from rareflow.problem import Array, Estimate, Failures
from rareflow.results import Details
from rareflow.studies.findings.boundary import Boundary

_SAMPLES, _PLAIN_SAMPLES, _NUMBERS = 2000, 500, 1_000_000
# Past this many modes, the sum of their squares is mostly noise.
_NOISY_MODES = 30


def _owners(problem: CompiledProblem) -> list[Input | Field]:
    return [*problem.compiled.declared.inputs, *problem.compiled.declared.fields]


def importance(terms: list[tuple[float, dict[str, float]]]) -> dict[str, float]:
    """Shares of the `excesses` of a ratio, from those of its factors, each with its power."""
    sizes = {name: abs(sum(power * own[name] for power, own in terms)) for name in terms[0][1]}
    total = sum(sizes.values())
    return {name: size / total if total else 0.0 for name, size in sizes.items()}


def excesses(
    problem: CompiledProblem, estimate: Estimate, boundary: Boundary | None = None
) -> dict[str, float]:
    """By input, E[z² | failure] - 1. Fields with many modes are measured at the `boundary`."""
    compiled, sample = problem.compiled, estimate.telescope or estimate.failures
    assert sample is not None
    scores = compiled.transform.scores(sample.points.T)
    # At a design point, z² itself plays that part.
    excess = scores**2 @ sample.shares - (estimate.design is None)
    if estimate.design and not excess.any():
        excess = estimate.design.direction**2
    sizes = {}
    for owner in _owners(problem):
        rows = compiled.layout.used(owner)
        sizes[owner.name] = float(excess[rows].sum())
        if boundary and isinstance(owner, Field) and len(rows) > _NOISY_MODES:
            # That sum is the derivative of ln P by the logarithm of the field's spread.
            stretched = boundary.sample.points.copy()
            stretched[:, rows] *= 1 + 1e-6
            sizes[owner.name] = boundary.mean(
                boundary.response(boundary.change(problem, stretched) / 1e-6)
            ).value
    return sizes


def has_noisy_field(problem: CompiledProblem) -> bool:
    compiled = problem.compiled
    many = any(len(compiled.layout.used(field)) > _NOISY_MODES for field in compiled.fields)
    return many and len(_owners(problem)) > 1 and problem.exact and compiled.smooth


def alpha(problem: CompiledProblem, estimate: Estimate) -> dict[str, Any] | None:
    """By normal scores, so that with dependence a load is still positive, in any order of the inputs."""
    if estimate.design is None or estimate.failures is None:
        return None
    compiled = problem.compiled
    direction = compiled.transform.by_scores(
        estimate.design.direction[:, None], estimate.failures.points[:1].T
    )[:, 0]
    direction = np.append(direction / np.linalg.norm(direction), 0.0)
    cosines: dict[str, Any] = {}
    for owner in _owners(problem):
        if isinstance(owner, Field):
            cosines[owner.name] = float(np.linalg.norm(direction[compiled.layout.used(owner)]))
        else:
            own = direction[compiled.layout.rows[owner]] + 0.0
            cosines[owner.name] = own.tolist() if owner.size else own.item()
    return cosines


def _typical(sample: Failures) -> Array:
    """The centre of the main region of failure: the mean of all regions need not lie in any."""
    points, shares = sample.points, sample.shares
    candidates = sample.thinned(32).points
    for _ in range(3):
        reach = points @ candidates.T
        near = reach >= 0.5 * np.minimum(
            np.quantile(reach, 0.9, axis=0), np.einsum("kd,kd->k", candidates, candidates)
        )
        masses = shares @ near
        candidates = (near * shares[:, None]).T @ points / np.maximum(masses, 1e-300)[:, None]
    return candidates[masses.argmax()]


def failure_point_and_samples(
    problem: CompiledProblem, estimate: Estimate, rng: np.random.Generator
) -> tuple[dict[str, Any], Details]:
    assert estimate.failures is not None
    inputs = Inputs(problem.compiled, problem.runtime)
    width = max(1, sum(inputs.widths))
    sample = estimate.failures.thinned(max(20, min(_SAMPLES, _NUMBERS // max(width, problem.dimension))))
    point = sample.points[0] if estimate.design else _typical(sample)
    plain = rng.standard_normal(
        (max(20, min(_PLAIN_SAMPLES, _NUMBERS // max(width, problem.dimension))), problem.dimension)
    )
    if inputs.need_solver:
        # Only for a known sample does a solver answer from memory.
        point, plain = sample.points[np.linalg.norm(sample.points - point, axis=1).argmin()], plain[:0]
    values = inputs.values(np.vstack([point, sample.points, plain]))
    typical: dict[str, Any] = {}
    for owner, rows in values.items():
        typical[owner.name] = (
            rows[:, 0].tolist() if isinstance(owner, Input) and owner.size else float(rows[0, 0])
        )
    # Those that the event does not read were never drawn.
    used = [(owner, problem.compiled.layout.rows[owner] >= 0) for owner in values]
    columns = [label for owner, read in used for label, kept in zip(inputs.labels(owner), read) if kept]
    table = np.concatenate(
        [np.empty((0, 1 + len(sample) + len(plain))), *(values[owner][read] for owner, read in used)]
    ).T
    return typical, Details(columns, table[1 : 1 + len(sample)], sample.shares, table[1 + len(sample) :])
