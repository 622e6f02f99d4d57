"""The times that each observation reads, by which it is dated."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator

from rareflow.compiler.event.event import Event
from rareflow.compiler.lowering.lowering import Lowering, Visit
from rareflow.compiler.lowering.scopes import Scope, guarded, live
from rareflow.compiler.program.primitives import Not
from rareflow.compiler.program.terms import Term
from rareflow.model.graph import Coordinate


def latest_times(event: Event) -> list[float | None]:
    """For each observed condition, and then each measurement, the latest time that it reads, if any."""
    time = event.lowering.declared.time
    if time is None:
        return [None] * len(event.observed_roots)
    reader = _TimeReader(event.lowering, time)
    return [max(reader.times(event.visits(root)), default=None) for root in event.observed_roots]


class _TimeReader:
    """Follows a statement as it was lowered, so that params, indices and constant tests have their values."""

    def __init__(self, lowering: Lowering, time: Coordinate) -> None:
        self.lowering, self.time = lowering, time

    def times(self, roots: list[Visit]) -> Iterator[float]:
        # Each visit comes with the end of the running integral that it stands in.
        pending = [(root, math.inf) for root in roots]
        seen: set[tuple[Hashable, float]] = set()
        while pending:
            visit, until = pending.pop()
            until = until if self.time in visit.node.free else math.inf
            if (visit.key, until) in seen:
                continue
            seen.add((visit.key, until))
            read, parts = self._own_times(visit, self.lowering.parts(visit))
            yield from (min(moment, until) for moment in read)
            if visit.node.op == "over" and visit.node.value == ("cumulative", self.time):
                # Its body is lowered on the whole grid, but counts only up to now.
                until = min(until, *read)
            pending += [(part, until) for part in parts]

    def _own_times(self, visit: Visit, parts: list[Visit]) -> tuple[list[float], list[Visit]]:
        """The times that a node reads itself, and those of its parts that may read others."""
        node, scope, time = visit.node, visit.scope, self.time
        if node.op == "at" and time in node.value:
            position = parts[node.value.index(time)]
            # In F(min(t, 10)), the time inside the position is not one at which anything is read.
            others = [part for part in parts[:-1] if not part.term.is_constant]
            return [self._latest(position.term, scope)], [*others, parts[-1]]
        if node.op == "state":
            return [self._latest(scope[time], scope)], []
        if node.op == "dated":
            return [self._latest(parts[0].term, scope)], parts[1:]
        if node.op == "where" and time in parts[0].node.free and parts[0].term.is_constant:
            return self._times_of_branches(parts[0].term, parts[1:], scope), parts[1:]
        if node.op == "over" and node.value[1] is time and node.value[0] != "cumulative":
            return [self.lowering.interval(time)[1]] if self._lasts(parts[0]) else [], parts
        reads_now = (
            (node.op == "variable" and node.value is time)
            or (node.op == "field" and time in node.value.coordinates)
            or (node.op == "over" and node.value[1] is time)
        )
        return [self._latest(scope[time], scope)] if reads_now else [], parts

    def _times_of_branches(self, test: Term, branches: list[Visit], scope: Scope) -> list[float]:
        """A test such as t <= 10 reads nothing itself: it says at which times each branch is read."""
        terms = self.lowering.terms
        holds = {1: test, 2: terms.make(Not(), [test])}
        return [
            self._latest(scope[self.time], guarded(terms, scope, holds[branch.position]))
            for branch in branches
            if branch.position and self._lasts(branch)
        ]

    def _lasts(self, visit: Visit) -> bool:
        """Whether it is random and the same at all times, so that nothing inside it tells when it is read."""
        return visit.term.random and self.time not in visit.node.free

    def _latest(self, position: Term, scope: Scope) -> float:
        """A random time may be any."""
        if not position.is_constant:
            return self.lowering.interval(self.time)[1]
        return float(live(self.lowering.terms, position, scope).value.max())
