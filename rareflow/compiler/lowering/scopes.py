"""Scopes: which term stands for each free variable while a node is lowered."""

from __future__ import annotations

from collections.abc import Generator, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rareflow.compiler.program.builder import Terms
from rareflow.compiler.program.primitives import Stage
from rareflow.compiler.program.terms import Term, union
from rareflow.model.graph import Coordinate, Index, Node

Scope = Mapping[Hashable, Term]

if TYPE_CHECKING:  # At run time, typeguard would hold a generator's return value to this alias.
    # A rule yields each node that it needs, with a scope, and is sent its term. One that chooses among its
    # arguments yields a position instead: they may be one node, and an error must point at the chosen one.
    Rule = Generator[tuple[Node | int, Scope], Term, Any]

COMPONENT, GUARD, LEFT, STAGE, EVIDENCE = "component", "guard", "left", "stage", "evidence"


def stage_in(scope: Scope, coordinate: Coordinate) -> Stage | None:
    """Unless the coordinate has been moved since."""
    term = scope.get((coordinate, STAGE))
    if term and isinstance(term.op, Stage) and term.op.position is scope[coordinate]:
        return term.op
    return None


def each(nodes: Iterable[Node | int], scope: Scope) -> Rule:
    terms = []
    for node in nodes:
        terms.append((yield node, scope))
    return terms


def guarded(terms: Terms, scope: Scope, test: Term) -> Scope:
    """A scope in which an index or position may be out of range where the test fails."""
    return {**scope, GUARD: terms.apply("max", scope[GUARD], test) if GUARD in scope else test}


def live(terms: Terms, term: Term, scope: Scope) -> Term:
    """The constant, with a harmless value wherever the guard rules it out."""
    if GUARD not in scope:
        return term
    frame = union([term, scope[GUARD]])
    values, guard = np.broadcast_arrays(term.aligned(frame), scope[GUARD].aligned(frame))
    kept = values[guard <= 0]
    return terms.constant(np.where(guard <= 0, values, kept[0] if kept.size else 0.0), frame)


def relevant(node: Node, scope: Scope) -> Scope:
    """The part of a scope that the node can see, so that equal work is found again."""
    if not scope:
        return scope
    seen: dict[Hashable, Term] = {}
    for variable in node.free:
        if variable in scope:
            seen[variable] = scope[variable]
            if not isinstance(variable, Index):
                seen |= {key: scope[key] for key in ((variable, LEFT), (variable, STAGE)) if key in scope}
    if EVIDENCE in scope and node.has_field:
        seen[EVIDENCE] = scope[EVIDENCE]
    if COMPONENT in scope and (node.size or node.open):
        seen[COMPONENT] = scope[COMPONENT]
    if GUARD in scope and seen:
        seen[GUARD] = scope[GUARD]
    return seen
