"""Keeps a number of calls in flight, and hands each back as it finishes."""

from __future__ import annotations

import contextlib
import itertools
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
from rareflow.solvers.calls import Call
from rareflow.solvers.solver import FailedCall, Job, Reply
from rareflow.solvers.workers import worker

# A job up to this size rides with every task, which is cheaper than waiting to be asked for it.
_SMALL_JOB = 16_384
_HEARTBEAT_SECONDS = 0.25
_DIED = FailedCall(
    "solver-crashed",
    "ended its worker process each time it was tried",
    "look for a crash in compiled code, or a lack of memory",
)


@dataclass(frozen=True)
class _Task:
    rows: Array
    with_job: bool = False
    deaths: int = 0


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

    # How often to resubmit a task whose worker died: it may have been killed from outside.
    second_chances = 0

    def __init__(self) -> None:
        self._packed_jobs: dict[Job, PackedJob] = {}
        self._flying: dict[int, tuple[_Task, Any]] = {}
        self._tickets = itertools.count()

    @abstractmethod
    def shares(self) -> int:
        """Into how many chunks to cut a vectorised batch."""

    def room(self) -> int:
        """How many tasks to have in flight."""
        return self.shares()

    @abstractmethod
    def submit(self, *arguments: Any) -> Any:
        """A future for `worker.perform(*arguments)`."""

    def is_death(self, error: BaseException) -> bool:
        """Whether this error means that one worker died, and the pool can go on."""
        return False

    def collect(self, future: Any) -> Reply | None:
        return future.result()

    def tokens(self) -> list[str]:
        return [packed_job.token for packed_job in self._packed_jobs.values()]

    def close(self) -> None:
        for _, future in self._flying.values():
            with contextlib.suppress(Exception):  # A broken executor must not hide the first error.
                future.cancel()
        for token in self.tokens():
            worker.RESIDENT.pop(token, None)

    def run(
        self, job: Job, call: Call, chunks: Sequence[Array], on_silence: Callable[[], None]
    ) -> Iterator[tuple[Array, Reply]]:
        if job not in self._packed_jobs:
            self._packed_jobs[job] = PackedJob(job)
        waiting = deque(map(_Task, chunks))
        landed: queue.SimpleQueue[int] = queue.SimpleQueue()
        room = self.room()
        while waiting or self._flying:
            while waiting and len(self._flying) < room:
                self._launch(self._packed_jobs[job], call, waiting.popleft(), landed)
            try:
                task, future = self._flying.pop(landed.get(timeout=_HEARTBEAT_SECONDS))
            except queue.Empty:
                on_silence()
                continue
            try:
                reply = self.collect(future)
            except RareflowError:
                raise
            except Exception as error:
                if not self.is_death(error):
                    raise _pool_error(error) from error
                if task.deaths < self.second_chances:
                    waiting.appendleft(replace(task, deaths=task.deaths + 1))
                    continue
                reply = _DIED
            if reply is None:
                waiting.appendleft(replace(task, with_job=True))
            else:
                yield task.rows, reply

    def _launch(self, packed_job: PackedJob, call: Call, task: _Task, landed: queue.SimpleQueue[int]) -> None:
        ticket = next(self._tickets)
        payload = packed_job.contents(task.with_job), cloudpickle.dumps(call.take(task.rows))
        try:
            future = self.submit(packed_job.token, *payload, ticket)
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


def _pool_error(error: Exception) -> RunError:
    return RunError(
        "workers-failed",
        f"the workers cannot go on: {type(error).__name__}: {error}",
        "check that they are running, with the same Python and rareflow; --store lets a rerun resume",
    )
