"""`sweep`: P over the values of a param, or over a grid of several."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Unpack, overload

from rareflow.errors import ModelError
from rareflow.model.builder import Model, declarations
from rareflow.results import Grid, Sweep
from rareflow.studies.design.evaluation import Evaluator
from rareflow.studies.design.fragility import fitted_curve
from rareflow.studies.design.points import axes_of, points_of, results_at, winding
from rareflow.studies.run.leftovers import Leftovers
from rareflow.studies.run.reporting import write_report
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Keywords, param_named, settings_for

MOST_POINTS = 10_000


@overload
def sweep(
    model: Model,
    /,
    parameter: str,
    values: Iterable[float],
    *,
    fragility: bool = False,
    **keywords: Unpack[Keywords],
) -> Sweep: ...
@overload
def sweep(model: Model, /, *, grid: Mapping[str, Iterable[float]], **keywords: Unpack[Keywords]) -> Grid: ...
def sweep(
    model: Model,
    /,
    parameter: str | None = None,
    values: Iterable[float] | None = None,
    *,
    grid: Mapping[str, Iterable[float]] | None = None,
    fragility: bool = False,
    **keywords: Unpack[Keywords],
) -> Sweep | Grid:
    """The failure probability at each of several values of a param.

    Args:
        model: The model.
        parameter: The name of the param.
        values: Its values, at most 10,000. Each run starts from what the one before it has learnt.
        grid: In place of both: the values of several params, by name. Each combination is run.
        fragility: Whether to fit a lognormal curve to P over the one param, whose values must be positive.
        **keywords: Those of `estimate`. Budgets hold for the whole sweep, and sensitivities are off by
            default.

    Returns:
        One result for each value, as a `Sweep`; or for each combination, as a `Grid`.

    Raises:
        ModelError: If there is no such param, or the model, a setting or a value is not valid.
        RunError: As for `estimate`.

    Examples:
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Normal(mean=10, std=2))
        >>> m.failure(load > m.param("strength", 16))
        >>> swept = rf.sweep(m, "strength", [16, 18], method="form", seed=1)
        >>> [round(result.beta, 2) for result in swept]
        [3.0, 4.0]
    """
    declared = declarations(model)
    settings = settings_for(declared, {**keywords, "sensitivities": bool(keywords.get("sensitivities"))})
    if (grid is None) == (parameter is None) or (grid is not None and values is not None):
        raise ModelError("bad-setting", "a sweep takes a param and its values, or else a grid")
    given = grid if parameter is None else {param_named(declared, parameter).name: values}
    axes = axes_of(declared, given, "a sweep", MOST_POINTS)
    first = set(next(iter(axes.values())))
    if fragility and (grid is not None or min(first) <= 0 or len(first) < 2):
        raise ModelError("bad-setting", "a fragility curve needs one param, with two or more positive values")
    points, session, leftovers = points_of(axes), Session(settings), Leftovers()
    evaluator, order = Evaluator(session, model, settings), winding([len(own) for own in axes.values()])
    # Every value is compiled first, so that a bad one costs no call. None is kept: each may hold an
    # expansion of its own.
    for point in points:
        evaluator.prepare(point).windows()
        leftovers.free()
    with session:
        found = dict(zip(order, results_at(evaluator, [points[place] for place in order])))
    results = [found[place] for place in range(len(points))]
    swept = Sweep(*axes.popitem(), results) if grid is None else Grid(axes, results)
    if fragility:
        swept.fragility = fitted_curve([value for point in points for value in point.values()], results)
    write_report(settings, swept, *swept)
    return swept
