"""The kinds of term: what each holds besides its arguments, and its traits. `tables` and `inner` have more.

A `Pure` primitive names its own step. The others get theirs in `Compiled.program`, which knows the rows of
the inputs. A condition is a margin, which is at most 0 where the condition holds.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rareflow.compiler.program import steps
from rareflow.compiler.program.steps import Step
from rareflow.compiler.program.terms import Axis, Primitive, Term, Trait, union
from rareflow.distributions import is_discrete, role
from rareflow.model.declarations import Extern, Field, State, Uncertain
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.graph import Named, Node
from rareflow.problem import Array

# The name, start and end of each coordinate over which a solver may read an argument.
Space = tuple[tuple[str, float, float], ...]


class Pure(Primitive):
    """An operation that needs nothing but its arguments, and so is folded if they are constants."""

    @abstractmethod
    def step(self, term: Term) -> Step:
        raise NotImplementedError


class Selection(Pure):
    """An operation that only picks or arranges values, so that it serves conditions as well as numbers."""

    # The arguments that supply the values. The others say which to pick.
    choices: ClassVar[slice]


@dataclass(frozen=True)
class Elementwise(Pure):
    """One of the `OPERATIONS`. On conditions, `min` is `or` and `max` is `and`."""

    name: str

    def traits(self, term: Term) -> Trait:
        operation = OPERATIONS[self.name]
        if not operation.jumps:
            return Trait.NONE
        return Trait.JUMPS | Trait.STEPPED if operation.rounds and term.random else Trait.JUMPS

    def step(self, term: Term) -> Step:
        return steps.ElementwiseStep(self.name, term)


ELEMENTWISE = {name: Elementwise(name) for name in OPERATIONS}


@dataclass(frozen=True)
class Holds(Pure):
    """The condition `difference <= 0`, or if strict `difference < 0`."""

    strict: bool

    def traits(self, term: Term) -> Trait:
        return Trait.NONE

    def step(self, term: Term) -> Step:
        return steps.HoldsStep(self.strict)


@dataclass(frozen=True)
class Not(Pure):
    """The opposite of a condition."""

    def traits(self, term: Term) -> Trait:
        return Trait.NONE

    def step(self, term: Term) -> Step:
        return steps.NotStep()


@dataclass(frozen=True)
class Where(Selection):
    """`where(test, then, otherwise)`."""

    choices = slice(1, None)

    def traits(self, term: Term) -> Trait:
        if term.args[0].random:
            return Trait.BRANCHES | Trait.JUMPS
        return Trait.BRANCHES if term.random else Trait.NONE

    def step(self, term: Term) -> Step:
        return steps.WhereStep()


@dataclass(frozen=True)
class Branch(Pure):
    """`test and condition`, where the condition may be NaN if the test does not hold."""

    def traits(self, term: Term) -> Trait:
        return Trait.BRANCHES if term.random else Trait.NONE

    def step(self, term: Term) -> Step:
        return steps.BranchStep()


@dataclass(frozen=True)
class Reduction(Pure):
    """`sum`, `prod`, `min` or `max` along an axis, or `order` for the value of that rank."""

    kind: str
    axis: Axis
    rank: int

    def traits(self, term: Term) -> Trait:
        return Trait.NONE

    def step(self, term: Term) -> Step:
        return steps.ReductionStep(self.kind, term.frame.index(self.axis), self.rank)


@dataclass(frozen=True)
class Stack(Selection):
    """Its arguments, side by side along a new axis."""

    axis: Axis
    choices = slice(None)

    def traits(self, term: Term) -> Trait:
        return Trait.NONE

    def step(self, term: Term) -> Step:
        return steps.StackStep(term.axes.index(self.axis))


@dataclass(frozen=True)
class Take(Selection):
    """`values[index]` along an axis."""

    axis: Axis
    choices = slice(1)

    def traits(self, term: Term) -> Trait:
        _, index = term.args
        return Trait.JUMPS if index.random else Trait.NONE

    def step(self, term: Term) -> Step:
        _, index = term.args
        if (
            index.is_constant
            and not index.axes
            and self.axis.rank >= 0
            and float(index) in range(self.axis.size)
        ):
            return steps.ComponentStep(term.frame.index(self.axis), round(float(index)))
        return steps.TakeStep(term.frame.index(self.axis))


@dataclass(frozen=True)
class Rename(Selection):
    """The same values, along another axis of the same length."""

    old: Axis
    new: Axis
    choices = slice(None)

    def traits(self, term: Term) -> Trait:
        return Trait.NONE

    def step(self, term: Term) -> Step:
        (values,) = term.args
        return steps.RenameStep(
            [values.axes.index(self.old if axis == self.new else axis) for axis in term.axes]
        )


@dataclass(frozen=True)
class RunningIntegral(Pure):
    """The integral of values on a grid, from its start up to each of its points."""

    axis: Axis

    def traits(self, term: Term) -> Trait:
        # The axis is never that of the event's instants. The readings of a process along it have the trait
        # READS_OTHER_INSTANTS themselves, and an integral of anything else needs none.
        return Trait.NONE

    def step(self, term: Term) -> Step:
        return steps.RunningIntegralStep(term.frame.index(self.axis))


@dataclass(frozen=True)
class NormalScore(Primitive):
    """The normal scores of an input's components, whose numbers are a constant."""

    owner: Named
    components: Term

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


