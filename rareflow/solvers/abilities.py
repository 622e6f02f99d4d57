"""What some kinds of solver can do beyond giving one sample's values."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from rareflow.problem import Array
from rareflow.solvers.calls import Call, Outcome
from rareflow.solvers.solver import Solver

# An argument of a call: its position, or its keyword.
ArgumentKey: TypeAlias = int | str
ONE_AT_A_TIME = "if it takes one sample a call, declare it with vectorized=false"


class Vectorizable(Solver):
    """It is given whole batches, unless it is `slow`."""

    # Whether to test that a sample's value does not depend on its batch.
    check_batch: bool

    @abstractmethod
    def for_floats(self) -> Solver:
        """The same code, called for one sample at a time."""


class Auxiliary(Solver):
    """A further question to a user's solver. As a solver of its own, it has the workers and the store too.

    Equal ones must compare equal, so that a run prepares each once.
    """

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        """No model calls it."""


@dataclass(frozen=True)
class Access:
    """How a solver has its `Auxiliary` ones run."""

    # A counted call for each row.
    evaluate: Callable[[Solver, Call], Outcome]
    # One row of facts, which take no evaluation of the model; None if they are not to be had.
    look_up: Callable[[Solver, Call], Array | None]


class Differentiable(Solver):
    """It may have a gradient of its own."""

    @abstractmethod
    def may_differentiate(self, by: Sequence[ArgumentKey]) -> bool:
        """Whether its declaration allows for derivatives by these arguments."""

    def offers_gradient(self, access: Access) -> bool:
        """What only a run can find out."""
        return True

    @abstractmethod
    def pull_back(self, call: Call, by: Sequence[ArgumentKey], weights: Array, access: Access) -> Outcome:
        """The derivatives of the sum of the outputs times `weights`, of shape (n, outputs).

        They have a column for each number in the arguments `by`, and NaN where they failed.
        """
