"""Runs at given values of params, with the sampling density carried from point to point."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from rareflow.errors import ModelError
from rareflow.model.declarations import Declarations
from rareflow.results import Result
from rareflow.studies.design.evaluation import Evaluator
from rareflow.studies.run.settings import param_named, require_float_range

# Of the budget that is left, a point may take this many times the share of each later one: the first needs
# most, and what a point leaves goes to the rest.
_EVEN_SHARES = 2
# The samples of all results together hold about this many numbers (32 MB), which matters only with hundreds
# of inputs or of points. Each result keeps enough for a rough plot all the same.
_SAMPLE_NUMBERS, _FEWEST_SAMPLES = 4_000_000, 20


def axes_of(declared: Declarations, given: object, what: str, most: int) -> dict[str, list[float]]:
    """By the name of a param, its values."""
    if not (isinstance(given, Mapping) and given):
        raise ModelError(
            "bad-setting", f'{what} takes lists by the name of a param, as in {{"area": [900, 1000]}}'
        )
    axes = {}
    for name, values in given.items():
        param = param_named(declared, name)
        own = list(itertools.islice(values, most + 1)) if isinstance(values, Iterable) else []
        if not 1 <= len(own) <= most or not all(isinstance(value, numbers.Real) for value in own):
            raise ModelError("bad-setting", f"{what} takes a list of 1 to {most:,} numbers")
        require_float_range(what, own)
        axes[param.name] = list(map(float, own))
    if (count := math.prod(map(len, axes.values()))) > most:
        raise ModelError("bad-setting", f"{what} has {count:,} combinations, past the limit of {most:,}")
    return axes


def points_of(axes: Mapping[str, Sequence[float]]) -> list[dict[str, float]]:
    return [dict(zip(axes, values)) for values in itertools.product(*axes.values())]


def winding(sizes: Sequence[int]) -> list[int]:
    """The places of a grid's points in an order in which each is beside the last."""
    order = [0]
    for size in sizes:
        order = [
            outer * size + k
            for turn, outer in enumerate(order)
            for k in range(size)[:: -1 if turn % 2 else 1]
        ]
    return order


def results_at(evaluator: Evaluator, points: Sequence[Mapping[str, float]]) -> list[Result]:
    session, results = evaluator.session, []
    for position, point in enumerate(points):
        later = len(points) - position - 1
        session.announce_run(later_runs=later)
        with session.rationed(min(1.0, _EVEN_SHARES / (later + _EVEN_SHARES))):
            result = evaluator.evaluate(point).run.result(side_runs=False)
        results.append(_with_fewer_samples(result, _SAMPLE_NUMBERS / len(points)))
        if not session.is_halted:
            session.stopped = None
    return results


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
