"""How states are lowered: one step of all of them is written out as terms, and a `Scan` repeats it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from rareflow.compiler.lowering.context import Context, Translation
from rareflow.compiler.lowering.coordinate_rules import position_along
from rareflow.compiler.lowering.jumps import integration_times
from rareflow.compiler.lowering.scopes import COMPONENT, EVIDENCE, Scope, stage_in
from rareflow.compiler.program.inner.body import Body
from rareflow.compiler.program.inner.scan import Scan, StateReading
from rareflow.compiler.program.primitives import Placeholder
from rareflow.compiler.program.terms import STEP_RANK, Axis, Term, Trait, union
from rareflow.errors import ModelError
from rareflow.model.declarations import State
from rareflow.model.graph import Node
from rareflow.problem import Array

if TYPE_CHECKING:
    from rareflow.compiler.lowering.scopes import Rule

Values = Mapping[State, Term]

# A rate is read this share of a step inside its ends, so that a jump at an instant belongs to one side.
_INSIDE = 1e-9
# A time that is nearer to an instant, in steps, is that instant.
_DIGITS_OF_PLACE = 6


def _state(context: Context, node: Node, scope: Scope) -> Rule:
    state, terms = node.value, context.terms
    stage = stage_in(scope, state.time)
    if stage and (value := dict(stage.states).get(state)):
        return terms.components(value, _axis_of(state), scope[COMPONENT]) if state.size else value
    if context.is_scanning:
        hint = "an integral or a running maximum is a state of its own, and a delay a chain of them"
        raise ModelError("state", f"a rate or a next reads '{state.name}' at the current instant only", hint)
    position = position_along(context, state.time, scope)
    if not position.is_constant:
        raise ModelError("random-structure", "a state cannot be read at a random position")
    context.is_scanning = True
    try:
        history = yield from _Scheme(context, state).history()
    finally:
        context.is_scanning = False
    scan, times = history.op, history.op.times.value.ravel()
    places = np.round(np.interp(position.value, times, np.arange(len(times))), _DIGITS_OF_PLACE)
    is_stepwise = context.declared.updates[state].kind == "next"
    instants = terms.constant(np.floor(places) if is_stepwise else places, position.axes)
    wanted = scope[COMPONENT] if state.size else terms.constant(0.0)
    rows = terms.constant(scan.rows[state][0] + wanted.value, wanted.axes)
    return terms.make(
        StateReading(rows, instants, EVIDENCE in scope), [history], axes=union([rows, instants])
    )


def _axis_of(state: State) -> Axis:
    return Axis(0, state.size or 1)


class _Scheme:
    """The classical Runge-Kutta scheme for the rates, during which the states with a `next` stand still."""

    def __init__(self, context: Context, first: State) -> None:
        self._context, self._terms, self._time = context, context.terms, first.time
        self._states, self._updates = context.states, context.declared.updates
        self._continuous = [state for state in self._states if self._updates[state].kind == "rate"]
        self._times = integration_times(context)
        self._axis = Axis(STEP_RANK, len(self._times) - 1)
        self._lengths = np.diff(self._times)

    def history(self) -> Rule:
        terms, states, starts = self._terms, self._states, {}
        at_start = self._context.at_moment(self._time, self._times[0])
        for state in states:
            start = yield state.start, self._with_components(state, {})
            starts[state] = self._spread(state, (yield from self._bounded(state, start, at_start)))
        if any((state.lower or state.upper) and self._updates[state].value.noise for state in states):
            # A bound that noise runs against takes a running extreme of that noise.
            self._context.peaked.add(self._time)
        now = {state: terms.make(Placeholder(state), axes=self._axes(state), random=True) for state in states}
        rates = yield from self._rates(0.0, _INSIDE, now)
        then, parts = dict(now), 2 if self._context.variant.finer else 1
        for part in range(parts):
            then = yield from self._runge_kutta(part / parts, 1 / parts, then)
        for state in states:
            if state not in self._continuous:
                scope = self._with_components(state, self._stage(0.0, 0.0, now))
                value = yield self._updates[state].value, scope
                then[state] = yield from self._bounded(state, value, self._stage(1.0, 0.0, {}))
        outputs = [
            (state, each.get(state, terms.constant(0.0))) for each in (then, rates) for state in states
        ]
        body = Body(
            tuple(terms.spread(self._spread(state, value), self._axis) for state, value in outputs),
            tuple(now.values()),
        )
        if Trait.CALLS_SOLVER in body.traits:
            hint = "tabulate the solver and use interp(), or hand it the whole history with path()"
            raise ModelError("solver-in-loop", "a rate or a next cannot call a solver with a state", hint)
        instants = Axis(STEP_RANK, len(self._times))
        scan = Scan(tuple(states), body, terms.along(instants, self._times))
        components = Axis(0, sum(map(len, scan.rows.values())))
        return terms.make(scan, [*starts.values(), *body.captured], axes=(components, instants))

    def _runge_kutta(self, begins: float, share: float, values: Values) -> Rule:
        """Over a share of each step, from where that `begins`."""
        apply, slopes = self._terms.apply, [(yield from self._rates(begins, _INSIDE, values))]
        for part, inwards in ((0.5, 0.0), (0.5, 0.0), (1.0, -_INSIDE)):
            place = begins + part * share
            trial = yield from self._moved(values, slopes[-1], part * share, place)
            slopes.append((yield from self._rates(place, inwards, trial)))
        total = {}
        for state in self._continuous:
            first, second, third, fourth = (each[state] for each in slopes)
            middle = apply("multiply", self._terms.constant(2.0), apply("add", second, third))
            total[state] = apply("add", apply("add", first, fourth), middle)
        return (yield from self._moved(values, total, share / 6, begins + share))

    def _rates(self, place: float, inwards: float, values: Values) -> Rule:
        scope, rates = self._stage(place, inwards, values), {}
        for state in self._continuous:
            rates[state] = yield self._updates[state].value, self._with_components(state, scope)
        return rates

    def _moved(self, values: Values, rates: Values, share: float, place: float) -> Rule:
        """By these rates for a share of a step, within the bounds that hold at that place."""
        apply, moved = self._terms.apply, dict(values)
        for state, rate in rates.items():
            value = apply("add", values[state], apply("multiply", self._by_step(share * self._lengths), rate))
            moved[state] = yield from self._bounded(state, value, self._stage(place, 0.0, {}))
        return moved

    def _bounded(self, state: State, value: Term, scope: Scope) -> Rule:
        bounds = {}
        for name, node in (("max", state.lower), ("min", state.upper)):
            if node:
                bounds[name] = yield node, self._with_components(state, scope)
                value = self._terms.apply(name, value, bounds[name])
        if len(bounds) == 2:
            room = self._terms.apply("subtract", bounds["min"], bounds["max"])
            if room.is_constant and (room.value < 0).any():
                message = f"the lower bound of '{state.name}' lies above its upper one"
                raise ModelError("out-of-range", message, span=state.span)
        return value

    def _stage(self, place: float, inwards: float, values: Values) -> Scope:
        """At a share of each step."""
        times = (1 - place) * self._times[:-1] + place * self._times[1:]
        return self._context.within_steps(
            self._time, self._axis, self._times, times, inwards * self._lengths, tuple(values.items())
        )

    def _by_step(self, values: Array) -> Term:
        """Equal steps make one number, which is cheaper to multiply by."""
        if np.allclose(values, values[0], rtol=_INSIDE, atol=0.0):
            return self._terms.constant(values.mean())
        return self._terms.along(self._axis, values)

    def _axes(self, state: State) -> tuple[Axis, ...]:
        return (_axis_of(state), self._axis) if state.size else (self._axis,)

    def _with_components(self, state: State, scope: Scope) -> Scope:
        return {**scope, COMPONENT: self._terms.along(_axis_of(state))} if state.size else scope

    def _spread(self, state: State, value: Term) -> Term:
        return self._terms.spread(value, _axis_of(state)) if state.size else value


TRANSLATIONS = {"state": Translation(_state, Trait.INTEGRATES)}
