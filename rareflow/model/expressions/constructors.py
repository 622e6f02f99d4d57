"""Constructors of nodes, with the checks of shape and meaning that each operation needs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rareflow.errors import ModelError
from rareflow.model import limits
from rareflow.model.declarations import Extern, is_drawn_by_fit
from rareflow.model.expressions.known import column, known_values, values_from_data
from rareflow.model.expressions.notation import to_text
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.graph import Coordinate, Index, Node, constant, make

_CAN_OVERFLOW = {"add", "subtract", "multiply", "power", "exp", "sinh", "cosh"}
_OF_TABLES = {"add", "subtract", "multiply", "divide", "negative"}


def number(node: Node) -> Node:
    if node.condition:
        raise ModelError(
            "condition-as-number",
            "a condition stands where a number is needed",
            "where(condition, 1, 0) turns it into a number, and at_least(k, ...) counts conditions",
        )
    return node


def condition(node: Node) -> Node:
    if node.op == "exact":
        raise _continuous_equality("==")
    if not node.condition:
        raise ModelError(
            "number-as-condition",
            "a number stands where a condition is needed",
            "compare it with something: for a margin such as R - S, write R - S <= 0",
        )
    return node


def scalar(node: Node, what: str) -> Node:
    if node.size is not None:
        remedy = "any(...) or all(...)" if node.condition else "sum(...), min(...) or max(...)"
        raise ModelError(
            "vector-as-scalar",
            f"{what} must be a single value, but this is a vector of {node.size}",
            f"take one component, as in x[0], or combine them with {remedy}",
        )
    return make("scalar", [node], condition=node.condition) if node.open else node


def fixed(node: Node, what: str) -> Node:
    """A single number that is the same for every sample."""
    if node.random:
        raise ModelError("random-structure", f"{what} cannot be random")
    return scalar(number(node), what)


def truth(value: bool) -> Node:
    return make("truth", value=value, condition=True)


def _plain(value: np.generic) -> Node:
    return truth(bool(value)) if isinstance(value, np.bool_) else constant(value.item())


def elementwise(name: str, *args: Node) -> Node:
    for arg in args:
        number(arg)
    if name in _OF_TABLES and any(arg.op == "table" for arg in args):
        return _row_by_row(name, args)
    operation = OPERATIONS[name]
    if all(arg.op == "constant" for arg in args):
        values = [arg.value for arg in args]
        with np.errstate(all="ignore"):
            result = float(operation.numpy(*map(np.float64, values)))
        if name in _CAN_OVERFLOW and math.isinf(result) and all(map(math.isfinite, values)) and values[0]:
            raise ModelError("too-large", "this constant is past the largest float64, about 1.8e308")
        return constant(result)
    has_atoms = operation.jumps or (name in ("min", "max") and not all(arg.continuous for arg in args))
    return _broadcast(name, args, **({"continuous": False} if has_atoms else {}))


def _row_by_row(name: str, args: Sequence[Node]) -> Node:
    """A table with a number, or with another of its shape."""
    counts = {arg.size for arg in args} - {None}
    if len(counts) > 1 or any(arg.size and arg.op != "table" for arg in args):
        hint = "the product of a matrix and a vector is K @ u"
        raise ModelError(
            "table", "a list of lists combines with a number, or with one of its own shape", hint
        )
    rows = zip(*(arg.args if arg.size else [arg] * (max(filter(None, counts))) for arg in args))
    return vector([elementwise(name, *row) for row in rows])


def compare(symbol: str, left: Node, right: Node) -> Node:
    if left.condition or right.condition:
        raise ModelError("condition-as-number", "conditions cannot be compared", "join them with and / or")
    if symbol in ("==", "!=") and (left.continuous or right.continuous):
        reading, value = (left, right) if left.continuous else (right, left)
        if symbol == "!=" or value.random or not _reads_field(reading):
            raise _continuous_equality(symbol)
        # Only `observe` takes this.
        return _broadcast("exact", [reading, value], symbol, condition=True, continuous=False)
    return _broadcast("compare", [left, right], symbol, condition=True, continuous=False)


def _continuous_equality(symbol: str) -> ModelError:
    return ModelError(
        "continuous-equality",
        f"'{symbol}' on a continuous value: it equals any given number with probability 0",
        "use <= or >=, or a band such as abs(a - b) < 0.01",
    )


def _reads_field(node: Node) -> bool:
    return node.op == "at" and node.args[0].op == "field" and not node.coordinates


def logic(name: str, *args: Node) -> Node:
    """`and`, `or` or `not`."""
    return _broadcast(name, [condition(arg) for arg in args], condition=True)


def where(test: Node, then: Node, otherwise: Node) -> Node:
    condition(test)
    if then.condition and otherwise.condition:
        return _broadcast("where", [test, condition(then), condition(otherwise)], condition=True)
    args = [test, number(then), number(otherwise)]
    return _broadcast("where", args, continuous=then.continuous and otherwise.continuous)


def vector(items: Sequence[Node]) -> Node:
    """A list. A list of lists is a table, of which only a row can be used."""
    limits.whole_number(len(items), "the length of a list", 1, limits.VECTOR_LENGTH)
    if len({item.condition for item in items}) > 1 or len({item.size for item in items}) > 1:
        raise ModelError("mixed-list", "a list holds all numbers, all conditions, or rows of one length")
    if items[0].size is not None:
        return make("table", items, size=len(items))
    items = [scalar(condition(item) if item.condition else item, "an item") for item in items]
    return make("vector", items, size=len(items), condition=items[0].condition)


def _chosen(of: Node, conditions: Node) -> Node:
    values, kept = known_values(of), known_values(conditions)
    if values is None or kept is None:
        hint = "its length must not depend on a param or a random input"
        raise ModelError("not-constant", "conditions choose only among plain numbers, by plain numbers", hint)
    if values.shape != kept.shape:
        raise ModelError("length-mismatch", f"{kept.size:,} conditions choose among {values.size:,} values")
    if not kept.any():
        raise ModelError("data-column", "these conditions hold for no value")
    return column(f"{to_text(of)}[{to_text(conditions)}]", values[kept])


def item(of: Node, index: Node) -> Node:
    if index.condition and index.size:
        return _chosen(of, index)
    index = scalar(number(index), "an index")
    of = condition(of) if of.condition else of
    if of.size is None and not of.open:
        hint = "a field takes round brackets, as in Z(0.5)" if of.coordinates else None
        raise ModelError("not-a-vector", "only a vector or a list can be indexed", hint)
    if index.op == "constant":
        position = check_index(index.value, of.size or limits.VECTOR_LENGTH)
        if of.op in ("vector", "table"):
            return of.args[position]
        if of.op == "column":
            return _plain(of.value.values[position])
    if of.op == "table":
        if any(row.op == "table" for row in of.args):
            raise ModelError("table", "a list of lists of lists takes only a constant first index")
        columns = zip(*([item(row, constant(k)) for k in range(row.size or 0)] for row in of.args))
        return vector([item(vector(column), index) for column in columns])
    return make("item", [of, index], condition=of.condition, continuous=of.continuous)


def check_index(value: float, size: int) -> int:
    if not -1e-9 < value < size - 1 + 1e-9:
        raise ModelError(
            "index-range",
            f"the index {value:g} is outside a vector of {size}",
            f"indices run from 0 to {size - 1}, and a range includes both its ends",
        )
    return limits.whole_number(value, "an index", 0, size)


def reduce(kind: str, args: Sequence[Node]) -> Node:
    """`sum`, `prod`, `min`, `max`, `any` or `all`, of a vector or of several values."""
    logical = kind in ("any", "all")
    if not args:
        raise ModelError("arguments", f"{kind}() needs a vector, or several values")
    for arg in args:
        (condition if logical else number)(flat(arg))
    if len(args) > 1:
        name = {"sum": "add", "prod": "multiply", "any": "or", "all": "and"}.get(kind, kind)
        result = args[0]
        for arg in args[1:]:
            result = logic(name, result, arg) if logical else elementwise(name, result, arg)
        return result
    (only,) = args
    if only.size is None and not only.open:
        over = {"min": "minimum", "max": "maximum", "sum": "integral"}.get(kind)
        hint = None
        if over and only.coordinates:
            hint = f"over a coordinate, write {over}(..., {only.coordinates[-1].name})"
        raise ModelError("not-a-vector", f"{kind}() needs a vector, or several values", hint)
    if (values := values_from_data(only)) is not None:
        with np.errstate(all="ignore"):
            return _plain(getattr(np, kind)(values))
    if only.op == "vector" and not only.random and all(arg.op == "constant" for arg in only.args):
        return reduce(kind, only.args) if len(only.args) > 1 else only.args[0]
    return make("reduce", [only], kind, condition=logical)


def series(kind: str, body: Node, index: Index, first: Node, last: Node) -> Node:
    """`kind(body for index in first..last)`."""
    logical = kind in ("any", "all")
    body = scalar((condition if logical else number)(body), f"a term of {kind}()")
    bounds = [fixed(first, "the start of a range"), fixed(last, "the end of a range")]
    for bound in bounds:
        if bound.coordinates:
            raise ModelError("range", "the ends of a range cannot depend on a coordinate")
    free = body.free - {index} | first.free | last.free
    return make("series", [body, *bounds], (kind, index), condition=logical, free=free)


def at_least(count: Node, conditions: Sequence[Node]) -> Node:
    if not conditions:
        raise ModelError("arguments", "at_least(k, ...) needs conditions to count")
    several = conditions[0] if len(conditions) == 1 and conditions[0].size else vector(conditions)
    if several.op == "table":
        raise ModelError("arguments", "at_least(k, ...) takes single conditions, or one vector of them")
    fixed(count, "the k of at_least")
    if count.op == "constant":
        check_count(count.value, several.size or 0)
    return make("at_least", [count, condition(several)], condition=True)


def check_count(count: float, conditions: int) -> int:
    if count > conditions:
        raise ModelError(
            "out-of-range", f"at_least({count:g}, ...) has only {conditions} conditions to count"
        )
    return limits.whole_number(count, "the k of at_least", 1, conditions)


def quantile(of: Node, probability: Node) -> Node:
    """The quantile of an input, of a component of one, or of a process's marginal."""
    if of.op == "item":
        return item(quantile(of.args[0], probability), of.args[1])
    if of.op not in ("input", "field"):
        raise ModelError("not-an-input", "quantile() takes a random input itself, not an expression")
    probability = fixed(probability, "the probability of a quantile")
    if probability.op == "constant" and not 0 < probability.value < 1:
        message = f"the probability of a quantile lies between 0 and 1, not at {probability.value:g}"
        raise ModelError("out-of-range", message, "write 5% as 0.05")
    # That of a fitted input is of a new value, whatever the fitted arguments are.
    arguments = [probability, *(node for node in of.value.arguments.values() if not is_drawn_by_fit(node))]
    return make("quantile", arguments, of.value, size=of.size, owner=of.owner)


