"""What a study may ask of a model, beyond what an estimator may.

An estimator finds failing points. A study asks for several probabilities of one model, and then looks at
those points again: in the user's own terms, on coarser grids, and with one number changed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from numpy.random import Generator

from rareflow.errors import RunError
from rareflow.problem.estimate import Failures
from rareflow.problem.outline import Outline
from rareflow.problem.problem import Array
from rareflow.problem.stand_in import Learnable, StandIn
from rareflow.problem.weights import Misfit, Weighing

# The evidence alone; and together with it, the failure, a failure before the window, or none before it.
# The misfit is no event: see `Misfit`.
Part = Literal["evidence", "failure", "before", "survival", "misfit"]


@dataclass(frozen=True)
class FailedCalls:
    """The calls that have given no number so far, and how they are taken."""

    count: int
    # The distance of the nearest from the origin of standard normal space.
    nearest: float
    # Whether those that could matter end the run; and whether the others count as failures.
    strict: bool
    as_failure: bool


@dataclass(kw_only=True)
class Quantity(ABC):
    """A number that the user wrote, and that gets a sensitivity. Only a problem can say which it changes."""

    name: str
    value: float
    # A natural size, for the steps of differences.
    scale: float
    # "argument" is one of a distribution or a copula, or one entry of a matrix; "correlation" is a whole one.
    kind: Literal["param", "argument", "correlation"]
    # It moves the limit state or a support, so that the score does not give its whole effect.
    moves_boundary: bool = False
    # Whether a change of it alters the arguments of a solver, the place of a jump, or a field's expansion.
    reaches_solver: bool = False
    reaches_jump: bool = False
    reaches_field: bool = False
    # It is compared, rounded or counts pulses, with nothing random, and so may lie exactly on a step of P.
    reaches_step: bool = False
    # If it moves a jump or a peak along a grid, the change that moves it by one cell; else 0.
    grid_cell: float = 0.0
    # Why no change of it can show its effect, if that is so. With this or a cell, it also `reaches_jump`.
    obstacle: str = ""
    # For an argument of a distribution: the name of its input, and its keyword.
    place: tuple[str, str] | None = None
    # What its elasticity would change with, although the model would not.
    convention: Literal["units", "zero"] | None = None

    @property
    def unsized(self) -> bool:
        """Whether it is a param at 0, whose `scale` is a mere guess."""
        return self.kind == "param" and not self.value

    @property
    @abstractmethod
    def matters(self) -> bool:
        """Whether the event depends on it at all."""


@dataclass(frozen=True)
class InputFacts:
    """A figure is None where the law has none, or has several: by component, by place or by other inputs."""

    text: str
    mean: float | None = None
    std: float | None = None
    # Those of 5% and 95%.
    fractiles: tuple[float, float] | None = None
    # As written, for each component or for all.
    characteristic: Array | None = None
    # By the keyword of a location: the change of it that shifts the mean by one standard deviation.
    shifts: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class FieldPlaces:
    # By coordinate, the points of a grid; the last runs fastest.
    grid: dict[str, Array]
    # Shape (readings, coordinates): where the field itself was measured; and what was found there.
    positions: Array
    readings: Array


@dataclass(frozen=True)
class StepCheck:
    """How the steps of time suit the median of some paths, until they fail."""

    # A step's length over the time in which the system decays, or swings by a radian.
    pace: float
    # How far half the step moves a state, as a share of its range; and which state it moves most.
    error: float
    state: str = ""

    def exceeds(self, limits: StepCheck) -> bool:
        return self.pace > limits.pace and self.error > limits.error


class StatePaths(NamedTuple):
    times: Array
    # Shape (paths, instants), NaN after a first failure. The states that the event names come first.
    by_name: dict[str, Array]


class InputValues(ABC):
    """From points in standard normal space back to the inputs in the user's own terms."""

    # Of the points that it takes; and how many values it gives for each.
    dimension: int
    width: int
    # Whether the distribution of some input depends on a solver's answer.
    need_solver: bool

    @abstractmethod
    def at(self, u: Array) -> dict[str, Array]:
        """By the name of the input, an array of shape (components, points)."""

    @abstractmethod
    def labels(self, name: str) -> list[str]:
        """A heading for each component of an input."""


class ProblemFamily(ABC):
    """The problems behind one conditional probability.

    They share the scales of comparisons, the weighing of measurements, and the record of failed calls.
    """

    @abstractmethod
    def problem(self, part: Part = "failure") -> ReviewProblem:
        """On the finest level."""

    @abstractmethod
    def misfit(self) -> Misfit:
        """The model must have measurements that are weighed."""

    @abstractmethod
    def weigh(self, weighing: Weighing) -> None:
        """It holds for the problems that are handed out from now on."""

    @abstractmethod
    def all_inputs(self) -> InputValues:
        """With the fields on their grids, of a model that was compiled for sampling."""

    @abstractmethod
    def check_steps(self, u: Array) -> StepCheck:
        """The model must have states."""

    @abstractmethod
    def failed_calls(self) -> FailedCalls: ...

    @abstractmethod
    def failed_call_error(self) -> RunError:
        """The failed call nearest the origin, explained. There must be one."""

    @abstractmethod
    def reversing_failed_calls(self) -> ProblemFamily:
        """The same problems, with failed calls taken the other way, recorded apart, and never fatal."""


