"""`explain`: what the compiler made of a model. It runs no solver and makes no call."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

from rareflow.console import legible
from rareflow.estimators.choice import DEFAULT, LEARNING
from rareflow.model.builder import Model, declarations
from rareflow.model.listing import design_lines, names_of
from rareflow.studies.run.preparation import Prepared, design_formulas, prepare
from rareflow.studies.run.settings import Keywords, settings_for


def checked(model: Model, keywords: Keywords) -> Prepared:
    """Compile all that a run would, so that every error shows."""
    prepared = prepare(declarations(model), settings_for(declarations(model), keywords))
    prepared.compiled.check()
    prepared.windows()
    declared = prepared.declared
    for target in declared.targets:
        if target.every:
            prepare(
                declared, replace(prepared.settings, event=target.event, during=None, every=target.every)
            ).windows()
    if declared.objective:
        design_formulas(declared, prepared.settings).check()
    return prepared


def _periods(prepared: Prepared) -> list[str]:
    if not (windows := prepared.windows()):
        return []
    count, start, end = len(windows), windows[0][0], windows[-1][1]
    return [
        f"{count} window{'s' * (count > 1)} from {start:g} to {end:g}, each given survival until it opens",
        *prepared.calendar().describe(prepared.declared, prepared.settings),
    ]


def _by_method(prepared: Prepared) -> list[str]:
    if prepared.choice.method is LEARNING:
        return [
            "They are found on the surrogate, at no call. A param that goes into the solver takes about 16, "
            "and the first as many again."
        ]
    if prepared.settings.method != DEFAULT.name or prepared.declared.externs:
        return []
    return [
        "With no extern, auto first tries lines: failing samples slide to the limit state, and show how fast "
        "θ moves it. Where lines do not serve, it uses what follows."
    ]


def explain(model: Model, /, **keywords: Unpack[Keywords]) -> str:
    """The transform to standard normal space, the method with its reason, and the score functions.

    It runs no solver, and evaluates no sample.

    Args:
        model: The model.
        **keywords: Those of `estimate`, for the run that is to be explained.

    Returns:
        The text that `rareflow explain` prints.

    Raises:
        ModelError: If the model or a setting is not valid.

    Examples:
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Normal(mean=10, std=2))
        >>> m.failure(load > m.param("strength", 16))
        >>> rf.explain(m).splitlines()[0]
        'Transform: dimension 1 in standard normal space'
    """
    prepared = checked(model, keywords)
    compiled, choice, title = prepared.compiled, prepared.choice, prepared.declared.title
    warnings, lines = compiled.warnings(), compiled.explanation()
    sections = {
        f"Transform: dimension {compiled.outline.dimensions[-1]} in standard normal space": lines.transform,
        "Event": lines.event,
        "Periods": _periods(prepared),
        "Design": design_lines(prepared.declared, names_of(prepared.declared)),
        f"Method: {choice.method.name}": [choice.reason],
        "Sensitivities: dP/dθ = P · E[score | failure], where a score holds": [
            *_by_method(prepared),
            *lines.scores,
        ],
        "Warnings": warnings,
    }
    blocks = [title] if title else []
    blocks += ["\n  ".join([heading, *body]) for heading, body in sections.items() if body]
    return legible("\n\n".join(blocks))
