"""The lowered graph: array operations over named axes.

The value of a term is an array with one dimension for each of its axes, and the samples last.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Flag, auto
from typing import NamedTuple

from rareflow.model.graph import Node
from rareflow.problem import Array


class Axis(NamedTuple):
    rank: int
    # 1 stands in for a length that only the run knows.
    size: int


OUTPUTS, POINTS = Axis(-3, 1), Axis(-2, 1)
# Of a vector that a solver takes, of the steps that states take, and of the event's own instants.
ARGUMENT_RANK, STEP_RANK, TIME_RANK = -1, 10**6 - 1, 10**6
Axes = tuple[Axis, ...]


class Trait(Flag):
    """What the rest of the compiler must know of an operation, without knowing the operation."""

    NONE = 0
    # The value is not continuous in the inputs, so a slope does not tell the whole effect of a change.
    JUMPS = auto()
    # The value moves from one whole number or atom to the next, so many samples share a margin.
    STEPPED = auto()
    # In some samples an argument goes unused, and may then be NaN without harm.
    BRANCHES = auto()
    CALLS_SOLVER = auto()
    # The value at one instant needs more than the processes' values at that instant.
    READS_OTHER_INSTANTS = auto()
    # Any one value takes all the steps of a path.
    INTEGRATES = auto()


class Primitive:
    """The operation of a term, with all that it needs besides its arguments. `primitives.py` lists them.

    Equal primitives of the same arguments make one term. It is no ABC, as those make `isinstance` slow.
    """

    @abstractmethod
    def traits(self, term: Term) -> Trait:
        """Those of this term alone. There is no default, so that a new operation must state its own."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Constant(Primitive):
    values: Array

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


@dataclass(eq=False, repr=False)
class Term:
    op: Primitive
    args: tuple[Term, ...]
    axes: Axes
    random: bool
    # The first node that built it. Others may share it, so an error cannot go by this one.
    source: Node | None

    @property
    def is_constant(self) -> bool:
        return isinstance(self.op, Constant)

    @property
    def value(self) -> Array:
        """A constant's array."""
        assert isinstance(self.op, Constant)
        return self.op.values

    @property
    def traits(self) -> Trait:
        return self.op.traits(self)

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
    ranks = [axis.rank for term in beside for axis in term.axes if 0 <= axis.rank < STEP_RANK]
    return Axis(max(ranks, default=-1) + 1, size)


def without(axes: Axes, dropped: Axis) -> Axes:
    return tuple(axis for axis in axes if axis != dropped)
