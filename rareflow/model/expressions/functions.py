"""The functions of the language, which `.rare` files and Python share."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

from rareflow.errors import ModelError, did_you_mean
from rareflow.model.expressions import constructors, equations
from rareflow.model.expressions.builtin import Builtin
from rareflow.model.expressions.expr import Expr, Value, node_of
from rareflow.model.expressions.usage import with_usage
from rareflow.model.graph import Index, Node, constant, make

FUNCTIONS: dict[str, Builtin] = {}

Several: TypeAlias = Value | Generator[Value, Any, Any]
Terms: TypeAlias = Several | Callable[[Expr], Value]
_Function = TypeVar("_Function", bound=Callable[..., Expr])

if TYPE_CHECKING:
    Scale: TypeAlias = Literal["linear", "logx", "logy", "loglog"]
    EventName: TypeAlias = str | None
    Outside: TypeAlias = Literal["hold", "extend"] | None
else:
    # A wrong word must reach the check that explains it, even where annotations are enforced.
    Scale = Outside = EventName = object

pi = math.pi
"""The ratio of a circle's circumference to its diameter."""
inf = math.inf
"""Infinity, as for a bound that is not there."""


def _builtin(usage: str | None = None, **traits: Any) -> Callable[[_Function], _Function]:
    """Make a function part of the language. `Builtin` explains the arguments."""

    def register(function: _Function) -> _Function:
        FUNCTIONS[function.__name__] = Builtin(function.__name__, function, usage, **traits)
        return with_usage(function)

    return register


def _elementwise(name: str, *values: Value) -> Expr:
    return Expr(constructors.elementwise(name, *map(node_of, values)))


def _reduce(kind: str, values: tuple[Any, ...]) -> Expr:
    if len(values) == 3 and callable(values[0]) and not isinstance(values[0], Expr):
        return series(kind, *values)
    return Expr(constructors.reduce(kind, _nodes(values)))


def _along(kind: str, value: Value, coordinate: Expr) -> Expr:
    return Expr(constructors.over(kind, node_of(value), node_of(coordinate)))


def _nodes(values: tuple[Any, ...]) -> list[Node]:
    return [node_of(list(value) if isinstance(value, Generator) else value) for value in values]


def series(kind: str, term: Callable[[Expr], Value], first: Value, last: Value, name: str = "") -> Expr:
    """`kind(term(i) for i in first..last)`. The term is built once, with a symbolic index."""
    index = running_index(name or _parameter_name(term, "i"))
    body = node_of(term(index))
    return Expr(constructors.series(kind, body, node_of(index).value, node_of(first), node_of(last)))


def _parameter_name(function: Callable[..., Any], otherwise: str) -> str:
    code = getattr(function, "__code__", None)
    return code.co_varnames[0] if code and code.co_argcount else otherwise


def running_index(name: str) -> Expr:
    """A new index for the term of a series."""
    index = Index(name, None)
    return Expr(make("variable", value=index, free=frozenset([index])))


@_builtin()
def sqrt(value: Value, /) -> Expr:
    """The square root.

    Examples:
        >>> rf.sqrt(9)
        Expr(3)
    """
    return _elementwise("sqrt", value)


@_builtin()
def exp(value: Value, /) -> Expr:
    """e to the power of the value.

    Examples:
        >>> rf.exp(1)
        Expr(2.71828182846)
    """
    return _elementwise("exp", value)


@_builtin("log(x) is the natural logarithm; another base is log(x) / log(10)")
def log(value: Value, /) -> Expr:
    """The natural logarithm.

    Examples:
        >>> rf.log(10)
        Expr(2.30258509299)
    """
    return _elementwise("log", value)


@_builtin()
def log10(value: Value, /) -> Expr:
    """The logarithm to base 10.

    Examples:
        >>> rf.log10(1000)
        Expr(3)
    """
    return _elementwise("log10", value)


@_builtin(takes_angle=True)
def sin(value: Value, /) -> Expr:
    """The sine of an angle in radians.

    Examples:
        >>> rf.sin(rf.pi / 2)
        Expr(1)
    """
    return _elementwise("sin", value)


@_builtin(takes_angle=True)
def cos(value: Value, /) -> Expr:
    """The cosine of an angle in radians.

    Examples:
        >>> rf.cos(rf.pi)
        Expr(-1)
    """
    return _elementwise("cos", value)


@_builtin(takes_angle=True)
def tan(value: Value, /) -> Expr:
    """The tangent of an angle in radians.

    Examples:
        >>> rf.tan(rf.radians(30))
        Expr(0.57735026919)
    """
    return _elementwise("tan", value)


