"""What an estimator may ask of a model.

Points are rows of `u`, in standard normal space. A point fails if its margin is at most 0.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rareflow.problem.budget import Meter

Array = NDArray[Any]
Margin = Callable[[Array], Array]

# The margin of a call that gave no number, while such calls are taken as failures.
UNDEFINED = -1.2345e-300
# Stands for the whole event where one mode of a series system could be named.
WHOLE = -1


def is_defined(margins: Array) -> Array:
    """Whether the model gave a number, if only an infinite one."""
    return margins != UNDEFINED


def is_measured(margins: Array) -> Array:
    """Whether a margin is a distance from failure that one can compute with."""
    return np.isfinite(margins) & is_defined(margins)


def fails_without_number(margins: Array) -> Array:
    """A collapse, or a call that gave no number and is taken as a failure."""
    return (margins <= 0) & ~is_measured(margins)


class Problem(ABC):
    """One event on one level. Wider points than `dimension` are fine: a level reads a prefix."""

    meter: Meter
    dimension: int
    level: int | None
    cost: float
    # From the coarsest level to this one.
    levels: Sequence[Problem]
    # How many modes of a series system the compiler can see.
    modes: int
    # A formula is both of these, and a solver neither.
    # Whether a call takes microseconds, so that calls may be spent to save the estimator's own time.
    cheap: bool
    # Whether margins have all their digits, so that differences may take tiny steps.
    exact: bool
    # Whether some input acts in steps, as a discrete one does, so that no gradient shows its effect.
    stepped: bool = False
    # A number of points that fits the cache.
    batch: int
    threads: int
    calls_per_sample: int
    # With states, any one instant of a path takes all its steps.
    calls_per_instant: int = 1
    timeline: Timeline | None
    memory: Memory | None = None

    @property
    def sample_cost(self) -> float:
        """That of one point, or of one path at all its instants."""
        return self.cost * self.calls_per_sample

    @abstractmethod
    def margin(self, u: Array, mode: Array | None = None) -> Array:
        """The margin of the event, or for each point that of one mode."""

    @abstractmethod
    def pilot(self, u: Array) -> Array:
        """The margin of plain samples. The first pilot sets the scale of each comparison."""

    @abstractmethod
    def calibrate(self, rng: np.random.Generator) -> None:
        """For a method that has no pilot: run a small one, if there are scales to set."""

    @abstractmethod
    def gradient(self, u: Array, mode: Array | None = None) -> tuple[Array, Array]:
        """Margins and their gradients, at about two calls a point. A solver's may be NaN at some."""

    def offers_gradient(self) -> bool:
        """A solver may have its own, which is given up as soon as it is found wrong."""
        return self.exact

    def gradient_holds(self, u: Array, mode: Array, beside: bool = False) -> bool:
        """Compare a solver's own gradient with differences, at or beside points of a static problem."""
        return self.offers_gradient()

    @abstractmethod
    def crude(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """The failing points among `count` plain samples, and their margins."""

    def sites(self) -> Sites | None:
        """For an event with maxima or minima of fields, their points as instants. It costs no call."""
        return None


class Timeline(ABC):
    """The instants at which a time-variant event can happen, for estimators that pay only for some."""

    times: Array
    # 0 for an instant that a grid of half the steps lacks, 1 if one of a quarter does, else 2.
    ranks: Array
    local: InstantSpace | None
    # Whether earlier instants, which a path must survive, come before these.
    follows_survival: bool

    @abstractmethod
    def margins(self, u: Array, instants: Array, plain: bool = False) -> Array:
        """Shape (points, instants). `plain` marks samples of the model itself, as in `Problem.pilot`."""

    @abstractmethod
    def survival(self, u: Array) -> Array:
        """At most 0 for the points that reach the first instant without an earlier failure."""

    @abstractmethod
    def until(self, instants: int) -> Problem:
        """The event of a failure within the first so many instants, on this level alone."""


class Memory(ABC):
    """What is known of an event that reads states or white noise."""

    # Shape (trains, steps): the coordinates of each process that has one for every step of time.
    trains: Array
    # Two where a step's end and the next one's start are both instants.
    instants_a_step: int
    # So many instants come before those of the timeline, and a path must survive them.
    opens: int
    # Whether a failing path of states must also do that, or agree with evidence.
    is_confined: bool
    # The coordinates of all pulses and shocks, any one of which may be rare and large.
    pulses: Array

    @property
    @abstractmethod
    def driving(self) -> Array:
        """The coordinates of all the processes that drive the paths."""

    @property
    @abstractmethod
    def is_linear(self) -> bool:
        """Whether every mode's margin, at every instant, is linear in `u`."""

    @abstractmethod
    def margins(self, u: Array) -> Array:
        """Shape (modes, instants, points), from the start of time. A static event has one instant."""

    @abstractmethod
    def mode_margins(self, u: Array) -> Array:
        """Shape (points, modes), for the price of one path each. Their least is the event's margin."""

    @abstractmethod
    def pace(self, u: Array) -> float:
        """On the median of these paths, a step's length over the system's shortest time scale."""

    @abstractmethod
    def thinned(self, factor: int) -> Problem | None:
        """With so many times fewer steps, and the same noise. None if the grid is part of the model."""


class InstantSpace(ABC):
    """One instant in its own small space: the static coordinates, then a unit normal for each process."""

    static: int
    dimension: int

    def statics(self, u: Array) -> Array:
        """The static coordinates, of shape (points, static)."""
        return u[:, : self.static]

    @abstractmethod
    def latents(self, u: Array) -> Array:
        """The unit normals of the processes, of shape (processes, instants, points)."""

    @abstractmethod
    def lift(self, shifts: Array, instants: Array) -> Array:
        """The shortest shifts of `u` that move the small space at these instants by these shifts."""

    @abstractmethod
    def margin(self, y: Array, instants: Array, mode: Array | None = None) -> Array: ...

    @abstractmethod
    def gradient(self, y: Array, instants: Array, mode: Array | None = None) -> tuple[Array, Array]: ...


class Sites(InstantSpace):
    """An event with each extreme of a field read at a single point. The instants are those points.

    Every failing sample fails at some site. The converse holds only if the event is a series system of
    its sites, which `maximum(F, x) < 1` is not. An evaluation counts as one site's share of a call.
    """

    # The sites along each axis, of which the last runs fastest. If the event depends on time, that is first.
    shape: tuple[int, ...]
    modes: int

    @abstractmethod
    def calibrate(self, rng: np.random.Generator) -> None:
        """Set the scales of the comparisons, which are not those of the whole event."""
