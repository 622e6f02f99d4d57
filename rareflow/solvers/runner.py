"""The one way to a solver: first memory, then the store, then the workers."""

from __future__ import annotations

import contextlib
import logging
import numbers
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from rareflow.errors import ModelError, RunError
from rareflow.problem import Array
from rareflow.solvers.abilities import Auxiliary, Vectorizable
from rareflow.solvers.batch import CallBatch, History
from rareflow.solvers.cache.memory import Memory, Repeats, keys_of
from rareflow.solvers.calls import Call, Outcome
from rareflow.solvers.delivery import Delivery
from rareflow.solvers.inquiries import Inquiries
from rareflow.solvers.solver import Job, Reply, Solver, require
from rareflow.solvers.workers import turns

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from rareflow.solvers.cache.store import Layout, Store, StoredCalls
    from rareflow.solvers.workers.pools import WorkerPool

# Searches start from the points of a pilot. Those of a larger plain batch are not worth remembering.
_PILOT = 1024
_MAY_BE_CUT = (
    "The store gave values of {solver} that were made under its format 1, when {placeholders} wrote up to 24 "
    "characters. A program that reads fewer, as CalculiX reads 20, may have lost an exponent, and then P is "
    "wrong. For such a program, start a new store."
)
# A shorter wait for another run's call is not yet taken for a hang.
_LONG_WAIT_SECONDS = 5
_WAITS_FOR_TURN = (
    "The run waits for another call of a Python solver, as a process runs one at a time. "
    "A solver that keeps no global state can be declared with thread_safe=true."
)

_LOG = logging.getLogger("rareflow")

T = TypeVar("T")


