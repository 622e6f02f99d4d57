"""The figures by which an engineer knows an input: its mean, its spread and its characteristic value."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.scopes import COMPONENT, Scope
from rareflow.compiler.program.terms import Axis
from rareflow.distributions import invalid, is_discrete, realise, step_scale
from rareflow.model.declarations import Field, Input
from rareflow.model.listing import distribution_text, names_of
from rareflow.problem import Array, InputFacts

# The steps of the midpoint rule over normal scores. A law that jumps needs fine ones for three digits.
_REACH, _SMOOTH_STEP, _JUMPING_STEP = 8, 0.02, 0.0005
# If the scores beyond this hold more than that share of the variance, there is none to speak of.
_FAR, _ENDLESS = 7, 0.01
# More inputs than this fill no table.
_MOST_INPUTS = 200
_FRACTILES = (0.05, 0.95)
_LOCATIONS = ("mean", "loc", "median", "mu_log", "characteristic")
_STEP = 1e-4


def input_facts(lowering: Lowering) -> dict[str, InputFacts]:
    declared, names = lowering.declared, names_of(lowering.declared)
    owners: list[Input | Field] = [*declared.written_inputs, *declared.fields]
    found = {}
    for owner in owners[:_MOST_INPUTS]:
        arguments = _arguments(lowering, owner)
        text = distribution_text(owner, names)
        found[owner.name] = InputFacts(text) if arguments is None else _facts(owner, text, arguments)
    return found


def _arguments(lowering: Lowering, owner: Input | Field) -> dict[str, Array] | None:
    """Those of each component. None if they are random, or depend on a coordinate or its grid."""
    if any(node.random or node.coordinates for node in owner.arguments.values()):
        return None
    if isinstance(owner, Field) and owner.train in ("noise", "shocks"):
        return None
    size = owner.size if isinstance(owner, Input) else None
    scope: Scope = {COMPONENT: lowering.terms.along(Axis(0, size or 1))}
    return {key: term.value.ravel() for key, term in lowering.run(lowering.arguments(owner, scope)).items()}


@np.errstate(all="ignore")
def _facts(owner: Input | Field, text: str, arguments: Mapping[str, Array]) -> InputFacts:
    characteristic = arguments.get("characteristic")
    is_alike = all(np.ptp(values) == 0 for values in arguments.values())
    numbers = {key: float(values.mean()) for key, values in arguments.items()}
    if invalid(owner.distribution, numbers).any():
        return InputFacts(text)
    mean, std = _moments(owner, numbers)
    shifts = {}
    for key in (key for key in _LOCATIONS if key in numbers and std):
        step = _STEP * step_scale(owner.distribution, numbers, key)
        moved = numbers | {key: numbers[key] + step}
        if (
            std
            and not invalid(owner.distribution, moved).any()
            and (rise := _moments(owner, moved)[0] - mean)
        ):
            shifts[key] = std * step / rise
    if not is_alike:
        return InputFacts(text, characteristic=characteristic, shifts=shifts)
    low, high = realise(owner.distribution, numbers).from_normal(special.ndtri(_FRACTILES)).tolist()
    return InputFacts(text, mean if std is not None else None, std, (low, high), characteristic, shifts)


def _moments(owner: Input | Field, numbers: Mapping[str, float]) -> tuple[float, float | None]:
    step = _JUMPING_STEP if is_discrete(owner.distribution) else _SMOOTH_STEP
    scores = np.arange(-_REACH, _REACH, step) + step / 2
    weights = special.softmax(-(scores**2) / 2)
    values = realise(owner.distribution, numbers).from_normal(scores)
    mean = float(weights @ values)
    parts = weights * (values - mean) ** 2
    has_variance = parts[np.abs(scores) > _FAR].sum() <= _ENDLESS * parts.sum() < math.inf
    return mean, math.sqrt(parts.sum()) if has_variance else None
