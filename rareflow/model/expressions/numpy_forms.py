"""NumPy's functions in terms of the graph's own operations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from rareflow.errors import ModelError
from rareflow.model.expressions import constructors, equations
from rareflow.model.expressions.constructors import elementwise
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.graph import Node, constant


def refusal(name: str, how: str = "") -> ModelError:
    hint = "use rareflow's functions, or put the computation in an extern"
    return ModelError("numpy-function", f"NumPy's {name} cannot take a handle{how}", hint)


def matrix_product(left: Node, right: Node) -> Node:
    """`left @ right`, of vectors and tables."""
    if left.size is None or right.size is None:
        raise ModelError("not-a-vector", "@ takes vectors or tables", "for a single number, write *")
    if left.op == "table":
        return constructors.vector([matrix_product(row, right) for row in left.args])
    if right.op == "table":
        columns = (
            constructors.vector([constructors.item(row, constant(k)) for row in right.args])
            for k in range(right.args[0].size or 0)
        )
        return constructors.vector([matrix_product(left, column) for column in columns])
    return constructors.reduce("sum", [elementwise("multiply", left, right)])


def _reduce(kind: str, of: Node) -> Node:
    # As in NumPy, a single number is its own maximum. But of a process, the maximum in time may be meant.
    if of.size is None and not of.open and not of.coordinates:
        return of
    return constructors.reduce(kind, [of])


def _square(value: Node) -> Node:
    return elementwise("power", value, constant(2))


def _variance(of: Node, ddof: Node | None = None) -> Node:
    if of.size is None:
        raise ModelError("not-a-vector", "NumPy's var and std need a vector")
    count = constant(of.size)
    mean = elementwise("divide", _reduce("sum", of), count)
    squares = _reduce("sum", _square(elementwise("subtract", of, mean)))
    return elementwise("divide", squares, elementwise("subtract", count, ddof or constant(0)))


def _clip(value: Node, low: Node | None = None, high: Node | None = None) -> Node:
    raised = value if low is None else elementwise("max", value, low)
    return raised if high is None else elementwise("min", raised, high)


def _interp(*args: Node) -> Node:
    if len(args) != 3:
        raise refusal("interp", " with more than x and its table")
    return equations.interp(*args, scale="linear", outside="hold")


_COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}

# By the name of the ufunc.
UFUNCS: dict[str, Callable[..., Node]] = {
    **{operation.numpy.__name__: partial(elementwise, name) for name, operation in OPERATIONS.items()},
    **{name: partial(constructors.compare, symbol) for name, symbol in _COMPARISONS.items()},
    **{f"logical_{name}": partial(constructors.logic, name) for name in ("and", "or", "not")},
    "bitwise_and": partial(constructors.logic, "and"),
    "bitwise_or": partial(constructors.logic, "or"),
    "invert": partial(constructors.logic, "not"),
    "matmul": matrix_product,
    "square": _square,
    "fabs": partial(elementwise, "abs"),
    "deg2rad": partial(elementwise, "radians"),
    **dict.fromkeys(("degrees", "rad2deg"), lambda a: elementwise("multiply", a, constant(180 / math.pi))),
    "reciprocal": partial(elementwise, "divide", constant(1)),
    "hypot": lambda a, b: elementwise("sqrt", elementwise("add", _square(a), _square(b))),
}

# Each takes the whole of a vector, along the only axis that it has.
REDUCTIONS: dict[str, Callable[..., Node]] = {
    **{kind: partial(_reduce, kind) for kind in ("sum", "prod", "min", "max", "any", "all")},
    "amin": partial(_reduce, "min"),
    "amax": partial(_reduce, "max"),
    "var": _variance,
    "std": lambda of, ddof=None: elementwise("sqrt", _variance(of, ddof)),
}

# The functions that NumPy cannot work out from the operators of the components, as it does `mean` or `dot`.
FUNCTIONS: dict[str, Callable[..., Node]] = {
    **REDUCTIONS,
    "clip": _clip,
    "where": constructors.where,
    "interp": _interp,
    "solve": equations.linsolve,
}

# NumPy's keywords, and their names above.
KEYWORDS = {"ddof": "ddof", "a_min": "low", "min": "low", "a_max": "high", "max": "high"}
