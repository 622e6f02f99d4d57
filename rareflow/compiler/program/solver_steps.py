"""The steps that call a solver, and pass its own gradient on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from rareflow.compiler.program.primitives import CheckedOutputs, SolverCall, SolverPoints, Space
from rareflow.compiler.program.program import Program
from rareflow.compiler.program.runtime import SampleBatch
from rareflow.compiler.program.sampled_fields import Formula, SampledField
from rareflow.compiler.program.stand_ins import SolverFunction
from rareflow.compiler.program.steps import Adjoints, Step
from rareflow.compiler.program.terms import POINTS, Axes, Term, alignment
from rareflow.errors import ModelError, RareflowError, RunError
from rareflow.model.graph import Node, postorder
from rareflow.problem import Array, SolverQuery
from rareflow.solvers import Argument, Call, PerSample
from rareflow.solvers.abilities import ArgumentKey, Differentiable
from rareflow.solvers.inquiries import Use

# Gives an error of a term the place where the model's text calls the solver.
Blame = Callable[[Term, RareflowError], RareflowError]


def random_arguments(term: Term, call: SolverCall) -> list[ArgumentKey]:
    keys: list[ArgumentKey] = [*range(len(term.args) - len(call.keywords)), *call.keywords]
    return [key for key, arg in zip(keys, term.args) if arg.random]


def may_differentiate(term: Term, call: SolverCall) -> bool:
    """Whether the chain rule may pass through this call. Nobody can give the derivative by a field."""
    solver, by = call.extern.solver, random_arguments(term, call)
    if any(space and arg.random for arg, space in zip(term.args, call.spaces)):
        return False
    return isinstance(solver, Differentiable) and solver.may_differentiate(by)


def _reads_param(written: Node) -> bool:
    def parts(node: Node) -> Sequence[Node]:
        return (*node.args, *node.value.arguments.values()) if node.op == "quantile" else node.args

    return any(node.op == "param" for node in postorder([written], parts))


class SolverStep(Step):
    """One solver call for each sample and each point of the frame: an instant, or a term of a sum."""

    stored_as = "ExternCall"
    contextual = True
    aligned = False

    def __init__(
        self,
        call: SolverCall,
        term: Term,
        step_for: Callable[[Term], Step | None],
        blame: Blame,
        read: tuple[int, ...] | None,
    ) -> None:
        """`read` names the outputs that the event reads, unless it may read any."""
        self.term, self.blame, self.read = term, blame, read
        self.extern, self.keywords = call.extern, call.keywords
        self.by = random_arguments(term, call)
        self.frame: Axes = term.axes[1:]
        self.operands: list[Term] = []
        self.parts: list[tuple[Formula | None, int, bool]] = []
        for arg, written, space in zip(term.args, call.written, call.spaces):
            formula, operands = self._cut(arg, space, step_for) if space else (None, [arg])
            may_be_int = arg.is_constant and not _reads_param(written)
            self.parts.append((formula, len(operands), may_be_int))
            self.operands += operands

    def _cut(
        self, term: Term, space: Space, step_for: Callable[[Term], Step | None]
    ) -> tuple[Formula, list[Term]]:
        def outside(part: Term) -> bool:
            return POINTS not in part.axes and (
                not part.is_constant or bool(set(part.axes) & set(self.frame))
            )

        parts = list(postorder([term], lambda part: () if outside(part) else part.args))
        captured = [part for part in parts if outside(part)]
        points = {part: part.op.coordinate for part in parts if isinstance(part.op, SolverPoints)}
        program = Program([term], step_for, [*captured, *points])
        return Formula(program, space, tuple(points.values())), captured

    def __call__(self, *args: Any) -> Array:
        batch, *values = args
        shape = self._shape(batch)
        call, stand_in = self._call(values, shape), batch.runtime.stand_in
        if stand_in is None:
            return self._solve(batch, call).T.reshape(-1, *shape)
        function, table = SolverFunction.of(self.extern.solver, call)
        arguments = table.reshape(call.count // batch.count, batch.count, table.shape[1])
        return stand_in(SolverQuery(function, self.term, arguments, self.read)).T.reshape(-1, *shape)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        """NaN where the solver's gradient fails."""
        batch, *values = args
        weights = adjoint.reshape(len(adjoint), -1).T
        # Most points of a frame, and the samples of another mode, need no gradient.
        is_needed, shape = np.count_nonzero(weights, axis=1) > 0, self._shape(batch)
        if not self.by or not is_needed.any():
            return ()
        pairs = list(zip(self.operands, values))
        widths = [math.prod(self._own_lengths(term, value)) for term, value in pairs if term.random]
        slopes = np.where(is_needed[:, None], np.full(sum(widths), np.nan), 0.0)
        rows = np.flatnonzero(is_needed & ~np.isnan(result.reshape(len(result), -1)).any(axis=0))
        if rows.size:
            slopes[rows] = self._pull_back(batch, self._call(values, shape), weights, rows)
        parts = iter(np.split(slopes.T, np.cumsum(widths)[:-1]))
        return [
            self._unflatten(term, next(parts).reshape(*self._own_lengths(term, value), *shape))
            if term.random
            else None
            for term, value in pairs
        ]

    def _pull_back(self, batch: SampleBatch, call: Call, weights: Array, rows: Array) -> Array:
        """As with values, a sample counts once for all the points of its frame, and all its solvers."""
        runner, meter = batch.runtime.runner, batch.runtime.meter
        samples, before = len(np.unique(rows % batch.count)), runner.answered

        def calls(evaluations: int) -> int:
            return -(-evaluations * samples // len(rows))

        try:
            with self._blamed():
                solver, own = self.extern.solver, call.take(rows)
                return runner.inquiries.pull_back(
                    solver, own, self.by, weights[rows], lambda total: meter.admit(calls(total))
                )
        finally:
            batch.answered = max(batch.answered, calls(runner.answered - before))

    def test_batch(
        self,
        batch: SampleBatch,
        values: Sequence[Array],
        use: Use,
        admit: Callable[[int], None],
    ) -> None:
        """Test the solver on each sample of the batch, at one point of the frame after another."""
        call = self._call(values, self._shape(batch))
        points = np.linspace(call.count // batch.count - 1, 0, batch.count).astype(int)
        rows = points * batch.count + np.arange(batch.count)
        call = call.take(rows[_defined(call)[rows]])
        if call.count:
            with self._blamed():
                batch.runtime.runner.inquiries.test_batch(use, call, admit)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except (RunError, ModelError) as error:
            raise self.blame(self.term, error.at(self.extern.span)) from None

    def _shape(self, batch: SampleBatch) -> tuple[int, ...]:
        """The frame, and then the samples."""
        sizes = [axis.size for axis in self.frame]
        if batch.instants is not None and self.operands and any(term.in_time for term in self.operands):
            sizes[-1] = len(batch.instants)
        return (*sizes, batch.count)

    def _call(self, values: Sequence[Array], shape: tuple[int, ...]) -> Call:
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
        return Call(count, tuple(arguments[:split]), dict(zip(self.keywords, arguments[split:])))

    def _solve(self, batch: SampleBatch, call: Call) -> Array:
        runner, meter = batch.runtime.runner, batch.runtime.meter
        defined = _defined(call)
        rows, before, fatal = np.flatnonzero(defined), runner.answered, batch.fatal
        batch.asked += call.count
        if not rows.size and not batch.once:
            batch.answered += call.count  # Or no budget would end a run whose arguments are never numbers.
        try:
            with self._blamed():
                outcome = runner.evaluate(
                    self.extern.solver,
                    call if defined.all() else call.take(rows),
                    recall=batch.runtime.recall,
                    once=batch.once and any(not term.is_constant for term in self.operands),
                    fatal=fatal and (lambda row: fatal(int(rows[row]) % batch.count)),
                    admit=lambda total: meter.admit(round(batch.price * total / call.count)),
                )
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

    def _own_lengths(self, term: Term, value: Array) -> list[int]:
        return [length for axis, length in zip(term.axes, value.shape) if axis not in self.frame]

    def _unflatten(self, term: Term, adjoint: Array) -> Array:
        """From the term's own axes, the frame and the samples, back to the term's axes and the samples."""
        axes = [*(axis for axis in term.axes if axis not in self.frame), *self.frame]
        adjoint = adjoint.sum(axis=tuple(k for k, axis in enumerate(axes) if axis not in term.axes))
        axes = [axis for axis in axes if axis in term.axes]
        return adjoint.transpose([*map(axes.index, term.axes), len(axes)])


def _defined(call: Call) -> Array:
    """Which rows have numbers for all arguments. A solver might turn a NaN into a number, and so hide it."""
    defined = np.ones(call.count, bool)
    for argument in (*call.positional, *call.keywords.values()):
        if isinstance(argument, PerSample):
            defined &= ~np.isnan(argument.values).reshape(call.count, -1).any(axis=1)
    return defined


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

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return [adjoint]
