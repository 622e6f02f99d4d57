"""How something cheap may answer in a solver's place, while the formulas round the solver stay exact."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

from rareflow.problem.problem import Array, Problem


@dataclass(frozen=True)
class SolverQuery:
    """What one call in a model's text asks of its solver, for a batch of points."""

    # Equal for the queries that one function answers: a solver, a layout, and any whole constants.
    function: Hashable
    # Which call in the text this is.
    site: Hashable
    # Shape (repeats, points, columns). A call within a sum is repeated for each term.
    arguments: Array
    # The outputs that the event reads, or None if it may read any.
    read: tuple[int, ...] | None


# Gives the outputs, of shape (repeats * points, outputs). One column of NaN says that they are unknown.
StandIn = Callable[[SolverQuery], Array]


class KnownCalls(NamedTuple):
    """A row for each call that gave numbers."""

    arguments: Array
    outputs: Array
    # Whether other calls gave none. The region where they lay then only seems to be like the rest.
    has_gaps: bool


class Learnable(Problem):
    """A problem whose solvers can be replaced."""

    @abstractmethod
    def with_stand_in(self, stand_in: StandIn) -> Learnable:
        """This level, with the same scales of comparisons. It counts no call, and no NaN ends the run."""

    @abstractmethod
    def solver_inputs(self) -> Array:
        """The coordinates of `u` on which the arguments of some solver may depend."""

    @abstractmethod
    def known_calls(self, function: Hashable, stored: bool) -> KnownCalls | None:
        """Those of the whole command so far, oldest first. With `stored`, those of the store precede them."""


@dataclass(frozen=True)
class Surrogate:
    """The stand-in behind an estimate. It gave the margins of the failing points, so findings must use it."""

    stand_in: StandIn
    # From points and a mode, the standard deviation of each outcome.
    doubts: Callable[[Array, int], Array]
    # What its faults may still do to P, as a relative standard error.
    error: float
    # For each call of the audit: the predicted margin, its standard deviation, and the true margin.
    audited: Array
