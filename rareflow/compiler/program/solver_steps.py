"""The steps that call a solver, and the fields that a Python solver receives as functions."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rareflow.compiler.program.primitives import CheckedOutputs, SolverCall, SolverPoints, Space
from rareflow.compiler.program.program import Program
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.steps import Step
from rareflow.compiler.program.terms import POINTS, Axes, Term, alignment
from rareflow.errors import ModelError, RareflowError, RunError
from rareflow.model.declarations import reachable
from rareflow.model.graph import postorder
from rareflow.problem import Array
from rareflow.solvers import Argument, Call, FieldArgument, PerSample

# Gives an error of a term the place where the model's text calls the solver.
Blame = Callable[[Term, RareflowError], RareflowError]


@dataclass(frozen=True)
class _Formula:
    """An expression over space, cut loose from the model: its other parts arrive as arrays."""

    program: Program
    space: Space
    # Which of the space's coordinates it reads.
    reads: tuple[int, ...]


@dataclass(frozen=True)
class SampledField(FieldArgument):
    formula: _Formula
    given: tuple[Array, ...]
    count: int

    def __call__(self, *coordinates: ArrayLike) -> Array:
        space = self.formula.space
        if len(coordinates) != len(space):
            raise TypeError(
                f"this field takes one array for each of ({', '.join(name for name, _, _ in space)})"
            )
        points = np.broadcast_arrays(*(np.atleast_1d(np.asarray(axis, dtype=float)) for axis in coordinates))
        for axis, (name, start, end) in zip(points, space):
            slack = 1e-9 * (end - start)
            if not ((axis >= start - slack) & (axis <= end + slack)).all():
                raise ValueError(f"the field is read outside {name} in [{start:g}, {end:g}]")
        given = [*self.given, *(points[k].reshape(-1, 1) for k in self.formula.reads)]
        with np.errstate(all="ignore"):
            (values,) = self.formula.program.run(
                SampleBatch(Runtime(), np.empty((0, self.count)), given=given)
            )
        table = np.broadcast_to(values.reshape(-1, values.shape[-1]), (points[0].size, self.count))
        return table.T.copy().reshape(self.count, *points[0].shape)

    def take(self, rows: Array) -> SampledField:
        return replace(self, given=tuple(array[..., rows] for array in self.given), count=len(rows))

    def fingerprint(self) -> tuple[bytes, Array]:
        program = self.formula.program
        identity = hashlib.sha256(program.source()[0].encode())
        for line in program.lines:
            identity.update(repr(_stored_identity(line.step)).encode())
            identity.update(b"" if line.constant is None else line.constant.tobytes())
        # Values at a few points tell apart two expansions that have as many terms.
        shares = np.arange(1, 9)[:, None] * np.sqrt([2.0, 3.0, 5.0]) % 1
        probe = self(
            *(start + (end - start) * shares[:, k] for k, (_, start, end) in enumerate(self.formula.space))
        )
        columns = [array.reshape(-1, self.count).T for array in self.given]
        return identity.digest(), np.column_stack([*columns, probe.astype(np.float32)])


def _stored_identity(step: Step | None) -> Hashable:
    """How evaluation stores know a line of a formula. A constant has no step, and goes by "NoneType"."""
    if step is None:
        return ("NoneType", None, None)
    return (step.stored_as, step.name, step.law and step.law.key)


class SolverStep(Step):
    """One solver call for each sample and each point of the frame: an instant, or a term of a sum."""

    stored_as = "ExternCall"
    contextual = True
    aligned = False

    def __init__(
        self, call: SolverCall, term: Term, step_for: Callable[[Term], Step | None], blame: Blame
    ) -> None:
        self.term, self.blame = term, blame
        self.extern, self.keywords = call.extern, call.keywords
        self.frame: Axes = term.axes[1:]
        self.operands: list[Term] = []
        self.parts: list[tuple[_Formula | None, int, bool]] = []
        for arg, written, space in zip(term.args, call.written, call.spaces):
            formula, operands = self._cut(arg, space, step_for) if space else (None, [arg])
            may_be_int = arg.is_constant and not any(part.op == "param" for part in reachable([written]))
            self.parts.append((formula, len(operands), may_be_int))
            self.operands += operands

    def _cut(
        self, term: Term, space: Space, step_for: Callable[[Term], Step | None]
    ) -> tuple[_Formula, list[Term]]:
        def outside(part: Term) -> bool:
            return POINTS not in part.axes and (
                not part.is_constant or bool(set(part.axes) & set(self.frame))
            )

        parts = list(postorder([term], lambda part: () if outside(part) else part.args))
        captured = [part for part in parts if outside(part)]
        points = {part: part.op.coordinate for part in parts if isinstance(part.op, SolverPoints)}
        program = Program([term], step_for, [*captured, *points])
        return _Formula(program, space, tuple(points.values())), captured

    def __call__(self, *args: Any) -> Array:
        batch, *values = args
        sizes = [axis.size for axis in self.frame]
        if batch.instants is not None and self.operands and any(term.in_time for term in self.operands):
            sizes[-1] = len(batch.instants)
        shape = (*sizes, batch.count)
        count = math.prod(shape)
        pending = iter(zip(self.operands, values))
        arguments: list[Argument] = []
        for formula, length, may_be_int in self.parts:
            pairs = [next(pending) for _ in range(length)]
            if formula:
                given = tuple(self._flatten(term, value, shape, keep_frame=True) for term, value in pairs)
                arguments.append(SampledField(formula, given, count))
                continue
            ((term, value),) = pairs
            if term.is_constant and not term.axes:
                number = float(term)
                arguments.append(
                    int(number) if may_be_int and number.is_integer() and abs(number) < 2**31 else number
                )
            else:
                arguments.append(PerSample(np.ascontiguousarray(self._flatten(term, value, shape).T)))
        split = len(arguments) - len(self.keywords)
        call = Call(count, tuple(arguments[:split]), dict(zip(self.keywords, arguments[split:])))
        return self._solve(batch, call).T.reshape(-1, *shape)

    def _solve(self, batch: SampleBatch, call: Call) -> Array:
        runner, meter = batch.runtime.runner, batch.runtime.meter
        # A solver might turn a NaN into a number, and so hide it.
        defined = np.ones(call.count, bool)
        for argument in (*call.positional, *call.keywords.values()):
            if isinstance(argument, PerSample):
                defined &= ~np.isnan(argument.values).reshape(call.count, -1).any(axis=1)
        rows, before, fatal = np.flatnonzero(defined), runner.answered, batch.fatal
        batch.asked += call.count
        if not rows.size and not batch.once:
            batch.answered += call.count  # Or no budget would end a run whose arguments are never numbers.
        try:
            outcome = runner.evaluate(
                self.extern.solver,
                call if defined.all() else call.take(rows),
                recall=batch.runtime.recall,
                once=batch.once and any(not term.is_constant for term in self.operands),
                fatal=fatal and (lambda row: fatal(int(rows[row]) % batch.count)),
                admit=lambda total: meter.admit(round(batch.price * total / call.count)),
            )
        except (RunError, ModelError) as error:
            raise self.blame(self.term, error.at(self.extern.span)) from None
        finally:
            batch.answered += runner.answered - before
        if outcome.errors:
            batch.solver_errors[self.term] = next(iter(outcome.errors.values())).at(self.extern.span)
        values = np.full((call.count, outcome.values.shape[1]), np.nan)
        values[rows] = outcome.values
        return values

    def _flatten(self, term: Term, value: Array, shape: tuple[int, ...], keep_frame: bool = False) -> Array:
        """The value with the frame and the samples merged into one last dimension."""
        own = [axis for axis in term.axes if axis not in self.frame]
        axes = tuple(sorted([*own, *self.frame]))
        value = value[alignment(term.axes, axes)].transpose(
            [*map(axes.index, [*own, *self.frame]), len(axes)]
        )
        lengths = value.shape[: len(own)]
        flat = np.broadcast_to(value, (*lengths, *shape)).reshape(*lengths, -1)
        if not keep_frame:
            return flat
        return flat.reshape(*(lengths[own.index(axis)] if axis in own else 1 for axis in term.axes), -1)


class OutputCheckStep(Step):
    """Checks that a solver returns as many numbers as the model reads."""

    stored_as = "Outputs"

    def __init__(self, check: CheckedOutputs, term: Term, blame: Blame) -> None:
        self.name, self.needed = check.solver, check.needed
        self.term, self.blame = term, blame

    def __call__(self, *args: Any) -> Array:
        (values,) = args
        returned = len(values)
        if self.needed is None and returned > 1:
            hint = f"take one of them, as in {self.name}(...)[0]"
            message = f"'{self.name}' returns {returned} numbers where one is needed"
            raise self.blame(self.term, ModelError("solver-outputs", message, hint))
        if self.needed and returned < self.needed and not np.isnan(values).all():
            message = (
                f"the model reads output [{self.needed - 1}] of '{self.name}', which returns only {returned}"
            )
            raise self.blame(self.term, ModelError("solver-outputs", message, "outputs count from 0"))
        return values
