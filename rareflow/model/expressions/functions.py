"""The functions of the language, which `.rare` files and Python share."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import Any

from rareflow.errors import ModelError, did_you_mean
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, Value, node_of
from rareflow.model.graph import Index, Node, make


def _elementwise(name: str) -> Callable[[Value], Expr]:
    def function(value: Value, /) -> Expr:
        return Expr(constructors.elementwise(name, node_of(value)))

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"{name} of a value, or of each component of a vector."
    return function


def _reduction(kind: str) -> Callable[..., Expr]:
    def function(*values: Any) -> Expr:
        if len(values) == 3 and callable(values[0]) and not isinstance(values[0], Expr):
            return series(kind, *values)
        return Expr(constructors.reduce(kind, _nodes(values)))

    function.__name__ = function.__qualname__ = kind
    function.__doc__ = f"{kind} of a vector, of several values, or of `(lambda i: term, first, last)`."
    return function


def _along(kind: str, doc: str) -> Callable[[Value, Expr], Expr]:
    def function(value: Value, coordinate: Expr, /) -> Expr:
        return Expr(constructors.over(kind, node_of(value), node_of(coordinate)))

    function.__name__ = function.__qualname__ = kind
    function.__doc__ = doc
    return function


def _nodes(values: tuple[Any, ...]) -> list[Node]:
    return [node_of(list(value) if isinstance(value, Generator) else value) for value in values]


def series(kind: str, term: Callable[[Expr], Value], first: Value, last: Value, name: str = "") -> Expr:
    """`kind(term(i) for i in first..last)`. The term is built once, with a symbolic index."""
    code = getattr(term, "__code__", None)
    index = running_index(name or (code.co_varnames[0] if code and code.co_argcount else "i"))
    body = node_of(term(index))
    return Expr(constructors.series(kind, body, node_of(index).value, node_of(first), node_of(last)))


def running_index(name: str) -> Expr:
    """A new index for the term of a series."""
    index = Index(name, None)
    return Expr(make("variable", value=index, free=frozenset([index])))


pi, inf = math.pi, math.inf
sqrt, exp, log, log10 = map(_elementwise, ("sqrt", "exp", "log", "log10"))
sin, cos, tan, asin, acos, atan = map(_elementwise, ("sin", "cos", "tan", "asin", "acos", "atan"))
sinh, cosh, tanh, erf = map(_elementwise, ("sinh", "cosh", "tanh", "erf"))
abs, sign, floor, ceil = map(_elementwise, ("abs", "sign", "floor", "ceil"))
gamma_function, radians = map(_elementwise, ("gamma_function", "radians"))
sum, prod, min, max, any, all = map(_reduction, ("sum", "prod", "min", "max", "any", "all"))
integral = _along("integral", "The integral over the coordinate's whole interval, by the trapezoid rule.")
cumulative = _along("cumulative", "The integral from the start of the interval up to now.")
maximum = _along("maximum", "The largest value on the coordinate's grid.")
minimum = _along("minimum", "The smallest value on the coordinate's grid.")


def atan2(y: Value, x: Value, /) -> Expr:
    """The angle of the point (x, y)."""
    return Expr(constructors.elementwise("atan2", node_of(y), node_of(x)))


def matern(distance: Value, nu: Value) -> Expr:
    """The Matérn correlation, with sqrt(2 nu) * distance inside the Bessel function."""
    return Expr(constructors.elementwise("matern", node_of(distance), node_of(nu)))


def where(condition: Value, a: Value, b: Value, /) -> Expr:
    """`a` where the condition holds, else `b`. The branch not taken is ignored, even if it is NaN."""
    return Expr(constructors.where(node_of(condition), node_of(a), node_of(b)))


def at_least(k: Value, /, *conditions: Any) -> Expr:
    """Holds if k or more of the conditions do. Takes several conditions, or one vector of them."""
    return Expr(constructors.at_least(node_of(k), _nodes(conditions)))


def quantile(of: Expr, probability: Value, /) -> Expr:
    """The value that a random input stays below with this probability."""
    return Expr(constructors.quantile(node_of(of), node_of(probability)))


def lag(coordinate: Expr, /) -> Expr:
    """The absolute distance between two points along a coordinate, for a correlation function."""
    node = node_of(coordinate)
    distance = constructors.coordinate_of(node, "the argument of lag()").lag
    return Expr(make("variable", value=distance, free=frozenset([distance]), owner=node.owner))


def at(value: Value, /, **positions: Value) -> Expr:
    """The value at given positions, as in `at(depth, t=10)`."""
    node = node_of(value)
    known = {coordinate.name: coordinate for coordinate in (node.owner.coordinates if node.owner else [])}
    if not positions:
        raise ModelError("arguments", "at() needs a position, as in at(depth, t=10)")
    for name in positions:
        if name not in known:
            raise ModelError("not-a-coordinate", f"'{name}' is not a coordinate", did_you_mean(name, known))
    return Expr(
        constructors.at(node, {known[name]: node_of(position) for name, position in positions.items()})
    )


def path(value: Value, /) -> Expr:
    """The whole history on the time grid, as one vector argument of an extern."""
    return Expr(constructors.path(node_of(value)))


FUNCTIONS: dict[str, Callable[..., Expr]] = {
    function.__name__: function
    for function in (
        *(sqrt, exp, log, log10, sin, cos, tan, asin, acos, atan, atan2, sinh, cosh, tanh, erf, abs, sign),
        *(floor, ceil, gamma_function, radians, matern, sum, prod, min, max, any, all, where, at_least),
        *(quantile, lag, at, path, integral, cumulative, maximum, minimum),
    )
}
