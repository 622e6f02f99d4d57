"""What `target`, `require`, `minimize` and `show` declare, and the checks of it that need no numbers."""

from __future__ import annotations

import numbers
from collections.abc import Mapping

from scipy import special

from rareflow.errors import ModelError, Span, did_you_mean
from rareflow.model.declarations import Declarations, Level, Stated, Target
from rareflow.model.expressions import constructors
from rareflow.model.graph import Node

# Below the first, P rounds to 1. The others are about the rarest event that the estimators reach.
_LEAST_BETA, _MOST_BETA, _LEAST_PROBABILITY = -8, 14, 1e-44
# A target β up to this is a probability under the wrong name, which nearly any design would meet.
_LIKE_A_PROBABILITY = 0.1


def target_of(
    beta: object,
    probability: object,
    every: float | None = None,
    event: object = None,
    span: Span | None = None,
) -> Target:
    if (beta is None) == (probability is None):
        raise ModelError(
            "bad-setting", "a target is either beta or probability", "write beta=3.8, or probability=1e-4"
        )
    if beta is not None and not (isinstance(beta, numbers.Real) and _LEAST_BETA < float(beta) < _MOST_BETA):
        message = f"the target beta must lie between {_LEAST_BETA} and {_MOST_BETA}, not at {beta!r}"
        raise ModelError("bad-setting", message)
    if beta is None and not (
        isinstance(probability, numbers.Real) and _LEAST_PROBABILITY < float(probability) < 1
    ):
        message = (
            f"the target probability must lie between {_LEAST_PROBABILITY} and 1, not at {probability!r}"
        )
        raise ModelError("bad-setting", message)
    if every is not None and not every > 0:
        raise ModelError("out-of-range", f"'every' is a positive length of time, not {every:g}")
    if not isinstance(event, str | None):
        raise ModelError("wrong-type", "'event' is the name of a failure, as a string", 'write event="shear"')
    if isinstance(beta, numbers.Real):
        return Target(float(beta), float(special.ndtr(-float(beta))), every, event, span)
    assert isinstance(probability, numbers.Real)
    return Target(-float(special.ndtri(float(probability))), float(probability), every, event, span)


def require_plausible(beta: float | None) -> None:
    if beta is not None and 0 < beta <= _LIKE_A_PROBABILITY:
        message = f"a beta of {beta:g} would allow failure about every second time"
        raise ModelError("bad-setting", message, f"for a failure probability, write probability={beta:g}")


def heading_of(given: Mapping[str, object]) -> dict[str, str]:
    for key, text in given.items():
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            raise ModelError("wrong-type", f"'{key}' is a text for the report", f'write {key}="..."')
    return {key: text if isinstance(text, str) else f"{text:g}" for key, text in given.items() if text != ""}


def range_of(name: str, value: float, ends: Node) -> tuple[float, float]:
    if ends.op != "vector" or ends.size != 2 or any(end.op != "constant" for end in ends.args):
        raise ModelError(
            "not-constant", f"the 'range' of '{name}' is two plain numbers", "write range=[400, 3000]"
        )
    low, high = (float(end.value) for end in ends.args)
    if not -float("inf") < low < high < float("inf"):
        raise ModelError(
            "out-of-range", f"the 'range' of '{name}' must be finite and run upwards, not [{low:g}, {high:g}]"
        )
    if not low <= value <= high:
        raise ModelError("out-of-range", f"'{name}' is {value:g}, outside its 'range' [{low:g}, {high:g}]")
    return low, high


def requirement(declared: Declarations, node: Node) -> Stated:
    _require_fixed(
        constructors.condition(node), "require", "a condition on random inputs is a failure, with a target"
    )
    if events_in(declared, node):
        hint = 'write it as in: target probability=1e-4, event="shear"'
        raise ModelError("design", "require takes no probability()", hint)
    return Stated(node, declared.span)


def objective(declared: Declarations, node: Node) -> Stated:
    node = constructors.scalar(constructors.number(node), "what is minimised")
    _require_fixed(node, "minimize", "an expected cost is written as in: area + 1e6 * probability()")
    for part in (part for part in declared.reachable([node]) if part.op in ("floor", "ceil", "sign")):
        if any(each.op == "param" and each.value.range for each in declared.reachable([part])):
            message = f"a search cannot follow a cost that jumps with {part.op}()"
            raise ModelError("design", message, "leave that out, and round the design afterwards")
    return Stated(node, declared.span)


def _require_fixed(node: Node, statement: str, hint: str) -> None:
    if node.random:
        raise ModelError("design", f"{statement} takes params and constants, and no random input", hint)
    for variable in node.free:
        raise ModelError("free-coordinate", f"{statement} cannot depend on '{variable.name}'")


def shown(name: str, node: Node) -> Node:
    constructors.number(constructors.flat(node))
    for variable in node.free:
        if not (isinstance(variable, Level) or getattr(variable, "is_time", False)):
            hint = f"define it at a point, or as maximum({name}, {variable.name}), and show that"
            raise ModelError("free-coordinate", f"'{name}' depends on '{variable.name}'", hint)
    if node.noise:
        raise ModelError("white-noise", "white noise has no value to show")
    return constructors.scalar(node, "") if node.open else node


def events_in(declared: Declarations, node: Node) -> list[str | None]:
    """Those whose `probability()` it reads. None is the whole system."""
    return [part.value for part in declared.reachable([node]) if part.op == "probability"]


def require_events(declared: Declarations) -> None:
    """Failures may be stated below their targets, so this waits for the whole model."""
    failures = {failure.name: failure for failure in declared.failures if failure.name}
    asked = [(target.event, target.span) for target in declared.targets]
    if declared.objective:
        asked += [(event, declared.objective.span) for event in events_in(declared, declared.objective.node)]
    for event, span in asked:
        if event is not None and event not in failures:
            hint = did_you_mean(event, failures) or "name one, as in: failure shear when ..."
            raise ModelError("unknown-name", f"no failure is named '{event}'", hint, span)
    for target in declared.targets:
        own = [failures[target.event]] if target.event else declared.failures
        if target.every and own and not any(failure.condition.coordinates for failure in own):
            message = "the target has periods, but its event does not depend on time"
            raise ModelError("design", message, "leave every= out", target.span)
