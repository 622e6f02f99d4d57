"""From a model and settings to a compiled model and a method that fits it, before any call."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.event.event import chosen_failures
from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.variant import Variant
from rareflow.compiler.transform.first_grids import first_steps
from rareflow.errors import ModelError
from rareflow.estimators import METHODS
from rareflow.estimators.choice import Choice, choose, require_fit, uses_coarse_levels
from rareflow.model.declarations import Declarations
from rareflow.model.graph import Coordinate
from rareflow.studies.run.settings import Settings, param_values


@dataclass(frozen=True)
class Prepared:
    compiled: Compiled
    choice: Choice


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
    method, observed = METHODS[settings.method], bool(declared.conditions or declared.measurements)
    require_fit(method, in_time=in_time, leveled=declared.level is not None, observed=observed)
    levels = levels_of(declared, settings.level)
    variant = Variant(
        param_values(declared, settings.set),
        levels=levels if uses_coarse_levels(method, in_time) else levels[-1:],
        event=settings.event,
        during=settings.during,
    )
    if settings.during:
        _check_window(declared, variant, in_time)
    compiled = Compiled(
        declared, replace(variant, steps=first_steps(declared, variant) if steps is None else steps)
    )
    if in_time and not compiled.finest.in_time and (settings.during or method.needs == "time"):
        raise ModelError("bad-setting", "with these numbers the event does not change with time")
    return Prepared(
        compiled,
        choose(method, settings.options, compiled.finest.in_time, variant.levels, compiled.layout.dimensions),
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
