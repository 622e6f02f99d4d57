"""Scores by SymPy: the chain rule from a written argument, through a law's fields, to its log-density.

The two factors of each link are kept apart. Multiplied out they would be unreadable, and would repeat
the root-finding of a form for every sample.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cache, reduce
from typing import Any

import numpy as np

from rareflow.distributions.law import FormulaLaw
from rareflow.distributions.numerics.operations import NUMERIC
from rareflow.distributions.numerics.tails import Real

Scope = Mapping[str, Real]
Evaluator = Callable[[Scope], Real]


@dataclass(frozen=True)
class Formula:
    expression: Any
    evaluate: Evaluator


@dataclass(frozen=True)
class Chain:
    """`links` pairs d log-density / d field with d field / d argument; `natives` defines each field."""

    links: tuple[tuple[Formula, Formula], ...]
    natives: Mapping[str, Any]

    def evaluate(self, law: FormulaLaw, written: Scope, x: Real) -> Real:
        scope = {**vars(law), "x": x}
        return sum(outer.evaluate(scope) * inner.evaluate(written) for outer, inner in self.links)

    def text(self, name: str) -> str:
        import sympy

        named = [(value, _symbol(field)) for field, value in self.natives.items() if not value.is_Atom]
        total = sympy.Add(
            *(
                sympy.factor_terms(outer.expression) * sympy.factor_terms(inner.expression.subs(named))
                for outer, inner in self.links
            )
        )
        constants = {_symbol(field): value for field, value in self.natives.items() if value.is_number}
        total = total.xreplace(constants)
        definitions = [
            f"{field} = {_printed(value)}"
            for field, value in self.natives.items()
            if value != _symbol(field) and total.has(_symbol(field))
        ]
        formula = _printed(total.xreplace({_symbol("x"): sympy.Symbol(name)}))
        return f"{formula}, where {', '.join(definitions)}" if definitions else formula


@cache
def chain(
    constructor: Callable[..., FormulaLaw],
    prepare: Callable[[Scope], Scope],
    names: tuple[str, ...],
    key: str,
) -> Chain:
    """The score of `key` in the law `constructor(**prepare(arguments))`."""
    import sympy

    law = constructor(**prepare({name: _symbol(name) for name in names}))
    natives = {field.name: sympy.sympify(getattr(law, field.name), strict=True) for field in fields(law)}
    links = tuple(
        (_field_score(type(law), field), _derivative(value, key))
        for field, value in natives.items()
        if _symbol(key) in value.free_symbols
    )
    return Chain(links, natives)


@cache
def _field_score(kind: Any, field: str) -> Formula:
    law = kind(*(_symbol(each.name) for each in fields(kind)))
    return _derivative(law.formula(_symbol("x")), field)


def _symbol(name: str) -> Any:
    import sympy

    return sympy.Symbol(name)


def _derivative(expression: Any, name: str) -> Formula:
    import sympy

    result = sympy.Derivative(expression, _symbol(name), evaluate=True, simplify=False)
    return Formula(result, _compile(result))


def _compile(node: Any) -> Evaluator:
    """Closures over NumPy. `lambdify` takes far longer to start, and rounds constants to 15 digits."""
    if node.is_Symbol:
        return operator.itemgetter(node.name)
    if node.is_Atom:
        constant = np.float64(node)
        return lambda scope: constant
    if node.is_Piecewise:
        (chosen, condition), (other, _) = node.args
        test, yes, no = map(_compile, (condition, chosen, other))
        return lambda scope: np.where(test(scope), yes(scope), no(scope))
    parts = [_compile(argument) for argument in node.args]
    if node.is_Add or node.is_Mul or node.is_Pow:
        join = operator.add if node.is_Add else operator.mul if node.is_Mul else operator.pow
        return lambda scope: reduce(join, (part(scope) for part in parts))
    function = NUMERIC[type(node).__name__]
    return lambda scope: function(*(part(scope) for part in parts))


def _printed(expression: Any) -> str:
    import sympy

    short = {
        number: sympy.Integer(number) if float(number).is_integer() else sympy.Float(number, 6)
        for number in expression.atoms(sympy.Float)
    }
    return str(sympy.sstr(expression.xreplace(short), full_prec=False)).replace("**", "^")
