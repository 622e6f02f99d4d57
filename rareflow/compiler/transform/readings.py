"""The matrix of linear measurements. It is read off their program, and evaluates no limit state."""

from __future__ import annotations

import numpy as np

from rareflow.compiler.program.program import Program
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.transform.transform import Transform
from rareflow.errors import ModelError
from rareflow.problem import Array

# Of one part of the work, and of the whole matrix (800 MB).
_NUMBERS_AT_ONCE, _MOST_NUMBERS = 2**22, 10**8


@np.errstate(all="ignore")
def affine_form(program: Program, prior: Transform, dimension: int, rows: Array) -> tuple[Array, Array]:
    """The program's outputs, end to end, as slopes @ u - targets. Of u, they read only these rows."""

    def batch_at(u: Array) -> SampleBatch:
        return SampleBatch(Runtime(), prior.scores(u))

    def outputs_at(u: Array) -> Array:
        outputs = program.run(batch_at(u))
        return np.vstack([np.broadcast_to(each, (len(each), u.shape[1])) for each in outputs])

    origin = outputs_at(np.zeros((dimension, 1)))
    count, size = len(origin), max(1, _NUMBERS_AT_ONCE // max(dimension, program.width))
    if count * dimension > _MOST_NUMBERS:
        message = f"{count:,} readings of {dimension:,} normals are past the limit of {_MOST_NUMBERS:,} pairs"
        raise ModelError("too-large", message, "average neighbouring readings, or use fewer steps")
    slopes = np.zeros((count, dimension))
    # A pass for each normal, or a reverse pass for each reading, whichever are fewer.
    for start in range(0, min(len(rows), count), size):
        if len(rows) <= count:
            chosen = rows[start : start + size]
            slopes[:, chosen] = outputs_at(1.0 * (np.arange(dimension)[:, None] == chosen)) - origin
            continue
        chosen = np.arange(start, min(start + size, count))
        batch = batch_at(zeros := np.zeros((dimension, len(chosen))))
        values, batch.z_adjoint = program.trace(batch), zeros.copy()
        ends = np.cumsum([len(values[slot]) for slot in program.outputs])
        program.backward(batch, values, np.split(1.0 * (np.arange(count)[:, None] == chosen), ends[:-1]))
        slopes[chosen] = prior.backward(batch.z_adjoint, zeros).T
    return slopes, -origin[:, 0]
