"""How measurements that are not linear enter a run: as a weight, on draws that are near the posterior.

A `Proposal` maps standard normals v to a density q near the posterior. A draw then has the weight
w = likelihood × prior / q. Estimators know only events, so the weight is split at a *ceiling* c (rejection
control: Liu, Chen and Wong 1998). A spare normal lets a draw count with the probability min(1, w / c), which
keeps an estimator and its searches on the posterior; and each failing draw carries the rest, max(1, w / c).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from rareflow.problem.estimate import WarmStart
from rareflow.problem.problem import Array
from rareflow.problem.stand_in import Learnable

# Evidence that the model gives less chance than this gets a warning.
CONFLICT = 1e-3
_RARELY = f"in less than 1 case in {1 / CONFLICT:,.0f}"
AGAINST_PRIOR = (
    f"The evidence contradicts the prior, which would give its like {_RARELY}. So P rests on the prior's far "
    "tail. Check the values, their units, and the prior."
)
AGAINST_EACH_OTHER = (
    f"The measurements contradict the model: their stated errors would leave such misfits {_RARELY}. "
    "So the posterior is too narrow. Look for a faulty value, or widen the errors."
)


class Proposal(ABC):
    """Arrays have the samples last, and a row for each of `rows`."""

    rows: Array
    # Whether one of the rows picks among several modes of the posterior.
    has_modes: bool

    @abstractmethod
    def forward(self, v: Array) -> Array: ...

    @abstractmethod
    def bounded(self, u: Array) -> Array:
        """Where to evaluate the model. Long tails reach points of no weight, at which it may overflow."""

    @abstractmethod
    def backward(self, adjoint: Array, v: Array) -> Array:
        """From a gradient by u to one by v."""

    @abstractmethod
    def log_ratio(self, u: Array) -> Array:
        """Of the prior's density to the proposal's."""

    @abstractmethod
    def ratio_gradient(self, u: Array) -> Array: ...


@dataclass(frozen=True)
class Misfit:
    """The measurements of a model, before any proposal."""

    # Its margin is minus their log-likelihood.
    problem: Learnable
    # The coordinates that it reads, and one that nothing reads, which can pick a mode.
    rows: Array
    spare_row: int
    values: int
    # Whether it has no branch, and no input acts on it in steps.
    is_smooth: bool
    calls_solver: bool


@dataclass(frozen=True)
class Weighing(WarmStart):
    # None for the prior itself.
    proposal: Proposal | None
    # Its logarithm.
    ceiling: float
    # A few points and their misfits, by which a later run can tell that its measurements are the same.
    probes: Array
    misfits: Array
    # What was done, for the checks of a result.
    summary: str
    doubts: tuple[str, ...] = ()
    # A smaller probability lies further out than the proposal has been fitted.
    rarest: float = 0.0
