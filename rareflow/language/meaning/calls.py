"""Calls: of a built-in, a user's function, a solver, or a value over coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rareflow.errors import ModelError
from rareflow.language.hints import decimal_commas
from rareflow.language.meaning.arguments import Arguments
from rareflow.language.meaning.reader import ExpressionReader, Written
from rareflow.language.meaning.trampoline import each
from rareflow.language.meaning.values import (
    BUILTINS,
    CONSTANTS,
    LAWS,
    Function,
    NamedLaw,
    NamedSolver,
    Scope,
    plain,
    within,
)
from rareflow.language.syntax import Syntax
from rareflow.model.declarations import Spectrum, Use
from rareflow.model.expressions import constructors, equations, functions
from rareflow.model.expressions.builtin import Builtin
from rareflow.model.expressions.expr import Expr, node_of
from rareflow.model.fitted import Fitted
from rareflow.model.graph import Coordinate, Node

if TYPE_CHECKING:
    from rareflow.language.meaning.trampoline import Step


def call(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    head, *written = syntax.parts
    name, callee = head.text, scope[head.text]
    arguments = Arguments(name, written, reader.source, syntax)
    any_count = isinstance(callee, NamedSolver) or (isinstance(callee, Builtin) and callee.reduces)
    decimal_commas.refuse_doubtful(syntax.tokens, reader.source, any_count=any_count)
    if isinstance(callee, NamedLaw):
        raise reader.misplaced_law(callee)
    words: dict[str, Any] = {}
    if isinstance(callee, Builtin):
        if callee is functions.FUNCTIONS["root"]:
            return (yield from _root(reader, callee, written, scope))
        arguments.check_signature(callee)
        if callee is functions.FUNCTIONS["probability"]:
            return callee.call(*plain((yield each(reader.value(part, scope) for part in written))))
        for key in [key for key in arguments.keywords if key in callee.words]:
            words[key] = yield reader.value(arguments.keywords[key].parts[1], scope)
        if name in LAWS:
            return (yield from _law(reader, callee, arguments, syntax, scope))
        if [part.kind for part in written] == ["loop"] and callee.reduces:
            return (yield from _series(reader, name, written[0], scope))
        if name == "at_least" and len(written) == 2 and written[1].kind == "loop":
            count = yield reader.node(written[0], scope)
            return functions.at_least(Expr(count), (yield from reader.written_out(written[1], scope)))
    elif isinstance(callee, Function):
        arguments.check_keywords(())
        usage = f"it is defined as {name}({', '.join(callee.parameters)})"
        arguments.check_count(len(callee.parameters), len(callee.parameters), usage)
    elif isinstance(callee, Expr):
        _check_positions(reader, node_of(callee), arguments, head)
        reader.parts.append(reader.use_of(callee) or Use(node_of(callee)))
    keys = [key for key in arguments.keywords if key not in words]
    values = [*arguments.positional, *(arguments.keywords[key].parts[1] for key in keys)]
    nodes = yield each(reader.node(value, scope) for value in values)
    if isinstance(callee, Function):
        return (yield from expand(reader, callee, nodes))
    if isinstance(callee, Builtin) and callee.takes_angle and nodes and nodes[0].op == "constant":
        _note_angle(reader, values[0], nodes[0])
    handles, split = [Expr(node) for node in nodes], len(arguments.positional)
    function = callee if isinstance(callee, Expr) else callee.call
    try:
        return function(*handles[:split], **dict(zip(keys, handles[split:])), **words)
    except ModelError as error:
        culprit = _culprit(name, error, nodes)
        raise error.at(
            arguments.blamed(error) if culprit is None else reader.source.span(values[culprit])
        ) from None


def _note_angle(reader: ExpressionReader, written: Syntax, angle: Node) -> None:
    """Only a bare number or definition: an index or a product such as omega * T may well be large."""
    declared = reader.declared
    if written.kind == "number" or (
        written.kind == "name" and declared.definitions.get(written.text) is angle
    ):
        declared.constant_angles[written.text] = angle.value


def expand(reader: ExpressionReader, function: Function, nodes: Sequence[Node]) -> Step:
    """The body with these arguments, built once for each set of them."""
    key = reader.observing, tuple(nodes)
    if key in function.results:
        result, body = function.results[key]
        reader.parts.append(body)
        return result
    given = dict(zip(function.parameters, nodes))
    # The processes inside follow a coordinate's parameter, so the body is built over the coordinate first.
    moved = {
        name: axis
        for name, axis in function.axes.items()
        if node_of(axis).value in function.reaches and given[name] is not node_of(axis)
    }
    positions = {node_of(axis).value: given[name] for name, axis in moved.items()}
    _check_move(function, positions, {name: node for name, node in given.items() if name not in moved})
    local = {name: Written(node, Use(node, parameter=k)) for k, (name, node) in enumerate(given.items())}
    reader.expanding += 1
    result = yield reader.value(function.body, within(function.captured, {**local, **moved}))
    reader.expanding -= 1
    if positions:
        result = Expr(constructors.at(node_of(result), positions))
    for name, axis in function.axes.items():
        if node_of(axis).value.is_time and name not in moved and given[name] is not node_of(axis):
            result = _dated(reader, result, node_of(axis).value, given[name])
    function.results[key] = result, reader.parts[-1]
    return result


def _dated(reader: ExpressionReader, result: Any, time: Coordinate, moment: Node) -> Any:
    """A call such as depth(14) reads that time, even if its body only computes with the number."""
    # Elsewhere a fixed result must stay a plain number, which the default of a param has to be.
    if isinstance(result, Expr) and (node_of(result).random or reader.observing):
        return Expr(constructors.dated(node_of(result), time, moment))
    return result


def _check_move(function: Function, moved: Iterable[Coordinate], others: Mapping[str, Node]) -> None:
    """Refuse the calls in which it is open what else should move with a coordinate."""
    for coordinate in moved:
        axis = coordinate.name
        if function.solves and not coordinate.is_time:
            message = f"{function.name}() calls a solver, which may want the whole field or its value here"
            hint = (
                f"rename the parameter '{axis}', and write Z for the whole field or Z(position) for a value"
            )
            raise ModelError("free-coordinate", message, hint)
        for name, node in others.items():
            if coordinate in node.free:
                message = f"'{name}' depends on '{axis}', which this call of {function.name}() moves"
                raise ModelError("free-coordinate", message, f"say where to take it, as in at(..., {axis}=5)")


def _law(
    reader: ExpressionReader, callee: Builtin, arguments: Arguments, syntax: Syntax, scope: Scope
) -> Step:
    if len(arguments.positional) > (1 if arguments.keywords else 2):
        decimal_commas.refuse_surplus(syntax.tokens, reader.source)
    # Only here does a family stand without its arguments.
    family = _bare_family(arguments.positional[:1], scope) if callee.call is Fitted else []
    positional = family + (
        yield each(reader.value(value, scope) for value in arguments.positional[len(family) :])
    )
    keywords = yield each(
        _spectrum(reader, keyword.parts[1], scope)
        if key == "spectrum"
        else reader.value(keyword.parts[1], scope)
        for key, keyword in arguments.keywords.items()
    )
    named = dict(zip(arguments.keywords, plain(keywords)))
    try:
        return reader.wrap([*positional, *keywords], lambda: callee.call(*plain(positional), **named))
    except ModelError as error:
        raise error.at(arguments.blamed(error)) from None


def _spectrum(reader: ExpressionReader, syntax: Syntax, scope: Scope) -> Step:
    """Only here does a user's function stand without its argument. Equal ones make equal spectra."""
    function = scope[syntax.text] if syntax.kind == "name" else None
    if not (isinstance(function, Function) and len(function.parameters) == 1):
        hint = "define S(w) = 1 / (1 + w^4) above, and write spectrum=S"
        message = "spectrum= names a function of the angular frequency alone"
        raise ModelError("arguments", message, hint, reader.source.span(syntax))
    function.frequency = function.frequency or node_of(functions.running_index(function.parameters[0]))
    density = yield from expand(reader, function, [function.frequency])
    reader.parts[-1] = Use(node_of(density), parts=(Use(function.frequency), reader.parts[-1]), expands=True)
    return Spectrum(node_of(density), function.frequency.value)


