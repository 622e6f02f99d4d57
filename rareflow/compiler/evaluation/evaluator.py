"""Runs the program of one event: in batches that fit the cache, counted, with every NaN accounted for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.diagnosis import diagnose
from rareflow.compiler.evaluation.rehearsal import rehearse
from rareflow.compiler.evaluation.states.aftermath import Aftermath
from rareflow.compiler.event.event import Event
from rareflow.compiler.event.margins import count_modes
from rareflow.compiler.program.faults import PLAUSIBLE_RADIUS
from rareflow.compiler.program.program import Program
from rareflow.compiler.program.random_steps import ProcessValues
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.steps import TINY
from rareflow.compiler.program.terms import Term
from rareflow.errors import RunError
from rareflow.model.graph import postorder
from rareflow.problem import UNDEFINED, WHOLE, Array

# Numbers in one temporary: with formulas, small enough for the cache; with a solver, wide for its workers.
_CACHED, _WIDE = 2**14, 2**22
# A step of states costs some microseconds whatever the batch, so that takes this many paths, or numbers.
_PATHS, _NUMBERS_OF_PATHS = 2**11, 2**24
# The first chunk of a pilot sets the scales of comparisons from its quartiles, which need some samples.
_SAMPLES_FOR_SCALES = 64
# Fewer chunks do not repay the start of threads.
_CHUNKS_FOR_THREADS = 4
# A gradient runs the program forwards and backwards, and counts as that many calls.
_GRADIENT_PASSES = 2


@dataclass(frozen=True)
class Query:
    """Points as rows, with what to evaluate at them."""

    u: Array
    # Shared, of shape (instants, 1), or one for each point, (1, points); None for the whole grid.
    instants: Array | None = None
    mode: Array | None = None
    # The points lie in the small space of one instant.
    local: bool = False
    # They are samples of the model itself; and the rows that allow it hold uniform numbers.
    plain: bool = False
    uniform: bool = False
    with_evidence: bool = True
    # The instants before this one lie before a window, and take neither the evidence nor the mode.
    opens: int = 0

    def part(self, rows: slice | Array) -> Query:
        own = self.instants is not None and self.instants.shape[1] > 1
        instants = self.instants[:, rows] if own and self.instants is not None else self.instants
        return replace(
            self, u=self.u[rows], instants=instants, mode=None if self.mode is None else self.mode[rows]
        )


# For a chunk of points: their margins, and whatever else was asked for, both with the points last.
_Compute = Callable[[Query], tuple[Array, Array]]


class EventEvaluator:
    def __init__(
        self, compiled: Compiled, event: Event, runtime: Runtime, part: str, terms: list[Term] | None = None
    ) -> None:
        """`terms` take the place of the part's own, for a caller that runs the program itself."""
        self.compiled, self.event, self.runtime = compiled, event, runtime
        lowering = event.lowering
        self.level = lowering.level
        position = compiled.events.index(event)
        self.dimension = compiled.layout.dimensions[-1 if event is compiled.finest else position]
        self.cost = event.cost
        self.terms, self.evidence = event.modes, event.evidence
        if terms:
            self.terms, self.evidence = terms, None
        elif part == "evidence" and event.evidence:
            self.terms, self.evidence = [event.evidence], None
        elif part == "misfit" and event.likelihood:
            self.terms, self.evidence = [lowering.terms.apply("negative", event.likelihood)], None
        self.roots = [*(event.failure_roots if self.terms is event.modes else []), *event.evidence_roots]
        self.modes = count_modes(self.terms)
        in_time = [term for term in self.terms if term.in_time]
        self.instants = in_time[0].axes[-1].size if in_time else 1
        self.static = self.dimension - sum(len(compiled.layout.used(field)) for field in compiled.processes)
        # A call evaluates one instant over all of space, so a single site counts as its share of one.
        self._sites_a_call = math.prod(
            size for size, axis in zip(lowering.site_shape, compiled.variant.sites) if axis.extremes
        )
        self._has_tested_solvers = False
        outputs = [*self.terms, *([self.evidence] if self.evidence else [])]
        self.integrates = event.scan is not None and event.scan in postorder(outputs, lambda term: term.args)
        # What any instants of a path cost, if that is the same as all: its steps. A solver's calls go first.
        self.steps = (
            event.scan.axes[-1].size - 1 if event.scan and self.integrates and not event.has_solver else 0
        )
        self.steps *= 2 if compiled.variant.finer else 1

    @property
    def runs_on_threads(self) -> bool:
        """The many small operations of states would only fight for Python's lock."""
        return not (self.event.has_solver or self.integrates)

    def test_solvers(self) -> None:
        """Before the first call."""
        if self.event.has_solver and not (self._has_tested_solvers or self.runtime.stand_in):
            rehearse(self.compiled, self.runtime)
            self._has_tested_solvers = True

    @cached_property
    def program(self) -> Program:
        outputs = [*self.terms, *([self.evidence] if self.evidence else [])]
        return self.compiled.program(self.event, outputs, direct=self.event is self.compiled.finest)

    @cached_property
    def latent_factor(self) -> Array:
        """Mixes the unit normals of cross-correlated processes."""
        firsts = [int(self.compiled.layout.used(field)[0]) for field in self.compiled.processes]
        factor = np.eye(len(firsts))
        for part in self.compiled.transform.mixings:
            if part.rows[0, 0] in firsts:
                places = [firsts.index(row) for row in part.rows[:, 0]]
                factor[np.ix_(places, places)] = part.factor
        return factor

    @cached_property
    def processes(self) -> list[ProcessValues]:
        steps = [line.step for line in self.program.lines if isinstance(line.step, ProcessValues)]
        return sorted(steps, key=lambda step: step.position)

    @cached_property
    def conditioned_latents(self) -> tuple[Array, Array] | None:
        """The posterior mean and spread of the processes' unit normals, of shape (processes, instants)."""
        conditioning = self.compiled.transform.conditioning
        if not (conditioning and self.processes):
            return None
        moments = [conditioning.moments(step.map, step.rows.rows) for step in self.processes]
        means, spreads = np.stack(moments, axis=1) / np.maximum(
            [step.spread for step in self.processes], TINY
        )
        return means, spreads

    def batch_size(self, instants: int, local: bool = False) -> int:
        if self.integrates:
            return max(1, min(_PATHS, _NUMBERS_OF_PATHS // self.program.width))
        width = max(1, self.program.width * instants // self.instants)
        if self.event.has_solver:
            return max(1, _WIDE // max(width, 1 if local else self.dimension))
        # A wide program spends its time in matrix products, which need some samples at once.
        width = max(
            width,
            1 if local else self.dimension // 8,
            1 if local or not self.compiled.processes else self.instants // 8,
        )
        return max(_CACHED // width, min(128, max(1, _WIDE // width)))

    def margins(self, query: Query) -> Array:
        """Shape (instants, points)."""
        return self._evaluate(query, self._margins, extra_rows=0)[0]

    def table(self, query: Query) -> Array:
        """Shape (modes, points): each mode's least margin over the instants, whatever the evidence."""
        return self.margins_and_table(query)[1]

    def margins_and_table(self, query: Query) -> tuple[Array, Array]:
        return self._evaluate(query, self._margins_and_table, extra_rows=self.modes)

    def whole_table(self, query: Query) -> Array:
        """Shape (modes, instants, points), whatever the evidence."""

        def compute(part: Query) -> tuple[Array, Array]:
            table = self._table(part, self._run(part))
            return table.min(axis=0), table

        return self._evaluate(query, compute, extra_rows=0)[1]

    def chain_rule(self, query: Query) -> tuple[Array, Array]:
        """Margins and gradients, for one instant of each point. A solver's own gradient is taken on trust."""
        margins, gradients = self._evaluate(
            query, self._margins_and_gradients, extra_rows=query.u.shape[1], passes=_GRADIENT_PASSES
        )
        return margins[0], gradients.T

    def _instants_of(self, query: Query) -> int:
        return self.instants if query.instants is None else len(query.instants)

    def _evaluations(self, query: Query) -> int:
        return len(query.u) * (self.steps or self._instants_of(query))

    def _calls(self, evaluations: int) -> int:
        return -(-evaluations // self._sites_a_call)

    def _evaluate(
        self, query: Query, compute: _Compute, extra_rows: int, passes: int = 1
    ) -> tuple[Array, Array]:
        """Within the budget, and with each NaN among the margins settled."""
        runtime, count, instants = self.runtime, len(query.u), self._instants_of(query)
        self.test_solvers()
        if not (runtime.recall and self.event.has_solver):
            runtime.meter.admit(self._calls(self._evaluations(query) * passes))
        if not count:
            return np.empty((instants, 0)), np.empty((extra_rows, 0))
        margins, extra = self._in_chunks(query, compute)
        if self.event.lowering.only_forecasts or (query.local and self.integrates):
            # Whether that is a fault shows on the finest level, and on whole paths.
            return np.where(np.isnan(margins), UNDEFINED, margins), extra
        if np.isnan(margins.min()):
            broken = not runtime.runner.has_values and np.isnan(margins).all()
            margins = runtime.faults.settle(
                margins,
                lambda columns: np.linalg.norm(query.u[columns], axis=1),
                lambda column, instant: self._explain(query, column, instant),
                query.plain,
                runtime.meter.calls,
            )
            if broken:
                runtime.faults.refuse_if_endless()
        return margins, extra

    def _in_chunks(self, query: Query, compute: _Compute) -> tuple[Array, Array]:
        runtime, count = self.runtime, len(query.u)

        def chunk(part: Query) -> tuple[Array, Array]:
            runtime.meter.tick()
            with np.errstate(all="ignore"), runtime.meter.watching():
                return compute(part)

        size = self.batch_size(self._instants_of(query), query.local)
        if query.plain and not query.uniform and not runtime.scales:
            size = max(size, _SAMPLES_FOR_SCALES)
        if count <= size:
            return chunk(query)
        first, *rest = (query.part(slice(start, start + size)) for start in range(0, count, size))
        # The first part runs alone, as it may set the scales.
        done = [chunk(first)]
        if runtime.threads > 1 and len(rest) >= _CHUNKS_FOR_THREADS and self.runs_on_threads:
            with ThreadPoolExecutor(runtime.threads) as pool:
                done += pool.map(chunk, rest)
        else:
            done += map(chunk, rest)
        margins, extra = (np.concatenate(arrays, axis=-1) for arrays in zip(*done))
        return margins, extra

    def batch(self, query: Query) -> SampleBatch:
        u = query.u.T
        latents = None
        if query.local:
            assert query.instants is not None
            u, latents = u[: self.static], self.latent_factor @ u[self.static :]
            if self.conditioned_latents:
                means, spreads = (each[:, query.instants[0]] for each in self.conditioned_latents)
                latents = means + spreads * latents
        u = np.ascontiguousarray(u[: self.dimension])
        scores, log_ratios = self.compiled.transform.with_log_ratios(u)
        batch = SampleBatch(
            self.runtime, scores, query.instants, latents, uniform=query.uniform, log_ratios=log_ratios
        )
        batch.calibrating = query.plain and not query.uniform
        # Behind a step, fresh samples repeat by chance. Were that free, no budget of calls would end a run.
        batch.once = self.event.has_solver and self.event.smooth and not query.plain
        is_strict = self.runtime.faults.strict and not self.event.lowering.only_forecasts
        if self.event.has_solver and is_strict and not self.event.has_branch:
            batch.fatal = lambda row: query.plain or bool(np.linalg.norm(query.u[row]) < PLAUSIBLE_RADIUS)
        return batch

    @contextmanager
    def counted(self, batch: SampleBatch, calls: int) -> Iterator[None]:
        """With a solver, only what it answered counts, and that even if the batch is cut short."""
        batch.price, share = calls, 0.0
        try:
            yield
            share = 1.0
        finally:
            share = batch.answered / batch.asked if batch.asked else share
            self.runtime.meter.add(self._calls(round(calls * share)), self.level, self.cost)

    def _margins(self, query: Query) -> tuple[Array, Array]:
        outputs = self._run(query)
        if query.mode is None:
            # The usual case needs no table of all modes.
            blocks = self._blocks(query, outputs)
            least = reduce(
                np.minimum, [block[0] if len(block) == 1 else block.min(axis=0) for block in blocks]
            )
        else:
            table = self._table(query, outputs)
            least, _ = _of_chosen_modes(table, query.mode)
            least[: query.opens] = table[:, : query.opens].min(axis=0)
        return self._with_evidence(query, least, outputs), np.empty((0, len(query.u)))

    def _margins_and_table(self, query: Query) -> tuple[Array, Array]:
        outputs = self._run(query)
        table = self._table(query, outputs)
        margins, _ = _of_chosen_modes(table, query.mode)
        return self._with_evidence(query, margins, outputs), table.min(axis=1)

    def _margins_and_gradients(self, query: Query) -> tuple[Array, Array]:
        program, batch = self.program, self._batch_of_program(query)
        calls = self._evaluations(query)
        # The shares of a call that sites have are rounded up, so a formula's two passes count together.
        with self.counted(batch, calls if self.event.has_solver else calls * _GRADIENT_PASSES):
            values = program.trace(batch)
        paths = self._paths(query, batch, [values[slot] for slot in program.outputs])
        margins, chosen = _of_chosen_modes(self._table(query, paths.outputs), query.mode)
        seeds = paths.backward(self._seeds(query, paths.outputs, margins[0], chosen[0]))
        # A solver's gradient may take several calls a point, or none.
        batch.asked, batch.answered = calls, 0
        with self.counted(batch, calls):
            return self._with_evidence(query, margins, paths.outputs), self._backward(
                query, batch, values, seeds
            )

    def _run(self, query: Query) -> list[Array]:
        """The program's outputs: one for each of `terms`, then the evidence if there is any."""
        program, batch = self.program, self._batch_of_program(query)
        with self.counted(batch, self._evaluations(query)):
            outputs = program.run(batch)
        return self._paths(query, batch, outputs).outputs

    def _batch_of_program(self, query: Query) -> SampleBatch:
        """With states, all instants cost no more than one."""
        return self.batch(replace(query, instants=None) if self.steps and not query.local else query)

    def _paths(self, query: Query, batch: SampleBatch, outputs: list[Array]) -> Aftermath:
        if not (self.integrates and self.terms is self.event.modes and batch.instants is None):
            return Aftermath(outputs)
        return Aftermath(
            outputs,
            [term.in_time for term in self.terms],
            self._ages,
            replace(batch, instants=query.instants),
        )

    @cached_property
    def _ages(self) -> Array | None:
        """Of the instants, unless the margins are linear, and best left so."""
        time = self.compiled.declared.time
        if time is None or self.event.is_linear:
            return None
        points = self.event.lowering.grid(time).points
        return points - points[0]

    def _blocks(self, query: Query, outputs: Sequence[Array]) -> list[Array]:
        """For each of `terms`, margins of shape (its modes, instants or 1, points or 1)."""
        instants = self._instants_of(query)
        return [
            output.reshape(-1, instants if term.in_time else 1, output.shape[-1])
            for term, output in zip(self.terms, outputs)
        ]

    def _table(self, query: Query, outputs: Sequence[Array]) -> Array:
        """Margins of shape (modes, instants, points)."""
        shape = (self._instants_of(query), len(query.u))
        blocks = self._blocks(query, outputs)
        return np.concatenate([np.broadcast_to(block, (len(block), *shape)) for block in blocks])

    def _evidence(self, query: Query, outputs: Sequence[Array]) -> Array | None:
        return outputs[-1] if self.evidence and query.with_evidence else None

    def _with_evidence(self, query: Query, margins: Array, outputs: Sequence[Array]) -> Array:
        """The margins of failing and agreeing with the evidence, of shape (instants, points)."""
        evidence = self._evidence(query, outputs)
        shape = (self._instants_of(query), len(query.u))
        if evidence is not None:
            before, margins = margins, np.maximum(margins, evidence)
            if query.opens:
                margins = np.where(np.arange(shape[0])[:, None] < query.opens, before, margins)
        return margins if margins.shape == shape else np.broadcast_to(margins, shape)

    def _seeds(self, query: Query, outputs: Sequence[Array], margins: Array, chosen: Array) -> list[Array]:
        """For each output, 1 where it sets a point's margin and else 0, to start the reverse pass."""
        evidence = self._evidence(query, outputs)
        failure_rules = np.ones(len(query.u), bool) if evidence is None else margins >= evidence
        active = (np.arange(self.modes)[:, None] == chosen) & failure_rules
        ends = np.cumsum([len(block) for block in self._blocks(query, outputs)])
        seeds = [*np.split(active.astype(float), ends[:-1]), 1.0 - failure_rules]
        return [seed.reshape(*output.shape[:-1], -1) for seed, output in zip(seeds, outputs)]

    def _backward(
        self, query: Query, batch: SampleBatch, values: Sequence[Array], seeds: Sequence[Array]
    ) -> Array:
        """Gradients by the query's own coordinates, of shape (coordinates, points)."""
        batch.z_adjoint = np.zeros(batch.z.shape)
        batch.latent_adjoint = None if batch.latents is None else np.zeros(batch.latents.shape)
        self.program.backward(batch, values, seeds)
        gradient = self.compiled.transform.backward(
            batch.z_adjoint, query.u.T[: len(batch.z)], batch.ratio_adjoint
        )
        if batch.latent_adjoint is not None:
            if self.conditioned_latents and query.instants is not None:
                batch.latent_adjoint *= self.conditioned_latents[1][:, query.instants[0]]
            return np.concatenate([gradient, self.latent_factor.T @ batch.latent_adjoint])
        return np.concatenate([gradient, np.zeros((query.u.shape[1] - len(gradient), len(query.u)))])

    def _explain(self, query: Query, column: int, instant: int) -> RunError:
        one = query.part(slice(column, column + 1))
        if self.instants > 1:
            chosen = instant if one.instants is None else one.instants[instant, 0]
            one = replace(one, instants=np.array([[chosen]]))
        recall, self.runtime.recall = self.runtime.recall, True
        try:
            with np.errstate(all="ignore"):
                batch = replace(self.batch(one), fatal=None, calibrating=False)
                return diagnose(self.compiled, self.event, self.roots, batch)
        finally:
            self.runtime.recall = recall


def _of_chosen_modes(table: Array, mode: Array | None) -> tuple[Array, Array]:
    """At each instant and point, the margin of the mode asked for, or else the least; and that mode."""
    chosen = table.argmin(axis=0)
    if mode is not None:
        chosen = np.where(mode == WHOLE, chosen, mode)
    return np.take_along_axis(table, chosen[None], 0)[0], chosen
