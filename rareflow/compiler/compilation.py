"""The ways into the compiler: a model's event for a study, or its inputs alone for sampling."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.family import CompiledFamily, Resources, runtime_on
from rareflow.compiler.event.event import chosen_failures
from rareflow.compiler.explanation import explanation_of
from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.variant import Variant
from rareflow.compiler.review.evidence_times import latest_times
from rareflow.compiler.review.input_facts import input_facts
from rareflow.compiler.review.outline import outline_of
from rareflow.compiler.transform.first_grids import first_steps
from rareflow.compiler.transform.random_fields import Expansions
from rareflow.compiler.transform.shocks import require_steps_of_shocks
from rareflow.errors import ModelError
from rareflow.model.declarations import Declarations, Param
from rareflow.problem import Explanation, InputFacts, Outline, ProblemFamily


class CompiledModel:
    """A model at one set of numbers, before any call."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self.outline: Outline = outline_of(compiled)

    def problems(self, resources: Resources) -> ProblemFamily:
        """A new family, which has met no call yet."""
        return CompiledFamily(self._compiled, runtime_on(resources))

    def check(self) -> None:
        """Generate the code of every level, so that an error shows that otherwise only a run would meet."""
        self.problems(Resources()).problem()

    def life(self) -> tuple[float, float]:
        """The interval of time. The model must have one."""
        time = self._compiled.declared.time
        assert time is not None
        return self._compiled.lowering.interval(time)

    def evidence_dates(self) -> list[float | None]:
        """For each observed condition, and then each measurement, the latest time that it reads, if any."""
        return latest_times(self._compiled.finest)

    def input_facts(self) -> dict[str, InputFacts]:
        return input_facts(self._compiled.lowering)

    def warnings(self) -> list[str]:
        return self._compiled.warnings()

    def explanation(self) -> Explanation:
        return explanation_of(self._compiled)


def depends_on_time(declared: Declarations, event: str | None) -> bool:
    """As the failure is written. `Outline.in_time` says whether it still does with its numbers put in."""
    return any(failure.condition.coordinates for failure in chosen_failures(declared, event))


def integrates_by_level(declared: Declarations) -> bool:
    """Whether a coarser level has states take fewer steps, which is all that makes it cheaper."""
    time = declared.time
    return bool(declared.states and time and time.steps and time.steps.free)


def compile_model(
    declared: Declarations,
    *,
    params: Mapping[Param, float],
    levels: tuple[int | None, ...],
    event: str | None,
    window: tuple[float, float] | None,
    steps: Mapping[str, int] | None,
    marks: tuple[float, ...] = (),
    forecasts: bool = False,
    expansions: Expansions | None = None,
) -> CompiledModel:
    """`steps` is for the grids that the model leaves open, by name. Without it, first grids are chosen.

    The grid of time gets a point at each end of the window, and at each of the `marks`. With `forecasts`, the
    coarser levels only serve to forecast the finest at its own instants.
    """
    variant = Variant(params, levels=levels, forecasts=forecasts, event=event, during=window, marks=marks)
    if window:
        _check_window(declared, variant, *window)
    if steps is None:
        grids = first_steps(declared, variant)
    else:
        grids = {axis: steps[axis.name] for axis in declared.coordinates if axis.steps is None}
    compiled = Compiled(declared, replace(variant, steps=grids), expansions=expansions)
    require_steps_of_shocks(
        compiled.lowering, [*(each.condition for each in compiled.failures), *declared.observed]
    )
    return CompiledModel(compiled)


def compile_inputs(
    declared: Declarations, *, params: Mapping[Param, float], level: int | None
) -> CompiledModel:
    """Every variable, and every process and field on its grid, whether or not an event reads it."""
    return CompiledModel(Compiled(declared, Variant(params, levels=(level,), samples_all=True)))


def _check_window(declared: Declarations, variant: Variant, opens: float, closes: float) -> None:
    if declared.time is None or not depends_on_time(declared, variant.event):
        raise ModelError(
            "bad-setting", "a window of time was asked for, but the event does not depend on time"
        )
    start, end = Lowering(declared, variant, variant.levels[-1]).interval(declared.time)
    if not start <= opens < closes <= end:
        raise ModelError(
            "bad-setting",
            f"the window {opens:g}:{closes:g} must run upwards, within the time [{start:g}, {end:g}]",
        )
