"""Constructors of the nodes that look a value up in a table, or solve an equation for it."""

from __future__ import annotations

from rareflow.distributions.numerics.piecewise import SCALES, chosen_word
from rareflow.errors import ModelError
from rareflow.model.expressions.constructors import flat, number, scalar
from rareflow.model.graph import Index, Node, make


def interp(x: Node, xs: Node, ys: Node, scale: object, outside: object) -> Node:
    how = (
        chosen_word("scale", scale, tuple(SCALES)),
        None if outside is None else chosen_word("outside", outside, ("hold", "extend")),
    )
    sizes = [number(flat(column)).size or 0 for column in (xs, ys)]
    if min(sizes) < 2:
        raise ModelError("not-a-vector", "interp() takes two lists after its x, of at least two values each")
    if sizes[0] != sizes[1]:
        raise ModelError("length-mismatch", f"the table has {sizes[0]:,} x and {sizes[1]:,} y")
    x = _single_or_list(x)
    return make("interp", [x, xs, ys], how, size=x.size)


def root(body: Node, unknown: Index, low: Node, high: Node) -> Node:
    """`root(body for unknown in [low, high])`. Lists give a root for each component."""
    if body.condition:
        hint = "move all to one side: for a = b, write a - b"
        raise ModelError("condition-as-number", "root() takes the expression that is to be 0", hint)
    args = [_single_or_list(node) for node in (body, low, high)]
    if unknown not in body.free:
        raise ModelError("arguments", f"the expression in root() does not depend on '{unknown.name}'")
    sizes = {arg.size for arg in args} - {None}
    if len(sizes) > 1:
        raise ModelError("length-mismatch", "the expression in root() and its bracket differ in length")
    free = body.free - {unknown} | low.free | high.free
    return make("root", args, unknown, size=next(iter(sizes), None), free=free)


def linsolve(matrix: Node, loads: Node) -> Node:
    if matrix.op != "table" or any(row.op == "table" or row.size != matrix.size for row in matrix.args):
        hint = "write it row by row, as in [[2, -1], [-1, 1]]"
        raise ModelError("table", "linsolve() takes a square matrix first", hint)
    for row in matrix.args:
        number(row)
    if number(flat(loads)).size != matrix.size:
        message = f"the matrix has {matrix.size} rows, so linsolve() needs a list of {matrix.size} after it"
        raise ModelError("length-mismatch", message)
    return make("linsolve", [matrix, loads], size=matrix.size)


def _single_or_list(node: Node) -> Node:
    return scalar(number(node), "") if node.open else number(flat(node))
