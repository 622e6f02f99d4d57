"""Sensitivities for every estimator: by the score where it holds, else from the limit state's movement."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rareflow.problem import Estimate, Quantity, ReviewProblem
from rareflow.results import Sensitivities, Sensitivity
from rareflow.studies.findings.boundary import Mean, mean_given_failure
from rareflow.studies.findings.differences import Derivatives, at_design_points, by_differences
from rareflow.studies.run.conditional import RatioEstimate, RatioFactor
from rareflow.studies.run.session import Session

# Each difference compiles the model anew.
_MOST_DIFFERENCES = 200


@np.errstate(all="ignore")
def sensitivities(
    session: Session,
    ratio: RatioEstimate,
    quantities: Sequence[Quantity],
    run_cost: float,
    warnings: list[str],
) -> Sensitivities:
    probability, cov = ratio.estimate.probability, ratio.estimate.cov
    assert probability is not None
    wanted = [quantity for quantity in quantities if quantity.matters]
    missing: dict[str, str] = {}
    parts = [
        _of_factor(session, factor, wanted, run_cost / len(ratio.factors), missing)
        for factor in ratio.factors
    ]
    entries = {}
    for quantity in quantities:
        if not quantity.matters:
            entries[quantity.name] = Sensitivity(quantity.value, 0.0, 0.0, 0.0, "unused", 0.0)
        elif all(quantity.name in part for part in parts):
            means = [(factor.power, part[quantity.name][0]) for factor, part in zip(ratio.factors, parts)]
            slope = sum(power * mean.value for power, mean in means)
            own = sum(power**2 * mean.variance for power, mean in means)
            shared = sum(power**2 * mean.covariance for power, mean in means)
            error = elasticity_error = None
            if cov is not None:
                error = probability * math.sqrt(max(own + (slope * cov) ** 2 + 2 * slope * shared, own / 4))
                # An elasticity is relative to P, so P's own error is no part of it.
                elasticity_error = abs(quantity.value) * math.sqrt(own)
            if math.isfinite(slope):
                entries[quantity.name] = Sensitivity(
                    quantity.value,
                    probability * slope,
                    error,
                    quantity.value * slope + 0.0,
                    parts[0][quantity.name][1],
                    elasticity_error,
                )
        if quantity.name not in entries:
            missing.setdefault(
                quantity.name, f"the run {session.stopped}" if session.stopped else "it is not a number"
            )
    missing = {name: reason for name, reason in missing.items() if name not in entries}
    for reason in dict.fromkeys(missing.values()):
        names = [name for name, why in missing.items() if why == reason]
        listed = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
        warnings.append(f"There is no sensitivity to {listed}: {reason}.")
    return Sensitivities(sorted(entries.items(), key=lambda entry: -abs(entry[1].elasticity)))


def _of_factor(
    session: Session, factor: RatioFactor, wanted: Sequence[Quantity], cost: float, missing: dict[str, str]
) -> Derivatives:
    estimate, problem = factor.estimate, factor.problem.second_look()
    assert estimate.failures is not None
    if estimate.probability == 1 and estimate.design is None:
        return {quantity.name: (Mean(0.0), "score") for quantity in wanted}
    differenced = [quantity for quantity in wanted if quantity.moves_boundary or estimate.design]
    found = (
        {} if estimate.design else _by_score(problem, estimate, [q for q in wanted if not q.moves_boundary])
    )
    if problem.cheap and not problem.timeline and estimate.telescope is None:
        differenced += _drowned(wanted, found)
    missing |= {
        q.name: f"only {_MOST_DIFFERENCES} numbers get one by differences"
        for q in differenced[_MOST_DIFFERENCES:]
    }
    differenced = differenced[:_MOST_DIFFERENCES]
    with session.stoppable():
        if estimate.design:
            at_design_points(problem, estimate.design, differenced, found, missing)
        elif differenced:
            by_differences(problem, estimate, differenced, cost / problem.cost, found, missing)
    return found


def _drowned(quantities: Sequence[Quantity], scored: Derivatives) -> list[Quantity]:
    """Those whose score is so noisy that its elasticity could head the table: inputs of tiny scatter."""
    sizes = [
        (quantity, abs(quantity.value * mean.value), abs(quantity.value) * math.sqrt(mean.variance))
        for quantity in quantities
        if quantity.name in scored and not quantity.reaches_jump
        for mean in [scored[quantity.name][0]]
    ]
    largest = max((size - 3 * error for _, size, error in sizes), default=0.0)
    return [quantity for quantity, size, error in sizes if error > max(5.0, largest / 2, size / 3)]


def _by_score(problem: ReviewProblem, estimate: Estimate, quantities: Sequence[Quantity]) -> Derivatives:
    """∂ ln P / ∂θ = E[score | failure]: Proppe (2020), eq. (16), and with levels eq. (21)."""
    sample = estimate.telescope or estimate.failures
    if not quantities or sample is None:
        return {}
    values = problem.scores(quantities, sample.points)
    return {
        quantity.name: (mean_given_failure(sample, row), "score") for quantity, row in zip(quantities, values)
    }
