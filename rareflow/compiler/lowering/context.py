"""What the rules of lowering work with: the terms built so far, and the numbers and grids of one level."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rareflow.compiler.lowering.grids import Grid, make_grid, pulse_count
from rareflow.compiler.lowering.scopes import EVIDENCE, GUARD, LEFT, STAGE, Scope, each, stage_in
from rareflow.compiler.lowering.variant import Variant
from rareflow.compiler.program.builder import Terms, check_width
from rareflow.compiler.program.primitives import Stage
from rareflow.compiler.program.terms import TIME_RANK, Axis, Term, Trait, union
from rareflow.distributions import Law, nudged, realise
from rareflow.errors import ModelError, Span
from rareflow.model import limits
from rareflow.model.declarations import Declarations, Field, Param, State, Uncertain
from rareflow.model.graph import Coordinate, Node, postorder
from rareflow.model.in_time.states import states_in
from rareflow.problem import Array

if TYPE_CHECKING:
    from rareflow.compiler.lowering.scopes import Rule

# The steps of a grid that nothing has chosen yet: no multiple of 5 or 3, so that round periods do not alias.
DEFAULT_STEPS, DEFAULT_STEPS_PER_AXIS = 124, 28


class Context(ABC):
    def __init__(self, declared: Declarations, variant: Variant, level: int | None, physical: bool = False):
        """With `physical`, an input's row holds its value, and no longer its normal score."""
        self.declared, self.variant, self.level, self.physical = declared, variant, level, physical
        self.terms = Terms()
        self.gridded: set[Coordinate] = set()
        # Those of them along which an extreme is taken.
        self.peaked: set[Coordinate] = set()
        # If set, every input takes this normal score, and so becomes a constant.
        self.frozen: float | None = None
        # For many designs at once: the values of params, and by its event those of each `probability()`.
        self.given: dict[Param | str | None, Term] = {}
        # Whether the rules are within a rate or a next.
        self.is_scanning = False
        self._grids: dict[Coordinate, Grid] = {}

    @abstractmethod
    def lower(self, node: Node, scope: Scope | None = None, statement: Span | None = None) -> Term:
        """The term of a node, which the `statement` holds.

        A rule yields the node instead, unless it needs only a number.
        """

    def number(self, node: Node, statement: Span | None = None) -> float:
        return node.value if node.op == "constant" else float(self.lower(node, statement=statement))

    def interval(self, coordinate: Coordinate) -> tuple[float, float]:
        start, end = (self.number(node, coordinate.span) for node in (coordinate.start, coordinate.end))
        if not -np.inf < start < end < np.inf:
            message = (
                f"'{coordinate.name}' needs a finite interval that runs upwards, not [{start:g}, {end:g}]"
            )
            raise ModelError("out-of-range", message, span=coordinate.span)
        return start, end

    @property
    def only_forecasts(self) -> bool:
        return self.variant.forecasts and self.level != self.variant.levels[-1]

    @cached_property
    def _finest(self) -> Context:
        return type(self)(self.declared, self.variant, self.variant.levels[-1])

    @cached_property
    def states(self) -> list[State]:
        """Those that the event needs, which advance together; all, for samples of the inputs."""
        declared, event = self.declared, self.variant.event
        if self.variant.samples_all:
            return declared.states
        conditions = [failure.condition for failure in declared.failures if event in (None, failure.name)]
        return states_in(declared, [*conditions, *declared.observed])

    @cached_property
    def has_next(self) -> bool:
        """If so, the grid of time is part of the model."""
        return any(self.declared.updates[state].kind == "next" for state in self.states)

    @cached_property
    def has_rate(self) -> bool:
        return any(self.declared.updates[state].kind == "rate" for state in self.states)

    def steps(self, coordinate: Coordinate) -> int:
        if coordinate.is_time and self.only_forecasts:
            return self._finest.steps(coordinate)
        return -(-self._written_steps(coordinate) // (self.variant.thinning if coordinate.is_time else 1))

    def step(self, coordinate: Coordinate) -> float:
        start, end = self.interval(coordinate)
        return (end - start) / self.steps(coordinate)

    def _written_steps(self, coordinate: Coordinate) -> int:
        if coordinate.steps is None:
            alone = coordinate.is_time or sum(not c.is_time for c in self.declared.coordinates) == 1
            return self.variant.steps.get(coordinate, DEFAULT_STEPS if alone else DEFAULT_STEPS_PER_AXIS)
        try:
            steps = self.number(coordinate.steps, coordinate.span)
            return limits.whole_number(steps, "steps=", 1, limits.STEPS)
        except ModelError as error:
            raise error.at(coordinate.span) from None

    def duration(self, field: Field) -> float:
        assert field.duration is not None
        duration = self.number(field.duration, field.span)
        if not duration > 0:
            raise ModelError("out-of-range", "the duration of a pulse must be positive", span=field.span)
        try:
            pulse_count(*self.interval(field.coordinates[0]), duration)
        except ModelError as error:
            raise error.at(field.span) from None
        return duration

    def grid(self, coordinate: Coordinate) -> Grid:
        if coordinate.is_time and self.only_forecasts:
            # A grid of its own could step over a short way to fail.
            return self._finest.grid(coordinate)
        if coordinate not in self._grids:
            marks = (*(self.variant.during or ()), *self.variant.marks) if coordinate.is_time else ()
            grid = make_grid(
                *self.interval(coordinate), self.steps(coordinate), self.durations(coordinate), marks
            )
            is_exact = coordinate.is_time and self.has_next
            self._grids[coordinate] = replace(grid, ranks=np.full_like(grid.ranks, 2)) if is_exact else grid
        return self._grids[coordinate]

    def durations(self, coordinate: Coordinate) -> list[float]:
        pulses = [
            field for field in self.declared.fields if field.duration and field.coordinates == (coordinate,)
        ]
        return sorted({self.duration(field) for field in pulses})

    def at_moment(self, coordinate: Coordinate, moment: float, left: bool = False) -> Scope:
        return {coordinate: self.terms.constant(moment), (coordinate, LEFT): self.terms.constant(float(left))}

    def within_steps(
        self,
        coordinate: Coordinate,
        axis: Axis,
        ends: Array,
        points: Array,
        offsets: Array | float = 0.0,
        states: tuple[tuple[State, Term], ...] = (),
    ) -> Scope:
        """At equally many points in each step between the `ends`. Formulas read them moved by `offsets`."""
        terms, (start, end) = self.terms, self.interval(coordinate)
        each = len(points) // (len(ends) - 1)
        low, high = np.repeat(ends[:-1], each), np.repeat(ends[1:], each)
        is_end = points >= high
        if self.variant.stride > 1 and not (coordinate.is_time and self.has_next):
            length = self.variant.stride * self.step(coordinate)
            low = start + length * (((low + high) / 2 - start) // length)
            high = np.minimum(low + length, end)
        position, span = (
            terms.along(axis, points + offsets),
            (terms.along(axis, low), terms.along(axis, high)),
        )
        stage = terms.make(Stage(position, terms.along(axis, points), span, states), axes=(axis,))
        left = terms.along(axis, is_end) if is_end.any() else terms.constant(0.0)
        return {coordinate: position, (coordinate, LEFT): left, (coordinate, STAGE): stage}

    def on_grid(self, coordinate: Coordinate, grid: Grid, axis: Axis) -> Scope:
        left = self.terms.along(axis, grid.left) if grid.left.any() else self.terms.constant(0.0)
        return {coordinate: self.terms.along(axis, grid.points), (coordinate, LEFT): left}

    def in_time(self) -> Scope:
        """The scope in which time is free: its axis is the one whose instants a run can choose."""
        time = self.declared.time
        if time is None:
            return {}
        if self.variant.sites:
            return self._site_scopes[0]
        grid = self.grid(time)
        scope = self.on_grid(time, grid, axis := Axis(TIME_RANK, len(grid.points)))
        if not (self.variant.finer and self.has_shocks):
            return scope
        later = np.minimum(grid.points + np.where(grid.left, 0.0, self.step(time) / 2), grid.points[-1])
        position = self.terms.along(axis, later)
        stage = self.terms.make(Stage(position, scope[time], (), ()), axes=(axis,))
        return {**scope, time: position, (time, STAGE): stage}

    @cached_property
    def has_shocks(self) -> bool:
        """Whether the event may read them at its own instants, on a grid that only approximates the model."""
        conditions = [failure.condition for failure in self.declared.failures]
        nodes = postorder(conditions, lambda node: node.args)
        return not self.has_next and any(
            node.op == "field" and node.value.train == "shocks" for node in nodes
        )

    @property
    def site_shape(self) -> tuple[int, ...]:
        return tuple(len(self.grid(axis.coordinate).points) for axis in self.variant.sites)

    @cached_property
    def _site_scopes(self) -> list[Scope]:
        """For each axis of the sites, its position at every site. Together they take the place of time."""
        sites = Axis(TIME_RANK, math.prod(self.site_shape))
        check_width([sites])
        indices = np.unravel_index(np.arange(sites.size), self.site_shape)
        return [
            self.on_grid(axis.coordinate, self.grid(axis.coordinate).part(index), sites)
            for axis, index in zip(self.variant.sites, indices)
        ]

    def at_site(self, extreme: Node, scope: Scope) -> Scope | None:
        """The scope of this extreme's body, if it is read at one site.

        It is not where it has many values, as in a sum, since each of those peaks at a site of its own.
        """
        for axis, own in zip(self.variant.sites, self._site_scopes if self.variant.sites else ()):
            if extreme in axis.extremes:
                positions = {term for site in self._site_scopes for term in site.values()}
                if positions.issuperset(term for key, term in scope.items() if key not in (GUARD, EVIDENCE)):
                    return {**scope, **own}
        return None

    def is_now(self, field: Field, positions: Sequence[Term]) -> bool:
        """Whether this reads a process at the event's own instant, or a field at its site."""
        if self.variant.sites:
            frame = union(positions)
            return len(frame) == 1 and frame[0].rank == TIME_RANK
        only = field.coordinates[0]
        return len(positions) == 1 and only.is_time and positions[0] is self._instants(only)

    def _instants(self, time: Coordinate) -> Term:
        scope = self.in_time()
        stage = stage_in(scope, time)
        return stage.on_grid if stage else scope[time]

    def arguments(self, owner: Uncertain, scope: Scope) -> Rule:
        """The terms of a distribution's arguments, by key."""
        terms = dict(zip(owner.arguments, (yield from each(owner.arguments.values(), scope))))
        perturbation = self.variant.perturbation
        if perturbation and perturbation.owner is owner:
            # Probabilities that must sum to 1 move together, so ask the distribution what else changes.
            numbers = {key: float(t) if t.is_constant and not t.axes else 0.0 for key, t in terms.items()}
            for key, moved in nudged(
                owner.distribution, numbers, perturbation.key, perturbation.step
            ).items():
                if moved != numbers[key]:
                    terms[key] = self.terms.apply(
                        "add", terms[key], self.terms.constant(moved - numbers[key])
                    )
        return terms

    def law(self, owner: Uncertain, arguments: Mapping[str, Term]) -> Law:
        """The distribution for constant arguments, in the frame of their axes."""
        frame = union(arguments.values())
        values = {key: term.aligned(frame) if term.axes else float(term) for key, term in arguments.items()}
        try:
            return realise(owner.distribution, values)
        except ModelError as error:
            raise ModelError(error.code, f"{owner.name}: {error.message}", error.hint, owner.span) from None

    def modes(self, field: Field) -> int | None:
        if field.modes is None:
            return None
        try:
            return limits.whole_number(self.number(field.modes, field.span), "modes=", 1, limits.MODES)
        except ModelError as error:
            raise error.at(field.span) from None


@dataclass(frozen=True)
class Translation:
    """How one kind of node becomes terms."""

    rule: Callable[[Context, Node, Scope], Rule]
    # Whether it JUMPS as its first argument changes, and whether it CALLS_SOLVER. Sensitivities ask this of
    # nodes, because in terms a param is a constant like any other.
    traits: Trait
