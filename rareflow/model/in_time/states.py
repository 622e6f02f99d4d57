"""What `state`, `rate` and `next` declare, and the checks of it that need no numbers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

from rareflow.errors import ModelError
from rareflow.model import limits
from rareflow.model.declarations import STATED_ONCE, Declarations, Level, State, Update
from rareflow.model.expressions import constructors
from rareflow.model.expressions.notation import to_text
from rareflow.model.graph import Coordinate, Node, postorder, refuse_noise


def declare_state(
    declared: Declarations,
    name: str,
    axis: Node,
    size: int | None,
    start: Node | None,
    lower: Node | None = None,
    upper: Node | None = None,
) -> State:
    time = constructors.coordinate_of(axis, f"the argument of '{name}'")
    if not time.is_time:
        raise ModelError(
            "not-a-coordinate", f"a state runs along time, and '{time.name}' is an axis of space"
        )
    if start is None:
        raise ModelError("arguments", f"the state '{name}' needs its start", "write start=0, or any number")
    count = sum(each.size or 1 for each in declared.states) + (size or 1)
    limits.whole_number(count, "the number of states, with all their components,", 1, limits.STATES)
    parts = {"start": start, "lower": lower, "upper": upper}
    for key, node in parts.items():
        if node is not None:
            what = f"'{key}' of '{name}'"
            parts[key] = refuse_noise(_fitting(node, size, what, None if key == "start" else time))
            if states_in(declared, [node]):
                hint = None if key == "start" else "hold it in its rate instead, with where(...)"
                raise ModelError("state", f"{what} cannot depend on a state", hint)
    return State(name, declared.span, time, size, parts["start"] or start, parts["lower"], parts["upper"])


def update_of(declared: Declarations, kind: Literal["rate", "next"], target: Node, value: Node) -> Update:
    if target.op != "state":
        whole = target.op == "item" and target.args[0].op == "state"
        hint = "give a vector all its components at once, as a list" if whole else None
        hint = hint or "declare one above, as in: state a(t), start=0"
        raise ModelError("state", f"{kind} takes a state, and '{to_text(target)}' is not one", hint)
    state = target.value
    if earlier := declared.updates.get(state):
        hint = f"it is on line {earlier.span.line}" if earlier.span else STATED_ONCE
        raise ModelError("duplicate", f"the state '{state.name}' already has a {earlier.kind}", hint)
    value = _fitting(value, state.size, f"the {kind} of '{state.name}'", state.time)
    if kind == "next":
        refuse_noise(value)
        if state.time.steps is None:
            message = f"with next, the grid is part of the model, so '{state.time.name}' needs its steps"
            raise ModelError("state", message, f"write: time {state.time.name} in [0, 50], steps=50")
    return Update(kind, value, declared.span)


def _fitting(node: Node, size: int | None, what: str, time: Coordinate | None) -> Node:
    """A number, or one for each component, that depends on no coordinate but this."""
    constructors.number(node)
    if node.op == "table" or (size and node.size not in (None, size)):
        raise ModelError("length-mismatch", f"{what} must be one value, or a list of {size or 1}")
    for variable in node.free:
        if variable is not time and not isinstance(variable, Level):
            hint = f"say where to take it, as in at(..., {variable.name}=0)"
            raise ModelError("free-coordinate", f"{what} cannot depend on '{variable.name}'", hint)
    return node if size and node.size else constructors.scalar(node, what)


def states_in(declared: Declarations, roots: Iterable[Node]) -> list[State]:
    """Those that the roots depend on, in the order of their declaration."""
    if not declared.states:
        return []
    reached = {node.value for node in declared.reachable(roots) if node.op == "state"}
    return [state for state in declared.states if state in reached]


def brownian_axes(declared: Declarations, roots: Iterable[Node]) -> set[Coordinate]:
    """Those along which the roots read an integral of white noise itself, which has no slope."""
    axes: set[Coordinate] = set()
    for node in postorder(roots, lambda node: node.args):
        axes |= declared.updates[node.value].value.noise if node.op == "state" else node.noise
    return axes


def require_updates(declared: Declarations) -> None:
    for state in declared.states:
        if state not in declared.updates:
            hint = f"add a line below it: rate {state.name} = ..., or next {state.name} = ..."
            raise ModelError("state", f"the state '{state.name}' has no rate and no next", hint, state.span)