@_builtin()
def asin(value: Value, /) -> Expr:
    """The angle in radians, from -π/2 to π/2, that has this sine.

    Examples:
        >>> rf.asin(1)
        Expr(1.57079632679)
    """
    return _elementwise("asin", value)


@_builtin()
def acos(value: Value, /) -> Expr:
    """The angle in radians, from 0 to π, that has this cosine.

    Examples:
        >>> rf.acos(-1)
        Expr(pi)
    """
    return _elementwise("acos", value)


@_builtin("the angle of a point is atan2(y, x)")
def atan(value: Value, /) -> Expr:
    """The angle in radians, between -π/2 and π/2, that has this tangent.

    Examples:
        >>> rf.atan(1)
        Expr(0.785398163397)
    """
    return _elementwise("atan", value)


@_builtin()
def atan2(y: Value, x: Value, /) -> Expr:
    """The angle of the point (x, y), in radians from -π to π.

    Args:
        y: The second coordinate of the point.
        x: The first.

    Examples:
        >>> rf.atan2(1, -1)
        Expr(2.35619449019)
    """
    return _elementwise("atan2", y, x)


@_builtin()
def radians(value: Value, /) -> Expr:
    """An angle in degrees, converted to radians.

    Examples:
        >>> rf.radians(180)
        Expr(pi)
    """
    return _elementwise("radians", value)


@_builtin()
def sinh(value: Value, /) -> Expr:
    """The hyperbolic sine.

    Examples:
        >>> rf.sinh(1)
        Expr(1.17520119364)
    """
    return _elementwise("sinh", value)


@_builtin()
def cosh(value: Value, /) -> Expr:
    """The hyperbolic cosine.

    Examples:
        >>> rf.cosh(1)
        Expr(1.54308063482)
    """
    return _elementwise("cosh", value)


@_builtin()
def tanh(value: Value, /) -> Expr:
    """The hyperbolic tangent.

    Examples:
        >>> rf.tanh(1)
        Expr(0.761594155956)
    """
    return _elementwise("tanh", value)


@_builtin()
def abs(value: Value, /) -> Expr:
    """The absolute value.

    Examples:
        >>> rf.abs(-2)
        Expr(2)
    """
    return _elementwise("abs", value)


@_builtin()
def sign(value: Value, /) -> Expr:
    """-1 for a negative value, 1 for a positive one, and 0 for 0.

    Examples:
        >>> rf.sign(-2)
        Expr(-1)
    """
    return _elementwise("sign", value)


@_builtin()
def floor(value: Value, /) -> Expr:
    """The value, rounded down to a whole number.

    Examples:
        >>> rf.floor(2.7)
        Expr(2)
    """
    return _elementwise("floor", value)


@_builtin()
def ceil(value: Value, /) -> Expr:
    """The value, rounded up to a whole number.

    Examples:
        >>> rf.ceil(2.1)
        Expr(3)
    """
    return _elementwise("ceil", value)


@_builtin()
def erf(value: Value, /) -> Expr:
    """The error function, which is 2 Φ(√2 · value) - 1.

    Examples:
        >>> rf.erf(1)
        Expr(0.84270079295)
    """
    return _elementwise("erf", value)


@_builtin()
def Phi(value: Value, /) -> Expr:
    """The standard normal distribution function.

    Examples:
        >>> rf.Phi(0)
        Expr(0.5)
    """
    return _elementwise("Phi", value)


@_builtin()
def Phi_inverse(value: Value, /) -> Expr:
    """The value that a standard normal stays below with this probability.

    Examples:
        >>> rf.Phi_inverse(0.05)
        Expr(-1.64485362695)
    """
    return _elementwise("Phi_inverse", value)


@_builtin()
def gamma_function(value: Value, /) -> Expr:
    """Euler's gamma function. `Gamma` is the distribution.

    Examples:
        >>> rf.gamma_function(5)
        Expr(24)
    """
    return _elementwise("gamma_function", value)


@_builtin()
def matern(distance: Value, nu: Value) -> Expr:
    """The Matérn correlation, with sqrt(2 nu) * distance inside the Bessel function.

    Args:
        distance: The lag, divided by the correlation length.
        nu: The smoothness. 0.5 gives exp(-distance), and a large one nears exp(-distance^2 / 2).

    Examples:
        >>> x = rf.Model().space("x", 0, 6)
        >>> correlation = rf.matern(rf.lag(x) / 2, nu=1.5)
    """
    return _elementwise("matern", distance, nu)