def coordinate_of(node: Node, what: str, hint: str | None = None) -> Coordinate:
    if node.op != "variable" or not isinstance(node.value, Coordinate):
        message = f"{what} must be a coordinate, declared with 'time' or 'space'"
        raise ModelError("not-a-coordinate", message, hint)
    return node.value


def over(kind: str, body: Node, axis: Node) -> Node:
    """`integral`, `maximum`, `minimum` or `cumulative` along a coordinate."""
    hint = f"of two values, write {kind[:3]}(a, b)" if kind in ("maximum", "minimum") else None
    coordinate = coordinate_of(axis, f"the second argument of {kind}()", hint)
    body = scalar(number(body), f"the first argument of {kind}()")
    free = body.free | {coordinate} if kind == "cumulative" else body.free - {coordinate}
    if coordinate.steps is not None:
        free |= coordinate.steps.free
    whole = body.has_time_integral or (kind == "integral" and coordinate.is_time)
    traits = {"free": free, "has_time_integral": whole, "noise": body.noise - {coordinate}}
    return make("over", [body], (kind, coordinate), owner=axis.owner, **traits)


def step(axis: Node) -> Node:
    """The length of a step of a coordinate's grid."""
    coordinate = coordinate_of(axis, "the argument of step()")
    parts = [node for node in (coordinate.start, coordinate.end, coordinate.steps) if node]
    return make("step", parts, coordinate, owner=axis.owner)


