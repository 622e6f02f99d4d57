"""One instant of a compiled event, in the small space of the few normals that it reads."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.evaluator import EventEvaluator, Query
from rareflow.compiler.evaluation.gradients import Gradients
from rareflow.compiler.event.event import Event
from rareflow.compiler.program.primitives import OfField
from rareflow.compiler.program.random_steps import ProcessValues
from rareflow.compiler.program.runtime import SampleBatch
from rareflow.compiler.program.steps import TINY
from rareflow.compiler.program.terms import Trait
from rareflow.problem import Array, InstantSpace


def instant_space(evaluator: EventEvaluator, window: slice) -> CompiledInstantSpace | None:
    """None unless the margin at an instant reads the processes at that instant alone, as all solvers do."""
    compiled, event = evaluator.compiled, evaluator.event
    if not all(term.in_time for term in event.having(Trait.CALLS_SOLVER)):
        return None
    if readings_elsewhere(compiled, event) or not mixes_processes_alike(compiled):
        return None
    return CompiledInstantSpace(evaluator, window)


def readings_elsewhere(compiled: Compiled, event: Event) -> list[OfField]:
    """Those of processes, at other instants. A field that is no process has its normals among the static."""
    readings = (term.op for term in event.having(Trait.READS_OTHER_INSTANTS))
    return [op for op in readings if isinstance(op, OfField) and op.field in compiled.processes]


def mixes_processes_alike(compiled: Compiled) -> bool:
    """Whether processes are correlated only with other processes, which have the same expansion."""
    for part in compiled.transform.mixings:
        owners = [part.block.members[k][0] for k in part.positions]
        expansions = {id(compiled.fields[field].expansion) for field in compiled.processes if field in owners}
        if expansions and (len(expansions) > 1 or not set(compiled.processes).issuperset(owners)):
            return False
    return True


class CompiledInstantSpace(InstantSpace):
    def __init__(self, evaluator: EventEvaluator, window: slice) -> None:
        self.evaluator, self.window, self.static = evaluator, window, evaluator.static
        self.dimension = self.static + len(evaluator.compiled.processes)

    @cached_property
    def _gradients(self) -> Gradients:
        return Gradients(self.evaluator)

    @cached_property
    def processes(self) -> list[ProcessValues]:
        steps = [line.step for line in self.evaluator.program.lines if isinstance(line.step, ProcessValues)]
        return sorted(steps, key=lambda step: step.position)

    def latents(self, u: Array) -> Array:
        batch = SampleBatch(self.evaluator.runtime, u.T)
        values = np.empty((len(self.processes), self.window.stop - self.window.start, len(u)))
        for position, step in enumerate(self.processes):
            values[position] = (step(batch) / np.maximum(step.spread, TINY)[:, None])[self.window]
        return values

    def lift(self, shifts: Array, instants: Array) -> Array:
        lifted = np.zeros((len(shifts), self.evaluator.dimension))
        lifted[:, : self.static] = shifts[:, : self.static]
        instants = self.window.start + instants
        for position, step in enumerate(self.processes):
            impulses = np.zeros((len(step.points), len(shifts)))
            impulses[instants, np.arange(len(shifts))] = shifts[:, self.static + position] / np.maximum(
                step.spread[instants], TINY
            )
            lifted[:, step.rows.rows] = step.map.adjoint(impulses).T
        return lifted

    def margin(self, y: Array, instants: Array, mode: Array | None = None) -> Array:
        return self.evaluator.margins(Query(y, self.window.start + instants[None], mode, local=True))[0]

    def gradient(self, y: Array, instants: Array, mode: Array | None = None) -> tuple[Array, Array]:
        return self._gradients.at(Query(y, self.window.start + instants[None], mode, local=True))
