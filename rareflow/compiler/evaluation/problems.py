"""The compiler's side of the waist: a compiled event as a `Problem`, with all that a study may ask."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby

import numpy as np
from scipy import special

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.derivatives.quantities import quantities, written_number
from rareflow.compiler.derivatives.scores import scores_at
from rareflow.compiler.evaluation.evaluator import EventEvaluator, Query
from rareflow.compiler.evaluation.gradients import Gradients
from rareflow.compiler.evaluation.inputs import Inputs
from rareflow.compiler.evaluation.instants import instant_space
from rareflow.compiler.evaluation.sites import sites_of
from rareflow.compiler.evaluation.states.histories import state_paths
from rareflow.compiler.evaluation.states.memory import CompiledMemory, has_memory, over_window
from rareflow.compiler.event.event import SPARE
from rareflow.compiler.lowering.grids import window
from rareflow.compiler.program.faults import Faults
from rareflow.compiler.program.primitives import MeasuredScore, Scaled
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.stand_ins import SolverFunction
from rareflow.compiler.program.steps import TINY
from rareflow.compiler.program.terms import Term, Trait
from rareflow.compiler.review.field_values import typical_field_values
from rareflow.compiler.review.measured_fields import field_places, field_samples
from rareflow.compiler.review.outline import outline_of
from rareflow.compiler.review.shown import shown_terms
from rareflow.compiler.transform.first_grids import missed_curves
from rareflow.compiler.transform.random_fields import is_rough
from rareflow.compiler.transform.transform import Transform
from rareflow.model.in_time.states import brownian_axes
from rareflow.problem import (
    Array,
    Failures,
    FieldPlaces,
    KnownCalls,
    Meter,
    Outline,
    Part,
    Quantity,
    ReviewProblem,
    Sites,
    StandIn,
    StatePaths,
    Timeline,
)


def problem_of(compiled: Compiled, runtime: Runtime, part: Part = "failure") -> CompiledProblem:
    """The problem on the finest level, which knows the coarser ones."""
    levels: list[CompiledProblem] = []
    kind = SurvivalProblem if part == "survival" else CompiledProblem
    for event in compiled.events:
        levels.append(kind(EventEvaluator(compiled, event, runtime, part), part, levels))
    return levels[-1]


class CompiledProblem(ReviewProblem):
    def __init__(
        self,
        evaluator: EventEvaluator,
        part: Part,
        coarser: list[CompiledProblem],
        instants: int | None = None,
    ) -> None:
        """`instants` cuts the timeline short."""
        self.evaluator, self.compiled, self.runtime = evaluator, evaluator.compiled, evaluator.runtime
        self.part = part
        self.meter, self.threads = (
            self.runtime.meter,
            self.runtime.threads if evaluator.runs_on_threads else 1,
        )
        self.dimension, self.level, self.cost = evaluator.dimension, evaluator.level, evaluator.cost
        proposal = self.compiled.transform.proposal
        self.levels, self.stepped = (
            [*coarser, self],
            evaluator.event.has_steps or bool(proposal and proposal.has_modes),
        )
        self.modes = evaluator.modes
        self.exact = not evaluator.event.has_solver
        self.cheap = self.exact or self.runtime.stand_in is not None
        # The instants from `opens` up to `closes` can fail; those before must not.
        self.opens, self.closes = 0, evaluator.instants
        self.timeline = None
        time = self.compiled.declared.time
        if time and evaluator.instants > 1:
            grid = evaluator.event.lowering.grid(time)
            if during := self.compiled.variant.during:
                self.opens, self.closes = window(grid, *during)
            if part in ("before", "survival"):
                self.opens, self.closes = 0, self.opens
            if instants is not None:
                self.closes = self.opens + instants
            self.timeline = CompiledTimeline(
                self, grid.points[self.opens : self.closes], grid.ranks[self.opens : self.closes]
            )
        self.calls_per_sample, self.calls_per_instant = evaluator.steps or self.closes, evaluator.steps or 1
        if part != "survival" and has_memory(evaluator):
            window_of = slice(self.opens, self.closes)
            self.memory = CompiledMemory(evaluator, window_of, partial(problem_of, part=part))
        self.solver_reads_time = any(term.in_time for term in evaluator.event.having(Trait.CALLS_SOLVER))
        self.batch = evaluator.batch_size(self.closes)

    def _query(
        self, u: Array, mode: Array | None = None, plain: bool = False, uniform: bool = False
    ) -> Query:
        whole = self.closes == self.evaluator.instants
        return Query(
            u, None if whole else np.arange(self.closes)[:, None], mode, plain=plain, uniform=uniform
        )

    def _margin(self, query: Query) -> Array:
        if self.timeline is None:
            return self.evaluator.margins(query)[0]
        if self.opens:
            return self.critical(query)[0]
        # Finding the instants too would add a tenth to the time of a path.
        return np.concatenate([np.empty(0), *(table.min(axis=0) for table in self._tables(query))])

    def _tables(self, query: Query) -> Iterator[Array]:
        """Of shape (instants, points), for a part of the points at a time."""
        size = max(self.batch, 2**22 // self.closes)
        for start in range(0, len(query.u), size):
            yield self.evaluator.margins(replace(query.part(slice(start, start + size)), opens=self.opens))

    def critical(self, query: Query) -> tuple[Array, Array]:
        """The margins over time, and the instants that set them."""
        margins, instants = [np.empty(0)], [np.empty(0, int)]
        for table in self._tables(query):
            least, worst = over_window(table, self.opens)
            margins.append(least)
            instants.append(worst)
        return np.concatenate(margins), np.concatenate(instants)

    def worst(self, u: Array) -> tuple[Array, Array]:
        return self.critical(self._query(u))

    def margin_at(self, u: Array, instants: Array | None) -> Array:
        if instants is None:
            return self.margin(u)
        margins = np.empty(len(u))
        for early in (False, True):
            rows = np.flatnonzero((instants < self.opens) == early)
            values = self.evaluator.margins(Query(u[rows], instants[None, rows], with_evidence=not early))[0]
            margins[rows] = -values if early else values
        return margins

    def margin(self, u: Array, mode: Array | None = None) -> Array:
        return self._margin(self._query(u, mode))

    def pilot(self, u: Array) -> Array:
        return self._margin(self._query(u, plain=True))

    def calibrate(self, rng: np.random.Generator) -> None:
        keys = [term.op for term in self.evaluator.program.terms if isinstance(term.op, Scaled)]
        if any(key not in self.runtime.scales for key in keys):
            self.pilot(rng.standard_normal((32, self.dimension)))

    @cached_property
    def gradients(self) -> Gradients:
        return Gradients(self.evaluator)

    def offers_gradient(self) -> bool:
        return self.gradients.available

    def gradient_holds(self, u: Array, mode: Array, beside: bool = False) -> bool:
        return self.gradients.hold(Query(u, mode=mode), beside)

    def gradient(self, u: Array, mode: Array | None = None) -> tuple[Array, Array]:
        if self.timeline is None:
            return self.gradients.at(Query(u, mode=mode))
        margins, instants = self.critical(self._query(u, mode))
        gradients = np.empty(u.shape)
        for early in (False, True):
            rows = np.flatnonzero((instants < self.opens) == early)
            modes = None if early or mode is None else mode[rows]
            slopes = self.gradients.at(Query(u[rows], instants[None, rows], modes, with_evidence=not early))[
                1
            ]
            gradients[rows] = -slopes if early else slopes
        return margins, gradients

    def sites(self) -> Sites | None:
        if (
            self.evaluator.integrates
            or self.part not in ("failure", "before")
            or self.evaluator.event is not self.compiled.finest
        ):
            return None
        return sites_of(self.evaluator, slice(self.opens, self.closes))

    @cached_property
    def _uniform_rows(self) -> Array:
        uniform = np.zeros(self.dimension, bool)
        for owner in self.compiled.uniform_inputs if self.evaluator.event is self.compiled.finest else ():
            uniform[self.compiled.layout.used(owner)] = True
        return uniform

    def crude(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        draws, start = np.empty((self.dimension, count)), 0
        for uniform, run in groupby(self._uniform_rows.tolist()):
            block = draws[start : (start := start + len(list(run)))]
            rng.random(out=block) if uniform else rng.standard_normal(out=block)
        margins = self._margin(self._query(draws.T, plain=True, uniform=True))
        failing = np.flatnonzero(margins <= 0)
        points = draws[:, failing]
        points[self._uniform_rows] = special.ndtri(np.maximum(points[self._uniform_rows], TINY))
        return points.T, margins[failing]

    def statements_failing(self, u: Array) -> Array:
        instants = None if self.timeline is None else np.arange(self.opens, self.closes)[:, None]
        table = self.evaluator.table(Query(u, instants))
        statements = np.array(self.evaluator.event.statements)
        return np.array(
            [(table[statements == k] <= 0).any(axis=0) for k in range(len(self.compiled.failures))]
        )

    def _run(self, terms: list[Term], u: Array) -> tuple[list[Array], SampleBatch]:
        self.evaluator.test_solvers()
        self.meter.admit(len(u))
        with np.errstate(all="ignore"):
            batch = replace(self.evaluator.batch(Query(u)), fatal=None)
            with self.evaluator.counted(batch, len(u)):
                return self.compiled.program(self.evaluator.event, terms).run(batch), batch

    def log_weights(self, u: Array) -> Array:
        assert self.evaluator.event.likelihood is not None
        (likelihoods,), batch = self._run([self.evaluator.event.likelihood], u)
        return likelihoods + batch.log_ratios

    def proposed(self, u: Array) -> Array:
        normals = Transform((), (), self.compiled.transform.proposal).scores(u.T)
        return np.delete(normals, self.compiled.layout.used(SPARE), axis=0)

    def excess_weights(self, u: Array) -> Array:
        if not self.runtime.excesses:
            return np.ones(len(u))
        spares = u[:, self.compiled.layout.rows[SPARE][0]].tolist()
        return np.exp([self.runtime.excesses.get(spare, 0.0) for spare in spares])

    def measured_scores(self, u: Array) -> Array:
        weighed, terms = self.evaluator.event.weighed, self.evaluator.event.lowering.terms
        scores = [
            terms.spread(
                terms.make(MeasuredScore(each.seen), [each.values, *each.arguments.values()]), each.axis
            )
            for each in weighed
        ]
        # A value that is known to be exceeded is no surprise however low it lies.
        return np.vstack(
            [
                np.where(each.censored.value <= 0, np.maximum(own, 0), own) if each.censored else own
                for each, own in zip(weighed, self._run(scores, u)[0])
            ]
        )

    @cached_property
    def outline(self) -> Outline:
        return outline_of(self.compiled)

    def test_solvers(self) -> None:
        self.evaluator.test_solvers()

    def second_look(self) -> CompiledProblem:
        runtime = replace(self.runtime, faults=Faults(strict=False), recall=True)
        return problem_of(self.compiled, runtime, self.part)

    def with_stand_in(self, stand_in: StandIn) -> CompiledProblem:
        meter = Meter()
        meter.on_tick = self.meter.tick
        faults = Faults(strict=False, as_failure=self.runtime.faults.as_failure)
        runtime = replace(self.runtime, meter=meter, faults=faults, stand_in=stand_in)
        return problem_of(self.compiled, runtime, self.part)

    def solver_inputs(self) -> Array:
        return self.compiled.solver_inputs(self.evaluator.event, self.dimension)

    def known_calls(self, function: Hashable, stored: bool) -> KnownCalls | None:
        assert isinstance(function, SolverFunction)
        return function.known_calls(self.runtime.runner, stored)

    def normal_scores(self, u: Array) -> Array:
        return self.compiled.transform.dependent(u.T)

    def gradient_by_scores(self, gradient: Array, point: Array) -> Array:
        return self.compiled.transform.by_scores(gradient[:, None], point[:, None])[:, 0]

    def input_values(self) -> Inputs:
        return Inputs(self.compiled, self.runtime)

    def summary_values(self, u: Array, given: bool, rng: np.random.Generator) -> dict[str, Array]:
        compiled = self.compiled
        if not given:
            compiled = compiled.transformed(replace(compiled.transform, proposal=None, conditioning=None))
        return Inputs(compiled, self.runtime, with_solver=False).at(u) | field_samples(compiled, u, rng)

    def field_places(self) -> dict[str, FieldPlaces]:
        return field_places(self.compiled)

    def typical_field_values(self, sample: Failures, most: int) -> dict[str, float]:
        return typical_field_values(self.compiled, self.runtime, sample, most, self.opens, self.cost)

    def shown(self, u: Array, instant: int | None, given: bool) -> dict[str, Array]:
        terms, problem = dict(shown_terms(self.compiled, instant)), self
        if not given:
            prior = replace(self.compiled.transform, proposal=None, conditioning=None)
            problem = problem_of(self.compiled.transformed(prior), self.runtime, self.part)
        return dict(zip(terms, problem._run(list(terms.values()), u[None])[0])) if terms else {}

    def state_paths(self, u: Array) -> StatePaths:
        return state_paths(self.compiled, self.runtime, u)

    def quantities(self) -> Sequence[Quantity]:
        return quantities(self.compiled)

    def scores(self, quantities: Sequence[Quantity], u: Array) -> Array:
        return scores_at(self.compiled, self.input_values(), list(map(written_number, quantities)), u)

    def perturbed(self, quantity: Quantity, step: float) -> CompiledProblem:
        perturbation = written_number(quantity).perturbation(step)
        return problem_of(self.compiled.perturbed(perturbation), self.runtime, self.part)

    def coarsened(self, stride: int) -> CompiledProblem:
        compiled = self.compiled
        if stride > 1:
            compiled = compiled.changed(replace(compiled.variant, stride=stride))
        # An extreme has a scale for each of its points, which a coarser grid could not share.
        scales = {key: np.median(scale).reshape(1) for key, scale in self.runtime.scales.items()}
        return problem_of(compiled, replace(self.runtime, scales=scales), self.part)

    def with_finer_steps(self) -> CompiledProblem:
        finer = self.compiled.changed(replace(self.compiled.variant, finer=True))
        return problem_of(finer, self.runtime, self.part)

    def is_rough(self, axes: Collection[str]) -> bool:
        conditions = [failure.condition for failure in self.compiled.failures]
        return any(axis.name in axes for axis in brownian_axes(self.compiled.declared, conditions)) or any(
            is_rough(expanded.request, place)
            for field, expanded in self.compiled.fields.items()
            for place, axis in enumerate(field.coordinates)
            if expanded.request and axis.name in axes
        )

    def grids_missing_peaks(self) -> list[str]:
        return [axis.name for axis in missed_curves(self.compiled.lowering, self.compiled.finest)]


class SurvivalProblem(CompiledProblem):
    """No failure before the window: where that is unlikely, it cannot be had from its complement."""

    def __init__(self, evaluator: EventEvaluator, part: Part, coarser: list[CompiledProblem]) -> None:
        super().__init__(evaluator, part, coarser)
        self.timeline, self.modes = None, 1
        self.evidence = evaluator.evidence and EventEvaluator(
            self.compiled, evaluator.event, self.runtime, "evidence"
        )

    def _survival(self, query: Query) -> tuple[Array, Array]:
        least, instants = self.critical(replace(query, mode=None, with_evidence=False))
        return TINY - least, instants

    def _margin(self, query: Query) -> Array:
        margins = self._survival(query)[0]
        if self.evidence:
            return np.maximum(margins, self.evidence.margins(replace(query, instants=None, mode=None))[0])
        return margins

    def gradient(self, u: Array, mode: Array | None = None) -> tuple[Array, Array]:
        margins, instants = self._survival(self._query(u))
        gradients = -self.gradients.at(Query(u, instants[None], with_evidence=False))[1]
        if not self.evidence:
            return margins, gradients
        seen, slopes = Gradients(self.evidence).at(Query(u))
        return np.maximum(margins, seen), np.where((seen > margins)[:, None], slopes, gradients)


class CompiledTimeline(Timeline):
    def __init__(self, problem: CompiledProblem, times: Array, ranks: Array) -> None:
        self.problem, self.times, self.ranks = problem, times, ranks
        self.follows_survival = problem.opens > 0
        self.local = instant_space(problem.evaluator, slice(problem.opens, problem.closes))

    def margins(self, u: Array, instants: Array, plain: bool = False) -> Array:
        return self.problem.evaluator.margins(Query(u, self.problem.opens + instants[:, None], plain=plain)).T

    def until(self, instants: int) -> CompiledProblem:
        return CompiledProblem(self.problem.evaluator, self.problem.part, [], instants)

    def survival(self, u: Array) -> Array:
        margins = np.full(len(u), -np.inf)
        earlier = np.arange(self.problem.opens)[::-1]
        # Most paths that fail early do so just before the window or on a coarse grid: look there first.
        groups = (earlier[:1], earlier[16::16], earlier[np.arange(len(earlier)) % 16 > 0])
        for instants in [earlier] if self.problem.evaluator.steps else groups:
            rows = np.flatnonzero(margins <= 0)
            if len(instants) and len(rows):
                table = self.problem.evaluator.margins(Query(u[rows], instants[:, None], with_evidence=False))
                margins[rows] = np.maximum(margins[rows], TINY - table.min(axis=0))
        return margins