def at(body: Node, positions: Mapping[Coordinate, Node]) -> Node:
    """The body with coordinates replaced by positions, all at once. Lists of positions give a list."""
    body = condition(body) if body.condition else body

    def matters(coordinate: Coordinate, position: Node) -> bool:
        # A time changes nothing in a quantity that lasts, but it dates an observation of it.
        dates = coordinate.is_time and body.random and not (position.random or position.coordinates)
        return dates or (coordinate in body.free and position.value is not coordinate)

    moved = {
        coordinate: number(flat(position)) if position.size else scalar(number(position), "a position")
        for coordinate, position in positions.items()
        if matters(coordinate, position)
    }
    if not moved:
        return body
    if body.has_field and any(position.random for position in moved.values()):
        raise ModelError("random-structure", "a process, field or state cannot be read at a random position")
    free = frozenset(body.free - set(moved)).union(*(position.free for position in moved.values()))
    sizes = {position.size for position in moved.values()} - {None}
    if len(sizes) > 1:
        raise ModelError("length-mismatch", "the lists of positions differ in length")
    if sizes:
        body = scalar(body, "a value at a list of positions")
    traits = {
        "size": next(iter(sizes), body.size),
        "open": body.open,
        "condition": body.condition,
        "free": free,
    }
    return make("at", [body, *moved.values()], tuple(moved), **traits)


