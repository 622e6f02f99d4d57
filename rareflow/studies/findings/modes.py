"""The probability of each named failure."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rareflow.compiler.evaluation.problems import CompiledProblem
from rareflow.estimators.choice import DEFAULT
from rareflow.problem import WHOLE
from rareflow.studies.findings.boundary import mean_given_failure
from rareflow.studies.run.conditional import Answer, Question
from rareflow.studies.run.preparation import prepare
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Settings

_MOST_OWN_RUNS = 8


def _alone(session: Session, problem: CompiledProblem, settings: Settings, cov: float) -> float | None:
    compiled = problem.compiled
    own = Question(session, prepare(compiled.declared, settings, compiled.variant.steps)).answer(cov).estimate
    return own.probability or 0.0 if own.finished and not own.doubts else None


def failure_modes(
    session: Session, settings: Settings, problem: CompiledProblem, answer: Answer, warnings: list[str]
) -> dict[str, float | None]:
    """From the system's failing samples. Without a solver, a mode with too few gets a run of its own."""
    compiled, estimate = problem.compiled, answer.estimate
    names = {k: failure.name for k, failure in enumerate(compiled.failures) if failure.name}
    if not names or len(compiled.failures) == 1 or estimate.failures is None or not estimate.probability:
        return dict.fromkeys(names.values(), estimate.probability)
    if design := estimate.design:
        statements = compiled.finest.statements
        masses = {
            name: [mass for mode, mass in design.by_mode.items() if mode != WHOLE and statements[mode] == k]
            for k, name in names.items()
        }
        # Where the origin fails, the search was for the system's safe side, which says nothing of a mode.
        return {
            name: min(sum(own), estimate.probability)
            if own
            else _alone(session, problem, replace(settings, event=name), settings.cov)
            if WHOLE in design.by_mode
            else None
            for name, own in masses.items()
        }
    modes: dict[str, float | None] = dict.fromkeys(names.values())
    rough, tolerated = [], max(2 * settings.cov, 0.1)
    with session.stoppable():
        sample = estimate.failures.thinned(round((1 if problem.timeline else 4) / settings.cov**2))
        for k, holds in enumerate(problem.statements_failing(sample.points)):
            share = mean_given_failure(sample, holds.astype(float))
            if k in names:
                modes[names[k]] = estimate.probability * share.value or None
                if np.count_nonzero(holds) < 20 or math.sqrt(share.variance) > tolerated * share.value:
                    rough.append(names[k])
    # In a window, a mode's own run would count paths that had already failed in another mode.
    own_runs = _MOST_OWN_RUNS if problem.cheap and not problem.opens and not session.stopped else 0
    for name in rough[:own_runs]:
        own = _alone(session, problem, replace(settings.by(DEFAULT), event=name), tolerated)
        if own is not None:
            modes[name] = min(own, estimate.probability)
            rough.remove(name)
    if rough:
        warnings.append(
            f"Few or no samples failed by {', '.join(rough)}, so the figure for such a mode is rough or "
            "missing. Run it alone with --event"
            + (", which disregards earlier failures in the other modes." if problem.opens else ".")
        )
    return modes
