"""A compiled model in names and numbers: all that a study knows of it without a call."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from rareflow.problem.problem import Array


@dataclass(frozen=True)
class InputPlace:
    """Where a random input lies in standard normal space."""

    kind: Literal["scalar", "vector", "field"]
    # For each component, or each mode of a field, its coordinate of `u`; -1 if the event does not read it.
    coordinates: Array

    @property
    def is_read(self) -> Array:
        return self.coordinates >= 0

    @property
    def used(self) -> Array:
        return self.coordinates[self.is_read]


@dataclass(frozen=True)
class GridAxis:
    """The grid of time, or of an axis of space."""

    name: str
    is_time: bool
    steps: int
    # The model leaves `steps` out, so that a study may raise them, up to `most_steps`.
    free: bool
    most_steps: int
    # The event takes an integral or an extreme along it; and whether any of those is an extreme.
    integrated: bool
    peaked: bool
    # Whether white noise runs along it, whether rates are integrated along it, and whether shocks arrive.
    has_noise: bool
    has_rates: bool
    has_shocks: bool
    # Its steps differ between the levels, whose comparison then shows its bias.
    follows_level: bool


@dataclass(frozen=True)
class SolverFacts:
    """What a model's text says of the cost of a solver."""

    name: str
    # Whether it is a program or a server; and about what a call takes, if the user has said.
    is_external: bool
    seconds: float | None


@dataclass(frozen=True)
class Outline:
    """What kind of event and inputs a model has, at one set of numbers."""

    # The levels that were compiled, coarsest first, and the dimension of standard normal space on each.
    levels: tuple[int | None, ...]
    dimensions: tuple[int, ...]
    # By name: the variables in the order of their declaration, then the processes and fields.
    inputs: Mapping[str, InputPlace]
    grids: tuple[GridAxis, ...]
    # The failure statements that count, with "" for an unnamed one; and for each mode, the index of its own.
    statements: tuple[str, ...]
    statement_of_mode: tuple[int, ...]
    # Whether the event depends on anything random; whether on time; and whether its margin has no jump.
    random: bool
    in_time: bool
    smooth: bool
    # The window of time that was asked for.
    window: tuple[float, float] | None
    # Whether the event reads, at its own instant, a train of pulses; and whether a continuous process.
    has_pulses: bool
    has_continuous_process: bool
    has_states: bool
    # Whether it reads states or white noise, and every margin is linear in u.
    is_linear_system: bool
    # Whether anything was observed; whether some of that is not conditioned on exactly, so that P is a ratio;
    # and whether measurements are part of that.
    has_evidence: bool
    has_event_evidence: bool
    has_weights: bool
    # Those that the event calls with something random.
    solvers: tuple[SolverFacts, ...]

    @property
    def free_steps(self) -> dict[str, int]:
        """The steps of the grids that the model leaves open, by name."""
        return {axis.name: axis.steps for axis in self.grids if axis.free}


@dataclass(frozen=True)
class Explanation:
    """Lines of text on what the compiler made of a model."""

    transform: list[str]
    event: list[str]
    scores: list[str]
