"""`calibrate`: the factors that bring β closest to a target over a set of cases."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from rareflow.errors import ModelError
from rareflow.model.builder import Model, declarations
from rareflow.problem import Array
from rareflow.results import Calibration, Result
from rareflow.results.result import plain
from rareflow.studies.design.aims import aim_of
from rareflow.studies.design.evaluation import Evaluator, Question
from rareflow.studies.design.points import axes_of, points_of, results_at
from rareflow.studies.design.search import CONFIRMING, Position, Search
from rareflow.studies.design.space import Space
from rareflow.studies.design.tangents import Tangents
from rareflow.studies.estimation import Start
from rareflow.studies.run.reporting import write_report
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Keywords, param_named, param_values, settings_for

_MOST_CASES = 500
# The cases cannot tell the factors apart if some change of them has under this share of the most effect.
_WEAKEST = 0.01
# A pull of this weight towards the last values keeps such a change from wandering.
_DAMPING = 0.02


def calibrate(
    model: Model,
    /,
    parameters: str | Sequence[str],
    *,
    cases: Mapping[str, Iterable[float]],
    beta: float | None = None,
    weights: Iterable[float] | None = None,
    **keywords: Unpack[Keywords],
) -> Calibration:
    """The values of some params that bring β closest to a target over the cases, in least squares.

    Args:
        model: The model.
        parameters: The names of those params. Each stays within its `range`, or else keeps its sign.
        cases: By the name of another param, its values. With several, each combination is a case, and the
            last name runs fastest.
        beta: The target reliability index. By default, that of the model's one `target`.
        weights: One for each case. By default all count alike.
        **keywords: Those of `estimate`. Budgets hold for the whole search, and sensitivities are off by
            default.

    Returns:
        The values, and a fresh run of each case with them.

    Raises:
        ModelError: If there is no such param or no target, or the model or a setting is not valid.
        RunError: As for `estimate`.

    Examples:
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Normal(mean=1, std=m.param("spread", 0.2)))
        >>> m.failure(load > m.param("factor", 1.5))
        >>> found = rf.calibrate(m, ["factor"], cases={"spread": [0.2, 0.25]}, beta=3, method="form", seed=1)
        >>> round(found.values["factor"], 2)
        1.66
    """
    declared = declarations(model)
    settings = settings_for(declared, {**keywords, "sensitivities": bool(keywords.get("sensitivities"))})
    asked = plain(settings.reproducing())
    target, settings = aim_of(declared, settings, beta, None)
    names = (
        [parameters] if isinstance(parameters, str) or not isinstance(parameters, Iterable) else parameters
    )
    params = list(dict.fromkeys(param_named(declared, name) for name in names))
    axes = axes_of(declared, cases, "cases", _MOST_CASES)
    if not params or any(param.name in axes for param in params):
        raise ModelError(
            "bad-setting", "calibrate takes at least one param to find, and others for its cases"
        )
    if target.every:
        hint = "name the period that counts with --during, and the target with --beta"
        raise ModelError("bad-setting", "calibrate cannot aim at each period", hint)
    points = points_of(axes)
    shares = _shares(weights, len(points))
    space = Space(params, param_values(declared, settings.set))
    with Session(settings) as session:
        evaluator, start = Evaluator(session, model, settings), Start.now(session)
        fit = _LeastSquares(target.beta, shares[shares > 0])
        questions = [
            Question(settings.event, settings.during, case=tuple(point.items()))
            for point, share in zip(points, shares)
            if share
        ]
        for point in points:
            evaluator.prepare(point)
        search = Search(evaluator, space, questions, fit.step)
        session.announce_search(search.method)
        with session.rationed(1 - CONFIRMING):
            position = search.run(space.start)
        if position is None and search.refusal and not session.stopped:
            raise search.refusal
        stopped, session.stopped = session.stopped, session.stopped if session.is_spent else None
        values = space.named(position.x if position else space.start)
        calls = session.meter.calls - start.calls
        results = results_at(Evaluator(session, model, settings), [values | point for point in points])
    errors = (
        None
        if position is None or search.method.approximate
        else fit.errors(position) * space.paces(position.x)
    )
    found = Calibration(
        values if position else None,
        [_with_notes(result, position, space, fit, stopped) for result in results],
        {
            "settings": asked,
            "parameters": space.names,
            "axes": axes,
            "beta": target.beta,
            "weights": None if weights is None else shares.tolist(),
            "errors": plain(errors),
            "calls": calls,
        },
    )
    write_report(settings, found, *found.cases)
    return found


def _shares(weights: Iterable[float] | None, count: int) -> Array:
    given = [1.0] * count if weights is None else list(weights) if isinstance(weights, Iterable) else []
    if (
        len(given) != count
        or not all(isinstance(each, numbers.Real) and 0 <= each < 1e300 for each in given)
        or not any(given)
    ):
        raise ModelError(
            "bad-setting",
            f"weights takes {count} numbers, one for each case, of which none is negative and not all are 0",
        )
    return np.array(given, float)


class _LeastSquares:
    def __init__(self, beta: float, weights: Array) -> None:
        self._beta, self._roots = beta, np.sqrt(weights / weights.mean())

    def step(self, tangents: Sequence[Tangents], lower: Array, upper: Array) -> Array:
        from scipy import optimize

        centre, slopes = tangents[0].centre, self._roots[:, None] * [each.slopes for each in tangents]
        # The pull must stay weak beside a weak effect too.
        sizes = np.linalg.norm(slopes, axis=0)
        pulls = _DAMPING * np.where(sizes > 0, np.minimum(sizes, 1), 1)

        # SciPy's first step is as long as its start is large, so the variables start at 1.
        origin = centre - 1

        def residuals(y: Array) -> Array:
            x = origin + y
            betas = np.concatenate([replace(each, earlier=()).at(x[None]) for each in tangents])
            return np.append(self._roots * (betas - self._beta), pulls * (x - centre))

        bounds = lower - origin, upper - origin
        return origin + optimize.least_squares(residuals, np.clip(1, *bounds), bounds=bounds, gtol=None).x

    def _slopes(self, position: Position) -> Array:
        return self._roots[:, None] * [each.slopes for each in position.tangents]

    def is_determined(self, position: Position) -> bool:
        sizes = np.linalg.svd(self._slopes(position), compute_uv=False)
        return len(sizes) == len(position.x) and bool(sizes[-1] > _WEAKEST * sizes[0])

    def errors(self, position: Position) -> Array:
        """Of the coordinates, from the independent errors of the cases' β and of their slopes."""
        slopes = self._slopes(position)
        own = self._roots * [each.error for each in position.tangents]
        misses = self._roots**2 * [each.beta - self._beta for each in position.tangents]
        of_slopes = misses**2 @ np.square([each.slope_errors for each in position.tangents])
        inverse = np.linalg.pinv(slopes.T @ slopes)
        variances = (inverse @ slopes.T) ** 2 @ own**2 + inverse**2 @ of_slopes
        return np.sqrt(variances) if self.is_determined(position) else np.full(len(variances), np.nan)


def _with_notes(
    result: Result, position: Position | None, space: Space, fit: _LeastSquares, stopped: str | None
) -> Result:
    notes = space.bound_warnings(position.x, "The fit") if position else []
    if position and not fit.is_determined(position):
        notes.append(
            "The cases do not tell these params apart, so other values fit as well. Fix one, or add cases."
        )
    if position and (adrift := space.adrift(position.x)):
        doubt = f"The search has moved {', '.join(adrift)} as far as it goes with no range. Give a range."
        return replace(result, status="doubtful", warnings=[doubt, *result.warnings])
    if position and position.has_settled:
        return replace(result, warnings=[*notes, *result.warnings])
    if position or stopped:
        doubt = f"The search {stopped or 'ended'} before it had settled."
    else:
        doubt = (
            "No values were found, as every sample of some case fails at the start. Start nearer, with --set."
        )
    return replace(
        result, status="budget" if stopped else "doubtful", warnings=[doubt, *notes, *result.warnings]
    )
