"""Explains a sample whose limit state is not a number: its inputs, and the subexpression at fault."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.undefined import Entry, Trace, culprit, first_undefined, origin
from rareflow.compiler.event.event import Event, Root
from rareflow.compiler.lowering.lowering import Visit
from rareflow.compiler.program.primitives import Distributed, Elementwise, MarginalValue, NormalScore
from rareflow.compiler.program.runtime import SampleBatch
from rareflow.compiler.program.terms import Term
from rareflow.errors import RunError
from rareflow.model.declarations import Field, Input
from rareflow.model.expressions.notation import to_text
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.listing import names_of
from rareflow.model.places import place_of

_SHOWN = 24
_REMEDY = (
    "keep the inputs in range (LogNormal, Truncated), say what such a sample means with where(...), "
    "or pass --on-error fail or --on-error safe"
)


def diagnose(compiled: Compiled, event: Event, roots: Sequence[Root], batch: SampleBatch) -> RunError:
    # The event's own program has its conditions rewritten, and lacks some of the expressions as written.
    outputs = [term for root in roots for term in (root.term, *root.outputs)]
    trace = Trace(compiled.program(event, outputs, direct=event is compiled.finest), batch)
    undefined = (
        root for root in roots if any(trace.undefined(term, {}) is not None for term in root.outputs)
    )
    error = _fault(event, trace, next(undefined, roots[0]))
    remedy = _REMEDY if error.code == "not-a-number" else None
    sample = f"in the sample {_sample(compiled, event, trace)}"
    error.hint = "\n".join(filter(None, [error.hint, sample, remedy]))
    return error


def _fault(event: Event, trace: Trace, root: Root) -> RunError:
    lowering, declared = event.lowering, event.lowering.declared
    entry = trace.undefined(root.term, {})
    found = None if entry is None else first_undefined(lowering, trace, event.visits(root), entry)
    if found is None:
        cause = None if entry is None else trace.explanation(root.term)
        return RunError("not-a-number", cause or "the limit state is not a number", span=root.statement)
    visit, entry = culprit(lowering, trace, *found)
    parts = lowering.parts(visit)
    term, entry = origin(trace, visit.term, entry, parts)
    place = place_of(declared, root.statement, visit.route)
    if failed := trace.batch.solver_errors.get(term):
        error = RunError(failed.code, failed.message, failed.hint, failed.span)
    elif isinstance(term.op, Distributed):
        cause = trace.explanation(term) or f"{term.op.owner.name} is not a number"
        return RunError("not-a-number", cause, span=term.op.owner.span)
    else:
        written = place.quote if place else to_text(visit.node, names_of(declared))
        cause = f"{written} is not a number{_operands(trace, visit, parts, term, entry)}"
        error = RunError("not-a-number", trace.explanation(term) or cause)
    if place:
        place.blame(error)
    error.at(root.statement)
    return error


def _operands(trace: Trace, visit: Visit, parts: Sequence[Visit], term: Term, entry: Entry) -> str:
    """The operation with its numbers, as in ": sqrt(-0.3)"."""
    if visit.node.op in OPERATIONS:
        # By the node, as a term of constants is folded.
        name, operands = visit.node.op, [part.term for part in parts]
    elif isinstance(term.op, Elementwise):
        name, operands = term.op.name, list(term.args)
    else:
        return ""
    numbers = ", ".join(f"{trace.number(operand, entry):.6g}" for operand in operands)
    return f": {name}({numbers})"


def _sample(compiled: Compiled, event: Event, trace: Trace) -> str:
    batch = trace.batch
    shown: dict[str, float] = {}
    time = compiled.declared.time
    if time and batch.instants is not None:
        shown[time.name] = event.lowering.grid(time).points[batch.instants.item()]
    if compiled.declared.level:
        shown[compiled.declared.level.name] = event.lowering.level or 0
    order = {name: place for place, name in enumerate(compiled.declared.names)}
    drawn = [
        (term.op.owner, term, value)
        for term, value in zip(trace.program.terms, trace.values)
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
