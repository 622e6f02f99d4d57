"""The figures that an engineer checks a result by: the inputs', those of `show`, and partial factors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rareflow.errors import RareflowError
from rareflow.model.declarations import Declarations
from rareflow.problem import Array, Failures, InputFacts, ReviewProblem
from rareflow.results.result import plain
from rareflow.studies.run.conditional import RatioEstimate
from rareflow.studies.run.session import Session

# The failing samples of which a median is taken: with formulas, and where each takes a solver's call.
_SAMPLES, _SAMPLES_WITH_SOLVER = 100, 9


def input_records(inputs: Mapping[str, InputFacts]) -> dict[str, Any]:
    keys = ("text", "mean", "std", "fractiles", "characteristic")
    return plain({name: {key: getattr(facts, key) for key in keys} for name, facts in inputs.items()})


@np.errstate(all="ignore")
def partial_factors(
    inputs: Mapping[str, InputFacts], alpha: Mapping[str, Any] | None, point: Mapping[str, Any] | None
) -> dict[str, Any] | None:
    if alpha is None or point is None:
        return None
    factors = {}
    for name, facts in inputs.items():
        if facts.characteristic is not None and name in point:
            ratios = np.divide(point[name], facts.characteristic)
            own = np.where(
                np.less(alpha[name], 0), 1 / ratios, np.where(np.equal(alpha[name], 0), np.nan, ratios)
            )
            factors[name] = own if isinstance(point[name], list) else own.item()
    return plain(factors) or None


def shown_values(
    session: Session,
    declared: Declarations,
    ratio: RatioEstimate,
    centre: Array | None,
    paths: Failures | None,
    warnings: list[str],
) -> dict[str, Any] | None:
    """`centre` is the failure point, and `paths` are failing points with their worst instants."""
    if not declared.shown:
        return None
    main, failures = ratio.factors[0], ratio.estimate.failures
    # A surrogate knows the solver only near the limit state.
    problem = (main.true_problem or main.problem).second_look()
    columns: dict[str, dict[str, Array]] = {"at_medians": {}, "at_failure": {}}
    try:
        with session.stoppable():
            if centre is not None and failures is not None:
                columns["at_failure"] = _at_failure(problem, centre, paths or failures)
            medians = np.zeros(problem.dimension)
            columns["at_medians"] = problem.shown(medians, _worst(problem, medians), given=False)
    except RareflowError as error:
        warnings.append(f"The values of show are left out: {error.message}.")
    if columns["at_medians"] and (
        unread := [name for name in declared.shown if name not in columns["at_medians"]]
    ):
        warnings.append(
            f"{', '.join(unread)} cannot be shown: the event does not read its process or its state."
        )
    return plain(
        {
            name: {
                key: None if name not in own else own[name].ravel() if node.size else own[name].item()
                for key, own in columns.items()
            }
            for name, node in declared.shown.items()
        }
    )


def _worst(problem: ReviewProblem, point: Array) -> int | None:
    return int(problem.worst(point[None])[1][0]) if problem.timeline else None


def _at_failure(problem: ReviewProblem, centre: Array, failures: Failures) -> dict[str, Array]:
    """The mean of paths that peak at different times or places has no peak. Their median then stands in."""
    has_field = any(place.kind == "field" and len(place.used) for place in problem.outline.inputs.values())
    if not has_field or len(failures) == 1 or problem.margin(centre[None])[0] <= 0:
        return problem.shown(centre, _worst(problem, centre), given=True)
    some = failures.thinned(_SAMPLES if problem.cheap else _SAMPLES_WITH_SOLVER)
    instants = (
        problem.opens + some.history.worst_instant
        if some.history
        else [_worst(problem, each) for each in some.points]
    )
    rows = [problem.shown(point, instant, given=True) for point, instant in zip(some.points, instants)]
    return {
        name: np.quantile(
            [row[name] for row in rows], 0.5, axis=0, weights=some.shares, method="inverted_cdf"
        )
        for name in rows[0]
    }