@_builtin(reduces=True)
def sum(*values: Terms) -> Expr:
    """The sum of a vector's components, of several values, or of a series.

    Args:
        *values: One vector, list or generator; or several values; or a function of an index, and then the
            first and the last index.

    Examples:
        >>> bars = rf.Model().random("bars", rf.LogNormal(mean=30, cov=0.1), size=4)
        >>> total = rf.sum(bars)
        >>> moment = rf.sum(lambda i: i * bars[i], 1, 3)
    """
    return _reduce("sum", values)


@_builtin("write mean(x), of a list or a vector")
def mean(value: Value, /) -> Expr:
    """The average of the components of a list or a vector.

    Examples:
        >>> rf.mean([1, 2, 6])
        Expr(3)
    """
    count = _length(value, "mean")
    return _reduce("sum", (value,)) / count


def _length(value: Value, function: str = "len") -> Expr:
    node = node_of(value)
    if node.size is None:
        hint = (
            f"the mean over a coordinate is integral(..., {node.coordinates[-1].name}) / length"
            if node.coordinates
            else None
        )
        if node.op == "input":
            hint = (
                "to use the mean of a distribution twice, make it a param or a definition.\n"
                "The mean of a field is integral(Z, x) over the length"
            )
        raise ModelError(
            "not-a-vector", f"{function}() needs a list or a vector", hint if function == "mean" else None
        )
    return Expr(constant(node.size))


# In Python, len() is Python's own.
FUNCTIONS["len"] = Builtin("len", lambda value, /: _length(value), "write len(x), of a list or a vector")


@_builtin(reduces=True)
def prod(*values: Terms) -> Expr:
    """The product of a vector's components, of several values, or of a series.

    Args:
        *values: One vector, list or generator; or several values; or a function of an index, and then the
            first and the last index.

    Examples:
        >>> bars = rf.Model().random("bars", rf.LogNormal(mean=30, cov=0.1), size=4)
        >>> geometric_mean = rf.prod(bars) ** 0.25
    """
    return _reduce("prod", values)


@_builtin(reduces=True)
def min(*values: Terms) -> Expr:
    """The smallest of a vector's components, of several values, or of a series.

    Along a coordinate, use `minimum`.

    Args:
        *values: One vector, list or generator; or several values; or a function of an index, and then the
            first and the last index.

    Examples:
        >>> bars = rf.Model().random("bars", rf.LogNormal(mean=30, cov=0.1), size=4)
        >>> weakest = rf.min(bars)
        >>> capped = rf.min(bars[0], 32)
    """
    return _reduce("min", values)


@_builtin(reduces=True)
def max(*values: Terms) -> Expr:
    """The largest of a vector's components, of several values, or of a series.

    Along a coordinate, use `maximum`.

    Args:
        *values: One vector, list or generator; or several values; or a function of an index, and then the
            first and the last index.

    Examples:
        >>> bars = rf.Model().random("bars", rf.LogNormal(mean=30, cov=0.1), size=4)
        >>> strongest = rf.max(bars)
        >>> excess = rf.max(bars[0] - 30, 0)
    """
    return _reduce("max", values)


@_builtin(reduces=True)
def any(*values: Terms) -> Expr:
    """The condition that at least one of some conditions holds.

    Args:
        *values: One vector, list or generator of conditions; or several conditions; or a function of an
            index, and then the first and the last index.

    Examples:
        >>> bars = rf.Model().random("bars", rf.LogNormal(mean=30, cov=0.1), size=4)
        >>> series_system = rf.any(bars < 20)
    """
    return _reduce("any", values)


@_builtin(reduces=True)
def all(*values: Terms) -> Expr:
    """The condition that every one of some conditions holds.

    Args:
        *values: One vector, list or generator of conditions; or several conditions; or a function of an
            index, and then the first and the last index.

    Examples:
        >>> bars = rf.Model().random("bars", rf.LogNormal(mean=30, cov=0.1), size=4)
        >>> parallel_system = rf.all(bars < 25)
    """
    return _reduce("all", values)


@_builtin("write where(condition, a, b)")
def where(condition: Value, a: Value, b: Value, /) -> Expr:
    """One of two values, by a condition. The branch not taken is ignored, even if it is NaN.

    Args:
        condition: A comparison, or several joined by `&`, `|` and `~`.
        a: The value where it holds.
        b: The value elsewhere.

    Examples:
        >>> force = rf.Model().random("force", rf.Normal(0, 50))
        >>> capacity = rf.where(force > 0, 200, 120)
    """
    return Expr(constructors.where(node_of(condition), node_of(a), node_of(b)))


