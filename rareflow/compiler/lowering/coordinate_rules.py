"""How all that runs along a coordinate is lowered: integrals, fields, and the solvers that take them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rareflow.compiler.lowering.context import Context, Translation
from rareflow.compiler.lowering.grids import Grid, pulse_index
from rareflow.compiler.lowering.jumps import BESIDE, fixed_jumps
from rareflow.compiler.lowering.rules import mapped
from rareflow.compiler.lowering.scopes import COMPONENT, LEFT, STAGE, Scope, live, stage_in
from rareflow.compiler.program.primitives import (
    AllOutputs,
    CheckedOutputs,
    FieldAtSolverPoints,
    FieldReading,
    FieldWeights,
    RunningIntegral,
    SolverCall,
    SolverPoints,
    Stage,
    Where,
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
from rareflow.model.declarations import Field
from rareflow.model.graph import Coordinate, Node
from rareflow.problem import Array

if TYPE_CHECKING:
    from rareflow.compiler.lowering.scopes import Rule


# Gauss's rule of so many points follows a rate of shocks through three cycles in a step.
_POINTS_OF_RATE = 12


def _over(context: Context, node: Node, scope: Scope) -> Rule:
    kind, coordinate = node.value
    if site := context.at_site(node, scope):
        return (yield node.args[0], site)
    terms, grid = context.terms, context.grid(coordinate)
    context.gridded.add(coordinate)
    grid = grid.part(grid.ranks >= context.variant.stride // 2)
    if coordinate in node.args[0].noise:
        # It is constant over a step, so the rule is exact if each step has both its ends to itself.
        ends = np.unique(grid.points)
        grid = Grid(np.repeat(ends, 2)[1:-1], np.tile([False, True], len(ends) - 1), grid.ranks)
        axis = fresh_axis(len(grid.points), scope.values())
        inner = context.within_steps(coordinate, axis, ends, grid.points)
    elif kind in ("integral", "cumulative") and len(jumps := fixed_jumps(context, coordinate, node.args[:1])):
        grid, axis, inner = _beside_jumps(context, coordinate, grid, jumps, scope)
    else:
        axis = fresh_axis(len(grid.points), scope.values())
        inner = context.on_grid(coordinate, grid, axis)
    body = yield node.args[0], {**scope, **inner}
    if kind == "integral":
        return terms.reduce("sum", terms.apply("multiply", body, terms.along(axis, grid.trapezoid)), axis)
    if kind != "cumulative":
        context.peaked.add(coordinate)
        return terms.reduce(kind[:3], body, axis)
    running = terms.make(RunningIntegral(axis), [terms.spread(body, axis), inner[coordinate]])
    now = position_along(context, coordinate, scope)
    if not now.is_constant:
        raise ModelError("random-structure", "cumulative() needs a fixed position")
    place = np.round(np.interp(now.value, grid.points, np.arange(axis.size)), 9)
    below, above, share = (terms.constant(v, now.axes) for v in (np.floor(place), np.ceil(place), place % 1))
    low = terms.take(running, axis, below)
    if not share.value.any():
        return low
    rise = terms.apply("subtract", terms.take(running, axis, above), low)
    return terms.apply("add", low, terms.apply("multiply", share, rise))


def _beside_jumps(
    context: Context, coordinate: Coordinate, grid: Grid, jumps: Array, scope: Scope
) -> tuple[Grid, Axis, Scope]:
    """With a point on either side of each jump, at which processes keep the value of their nearest point."""
    terms, own = context.terms, grid.points
    extra = (jumps[:, None] + BESIDE * (own[-1] - own[0]) * np.array([-1, 1])).ravel()
    after = np.searchsorted(own, extra)
    rows = np.append(np.arange(len(own)), after - (extra - own[after - 1] < own[after] - extra))
    order = np.argsort(points := np.append(own, extra), kind="stable")
    nearest, axis = grid.part(rows[order]), fresh_axis(len(points), scope.values())
    inner, position = context.on_grid(coordinate, nearest, axis), terms.along(axis, points[order])
    stage = terms.make(Stage(position, inner[coordinate], (), ()), axes=(axis,))
    return (
        replace(nearest, points=points[order]),
        axis,
        {**inner, coordinate: position, (coordinate, STAGE): stage},
    )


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


def position_along(context: Context, coordinate: Coordinate, scope: Scope) -> Term:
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
    if field.train == "noise":
        stage = stage_in(scope, field.coordinates[0])
        assert stage is not None and stage.span
        score = terms.make(FieldReading(field, None, stage.span, False), axes=union(stage.span), random=True)
        return (yield from mapped(context, field, score, scope))
    # A process costs a normal for each point at which it is read, so it is not moved off the grid.
    stages = {axis: stage_in(scope, axis) for axis in field.coordinates}
    positions = [
        stage.on_grid if stage else position_along(context, axis, scope) for axis, stage in stages.items()
    ]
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
    is_shocks = field.train == "shocks"
    known = (yield from _mean_rate(context, field, positions[0], scope)) if is_shocks else {}
    value = yield from mapped(context, field, score, scope, known)
    if not (now and is_shocks and field.coordinates[0].is_time):
        return value
    # The event meets a shock once, as its step starts.
    steps = terms.constant(_steps_into(context, field.coordinates[0], position.aligned(frame)), frame)
    is_past = terms.apply("max", terms.apply("abs", terms.apply("subtract", steps, positions[0])), left)
    return terms.make(Where(), [is_past, value, terms.constant(0.0)])


def _mean_rate(context: Context, shocks: Field, steps: Term, scope: Scope) -> Rule:
    """Over each of these steps, if the rate changes."""
    terms, (coordinate,), rate = context.terms, shocks.coordinates, shocks.arguments["rate"]
    if coordinate not in rate.free:
        return {}
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS_OF_RATE)
    axis, start = fresh_axis(len(nodes), [*scope.values(), steps]), context.interval(coordinate)[0]
    places = terms.apply("add", steps, terms.along(axis, (nodes + 1) / 2))
    position = terms.constant(start + context.step(coordinate) * places.value, places.axes)
    rates = yield rate, {**scope, coordinate: position, (coordinate, LEFT): terms.constant(0.0)}
    return {"rate": terms.reduce("sum", terms.apply("multiply", rates, terms.along(axis, weights / 2)), axis)}


def _steps_into(context: Context, coordinate: Coordinate, points: Array) -> Array:
    return np.round((points - context.interval(coordinate)[0]) / context.step(coordinate), 6)


def _step(context: Context, node: Node, scope: Scope) -> Rule:
    yield from ()
    return context.terms.constant(context.step(node.value))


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
    "step": Translation(_step, Trait.NONE),
    "path": Translation(_path, Trait.NONE),
    "extern": Translation(_extern, Trait.CALLS_SOLVER),
}
