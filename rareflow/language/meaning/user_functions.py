"""The definition of a user's function, and its checks. `calls` expands it."""

from __future__ import annotations

from collections.abc import Sequence

from rareflow.errors import ModelError, did_you_mean
from rareflow.language.meaning.names import Names, is_called, name_uses
from rareflow.language.meaning.values import Function, NamedSolver, Scope
from rareflow.language.syntax import Syntax
from rareflow.language.text.scanner import DEPENDENCE
from rareflow.language.text.source import Source
from rareflow.model.expressions.builtin import Builtin
from rareflow.model.expressions.expr import Expr, node_of
from rareflow.model.graph import Coordinate


def define(statement: Syntax, names: Names, source: Source) -> Function:
    call, body = statement.parts
    head, *written = call.parts
    name = head.text
    if (
        body.kind == "call"
        and body.parts[0].text in ("Process", "Field", "Pulses", "Shocks", "WhiteNoise")
        and not names.is_own(body.parts[0].text)
    ):
        hint = f"write {source.excerpt(call)} ~ {body.parts[0].text}(...)"
        span = source.span(statement.tokens[0])
        raise ModelError("equals-for-tilde", "a process or field is declared with ~, not =", hint, span)
    parameters = _parameters(name, written, source)
    for use, _, local in name_uses(body, parameters):
        if use.text == name and name not in local:
            hint = "use sum(... for i in first..last) or prod(...), root(...) for an equation, or a state"
            raise ModelError("recursion", f"'{name}' cannot call itself", hint, source.span(use))
    captured = names.resolve(body, parameters)
    axes = {key: axis for key in parameters if (axis := names.axis(key)) is not None}
    reaches = _reaches(body, parameters, captured, names)
    if not mentions(body, written) and not any(node_of(axis).value in reaches for axis in axes.values()):
        span = source.span(call)
        raise ModelError(
            "unused-parameters", f"'{name}' uses none of its parameters", _instead(name, parameters), span
        )
    solves = any(
        isinstance(value, NamedSolver) or (isinstance(value, Function) and value.solves)
        for value in captured.values()
    )
    return Function(name, parameters, body, captured, axes, reaches, solves)


def mentions(body: Syntax, parameters: Sequence[Syntax]) -> bool:
    wanted = {parameter.text for parameter in parameters}
    return any(use.text in wanted and use.text not in local for use, _, local in name_uses(body))


def _parameters(name: str, written: Sequence[Syntax], source: Source) -> list[str]:
    parameters: dict[str, None] = {}
    for part in written:
        if part.kind != "name":
            hint = "write a function as f(a) = 2 * a, a list as x = [1, 2], a correlation as corr(a, b) = 0.3"
            raise ModelError(
                "arguments", "a parameter of a function is a plain name", hint, source.span(part)
            )
        if part.text in parameters:
            raise ModelError(
                "duplicate", f"the parameter '{part.text}' is named twice", span=source.span(part)
            )
        parameters[part.text] = None
    return list(parameters)


def _reaches(body: Syntax, parameters: list[str], captured: Scope, names: Names) -> frozenset[Coordinate]:
    found: set[Coordinate] = set()
    for use, parent, local in name_uses(body, parameters):
        value = None if use.text in local else captured[use.text]
        if isinstance(value, Expr):
            found.update(node_of(value).coordinates)
        elif isinstance(value, Function):
            axes = {node_of(axis).value for axis in value.axes.values()}
            found.update(value.reaches - axes if is_called(use, parent) else value.reaches | axes)
        elif isinstance(value, Builtin) and value.along_an_axis:
            found.update(names.coordinates())
    return frozenset(found)


def _instead(name: str, parameters: list[str]) -> str:
    if name in ("rate", "next"):
        return f"for the rule of a state, write: {name} {parameters[0]} = ..."
    close = did_you_mean(name, DEPENDENCE)
    inside = ", ".join(parameters) if close or len(parameters) > 1 else "a, b"
    remedy = f"for a correlation, write corr({inside}) = ...; for a plain value, {name} = ..."
    return f"{close}\n{remedy}" if close else remedy
