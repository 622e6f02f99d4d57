"""A pool of worker processes of our own. Each has a line to itself, so one death fails no other call."""

from __future__ import annotations

import contextlib
import pickle
import queue
import sys
import threading
from concurrent.futures import Future
from typing import Any

from rareflow.errors import RunError
from rareflow.solvers.calls import Call
from rareflow.solvers.solver import Job
from rareflow.solvers.workers import serving, worker
from rareflow.solvers.workers.launching import Launcher, Line
from rareflow.solvers.workers.pools import WorkerPool


class _Died(Exception):
    """In the midst of a call."""


class _Gone(Exception):
    """Before it took the call."""


class Processes(WorkerPool):
    def __init__(self, workers: int) -> None:
        super().__init__()
        self._workers = workers
        self._launcher = Launcher(workers)
        self._idle: list[_Process] = []
        self._busy: dict[Any, _Process] = {}
        self._started: list[_Process] = []
        self._false_starts = 0

    def shares(self) -> int:
        return self._workers

    def prepare(self, job: Job, call: Call) -> None:
        # A field brings the compiler with it, which is best imported once, before the workers are forked.
        modules = {type(part).__module__ for part in (job, *call.positional, *call.keywords.values())}
        self._launcher.modules |= {module for module in modules if module.startswith("rareflow.")}

    def submit(self, *arguments: Any) -> Any:
        while self._idle and not self._idle[-1].line.is_up():
            self._retire(self._idle.pop())
        if not self._idle:
            self._started.append(_Process(self._launcher.launch()))
            self._idle.append(self._started[-1])
        process = self._idle.pop()
        future = process.submit(arguments)
        self._busy[future] = process
        return future

    def collect(self, future: Any) -> worker.Answer | None:
        process, error = self._busy.pop(future), future.exception()
        if not isinstance(error, _Died | _Gone):
            self._idle.append(process)
            return future.result()
        self._retire(process)
        if isinstance(error, _Died):
            raise error
        self._false_starts += not process.has_worked
        # All that were starting fail together if their server is killed, and deserve one more try.
        if self._false_starts > self._workers:
            raise RunError(
                "workers-failed",
                "worker processes die as they start",
                "their last words are above; try without --workers",
            )
        return None

    def is_death(self, error: BaseException) -> bool:
        return isinstance(error, _Died)

    def close(self) -> None:
        with contextlib.ExitStack() as closing:
            closing.callback(super().close)
            closing.callback(self._launcher.close)
            for process in self._started:
                closing.callback(process.end)

    def _retire(self, process: _Process) -> None:
        self._started.remove(process)
        process.end()


class _Process:
    """A worker, and the thread that talks to it."""

    def __init__(self, line: Line) -> None:
        self.line = line
        self.has_worked = False
        self._tasks: queue.SimpleQueue[tuple[tuple[Any, ...], Future[Any]] | None] = queue.SimpleQueue()
        threading.Thread(target=self._attend, daemon=True).start()

    def submit(self, arguments: tuple[Any, ...]) -> Future[worker.Answer | None]:
        future: Future[worker.Answer | None] = Future()
        future.set_running_or_notify_cancel()
        self._tasks.put((arguments, future))
        return future

    def end(self) -> None:
        self._tasks.put(None)
        self.line.end()

    def _attend(self) -> None:
        with contextlib.suppress(OSError), self.line.answers, self.line.requests:
            for arguments, future in iter(self._tasks.get, None):
                try:
                    future.set_result(self._exchange(arguments))
                except BaseException as error:
                    future.set_exception(error)

    def _exchange(self, arguments: tuple[Any, ...]) -> worker.Answer | None:
        try:
            if not self.has_worked:
                serving.send(self.line.requests, sys.argv)
            serving.send(self.line.requests, arguments)
            # What a fresh Python printed as it started comes first.
            if not any(text.endswith(serving.TAKEN) for text in self.line.answers):
                raise _Gone
        except OSError:
            raise _Gone from None
        self.has_worked = True
        try:
            outcome = pickle.load(self.line.answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise _Died from None
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome
