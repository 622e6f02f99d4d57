"""A typical failing value for each process and field."""

from __future__ import annotations

import numpy as np

from rareflow.compiler.compiled import Compiled, calls_solver
from rareflow.compiler.program.primitives import FieldReading, MarginalValue, Reduction
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.terms import Term
from rareflow.model.declarations import Field
from rareflow.model.graph import postorder
from rareflow.problem import Failures

# Values of one field that are held at once; but however wide it is, a median needs a few points.
_NUMBERS, _FEWEST_POINTS = 1_000_000, 8


def typical_field_values(
    compiled: Compiled, runtime: Runtime, sample: Failures, most: int, opens: int, cost: float
) -> dict[str, float]:
    """The median over failing samples: at the worst instant, and at the worst point of an extreme.

    A mean path would show nothing, as each sample has its peak somewhere else. A field in no extreme has
    its most unusual value. The sample's instants count from `opens`, and `cost` is that of a call.
    """
    values = {}
    for field in (field for field in compiled.declared.fields if field.train != "noise"):
        term = _widest_reading(compiled, field, in_time=sample.history is not None)
        if term is None:
            continue
        some = sample.thinned(min(most, _FEWEST_POINTS + _NUMBERS // term.width))
        worst = None if some.history is None else opens + some.history.worst_instant[None]
        batch = SampleBatch(runtime, compiled.transform.scores(np.ascontiguousarray(some.points.T)), worst)
        modes = _modes_along(compiled, term) if len(some) <= runtime.meter.remaining else []
        program = compiled.program(compiled.finest, [term, term.args[0], *modes])
        with np.errstate(all="ignore"):
            physical, scores, *margins = program.run(batch)
        if modes and not compiled.has_solver:
            runtime.meter.add(len(some), compiled.lowering.level, cost)
        if scores.size != physical.size:
            continue
        safety = np.min(margins, axis=0) if modes else -np.abs(scores)
        extreme = safety.reshape(-1, len(some)).argmin(axis=0)
        picked = physical.reshape(-1, len(some))[extreme, np.arange(len(some))]
        values[field.name] = float(np.quantile(picked, 0.5, weights=some.shares, method="inverted_cdf"))
    return values


def _modes_along(compiled: Compiled, reading: Term) -> list[Term]:
    """The margins that have one value for each point of this reading, and need no solver."""

    def alternatives(term: Term) -> tuple[Term, ...]:
        return term.args if isinstance(term.op, Reduction) and term.op.kind == "min" else ()

    return [
        mode
        for mode in postorder(compiled.finest.modes, alternatives)
        if mode.axes == reading.axes
        and len(mode.axes) > mode.in_time
        and reading in postorder([mode], lambda term: term.args)
        and not calls_solver(mode)
    ]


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
