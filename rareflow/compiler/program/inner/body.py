"""The part of a graph that depends on some unknowns, cut out as a program that takes all else as given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rareflow.compiler.program.primitives import Elementwise
from rareflow.compiler.program.program import Program
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.steps import Step
from rareflow.compiler.program.terms import Term, Trait
from rareflow.model.graph import postorder
from rareflow.problem import Array

StepFor = Callable[[Term], Step | None]


@dataclass(frozen=True)
class Body:
    outputs: tuple[Term, ...]
    unknowns: tuple[Term, ...]

    @cached_property
    def inner(self) -> dict[Term, None]:
        """The terms that must be worked out anew for each value of the unknowns, as an ordered set."""
        found = dict.fromkeys(self.unknowns)
        for term in postorder(self.outputs, lambda term: term.args):
            if any(arg in found for arg in term.args):
                found[term] = None
        return found

    @cached_property
    def captured(self) -> tuple[Term, ...]:
        """The others that those read, which are worked out once. Plain numbers stay inside."""
        read = dict.fromkeys([*(arg for term in self.inner for arg in term.args), *self.outputs])
        return tuple(term for term in read if term not in self.inner and (term.axes or not term.is_constant))

    @cached_property
    def traits(self) -> Trait:
        found = Trait.NONE
        for term in self.inner:
            found |= term.traits
        return found


class InnerProgram:
    """It is given the values of the unknowns, and then those of the captured terms."""

    def __init__(self, body: Body, outputs: Sequence[Term], step_for: StepFor) -> None:
        self._program = Program(outputs, step_for, [*body.unknowns, *body.captured])

    def runner(self) -> Callable[[Sequence[Array]], list[Array]]:
        batch, run = _batch(()), self._program.run

        def outputs(given: Sequence[Array]) -> list[Array]:
            batch.given = given
            return run(batch)

        return outputs

    def linearised(self, given: Sequence[Array]) -> Callable[[Sequence[Array]], dict[int, Array]]:
        """From the adjoints of the outputs to those of the given values, by their positions."""
        values = self._program.trace(_batch(given))

        def pull(seeds: Sequence[Array]) -> dict[int, Array]:
            batch = _batch(given)
            self._program.backward(batch, values, seeds)
            return batch.given_adjoints

        return pull

    def first_fault(self, given: Sequence[Array]) -> str | None:
        """The first operation that makes a NaN of arguments that have none, as in "sqrt(-0.3)"."""
        program = self._program
        values = program.trace(_batch(given))
        for line, term, value in zip(program.lines, program.terms, values):
            if line.step and line.args and np.isnan(value).any():
                arguments = program.arguments(line, values)
                if not isinstance(term.op, Elementwise):
                    return line.step.explain(*arguments)
                place = np.isnan(value).argmax()
                numbers = (f"{np.broadcast_to(each, value.shape).flat[place]:.6g}" for each in arguments)
                return f"{term.op.name}({', '.join(numbers)})"
        return None


def _batch(given: Sequence[Array]) -> SampleBatch:
    return SampleBatch(_NO_RUN, _NO_SCORES, given=given)


# Nothing inside a body reads the inputs, or the state of the run.
_NO_RUN, _NO_SCORES = Runtime(), np.empty((0, 0))
