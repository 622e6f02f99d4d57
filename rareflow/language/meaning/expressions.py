"""What each kind of expression means: from its tree to a handle."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

from rareflow.errors import ModelError
from rareflow.language.hints import decimal_commas
from rareflow.language.meaning import calls
from rareflow.language.meaning.reader import ExpressionReader
from rareflow.language.meaning.trampoline import each
from rareflow.language.meaning.values import Function, NamedLaw, NamedSolver, Scope, plain
from rareflow.language.syntax import Syntax
from rareflow.model.data import Data
from rareflow.model.declarations import Use
from rareflow.model.expressions import constructors
from rareflow.model.expressions.builtin import Builtin
from rareflow.model.expressions.expr import Expr, node_of
from rareflow.model.expressions.numpy_forms import matrix_product
from rareflow.model.graph import constant

if TYPE_CHECKING:
    from rareflow.language.meaning.trampoline import Step

_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power", "**": "power"}


def _number(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    yield from ()
    return Expr(constant(float(syntax.text)))


def _string(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    yield from ()
    return syntax.text[1:-1]


def _truth(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    yield from ()
    return Expr(constructors.truth(syntax.text == "true"))


def _name(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    name, value = syntax.text, scope[syntax.text]
    if isinstance(value, Function) and list(value.axes) == value.parameters:
        axes = [node_of(axis) for axis in value.axes.values()]
        reader.parts += map(Use, axes)
        return (yield from calls.expand(reader, value, axes))
    if isinstance(value, Builtin | Function | NamedSolver):
        inside = ", ".join(value.parameters) if isinstance(value, Function) else "..."
        hint = f"write {name}({inside})" + f", or declare a '{name}' of your own above" * isinstance(
            value, Builtin
        )
        raise ModelError("not-called", f"'{name}' needs its arguments, in round brackets", hint)
    return value.law if isinstance(value, NamedLaw) else value


def _group(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    return (yield reader.value(syntax.parts[0], scope))


def _arithmetic(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    left, right = syntax.parts
    operands = (
        (yield reader.node(left, scope, constructors.number)),
        (yield reader.node(right, scope, constructors.number)),
    )
    if syntax.text == "@":
        return Expr(matrix_product(*operands))
    return Expr(constructors.elementwise(_ARITHMETIC[syntax.text], *operands))


def _signed(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    operand = yield reader.node(syntax.parts[0], scope, constructors.number)
    return Expr(constructors.elementwise("negative", operand) if syntax.text == "-" else operand)


def _logic(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    operands = yield each(reader.node(part, scope, constructors.condition) for part in syntax.parts)
    return Expr(constructors.logic(syntax.text, *operands))


def _comparison(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    if syntax.text in ("==", "!=") and sorted(part.kind for part in syntax.parts) == ["item", "string"]:
        item, word = sorted(syntax.parts, key=lambda part: part.kind)
        if table := _table_of(item, scope):
            column = yield from _column(reader, table, item, scope)
            return column == word.text[1:-1] if syntax.text == "==" else column != word.text[1:-1]
    sides = yield each(reader.node(part, scope) for part in syntax.parts)
    links = [constructors.compare(sign.text, *pair) for sign, *pair in zip(syntax.tokens, sides, sides[1:])]
    return Expr(functools.reduce(functools.partial(constructors.logic, "and"), links))


def _item(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    if table := _table_of(syntax, scope):
        return Expr(node_of((yield from _column(reader, table, syntax, scope))))
    return Expr(constructors.item(*(yield each(reader.node(part, scope) for part in syntax.parts))))


def _table_of(item: Syntax, scope: Scope) -> Data | None:
    head = item.parts[0]
    return table if head.kind == "name" and isinstance(table := scope[head.text], Data) else None


def _column(reader: ExpressionReader, table: Data, item: Syntax, scope: Scope) -> Step:
    return table[plain((yield reader.value(item.parts[1], scope)))]


def _list(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    parts = syntax.parts
    if parts and parts[0].kind == "loop":
        return (yield from reader.written_out(parts[0], scope))
    decimal_commas.refuse_doubtful(syntax.tokens, reader.source, any_count=True)
    items: list[Any] = yield each(reader.value(part, scope) for part in parts)
    handles = [node_of(item) for item in items if isinstance(item, Expr)]
    if not handles:
        return items
    for item, part in zip(items, parts):
        if not isinstance(item, Expr):
            raise reader.not_a_handle(item, part, scope)
    return Expr(constructors.vector(handles))


def _loop(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    hint = "it is the only argument of sum, prod, min, max, any or all, or the second of at_least"
    raise ModelError("arguments", "'for' cannot stand here", f"{hint}; in square brackets it makes a list")


def _bracket(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    hint = "write first..last, which includes both ends; only root() takes a bracket"
    raise ModelError("syntax", "this is not a range", hint, reader.source.span(syntax.parts[-1]))


RULES = {
    "number": _number,
    "string": _string,
    "truth": _truth,
    "name": _name,
    "group": _group,
    "arithmetic": _arithmetic,
    "signed": _signed,
    "logic": _logic,
    "comparison": _comparison,
    "item": _item,
    "list": _list,
    "call": calls.call,
    "loop": _loop,
    "bracket": _bracket,
}
