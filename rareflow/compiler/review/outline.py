"""A compiled model as an `Outline`."""

from __future__ import annotations

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.program.primitives import SolverCall
from rareflow.compiler.transform.first_grids import finest_steps
from rareflow.model.graph import Coordinate
from rareflow.problem import GridAxis, InputPlace, Outline, SolverFacts


def outline_of(compiled: Compiled) -> Outline:
    declared, layout, event = compiled.declared, compiled.layout, compiled.finest
    proposal = compiled.transform.proposal
    externs = dict.fromkeys(call.extern for term, call in event.find(SolverCall) if term.random)
    return Outline(
        levels=compiled.variant.levels,
        dimensions=tuple(layout.dimensions),
        inputs=_places(compiled),
        grids=tuple(_grid(compiled, axis) for axis in declared.coordinates),
        statements=tuple(failure.name for failure in compiled.failures),
        statement_of_mode=tuple(event.statements),
        random=any(len(layout.used(owner)) for owner in layout.rows),
        in_time=event.in_time,
        smooth=event.smooth and not (proposal and proposal.has_modes),
        window=compiled.variant.during,
        has_pulses=any(field.duration for field in compiled.processes),
        has_continuous_process=not compiled.lowering.has_next
        and any(not field.train for field in compiled.processes),
        has_states=event.scan is not None,
        is_linear_system=bool(event.scan or compiled.has_noise) and event.is_linear,
        has_evidence=bool(event.observed_roots),
        has_event_evidence=event.evidence is not None,
        has_weights=event.likelihood is not None,
        solvers=tuple(
            SolverFacts(each.name, each.solver.is_external, each.solver.seconds) for each in externs
        ),
    )


def _places(compiled: Compiled) -> dict[str, InputPlace]:
    declared, rows = compiled.declared, compiled.layout.rows
    variables = {
        owner.name: InputPlace("vector" if owner.size else "scalar", rows[owner]) for owner in declared.inputs
    }
    # A field that the event does not read has no expansion, and so no modes.
    fields = {field.name: InputPlace("field", rows.get(field, np.empty(0, int))) for field in declared.fields}
    return variables | fields


def _grid(compiled: Compiled, axis: Coordinate) -> GridAxis:
    lowering = compiled.lowering
    noisy = {field.coordinates[0] for field in compiled.fields if field.train == "noise"}
    return GridAxis(
        name=axis.name,
        is_time=axis.is_time,
        steps=compiled.lowering.steps(axis),
        free=axis.steps is None,
        most_steps=finest_steps(compiled.declared, axis),
        integrated=axis in compiled.lowering.gridded or axis in noisy,
        peaked=axis in compiled.lowering.peaked,
        has_noise=axis in noisy,
        has_rates=axis.is_time and lowering.has_rate and compiled.finest.scan is not None,
        has_shocks=axis.is_time and lowering.has_shocks and compiled.finest.in_time,
        follows_level=len(_steps_by_level(compiled, axis)) > 1,
    )


def _steps_by_level(compiled: Compiled, axis: Coordinate) -> set[int]:
    """On the levels that use the grid. On others, its `steps` need not even be valid."""
    users = (
        event
        for event in compiled.events
        if (axis.is_time and (event.in_time or event.scan)) or axis in event.lowering.gridded
    )
    return {event.lowering.steps(axis) for event in users}
