"""How all that runs along a coordinate is lowered: integrals, fields, and the solvers that take them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rareflow.compiler.lowering.context import Context, Translation
from rareflow.compiler.lowering.grids import pulse_index
from rareflow.compiler.lowering.rules import mapped
from rareflow.compiler.lowering.scopes import COMPONENT, LEFT, Scope, live
from rareflow.compiler.program.primitives import (
    AllOutputs,
    CheckedOutputs,
    FieldAtSolverPoints,
    FieldReading,
    FieldWeights,
    RunningIntegral,
    SolverCall,
    SolverPoints,
)
from rareflow.compiler.program.terms import (
    ARGUMENT_RANK,
    OUTPUTS,
    POINTS,
    Axis,
    Term,
    Trait,
    fresh_axis,
    union,
)
from rareflow.errors import ModelError
from rareflow.model.graph import Coordinate, Node

if TYPE_CHECKING:
    from rareflow.compiler.lowering.scopes import Rule


def _over(context: Context, node: Node, scope: Scope) -> Rule:
    kind, coordinate = node.value
    if site := context.at_site(node, scope):
        return (yield node.args[0], site)
    terms, grid = context.terms, context.grid(coordinate)
    context.gridded.add(coordinate)
    grid = grid.part(grid.ranks >= context.variant.stride // 2)
    axis = fresh_axis(len(grid.points), scope.values())
    inner = context.on_grid(coordinate, grid, axis)
    body = yield node.args[0], {**scope, **inner}
    if kind == "integral":
        return terms.reduce("sum", terms.apply("multiply", body, terms.along(axis, grid.trapezoid)), axis)
    if kind != "cumulative":
        context.peaked.add(coordinate)
        return terms.reduce(kind[:3], body, axis)
    running = terms.make(RunningIntegral(axis), [terms.spread(body, axis), inner[coordinate]])
    now = _position(context, coordinate, scope)
    if not now.is_constant:
        raise ModelError("random-structure", "cumulative() needs a fixed position")
    place = np.round(np.interp(now.value, grid.points, np.arange(axis.size)), 9)
    below, above, share = (terms.constant(v, now.axes) for v in (np.floor(place), np.ceil(place), place % 1))
    low = terms.take(running, axis, below)
    if not share.value.any():
        return low
    rise = terms.apply("subtract", terms.take(running, axis, above), low)
    return terms.apply("add", low, terms.apply("multiply", share, rise))


def _at(context: Context, node: Node, scope: Scope) -> Rule:
    inner = dict(scope)
    for coordinate, position in zip(node.value, node.args[1:]):
        inner[coordinate] = yield position, scope
        inner[coordinate, LEFT] = context.terms.constant(0.0)
    return (yield node.args[0], inner)


def _dated(context: Context, node: Node, scope: Scope) -> Rule:
    body, moment = node.args
    # The moment changes no value. It is lowered for the dating of evidence, which follows these visits.
    yield moment, scope
    return (yield body, scope)


def _position(context: Context, coordinate: Coordinate, scope: Scope) -> Term:
    position = scope[coordinate]
    if position.is_constant:
        start, end = context.interval(coordinate)
        slack = 1e-9 * (end - start)
        for attempt in (position, live(context.terms, position, scope)):
            outside = attempt.value[~((attempt.value >= start - slack) & (attempt.value <= end + slack))]
            if not outside.size:
                return attempt
        message = f"{coordinate.name} = {outside[0]:g} is outside its interval [{start:g}, {end:g}]"
        raise ModelError("out-of-range", message)
    return position


def _field(context: Context, node: Node, scope: Scope) -> Rule:
    field, terms = node.value, context.terms
    positions = [_position(context, coordinate, scope) for coordinate in field.coordinates]
    if any(position.random for position in positions):
        raise ModelError("random-structure", "a process or field cannot be read at a random position")
    if not all(position.is_constant for position in positions):
        if field.duration or any(position.in_time for position in positions):
            raise ModelError("field-argument", f"a solver cannot take '{field.name}' as a function of space")
        modes = context.modes(field)
        weights = terms.make(FieldWeights(field, modes), axes=(Axis(ARGUMENT_RANK, 1),), random=True)
        score = terms.make(FieldAtSolverPoints(field, modes), [weights, *positions], axes=union(positions))
        return (yield from mapped(context, field, score, scope))
    now = context.is_now(field, positions)
    if field.duration:
        only = field.coordinates[0]
        (position,), left = positions, scope[only, LEFT]
        frame = union([position, left])
        index = pulse_index(
            position.aligned(frame), left.aligned(frame), *context.interval(only), context.duration(field)
        )
        positions = [terms.constant(index, frame)]
    reading = FieldReading(field, context.modes(field), tuple(positions), at_current_instant=now)
    score = terms.make(reading, axes=union(positions), random=True)
    return (yield from mapped(context, field, score, scope))


def _path(context: Context, node: Node, scope: Scope) -> Rule:
    grid = context.grid(node.value)
    axis = Axis(ARGUMENT_RANK, len(grid.points))
    return context.terms.spread(
        (yield node.args[0], {**scope, **context.on_grid(node.value, grid, axis)}), axis
    )


def _extern(context: Context, node: Node, scope: Scope) -> Rule:
    terms = context.terms
    outer = {key: term for key, term in scope.items() if key != COMPONENT}
    if any(POINTS in term.axes for term in outer.values()):
        raise ModelError("field-argument", "a solver cannot be called at the points that another one chooses")
    args, spaces = [], []
    for arg in node.args:
        space = tuple(coordinate for coordinate in arg.coordinates if not coordinate.is_time)
        inner = outer | {c: terms.make(SolverPoints(k), axes=(POINTS,)) for k, c in enumerate(space)}
        if arg.size:
            inner[COMPONENT] = terms.along(Axis(ARGUMENT_RANK, arg.size))
        term = yield arg, inner
        args.append(terms.spread(term, inner[COMPONENT].axes[0]) if arg.size else term)
        spaces.append(tuple((c.name, *context.interval(c)) for c in space))
    frame = tuple(axis for axis in union(args) if axis.rank >= 0)
    extern, keywords = node.value
    call = SolverCall(extern, keywords, node.args, tuple(spaces))
    outputs = terms.make(call, args, axes=(OUTPUTS, *frame), random=True)
    wanted = scope.get(COMPONENT)
    if wanted and isinstance(wanted.op, AllOutputs):
        return outputs
    needed = None if wanted is None else round(wanted.value.max()) + 1
    checked = terms.make(CheckedOutputs(extern.name, needed), [outputs])
    return terms.take(checked, OUTPUTS, wanted or terms.constant(0.0))


TRANSLATIONS = {
    "over": Translation(_over, Trait.NONE),
    "at": Translation(_at, Trait.NONE),
    "dated": Translation(_dated, Trait.NONE),
    "field": Translation(_field, Trait.NONE),
    "path": Translation(_path, Trait.NONE),
    "extern": Translation(_extern, Trait.CALLS_SOLVER),
}
