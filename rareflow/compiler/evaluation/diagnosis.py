"""Explains a sample whose limit state is not a number: its inputs, and the subexpression at fault."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.event.event import Event
from rareflow.compiler.program.primitives import Distributed, Elementwise, MarginalValue, NormalScore, Where
from rareflow.compiler.program.program import Program
from rareflow.compiler.program.runtime import SampleBatch
from rareflow.compiler.program.terms import Trait
from rareflow.errors import RunError
from rareflow.model.declarations import Field, Input
from rareflow.model.expressions.notation import to_text
from rareflow.model.listing import names_of
from rareflow.problem import Array

_SHOWN = 24
_REMEDY = (
    "keep the inputs in range (LogNormal, Truncated), say what such a sample means with where(...), "
    "or pass --on-error fail or --on-error safe"
)


def diagnose(compiled: Compiled, event: Event, program: Program, batch: SampleBatch) -> RunError:
    values = program.trace(batch)
    sample = f"in the sample {_sample(compiled, event, program, values, batch)}"
    slot = _culprit(program, values)
    line, term = program.lines[slot], program.terms[slot]
    if Trait.CALLS_SOLVER in term.traits and batch.solver_errors:
        error = batch.solver_errors[0]
        assert isinstance(error, RunError)
        return RunError(error.code, error.message, "\n".join(filter(None, [error.hint, sample])), error.span)
    declared = compiled.declared
    args = program.arguments(line, values)
    cause = line.step.explain(*args) if line.step else None
    if cause is None and term.source is not None:
        cause = f"{to_text(term.source, names_of(declared))} is not a number"
        if isinstance(term.op, Elementwise):
            place = np.isnan(values[slot])
            shown = ", ".join(f"{np.broadcast_to(arg, place.shape)[place][0]:.6g}" for arg in args)
            cause += f": {term.op.name}({shown})"
    span = term.op.owner.span if isinstance(term.op, Distributed) else None
    span = span or (declared.spans.get(term.source) if term.source else None) or compiled.failures[0].span
    return RunError("not-a-number", cause or "the limit state is not a number", f"{sample}\n{_REMEDY}", span)


def _culprit(program: Program, values: Sequence[Array]) -> int:
    """Follow the NaN from the result back to the first line that made one."""

    def undefined(slot: int) -> bool:
        return bool(np.isnan(values[slot]).any())

    slot = next(filter(undefined, program.outputs), program.outputs[0])
    while True:
        sources = [source for source, _ in program.lines[slot].args]
        if isinstance(program.terms[slot].op, Where):
            test, then, _ = program.arguments(program.lines[slot], values)
            sources = [sources[0], sources[1 if (np.isnan(then) & (test <= 0)).any() else 2]]
        source = next(filter(undefined, sources), None)
        if source is None:
            return slot
        slot = source


def _sample(
    compiled: Compiled, event: Event, program: Program, values: Sequence[Array], batch: SampleBatch
) -> str:
    shown: dict[str, float] = {}
    time = compiled.declared.time
    if time and batch.instants is not None:
        shown[time.name] = event.lowering.grid(time).points[batch.instants.item()]
    if compiled.declared.level:
        shown[compiled.declared.level.name] = event.lowering.level or 0
    order = {name: place for place, name in enumerate(compiled.declared.names)}
    drawn = [
        (term.op.owner, term, value)
        for term, value in zip(program.terms, values)
        if isinstance(term.op, MarginalValue)
    ]
    for owner, term, value in sorted(drawn, key=lambda entry: order[entry[0].name]):
        score = term.args[0].op
        if isinstance(owner, Input) and isinstance(score, NormalScore):
            components = (
                np.broadcast_to(score.components.aligned(term.axes), value.shape)
                if not term.in_time
                else value * 0
            )
            for component, number in zip(components.ravel(), value.ravel()):
                shown[f"{owner.name}[{component:.0f}]" if owner.size else owner.name] = number
        elif isinstance(owner, Field) and value.size == 1:
            shown[owner.name] = value.item()
    listed = [f"{name} = {number:.6g}" for name, number in list(shown.items())[:_SHOWN]]
    return ", ".join(listed) + (f", and {len(shown) - _SHOWN} more" if len(shown) > _SHOWN else "")
