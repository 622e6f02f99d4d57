"""Nodes to terms, for one level and one set of numbers.

Vectors, sums and coordinates all become named axes: a scope says which array stands for each
free variable, and which components of a vector are wanted. Conditions become margins.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rareflow.compiler.lowering import coordinate_rules, equation_rules, rules, state_rules
from rareflow.compiler.lowering.context import Context
from rareflow.compiler.lowering.scopes import Scope, each, relevant
from rareflow.compiler.lowering.variant import Variant
from rareflow.compiler.program.terms import Term, Trait
from rareflow.errors import ModelError, Span
from rareflow.model.declarations import Declarations
from rareflow.model.graph import Node
from rareflow.model.places import Link, place_of

if TYPE_CHECKING:
    from rareflow.compiler.lowering.scopes import Rule

_TRANSLATIONS = {
    op: translation
    for module in (rules, coordinate_rules, equation_rules, state_rules)
    for op, translation in module.TRANSLATIONS.items()
}


def traits_of(node: Node) -> Trait:
    # A table has no translation, as only its rows are ever lowered.
    return _TRANSLATIONS[node.op].traits if node.op in _TRANSLATIONS else Trait.NONE


@dataclass(frozen=True, eq=False, repr=False)
class Visit:
    """A node in a scope, as the rule of its parent asked for it. Only the search for a fault makes these."""

    node: Node
    position: int | None
    scope: Scope
    term: Term
    parent: Visit | None

    @property
    def route(self) -> list[Link]:
        links = []
        visit: Visit | None = self
        while visit:
            links.append(Link(visit.node, visit.position))
            visit = visit.parent
        return links[::-1]

    @property
    def key(self) -> Hashable:
        return _key(self.node, self.scope)


class Lowering(Context):
    """Applies the rules, and each only once to a node in a scope."""

    def __init__(self, declared: Declarations, variant: Variant, level: int | None, physical: bool = False):
        super().__init__(declared, variant, level, physical)
        self._done: dict[Hashable, Term] = {}

    def lower(self, node: Node, scope: Scope | None = None, statement: Span | None = None) -> Term:
        return self.run(each([node], scope or {}), statement)[0]

    @np.errstate(all="ignore")
    def run(self, rule: Rule, statement: Span | None = None) -> Any:
        """Drive a rule and all that it asks for, on a stack of our own: models can be deep."""
        stack: list[tuple[Rule, Hashable, Node | None, int | None]] = [(rule, None, self.terms.source, None)]
        answer: Any = None
        while True:
            rule, key, parent, _ = stack[-1]
            self.terms.source = parent
            try:
                wanted, scope = rule.send(answer)
            except StopIteration as finished:
                stack.pop()
                if not stack:
                    return finished.value
                answer = self._done[key] = finished.value
                continue
            except ModelError as error:
                route = [Link(node, position) for _, _, node, position in stack[1:] if node]
                place = None if error.span else place_of(self.declared, statement, route)
                for unfinished, *_ in stack:
                    unfinished.close()
                raise (place.blame(error) if place else error) from None
            node, position = _requested(parent, wanted)
            scope = relevant(node, scope)
            key = _key(node, scope)
            answer = self._done.get(key)
            if answer is None:
                stack.append((_TRANSLATIONS[node.op].rule(self, node, scope), key, node, position))

    def parts(self, visit: Visit) -> list[Visit]:
        return self.visits(_TRANSLATIONS[visit.node.op].rule(self, visit.node, visit.scope), visit)

    @np.errstate(all="ignore")
    def visits(self, rule: Rule, parent: Visit | None = None) -> list[Visit]:
        """What a rule asks for, in order. It has run before, so that it builds nothing new."""
        found: list[Visit] = []
        answer: Any = None
        while True:
            try:
                wanted, scope = rule.send(answer)
            except StopIteration:
                return found
            node, position = _requested(parent.node if parent else None, wanted)
            scope = relevant(node, scope)
            answer = self._done[_key(node, scope)]
            found.append(Visit(node, position, scope, answer, parent))


def _requested(parent: Node | None, wanted: Node | int) -> tuple[Node, int | None]:
    if isinstance(wanted, Node):
        return wanted, None
    assert parent is not None
    return parent.args[wanted], wanted


def _key(node: Node, scope: Scope) -> Hashable:
    return node, frozenset(scope.items())
