"""Which method runs on a model, with which options, and why. All of it is settled before any call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from rareflow.errors import ModelError, did_you_mean
from rareflow.estimators import METHODS, auto
from rareflow.estimators.design_points import form
from rareflow.estimators.method import Levels, Method, Options
from rareflow.problem import Problem

# It serves every model, so side questions are put to it too.
DEFAULT = auto.METHOD
# The cheapest rough answer, and its options.
ROUGH, ROUGH_OPTIONS = form.FORM, {form.STARTS.name: 1}


@dataclass(frozen=True)
class Choice:
    method: Method
    options: Options
    reason: str

    def for_part(self, problem: Problem) -> tuple[Method, Options]:
        """The evidence of a time-variant event is static, and then the method may not fit it."""
        if self.method.needs == "time" and problem.timeline is None:
            return DEFAULT, {}
        return self.method, self.options


def require_fit(method: Method, *, in_time: bool, leveled: bool, observed: bool) -> None:
    """Refuse a method that cannot take a model of this kind, and name those that can."""

    def obstacle(method: Method) -> str | None:
        if method.needs == "time" and not in_time:
            return "needs an event that depends on time"
        if method.needs == "levels" and not leveled:
            return "needs a model with levels"
        if method.needs == "static" and in_time:
            return "cannot take an event that depends on time"
        if method.needs == "static" and observed:
            return "cannot condition on evidence"
        return None

    if found := obstacle(method):
        fitting = ", ".join(name for name, other in METHODS.items() if not obstacle(other))
        raise ModelError("method-does-not-fit", f"{method.name} {found}", f"these methods fit: {fitting}")


def uses_coarse_levels(method: Method, in_time: bool) -> bool:
    return method.needs == "levels" or (method is DEFAULT and not in_time)


def choose(
    asked: Method, options: Options, in_time: bool, levels: Levels, dimensions: Sequence[int]
) -> Choice:
    """`dimensions` has that of standard normal space on each of the `levels`."""
    match, options = auto.match(in_time, dimensions), dict(options)
    matches = f"model matches {match.method.name}, as {match.because}."
    if asked is not DEFAULT:
        choice = Choice(asked, options, f"{asked.name} was asked for; the {matches}")
    elif options.pop(auto.ACCELERATE.name, True):
        choice = Choice(asked, options, f"The {matches} {match.instead}")
    else:
        choice = Choice(match.method, options, f"The {matches}")
    _check_options(choice.method, options, levels)
    return choice


def _check_options(method: Method, options: Options, levels: Levels) -> None:
    known = {option.name: option for option in method.options}
    for name in options:
        if name not in known or (known[name].needs_levels and len(levels) == 1):
            takers = [
                other.name
                for other in METHODS.values()
                if other is not method and any(option.name == name for option in other.options)
            ]
            hint = did_you_mean(name, known.keys() - {name}) or f"it is an option of {', '.join(takers)}"
            raise ModelError("bad-setting", f"{method.name} has no option '{name}' for this model", hint)
    for level in options.get("levels", ()):
        if level not in levels:
            raise ModelError(
                "bad-setting",
                f"the option levels names {level}, but the levels run from {levels[0]} to {levels[-1]}",
            )
    if objection := method.objection(options, levels):
        raise ModelError("bad-setting", objection)
