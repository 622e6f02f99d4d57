"""A typical failing value for each process and field."""

from __future__ import annotations

import numpy as np

from rareflow.compiler.compiled import calls_solver
from rareflow.compiler.evaluation.problems import CompiledProblem
from rareflow.compiler.program.primitives import FieldReading, MarginalValue
from rareflow.compiler.program.runtime import SampleBatch
from rareflow.problem import Estimate, Failures

_NUMBERS = 1_000_000


def field_values(problem: CompiledProblem, estimate: Estimate, paths: Failures | None) -> dict[str, float]:
    """The median over failing samples: at the worst instant, and where in space the value is most unusual.

    A mean path would show nothing, as each sample has its peak somewhere else.
    """
    compiled, sample, values = problem.compiled, paths or estimate.failures, {}
    assert sample is not None
    for field in compiled.declared.fields:
        readings = [
            term
            for term, marginal in compiled.finest.find(MarginalValue)
            if marginal.owner is field
            and isinstance(term.args[0].op, FieldReading)
            and not calls_solver(term)
        ]
        readings = [term for term in readings if paths or not term.in_time]
        if not readings:
            continue
        term = max(readings, key=lambda term: (term.in_time, term.width))
        some = sample.thinned(1 if estimate.design else min(400, 8 + _NUMBERS // term.width))
        worst = None if some.history is None else problem.opens + some.history.worst_instant[None]
        batch = SampleBatch(
            problem.runtime, compiled.transform.scores(np.ascontiguousarray(some.points.T)), worst
        )
        with np.errstate(all="ignore"):
            physical, scores = compiled.program(compiled.finest, [term, term.args[0]]).run(batch)
        if scores.size != physical.size:
            continue
        extreme = np.abs(scores.reshape(-1, len(some))).argmax(axis=0)
        picked = physical.reshape(-1, len(some))[extreme, np.arange(len(some))]
        values[field.name] = float(np.quantile(picked, 0.5, weights=some.shares, method="inverted_cdf"))
    return values
