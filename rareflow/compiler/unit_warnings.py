"""Warnings about numbers that are valid, but look like degrees or percentages."""

from __future__ import annotations

import math

import numpy as np

from rareflow.compiler.lowering.lowering import Lowering
from rareflow.distributions import realise
from rareflow.errors import ModelError
from rareflow.model.declarations import Uncertain
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.graph import Node, postorder

_ARITHMETIC = ("add", "subtract", "multiply", "divide", "negative")
# Permeabilities and fatigue lives reach a c.o.v. of 3 or so.
_LARGEST_COV = 5


def unit_warnings(lowering: Lowering, roots: list[Node]) -> list[str]:
    """For all that the `roots` depend on."""
    angles = lowering.declared.constant_angles
    warnings = [_angle_warning(name, value) for name, value in angles.items() if _past_a_turn(value)]
    for node in lowering.declared.reachable(roots):
        if node.op in ("sin", "cos", "tan") and (found := _in_degrees(lowering, node.args[0])):
            warnings.append(_angle_warning(*found))
        elif node.op in ("input", "field") and "cov" in node.value.arguments:
            cov = _typical(lowering, node.value.arguments["cov"])
            if cov >= _LARGEST_COV:
                warnings.append(
                    f"{node.value.name} has cov={cov:g}, which is {cov:,.0%}. "
                    f"For {cov:g}%, write cov={cov / 100:g}."
                )
    return list(dict.fromkeys(warnings))


def _past_a_turn(angle: float) -> bool:
    return math.tau < abs(angle) <= 360


def _angle_warning(name: str, value: float) -> str:
    return f"An angle of about {value:.3g} is taken as radians. If it is in degrees, write radians({name})."


def _in_degrees(lowering: Lowering, angle: Node) -> tuple[str, float] | None:
    """The one name in an angle such as 45 + phi / 2, if it and the angle are both past a full turn.

    A phase such as omega * t has two names, and may well be that large.
    """
    parts = list(postorder([angle], lambda node: node.args if node.op in _ARITHMETIC else ()))
    names = [node for node in parts if node.op not in (*_ARITHMETIC, "constant")]
    if len(names) != 1 or names[0].op not in ("param", "input", "field"):
        return None
    values = {names[0]: _typical(lowering, names[0])}
    with np.errstate(all="ignore"):
        for node in parts:
            if node.op == "constant":
                values[node] = node.value
            elif node.op in _ARITHMETIC:
                values[node] = float(OPERATIONS[node.op].numpy(*(values[arg] for arg in node.args)))
    if all(_past_a_turn(values[node]) for node in (names[0], angle)):
        return names[0].value.name, values[names[0]]
    return None


def _typical(lowering: Lowering, node: Node) -> float:
    """A fixed number, or the median of an input or field that has fixed arguments. Otherwise NaN."""
    if node.size is None and not (node.random or node.free):
        return lowering.number(node)
    owner = node.value
    if not isinstance(owner, Uncertain) or any(
        part.random or part.free or part.size for part in owner.arguments.values()
    ):
        return math.nan
    try:
        law = realise(owner.distribution, {key: lowering.number(a) for key, a in owner.arguments.items()})
    except ModelError:
        # The compiler reports it, where it matters.
        return math.nan
    with np.errstate(all="ignore"):
        return float(law.from_normal(0.0))
