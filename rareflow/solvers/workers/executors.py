"""Where calls run: threads, local processes, a Dask cluster, or an executor that the user lends."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
from concurrent.futures import BrokenExecutor, Future
from typing import Any

from rareflow.errors import ModelError, RunError
from rareflow.solvers.solver import Reply
from rareflow.solvers.workers import worker
from rareflow.solvers.workers.pools import WorkerPool

# An executor does not say how wide it is, and a cluster may still be growing.
_ASSUMED_WORKERS = 32
_MOST_IN_FLIGHT = 1024
_CONNECT_SECONDS = 20


def start_pool(workers: int | None, executor: Any, scheduler: str | None, processes: bool) -> WorkerPool:
    if scheduler is not None:
        return _Cluster(scheduler, workers)
    if executor is not None:
        return _Lent(executor, workers)
    return _Processes(workers or 1) if processes else _Threads(workers or 1)


class _Threads(WorkerPool):
    """Daemon threads, as a ThreadPoolExecutor would hold up the exit for a server that never answers."""

    def __init__(self, workers: int) -> None:
        super().__init__()
        self._workers = workers

    def shares(self) -> int:
        return self._workers

    def submit(self, *arguments: Any) -> Any:
        future: Future[Reply | None] = Future()
        future.set_running_or_notify_cancel()

        def work() -> None:
            try:
                future.set_result(worker.perform(*arguments))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        return future


class _Processes(WorkerPool):
    """One executor for each process: in a shared one, a single death fails every call in flight."""

    second_chances = 1

    def __init__(self, workers: int) -> None:
        super().__init__()
        self._workers = workers
        self._idle: list[_Process] = []
        self._busy: dict[Any, _Process] = {}
        self._started: list[_Process] = []
        self._false_starts = 0

    def shares(self) -> int:
        return self._workers

    def submit(self, *arguments: Any) -> Any:
        while True:
            if not self._idle:
                self._started.append(_Process())
                self._idle.append(self._started[-1])
            process = self._idle.pop()
            try:
                future = process.executor.submit(worker.perform, *arguments)
            except BrokenExecutor:  # It died while idle.
                self._retire(process)
                continue
            self._busy[future] = process
            return future

    def collect(self, future: Any) -> Reply | None:
        process = self._busy.pop(future)
        if isinstance(future.exception(), BrokenExecutor):
            self._retire(process)
            self._false_starts += not process.has_worked()
            if self._false_starts > 1:
                raise RunError(
                    "workers-failed",
                    "worker processes die as they start",
                    "their last words are above; try without --workers",
                )
        else:
            self._idle.append(process)
        return future.result()

    def is_death(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)

    def close(self) -> None:
        # Cancelling a future that loky is about to fail would crash its manager thread.
        self._flying.clear()
        super().close()
        with contextlib.ExitStack() as closing:
            for process in self._started:
                closing.callback(process.end)

    def _retire(self, process: _Process) -> None:
        self._started.remove(process)
        process.end()


class _Process:
    def __init__(self) -> None:
        from loky import ProcessPoolExecutor

        # Or loky would take a solver's 300 MB for a leak, and replace the process that we know.
        settings = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
        self.executor = ProcessPoolExecutor(
            1, initializer=worker.settle_in, initargs=(os.getpid(),), env=settings
        )
        self._pid = self.executor.submit(os.getpid)

    def has_worked(self) -> bool:
        return self._pid.done() and self._pid.exception() is None

    def end(self) -> None:
        self.executor.shutdown(kill_workers=True)
        if self.has_worked() and sys.platform != "win32":
            # What a dead worker had started is no longer in its tree, but is still in its group.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._pid.result(), signal.SIGKILL)


class _Lent(WorkerPool):
    def __init__(self, executor: Any, workers: int | None) -> None:
        super().__init__()
        self._executor = executor
        self._workers = workers
        distributed = sys.modules.get("distributed")
        self._options = {"pure": False} if distributed and isinstance(executor, distributed.Client) else {}

    def shares(self) -> int:
        return self._workers or _ASSUMED_WORKERS

    def room(self) -> int:
        return self._workers or _MOST_IN_FLIGHT

    def submit(self, *arguments: Any) -> Any:
        return self._executor.submit(worker.perform, *arguments, **self._options)

    def is_death(self, error: BaseException) -> bool:
        # Dask has tried the task on several workers before it says so.
        distributed = sys.modules.get("distributed")
        return distributed is not None and isinstance(error, distributed.KilledWorker)


class _Cluster(_Lent):
    def __init__(self, address: str, workers: int | None) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ModelError(
                "missing-extra", "--scheduler needs dask.distributed", "pip install 'rareflow[cluster]'"
            ) from None
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(
                "scheduler-unreachable",
                f"cannot reach a Dask scheduler at {address}: {error}",
                "give the address that `dask scheduler` prints, such as tcp://host:8786",
            ) from None
        super().__init__(client, workers)

    def close(self) -> None:
        try:
            super().close()
            # Dask cannot interrupt a task, but a job can end the programs that it started.
            with contextlib.suppress(Exception):
                self._executor.run(
                    worker.release, self.tokens(), on_error="ignore", callback_timeout=_CONNECT_SECONDS
                )
        finally:
            self._executor.close()
