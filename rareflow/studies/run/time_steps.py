"""Whether the steps of time are short enough for the states, before a run and on its failing paths."""

from __future__ import annotations

import math

from rareflow.errors import ModelError
from rareflow.problem import Array, GridAxis, StepCheck
from rareflow.studies.run.preparation import Prepared, prepare
from rareflow.studies.run.session import Session

# The median of so many paths is judged.
PATHS = 7
# A step is too long if it exceeds the system's shortest time scale, and half of it also gives other paths.
# Neither is enough: a fast lag may follow a slow load exactly, and chaos parts two paths at any step.
_TOO_LONG = StepCheck(pace=1.0, error=0.02)
# The same for a first grid, which would otherwise be refined after a whole run.
_LONG = StepCheck(pace=0.35, error=0.002)


def with_sound_steps(session: Session, prepared: Prepared) -> Prepared:
    """With more steps if the model leaves them open, and plain paths need them."""
    while (axis := _axis_of_rates(prepared)) and (check := _checked(session, prepared, None)):
        if not (axis.free and axis.steps < axis.most_steps and check.exceeds(_LONG)):
            _refuse(prepared, axis, check, "")
            break
        finer = min(axis.steps * 2 ** max(1, math.ceil(math.log2(check.pace))), axis.most_steps)
        steps = prepared.compiled.outline.free_steps | {axis.name: finer}
        prepared = prepare(prepared.declared, prepared.settings, steps)
    return prepared


def require_sound_steps(session: Session, prepared: Prepared, failing: Array | None = None) -> None:
    """On these paths, or else on plain ones."""
    if (axis := _axis_of_rates(prepared)) and (check := _checked(session, prepared, failing)):
        _refuse(prepared, axis, check, "" if failing is None else " on the paths that fail")


def _axis_of_rates(prepared: Prepared) -> GridAxis | None:
    return next((axis for axis in prepared.compiled.outline.grids if axis.has_rates), None)


def _checked(session: Session, prepared: Prepared, points: Array | None) -> StepCheck | None:
    if points is None:
        points = session.stream().standard_normal((PATHS, prepared.compiled.outline.dimensions[-1]))
    with session.stoppable():
        return prepared.problems(session).check_steps(points)
    return None


def _refuse(prepared: Prepared, axis: GridAxis, check: StepCheck, where: str) -> None:
    if not check.exceeds(_TOO_LONG):
        return
    start, end = prepared.compiled.life()
    step, time = (end - start) / axis.steps, prepared.declared.time
    needed = float(f"{axis.steps * check.pace / _LONG.pace:.2g}")
    hint = f"write steps={needed:.0f} or more" + ", or leave steps out" * (
        needed <= axis.most_steps and not axis.free
    )
    raise ModelError(
        "step-too-long",
        f"a step of {step:.3g} is too long for '{check.state}'{where}: the system decays or swings "
        f"within {step / check.pace:.3g}, and half the step gives other paths",
        f"{hint}.\nIf its fastest part only follows the rest, write that part's balance in place of its rate",
        time.span if time else None,
    )
