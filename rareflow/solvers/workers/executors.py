"""Where calls run: threads, local processes, a Dask cluster, or an executor that the user lends."""

from __future__ import annotations

import sys
import threading
from concurrent.futures import Future
from typing import Any

from rareflow.solvers.workers import worker
from rareflow.solvers.workers.pools import ASSUMED_WORKERS, MOST_IN_FLIGHT, WorkerPool
from rareflow.solvers.workers.processes import Processes


def start_pool(workers: int | None, executor: Any, scheduler: str | None, processes: bool) -> WorkerPool:
    if scheduler is not None or _is_dask(executor, "Client"):
        from rareflow.solvers.workers.cluster import Cluster, connect  # Late, for asyncio and ssl.

        return Cluster(executor if scheduler is None else connect(scheduler), workers, lent=scheduler is None)
    if executor is not None:
        return _Lent(executor, workers)
    return Processes(workers or 1) if processes else _Threads(workers or 1)


def _is_dask(value: object, kind: str) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(value, getattr(distributed, kind))


class _Threads(WorkerPool):
    """Daemon threads, as a ThreadPoolExecutor would hold up the exit for a server that never answers."""

    def __init__(self, workers: int) -> None:
        super().__init__()
        self._workers = workers

    def shares(self) -> int:
        return self._workers

    def submit(self, *arguments: Any) -> Any:
        future: Future[worker.Answer | None] = Future()
        future.set_running_or_notify_cancel()

        def work() -> None:
            try:
                future.set_result(worker.perform(*arguments))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        return future


class _Lent(WorkerPool):
    # The only deaths that we know of here are Dask's, behind its `get_executor()`.
    blames_bystanders = True

    def __init__(self, executor: Any, workers: int | None) -> None:
        super().__init__()
        self._executor = executor
        self._workers = workers

    def shares(self) -> int:
        return self._workers or ASSUMED_WORKERS

    def room(self) -> int:
        return self._workers or MOST_IN_FLIGHT

    def submit(self, *arguments: Any) -> Any:
        return self._executor.submit(worker.perform, *arguments)

    def is_death(self, error: BaseException) -> bool:
        return _is_dask(error, "KilledWorker")
