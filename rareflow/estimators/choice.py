"""Which method runs on a model, with which options, and why. All of it is settled before any call."""

from __future__ import annotations

from dataclasses import dataclass

from rareflow.errors import ModelError, did_you_mean
from rareflow.estimators import METHODS, auto
from rareflow.estimators.design_points import form
from rareflow.estimators.method import Levels, Method, Options
from rareflow.estimators.options import BATCH, BUDGET, LEVELS, REUSE, SURROGATE
from rareflow.estimators.surrogate import method as surrogate
from rareflow.problem import Outline, Problem, SolverFacts

# It serves every model, so side questions are put to it too.
DEFAULT = auto.METHOD
# The cheapest rough answer, and its options.
ROUGH, ROUGH_OPTIONS = form.FORM, {form.STARTS.name: 1}
# For a costly solver; and the cheapest rough answer of that kind.
LEARNING, unaudited, first_stand_in = surrogate.METHOD, surrogate.unaudited, surrogate.first_stand_in
# From so many seconds a call, the calls that learning saves outweigh its own few seconds.
COSTLY_SECONDS = 0.05


_OF_LEARNING = (BATCH.name, REUSE.name)
_LEARNS = (
    "auto learns the solver's outputs, searches for failures that it has not learnt, and audits the "
    "predictions with true calls. If that does not pay, as for jumps or a great many inputs, it "
    "goes on with importance sampling."
)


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


def require_fit(method: Method, *, in_time: bool, leveled: bool, observed: bool, has_solver: bool) -> None:
    """Refuse a method that cannot take a model of this kind, and name those that can."""

    def obstacle(method: Method) -> str | None:
        if method.needs == "time" and not in_time:
            return "needs an event that depends on time"
        if method.needs == "levels" and not leveled:
            return "needs a model with levels"
        if method.needs == "solver" and not has_solver:
            return "needs a model with an extern"
        if method.needs in ("static", "solver") and in_time:
            return "cannot take an event that depends on time"
        if method.needs == "static" and observed:
            return "cannot condition on evidence, other than linear measurements"
        return None

    if found := obstacle(method):
        fitting = ", ".join(name for name, other in METHODS.items() if not obstacle(other))
        raise ModelError("method-does-not-fit", f"{method.name} {found}", f"these methods fit: {fitting}")


def uses_coarse_levels(method: Method) -> bool:
    return method.needs == "levels" or method in (DEFAULT, LEARNING)


def choose(asked: Method, options: Options, outline: Outline) -> Choice:
    match, options = auto.match(outline), dict(options)
    matches = f"model matches {match.method.name}, as {match.because}."
    if asked is not DEFAULT:
        choice = Choice(asked, options, f"{asked.name} was asked for; the {matches}")
    elif options.pop(auto.ACCELERATE.name, True):
        learns, why = _learns(options, outline)
        options.pop(SURROGATE.name, None)
        if learns:
            choice = Choice(LEARNING, options, f"As {why}, {_LEARNS} The {matches}")
        else:
            reason = f"The {matches} {match.instead}" + (f" It learns no surrogate, as {why}." if why else "")
            choice = Choice(
                asked, {name: options[name] for name in options if name not in _OF_LEARNING}, reason
            )
    else:
        choice = Choice(match.method, options, f"The {matches}")
    _check_options(choice.method, choice.options, outline.levels)
    return choice


def _cost_of(solver: SolverFacts) -> tuple[bool, str]:
    """Whether it is costly, and the clause that says so."""
    if solver.seconds is not None:
        return solver.seconds >= COSTLY_SECONDS, f"a call of '{solver.name}' takes {solver.seconds:g} s"
    if solver.is_external:
        return True, f"'{solver.name}' is a program or a server"
    return False, f"'{solver.name}' is a Python function with no seconds="


def _learns(options: Options, outline: Outline) -> tuple[bool, str]:
    """Whether `auto` learns a surrogate, and the clause that says why. No clock has a say in it."""
    wish = options.get(SURROGATE.name)
    if wish and (outline.in_time or not outline.solvers):
        lack = "depends on time" if outline.in_time else "calls no solver with anything random"
        raise ModelError("method-does-not-fit", f"no surrogate can be learnt, as the event {lack}")
    if not outline.solvers:
        return False, ""
    if wish is not None:
        return wish, f"surrogate={str(wish).lower()} was asked for"
    is_costly, why = max(map(_cost_of, outline.solvers), key=lambda cost: cost[0])
    is_declared = any(solver.seconds is not None for solver in outline.solvers)
    if not (is_costly or is_declared) and (own := options.keys() & _OF_LEARNING):
        hint = "declare about what a call takes, as in seconds=60, or set the option surrogate=true"
        raise ModelError("bad-setting", f"the option {min(own)} is for a surrogate, but {why}", hint)
    if is_costly and outline.in_time:
        return False, "the event depends on time"
    if is_costly and (own := options.keys() & {LEVELS.name, BUDGET.name}):
        return False, f"the option {min(own)} is for sampling on the levels"
    return is_costly, why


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
