"""A typical failing value for each process and field."""

from __future__ import annotations

import numpy as np

from rareflow.compiler.compiled import Compiled, calls_solver
from rareflow.compiler.program.primitives import FieldReading, MarginalValue
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.terms import Term
from rareflow.model.declarations import Field
from rareflow.problem import Failures

# Values of one field that are held at once; but however wide it is, a median needs a few points.
_NUMBERS, _FEWEST_POINTS = 1_000_000, 8


def typical_field_values(
    compiled: Compiled, runtime: Runtime, sample: Failures, most: int, opens: int
) -> dict[str, float]:
    """The median over failing samples: at the worst instant, and where in space the value is most unusual.

    A mean path would show nothing, as each sample has its peak somewhere else. The sample's instants count
    from `opens`.
    """
    values = {}
    for field in compiled.declared.fields:
        term = _widest_reading(compiled, field, in_time=sample.history is not None)
        if term is None:
            continue
        some = sample.thinned(min(most, _FEWEST_POINTS + _NUMBERS // term.width))
        worst = None if some.history is None else opens + some.history.worst_instant[None]
        batch = SampleBatch(runtime, compiled.transform.scores(np.ascontiguousarray(some.points.T)), worst)
        with np.errstate(all="ignore"):
            physical, scores = compiled.program(compiled.finest, [term, term.args[0]]).run(batch)
        if scores.size != physical.size:
            continue
        extreme = np.abs(scores.reshape(-1, len(some))).argmax(axis=0)
        picked = physical.reshape(-1, len(some))[extreme, np.arange(len(some))]
        values[field.name] = float(np.quantile(picked, 0.5, weights=some.shares, method="inverted_cdf"))
    return values


def _widest_reading(compiled: Compiled, field: Field, in_time: bool) -> Term | None:
    """Of those that need no solver. With `in_time`, one that depends on time is allowed, and comes first."""
    readings = [
        term
        for term, marginal in compiled.finest.find(MarginalValue)
        if marginal.owner is field
        and isinstance(term.args[0].op, FieldReading)
        and not calls_solver(term)
        and (in_time or not term.in_time)
    ]
    return max(readings, key=lambda term: (term.in_time, term.width), default=None)
