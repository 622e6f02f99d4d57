"""Shocks are drawn step by step. What that asks of the grid, and where it would mislead."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.program.terms import Axis
from rareflow.errors import ModelError
from rareflow.model.declarations import Field
from rareflow.model.graph import Coordinate, Node, postorder

# The most steps that the ends of a window may ask for; and how far from a point, in steps, an end may lie.
_MOST_STEPS, _SLACK = 4000, 1e-6
# A sum may lose this share of its shocks. An elasticity of 10 makes that 2% of P.
_LOST = 0.002


def _shocks_in(nodes: Iterable[Node]) -> list[Field]:
    return [node.value for node in nodes if node.op == "field" and node.value.train == "shocks"]


def _fitting_steps(lowering: Lowering, coordinate: Coordinate, moments: Iterable[float]) -> int:
    """The fewest that have a point at each of these moments, as far as they are round ones."""
    start, end = lowering.interval(coordinate)
    shares = (Fraction((moment - start) / (end - start)).limit_denominator(_MOST_STEPS) for moment in moments)
    return math.lcm(*(share.denominator for share in shares))


def steps_for_shocks(lowering: Lowering, coordinate: Coordinate, steps: int) -> int:
    """At least so many, with points at a window's ends and, for periods, at the whole units of time."""
    if not (coordinate.is_time and any(field.train == "shocks" for field in lowering.declared.fields)):
        return steps
    start, end = lowering.interval(coordinate)
    units = [start + 1] * ((end - start) % 1 == 0 and end - start <= _MOST_STEPS)
    base = _fitting_steps(lowering, coordinate, [*units, *(lowering.variant.during or ())])
    return base * math.ceil(steps / base) if base <= _MOST_STEPS else steps


def _summed(lowering: Lowering, roots: Sequence[Node]) -> Iterator[tuple[Field, bool]]:
    """Shocks that add to a state or an integral, each with whether it then acts for as long as its step."""

    def adding(node: Node) -> Sequence[Node]:
        return () if node.condition or node.op == "max" or node.value == "max" else node.args

    for node in lowering.declared.reachable(roots):
        if node.op == "state":
            update = lowering.declared.updates[node.value]
            body, is_integrated = update.value, update.kind == "rate"
        elif node.op == "over" and node.value[0] in ("integral", "cumulative"):
            body, is_integrated = node.args[0], True
        else:
            continue
        parts = list(postorder([body], adding))
        lasts = is_integrated and not any(part.op == "step" for part in parts)
        yield from ((field, lasts) for field in _shocks_in(parts))


def require_steps_of_shocks(lowering: Lowering, roots: Sequence[Node]) -> None:
    for field, _ in _summed(lowering, roots):
        if (axis := field.coordinates[0]).steps is None:
            message = (
                f"a sum of the shocks '{field.name}' depends on the grid, so '{axis.name}' needs its steps"
            )
            hint = "each shock lasts one step, and only the largest in a step counts"
            raise ModelError("state", message, hint, axis.span)
    time, window = lowering.declared.time, lowering.variant.during
    shocks = [each for each in _shocks_in(lowering.declared.reachable(roots)) if each.coordinates == (time,)]
    if time and window and shocks and not lowering.has_next:
        places = (np.array(window) - lowering.interval(time)[0]) / lowering.step(time)
        if np.abs(places - np.rint(places)).max() > _SLACK:
            raise ModelError(
                "bad-setting",
                f"the window {window[0]:g}:{window[1]:g} cuts a step of the shocks '{shocks[0].name}'",
                f"make steps a multiple of {_fitting_steps(lowering, time, window)}",
                time.span,
            )


def shock_warnings(lowering: Lowering, roots: Sequence[Node]) -> Iterator[str]:
    for field, lasts in dict.fromkeys(_summed(lowering, roots)):
        (axis,), name = field.coordinates, field.name
        if lasts:
            yield (
                f"Each shock of {name} acts for one whole step, of {lowering.step(axis):g}, so P depends on "
                f"the steps. For a jump by the shock's size, write {name} / step({axis.name})."
            )
        # In a step that expects few, half that number is the share that hide behind a larger one.
        if (lost := _highest_rate(lowering, field) * lowering.step(axis) / 2) > _LOST:
            needed = float(f"{lowering.steps(axis) * lost / _LOST:.2g}")
            yield (
                f"Only the largest shock of {name} in each step counts, so their sum lacks about "
                f"{1 + math.expm1(-2 * lost) / (2 * lost):.1%} of them. P can be too low by ten times that "
                f"share or more, which its bias does not show. About {needed:.0f} steps would mend that."
            )


def _highest_rate(lowering: Lowering, shocks: Field) -> float:
    """With random inputs at their medians."""
    typical, (axis,) = Lowering(lowering.declared, lowering.variant, lowering.level), shocks.coordinates
    typical.frozen, grid = 0.0, lowering.grid(axis)
    rate = typical.lower(shocks.arguments["rate"], typical.on_grid(axis, grid, Axis(0, len(grid.points))))
    return float(rate.value.max()) if rate.is_constant else 0.0
