"""From a model and settings to a compiled model and a method that fits it, before any call.

This is the one place where the studies enter the compiler.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from rareflow.compiler import (
    CompiledModel,
    DesignFormulas,
    Expansions,
    Resources,
    compile_inputs,
    compile_model,
    depends_on_time,
    integrates_by_level,
)
from rareflow.errors import ModelError
from rareflow.estimators import METHODS
from rareflow.estimators.choice import DEFAULT, LEARNING, Choice, choose, require_fit, uses_coarse_levels
from rareflow.estimators.options import REUSE
from rareflow.model.declarations import Declarations, FitScores
from rareflow.model.statements.design import require_events
from rareflow.problem import ProblemFamily
from rareflow.studies.run.calendar import Calendar, Window
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Settings, param_values


@dataclass(frozen=True)
class Prepared:
    """A model that is ready to run under these settings."""

    declared: Declarations
    settings: Settings
    compiled: CompiledModel
    choice: Choice

    def problems(self, session: Session) -> ProblemFamily:
        return self.compiled.problems(_resources(session))

    def for_side_run(self) -> Settings:
        """For another event of the model, which may be far rarer than a named sampler could bear."""
        method = self.choice.method
        return (
            self.settings
            if method in (DEFAULT, LEARNING) or method.approximate
            else self.settings.by(DEFAULT)
        )

    def calendar(self) -> Calendar:
        """For an event that depends on time."""
        return Calendar(self.compiled.life(), self.compiled.evidence_dates())

    def windows(self) -> list[Window]:
        """Those that `every` asks for, if it does."""
        if self.settings.every is None:
            if self.settings.hindsight:
                raise ModelError("bad-setting", "hindsight is for periods", "ask for those with every")
            return []
        if not self.compiled.outline.in_time:
            raise ModelError("bad-setting", "periods were asked for, but the event does not depend on time")
        return self.calendar().windows(self.settings.every, self.settings.during)


class Preparer:
    """For one model at many values of its params. It keeps what those do not change."""

    def __init__(self) -> None:
        self._expansions: Expansions = {}

    def __call__(self, declared: Declarations, settings: Settings) -> Prepared:
        return prepare(declared, settings, expansions=self._expansions)


def _resources(session: Session) -> Resources:
    return Resources(session.meter, session.runner, session.settings.on_error, session.threads)


def _levels_of(declared: Declarations, finest: int | None) -> tuple[int | None, ...]:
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
    declared: Declarations,
    settings: Settings,
    steps: Mapping[str, int] | None = None,
    marks: tuple[float, ...] = (),
    known_fit: FitScores | None = None,
    expansions: Expansions | None = None,
) -> Prepared:
    """`steps` is for the grids that the model leaves open. Without it, the compiler chooses first ones.

    `marks` are further times that the grid must have. `known_fit` is taken to have no uncertainty.
    """
    if not settings.extern and declared.externs:
        extern = declared.externs[0]
        raise ModelError(
            "no-extern", f"the model has the extern '{extern.name}', which would run code", span=extern.span
        )
    require_events(declared)
    in_time = depends_on_time(declared, settings.event)
    method, leveled, has_solver = METHODS[settings.method], declared.level is not None, bool(declared.externs)
    fits = partial(require_fit, method, in_time=in_time, leveled=leveled, has_solver=has_solver)
    fits(observed=bool(declared.conditions))
    if settings.options.get(REUSE.name) and settings.store is None:
        raise ModelError(
            "bad-setting",
            "the option reuse starts from the calls of a store",
            "name one, with --store FILE or store=",
        )
    levels = _levels_of(declared, settings.level)
    levels = levels if uses_coarse_levels(method) else levels[-1:]
    forecasts = in_time and len(levels) > 1 and method.needs != "levels" and not integrates_by_level(declared)
    compiled_on = partial(
        compile_model,
        declared,
        params=param_values(declared, settings.set) | ({known_fit.switch: 0.0} if known_fit else {}),
        event=settings.event,
        window=settings.during,
        steps=steps,
        marks=marks,
        expansions=expansions,
    )
    try:
        compiled = compiled_on(levels=levels, forecasts=forecasts)
    except ModelError:
        if not forecasts:
            raise
        # A coarse mesh may be too short for the model. The finest level still serves.
        compiled = compiled_on(levels=levels[-1:])
    outline = compiled.outline
    fits(observed=outline.has_event_evidence)
    if in_time and not outline.in_time and (settings.during or method.needs == "time"):
        raise ModelError("bad-setting", "with these numbers the event does not change with time")
    choice = choose(method, settings.options, outline)
    return Prepared(declared, settings, compiled, choice)


def design_formulas(declared: Declarations, settings: Settings) -> DesignFormulas:
    return DesignFormulas(declared, param_values(declared, settings.set))


def prepare_inputs(declared: Declarations, settings: Settings) -> Prepared:
    """All the random inputs and the evidence, with no failure."""
    level = _levels_of(declared, settings.level)[-1]
    compiled = compile_inputs(declared, params=param_values(declared, settings.set), level=level)
    return Prepared(declared, settings, compiled, choose(DEFAULT, {}, compiled.outline))
