"""Nodes as text, and as SymPy formulas."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from rareflow.model.declarations import Input
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.graph import Node, postorder

_LONGEST_TEXT = 400
_ATOM = 9
_INFIX = {
    "or": ("or", 1),
    "and": ("and", 2),
    "compare": ("", 4),
    "exact": ("", 4),
    "add": ("+", 5),
    "subtract": ("-", 5),
    "multiply": ("*", 6),
    "divide": ("/", 6),
    "power": ("^", 8),
}
_RELATIONS = {"<": "Lt", "<=": "Le", ">": "Gt", ">=": "Ge", "==": "Eq", "!=": "Ne"}


def to_text(root: Node, names: Mapping[Node, str] | None = None) -> str:
    """The expression as a `.rare` file would have it, cut if long. Parts that have a name go by it."""
    named = {} if names is None else names
    done: dict[Node, tuple[str, int]] = {}
    for node in postorder([root], lambda node: () if node in named and node is not root else node.args):
        if node in named and node is not root:
            done[node] = named[node], _ATOM
        else:
            text, binding = _spell(node, [done[arg] for arg in node.args])
            done[node] = (text[:_LONGEST_TEXT] + " ..." if len(text) > _LONGEST_TEXT else text), binding
    return done[root][0]


def _spell(node: Node, args: list[tuple[str, int]]) -> tuple[str, int]:
    """A node's text and how tightly it binds."""

    def operand(position: int, binding: int) -> str:
        text, own = args[position]
        return text if own >= binding else f"({text})"

    op, value, texts = node.op, node.value, [text for text, _ in args]
    if op == "constant":
        return ("pi" if value == math.pi else f"{value:.12g}"), (7 if value < 0 else _ATOM)
    if op in _INFIX:
        symbol, binding = _INFIX[op]
        if op == "power":
            return f"{operand(0, _ATOM)}^{operand(1, binding)}", binding
        return f"{operand(0, binding)} {symbol or value} {operand(1, binding + 1)}", binding
    if op in ("negative", "not"):
        return (f"-{operand(0, 7)}", 7) if op == "negative" else (f"not {operand(0, 3)}", 3)
    if op in ("scalar", "dated"):
        return args[0]
    if op == "truth":
        return str(value).lower(), _ATOM
    if op in ("param", "input", "field", "state", "variable"):
        return value.name, _ATOM
    if op == "column":
        return value.text, _ATOM
    if op in ("vector", "table"):
        return f"[{', '.join(texts)}]", _ATOM
    if op == "item":
        return f"{operand(0, _ATOM)}[{texts[1]}]", _ATOM
    if op == "series":
        return f"{value[0]}({texts[0]} for {value[1].name} in {operand(1, 7)}..{operand(2, 7)})", _ATOM
    if op == "root":
        return f"root({texts[0]} for {value.name} in [{texts[1]}, {texts[2]}])", _ATOM
    if op == "probability":
        texts = [f'"{value}"'] if value else []
    elif op == "step":
        texts = [value.name]
    elif op == "interp":
        scale, outside = value
        texts += [f'scale="{scale}"'] * (scale != "linear") + [f'outside="{outside}"'] * bool(outside)
    elif op == "over":
        op, texts = value[0], [*texts, value[1].name]
    elif op == "at":
        texts[1:] = [f"{coordinate.name}={text}" for coordinate, text in zip(value, texts[1:])]
    elif op == "quantile":
        texts = [value.name, texts[0]]
    elif op == "reduce":
        op = value
    elif op == "extern":
        split = len(texts) - len(value[1])
        op, texts[split:] = value[0].name, [f"{key}={text}" for key, text in zip(value[1], texts[split:])]
    return f"{op}({', '.join(texts)})", _ATOM


def to_sympy(root: Node, names: Mapping[Node, str] | None = None) -> Any:
    """The formula for display: SymPy simplifies as it builds, so nothing is computed from it."""
    import sympy

    named = {} if names is None else names
    done: dict[Node, Any] = {}
    for node in postorder([root], lambda node: () if node in named and node is not root else node.args):
        if node in named and node is not root:
            done[node] = sympy.Symbol(named[node])
        else:
            done[node] = _formula(sympy, node, [done[arg] for arg in node.args])
    return done[root]


def _formula(sp: Any, node: Node, args: list[Any]) -> Any:
    op, value = node.op, node.value
    if op == "constant":
        if value == math.pi:
            return sp.pi
        return sp.Integer(int(value)) if value.is_integer() and abs(value) < 1e6 else sp.Float(value)
    if op == "truth":
        return sp.true if value else sp.false
    if op in ("param", "input", "field", "state", "variable"):
        return sp.Symbol(value.name)
    if op == "column":
        return sp.Symbol(value.text)
    if op in ("scalar", "dated"):
        return args[0]
    if op in OPERATIONS:
        return OPERATIONS[op].sympy(sp, *args)
    if op in ("compare", "exact"):
        return getattr(sp, _RELATIONS[value])(*args, evaluate=False)
    logical = all(isinstance(arg, sp.logic.boolalg.Boolean) for arg in args[: 1 if op == "where" else None])
    if op in ("and", "or", "not") and logical:
        return getattr(sp, op.capitalize())(*args)
    if op == "where" and logical:
        return sp.Piecewise((args[1], args[0]), (args[2], True), evaluate=False)
    if op == "item" and isinstance(args[0], sp.Symbol):
        is_input = isinstance(node.args[0].value, Input)
        return sp.IndexedBase(args[0])[args[1]] if is_input else sp.Function(args[0].name)(args[1])
    if op == "series":
        bounds = (sp.Symbol(value[1].name), args[1], args[2])
        if value[0] in ("sum", "prod"):
            return (sp.Sum if value[0] == "sum" else sp.Product)(args[0], bounds)
        op, args = value[0], [args[0], sp.Tuple(*bounds)]
    elif op == "over":
        axis = value[1]
        if value[0] == "integral":
            return sp.Integral(args[0], (sp.Symbol(axis.name), to_sympy(axis.start), to_sympy(axis.end)))
        op, args = value[0], [args[0], sp.Symbol(axis.name)]
    elif op == "at":
        if node.args[0].op == "field" and value == node.args[0].value.coordinates:
            op, args = node.args[0].value.name, args[1:]
        else:
            args[1:] = [sp.Eq(sp.Symbol(c.name), arg, evaluate=False) for c, arg in zip(value, args[1:])]
    elif op == "probability":
        return sp.Symbol(f"P({value or ''})")
    elif op == "step":
        args = [sp.Symbol(value.name)]
    elif op == "root":
        args = [args[0], sp.Tuple(sp.Symbol(value.name), *args[1:])]
    elif op == "quantile":
        args = [sp.Symbol(value.name), args[0]]
    elif op in ("reduce", "extern"):
        op = value if op == "reduce" else value[0].name
    return sp.Function(op)(*args)