def dated(body: Node, time: Coordinate, moment: Node) -> Node:
    """The body's own value, marked as one of this moment. Unlike `at`, it moves nothing inside."""
    if moment.random:
        # It may be any time.
        moment = time.end
    if (
        body.op in ("table", "path", "exact")
        or moment.op == "table"
        or moment.condition
        or moment.free - body.free
    ):
        return body
    latest = moment if moment.size is None else reduce("max", [moment])
    traits = {"size": body.size, "open": body.open, "condition": body.condition}
    return make("dated", [body, latest], time, **traits)


def path(body: Node) -> Node:
    """The whole history, for a solver."""
    time = next((coordinate for coordinate in body.coordinates if coordinate.is_time), None)
    if time is None or len(body.coordinates) > 1:
        raise ModelError("not-a-process", "path() takes an expression that depends on time alone")
    return make("path", [scalar(number(body), "a path")], time, free=body.free - {time})


def call(extern: Extern, owner: Any, positional: Sequence[Node], keywords: Mapping[str, Node]) -> Node:
    extern.solver.check_call(len(positional), list(keywords))
    args = [scalar(arg, "") if arg.open else number(flat(arg)) for arg in [*positional, *keywords.values()]]
    spatial = {coordinate for arg in args for coordinate in arg.coordinates if not coordinate.is_time}
    for arg in args:
        if spatial & arg.free and (arg.size or not extern.solver.takes_fields):
            raise ModelError(
                "field-argument",
                f"'{extern.name}' cannot take this expression over space",
                "only a Python solver takes a field, and only a scalar one; "
                "pass values at points, as in Z(0.5)",
            )
    free = frozenset().union(*(arg.free for arg in args)) - spatial
    traits = {"free": free, "open": True, "random": True, "continuous": False, "owner": owner}
    return make("extern", args, (extern, tuple(keywords)), **traits)


def flat(node: Node) -> Node:
    if node.op == "table":
        raise ModelError("table", "a list of lists cannot be used whole here", "take a row, as in rows[0]")
    return node


def _broadcast(op: str, args: Sequence[Node], value: Any = None, **traits: Any) -> Node:
    sizes = {flat(arg).size for arg in args} - {None}
    if len(sizes) > 1:
        lengths = " and ".join(str(size) for size in sorted(size or 0 for size in sizes))
        raise ModelError("length-mismatch", f"vectors of {lengths} values cannot be combined")
    if any(arg.op == "path" for arg in args):
        raise ModelError(
            "path", "path() can only be an argument of an extern", "compute inside it: path(2 * F)"
        )
    if sizes:
        args = [scalar(arg, "") if arg.open else arg for arg in args]
    node = make(op, args, value, size=next(iter(sizes), None), open=any(arg.open for arg in args), **traits)
    if node.has_time_integral:
        time = next((coordinate for coordinate in node.coordinates if coordinate.is_time), None)
        if time:
            raise ModelError(
                "integral-beside-time",
                f"an integral over the whole time stands beside a free '{time.name}'",
                f"the integral up to now is cumulative(..., {time.name})",
            )
    return node