class ReviewProblem(Learnable):
    """A problem as a study sees it. Each problem derived from it gives the same meaning to the same `u`."""

    # If not, one answer of the solver serves every instant of a sample.
    solver_reads_time: bool
    # So many instants come before those of the timeline.
    opens: int

    @property
    @abstractmethod
    def outline(self) -> Outline: ...

    @property
    def follows_survival(self) -> bool:
        """Whether the event is a first failure in a window, which a path must survive to reach."""
        return self.timeline is not None and self.timeline.follows_survival

    # Margins at known points.

    @abstractmethod
    def test_solvers(self) -> None:
        """Make the calls that precede the first value, so that an estimator plans with what they leave."""

    @abstractmethod
    def second_look(self) -> ReviewProblem:
        """The problem for known samples: solvers answer from memory, and failed calls end nothing."""

    @abstractmethod
    def with_stand_in(self, stand_in: StandIn) -> ReviewProblem: ...

    @abstractmethod
    def worst(self, u: Array) -> tuple[Array, Array]:
        """The margins over time, and the instants that set them."""

    @abstractmethod
    def margin_at(self, u: Array, instants: Array | None) -> Array:
        """The margin near points whose worst instants are known, at one call each."""

    @abstractmethod
    def statements_failing(self, u: Array) -> Array:
        """Shape (statements, points): whether each failure statement holds."""

    # Measurements.

    @abstractmethod
    def log_weights(self, u: Array) -> Array: ...

    @abstractmethod
    def proposed(self, u: Array) -> Array:
        """Shape (coordinates, points): the inputs' normals, standard but for weights and conditions."""

    @abstractmethod
    def excess_weights(self, u: Array) -> Array:
        """For points that have been evaluated: their weights over the ceiling, or 1. It costs no call."""

    @abstractmethod
    def measured_scores(self, u: Array) -> Array:
        """Shape (values, points): the normal score of each weighed value, in its own distribution."""

    # The inputs.

    @abstractmethod
    def normal_scores(self, u: Array) -> Array:
        """Shape (coordinates, points): the inputs as standard normals that keep their dependence.

        After measurements, each is standardised by its posterior.
        """

    @abstractmethod
    def gradient_by_scores(self, gradient: Array, point: Array) -> Array:
        """From a gradient by `u` at one point to that by the normal scores."""

    @abstractmethod
    def input_values(self) -> InputValues:
        """Of the variables. One that the event does not read stays at its median."""

    @abstractmethod
    def summary_values(self, u: Array, given: bool, rng: Generator) -> dict[str, Array]:
        """By input, shape (components, points); a field on its `field_places`. It calls no solver.

        Unless `given`, `u` is a sample of the prior.
        """

    @abstractmethod
    def field_places(self) -> dict[str, FieldPlaces]:
        """For the fields that the evidence reads."""

    @abstractmethod
    def typical_field_values(self, sample: Failures, most: int) -> dict[str, float]:
        """By process or field, its median over at most so many points, at its worst place in space.

        A value that depends on time is taken at the worst instant, and left out if the sample has no history.
        """

    @abstractmethod
    def shown(self, u: Array, instant: int | None, given: bool) -> dict[str, Array]:
        """The values of `show` at one point, which is one of the posterior if `given`."""

    @abstractmethod
    def state_paths(self, u: Array) -> StatePaths: ...

    # Sensitivities.

    @abstractmethod
    def quantities(self) -> Sequence[Quantity]: ...

    @abstractmethod
    def scores(self, quantities: Sequence[Quantity], u: Array) -> Array:
        """Shape (quantities, points): the derivative of the inputs' log-density, at fixed input values."""

    @abstractmethod
    def perturbed(self, quantity: Quantity, step: float) -> ReviewProblem:
        """The finest level, with a small step added to one number. A `ModelError` if that is not allowed."""

    # Grids.

    @abstractmethod
    def coarsened(self, stride: int) -> ReviewProblem:
        """With integrals and extremes over every so many points, and white noise averaged over as many steps.

        Compare its margins with stride 1's.
        """

    @abstractmethod
    def with_finer_steps(self) -> ReviewProblem:
        """At the same instants, with rates integrated in half steps, and shocks in the middle of theirs."""

    @abstractmethod
    def is_rough(self, axes: Collection[str]) -> bool:
        """Whether some process or field has paths with no slope along one of these axes."""

    @abstractmethod
    def grids_missing_peaks(self) -> list[str]:
        """The axes whose grid misses much of the range of a formula that holds nothing random."""
