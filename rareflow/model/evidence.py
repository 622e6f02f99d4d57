"""What `observe` declares, and the checks of it that need no numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from rareflow.distributions import Distribution
from rareflow.distributions.families.unbounded import Normal
from rareflow.errors import ModelError
from rareflow.model.declarations import Declarations, Measurement
from rareflow.model.expressions import constructors
from rareflow.model.graph import Index, Node

_EXAMPLE = "observe 0.021 ~ Normal(mean=deflection, std=0.002)"


class Exactly(Normal):
    """The law of a reading that has no error."""

    def __init__(self, value: Node) -> None:
        self._leaves = {"mean": value}

    def _describe(self, text: Mapping[str, str]) -> str:
        return text["mean"]


def next_name(declared: Declarations) -> str:
    return f"observe[{len(declared.measurements)}]"


def observed_condition(node: Node) -> Node:
    node = constructors.condition(node)
    node = constructors.reduce("all", [node]) if node.size else constructors.scalar(node, "")
    _require_placed([node])
    return node


def exact_reading(declared: Declarations, equality: Node) -> Measurement:
    reading, values = equality.args
    _require_placed([reading, values])
    if reading.size != values.size:
        message = "an exact reading takes one value for each position"
        raise ModelError("length-mismatch", message, "write, say, observe c([2, 5]) == [31, 35]")
    return Measurement(next_name(declared), declared.span, Exactly(reading), {"mean": reading}, values)


def require_measured(values: Node) -> None:
    if values.random or values.free or values.op == "table":
        hint = f"the measured number comes first, and the model's quantity is in its distribution: {_EXAMPLE}"
        raise ModelError("measurement", "a measurement is a constant, or a list of constants", hint)
    constructors.number(values)


def measurement(
    declared: Declarations, values: Node, law: Distribution, arguments: dict[str, Node], censored: Node | None
) -> Measurement:
    _require_placed(list(arguments.values()))
    if not any(argument.random for argument in arguments.values()):
        message = "the distribution of this measurement depends on no random input, so it tells nothing"
        raise ModelError("measurement", message, f"write, say, {_EXAMPLE}")
    if censored is not None:
        if not censored.condition or censored.random or censored.free or censored.op == "table":
            hint = 'write, say, censored=tests["result"] == "RunOut"'
            raise ModelError("measurement", "censored= takes conditions on the data alone", hint)
        constructors.condition(censored)
        if censored.size not in (None, values.size):
            message = f"censored= has {censored.size:,} conditions, for {values.size or 1:,} values"
            raise ModelError("length-mismatch", message)
    return Measurement(next_name(declared), declared.span, law, arguments, values, censored)


def refuse_loose_variables(node: Node) -> None:
    for variable in node.free:
        if isinstance(variable, Index):
            raise ModelError("free-coordinate", f"'{variable.name}' has no meaning outside its kernel or sum")


def _require_placed(nodes: Sequence[Node]) -> None:
    for node in nodes:
        refuse_loose_variables(node)
        for coordinate in node.coordinates:
            name = coordinate.name
            raise ModelError(
                "free-coordinate",
                f"the observation does not say at which '{name}' it was made",
                f"write at(..., {name}=10) for one point, or maximum(..., {name}) for the whole interval",
            )
