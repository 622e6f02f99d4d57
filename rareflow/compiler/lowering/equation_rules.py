"""How `interp`, `root` and `linsolve` are lowered."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rareflow.compiler.lowering.context import Context, Translation
from rareflow.compiler.lowering.scopes import COMPONENT, Scope, each
from rareflow.compiler.program.inner.body import Body
from rareflow.compiler.program.inner.roots import Root
from rareflow.compiler.program.primitives import Placeholder
from rareflow.compiler.program.tables import Interpolation, LinearSolve
from rareflow.compiler.program.terms import POINTS, Term, Trait, fresh_axis, union, without
from rareflow.distributions.numerics.piecewise import SCALES
from rareflow.errors import ModelError
from rareflow.model.graph import Node

if TYPE_CHECKING:
    from rareflow.compiler.lowering.scopes import Rule


def _interp(context: Context, node: Node, scope: Scope) -> Rule:
    terms, (scale, outside) = context.terms, node.value
    x = yield node.args[0], scope
    axis = fresh_axis(node.args[1].size or 0, [*scope.values(), x])
    along = {**scope, COMPONENT: terms.along(axis)}
    columns = [terms.spread(term, axis) for term in (yield from each(node.args[1:], along))]
    if columns[0].is_constant and _falls(columns[0], columns[0].axes.index(axis)):
        along[COMPONENT] = terms.along(axis, np.arange(axis.size)[::-1])
        columns = [terms.spread(term, axis) for term in (yield from each(node.args[1:], along))]
    for column, letter, is_log in zip(columns, "xy", SCALES[scale]):
        if is_log and column.is_constant and not (column.value > 0).all():
            lowest = column.value.min()
            message = f'with scale="{scale}", the {letter} of the table must be positive, not {lowest:g}'
            raise ModelError("table", message, "leave that row out, or choose another scale")
    (xs, ys), (log_x, log_y) = columns, SCALES[scale]
    if log_x:
        x, xs = (terms.apply("log", term) for term in (terms.apply("max", x, terms.constant(0.0)), xs))
    args = [x, xs, terms.apply("log", ys) if log_y else ys]
    value = terms.make(Interpolation(axis, outside, log_x), args, axes=without(union(args), axis))
    return terms.apply("exp", value) if log_y else value


def _falls(xs: Term, axis: int) -> bool:
    steps = np.diff(xs.value, axis=axis)
    if (steps > 0).all() or (steps < 0).all():
        return bool(steps.flat[0] < 0)
    wrong = np.argmin(steps * steps.flat[0] > 0)
    pair = (np.delete(xs.value, end, axis).flat[wrong] for end in (-1, 0))
    message = "the x of a table must rise or fall throughout, but {:g} is followed by {:g}".format(*pair)
    raise ModelError("table", message, "sort its rows; for a jump, write where(x < 2, a, b)")


def _root(context: Context, node: Node, scope: Scope) -> Rule:
    terms = context.terms
    ends = yield from each(node.args[1:], scope)
    # The unknown has all the axes of its equation, which only lowering that shows.
    unknown = terms.make(Placeholder(node.value), axes=union(ends), random=True)
    residual = yield node.args[0], {**scope, node.value: unknown}
    unknown = terms.make(Placeholder(node.value), axes=union([residual, *ends]), random=True)
    residual = yield node.args[0], {**scope, node.value: unknown}
    body = Body((residual,), (unknown,))
    if residual not in body.inner:
        raise ModelError("arguments", f"with these numbers, root() does not depend on '{node.value.name}'")
    if Trait.CALLS_SOLVER in body.traits:
        hint = "solve the equation inside the solver"
        raise ModelError("solver-in-loop", "the unknown of root() cannot be an argument of a solver", hint)
    if POINTS in unknown.axes:
        raise ModelError("field-argument", "a solver cannot take a root() as a function of space")
    return terms.make(Root(body), [*ends, *body.captured], axes=unknown.axes)


def _linsolve(context: Context, node: Node, scope: Scope) -> Rule:
    terms, (table, listed), size = context.terms, node.args, node.size or 0
    outer = {key: term for key, term in scope.items() if key != COMPONENT}
    rows = fresh_axis(size, outer.values())
    columns = fresh_axis(size, [*outer.values(), terms.along(rows)])
    lines = yield from each(table.args, {**outer, COMPONENT: terms.along(columns)})
    loads = yield listed, {**outer, COMPONENT: terms.along(rows)}
    args = [terms.spread(terms.stack(lines, rows), columns), terms.spread(loads, rows)]
    solution = terms.make(LinearSolve(rows, columns), args, axes=without(union(args), rows))
    return terms.components(solution, columns, scope[COMPONENT])


TRANSLATIONS = {
    "interp": Translation(_interp, Trait.NONE),
    "root": Translation(_root, Trait.NONE),
    "linsolve": Translation(_linsolve, Trait.NONE),
}
