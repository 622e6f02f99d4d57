"""The lowered graph: array operations over named axes, each built once, constants folded.

The value of a term is an array with one dimension for each of its axes, and the samples last.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rareflow.compiler.program.steps import PURE
from rareflow.errors import ModelError
from rareflow.model import limits
from rareflow.model.graph import Node
from rareflow.problem import Array


class Axis(NamedTuple):
    rank: int
    # 1 stands in for a length that only the run knows.
    size: int


OUTPUTS, POINTS = Axis(-3, 1), Axis(-2, 1)
ARGUMENT_RANK, TIME_RANK = -1, 10**6
Axes = tuple[Axis, ...]


@dataclass(eq=False, repr=False)
class Term:
    kind: str
    args: tuple[Term, ...]
    value: Any
    axes: Axes
    random: bool
    source: Node | None

    @property
    def is_constant(self) -> bool:
        return self.kind == "constant"

    @property
    def in_time(self) -> bool:
        return bool(self.axes) and self.axes[-1].rank == TIME_RANK

    @property
    def frame(self) -> Axes:
        """The axes to which the arguments are aligned."""
        return union(self.args)

    @property
    def width(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    def aligned(self, frame: Axes) -> Array:
        """A constant's value, ready to broadcast in the frame."""
        return self.value[alignment(self.axes, frame)]

    def __float__(self) -> float:
        return float(self.value.item())


def union(terms: Iterable[Term]) -> Axes:
    return tuple(sorted({axis for term in terms for axis in term.axes}))


def alignment(axes: Axes, frame: Axes) -> tuple[slice | None, ...]:
    return tuple(slice(None) if axis in axes else None for axis in frame)


def fresh_axis(size: int, beside: Iterable[Term]) -> Axis:
    """An axis that none of these terms has. Equal requests get equal axes, so that work is shared."""
    ranks = [axis.rank for term in beside for axis in term.axes if 0 <= axis.rank < TIME_RANK]
    return Axis(max(ranks, default=-1) + 1, size)


class Terms:
    """Builds terms. `source` is the node being lowered, kept for error messages."""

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
            self._built[key] = Term("constant", (), array, axes, False, self.source)
        return self._built[key]

    def along(self, axis: Axis, values: Array | None = None) -> Term:
        """Values along one axis; by default 0, 1, 2, ..."""
        check_width([axis])
        return self.constant((np.arange(axis.size) if values is None else values)[:, None], (axis,))

    def make(
        self,
        kind: str,
        args: Sequence[Term] = (),
        value: Hashable = None,
        *,
        axes: Axes | None = None,
        random: bool = False,
    ) -> Term:
        key = (kind, tuple(args), value, axes)
        term = self._built.get(key)
        if term is None:
            axes = union(args) if axes is None else axes
            check_width(axes)
            term = Term(kind, tuple(args), value, axes, random or any(a.random for a in args), self.source)
            if kind in PURE and all(arg.is_constant for arg in args):
                frame = term.frame
                with np.errstate(all="ignore"):
                    folded = PURE[kind](term)(*(arg.aligned(frame) for arg in args))
                term = self.constant(folded, axes)
            if len(self._built) > limits.OPERATIONS:
                raise ModelError("too-large", f"the model has more than {limits.OPERATIONS:,} operations")
            self._built[key] = term
        return term

    def apply(self, name: str, *args: Term) -> Term:
        return self.make("elementwise", args, name)

    def spread(self, term: Term, axis: Axis) -> Term:
        if axis in term.axes:
            return term
        return self.apply("multiply", term, self.constant(1.0, (axis,)))

    def reduce(self, kind: str, term: Term, axis: Axis, rank: int = 0) -> Term:
        """`sum`, `prod`, `min` or `max` along an axis, or `order` for the value of that rank."""
        term = self.spread(term, axis)
        return self.make("reduce", [term], (kind, axis, rank), axes=without(term.axes, axis))

    def stack(self, items: Sequence[Term], axis: Axis) -> Term:
        return self.make("stack", items, axis, axes=tuple(sorted([*union(items), axis])))

    def take(self, term: Term, axis: Axis, index: Term) -> Term:
        return self.make("take", [term, index], axis, axes=without(union([term, index]), axis))


def without(axes: Axes, dropped: Axis) -> Axes:
    return tuple(axis for axis in axes if axis != dropped)


def check_width(axes: Sequence[Axis]) -> None:
    width = math.prod(axis.size for axis in axes)
    if width > limits.NUMBERS_PER_SAMPLE:
        raise ModelError(
            "too-large",
            f"this takes {width:.3g} numbers for each sample, "
            f"past the limit of {limits.NUMBERS_PER_SAMPLE:,}",
            "use shorter ranges or fewer steps",
        )
