"""The fields that a Python solver receives as functions."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rareflow.compiler.program.primitives import Space
from rareflow.compiler.program.program import Program
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.steps import Step
from rareflow.problem import Array
from rareflow.solvers import FieldArgument


@dataclass(frozen=True)
class Formula:
    """An expression over space, cut loose from the model: its other parts arrive as arrays."""

    program: Program
    space: Space
    # Which of the space's coordinates it reads.
    reads: tuple[int, ...]


@dataclass(frozen=True)
class SampledField(FieldArgument):
    formula: Formula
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
