"""Nodes to terms, for one level and one set of numbers.

Vectors, sums and coordinates all become named axes: a scope says which array stands for each
free variable, and which components of a vector are wanted. Conditions become margins.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from rareflow.compiler.lowering import coordinate_rules, rules
from rareflow.compiler.lowering.context import Context
from rareflow.compiler.lowering.scopes import Scope, each, relevant
from rareflow.compiler.lowering.variant import Variant
from rareflow.compiler.program.terms import Term, Trait
from rareflow.errors import ModelError
from rareflow.model.declarations import Declarations
from rareflow.model.graph import Node

if TYPE_CHECKING:
    from rareflow.compiler.lowering.scopes import Rule

_TRANSLATIONS = rules.TRANSLATIONS | coordinate_rules.TRANSLATIONS


def traits_of(node: Node) -> Trait:
    # A table has no translation, as only its rows are ever lowered.
    return _TRANSLATIONS[node.op].traits if node.op in _TRANSLATIONS else Trait.NONE


class Lowering(Context):
    """Applies the rules, and each only once to a node in a scope."""

    def __init__(self, declared: Declarations, variant: Variant, level: int | None, physical: bool = False):
        super().__init__(declared, variant, level, physical)
        self._done: dict[Hashable, Term] = {}

    def lower(self, node: Node, scope: Scope | None = None) -> Term:
        return self.run(each([node], scope or {}))[0]

    @np.errstate(all="ignore")
    def run(self, rule: Rule) -> Any:
        """Drive a rule and all that it asks for, on a stack of our own: models can be deep."""
        stack: list[tuple[Rule, Hashable, Node | None]] = [(rule, None, self.terms.source)]
        answer: Any = None
        while True:
            rule, key, self.terms.source = stack[-1]
            try:
                node, scope = rule.send(answer)
            except StopIteration as finished:
                stack.pop()
                if not stack:
                    return finished.value
                answer = self._done[key] = finished.value
                continue
            except ModelError as error:
                spans = (self.declared.spans.get(node) for _, _, node in reversed(stack) if node)
                raise error.at(next(filter(None, spans), None)) from None
            scope = relevant(node, scope)
            key = (node, frozenset(scope.items()))
            answer = self._done.get(key)
            if answer is None:
                stack.append((_TRANSLATIONS[node.op].rule(self, node, scope), key, node))