@_builtin("write at_least(2, a > 1, b > 1, c > 1)")
def at_least(k: Value, /, *conditions: Several) -> Expr:
    """The condition that k or more of some conditions hold: a k-out-of-n system.

    Args:
        k: How many must hold. It cannot be random.
        *conditions: Several conditions, or one vector, list or generator of them.

    Examples:
        >>> bars = rf.Model().random("bars", rf.LogNormal(mean=30, cov=0.1), size=4)
        >>> collapse = rf.at_least(2, bars < 22)
    """
    return Expr(constructors.at_least(node_of(k), _nodes(conditions)))


@_builtin("write quantile(R, 0.05)")
def quantile(of: Expr, probability: Value, /) -> Expr:
    """The value that a random input stays below with this probability.

    Args:
        of: A random input itself, a component of one, or a process or field for its marginal.
        probability: Between 0 and 1. It cannot be random.

    Examples:
        >>> strength = rf.Model().random("strength", rf.LogNormal(mean=400, cov=0.07))
        >>> characteristic = rf.quantile(strength, 0.05)
    """
    return Expr(constructors.quantile(node_of(of), node_of(probability)))


@_builtin('write interp(x, [0, 1, 2], [5, 7, 8], outside="hold")', words=("scale", "outside"))
def interp(x: Value, xs: Value, ys: Value, /, *, scale: Scale = "linear", outside: Outside = None) -> Expr:
    """The value of a table at x, by straight lines between its points.

    Args:
        x: A number, or a list of them.
        xs: The table's x, which rise or fall throughout.
        ys: Its y.
        scale: The axes on which the lines are straight: "linear", "logx", "logy" or "loglog".
        outside: Beyond the table, "hold" keeps its first or last y, and "extend" goes on with that line.
            By default, the value there is not a number.

    Examples:
        >>> heat = rf.Model().random("heat", rf.Normal(450, 60))
        >>> strength_left = rf.interp(heat, [20, 400, 600, 800], [1, 1, 0.47, 0.11], outside="hold")
    """
    return Expr(equations.interp(node_of(x), node_of(xs), node_of(ys), scale, outside))


@_builtin("write root(F - f(F) for F in [0.2, 5])")
def root(function: Callable[[Expr], Value], low: Value, high: Value, /) -> Expr:
    """The value in a bracket at which a function is 0. It is not a number if the sign does not change.

    Args:
        function: Of the unknown's handle. It is called once.
        low: One end of the bracket.
        high: The other.

    Examples:
        >>> flow = rf.Model().random("flow", rf.LogNormal(mean=20, cov=0.3))
        >>> depth = rf.root(lambda h: 8 * h * (4 * h / (4 + 2 * h)) ** (2 / 3) - flow, 0, 50)
    """
    if isinstance(function, Expr) or not callable(function):
        raise ModelError(
            "wrong-type", "root() takes a function first", "write rf.root(lambda x: x**3 - a, 0, 9)"
        )
    unknown = running_index(_parameter_name(function, "x"))
    body = node_of(function(unknown))
    return Expr(equations.root(body, node_of(unknown).value, node_of(low), node_of(high)))


@_builtin("write linsolve([[2, -1], [-1, 1]], [0, load])")
def linsolve(matrix: Value, loads: Value, /) -> Expr:
    """The vector u for which `matrix @ u` equals the loads. It is not a number if the matrix is singular.

    Args:
        matrix: A list of rows.
        loads: A value for each row.

    Examples:
        >>> k = rf.Model().random("k", rf.LogNormal(mean=100, cov=0.1), size=2)
        >>> sway = rf.linsolve([[k[0] + k[1], -k[1]], [-k[1], k[1]]], [1, 2])
    """
    return Expr(equations.linsolve(node_of(matrix), node_of(loads)))


@_builtin('write probability(), or probability("shear")')
def probability(event: EventName = None, /) -> Expr:
    """The failure probability of the whole life, for an expected cost in `Model.minimize`.

    Args:
        event: The name of one failure statement. By default, all count.

    Examples:
        >>> m = rf.Model()
        >>> m.minimize(m.param("area", 900, range=[400, 3000]) + 1e6 * rf.probability())
    """
    if not isinstance(event, str | None):
        raise ModelError(
            "wrong-type", "probability() takes the name of a failure", 'write probability("shear")'
        )
    return Expr(make("probability", value=event))


