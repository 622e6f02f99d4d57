"""The histories of a compiled event's states: for plots, and to see whether its steps are too long."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.evaluator import EventEvaluator, Query
from rareflow.compiler.program.inner.scan import Scan, ScanStep
from rareflow.compiler.program.runtime import Runtime
from rareflow.model.graph import postorder
from rareflow.problem import Array, StatePaths, StepCheck

# Eigenvalues are found at so many instants of all paths together, or with many states in so many operations.
_MOST_MATRICES, _MOST_OPERATIONS = 20_000, 10**8
# A state that moves by less than this share of its size does so by rounding.
_ROUNDING = 1e-9


class _Histories(NamedTuple):
    scan: Scan
    step: ScanStep
    # Of shape (components, instants, paths); and the values of the scan's arguments.
    values: Array
    arguments: Sequence[Array]
    # Of shape (instants, paths): whether the path had not failed by the instant before.
    is_reached: Array


@np.errstate(all="ignore")
def _histories(compiled: Compiled, runtime: Runtime, u: Array) -> _Histories:
    event = compiled.finest
    assert event.scan is not None and isinstance(scan := event.scan.op, Scan)
    # A solver that reads the states is not worth its calls here.
    modes = [mode for mode in event.modes if mode.in_time and not event.has_solver]
    evaluator = EventEvaluator(compiled, event, runtime, "failure", [event.scan, *modes])
    program = evaluator.program
    runtime.meter.admit(calls := len(u) * evaluator.steps)
    with evaluator.counted(batch := replace(evaluator.batch(Query(u)), fatal=None), calls):
        values = program.trace(batch)
    line, (history, *margins) = program.lines[program.outputs[0]], (values[slot] for slot in program.outputs)
    assert isinstance(line.step, ScanStep)
    times, failed_at = scan.times.value, np.full(len(u), np.inf)
    for margin in margins:
        instants = compiled.lowering.grid(scan.states[0].time).points[:, None]
        fails = (margin <= 0).reshape(-1, *margin.shape[-2:]).any(axis=0)
        failed_at = np.minimum(failed_at, np.where(fails, instants, np.inf).min(axis=0))
    is_reached = np.vstack([np.full((1, 1), -np.inf), times[:-1]]) < failed_at
    return _Histories(scan, line.step, history, program.arguments(line, values), is_reached)


@np.errstate(all="ignore")
def _paces(found: _Histories) -> Array:
    """For each path, until it fails: the most that a step is times the rate of a decay or a swing.

    Growth is left out, as that of a crack just before it breaks is no fault of the grid.
    """
    components, instants, paths = found.values.shape
    matrices = min(_MOST_MATRICES, _MOST_OPERATIONS // components**3)
    chosen = slice(None, None, 1 + instants * paths // max(matrices, 1))
    roots = np.linalg.eigvals(found.step.rate_slopes(found.values, found.arguments, chosen))
    paces = (
        np.maximum(-roots.real, np.abs(roots.imag)).max(axis=2)
        * np.diff(found.scan.times.value, axis=0)[chosen]
    )
    return np.where(found.is_reached[1:][chosen], paces, 0.0).max(axis=0)


def pace(compiled: Compiled, runtime: Runtime, u: Array) -> float:
    return float(np.median(_paces(_histories(compiled, runtime, u))))


@np.errstate(all="ignore")
def check_steps(compiled: Compiled, runtime: Runtime, u: Array) -> StepCheck:
    found = _histories(compiled, runtime, u)
    halved = _histories(compiled.changed(replace(compiled.variant, finer=True)), runtime, u)
    is_reached = found.is_reached & halved.is_reached
    own, better = (np.where(is_reached, each.values, each.values[:, :1]) for each in (found, halved))
    extent = np.ptp(better, axis=1) + _ROUNDING * np.abs(better).max(axis=1)
    gaps = np.abs(own - better).max(axis=1)
    errors = np.nan_to_num(np.where(gaps == 0, 0.0, gaps / extent), nan=np.inf)
    worst = int(np.median(errors, axis=1).argmax())
    state = next(state for state, rows in found.scan.rows.items() if worst in rows)
    return StepCheck(float(np.median(_paces(found))), float(np.median(errors.max(axis=0))), state.name)


def state_paths(compiled: Compiled, runtime: Runtime, u: Array) -> StatePaths:
    found = _histories(compiled, runtime, u)
    conditions = [failure.condition for failure in compiled.failures]
    named = {node.value for node in postorder(conditions, lambda node: node.args) if node.op == "state"}
    values = np.broadcast_to(
        np.where(found.is_reached, found.values, np.nan), (*found.values.shape[:2], len(u))
    )
    paths = {
        f"{state.name}[{k}]" if state.size else state.name: values[row].T
        for state in sorted(found.scan.states, key=lambda state: state not in named)
        for k, row in enumerate(found.scan.rows[state])
    }
    return StatePaths(found.scan.times.value.ravel(), paths)
