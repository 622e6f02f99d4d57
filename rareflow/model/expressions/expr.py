"""The handle that Python users hold: a node of the graph, with Python's operators."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any, NoReturn, TypeAlias

import numpy as np

from rareflow.distributions.forms import Argument
from rareflow.errors import ModelError
from rareflow.model.expressions import constructors
from rareflow.model.expressions.notation import to_sympy, to_text
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.graph import Node, constant

_UFUNCS = {operation.numpy: name for name, operation in OPERATIONS.items()}
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "=="}


def node_of(value: object) -> Node:
    if isinstance(value, Expr):
        return value._node
    if isinstance(value, bool | np.bool_):
        return constructors.truth(bool(value))
    if isinstance(value, numbers.Real):
        if isinstance(value, int) and value.bit_length() > 1023:
            raise ModelError("too-large", "this constant is past the largest float64, about 1.8e308")
        if math.isnan(value):
            raise ModelError("not-a-number", "NaN cannot be part of a model")
        return constant(float(value))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return node_of(value.item())
    if isinstance(value, list | tuple | range | np.ndarray):
        return constructors.vector([node_of(item) for item in value])
    raise ModelError("wrong-type", f"a {type(value).__name__} stands where a number or a handle is needed")


def _arithmetic(name: str, left: object, right: object) -> Expr:
    return Expr(constructors.elementwise(name, node_of(left), node_of(right)))


def _comparison(symbol: str, left: object, right: object) -> Expr:
    return Expr(constructors.compare(symbol, node_of(left), node_of(right)))


def _logic(name: str, symbol: str, left: object, right: object) -> Expr:
    if not (node_of(left).condition and node_of(right).condition):
        hint = f"{symbol} binds tighter than a comparison, so bracket each side: (a > 1) {symbol} (b > 2)"
        raise ModelError("number-as-condition", f"{symbol} joins conditions, not numbers", hint)
    return Expr(constructors.logic(name, node_of(left), node_of(right)))


class Expr:
    """A handle on a number, a vector or a condition of a model.

    Declarations and functions return handles; none is made directly. They take `+ - * / **` and
    comparisons, component by component, and conditions join with `&`, `|` and `~`. A vector takes an
    index or a slice, and a process or field can be called with a position.

    Examples:
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Gumbel(mean=10, cov=0.2), size=3)
        >>> (load[0] > 15) & ~(2 * load[1] > 30)
        Expr(load[0] > 15 and not 2 * load[1] > 30)
    """

    __slots__ = ("_node",)

    def __init__(self, node: Node) -> None:
        self._node = node

    @property
    def sympy(self) -> Any:
        """The formula, as a SymPy expression.

        Examples:
            >>> span = rf.Model().param("span", 6)
            >>> (span**2 / 8).sympy.diff()
            span/4
        """
        return to_sympy(self._node)

    def __add__(self, other: Value) -> Expr:
        return _arithmetic("add", self, other)

    def __radd__(self, other: Value) -> Expr:
        return _arithmetic("add", other, self)

    def __sub__(self, other: Value) -> Expr:
        return _arithmetic("subtract", self, other)

    def __rsub__(self, other: Value) -> Expr:
        return _arithmetic("subtract", other, self)

    def __mul__(self, other: Value) -> Expr:
        return _arithmetic("multiply", self, other)

    def __rmul__(self, other: Value) -> Expr:
        return _arithmetic("multiply", other, self)

    def __truediv__(self, other: Value) -> Expr:
        return _arithmetic("divide", self, other)

    def __rtruediv__(self, other: Value) -> Expr:
        return _arithmetic("divide", other, self)

    def __pow__(self, other: Value) -> Expr:
        return _arithmetic("power", self, other)

    def __rpow__(self, other: Value) -> Expr:
        return _arithmetic("power", other, self)

    def __lt__(self, other: Value) -> Expr:
        return _comparison("<", self, other)

    def __le__(self, other: Value) -> Expr:
        return _comparison("<=", self, other)

    def __gt__(self, other: Value) -> Expr:
        return _comparison(">", self, other)

    def __ge__(self, other: Value) -> Expr:
        return _comparison(">=", self, other)

    def __eq__(self, other: Value) -> Expr:  # type: ignore[override]
        return _comparison("==", self, other)

    def __ne__(self, other: Value) -> Expr:  # type: ignore[override]
        return _comparison("!=", self, other)

    def __and__(self, other: Value) -> Expr:
        return _logic("and", "&", self, other)

    def __rand__(self, other: Value) -> Expr:
        return self & other

    def __or__(self, other: Value) -> Expr:
        return _logic("or", "|", self, other)

    def __ror__(self, other: Value) -> Expr:
        return self | other

    def __hash__(self) -> int:
        return id(self)

    def __neg__(self) -> Expr:
        return Expr(constructors.elementwise("negative", self._node))

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return Expr(constructors.elementwise("abs", self._node))

    def __invert__(self) -> Expr:
        return Expr(constructors.logic("not", self._node))

    def __xor__(self, other: object) -> NoReturn:
        raise ModelError("python-xor", "in Python, ^ is not a power", "write ** instead")

    __rxor__ = __xor__

    def __bool__(self) -> NoReturn:
        raise ModelError(
            "python-truth",
            "a handle has no truth value, "
            "so Python's and, or, not, if, min, max and a < b < c cannot take it",
            "join conditions with & | ~, as in (a > 1) & (b > 2); use rf.where, rf.min and rf.max",
        )

    def __float__(self) -> float:
        if self._node.op != "constant":
            hint = "use rareflow's functions, such as rf.exp, in place of those of math"
            raise ModelError("python-float", "a handle stands for many values, not for one float", hint)
        return self._node.value

    def __len__(self) -> int:
        if self._node.size is None:
            raise TypeError("only a vector has a length")
        return self._node.size

    def __iter__(self) -> Iterator[Expr]:
        return iter([self[index] for index in range(len(self))])

    def __getitem__(self, index: Value | slice) -> Expr:
        if isinstance(index, slice):
            return Expr(node_of([self[k] for k in range(len(self))[index]]))
        return Expr(constructors.item(self._node, node_of(index)))

    def __call__(self, *positions: Value) -> Expr:
        """The value at a point.

        Args:
            *positions: One for each coordinate, in the order of the declaration.

        Examples:
            >>> m = rf.Model()
            >>> x = m.space("x", 0, 6)
            >>> depth = m.field("depth", x, rf.Normal(30, 2), corr=rf.exp(-rf.lag(x)))
            >>> at_midspan = depth(3)
        """
        node = self._node
        coordinates = node.value.coordinates if node.op == "field" else node.coordinates
        if not coordinates:
            hint = "a product needs a *, as in a * (b + c)"
            raise ModelError(
                "not-callable", "this value depends on no coordinate, and cannot be called", hint
            )
        if len(positions) != len(coordinates):
            names = ", ".join(coordinate.name for coordinate in coordinates)
            raise ModelError("arguments", f"this takes one position for each of ({names})")
        return Expr(constructors.at(node, dict(zip(coordinates, map(node_of, positions)))))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method == "__call__" and not keywords:
            if ufunc in _UFUNCS:
                return Expr(constructors.elementwise(_UFUNCS[ufunc], *map(node_of, inputs)))
            if ufunc.__name__ in _COMPARISONS:
                return Expr(constructors.compare(_COMPARISONS[ufunc.__name__], *map(node_of, inputs)))
        hint = "use rareflow's functions, or put the computation in an extern"
        raise ModelError("numpy-function", f"NumPy's {ufunc.__name__} cannot take a handle", hint)

    def __repr__(self) -> str:
        return f"Expr({to_text(self._node)})"


Value: TypeAlias = Expr | Argument
