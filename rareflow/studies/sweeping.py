"""`sweep`: P over the values of a param, with the sampling density carried from point to point."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Unpack

from rareflow.errors import ModelError
from rareflow.model.builder import Model, declarations
from rareflow.results import Result, Sweep
from rareflow.studies.estimation import Start, refined
from rareflow.studies.run.leftovers import Leftovers
from rareflow.studies.run.preparation import prepare
from rareflow.studies.run.reporting import write_report
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Keywords, param_named, require_float_range, settings_for

MOST_POINTS = 10_000
# Of the budget that is left, a point may take this many times the share of each later one: the first needs
# most, and what a point leaves goes to the rest.
_EVEN_SHARES = 2
# The samples of all results together hold about this many numbers (32 MB), which matters only with hundreds
# of inputs or of points. Each result keeps enough for a rough plot all the same.
_SAMPLE_NUMBERS, _FEWEST_SAMPLES = 4_000_000, 20


def sweep(model: Model, /, parameter: str, values: Iterable[float], **keywords: Unpack[Keywords]) -> Sweep:
    """The failure probability at each of several values of a param.

    Args:
        model: The model.
        parameter: The name of the param.
        values: Its values, at most 10,000. Each run starts from what the one before it has learnt.
        **keywords: Those of `estimate`. Budgets hold for the whole sweep, and sensitivities are off by
            default.

    Returns:
        One result for each value.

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
    name = param_named(declared, parameter).name
    points = list(values) if isinstance(values, Iterable) else []
    if not 1 <= len(points) <= MOST_POINTS or not all(isinstance(value, numbers.Real) for value in points):
        raise ModelError("bad-setting", f"a sweep takes a list of 1 to {MOST_POINTS:,} numbers")
    require_float_range("the sweep", points)
    each = [replace(settings, set={**settings.set, name: float(value)}) for value in points]
    leftovers = Leftovers()
    # Every value is compiled first, so that a bad one costs no call. None is kept: each may hold a field's
    # whole expansion.
    for own in each:
        prepare(declared, own).windows()
        leftovers.free()
    results, warm_starts = [], None
    with Session(settings) as session:
        for position, own in enumerate(each):
            session.announce_run(later_runs=len(each) - position - 1)
            with session.rationed(min(1.0, _EVEN_SHARES / (len(each) - position + _EVEN_SHARES - 1))):
                start = Start.now(session, warm_starts, explore=position == 0)
                run = refined(session, model, prepare(declared, own), start)
                results.append(_with_fewer_samples(run.result(side_runs=False), _SAMPLE_NUMBERS / len(each)))
            warm_starts = run.ratio.warm_starts
            del run, start
            leftovers.free()
            if not session.is_halted:
                session.stopped = None
    swept = Sweep(name, map(float, points), results)
    write_report(settings, swept, *swept)
    return swept


def _with_fewer_samples(result: Result, room: float) -> Result:
    """With every so many of its samples, so that they hold about `room` numbers at most."""
    details = result._details
    held = details.samples.size + details.plain_samples.size
    stride = min(math.ceil(held / room), len(details.samples) // _FEWEST_SAMPLES)
    if stride <= 1:
        return result
    weights = details.weights[::stride]
    # A view would keep the whole table alive.
    samples, plain = details.samples[::stride].copy(), details.plain_samples[::stride].copy()
    fewer = replace(details, samples=samples, weights=weights / weights.sum(), plain_samples=plain)
    return replace(result, _details=fewer)
