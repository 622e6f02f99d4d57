"""Runs the program of one event: in batches that fit the cache, counted, with every NaN accounted for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.diagnosis import diagnose
from rareflow.compiler.event.event import Event
from rareflow.compiler.event.margins import count_modes
from rareflow.compiler.program.faults import PLAUSIBLE_RADIUS
from rareflow.compiler.program.program import Program
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.terms import Term
from rareflow.errors import ModelError, RunError
from rareflow.problem import WHOLE, Array

# Numbers in one temporary: with formulas, small enough for the cache; with a solver, wide for its workers.
_CACHED, _WIDE = 2**14, 2**22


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

    def part(self, rows: slice) -> Query:
        own = self.instants is not None and self.instants.shape[1] > 1
        instants = self.instants[:, rows] if own and self.instants is not None else self.instants
        return replace(
            self, u=self.u[rows], instants=instants, mode=None if self.mode is None else self.mode[rows]
        )


class EventEvaluator:
    def __init__(self, compiled: Compiled, event: Event, runtime: Runtime, part: str) -> None:
        self.compiled, self.event, self.runtime = compiled, event, runtime
        lowering = event.lowering
        self.level = lowering.level
        position = compiled.events.index(event)
        self.dimension = compiled.layout.dimensions[-1 if event is compiled.finest else position]
        level = compiled.declared.level
        self.cost = lowering.number(level.cost) if level and level.cost else 1.0
        if level and not 0 < self.cost < np.inf:
            raise ModelError(
                "out-of-range", f"the cost of level {self.level} must be positive", span=level.span
            )
        self.terms: list[Term] = [event.evidence] if part == "evidence" and event.evidence else event.modes
        self.evidence = None if part == "evidence" else event.evidence
        self.modes = count_modes(self.terms)
        in_time = [term for term in self.terms if term.in_time]
        self.instants = in_time[0].axes[-1].size if in_time else 1
        self.static = self.dimension - sum(len(compiled.layout.used(field)) for field in compiled.processes)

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

    def batch_size(self, instants: int, local: bool = False) -> int:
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
        return self._evaluate(query, "margin")[0]

    def table(self, query: Query) -> Array:
        """Shape (modes, points): each mode's least margin over the instants, whatever the evidence."""
        return self._evaluate(query, "table")[1]

    def gradient(self, query: Query) -> tuple[Array, Array]:
        """For one instant of each point."""
        margins, gradients = self._evaluate(query, "gradient")
        return margins[0], gradients.T

    def _evaluate(self, query: Query, want: str) -> tuple[Array, Array]:
        runtime, count = self.runtime, len(query.u)
        instants = self.instants if query.instants is None else len(query.instants)
        calls = instants * (2 if want == "gradient" else 1)
        if not (runtime.recall and self.event.has_solver):
            runtime.meter.admit(count * calls)
        size = self.batch_size(instants, query.local)
        if query.plain and not query.uniform and not runtime.scales:
            size = max(size, 64)
        if count <= size:
            margins, extra = self._chunk(query, want, instants, calls)
        else:
            parts = [query.part(slice(start, start + size)) for start in range(0, count, size)]
            # The first part runs alone, as it may set the scales.
            done = [self._chunk(parts[0], want, instants, calls)]
            if runtime.threads > 1 and len(parts) > 4 and not self.event.has_solver:
                with ThreadPoolExecutor(runtime.threads) as pool:
                    done += pool.map(lambda part: self._chunk(part, want, instants, calls), parts[1:])
            else:
                done += [self._chunk(part, want, instants, calls) for part in parts[1:]]
            margins, extra = (np.concatenate(arrays, axis=-1) for arrays in zip(*done))
        if count and np.isnan(margins.min()):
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

    def batch(self, query: Query) -> SampleBatch:
        u = query.u.T
        latents = None
        if query.local:
            u, latents = u[: self.static], self.latent_factor @ u[self.static :]
        u = np.ascontiguousarray(u[: self.dimension])
        batch = SampleBatch(
            self.runtime, self.compiled.transform.scores(u), query.instants, latents, uniform=query.uniform
        )
        batch.calibrating = query.plain and not query.uniform
        # Behind a step, fresh samples repeat by chance. Were that free, no budget of calls would end a run.
        batch.once = self.event.has_solver and self.event.smooth and not query.plain
        if self.event.has_solver and self.runtime.faults.strict and not self.event.has_branch:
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
            self.runtime.meter.add(round(calls * share), self.level, self.cost)

    def _chunk(self, query: Query, want: str, instants: int, calls: int) -> tuple[Array, Array]:
        count, program, meter = len(query.u), self.program, self.runtime.meter
        extra = np.empty((0, count))
        if not count:
            return np.empty((instants, 0)), np.empty(
                (query.u.shape[1] if want == "gradient" else self.modes, 0)
            )
        meter.tick()
        with np.errstate(all="ignore"):
            batch = self.batch(query)
            with self.counted(batch, count * calls):
                values = program.trace(batch) if want == "gradient" else program.run(batch)
            outputs = [values[slot] for slot in program.outputs] if want == "gradient" else values
            pieces = [
                output.reshape(-1, instants if term.in_time else 1, output.shape[-1])
                for term, output in zip(self.terms, outputs)
            ]
            if want == "margin" and query.mode is None:
                margins = pieces[0][0] if len(pieces[0]) == 1 else pieces[0].min(axis=0)
                for piece in pieces[1:]:
                    margins = np.minimum(margins, piece.min(axis=0))
            else:
                table = np.concatenate(
                    [np.broadcast_to(piece, (len(piece), instants, count)) for piece in pieces]
                )
                chosen = table.argmin(axis=0)
                if query.mode is not None:
                    chosen = np.where(query.mode == WHOLE, chosen, query.mode)
                margins = np.take_along_axis(table, chosen[None], 0)[0]
                extra = table.min(axis=1) if want == "table" else extra
            evidence = outputs[-1] if self.evidence and query.with_evidence else None
            if want == "gradient":
                ruling = np.ones(count, bool) if evidence is None else margins[0] >= evidence
                extra = self._backward(query, batch, values, chosen[0], ruling, pieces)
            if evidence is not None:
                margins = np.maximum(margins, evidence)
        return np.broadcast_to(margins, (instants, count)) if margins.shape != (
            instants,
            count,
        ) else margins, extra

    def _backward(
        self,
        query: Query,
        batch: SampleBatch,
        values: Sequence[Array],
        chosen: Array,
        ruling: Array,
        pieces: Sequence[Array],
    ) -> Array:
        program = self.program
        active = (np.arange(self.modes)[:, None] == chosen) & ruling
        seeds = np.split(active.astype(float), np.cumsum([len(piece) for piece in pieces])[:-1]) + [
            1.0 - ruling
        ]
        shaped = [seed.reshape(*values[slot].shape[:-1], -1) for seed, slot in zip(seeds, program.outputs)]
        batch.z_adjoint = np.zeros(batch.z.shape)
        batch.latent_adjoint = None if batch.latents is None else np.zeros(batch.latents.shape)
        program.backward(batch, values, shaped)
        gradient = self.compiled.transform.backward(batch.z_adjoint, query.u.T[: len(batch.z)])
        if batch.latent_adjoint is not None:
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
                return diagnose(self.compiled, self.event, self.program, batch)
        finally:
            self.runtime.recall = recall
