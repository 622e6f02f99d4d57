"""The handle that Python users hold: a node of the graph, with Python's operators."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np

from rareflow.distributions.forms import Argument
from rareflow.distributions.tables import is_reordered, is_series, without_labels
from rareflow.errors import ModelError
from rareflow.model.expressions import constructors, numpy_forms
from rareflow.model.expressions.notation import to_sympy, to_text
from rareflow.model.graph import Node, constant

# The methods of an array whose work NumPy's function of the same name does on a handle.
_ARRAY_METHODS = ("sum", "prod", "mean", "std", "var", "min", "max", "any", "all", "cumsum", "dot", "clip")


def node_of(value: object) -> Node:
    if isinstance(value, Expr):
        return value._node
    value = without_labels(value)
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
    hint = value.usage() if hasattr(value, "usage") else None
    message = f"a {'table' if hint else type(value).__name__} stands where a number or a handle is needed"
    raise ModelError("wrong-type", message, hint)


def _combined(operation: Callable[..., Node], *operands: Any) -> Expr:
    """A Series on the left hands its labels on, and meets the same ones in another order as pandas does."""
    nodes, series = list(map(node_of, operands)), list(map(_series_of, operands))
    leading = [each for k, each in enumerate(series) if k == 0 or isinstance(operands[k], _Labelled)]
    first = next((each for each in leading if each is not None), None)
    if first is None:
        return Expr(operation(*nodes))
    for k, other in enumerate(series):
        if other is not None and is_reordered(other, first):
            nodes[k] = node_of([operands[k][label] for label in first.index])
    node = operation(*nodes)
    return _Labelled(node, first) if node.size == len(first) else Expr(node)


def _arithmetic(name: str, left: object, right: object) -> Expr:
    return _combined(partial(constructors.elementwise, name), left, right)


def _comparison(symbol: str, left: object, right: object) -> Expr:
    return _combined(partial(constructors.compare, symbol), left, right)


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
    # Above a DataFrame's, so that pandas leaves an operator with a handle to the handle.
    __pandas_priority__ = 5000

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

    def __matmul__(self, other: Value) -> Expr:
        return _combined(numpy_forms.matrix_product, self, other)

    def __rmatmul__(self, other: Value) -> Expr:
        return _combined(numpy_forms.matrix_product, other, self)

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
        return _combined(partial(constructors.elementwise, "negative"), self)

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return _combined(partial(constructors.elementwise, "abs"), self)

    def __invert__(self) -> Expr:
        return Expr(constructors.logic("not", self._node))

    def __xor__(self, other: object) -> NoReturn:
        raise ModelError("python-xor", "in Python, ^ is not a power", "write ** instead")

    __rxor__ = __xor__

    def __floordiv__(self, other: object) -> NoReturn:
        hint = "a // b is rf.floor(a / b), and a % b is a - b * rf.floor(a / b)"
        raise ModelError("python-float", "a handle takes neither // nor %", hint)

    __rfloordiv__ = __mod__ = __rmod__ = __floordiv__

    def __round__(self, digits: object = None) -> NoReturn:
        raise ModelError("python-float", "round() cannot take a handle", "write rf.floor(x + 0.5)")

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
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if name not in numpy_forms.UFUNCS:
            raise numpy_forms.refusal(name)
        if keywords:
            raise numpy_forms.refusal(name, f" together with {next(iter(keywords))}=")
        return _combined(numpy_forms.UFUNCS[name], *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        name = function.__name__
        # With plain conditions, NumPy's where only picks among the components.
        if name in numpy_forms.FUNCTIONS and (name != "where" or isinstance(args[0], Expr)):
            return _numpy_function(name, args, keywords)
        try:
            # NumPy takes a vector as a list of its components, and needs only their operators.
            return function.__wrapped__(*args, **keywords)
        except (ModelError, TypeError, ValueError, AttributeError) as error:
            raise numpy_forms.refusal(name, " with these arguments") from error

    # A type checker that saw this would take any attribute for valid.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            hint = f": write np.{name}(x) in place of x.{name}()" * (name in _ARRAY_METHODS)
            raise AttributeError(f"a handle has no attribute '{name}'{hint}")

    def __deepcopy__(self, memo: dict[int, Any]) -> Expr:
        """It keeps its node, which serves the model's copies too, unless that was copied with its model."""
        return Expr(memo.get(id(self._node), self._node))

    def __repr__(self) -> str:
        return f"Expr({to_text(self._node)})"


class _Labelled(Expr):
    """A vector computed from a pandas Series, which keeps its labels and its methods, such as `sum`."""

    __slots__ = ("_source",)

    def __init__(self, node: Node, source: Any) -> None:
        super().__init__(node)
        self._source = source

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._series(), name)

    def __getitem__(self, index: Any) -> Expr:
        if isinstance(index, str | numbers.Real) and index in self._source.index:
            return self._series()[index]
        return Expr(self._node)[index]

    def __iter__(self) -> Iterator[Expr]:
        return iter(Expr(self._node))

    def mean(self, *args: Any, **keywords: Any) -> Expr:
        """pandas's own wants a float, and NumPy's function would call that."""
        return np.mean(Expr(self._node), *args, **keywords)  # type: ignore[call-overload]

    def _series(self) -> Any:
        return type(self._source)(list(self), index=self._source.index, dtype=object)


def _series_of(value: object) -> Any:
    """The Series whose labels it has, or None."""
    if isinstance(value, _Labelled):
        return value._source
    return value if is_series(value) else None


def _numpy_function(name: str, args: Any, keywords: Any) -> Expr:
    keywords = {key: value for key, value in keywords.items() if value is not None}
    if name in numpy_forms.REDUCTIONS:
        axis = keywords.pop("axis", args[1] if len(args) == 2 else None)
        if len(args) > 2 or axis not in (None, 0, -1):
            raise numpy_forms.refusal(name, " along another axis than its own")
        args = args[:1]
    for key in keywords.keys() - numpy_forms.KEYWORDS.keys():
        raise numpy_forms.refusal(name, f" together with {key}=")
    if name == "where" and len(args) != 3:
        raise numpy_forms.refusal(name, " without the two values to choose from")
    nodes = [None if value is None and name == "clip" else node_of(value) for value in args]
    named = {numpy_forms.KEYWORDS[key]: node_of(value) for key, value in keywords.items()}
    return Expr(numpy_forms.FUNCTIONS[name](*nodes, **named))


Value: TypeAlias = Expr | Argument
