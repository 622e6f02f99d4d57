"""The failure condition and the evidence of one level, as terms."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rareflow.compiler.event.margins import Margins, count_modes, join, modes_of
from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.scopes import COMPONENT, Scope
from rareflow.compiler.program.terms import Axis, Term
from rareflow.distributions import is_discrete
from rareflow.errors import ModelError, did_you_mean
from rareflow.model.declarations import Declarations, Failure, Measurement
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.graph import Named, postorder
from rareflow.problem import Array

# Owns the spare normal that turns measurements into an event.
SPARE = Named("observe", None)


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


class Event:
    def __init__(self, lowering: Lowering, failures: list[Failure], also: list[Term] | None = None) -> None:
        """`also` lists further terms whose inputs must get rows."""
        self.lowering = lowering
        terms, declared = lowering.terms, lowering.declared
        margins = Margins(terms)
        self.modes: list[Term] = []
        # For each mode, the failure statement that it comes from.
        self.statements: list[int] = []
        for position, failure in enumerate(failures):
            scope = lowering.in_time() if failure.condition.coordinates else {}
            try:
                modes = modes_of(margins.of(lowering.lower(failure.condition, scope)))
            except ModelError as error:
                raise error.at(failure.span) from None
            self.modes += modes
            self.statements += [position] * count_modes(modes)
        evidence = [margins.of(lowering.lower(condition)) for condition in declared.conditions]
        self.likelihood = self.peak = None
        if declared.measurements:
            self.likelihood = join(
                terms, "add", [self._measured(m, "log density") for m in declared.measurements]
            )
            self.peak = join(terms, "add", [self._measured(m, "peak density") for m in declared.measurements])
            spare = terms.make("normal", [], (SPARE, terms.constant(0.0)), random=True)
            evidence.append(terms.make("accept", [spare, self.likelihood]))
        self.evidence = join(terms, "max", evidence) if evidence else None
        self.in_time = any(mode.in_time for mode in self.modes)
        roots = [*self.modes, *evidence, *(also or [])]
        self.all_terms = list(postorder(roots, lambda term: term.args))

    def _measured(self, measurement: Measurement, kind: str) -> Term:
        lowering, terms = self.lowering, self.lowering.terms
        axis = Axis(0, measurement.values.size or 1)
        scope: Scope = {COMPONENT: terms.along(axis)}
        arguments = lowering.run(lowering.arguments(measurement, scope))
        values = lowering.lower(measurement.values, scope)
        return terms.reduce("sum", terms.make(kind, [values, *arguments.values()], measurement), axis)

    def of_kind(self, *kinds: str) -> list[Term]:
        return [term for term in self.all_terms if term.kind in kinds]

    def components_read(self) -> dict[Named, Array]:
        read: dict[Named, list[Array]] = {}
        for term in self.of_kind("normal"):
            read.setdefault(term.value[0], []).append(term.value[1].value.ravel())
        return {owner: np.unique(np.rint(np.concatenate(parts)).astype(int)) for owner, parts in read.items()}

    @cached_property
    def has_solver(self) -> bool:
        return bool(self.of_kind("extern"))

    @cached_property
    def has_branch(self) -> bool:
        return any(term.random for term in self.of_kind("where", "branch"))

    @cached_property
    def needs_scales(self) -> bool:
        """One comparison alone needs no scale."""
        scaled = self.of_kind("scale")
        return count_modes(scaled) + (self.likelihood is not None) > 1

    @cached_property
    def has_steps(self) -> bool:
        rounded = any(term.random and term.value in ("floor", "ceil") for term in self.of_kind("elementwise"))
        return rounded or any(is_discrete(term.value.distribution) for term in self.of_kind("map"))

    @cached_property
    def has_jumps(self) -> bool:
        for term in self.all_terms:
            if term.kind == "elementwise" and OPERATIONS[term.value].jumps:
                return True
            if term.kind in ("where", "take") and term.args[0 if term.kind == "where" else 1].random:
                return True
        return False
