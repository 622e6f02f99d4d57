"""The cost and the requirements of a design, which are formulas of params alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.scopes import COMPONENT
from rareflow.compiler.lowering.variant import Variant
from rareflow.compiler.program.terms import TIME_RANK, Axis
from rareflow.model.declarations import Declarations, Param, Stated
from rareflow.model.expressions import constructors
from rareflow.model.expressions.notation import to_text
from rareflow.model.graph import Node
from rareflow.model.listing import names_of
from rareflow.model.statements.design import events_in
from rareflow.problem import Array

# An optimum meets a requirement within this share of its sides, even as printed to five digits.
_ROUNDING = 1e-4


class DesignFormulas:
    """Each takes many designs at once: an array for each param that varies, and for each probability."""

    def __init__(self, declared: Declarations, params: Mapping[Param, float]) -> None:
        self._declared, self._variant = declared, Variant(params)
        self._parts = [part for stated in declared.requirements for part in _parts(stated)]

    def check(self) -> None:
        """Raise what an optimisation would."""
        assert self._declared.objective is not None
        events = [None, *events_in(self._declared, self._declared.objective.node)]
        self._at(
            [self._declared.objective, *(part for part, _ in self._parts)], dict.fromkeys(events, np.zeros(1))
        )

    def broken(self) -> list[str]:
        """The text of each requirement that the params break."""
        names, found = names_of(self._declared), []
        for stated in self._declared.requirements:
            for part, is_equality in _parts(stated):
                excesses = self._at([part], {None: np.zeros(1)})
                if ((np.abs(excesses) if is_equality else excesses) > _ROUNDING * self._size(part)).any():
                    found.append(to_text(stated.node, names))
        return list(dict.fromkeys(found))

    def _size(self, part: Stated) -> float:
        """Of the sides of a comparison."""
        sides = [Stated(arg, part.span) for arg in part.node.args if part.node.op in ("compare", "subtract")]
        return float(np.abs(self._at(sides, {None: np.zeros(1)})).max(initial=0.0)) if sides else 1.0

    def cost(self, values: Mapping[Param | str | None, Array]) -> Array:
        assert self._declared.objective is not None
        return self._at([self._declared.objective], values)[0]

    def excesses(self, values: Mapping[Param | str | None, Array], equalities: bool) -> Array:
        """Shape (requirements, designs). One holds where this is at most 0, and an equality where it is 0."""
        return self._at([part for part, is_equality in self._parts if is_equality == equalities], values)

    def _at(self, formulas: list[Stated], values: Mapping[Param | str | None, Array]) -> Array:
        lowering, count = Lowering(self._declared, self._variant, None), len(next(iter(values.values())))
        terms, designs, rows = lowering.terms, Axis(TIME_RANK, count), [np.empty((0, count))]
        lowering.given = {key: terms.along(designs, own) for key, own in values.items()}
        for node, span in formulas:
            term = lowering.lower(node, {COMPONENT: terms.along(Axis(0, node.size or 1))}, span)
            term = terms.spread(term, designs)
            rows.append(np.moveaxis(term.value, term.axes.index(designs), -1).reshape(-1, count))
        return np.concatenate(rows)


def _parts(stated: Stated) -> Iterator[tuple[Stated, bool]]:
    """Each comparison of an `and` alone, as the larger of two excesses has a kink."""
    node: Node = stated.node
    if node.op == "and":
        for arg in node.args:
            yield from _parts(Stated(arg, stated.span))
    elif node.op == "compare" and node.value == "==":
        yield Stated(constructors.elementwise("subtract", *node.args), stated.span), True
    else:
        yield stated, False
