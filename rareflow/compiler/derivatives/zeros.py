"""Which numbers have no true zero, as a temperature in °C has none. Their elasticity says little."""

from __future__ import annotations

import re
from collections import defaultdict

from rareflow.model.declarations import Declarations, Param
from rareflow.model.graph import Named, Node

_DEGREES = re.compile(r"#.*([°º]\s*[CF]\b|℃|℉|\bdeg(rees?)?\s*[CF]\b|(?i:celsius|fahrenheit))")
_ZEROS_OF_TEMPERATURE = (273, 273.15, 459.67)


def without_zero(declared: Declarations) -> set[Named]:
    """Those whose comment names such a scale, and inputs that the model reads only beside a constant.

    A param is often a size less an allowance, so there the constant must be that of a temperature.
    """
    roots = [*(failure.condition for failure in declared.failures), *declared.observed]
    offsets: dict[Named, list[float | None]] = defaultdict(list)
    for node in declared.reachable(roots):
        for arg in node.args:
            if arg.op in ("input", "field", "param"):
                offsets[arg.value].append(_offset(node, arg))
    lines = (declared.source or "").split("\n")
    owners: list[Named] = [*declared.inputs, *declared.fields, *declared.params]
    found = {
        owner
        for owner in owners
        if owner.span and owner.span.line <= len(lines) and _DEGREES.search(lines[owner.span.line - 1])
    }
    for owner, own in offsets.items():
        is_temperature = any(offset in _ZEROS_OF_TEMPERATURE for offset in own)
        if is_temperature or (None not in own and not isinstance(owner, Param)):
            found.add(owner)
    return found


def _offset(node: Node, arg: Node) -> float | None:
    """The size of the constant that this adds to its argument, or takes it from."""
    if node.op not in ("add", "subtract"):
        return None
    (other,) = [each for each in node.args if each is not arg] or [arg]
    return abs(other.value) if other.op == "constant" and other.value else None