def _root(reader: ExpressionReader, callee: Builtin, written: Sequence[Syntax], scope: Scope) -> Step:
    if [part.kind for part in written] != ["bracket"] or len(written[0].parts[2].parts) != 2:
        raise ModelError("arguments", "root() takes an expression, its unknown and a bracket", callee.usage)
    term, name, bracket = written[0].parts
    decimal_commas.refuse_doubtful(bracket.tokens, reader.source, any_count=False)
    low, high = yield each(reader.node(end, scope, constructors.number) for end in bracket.parts)
    unknown = functions.running_index(name.text)
    body = yield reader.node(term, within(scope, {name.text: unknown}))
    return Expr(equations.root(body, node_of(unknown).value, low, high))


def _bare_family(first: Sequence[Syntax], scope: Scope) -> list[Any]:
    named = [scope[part.text] for part in first if part.kind == "name"]
    return [each.call for each in named if isinstance(each, Builtin)]


def _series(reader: ExpressionReader, kind: str, loop: Syntax, scope: Scope) -> Step:
    term, name, *bounds = loop.parts
    first, last = yield each(reader.node(bound, scope, _bound) for bound in bounds)
    index = functions.running_index(name.text)
    check = constructors.condition if kind in ("any", "all") else constructors.number
    body = yield reader.node(term, within(scope, {name.text: index}), check)
    return Expr(constructors.series(kind, body, node_of(index).value, first, last))


def _bound(node: Node) -> Node:
    return constructors.fixed(node, "an end of a range")


def _check_positions(reader: ExpressionReader, callee: Node, arguments: Arguments, head: Syntax) -> None:
    name = head.text
    # A coordinate itself is left out, or t(1 + a) would pass for the product that was meant.
    if callee.coordinates and callee.op != "variable":
        arguments.check_keywords(())
        return
    hint = f"a product needs a *, as in {name} * (a + b)"
    if name in BUILTINS and name not in CONSTANTS:
        hint = f"your own '{name}' hides the built-in one: give yours another name"
    elif callee.size:
        hint = f"an index takes square brackets, as in {name}[0]"
    raise ModelError("not-callable", f"'{name}' is not a function", hint, reader.source.span(head))


def _culprit(name: str, error: ModelError, nodes: Sequence[Node]) -> int | None:
    """The argument that an error of a built-in is about, where its code tells."""
    if error.code not in ("condition-as-number", "number-as-condition"):
        return {"not-an-input": 0, "not-a-process": 0}.get(error.code)
    is_condition = error.code == "condition-as-number"
    # The first argument of these two is rightly of the other kind.
    start = int(name == ("where" if is_condition else "at_least"))
    return next((k for k in range(start, len(nodes)) if nodes[k].condition == is_condition), None)