@dataclass(frozen=True)
class Distributed(Primitive):
    """A function of the owner's distribution, whose arguments follow the term's first."""

    owner: Uncertain

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


class MarginalValue(Distributed):
    """The value of an input or a field that has a given normal score."""

    def traits(self, term: Term) -> Trait:
        return Trait.STEPPED if is_discrete(self.owner.distribution) else Trait.NONE


class LogDensity(Distributed):
    """The log-density of measured values. It jumps where one of them passes an end of the support."""

    def traits(self, term: Term) -> Trait:
        values, *arguments = term.args
        keys = self.owner.arguments
        ends = [arg for key, arg in zip(keys, arguments) if role(self.owner.distribution, key) == "support"]
        return Trait.JUMPS if values.random or any(end.random for end in ends) else Trait.NONE


class LogSurvival(Distributed):
    """The log-probability that measured values are exceeded."""


class MeasuredScore(Distributed):
    """The normal scores of measured values."""


@dataclass(frozen=True)
class Acceptance(Primitive):
    """The part of the weight of measurements that is a condition, on a spare normal and their likelihood."""

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


@dataclass(frozen=True)
class Scaled(Primitive):
    """The difference in a comparison, over its spread in the pilot.

    It is known by the comparison as written, and by its place among the parts into which that was split. So
    all levels and perturbations of a model share its scale.
    """

    comparison: Node | None
    part: int

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


@dataclass(frozen=True)
class OfField(Primitive):
    """A use of the leading `modes` of a process or field, or of all of them."""

    field: Field
    modes: int | None

    def traits(self, term: Term) -> Trait:
        return Trait.READS_OTHER_INSTANTS


@dataclass(frozen=True)
class FieldReading(OfField):
    """A field's normal scores at constant positions, one term for each coordinate."""

    positions: tuple[Term, ...]
    at_current_instant: bool

    def traits(self, term: Term) -> Trait:
        return Trait.NONE if self.at_current_instant else Trait.READS_OTHER_INSTANTS

    @property
    def points(self) -> Array:
        """Shape (points, coordinates)."""
        frame = union(self.positions)
        columns = np.broadcast_arrays(*(position.aligned(frame) for position in self.positions))
        return np.column_stack([column.ravel() for column in columns])


class FieldWeights(OfField):
    """The normals that weigh a field's modes."""


class FieldAtSolverPoints(OfField):
    """A field's normal scores, from its weights and from positions that a solver chooses."""


@dataclass(frozen=True)
class Placeholder(Primitive):
    """A value that the caller of a program supplies: a lag, the unknown of an equation, or a state."""

    meaning: Named

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


@dataclass(frozen=True)
class Stage(Primitive):
    """Stands in a scope for what else is known of a place within each step, beside its `position`."""

    position: Term
    # Where processes are read, which a formula of the coordinate may be a little off.
    on_grid: Term
    # The span over which white noise is averaged; none where that has no value.
    span: tuple[Term, ...]
    states: tuple[tuple[State, Term], ...]

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


@dataclass(frozen=True)
class SolverCall(Primitive):
    """All outputs of a solver. The last arguments go by the `keywords`."""

    extern: Extern
    keywords: tuple[str, ...]
    # For each argument, how it was written, and its space, which is empty unless it is a field.
    written: tuple[Node, ...]
    spaces: tuple[Space, ...]

    def traits(self, term: Term) -> Trait:
        return Trait.CALLS_SOLVER


@dataclass(frozen=True)
class SolverPoints(Primitive):
    """One coordinate of the points at which a solver reads a field."""

    coordinate: int

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


@dataclass(frozen=True)
class AllOutputs(Primitive):
    """Stands in a scope for the wanted components, where only the run will show how many a solver has."""

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


@dataclass(frozen=True)
class CheckedOutputs(Primitive):
    """A solver's outputs, of which there must be at least `needed`; or if that is None, only one."""

    solver: str
    needed: int | None

    def traits(self, term: Term) -> Trait:
        return Trait.NONE
