"""Calls on a Dask cluster.

Any request to a cluster may never be answered: even a finished task's result goes with its worker. So all
waiting is done on the client's event loop, and the run's own thread stays free to keep its time limit.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from rareflow.errors import ModelError, RunError
from rareflow.solvers.workers import worker
from rareflow.solvers.workers.pools import ASSUMED_WORKERS, MOST_IN_FLIGHT, WorkerPool

T = TypeVar("T")

_CONNECT_SECONDS = 20
# For what a run can do without. A node that has vanished answers nothing until Dask gives it up, in minutes.
_PATIENCE_SECONDS = 2
# Longer than a nanny takes to replace a worker, which is no news.
_DESERTED_SECONDS = 5
_CENSUS_SECONDS = 1
_CERTIFICATES = (
    "name the cluster's certificates in Dask's configuration, or in DASK_DISTRIBUTED__COMM__TLS__CA_FILE,\n"
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY"
)

_LOG = logging.getLogger("rareflow")


def connect(address: str) -> Any:
    """A client of our own. For `tls://`, Dask finds the certificates as it does for its own commands."""
    try:
        from distributed import Client
    except ImportError:
        raise ModelError(
            "missing-extra", "--scheduler needs dask.distributed", "pip install 'rareflow[cluster]'"
        ) from None
    encrypted = address.startswith(("tls://", "wss://"))
    # In two steps, to close one that fails to start. Or it would hold up Python's exit for 40 seconds.
    client = Client.__new__(Client)
    try:
        with contextlib.ExitStack() as failing:
            failing.callback(_disconnect, client)
            client.__init__(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            failing.pop_all()
        return client
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        hint = "give the address that `dask scheduler` prints, such as tcp://host:8786 or tls://host:8786"
        cause = str(error)
        if encrypted:
            hint = f"check the address, and {_CERTIFICATES}"
            if isinstance(error, TypeError):
                cause, hint = "no certificates are set", _CERTIFICATES
            elif isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError | ssl.SSLError):
                cause, hint = f"a certificate or its key cannot be read: {error}", _CERTIFICATES
        raise RunError(
            "scheduler-unreachable", f"cannot reach a Dask scheduler at {address}: {cause}", hint
        ) from None


def _disconnect(client: Any) -> None:
    with contextlib.suppress(Exception):  # The scheduler may be silent, or the client half built.
        client.close(timeout=_PATIENCE_SECONDS)


class Cluster(WorkerPool):
    # Dask counts a death against every task that it had assigned to the worker, and the same few tasks
    # tend to follow the one at fault from worker to worker.
    blames_bystanders = True

    def __init__(self, client: Any, workers: int | None, *, lent: bool) -> None:
        if client.asynchronous:
            raise ModelError(
                "bad-solver-setting", "'executor' must be a Dask client that is not asynchronous"
            )
        super().__init__()
        self._client, self._workers, self._lent = client, workers, lent
        # Dask's future for each of ours.
        self._tasks: dict[Future[worker.Answer | None], Any] = {}
        self._census: Future[dict[str, int]] | None = None
        self._counted = self._last_seen = time.monotonic()
        self._told = False

    def shares(self) -> int:
        return self._workers or ASSUMED_WORKERS

    def room(self) -> int:
        return self._workers or MOST_IN_FLIGHT

    def submit(self, *arguments: Any) -> Any:
        task = self._client.submit(worker.perform, *arguments, pure=False)
        future: Future[worker.Answer | None] = Future()
        future.set_running_or_notify_cancel()

        async def fetch() -> None:
            try:
                future.set_result(await self._client.gather(task, asynchronous=True))
            except asyncio.CancelledError:
                future.set_exception(ConnectionError("the Dask client was closed"))
            except BaseException as error:
                future.set_exception(error)

        self._start(fetch())
        self._tasks[future] = task
        return future

    def collect(self, future: Any) -> worker.Answer | None:
        del self._tasks[future]
        self._last_seen, self._told = time.monotonic(), False
        return future.result()

    def is_death(self, error: BaseException) -> bool:
        from distributed import KilledWorker

        return isinstance(error, KilledWorker)

    def withdraw(self) -> list[Any]:
        """Or a solver that always crashes would do so for the whole batch before one sample is blamed."""
        try:
            assigned = self._ask("processing").result(_PATIENCE_SECONDS)
        except Exception:
            return []
        keys = {key for held in assigned.values() for key in held}
        queued = [ours for ours, task in self._tasks.items() if task.key not in keys and not task.done()]
        self._ask("cancel", [self._tasks.pop(ours) for ours in queued])
        return queued

    def watch(self) -> None:
        now = time.monotonic()
        if self._census is None:
            if now - self._counted > _CENSUS_SECONDS:
                self._census, self._counted = self._ask("nthreads"), now
        elif self._census.done():
            census, self._census = self._census, None
            if census.cancelled() or census.exception() or census.result():
                self._last_seen, self._told = now, False
            elif now - self._last_seen > _DESERTED_SECONDS and not self._told:
                self._told = True
                _LOG.warning(
                    "The Dask cluster has no workers, so the run waits for workers to join. "
                    "Ctrl-C or --max-seconds ends it."
                )

    def close(self) -> None:
        try:
            super().close()
            with contextlib.suppress(Exception):
                self._ask("cancel", list(self._tasks.values()))
                # Dask cannot interrupt a task, but a job can end the programs that it started.
                self._ask("run", worker.release, self.tokens(), on_error="ignore").result(_PATIENCE_SECONDS)
        finally:
            self._tasks.clear()
            if not self._lent:
                _disconnect(self._client)

    def _ask(self, method: str, *arguments: Any, **keywords: Any) -> Future[Any]:
        async def request() -> Any:
            # On its own loop, a client's methods return at once, with something to await.
            return await getattr(self._client, method)(*arguments, **keywords)

        return self._start(request())

    def _start(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        try:
            return asyncio.run_coroutine_threadsafe(work, self._client.loop.asyncio_loop)
        except (RuntimeError, AttributeError):  # The client has closed, and its tasks will say so.
            work.close()
            failed: Future[T] = Future()
            failed.set_exception(ConnectionError("the Dask client was closed"))
            return failed
