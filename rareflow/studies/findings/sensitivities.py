"""Sensitivities for every estimator: along lines or by the score where those hold, else by differences."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rareflow.estimators.choice import DEFAULT
from rareflow.problem import Estimate, InputFacts, Quantity, ReviewProblem, Surrogate
from rareflow.results import Sensitivities, Sensitivity
from rareflow.results.result import beta_of, beta_per_log
from rareflow.studies.findings.boundary import Derivatives, Mean, mean_given_failure
from rareflow.studies.findings.slopes.lines import along_lines
from rareflow.studies.findings.slopes.responses import by_differences
from rareflow.studies.findings.slopes.tangent_planes import at_design_points
from rareflow.studies.findings.slopes.unseen import resolution, unseen_variance, widened_if_unresolved
from rareflow.studies.run.conditional import RatioEstimate, RatioFactor
from rareflow.studies.run.session import Session

# Each difference compiles the model anew.
_MOST_DIFFERENCES = 200
# Lines and the score disagree beyond so many standard errors. Chance does that to one number in 100,000.
_DISAGREEMENT = 4.5
# The score stays only if its variance is this many times smaller, as a closer choice would favour lucky
# errors; and never if lines come within this relative error.
_SCORE_HANDICAP, _PRECISE = 2.0, 0.02
# A design point's derivative has no error bar. So it gets a warning where three standard deviations of a
# solver's noise exceed 5% of it.
_NOTABLE_NOISE = 0.05 / 3
# A misjudged point's part in a derivative is up to about this many times that of a typical failing one.
_MISJUDGED_SIZE = 2.0
_MOST_LISTED = 6
_NOT_A_NUMBER = "it is not a number"


@np.errstate(all="ignore")
def sensitivities(
    session: Session,
    ratio: RatioEstimate,
    quantities: Sequence[Quantity],
    run_cost: float,
    warnings: list[str],
    inputs: Mapping[str, InputFacts],
) -> Sensitivities:
    wanted = [quantity for quantity in quantities if quantity.matters]
    missing: dict[str, str] = {}
    if ratio.estimate.probability == 1 and ratio.estimate.design is None and len(ratio.factors) == 1:
        missing, wanted = {quantity.name: "every sample fails" for quantity in wanted}, []
    disputed: list[str] = []
    parts = [
        _of_factor(session, factor, wanted, run_cost / len(ratio.factors), missing, disputed)
        for factor in ratio.factors
    ]
    entries, blurred, ranks = {}, {}, {}
    for quantity in quantities:
        name = quantity.name
        if not quantity.matters:
            entries[name] = Sensitivity(quantity.value, 0.0, 0.0, 0.0, "unused", 0.0)
        elif not all(name in part for part in parts):
            missing.setdefault(name, f"the run {session.stopped}" if session.stopped else _NOT_A_NUMBER)
        else:
            mean, method = _of_ratio(ratio.factors, [part[name][0] for part in parts]), parts[0][name][1]
            if not math.isfinite(mean.value + mean.variance):
                missing[name] = _NOT_A_NUMBER
            else:
                entries[name] = _entry(quantity, mean, method, ratio.estimate, _shift(quantity, inputs))
                # A change by the factor e, or by one standard deviation, is free of the convention.
                size = {None: quantity.value, "units": 1.0, "zero": _shift(quantity, inputs) or 0.0}
                ranks[name] = abs(size[quantity.convention] * mean.value)
                if method == "design-point" and mean.variance > (_NOTABLE_NOISE * mean.value) ** 2:
                    blurred[name] = math.sqrt(mean.variance) / (abs(mean.value) or math.inf)
    missing = {name: reason for name, reason in missing.items() if name not in entries}
    for reason in dict.fromkeys(missing.values()):
        names = [name for name, why in missing.items() if why == reason]
        # A reason speaks of one number.
        joint = ": in each case," if len(names) > 1 else ":"
        warnings.append(f"There is no sensitivity to {_listed(names)}{joint} {reason}.")
    if disputed:
        warnings.append(
            f"Two estimates of the sensitivity to {_listed(list(dict.fromkeys(disputed)))} disagree, "
            "so the error bar is widened to hold both."
        )
    if blurred:
        warnings.append(
            f"The solver's noise or rounding blurs the sensitivity to {_listed(list(blurred))}, "
            f"with a standard error of up to {max(blurred.values()):.0%}."
        )
    return Sensitivities(sorted(entries.items(), key=lambda entry: -ranks.get(entry[0], 0.0)))


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def _of_ratio(factors: Sequence[RatioFactor], means: Sequence[Mean]) -> Mean:
    """The derivative of ln P from those of its factors, whose runs are independent."""
    return Mean(
        sum(factor.power * mean.value for factor, mean in zip(factors, means)),
        sum(factor.power**2 * mean.variance for factor, mean in zip(factors, means)),
        sum(factor.power**2 * mean.covariance for factor, mean in zip(factors, means)),
    )


def _shift(quantity: Quantity, inputs: Mapping[str, InputFacts]) -> float | None:
    """The change of it that shifts its input by one standard deviation, if it is a location."""
    name, key = quantity.place or ("", "")
    return inputs[name].shifts.get(key) if name in inputs else None


def _entry(
    quantity: Quantity, mean: Mean, method: str, estimate: Estimate, shift: float | None
) -> Sensitivity:
    """From the derivative of ln P."""
    assert estimate.probability is not None
    error = elasticity_error = None
    if estimate.cov is not None:
        variance = mean.variance + (mean.value * estimate.cov) ** 2 + 2 * mean.value * mean.covariance
        # The covariance is itself an estimate, and must not cancel the whole error.
        error = estimate.probability * math.sqrt(max(variance, mean.variance / 4))
        # An elasticity is relative to P, so P's own error is no part of it.
        elasticity_error = abs(quantity.value) * math.sqrt(mean.variance)
    derivative, elasticity = estimate.probability * mean.value, quantity.value * mean.value + 0.0
    per_std = per_std_error = None
    if shift and (beta := beta_of(estimate.probability)) is not None:
        per_std = -shift * beta_per_log(beta) * mean.value + 0.0
        if estimate.cov is not None:
            per_std_error = abs(shift) * beta_per_log(beta) * math.sqrt(mean.variance)
    return Sensitivity(
        quantity.value,
        derivative,
        error,
        elasticity,
        method,
        elasticity_error,
        per_std,
        per_std_error,
        quantity.convention,
    )


def _of_factor(
    session: Session,
    factor: RatioFactor,
    wanted: Sequence[Quantity],
    cost: float,
    missing: dict[str, str],
    disputed: list[str],
) -> Derivatives:
    estimate, problem = factor.estimate, factor.problem.second_look()
    assert estimate.failures is not None
    if estimate.probability == 1 and estimate.design is None:
        # Evidence that always holds.
        return {quantity.name: (Mean(0.0), "score") for quantity in wanted}
    found = (
        {} if estimate.design else _by_score(problem, estimate, [q for q in wanted if not q.moves_boundary])
    )
    passed_by: dict[str, float] = {}
    if session.settings.method == DEFAULT.name and problem.exact and not estimate.design:
        # Those that have no score come first.
        smooth = sorted((q for q in wanted if not q.reaches_jump), key=lambda q: q.name in found)
        with session.stoppable():
            lines = along_lines(problem, estimate, smooth[:_MOST_DIFFERENCES], cost / problem.cost, passed_by)
            disputed += _adopt(lines, found)
    differenced = [quantity for quantity in wanted if quantity.name not in found]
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
            calls, true = cost / problem.cost, factor.true_problem and factor.true_problem.second_look()
            by_differences(problem, estimate, differenced, calls, found, missing, passed_by, true)
    for quantity in differenced:
        mean, method = found.get(quantity.name, (Mean(0.0), None))
        if method in ("boundary", "difference"):
            found[quantity.name] = widened_if_unresolved(mean, resolution(estimate, quantity)), method
    if estimate.surrogate:
        for quantity in (quantity for quantity in wanted if quantity.name in found):
            mean, method = found[quantity.name]
            found[quantity.name] = _allowing_for(estimate.surrogate, mean, quantity), method
    return found


def _allowing_for(surrogate: Surrogate, mean: Mean, quantity: Quantity) -> Mean:
    """The points that a surrogate misjudges lie at the limit state, and need not be typical of the others."""
    size = _MISJUDGED_SIZE * math.hypot(mean.value, 1 / quantity.scale)
    return replace(mean, variance=mean.variance + (surrogate.error * size) ** 2)


def _adopt(lines: Mapping[str, Mean], found: Derivatives) -> list[str]:
    """Put the lines' estimates in place of the score's, and name those that the score contradicts.

    Lines that miss part of the limit state miss it for every number. So one dispute rules them out.
    """
    gaps = {name: lines[name].value - found[name][0].value for name in lines if name in found}
    disputed = [
        name
        for name, gap in gaps.items()
        if gap**2 > _DISAGREEMENT**2 * (lines[name].variance + found[name][0].variance)
    ]
    for name in disputed:
        found[name] = replace(lines[name], variance=lines[name].variance + gaps[name] ** 2), "lines"
    for name, mean in () if disputed else lines.items():
        by_score = found[name][0].variance if name in found else math.inf
        if mean.variance < max(_SCORE_HANDICAP * by_score, (_PRECISE * mean.value) ** 2):
            found[name] = mean, "lines"
    return disputed


def _drowned(quantities: Sequence[Quantity], found: Derivatives) -> list[Quantity]:
    """Those whose score is so noisy that its elasticity could head the table: inputs of tiny scatter."""
    sizes = [
        (quantity, abs(quantity.value * mean.value), abs(quantity.value) * math.sqrt(mean.variance))
        for quantity in quantities
        if quantity.name in found and not quantity.reaches_jump
        for mean in [found[quantity.name][0]]
    ]
    largest = max((size - 3 * error for _, size, error in sizes), default=0.0)
    return [
        quantity
        for quantity, size, error in sizes
        if found[quantity.name][1] == "score" and error > max(5.0, largest / 2, size / 3)
    ]


def _by_score(problem: ReviewProblem, estimate: Estimate, quantities: Sequence[Quantity]) -> Derivatives:
    """∂ ln P / ∂θ = E[score | failure]: Proppe (2020), eq. (16), and with levels eq. (21)."""
    sample = estimate.telescope or estimate.failures
    if not quantities or sample is None:
        return {}
    found, shares = {}, sample.shares
    for quantity, scores in zip(quantities, problem.scores(quantities, sample.points)):
        # A score that is 0 on every sample, or no number on some, leaves the work to the other methods.
        if scores.any() and np.isfinite(scores).all():
            mean = mean_given_failure(sample, scores)
            errors = np.bincount(sample.groups, shares * (scores - mean.value))
            unseen = unseen_variance(shares, scores, errors, resolution(estimate, quantity))
            found[quantity.name] = replace(mean, variance=mean.variance + unseen), "score"
    return found
