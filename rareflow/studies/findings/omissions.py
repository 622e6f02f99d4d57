"""Why a number gets no sensitivity. Each reason is worded to follow "There is no sensitivity to x:"."""

from __future__ import annotations

from rareflow.errors import RareflowError

IN_STEPS = "P changes with it in steps"
LOST_IN_NOISE = "its effect is lost in the solver's noise or rounding"


class Unmeasurable(Exception):
    """No method can show the effect of a number. The text is the reason."""


def reason(error: RareflowError | Unmeasurable) -> str:
    if isinstance(error, Unmeasurable):
        return str(error)
    return f"the model does not allow a small change ({error.message})"
