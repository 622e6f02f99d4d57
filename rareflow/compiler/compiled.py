"""A model compiled at one set of numbers: its events, rows, expansions and transform."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rareflow.compiler.event.event import SPARE, Event, chosen_failures
from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.scopes import COMPONENT
from rareflow.compiler.lowering.variant import Perturbation, Variant
from rareflow.compiler.program import random_steps
from rareflow.compiler.program.inner.scan import Scan, ScanStep, StateReading, StateReadingStep
from rareflow.compiler.program.primitives import (
    Acceptance,
    CheckedOutputs,
    FieldAtSolverPoints,
    FieldReading,
    FieldWeights,
    LogDensity,
    LogSurvival,
    MarginalValue,
    MeasuredScore,
    NormalScore,
    OfField,
    Pure,
    Scaled,
    SolverCall,
)
from rareflow.compiler.program.program import Program
from rareflow.compiler.program.solver_steps import OutputCheckStep, SolverStep
from rareflow.compiler.program.steps import Step
from rareflow.compiler.program.terms import Axis, Term, Trait
from rareflow.compiler.transform import correlations
from rareflow.compiler.transform.conditioning import Conditioning
from rareflow.compiler.transform.random_fields import (
    Expanded,
    Expansions,
    coarse_grid_warnings,
    expand_field,
    truncation_warnings,
)
from rareflow.compiler.transform.readings import affine_form
from rareflow.compiler.transform.shocks import shock_warnings
from rareflow.compiler.transform.transform import Layout, Pairing, Transform, mixing
from rareflow.compiler.unit_warnings import unit_warnings
from rareflow.distributions.dependence.copulas import Coupling, realise_copula
from rareflow.errors import ModelError
from rareflow.model.data import data_warnings
from rareflow.model.declarations import CopulaPair, Declarations, Field, Input, State
from rareflow.model.evidence import Exactly
from rareflow.model.fitted import fit_warnings
from rareflow.model.graph import Named, postorder
from rareflow.model.in_time.states import require_updates
from rareflow.model.repeats import repeat_warnings
from rareflow.problem import Array

# A score that moves by less does so only through the rounding of a posterior's map.
_ROUNDING = 1e-12


def input_term(lowering: Lowering, owner: Input, components: Array | None = None) -> Term:
    """The values of an input, along one axis."""
    wanted = np.arange(owner.size or 1) if components is None else components
    axis = Axis(0, len(wanted))
    term = lowering.lower(lowering.declared.handles[owner], {COMPONENT: lowering.terms.along(axis, wanted)})
    return lowering.terms.spread(term, axis) if owner.size else term


def field_term(lowering: Lowering, field: Field | State) -> Term:
    """The values of a field or a state on its grid."""
    scope: dict[Hashable, Term] = {}
    if isinstance(field, State) and field.size:
        scope[COMPONENT] = lowering.terms.along(Axis(0, field.size))
    for rank, coordinate in enumerate(field.coordinates, len(scope)):
        grid = lowering.grid(coordinate)
        grid = grid.part(~grid.left)
        scope.update(lowering.on_grid(coordinate, grid, Axis(rank, len(grid.points))))
    return lowering.lower(lowering.declared.handles[field], scope)


def coupling_of(lowering: Lowering, pair: CopulaPair) -> Coupling:
    values = {
        key: lowering.number(node, pair.span) + lowering.variant.step(pair, key)
        for key, node in pair.arguments.items()
    }
    try:
        return realise_copula(pair.copula, values)
    except ModelError as error:
        raise error.at(pair.span) from None


class Compiled:
    def __init__(
        self,
        declared: Declarations,
        variant: Variant,
        base: Compiled | None = None,
        expansions: Expansions | None = None,
    ) -> None:
        """`base` is the same model at nearly the same numbers, whose u must mean the same here."""
        self.declared, self.variant, everything = declared, variant, variant.samples_all
        require_updates(declared)
        declared.runs += 1
        self.failures = [] if everything else chosen_failures(declared, variant.event)
        self.events: list[Event] = []
        # The finest level says which measurements are linear.
        for level in reversed(variant.levels):
            lowering = Lowering(declared, variant, level)
            also = [input_term(lowering, owner) for owner in declared.inputs] if everything else []
            also += [field_term(lowering, owner) for owner in declared.with_paths] if everything else []
            self.events.insert(
                0, Event(lowering, self.failures, also, self.events[-1] if self.events else None)
            )
        self.finest = self.events[-1]
        self.lowering = self.finest.lowering
        self.blocks = correlations.blocks(declared)
        self.fields = self._expand(base, {} if expansions is None else expansions)
        self.layout: Layout = base.layout if base else self._lay_out()
        self.marginals = correlations.Marginals(self.lowering)
        self.transform = prior = self._transform()
        if base and variant.borrows_normals:
            self.transform = replace(
                prior, proposal=base.transform.proposal, conditioning=base.transform.conditioning
            )
        else:
            proposal = base.transform.proposal if base else None
            self.transform = replace(prior, proposal=proposal, conditioning=self._conditioning())
        if base is None:
            self._check_unused()

    def perturbed(self, perturbation: Perturbation) -> Compiled:
        return self.changed(replace(self.variant, perturbation=perturbation))

    def changed(self, variant: Variant) -> Compiled:
        """The finest level alone, with the rows of this one."""
        return Compiled(self.declared, replace(variant, levels=self.variant.levels[-1:]), self)

    def transformed(self, transform: Transform) -> Compiled:
        twin = copy.copy(self)
        twin.transform = transform
        vars(twin).pop("uniform_inputs", None)
        return twin

    def _conditioning(self) -> Conditioning | None:
        residuals = self.finest.residuals
        if not residuals:
            return None
        terms, dimension = list(residuals.values()), self.layout.dimensions[-1]
        rows = self.transform.feeding(self.rows_read(terms))
        slopes, targets = affine_form(self.program(self.finest, terms), self.transform, dimension, rows)
        owners = np.repeat(np.array(list(residuals)), [term.width for term in terms])
        for seen in owners[~np.isfinite(targets + slopes.sum(axis=1))][:1]:
            raise ModelError("not-a-number", "the model gives no number for this measurement", span=seen.span)
        found = Conditioning.on(
            slopes, targets, np.array([isinstance(seen.distribution, Exactly) for seen in owners])
        )
        for seen in owners[found.refuted][-1:]:
            hint = "give the readings their error, as in observe 35 ~ Normal(mean=c(5), std=0.5)"
            raise ModelError(
                "impossible-evidence", "the field cannot meet all its exact readings", hint, seen.span
            )
        return found

    def _expand(self, base: Compiled | None, earlier: Expansions) -> dict[Field, Expanded]:
        if base and self.variant.borrows_normals:
            return base.fields
        readings: dict[Field, list[OfField]] = {}
        for event in self.events:
            for reading in event.readings(OfField):
                readings.setdefault(reading.field, []).append(reading)
        if base:
            return {field: self._like(base, field, readings[field]) for field in readings}
        # Correlated fields are mixed mode by mode, so they need one basis: at all their points, aligned.
        partners: dict[Field, list[Field]] = {field: [field] for field in readings}
        for block in self.blocks:
            group = [owner for owner, _ in block.members if isinstance(owner, Field) and owner in readings]
            partners.update(dict.fromkeys(group, group))
        fields: dict[Field, Expanded] = {}
        for field, group in partners.items():
            if field not in fields:
                shared = [reading for member in group for reading in readings[member]]
                own = [expand_field(self.lowering, each, shared, None, earlier.get(each)) for each in group]
                earlier.update(zip(group, own))
                largest = max(own, key=lambda expanded: expanded.expansion.size)
                for member, expanded in zip(group, own):
                    fields[member] = (
                        expanded
                        if expanded is largest
                        else expand_field(self.lowering, member, shared, largest)
                    )
        return fields

    def _like(self, base: Compiled, field: Field, readings: list[OfField]) -> Expanded:
        if field not in base.fields:
            raise ModelError("structure", "the change alters which inputs the event reads")
        for axis in field.coordinates:
            if not np.array_equal(self.lowering.grid(axis).left, base.lowering.grid(axis).left):
                raise ModelError("structure", "the change moves the end of a pulse past a point of the grid")
        expanded = expand_field(self.lowering, field, readings, base.fields[field])
        if expanded.expansion.size != base.fields[field].expansion.size:
            raise ModelError("structure", "the change alters the number of pulses")
        return expanded

    def _lay_out(self) -> Layout:
        sizes: dict[Named, int] = {owner: owner.size or 1 for owner in self.declared.inputs} | {SPARE: 2}
        # Processes come last, so that all that is static is a prefix.
        for field in sorted(
            self.fields, key=lambda field: (field in self.processes, self.declared.fields.index(field))
        ):
            sizes[field] = self.fields[field].expansion.size
        reads = []
        for event in self.events:
            read = event.components_read()
            for reading in event.readings(OfField):
                field, modes = reading.field, reading.modes
                group = next((b.members for b in self.blocks if (field, 0) in b.members), [(field, 0)])
                read |= {
                    owner: np.arange(min(modes or sizes[field], sizes[field]))
                    for owner, _ in group
                    if owner in sizes
                }
            reads.append(read)
        if self.variant.forecasts:
            # All levels then share one small space for an instant, which needs the static rows first.
            owners = dict.fromkeys(owner for read in reads for owner in read)
            every = {
                owner: np.concatenate([read[owner] for read in reads if owner in read]) for owner in owners
            }
            reads = [{owner: np.unique(components) for owner, components in every.items()}] * len(reads)
        return Layout(sizes, reads)

    def _transform(self) -> Transform:
        mixings = [
            mixing(self.layout, block, correlations.underlying(self.lowering, self.marginals, block))
            for block in self.blocks
        ]
        pairings = []
        for pair in self.declared.copulas:
            coupling = coupling_of(self.lowering, pair)
            # Every copula of the language is symmetric, so the input with the lower row can come first.
            rows = sorted(int(row) for member in pair.members for row in self.layout.of(member))
            pairings += [Pairing(pair, rows[0], rows[1], coupling)] if len(rows) == 2 else []
        return Transform([part for part in mixings if part], pairings)

    def _check_unused(self) -> None:
        """A bad number is an error also in a statement that the event does not use."""
        for owner in self.declared.inputs:
            if not len(self.layout.used(owner)) and any(
                node.op != "constant" for node in owner.arguments.values()
            ):
                input_term(self.lowering, owner)
        for coordinate in self.declared.coordinates:
            self.lowering.interval(coordinate)
            self.lowering.steps(coordinate)

    @cached_property
    def processes(self) -> list[Field]:
        """The fields that the event reads at its own instant."""
        now = {
            reading.field for reading in self.finest.primitives(FieldReading) if reading.at_current_instant
        }
        return [field for field in self.declared.fields if field in now]

    @property
    def has_noise(self) -> bool:
        return any(field.train == "noise" for field in self.fields)

    @cached_property
    def has_solver(self) -> bool:
        return any(event.has_solver for event in self.events)

    @property
    def smooth(self) -> bool:
        return self.finest.smooth

    @cached_property
    def uniform_inputs(self) -> list[Input]:
        """Inputs for which plain sampling can skip the normal."""
        dependent = self.transform.dependent_rows() | self.transform.measured_rows()
        able: dict[Input, bool] = {}
        for term, marginal in self.finest.find(MarginalValue):
            owner = marginal.owner
            if isinstance(owner, Input) and isinstance(term.args[0].op, NormalScore):
                law = random_steps.MarginalStep(owner, term, uniform=False).law
                able[owner] = able.get(owner, True) and law is not None and law.from_uniform is not None
        return [
            owner
            for owner, can in able.items()
            if can and dependent.isdisjoint(self.layout.used(owner).tolist())
        ]

    def warnings(self) -> list[str]:
        roots = [failure.condition for failure in self.failures] + self.declared.conditions
        roots += [node for seen in self.declared.measurements for node in seen.arguments.values()]
        found = repeat_warnings(self.declared, of_failures=self.variant.event is None)
        found += [*unit_warnings(self.lowering, roots), *shock_warnings(self.lowering, roots)]
        found += [*data_warnings(self.declared.data), *fit_warnings(self.declared)]
        found += self.transform.conditioning.warnings() if self.transform.conditioning else []
        gridded: set[object] = {
            *self.lowering.gridded,
            *([self.declared.time] if self.finest.in_time or self.finest.scan else []),
        }
        gridded.discard(self.declared.time if self.lowering.has_next else None)
        for field, expanded in self.fields.items():
            found += expanded.expansion.warnings
            if expanded.request:
                found += coarse_grid_warnings(self.lowering, field, expanded.request, gridded)
            rows = self.field_rows(field, self.lowering.modes(field))
            found += truncation_warnings(field, expanded.expansion, rows, self.transform.conditioning)
        return found

    def field_rows(self, field: Field, modes: int | None) -> Array:
        return self.layout.used(field)[:modes]

    def solver_inputs(self, event: Event, dimension: int) -> Array:
        """The rows of u that reach an argument of a solver, if only through a dependence between inputs."""
        reaches, transform = self.rows_read(event.having(Trait.CALLS_SOLVER)), self.transform
        origin, moved = (transform.scores(u) for u in (np.zeros((dimension,) * 2), np.eye(dimension)))
        rows = np.flatnonzero((np.abs(moved - origin) > _ROUNDING)[reaches].any(axis=0))
        proposed = transform.proposal.rows if transform.proposal else rows
        return np.union1d(rows, proposed) if np.isin(proposed, rows).any() else rows

    def rows_read(self, terms: Sequence[Term]) -> Array:
        """Those of the normal scores."""
        rows = [np.empty(0, int)]
        for term in postorder(terms, lambda part: part.args):
            if isinstance(op := term.op, NormalScore):
                rows.append(self.layout.rows[op.owner][np.rint(op.components.value).astype(int)].ravel())
            elif isinstance(op, OfField):
                rows.append(self.field_rows(op.field, op.modes))
        return np.unique(np.concatenate(rows))

    def program(self, event: Event, outputs: list[Term], direct: bool = False) -> Program:
        """With `direct`, the program can also take uniform numbers for `uniform_inputs`."""

        def step_for(term: Term) -> Step | None:
            match op := term.op:
                case Pure():
                    return op.step(term)
                case NormalScore():
                    components = np.rint(op.components.value[..., 0]).astype(int)
                    return random_steps.Rows(self.layout.rows[op.owner][components])
                case MarginalValue():
                    from_uniform = op.owner in uniform and isinstance(term.args[0].op, NormalScore)
                    return random_steps.MarginalStep(op.owner, term, from_uniform)
                case OfField():
                    return self._field_step(op, term)
                case Scan():
                    return ScanStep(op, step_for)
                case StateReading():
                    return StateReadingStep(op, term)
                case Scaled():
                    return random_steps.ScaleStep(op, term) if event.needs_scales else None
                case SolverCall():
                    return SolverStep(op, term, step_for, event.blame_call, event.outputs_read(term))
                case CheckedOutputs():
                    return OutputCheckStep(op, term, event.blame_call)
                case LogDensity():
                    return random_steps.LogDensityStep(op.owner, term)
                case LogSurvival():
                    return random_steps.LogSurvivalStep(op.owner, term)
                case MeasuredScore():
                    return random_steps.MeasuredScoreStep(op.owner, term)
                case Acceptance():
                    return random_steps.AcceptanceStep(event is self.finest)
            raise NotImplementedError(f"{type(op).__name__} has no step")

        uniform = set(self.uniform_inputs) if direct else set()
        return Program(outputs, step_for)

    def _field_step(self, op: OfField, term: Term) -> Step:
        expansion, rows = self.fields[op.field].expansion, self.field_rows(op.field, op.modes)
        if isinstance(op, FieldWeights):
            return random_steps.Rows(rows)
        if isinstance(op, FieldAtSolverPoints):
            return random_steps.FieldAtPoints(expansion, len(rows))
        assert isinstance(op, FieldReading)
        if op.at_current_instant and op.field in self.processes:
            return random_steps.ProcessValues(
                term, expansion, rows, op.points, self.processes.index(op.field)
            )
        return random_steps.FieldValues(term, expansion, rows, op.points)


def calls_solver(term: Term) -> bool:
    return any(Trait.CALLS_SOLVER in part.traits for part in postorder([term], lambda part: part.args))
