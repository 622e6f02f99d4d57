"""What the evidence has made of each input, beside its prior; and whether the two conflict."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from rareflow.problem import Array, Failures, ReviewProblem
from rareflow.problem.weights import AGAINST_EACH_OTHER, AGAINST_PRIOR, CONFLICT
from rareflow.results.result import plain
from rareflow.studies.run.conditional import RatioEstimate, RatioFactor
from rareflow.studies.run.session import Session

# The draws that give a standard deviation to under 1%; but wide ones are fewer, to fit in so many numbers.
_DRAWS, _FEWEST_DRAWS, _NUMBERS = 16_000, 200, 4_000_000
_ENDS = (0.025, 0.975)
# So many draws of the posterior show how well it fits the measured values.
_FITTED_DRAWS = 8


def posterior_of(
    session: Session, ratio: RatioEstimate, problem: ReviewProblem, warnings: list[str]
) -> dict[str, Any] | None:
    outline, run = problem.outline, ratio.posterior
    if not outline.has_evidence or (outline.has_event_evidence and not (run and run.estimate.failures)):
        return None
    rng, places = session.stream(), problem.field_places()
    width = problem.dimension + sum(np.prod(list(map(len, each.grid.values()))) for each in places.values())
    half = rng.standard_normal(
        (int(np.clip(_NUMBERS // width, _FEWEST_DRAWS, _DRAWS)) // 2, problem.dimension)
    )
    # In mirrored pairs, which give a normal's mean exactly.
    sample = prior = Failures(
        np.vstack([half, -half]),
        np.zeros(2 * len(half)),
        np.ones(2 * len(half)),
        np.tile(np.arange(len(half)), 2),
    )
    if run and run.estimate.failures:
        sample = run.estimate.failures.thinned(len(prior))
        warnings += _conflicts(session, run, sample)
    after, before = (
        problem.summary_values(each.points, given, rng) for each, given in ((sample, True), (prior, False))
    )
    records = {}
    for name, values in after.items():
        place = outline.inputs[name]
        record = _law(values, sample) | {"prior": _law(before[name], prior)}
        del record["prior"]["mean_error"]
        if name in places:
            readings = {"positions": places[name].positions, "values": places[name].readings}
            records[name] = record | {"grid": places[name].grid, "readings": readings}
        elif place.is_read.any():
            records[name] = _of_components(record, place.is_read if place.kind == "vector" else None)
    return plain(records)


@np.errstate(all="ignore")
def _law(values: Array, sample: Failures) -> dict[str, Any]:
    shares = sample.shares
    means = values @ shares
    offsets = values - means[:, None]
    order = np.argsort(sample.groups, kind="stable")
    by_group = np.add.reduceat(
        (offsets * shares)[:, order], np.unique(sample.groups[order], return_index=True)[1], axis=1
    )
    ranked = np.argsort(values, axis=1)
    below = np.cumsum(shares[ranked], axis=1)
    ends = np.column_stack([(below < end).sum(axis=1) for end in _ENDS])
    return {
        "mean": means,
        "std": np.sqrt(offsets**2 @ shares),
        "interval": np.take_along_axis(values, np.take_along_axis(ranked, ends, 1), 1),
        "mean_error": np.sqrt((by_group**2).sum(axis=1)),
    }


def _of_components(record: dict[str, Any], is_read: Array | None) -> dict[str, Any]:
    """A scalar has no lists. The components of a vector that the event does not read were never drawn."""

    def own(value: Any) -> Any:
        if isinstance(value, dict):
            return _of_components(value, is_read)
        return value[0] if is_read is None else np.where(is_read, value.T, np.nan).T

    return {key: own(value) for key, value in record.items()}


def _conflicts(session: Session, run: RatioFactor, sample: Failures) -> list[str]:
    """Of the evidence that is not linear. That of the rest is exact, and known before any call."""
    problem, found = run.problem.second_look(), []
    if _shift_p_value(problem, sample) < CONFLICT:
        found.append(AGAINST_PRIOR)
    if problem.outline.has_weights and not session.stopped:
        with session.stoppable():
            scores = problem.measured_scores(sample.thinned(_FITTED_DRAWS).points)
            # At a draw of the posterior, these are independent standard normals (Johnson 2007).
            if special.chdtrc(len(scores), np.median((scores**2).sum(axis=0))) < CONFLICT:
                found.append(AGAINST_EACH_OTHER)
    return found


def _shift_p_value(problem: ReviewProblem, sample: Failures) -> float:
    """For the coordinate whose posterior mean lies furthest out in its prior, allowing for their number."""
    shifts = np.abs(problem.proposed(sample.points) @ sample.shares)
    return 2 * float(special.ndtr(-shifts.max(initial=0.0))) * max(1, int((shifts > 1).sum()))