@_builtin("write step(t)")
def step(coordinate: Expr, /) -> Expr:
    """The length of one step of a coordinate's grid.

    Args:
        coordinate: A handle from `Model.time` or `Model.space`.

    Examples:
        >>> month = rf.step(rf.Model().time("t", 0, 50, steps=600))
    """
    return Expr(constructors.step(node_of(coordinate)))


@_builtin(along_an_axis=True)
def lag(coordinate: Expr, /) -> Expr:
    """The absolute distance between two points along a coordinate, for a correlation function.

    Args:
        coordinate: A handle from `Model.time` or `Model.space`.

    Examples:
        >>> t = rf.Model().time("t", 0, 50)
        >>> correlation = rf.exp(-rf.lag(t) / 2)
    """
    node = node_of(coordinate)
    distance = constructors.coordinate_of(node, "the argument of lag()").lag
    return Expr(make("variable", value=distance, free=frozenset([distance]), owner=node.owner))


@_builtin("write at(depth, t=10)", along_an_axis=True)
def at(value: Value, /, **positions: Value) -> Expr:
    """The value at given positions.

    Args:
        value: An expression that depends on coordinates.
        **positions: A position for one or more of them, by name.

    Examples:
        >>> t = rf.Model().time("t", 0, 50)
        >>> loss_at_inspection = rf.at(0.1 * t, t=10)
    """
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


@_builtin(along_an_axis=True)
def path(value: Value, /) -> Expr:
    """The whole history on the time grid, as one vector argument of an extern.

    Args:
        value: An expression that depends on time, and on no other coordinate.

    Examples:
        >>> m = rf.Model()
        >>> t = m.time("t", 0, 50)
        >>> load = m.process("load", t, rf.Normal(10, 2), corr=rf.exp(-rf.lag(t)))
        >>> peak = m.extern(lambda history: history.max(axis=1))(rf.path(load))
    """
    return Expr(constructors.path(node_of(value)))


@_builtin("write integral(expression, x): it takes the coordinate's whole interval", along_an_axis=True)
def integral(value: Value, coordinate: Expr, /) -> Expr:
    """The integral over the coordinate's whole interval, by the trapezoid rule.

    Args:
        value: The integrand.
        coordinate: A handle from `Model.time` or `Model.space`.

    Examples:
        >>> m = rf.Model()
        >>> x = m.space("x", 0, 6)
        >>> depth = m.field("depth", x, rf.Normal(30, 2), corr=rf.exp(-rf.lag(x)))
        >>> mean_depth = rf.integral(depth, x) / 6
    """
    return _along("integral", value, coordinate)


@_builtin("write cumulative(expression, t)", along_an_axis=True)
def cumulative(value: Value, coordinate: Expr, /) -> Expr:
    """The integral from the start of the interval up to now.

    Args:
        value: The integrand.
        coordinate: A handle from `Model.time` or `Model.space`.

    Examples:
        >>> m = rf.Model()
        >>> t = m.time("t", 0, 50)
        >>> load = m.process("load", t, rf.Normal(10, 2), corr=rf.exp(-rf.lag(t)))
        >>> damage = rf.cumulative(load**3, t)
    """
    return _along("cumulative", value, coordinate)


@_builtin(
    "write maximum(expression, x) along a coordinate; Maximum(D, n=50) is a distribution", along_an_axis=True
)
def maximum(value: Value, coordinate: Expr, /) -> Expr:
    """The largest value on the coordinate's grid. `max` takes the largest of several values.

    Args:
        value: An expression that depends on the coordinate.
        coordinate: A handle from `Model.time` or `Model.space`.

    Examples:
        >>> m = rf.Model()
        >>> t = m.time("t", 0, 50)
        >>> load = m.process("load", t, rf.Normal(10, 2), corr=rf.exp(-rf.lag(t)))
        >>> peak = rf.maximum(load, t)
    """
    return _along("maximum", value, coordinate)


@_builtin(
    "write minimum(expression, x) along a coordinate; Minimum(D, n=50) is a distribution", along_an_axis=True
)
def minimum(value: Value, coordinate: Expr, /) -> Expr:
    """The smallest value on the coordinate's grid. `min` takes the smallest of several values.

    Args:
        value: An expression that depends on the coordinate.
        coordinate: A handle from `Model.time` or `Model.space`.

    Examples:
        >>> m = rf.Model()
        >>> x = m.space("x", 0, 6)
        >>> depth = m.field("depth", x, rf.Normal(30, 2), corr=rf.exp(-rf.lag(x)))
        >>> thinnest = rf.minimum(depth, x)
    """
    return _along("minimum", value, coordinate)
