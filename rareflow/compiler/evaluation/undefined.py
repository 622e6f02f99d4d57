"""Follows one NaN of a sample back from a statement to the expression that made it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rareflow.compiler.lowering.lowering import Lowering, Visit
from rareflow.compiler.lowering.scopes import COMPONENT, GUARD
from rareflow.compiler.program.program import Pick, Program
from rareflow.compiler.program.runtime import SampleBatch
from rareflow.compiler.program.steps import positions_along
from rareflow.compiler.program.terms import OUTPUTS, Axis, Term, alignment, union
from rareflow.problem import Array

# One number of a term's array, by its index along each axis. Other numbers may be NaN without harm.
Entry = Mapping[Axis, int]


class Trace:
    """The value of every term of a program, for a batch of one sample at one instant."""

    def __init__(self, program: Program, batch: SampleBatch) -> None:
        self.program, self.batch = program, batch
        self.values = program.trace(batch)
        self._slots = {term: slot for slot, term in enumerate(program.terms)}

    def has(self, term: Term) -> bool:
        """False for an expression over space, which only the solver that takes it evaluates."""
        return term.is_constant or term in self._slots

    def array(self, term: Term) -> Array:
        if term.is_constant:
            return Pick()(self.batch, term.value) if term.in_time else term.value
        return self.values[self._slots[term]]

    def number(self, term: Term, entry: Entry) -> float:
        return float(self.array(term)[tuple(entry.get(axis, 0) for axis in term.axes)].item())

    def undefined(self, term: Term, entry: Entry, guard: Term | None = None) -> Entry | None:
        """A NaN of the term that agrees with the entry on the axes they share, where the guard holds."""
        frame = union([term, guard] if guard else [term])
        found = np.isnan(self.array(term))[alignment(term.axes, frame)]
        if guard:
            found = found & (self.array(guard)[alignment(guard.axes, frame)] <= 0)
        found = found[tuple(entry.get(axis, slice(None)) for axis in frame)]
        if not found.any():
            return None
        first = np.unravel_index(found.argmax(), found.shape)
        whole = {**entry, **dict(zip((axis for axis in frame if axis not in entry), map(int, first)))}
        return {axis: whole[axis] for axis in term.axes}

    def explanation(self, term: Term) -> str | None:
        """Why the term is NaN, if its step knows."""
        if term.is_constant:
            return None
        line = self.program.lines[self.program.terms.index(term)]
        return line.step.explain(*self.program.arguments(line, self.values)) if line.step else None


def first_undefined(
    lowering: Lowering, trace: Trace, parts: Sequence[Visit], entry: Entry
) -> tuple[Visit, Entry] | None:
    """The first of the parts that is NaN at the entry."""
    pending, seen = list(reversed(parts)), set()
    while pending:
        part = pending.pop()
        if trace.has(part.term):
            found = trace.undefined(part.term, entry, part.scope.get(GUARD))
            if found is not None:
                return part, found
        elif part.key not in seen:
            seen.add(part.key)
            pending += reversed(lowering.parts(part))
    return None


def culprit(lowering: Lowering, trace: Trace, visit: Visit, entry: Entry) -> tuple[Visit, Entry]:
    """From a visit that is NaN at the entry, down to one that gets its NaN from none of its parts."""
    while found := first_undefined(lowering, trace, *_feeding(trace, visit, lowering.parts(visit), entry)):
        visit, entry = found
    return visit, entry


def _feeding(trace: Trace, visit: Visit, parts: list[Visit], entry: Entry) -> tuple[list[Visit], Entry]:
    """The parts whose values go into this entry of the visit, and which entry of theirs."""
    op = visit.node.op
    if op == "where":
        test = parts[0]
        taken = 1 if trace.number(test.term, entry) <= 0 else 2
        return [test, *(part for part in parts if part.position == taken)], entry
    if op == "vector":
        wanted = round(trace.number(visit.scope[COMPONENT], entry))
        return [part for part in parts if part.position == wanted], entry
    if op == "item" and not parts[0].term.is_constant:
        index, whole = parts
        (axis,) = whole.scope[COMPONENT].axes
        size = len(trace.array(whole.term)) if axis == OUTPUTS else axis.size
        position, valid = positions_along(size, np.array(trace.number(index.term, entry)))
        return (parts, {**entry, axis: int(position)}) if valid else ([index], entry)
    if op == "extern":
        # Each output may depend on all components of each argument.
        return parts, {axis: index for axis, index in entry.items() if axis.rank >= 0}
    return parts, entry


def origin(trace: Trace, term: Term, entry: Entry, given: Sequence[Visit]) -> tuple[Term, Entry]:
    """Of the terms that lead from the `given` parts to this one, the first that is NaN."""
    parts = {part.term for part in given}

    def undefined_arguments() -> Iterator[tuple[Term, Entry]]:
        for arg in term.args:
            if arg not in parts and trace.has(arg) and (found := trace.undefined(arg, entry)) is not None:
                yield arg, found

    while earlier := next(undefined_arguments(), None):
        term, entry = earlier
    return term, entry
