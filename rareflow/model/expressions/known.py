"""Columns of data, and the values of expressions that hold nothing but numbers."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.graph import Node, make, postorder
from rareflow.problem import Array

_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_PLAIN: dict[str, Callable[..., Array]] = {
    **{name: operation.numpy for name, operation in OPERATIONS.items()},
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "where": np.where,
    "vector": lambda *items: np.array(items),
}
_OTHERS = ("constant", "truth", "column", "compare", "reduce")


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers or conditions, in one array: a node for each of a million rows would take minutes."""

    text: str
    values: Array


def column(text: str, values: Array) -> Node:
    return make("column", value=Column(text, values), size=len(values), condition=values.dtype == bool)


@np.errstate(all="ignore")
def known_values(root: Node) -> Array | None:
    """None if it depends on an input, a param, the level or a coordinate."""
    if root.random or root.free:
        return None
    values: dict[Node, Array] = {}
    for node in postorder([root], lambda node: node.args):
        args = [values[arg] for arg in node.args]
        if node.op in _PLAIN:
            values[node] = _PLAIN[node.op](*args)
        elif node.op not in _OTHERS:
            return None
        elif node.op == "compare":
            values[node] = getattr(operator, _COMPARISONS[node.value])(*args)
        elif node.op == "reduce":
            values[node] = getattr(np, node.value)(*args)
        else:
            values[node] = np.asarray(node.value.values if node.op == "column" else node.value)
    return values[root]


def values_from_data(root: Node) -> Array | None:
    """Only of what holds a column. What is written out stays in the graph, where an error can point at it."""
    if root.random or not any(node.op == "column" for node in postorder([root], lambda node: node.args)):
        return None
    return known_values(root)
