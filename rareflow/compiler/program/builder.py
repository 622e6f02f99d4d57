"""Builds the lowered graph: each term once, and constants folded."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Hashable, Sequence

import numpy as np

from rareflow.compiler.program.primitives import ELEMENTWISE, Pure, Reduction, Rename, Stack, Take
from rareflow.compiler.program.terms import Axes, Axis, Constant, Primitive, Term, fresh_axis, union, without
from rareflow.errors import ModelError
from rareflow.model import limits
from rareflow.model.graph import Node
from rareflow.problem import Array


class Terms:
    """Builds terms. `source` is the node being lowered."""

    def __init__(self) -> None:
        self.source: Node | None = None
        self._built: dict[Hashable, Term] = {}

    def constant(self, value: Array | float, axes: Axes = ()) -> Term:
        array = np.asarray(value, dtype=float)
        if axes:
            array = np.ascontiguousarray(np.broadcast_to(array, (*(axis.size for axis in axes), 1)))
        array = array if axes else array.reshape(1)
        content = hashlib.blake2b(array.data).digest() if array.size > 64 else array.tobytes()
        key = (axes, content)
        if key not in self._built:
            self._built[key] = Term(Constant(array), (), axes, False, self.source)
        return self._built[key]

    def along(self, axis: Axis, values: Array | None = None) -> Term:
        """Values along one axis; by default 0, 1, 2, ..."""
        check_width([axis])
        return self.constant((np.arange(axis.size) if values is None else values)[:, None], (axis,))

    def make(
        self, op: Primitive, args: Sequence[Term] = (), *, axes: Axes | None = None, random: bool = False
    ) -> Term:
        key = (op, tuple(args), axes)
        term = self._built.get(key)
        if term is None:
            axes = union(args) if axes is None else axes
            check_width(axes)
            term = Term(op, tuple(args), axes, random or any(a.random for a in args), self.source)
            if isinstance(op, Pure) and all(arg.is_constant for arg in args):
                frame = term.frame
                with np.errstate(all="ignore"):
                    folded = op.step(term)(*(arg.aligned(frame) for arg in args))
                term = self.constant(folded, axes)
            if len(self._built) > limits.OPERATIONS:
                raise ModelError("too-large", f"the model has more than {limits.OPERATIONS:,} operations")
            self._built[key] = term
        return term

    def apply(self, name: str, *args: Term) -> Term:
        return self.make(ELEMENTWISE[name], args)

    def spread(self, term: Term, axis: Axis) -> Term:
        if axis in term.axes:
            return term
        return self.apply("multiply", term, self.constant(1.0, (axis,)))

    def reduce(self, kind: str, term: Term, axis: Axis, rank: int = 0) -> Term:
        term = self.spread(term, axis)
        return self.make(Reduction(kind, axis, rank), [term], axes=without(term.axes, axis))

    def stack(self, items: Sequence[Term], axis: Axis) -> Term:
        return self.make(Stack(axis), items, axes=tuple(sorted([*union(items), axis])))

    def take(self, term: Term, axis: Axis, index: Term) -> Term:
        return self.make(Take(axis), [term, index], axes=without(union([term, index]), axis))

    def components(self, vector: Term, axis: Axis, wanted: Term) -> Term:
        """Some of a vector that was worked out whole, along an axis that `wanted` may have too."""
        if (
            len(wanted.axes) == 1
            and wanted.axes[0].size == axis.size
            and wanted is self.along(wanted.axes[0])
        ):
            if wanted.axes[0] == axis:
                return vector
            if wanted.axes[0] not in vector.axes:
                return self._renamed(vector, axis, wanted.axes[0])
        if axis in wanted.axes:
            spare = fresh_axis(axis.size, [vector, wanted])
            vector, axis = self._renamed(vector, axis, spare), spare
        return self.take(vector, axis, wanted)

    def _renamed(self, term: Term, old: Axis, new: Axis) -> Term:
        return self.make(Rename(old, new), [term], axes=tuple(sorted([*without(term.axes, old), new])))


def check_width(axes: Sequence[Axis]) -> None:
    width = math.prod(axis.size for axis in axes)
    if width > limits.NUMBERS_PER_SAMPLE:
        raise ModelError(
            "too-large",
            f"this takes {width:.3g} numbers for each sample, "
            f"past the limit of {limits.NUMBERS_PER_SAMPLE:,}",
            "use shorter ranges or fewer steps",
        )
