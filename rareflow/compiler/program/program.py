"""Terms as generated NumPy code: each term once, forwards as source and backwards by the chain rule."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np

from rareflow.compiler.program.primitives import Pure
from rareflow.compiler.program.runtime import SampleBatch
from rareflow.compiler.program.steps import ElementwiseStep, Step
from rareflow.compiler.program.terms import Axes, Term, alignment
from rareflow.model.graph import postorder
from rareflow.problem import Array

Alignment = tuple[slice | None, ...]


class Pick(Step):
    """The chosen instants of an array over the whole time grid."""

    stored_as = "Pick"
    contextual = True

    def __call__(self, *args: Any) -> Array:
        batch, values = args
        instants = batch.instants
        if instants is None:
            return values
        if values.shape[-1] == 1:
            return values[..., instants, 0]
        if instants.shape[1] == 1:
            return values[..., instants[:, 0], :]
        return values[..., instants, np.arange(batch.count)]

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Sequence[Array]:
        batch, values = args
        if batch.instants is None:
            return [adjoint]
        total = np.zeros(values.shape)
        total[..., batch.instants, np.arange(batch.count)] = adjoint
        return [total]


class Given(Step):
    """A value that the caller of the program supplies, in place of a term."""

    stored_as = "Given"
    contextual = True
    operands = ()

    def __init__(self, position: int) -> None:
        self.position = position

    def __call__(self, *args: Any) -> Array:
        return args[0].given[self.position]

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Sequence[Array]:
        args[0].given_adjoints[self.position] = adjoint
        return ()


@dataclass
class Line:
    """One value: a constant, or a step applied to earlier lines."""

    step: Step | None
    constant: Array | None = None
    args: tuple[tuple[int, Alignment | None], ...] = ()
    random: bool = False


def pure_step(term: Term) -> Step:
    assert isinstance(term.op, Pure), f"{type(term.op).__name__} has no step"
    return term.op.step(term)


class Program:
    """`step_for` gives a term's step, or None if the term is just its argument."""

    def __init__(
        self,
        outputs: Sequence[Term],
        step_for: Callable[[Term], Step | None] = pure_step,
        given: Sequence[Term] = (),
    ) -> None:
        self.lines: list[Line] = []
        self.terms: list[Term] = []
        self.width = 1
        steps: dict[Term, Step | None] = {term: Given(k) for k, term in enumerate(given)}
        slots: dict[Term, int] = {}

        def operands(term: Term) -> Sequence[Term]:
            if term not in steps and not term.is_constant:
                steps[term] = step_for(term)
            step = steps.get(term)
            return term.args if step is None or step.operands is None else step.operands

        for term in postorder(outputs, operands):
            slots[term] = self._emit(term, steps.get(term), operands(term), slots)
        self.outputs = [slots[term] for term in outputs]
        self._functions: dict[bool, Callable[[SampleBatch], list[Array]]] = {}

    def _emit(
        self, term: Term, step: Step | None, operands: Sequence[Term], slots: Mapping[Term, int]
    ) -> int:
        if step is None and not term.is_constant:
            return slots[operands[0]]
        frame = term.frame if step and step.aligned else None
        args = tuple((slots[arg], None if frame is None else _needed(arg, frame)) for arg in operands)
        self._add(Line(step, term.value if step is None else None, args, term.random), term)
        if term.random or term.in_time:
            self.width = max(self.width, term.width)
        over_whole_grid = step is None or step.whole_grid
        if term.in_time and over_whole_grid:
            self._add(Line(Pick(), None, ((len(self.lines) - 1, None),), term.random), term)
        return len(self.lines) - 1

    def _add(self, line: Line, term: Term) -> None:
        self.lines.append(line)
        self.terms.append(term)

    def run(self, batch: SampleBatch) -> list[Array]:
        return self._function(False)(batch)

    def trace(self, batch: SampleBatch) -> list[Array]:
        """The value of every line."""
        return self._function(True)(batch)

    def backward(self, batch: SampleBatch, values: Sequence[Array], seeds: Sequence[Array]) -> None:
        """The reverse pass: adds to the batch's adjoints the gradient of sum(seed * output)."""
        adjoints: dict[int, Array] = {}

        def add(slot: int, adjoint: Array) -> None:
            adjoints[slot] = adjoints[slot] + adjoint if slot in adjoints else adjoint

        for slot, seed in zip(self.outputs, seeds):
            if self.lines[slot].random:
                add(slot, seed)
        for slot in range(len(self.lines) - 1, -1, -1):
            if slot not in adjoints:
                continue
            line = self.lines[slot]
            assert line.step is not None
            args = self.arguments(line, values)
            context = [batch] if line.step.contextual else []
            of_args = line.step.backward(adjoints.pop(slot), values[slot], *context, *args)
            for (source, _), arg, adjoint in zip(line.args, args, of_args):
                if adjoint is not None and self.lines[source].random:
                    add(source, _unbroadcast(adjoint, arg.shape).reshape(values[source].shape))

    @staticmethod
    def arguments(line: Line, values: Sequence[Array]) -> list[Array]:
        return [values[slot] if index is None else values[slot][index] for slot, index in line.args]

    def source(self, keep: bool = False) -> tuple[str, dict[str, Any]]:
        """The code, and the objects that it names. It holds our own names only, and no number.

        Evaluation stores know a field argument by this text, so any change to it loses their calls.
        """
        names: dict[str, Any] = {}
        body = ["def run(batch):"]
        last_use = {slot: k for k, line in enumerate(self.lines) for slot, _ in line.args}
        last_use.update(dict.fromkeys(self.outputs, -1))
        for k, line in enumerate(self.lines):
            if line.step is None:
                names[f"v{k}"] = line.constant
                continue
            plain = isinstance(line.step, ElementwiseStep)
            names[f"f{k}"] = line.step.function if isinstance(line.step, ElementwiseStep) else line.step
            args = ["batch"] if line.step.contextual else []
            for slot, index in line.args:
                constant = self.lines[slot].constant
                if plain and constant is not None and constant.shape == (1,):
                    names[f"c{slot}"] = constant[0]
                    args.append(f"c{slot}")
                else:
                    args.append(f"v{slot}{_subscript(index)}")
            body.append(f"    v{k} = f{k}({', '.join(args)})")
            # Freed at once, a temporary's memory is reused while it is still in the cache.
            dead = sorted({slot for slot, _ in line.args if last_use[slot] == k and self.lines[slot].step})
            if dead and not keep:
                body.append(f"    del {', '.join(f'v{slot}' for slot in dead)}")
        returned = range(len(self.lines)) if keep else self.outputs
        body.append(f"    return [{', '.join(f'v{slot}' for slot in returned)}]")
        return "\n".join(body), names

    def _function(self, keep: bool) -> Callable[[SampleBatch], list[Array]]:
        if keep not in self._functions:
            source, names = self.source(keep)
            exec(_compiled(source), names)
            self._functions[keep] = names["run"]
        return self._functions[keep]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "terms": [], "_functions": {}}


@functools.lru_cache(maxsize=64)
def _compiled(source: str) -> CodeType:
    return compile(source, "<rareflow>", "exec")


def _needed(arg: Term, frame: Axes) -> Alignment | None:
    return None if arg.axes == frame else alignment(arg.axes, frame)


def _subscript(index: Alignment | None) -> str:
    return "" if index is None else f"[{', '.join('None' if part is None else ':' for part in index)}]"


def _unbroadcast(adjoint: Array, shape: tuple[int, ...]) -> Array:
    if adjoint.shape == shape:
        return adjoint
    summed = tuple(k for k, size in enumerate(shape) if size == 1 and adjoint.shape[k] != 1)
    return np.broadcast_to(adjoint.sum(axis=summed, keepdims=True), shape)
