"""Keeps a number of calls in flight, and hands each back as it finishes."""

from __future__ import annotations

import contextlib
import itertools
import pickle
import queue
import threading
import uuid
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle

from rareflow.errors import RareflowError, RunError
from rareflow.problem import Array
from rareflow.solvers.calls import Call, FieldArgument
from rareflow.solvers.solver import FailedCall, Job, Reply
from rareflow.solvers.workers import turns, worker

# A lent executor does not say how wide it is, and a cluster may still be growing.
ASSUMED_WORKERS = 32
MOST_IN_FLIGHT = 1024
# A job up to this size rides with every task, which is cheaper than waiting to be asked for it.
_SMALL_JOB = 16_384
_HEARTBEAT_SECONDS = 0.25
_HELD_BACK = (
    "The pool has several threads in one process, but a process runs one call of a Python solver at a time. "
    "If the solver keeps no global state, declare it with thread_safe=true; or else use processes."
)
_DIED = FailedCall(
    "solver-crashed",
    "ended its worker process each time it was tried",
    "look for a crash in compiled code, or a lack of memory",
)


@dataclass(frozen=True)
class _Task:
    rows: Array
    with_job: bool = False
    has_died: bool = False


class PackedJob:
    """A job as workers know it."""

    def __init__(self, job: Job) -> None:
        self.token = uuid.uuid4().hex
        self._job = job
        self._packed: bytes | None = None
        worker.RESIDENT[self.token] = job

    def contents(self, asked: bool) -> bytes | None:
        if asked and self._packed is None:
            self._packed = self._job.pack()
        return self._packed if asked or len(self._packed or b"") <= _SMALL_JOB else None


class WorkerPool(ABC):
    """Tasks are submitted only as room comes free, so there is never a backlog to cancel."""

    # Whether a worker's death is blamed on all the tasks that it held, running or not.
    blames_bystanders = False

    def __init__(self) -> None:
        # For each process that has run a call in its turn, the first thread that did.
        self._threads: dict[str, int] = {}
        self._packed_jobs: dict[Job, PackedJob] = {}
        self._flying: dict[int, tuple[_Task, Any]] = {}
        self._tickets = itertools.count()

    @abstractmethod
    def shares(self) -> int:
        """Into how many chunks to cut a vectorised batch."""

    def room(self) -> int:
        """How many tasks to have in flight."""
        return self.shares()

    def prepare(self, job: Job, call: Call) -> None:
        """Get ready for tasks of this kind."""
        return

    @abstractmethod
    def submit(self, *arguments: Any) -> Any:
        """A future for `worker.perform(*arguments)`."""

    def is_death(self, error: BaseException) -> bool:
        """Whether this error means that one worker died, and the pool can go on."""
        return False

    def collect(self, future: Any) -> worker.Answer | None:
        """What a future that is done holds."""
        return future.result()

    def withdraw(self) -> list[Any]:
        """Take back the tasks that no worker has yet. Returns their futures."""
        return []

    def watch(self) -> None:
        """Look after the workers, which have been silent for a moment."""
        return

    def tokens(self) -> list[str]:
        return [packed_job.token for packed_job in self._packed_jobs.values()]

    def close(self) -> None:
        for _, future in self._flying.values():
            with contextlib.suppress(Exception):  # A broken executor must not hide the first error.
                future.cancel()
        for token in self.tokens():
            worker.RESIDENT.pop(token, None)

    def run(
        self,
        job: Job,
        call: Call,
        chunks: Sequence[Array],
        on_silence: Callable[[], None],
        warn: Callable[[str], None],
    ) -> Iterator[tuple[Array, Reply]]:
        """A task whose worker dies gets a second chance, where no other task can be the cause."""
        if job not in self._packed_jobs:
            self._packed_jobs[job] = PackedJob(job)
        self.prepare(job, call)
        waiting = deque(map(_Task, chunks))
        suspects: deque[_Task] = deque()
        landed: queue.SimpleQueue[int] = queue.SimpleQueue()
        room, on_trial = self.room(), False
        while waiting or suspects or self._flying:
            if not self._flying:
                on_trial = bool(suspects)
                if on_trial:
                    self._launch(self._packed_jobs[job], call, suspects.popleft(), landed)
            while waiting and len(self._flying) < room and not (suspects or on_trial):
                self._launch(self._packed_jobs[job], call, waiting.popleft(), landed)
            try:
                ticket = landed.get(timeout=_HEARTBEAT_SECONDS)
            except queue.Empty:
                self.watch()
                on_silence()
                continue
            if ticket not in self._flying:
                continue  # It was withdrawn.
            task, future = self._flying.pop(ticket)
            try:
                answer = self.collect(future)
            except RareflowError:
                raise
            except Exception as error:
                if not self.is_death(error):
                    raise _pool_error(error) from error
                if task.has_died:
                    yield task.rows, _DIED
                elif self.blames_bystanders:
                    suspects.append(replace(task, has_died=True))
                    waiting.extendleft(reversed(self._take_back()))
                else:
                    waiting.appendleft(replace(task, has_died=True))
                continue
            if answer is None:
                (suspects if on_trial else waiting).appendleft(replace(task, with_job=True))
                continue
            if not job.thread_safe and min(room, len(chunks)) > 1 and self._shares_process(answer.place):
                warn(_HELD_BACK)
            yield task.rows, answer.reply

    def _shares_process(self, place: turns.Place) -> bool:
        """Not whether a call had to wait, which with a quick solver is a matter of luck."""
        return self._threads.setdefault(place.process, place.thread) != place.thread

    def _take_back(self) -> list[_Task]:
        withdrawn = set(self.withdraw())
        tickets = [
            ticket for ticket, (_, future) in self._flying.items() if withdrawn and future in withdrawn
        ]
        return [self._flying.pop(ticket)[0] for ticket in tickets]

    def _launch(self, packed_job: PackedJob, call: Call, task: _Task, landed: queue.SimpleQueue[int]) -> None:
        ticket = next(self._tickets)
        payload = packed_job.contents(task.with_job), _pack(call.take(task.rows))
        try:
            future = self.submit(packed_job.token, *payload, turns.here(), ticket)
        except Exception as error:
            raise _pool_error(error) from error
        self._flying[ticket] = task, future

        def wait() -> None:
            with contextlib.suppress(BaseException):  # `collect` meets the same error.
                future.result()
            landed.put(ticket)

        if hasattr(future, "add_done_callback"):
            future.add_done_callback(lambda _: landed.put(ticket))
        else:
            threading.Thread(target=wait, daemon=True).start()


def _pack(call: Call) -> bytes:
    """Only a field holds code. For mere numbers, cloudpickle would be most of our work on a task."""
    has_code = any(isinstance(part, FieldArgument) for part in (*call.positional, *call.keywords.values()))
    return cloudpickle.dumps(call) if has_code else pickle.dumps(call, pickle.HIGHEST_PROTOCOL)


def _pool_error(error: Exception) -> RunError:
    return RunError(
        "workers-failed",
        f"the workers cannot go on: {type(error).__name__}: {error}",
        "check that they are running, with the same Python and rareflow; --store lets a rerun resume",
    )
