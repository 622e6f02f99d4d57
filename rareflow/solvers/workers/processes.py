"""A pool of worker processes of our own. Each has a line to itself, so one death fails no other call."""

from __future__ import annotations

import contextlib
import pickle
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
                closing.callback(process.line.end)

    def _retire(self, process: _Process) -> None:
        self._started.remove(process)
        process.line.end()


class _Process:
    """A worker, and the thread that listens to it."""

    def __init__(self, line: Line) -> None:
        self.line = line
        self.has_worked = False
        self._awaited: Future[worker.Answer | None] | None = None
        self._listener: threading.Thread | None = None
        self._sending = threading.Lock()

    def submit(self, arguments: tuple[Any, ...]) -> Future[worker.Answer | None]:
        future: Future[worker.Answer | None] = Future()
        future.set_running_or_notify_cancel()
        with self._sending:
            try:
                if self._listener:
                    serving.send(self.line.requests, arguments)
                else:  # Sending to a worker that is still starting might block, and so delay the next one.
                    self._listener = threading.Thread(target=self._listen, args=[arguments], daemon=True)
                    self._listener.start()
            except (OSError, ValueError):  # The line is broken, or closed: it died while idle.
                future.set_exception(_Gone())
            else:
                self._awaited = future
        return future

    def _listen(self, first: tuple[Any, ...]) -> None:
        try:
            serving.send(self.line.requests, sys.argv)
            # What a fresh Python printed as it started comes first.
            self.has_worked = any(text.endswith(serving.READY) for text in self.line.answers)
            serving.send(self.line.requests, first)
            while True:
                self._settle(pickle.load(self.line.answers))
        except (OSError, EOFError, pickle.UnpicklingError):
            ending: Exception = _Died() if self.has_worked else _Gone()
        except Exception as error:
            ending = error
        with self._sending, contextlib.suppress(OSError), self.line.answers:
            self.line.requests.close()
        self._settle(ending)

    def _settle(self, outcome: worker.Answer | BaseException | None) -> None:
        with self._sending:
            future, self._awaited = self._awaited, None
        if future is None:
            return
        if isinstance(outcome, BaseException):
            future.set_exception(outcome)
        else:
            future.set_result(outcome)
