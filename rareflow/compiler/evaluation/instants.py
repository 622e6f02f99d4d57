"""One instant of a compiled event, in the small space of the few normals that it reads."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.evaluator import EventEvaluator, Query
from rareflow.compiler.evaluation.gradients import Gradients
from rareflow.compiler.event.event import Event
from rareflow.compiler.program.primitives import OfField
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
    has_own_instants = len(compiled.events) > 1 and not compiled.variant.forecasts
    if evaluator.integrates and (has_own_instants or not compiled.processes):
        # The space of an instant is then no smaller than that of a path, and no cheaper.
        return None
    if not measures_processes_apart(compiled):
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


def measures_processes_apart(compiled: Compiled) -> bool:
    """Whether linear measurements leave each process independent of all else."""
    transform = compiled.transform
    measured, dependent = transform.measured_rows(), transform.dependent_rows()
    for rows in map(compiled.layout.used, compiled.processes):
        if measured.intersection(rows.tolist()):
            is_proposed = transform.proposal is not None and np.isin(transform.proposal.rows, rows).any()
            if (
                is_proposed
                or rows[0] in dependent
                or not (transform.conditioning and transform.conditioning.keeps_apart(rows))
            ):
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
    def _spreads(self) -> list[Array]:
        """Of each process at each instant, after linear measurements."""
        processes, conditioned = self.evaluator.processes, self.evaluator.conditioned_latents
        shares = conditioned[1] if conditioned else np.ones(len(processes))
        return [np.maximum(step.spread * share, TINY) for step, share in zip(processes, shares)]

    def _shrunk(self, u: Array) -> Array:
        conditioning = self.evaluator.compiled.transform.conditioning
        return conditioning.shrunk(u) if conditioning and self.evaluator.processes else u

    def latents(self, u: Array) -> Array:
        batch = SampleBatch(self.evaluator.runtime, self._shrunk(u.T))
        values = np.empty((len(self._spreads), self.window.stop - self.window.start, len(u)))
        for position, step in enumerate(self.evaluator.processes):
            values[position] = (step(batch) / self._spreads[position][:, None])[self.window]
        return values

    def lift(self, shifts: Array, instants: Array) -> Array:
        lifted = np.zeros((len(shifts), self.evaluator.dimension))
        instants = self.window.start + instants
        for position, step in enumerate(self.evaluator.processes):
            impulses = np.zeros((len(step.points), len(shifts)))
            impulses[instants, np.arange(len(shifts))] = (
                shifts[:, self.static + position] / self._spreads[position][instants]
            )
            lifted[:, step.rows.rows] = step.map.adjoint(impulses).T
        lifted = self._shrunk(lifted.T).T
        lifted[:, : self.static] += shifts[:, : self.static]
        return lifted

    def margin(self, y: Array, instants: Array, mode: Array | None = None) -> Array:
        return self.evaluator.margins(Query(y, self.window.start + instants[None], mode, local=True))[0]

    def gradient(self, y: Array, instants: Array, mode: Array | None = None) -> tuple[Array, Array]:
        return self._gradients.at(Query(y, self.window.start + instants[None], mode, local=True))
