"""From a model and settings to a compiled model and a method that fits it, before any call."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.event.event import chosen_failures
from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.variant import Variant
from rareflow.compiler.plan import plan
from rareflow.compiler.transform.first_grids import first_steps
from rareflow.errors import ModelError, did_you_mean
from rareflow.estimators import METHODS
from rareflow.model.declarations import Declarations
from rareflow.model.graph import Coordinate
from rareflow.studies.run.settings import Settings, param_values


@dataclass(frozen=True)
class Prepared:
    compiled: Compiled
    method: str
    options: Mapping[str, Any]
    reason: str


def levels_of(declared: Declarations, finest: int | None) -> tuple[int | None, ...]:
    level = declared.level
    if level is None:
        if finest is not None:
            raise ModelError("bad-setting", "a level was asked for, but the model has no levels")
        return (None,)
    if finest is not None and not level.first <= finest <= level.last:
        raise ModelError(
            "bad-setting", f"the levels run from {level.first} to {level.last}, so there is no level {finest}"
        )
    return tuple(range(level.first, (level.last if finest is None else finest) + 1))


def prepare(
    declared: Declarations, settings: Settings, steps: Mapping[Coordinate, int] | None = None
) -> Prepared:
    if not settings.extern and declared.externs:
        extern = declared.externs[0]
        raise ModelError(
            "no-extern", f"the model has the extern '{extern.name}', which would run code", span=extern.span
        )
    in_time = any(failure.condition.coordinates for failure in chosen_failures(declared, settings.event))
    _check_fit(declared, settings.method, in_time)
    levels = levels_of(declared, settings.level)
    leveled = METHODS[settings.method].needs == "levels" or (settings.method == "auto" and not in_time)
    variant = Variant(
        param_values(declared, settings.set),
        levels=levels if leveled else levels[-1:],
        event=settings.event,
        during=settings.during,
    )
    if settings.during:
        _check_window(declared, variant, in_time)
    compiled = Compiled(
        declared, replace(variant, steps=first_steps(declared, variant) if steps is None else steps)
    )
    if in_time and not compiled.finest.in_time and (settings.during or settings.method == "time-mlmc"):
        raise ModelError("bad-setting", "with these numbers the event does not change with time")
    matched, options = plan(compiled), dict(settings.options)
    method, reason = (
        settings.method,
        f"{settings.method} was asked for; the model matches {matched.matching}, as {matched.because}.",
    )
    if method == "auto" and not options.pop("accelerate", True):
        method, reason = matched.matching, f"The model matches {matched.matching}, as {matched.because}."
    elif method == "auto":
        reason = (
            f"The model matches {matched.matching}, as {matched.because}. auto replaces it by "
            f"{matched.sampler} if its checks pass, or by crude Monte Carlo if failures are common."
        )
    _check_options(method, options, variant.levels)
    return Prepared(compiled, method, options, reason)


def _check_fit(declared: Declarations, method: str, in_time: bool) -> None:
    observed = bool(declared.conditions or declared.measurements)
    obstacles = {
        "time": None if in_time else "needs an event that depends on time",
        "levels": None if declared.level else "needs a model with levels",
        "static": "cannot take an event that depends on time"
        if in_time
        else "cannot condition on evidence"
        if observed
        else None,
    }
    if obstacle := obstacles.get(METHODS[method].needs or ""):
        fitting = [name for name, other in METHODS.items() if not obstacles.get(other.needs or "")]
        raise ModelError(
            "method-does-not-fit", f"{method} {obstacle}", f"these methods fit: {', '.join(fitting)}"
        )


def _check_window(declared: Declarations, variant: Variant, in_time: bool) -> None:
    if not in_time or declared.time is None or variant.during is None:
        raise ModelError(
            "bad-setting", "a window of time was asked for, but the event does not depend on time"
        )
    start, end = Lowering(declared, variant, variant.levels[-1]).interval(declared.time)
    opens, closes = variant.during
    if not start <= opens < closes <= end:
        raise ModelError(
            "bad-setting",
            f"the window {opens:g}:{closes:g} must run upwards, within the time [{start:g}, {end:g}]",
        )


def _check_options(method: str, options: Mapping[str, Any], levels: tuple[int | None, ...]) -> None:
    known = METHODS[method].options
    for name in options:
        if name not in known or (name in ("levels", "budget") and len(levels) == 1):
            takers = [other for other, entry in METHODS.items() if name in entry.options and other != method]
            hint = did_you_mean(name, set(known) - {name}) or f"it is an option of {', '.join(takers)}"
            raise ModelError("bad-setting", f"{method} has no option '{name}' for this model", hint)
    for level in options.get("levels", ()):
        if level not in levels:
            raise ModelError(
                "bad-setting",
                f"the option levels names {level}, but the levels run from {levels[0]} to {levels[-1]}",
            )
    if options.get("cheap_level", levels[0]) not in (levels[:-1] or levels):
        raise ModelError(
            "bad-setting", f"cheap_level must be a level from {levels[0]} up, below the finest, {levels[-1]}"
        )
    if options.get("batch", 0) > options.get("particles", 256) // 2:
        raise ModelError(
            "bad-setting", "batch can be at most half of particles, which is 256 unless you set it"
        )
    if options.get("burn_in") == 0 and method != "multilevel-subset":
        raise ModelError("bad-setting", f"burn_in must be at least 1 for {method}, or no particle would move")
