"""The values of `show`, in the lowering of the event, so that they share its normals."""

from __future__ import annotations

from collections.abc import Iterator

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.lowering.scopes import COMPONENT
from rareflow.compiler.program.terms import Axis, Term


def shown_terms(compiled: Compiled, instant: int | None) -> Iterator[tuple[str, Term]]:
    """At an instant of the grid, or else at the end of time.

    One is left out if it reads a process or a state that the event does not, as that has no normals.
    """
    declared, lowering = compiled.declared, compiled.lowering
    known = {*compiled.fields, *lowering.states}
    for name, node in declared.shown.items():
        if any(
            part.op in ("field", "state") and part.value not in known for part in declared.reachable([node])
        ):
            continue
        axis, scope = Axis(0, node.size or 1), {}
        if declared.time:
            place = -1 if instant is None else instant
            grid = lowering.grid(declared.time)
            scope = dict(lowering.at_moment(declared.time, float(grid.points[place]), bool(grid.left[place])))
        term = lowering.lower(
            node, {**scope, COMPONENT: lowering.terms.along(axis)}, declared.names.get(name)
        )
        yield name, lowering.terms.spread(term, axis) if node.size else term
