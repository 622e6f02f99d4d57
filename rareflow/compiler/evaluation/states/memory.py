"""What estimators may know of an event that reads states or white noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.evaluator import EventEvaluator, Query
from rareflow.compiler.evaluation.states import histories
from rareflow.compiler.program.faults import Faults
from rareflow.compiler.program.runtime import Runtime
from rareflow.compiler.program.steps import TINY
from rareflow.problem import Array, Memory, Problem


def has_memory(evaluator: EventEvaluator) -> bool:
    compiled = evaluator.compiled
    return evaluator.event is compiled.finest and (evaluator.integrates or compiled.has_noise)


def over_window(margins: Array, opens: int) -> tuple[Array, Array]:
    """The margins of a first failure from the instant `opens` on, and the instants that set them."""
    if not opens:
        return margins.min(axis=0), margins.argmin(axis=0)
    before, inside = np.split(margins, [opens])
    fails, survives = inside.min(axis=0), TINY - before.min(axis=0)
    instants = np.where(fails >= survives, opens + inside.argmin(axis=0), before.argmin(axis=0))
    return np.maximum(fails, survives), instants


class CompiledMemory(Memory):
    def __init__(
        self, evaluator: EventEvaluator, window: slice, problem_of: Callable[[Compiled, Runtime], Problem]
    ) -> None:
        """`window` has the instants that can fail."""
        self._evaluator, self._compiled, self._problem_of = evaluator, evaluator.compiled, problem_of
        self.opens, self._closes = window.start, window.stop
        self.is_confined = evaluator.integrates and bool(self.opens or evaluator.evidence)
        compiled, time = self._compiled, self._compiled.declared.time
        steps = compiled.lowering.steps(time) if time else 0
        self.instants_a_step = max(1, round((evaluator.instants - 1) / max(steps, 1)))
        rows = {field: compiled.layout.used(field) for field in compiled.fields}
        trains = [
            own
            for field, own in rows.items()
            if field.train and field.coordinates == (time,) and len(own) == steps
        ]
        self.trains = np.array(trains, int).reshape(len(trains), steps)
        pulsed = [own for field, own in rows.items() if field.duration]
        self.pulses = np.concatenate([np.empty(0, int), *pulsed])

    @cached_property
    def driving(self) -> Array:
        compiled, scan = self._compiled, self._evaluator.event.scan
        of_fields = np.concatenate([np.empty(0, int), *map(compiled.layout.used, compiled.fields)])
        return np.intersect1d(of_fields, compiled.rows_read([scan] if scan else self._evaluator.terms))

    @property
    def is_linear(self) -> bool:
        return self._evaluator.event.is_linear

    def _query(self, u: Array) -> Query:
        whole = self._closes == self._evaluator.instants
        return Query(u, None if whole else np.arange(self._closes)[:, None], opens=self.opens)

    def margins(self, u: Array) -> Array:
        return self._evaluator.whole_table(self._query(u))

    def mode_margins(self, u: Array) -> Array:
        size, parts = self._evaluator.batch_size(self._closes), []
        for start in range(0, len(u), size):
            margins, table = self._evaluator.margins_and_table(self._query(u[start : start + size]))
            least = over_window(margins, self.opens)[0]
            table = np.fmax(table, least)
            np.put_along_axis(table, table.argmin(axis=0)[None], least, axis=0)
            parts.append(table.T)
        return np.concatenate(parts)

    def pace(self, u: Array) -> float:
        return (
            histories.pace(self._compiled, self._evaluator.runtime, u) if self._evaluator.integrates else 0.0
        )

    def thinned(self, factor: int) -> Problem | None:
        compiled, runtime = self._compiled, self._evaluator.runtime
        declared = compiled.declared
        roots = [*(failure.condition for failure in compiled.failures), *declared.observed]
        roots += [node for field in compiled.fields for node in field.structure]
        if compiled.lowering.has_next or any(node.op == "step" for node in declared.reachable(roots)):
            return None
        # A path may break on a coarse grid alone, and the finer ones then correct it.
        faults = Faults(strict=False, as_failure=runtime.faults.as_failure)
        thinned = compiled.changed(replace(compiled.variant, thinning=factor))
        return self._problem_of(thinned, replace(runtime, faults=faults))
