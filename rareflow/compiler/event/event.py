"""The failure condition and the evidence of one level, as terms."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from rareflow.compiler.event.forms import Form, Forms
from rareflow.compiler.event.linear import LinearMeasurements
from rareflow.compiler.event.margins import Margins, count_modes, join, modes_of
from rareflow.compiler.lowering.lowering import Lowering, Visit
from rareflow.compiler.lowering.scopes import COMPONENT, EVIDENCE, Scope, each
from rareflow.compiler.program.primitives import (
    Acceptance,
    CheckedOutputs,
    LogDensity,
    LogSurvival,
    NormalScore,
    Scaled,
    Take,
    Where,
)
from rareflow.compiler.program.terms import Axis, Primitive, Term, Trait
from rareflow.errors import ModelError, RareflowError, Span, did_you_mean
from rareflow.model.declarations import Declarations, Failure, Measurement
from rareflow.model.graph import Named, Node, postorder
from rareflow.model.places import place_of
from rareflow.problem import Array

# Owns two normals: one turns the weight of measurements into a condition, and one picks a posterior mode.
SPARE = Named("observe", None)
P = TypeVar("P", bound=Primitive)


def chosen_failures(declared: Declarations, event: str | None) -> list[Failure]:
    if not declared.failures:
        hint = "add a line such as: failure when load > strength"
        raise ModelError("no-failure", "the model does not say what counts as failure", hint)
    if event is None:
        return declared.failures
    names = [failure.name for failure in declared.failures if failure.name]
    if event not in names:
        listed = (
            f"the named failures are {', '.join(names)}" if names else "the model names none of its failures"
        )
        raise ModelError(
            "unknown-name", f"there is no failure named '{event}'", did_you_mean(event, names) or listed
        )
    return [failure for failure in declared.failures if failure.name == event]


@dataclass(frozen=True)
class Root:
    """A failure or an observation as it was lowered, from which the search for a fault starts."""

    statement: Span | None
    nodes: list[Node]
    scope: Scope
    # The condition as it is written, or the log-density of each measured value.
    term: Term
    # What the event makes of that.
    outputs: list[Term]


@dataclass(frozen=True)
class Measured:
    """A measurement as it was lowered, with its values along an axis."""

    seen: Measurement
    root: Root
    axis: Axis
    values: Term
    arguments: dict[str, Term]
    # None if no value is.
    censored: Term | None


class Event:
    def __init__(
        self,
        lowering: Lowering,
        failures: list[Failure],
        also: Sequence[Term] = (),
        finest: Event | None = None,
    ) -> None:
        """`also` lists further terms whose inputs must get rows. A coarser level is given the `finest`."""
        self.lowering = lowering
        terms, declared = lowering.terms, lowering.declared
        margins = Margins(terms)
        # An inspection may come after a path has failed, and its state has left the numbers.
        self._observing: Scope = {EVIDENCE: terms.constant(0.0)} if lowering.states else {}
        self.modes: list[Term] = []
        # For each mode, the failure statement that it comes from.
        self.statements: list[int] = []
        self.failure_roots: list[Root] = []
        for position, failure in enumerate(failures):
            scope = lowering.in_time() if failure.condition.coordinates else {}
            root = self._condition(margins, failure.condition, scope, failure.span)
            modes = modes_of(root.outputs[0])
            self.failure_roots.append(replace(root, outputs=modes))
            self.modes += modes
            self.statements += [position] * count_modes(modes)
        self.evidence_roots = [
            self._condition(margins, condition, self._observing, declared.condition_spans.get(condition))
            for condition in declared.conditions
        ]
        evidence = [root.outputs[0] for root in self.evidence_roots]
        # All observations, of which `evidence_roots` leaves out those that are conditioned on exactly.
        self.observed_roots = list(self.evidence_roots)
        self.measured = [self._measured(seen) for seen in declared.measurements]
        self.residuals = self._residuals() if finest is None else {}
        exact = (finest or self).residuals
        self.weighed = [each for each in self.measured if each.seen not in exact]
        self.observed_roots += [each.root for each in self.measured]
        self.evidence_roots += [each.root for each in self.weighed]
        self.likelihood = None
        if self.weighed:
            self.likelihood = join(terms, "add", [each.root.outputs[0] for each in self.weighed])
            spare, picker = (terms.make(NormalScore(SPARE, terms.constant(k)), random=True) for k in (0, 1))
            evidence.append(terms.make(Acceptance(), [spare, self.likelihood]))
            also = [*also, picker]
        self.evidence = join(terms, "max", evidence) if evidence else None
        self.in_time = any(mode.in_time for mode in self.modes)
        self.all_terms = list(postorder([*self.modes, *evidence, *also], lambda term: term.args))
        self._of_residuals = list(postorder(self.residuals.values(), lambda term: term.args))

    def _condition(self, margins: Margins, condition: Node, scope: Scope, statement: Span | None) -> Root:
        try:
            term = self.lowering.lower(condition, scope, statement)
            return Root(statement, [condition], scope, term, [margins.of(term)])
        except ModelError as error:
            raise error.at(statement) from None

    def _measured(self, seen: Measurement) -> Measured:
        lowering, terms = self.lowering, self.lowering.terms
        axis = Axis(0, seen.values.size or 1)
        scope: Scope = {**self._observing, COMPONENT: terms.along(axis)}
        arguments = lowering.run(lowering.arguments(seen, scope), seen.span)
        values = lowering.lower(seen.values, scope, seen.span)
        term = terms.make(LogDensity(seen), [values, *arguments.values()])
        censored = seen.censored and lowering.lower(seen.censored, scope, seen.span)
        if censored and (censored.value <= 0).any():
            term = terms.make(Where(), [censored, terms.make(LogSurvival(seen), term.args), term])
        else:
            censored = None
        root = Root(
            seen.span, [*seen.arguments.values(), seen.values], scope, term, [terms.reduce("sum", term, axis)]
        )
        return Measured(seen, root, axis, values, arguments, censored)

    def _residuals(self) -> dict[Measurement, Term]:
        linear = LinearMeasurements(self.lowering)
        found = (
            (each, linear.residuals(each.seen, each.values, each.arguments))
            for each in self.measured
            if not each.censored
        )
        return {each.seen: self.lowering.terms.spread(term, each.axis) for each, term in found if term}

    def visits(self, root: Root) -> list[Visit]:
        return self.lowering.visits(each(root.nodes, root.scope))

    def blame_call(self, term: Term, error: RareflowError) -> RareflowError:
        """The error of a solver's term, with the place of the first call that the event makes of it."""
        seen: set[Hashable] = set()
        for root in (*self.failure_roots, *self.evidence_roots):
            pending = self.visits(root)[::-1]
            while pending:
                visit = pending.pop()
                if visit.key in seen:
                    continue
                seen.add(visit.key)
                if visit.node.op == "extern" and term in postorder([visit.term], _towards_solver):
                    place = place_of(self.lowering.declared, root.statement, visit.route)
                    # A copy, as the runner remembers its errors and may raise one again.
                    return place.blame(copy.copy(error)) if place else error
                pending += reversed(self.lowering.parts(visit))
        return error

    def outputs_read(self, call: Term) -> tuple[int, ...] | None:
        """Of a solver's term; None if any may be. Others, such as a count of iterations, need not behave."""
        read: set[int] = set()
        checks = self._readers.get(call, [])
        if not all(isinstance(check.op, CheckedOutputs) for check in checks):
            return None
        for term in (term for check in checks for term in self._readers.get(check, [])):
            if not (isinstance(term.op, Take) and term.args[1].is_constant):
                return None
            read.update(np.rint(term.args[1].value).astype(int).ravel().tolist())
        return tuple(sorted(read))

    @cached_property
    def _readers(self) -> dict[Term, list[Term]]:
        readers: dict[Term, list[Term]] = {}
        for term in self.all_terms:
            for arg in term.args:
                readers.setdefault(arg, []).append(term)
        return readers

    def find(self, kind: type[P]) -> list[tuple[Term, P]]:
        """The terms of one kind, each with its primitive."""
        return [(term, term.op) for term in self.all_terms if isinstance(term.op, kind)]

    def primitives(self, kind: type[P]) -> list[P]:
        return [op for _, op in self.find(kind)]

    def readings(self, kind: type[P]) -> list[P]:
        """The primitives, and those that only linear measurements have. All of them need rows."""
        return [
            *self.primitives(kind),
            *(term.op for term in self._of_residuals if isinstance(term.op, kind)),
        ]

    def having(self, trait: Trait) -> list[Term]:
        return [term for term, traits in self._traits.items() if trait in traits]

    @cached_property
    def _traits(self) -> dict[Term, Trait]:
        """Of the few terms that have any."""
        return {term: traits for term in self.all_terms if (traits := term.traits) is not Trait.NONE}

    def components_read(self) -> dict[Named, Array]:
        read: dict[Named, list[Array]] = {}
        for score in self.readings(NormalScore):
            read.setdefault(score.owner, []).append(score.components.value.ravel())
        return {owner: np.unique(np.rint(np.concatenate(parts)).astype(int)) for owner, parts in read.items()}

    @cached_property
    def needs_scales(self) -> bool:
        """One comparison alone needs no scale."""
        scaled = [term for term, _ in self.find(Scaled)]
        return count_modes(scaled) + (self.likelihood is not None) > 1

    @cached_property
    def cost(self) -> float:
        """That of a call on this level."""
        level = self.lowering.declared.level
        cost = self.lowering.number(level.cost, level.span) if level and level.cost else 1.0
        if level and not 0 < cost < np.inf:
            message = f"the cost of level {self.lowering.level} must be positive"
            raise ModelError("out-of-range", message, span=level.span)
        return cost

    @cached_property
    def has_solver(self) -> bool:
        return bool(self.having(Trait.CALLS_SOLVER))

    @cached_property
    def scan(self) -> Term | None:
        """The history of the states, if it reads any."""
        return next(iter(self.having(Trait.INTEGRATES)), None)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the margin of every mode is linear in u, with no evidence beside it."""
        forms = Forms(self.lowering.declared)
        return not self.evidence and all(
            forms.of(mode) in (Form.LINEAR, Form.CONSTANT) for mode in self.modes
        )

    @cached_property
    def has_branch(self) -> bool:
        return bool(self.having(Trait.BRANCHES))

    @cached_property
    def has_steps(self) -> bool:
        return bool(self.having(Trait.STEPPED))

    @cached_property
    def smooth(self) -> bool:
        """Whether the margin is continuous, as far as the compiler can see."""
        return not (self.has_steps or self.having(Trait.JUMPS))


def _towards_solver(term: Term) -> tuple[Term, ...]:
    """From an output of a solver, through its check, to the call."""
    return () if Trait.CALLS_SOLVER in term.traits else term.args[:1]