class Runner:
    """Evaluates solvers for one run. Use it in a `with`: leaving ends every process that it started.

    `on_time` is told of evaluations as they finish, and of none now and then while the workers are silent.
    """

    def __init__(
        self,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        scheduler: str | None = None,
        store: str | Path | None = None,
        tolerant: bool = False,
        on_time: Callable[[int], None] | None = None,
    ) -> None:
        counted = isinstance(workers, numbers.Integral) and workers >= 1
        require(workers is None or counted, "workers", "a whole number, at least 1", workers)
        require(executor is None or hasattr(executor, "submit"), "executor", "an Executor", executor)
        if executor is not None and scheduler is not None:
            raise ModelError("bad-solver-setting", "give an executor or a scheduler, not both")
        # All evaluations, those of a batch that was cut short too; and how many of them the store served.
        self.answered = self.reused = 0
        self.warnings: list[str] = []
        self.inquiries = Inquiries(self)
        self._workers = workers
        self._executor = executor
        self._scheduler = scheduler
        self._store_path = store
        self._tolerant = tolerant
        self._on_time = on_time
        self._memory = Memory()
        self._repeats: dict[tuple[Solver, str], Repeats] = {}
        self._inherited: dict[tuple[Solver, str], list[tuple[Array, Array]]] = {}
        self._histories: dict[Solver, History] = {}
        self._identities: dict[Solver, bytes] = {}
        self._jobs: dict[Solver, Job] = {}
        self._pools: dict[bool, WorkerPool] = {}
        self._store: Store | None = None
        self._turn = threading.RLock()
        self._has_waited = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self._stop()
        finally:
            if self._store:
                self.save()
                self._store.close()
                self._store = None

    @property
    def has_values(self) -> bool:
        """Whether every solver that was asked has given a number at least once."""
        own = (history for solver, history in self._histories.items() if not isinstance(solver, Auxiliary))
        return all(history.outputs is not None for history in own)

    def warn(self, text: str) -> None:
        """For the result, which says each thing once."""
        if text not in self.warnings:
            self.warnings.append(text)

    def save(self) -> None:
        """Put the latest calls into the store. Their values are known, so a failure is only a warning."""
        try:
            if self._store:
                self._store.commit()
        except RunError as error:
            self.warn(f"The last calls were not stored: {error.message}.")

    def seed(self, proposed: int) -> int:
        """The store's first seed, so that a run without --seed resumes. Without a store, `proposed`."""
        store = self._open_store()
        return store.seed(proposed) if store else proposed

    def evaluate(
        self,
        solver: Solver,
        call: Call,
        *,
        recall: bool = False,
        once: bool = False,
        fatal: Callable[[int], bool] | None = None,
        admit: Callable[[int], None] | None = None,
    ) -> Outcome:
        """The solver's values for a batch.

        With `recall`, samples seen before are served from memory. With `once`, so are exact repeats, within
        the batch too. `fatal(row)` is asked about each failure as it arrives: if true, the rest of the batch
        is cancelled and that row's error is raised. `admit` may refuse the batch's total of evaluations.
        """
        history = self._histories.setdefault(solver, History(solver.describe()))
        if call.count == 0:
            return Outcome(np.empty((0, history.outputs or 1)), {}, 0)
        send, shares = partial(self._send, solver, call), partial(self._shares, solver)
        batch = CallBatch(
            call, history, Delivery(call.count, send, shares, admit, self._count), fatal, self._tolerant
        )
        if history.outputs is None and isinstance(solver, Vectorizable) and not solver.slow:
            batch.with_floats = partial(self._send, solver.for_floats(), call)
        with self._working():
            return self._complete(solver, batch, recall, once)

    def ask(self, solver: Solver, call: Call, counted: bool = True) -> Reply:
        """One call of the solver itself, as it stands: neither cut up, nor remembered, nor stored."""
        with self._working():
            ((_, reply),) = self._send(solver, call, [np.arange(call.count)])
            self._count(call.count * counted)
        return reply

    def known_calls(self, solver: Solver, layout: str, stored: bool) -> Iterator[tuple[Array, Array]]:
        """Blocks of inputs and values: with `stored`, what the store held when first asked; then this run's.

        A failed call of this run has NaN for its values.
        """
        if stored and (store := self._open_store()):
            if (solver, layout) not in self._inherited:
                self._inherited[solver, layout] = store.calls(self._identity(solver), layout)
            yield from self._inherited[solver, layout]
        yield from self._memory.calls((solver, layout))

    def digests(self, solver: Solver) -> dict[str, str]:
        """Of its files, if the run has used it."""
        return self._jobs[solver].digests() if solver in self._jobs else {}

    def has_failed_before(self, solver: Solver) -> bool:
        """Whether a run on this store has had a call of the solver fail. The store keeps no such call."""
        store = self._open_store()
        return bool(store and store.note(self._failure_note(solver)))

    def _failure_note(self, solver: Solver) -> str:
        return f"failed {self._identity(solver).hex()}"

    def store_for(self, solver: Solver) -> tuple[Store, bytes] | None:
        """The run's store if it has one, and how that knows the solver."""
        store = self._open_store()
        return (store, self._identity(solver)) if store else None

    def count_stored(self, evaluations: int) -> None:
        self._count(evaluations, stored=True)

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        with self._turn:
            try:
                yield
            except BaseException:
                self._stop()
                raise

    def _complete(self, solver: Solver, batch: CallBatch, recall: bool, once: bool) -> Outcome:
        layout, inputs = batch.call.table()
        if recall:
            for rows, values, errors in self._memory.find((solver, layout), inputs):
                good = ~np.isnan(values[:, 0])
                batch.fill(rows[good], values[good])
                for row, error in errors.items():
                    batch.reject(row, error)
        twins = originals = np.empty(0, dtype=int)
        repeats = self._repeats.setdefault((solver, layout), Repeats()) if inputs.size else None
        if repeats and once:
            twins, originals = _set_aside(repeats, inputs, batch)
        is_new = batch.pending.copy()
        new = np.flatnonzero(is_new)
        if not new.size:
            return batch.outcome()
        if store := self._open_store():
            batch.delivery.use(self._stored_calls(store, solver, layout, inputs), new)
        batch.run(new, singly=solver.slow)
        batch.copy(twins, originals)
        outcome = batch.outcome()
        if store and outcome.errors and not self.has_failed_before(solver):
            store.keep_note(self._failure_note(solver), "true")
        errors = {int(np.searchsorted(new, row)): e for row, e in outcome.errors.items() if is_new[row]}
        self._memory.keep((solver, layout), inputs[new], outcome.values[new], errors)
        if repeats and (once or len(new) <= _PILOT):
            good = new[~np.isnan(outcome.values[new, 0])]
            repeats.keep(inputs[good], outcome.values[good])
        return outcome

    def _stored_calls(self, store: Store, solver: Solver, arguments: str, inputs: Array) -> StoredCalls:
        from rareflow.solvers.cache.store import GRADIENTS, VALUES, Layout, StoredCalls

        identity, job = self._identity(solver), self._job(solver)
        kind = GRADIENTS if isinstance(solver, Auxiliary) else VALUES
        layout = Layout(identity, solver.describe(), arguments, job.positional_names(), kind)
        return StoredCalls(store, layout, inputs, partial(self._doubt_old_calls, layout, job))

    def _doubt_old_calls(self, layout: Layout, job: Job) -> None:
        """A whole number, such as the level, was never too long."""
        if names := sorted(job.bare_placeholders & layout.real_keywords()):
            placeholders = ", ".join(f"{{{name}}}" for name in names)
            self.warn(_MAY_BE_CUT.format(solver=layout.description, placeholders=placeholders))

    def _count(self, evaluations: int, stored: bool = False) -> None:
        self.answered += evaluations
        self.reused += evaluations * stored
        if self._on_time:
            self._on_time(evaluations)

    def _shares(self, solver: Solver) -> int:
        pool = self._pool(self._job(solver))
        return pool.shares() if pool else 1

    def _send(self, solver: Solver, call: Call, chunks: Sequence[Array]) -> Iterator[tuple[Array, Reply]]:
        job = self._job(solver)
        if pool := self._pool(job):
            yield from pool.run(job, call, chunks, partial(self._count, 0), self.warn)
            return
        for rows in chunks:
            yield (
                rows,
                self._run_here(job, partial(job.run, call if len(rows) == call.count else call.take(rows))),
            )

    def _run_here(self, job: Job, action: Callable[[], T]) -> T:
        """Run the user's code on this thread, while other runs of this process may want to as well."""
        asked = time.monotonic()

        def act() -> T:
            with _prints_to_stderr():
                return action()

        def waiting() -> None:
            if not self._has_waited and time.monotonic() - asked > _LONG_WAIT_SECONDS:
                self._has_waited = True
                _LOG.warning(_WAITS_FOR_TURN)
            self._count(0)

        return act() if job.thread_safe else turns.in_turn(act, turns.here(), waiting)

    def _job(self, solver: Solver) -> Job:
        if solver not in self._jobs:
            self._jobs[solver] = solver.prepare()
        return self._jobs[solver]

    def _identity(self, solver: Solver) -> bytes:
        if solver not in self._identities:
            job = self._job(solver)
            self._identities[solver] = self._run_here(job, job.identity)  # It may import the solver's file.
        return self._identities[solver]

    def _pool(self, job: Job) -> WorkerPool | None:
        lent = self._executor is not None or self._scheduler is not None
        # Even one program is awaited from a thread, so that a time limit can end a call that hangs.
        if not lent and (self._workers or 1) == 1 and job.needs_process:
            return None
        processes = lent or job.needs_process
        if processes not in self._pools:
            from rareflow.solvers.workers.executors import start_pool

            self._pools[processes] = start_pool(self._workers, self._executor, self._scheduler, processes)
        return self._pools[processes]

    def _open_store(self) -> Store | None:
        if self._store is None and self._store_path is not None:
            from rareflow.solvers.cache.store import Store

            self._store = Store(Path(self._store_path))
        return self._store

    def _stop(self) -> None:
        """End all work in progress. A later `evaluate` starts afresh."""
        jobs, pools = self._jobs, self._pools
        self._jobs, self._pools, self._identities = {}, {}, {}
        with contextlib.ExitStack() as closing:
            for job in jobs.values():
                closing.callback(job.close)
            for pool in pools.values():
                closing.callback(pool.close)


def _set_aside(repeats: Repeats, inputs: Array, batch: CallBatch) -> tuple[Array, Array]:
    """Fill the rows that are known. Returns those that repeat an earlier row, and those earlier rows."""
    rows = np.flatnonzero(batch.pending)
    keys = keys_of(inputs[rows])
    places, values = repeats.find(keys)
    batch.fill(rows[places], values)
    firsts: dict[bytes, int] = {}
    originals = np.fromiter(map(firsts.setdefault, keys, rows.tolist()), int, len(rows))
    repeated = (originals != rows) & batch.pending[rows]
    batch.pending[rows[repeated]] = False
    return rows[repeated], originals[repeated]


def _prints_to_stderr() -> contextlib.AbstractContextManager[object]:
    """Standard output is for results: a solver's `print` must not end up in the JSON."""
    return contextlib.redirect_stdout(sys.stderr)
