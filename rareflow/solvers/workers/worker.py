"""What runs on a worker. A job is shipped only to a worker that asks, and then stays there."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Iterable

from rareflow.errors import RunError
from rareflow.solvers.solver import Job, Reply

# A lent worker outlives our run, and is not told that it is over.
_MOST_SHIPPED = 16

# The jobs of runs in this very process, so that an executor of threads needs no copy of them.
RESIDENT: dict[str, Job] = {}
_SHIPPED: dict[str, Job] = {}
_UNPACKING = threading.Lock()


def perform(token: str, packed_job: bytes | None, packed_call: bytes, ticket: int) -> Reply | None:
    """Run one call, or return None to ask for the job.

    `ticket` makes each task distinct, for executors that would merge equal ones.
    """
    with _UNPACKING:
        job = RESIDENT.get(token) or _SHIPPED.get(token)
        if job is None:
            if packed_job is None:
                return None
            job = _SHIPPED[token] = _unpack(packed_job)
            if len(_SHIPPED) > _MOST_SHIPPED:
                del _SHIPPED[next(iter(_SHIPPED))]
    return job.run(pickle.loads(packed_call))


def release(tokens: Iterable[str]) -> None:
    """End these jobs' calls on this worker."""
    for token in tokens:
        if job := _SHIPPED.pop(token, None):
            job.close()


def settle_in(parent: int) -> None:
    """Prepare a worker process of our own."""
    os.dup2(2, 1)  # Standard output is for results.
    if sys.platform != "win32":
        # A group of its own hears no Ctrl-C, and can be ended together with what the solver started.
        os.setsid()
        threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def _follow(parent: int) -> None:
    """Die with the parent, which cannot clean up after `kill -9`."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os.killpg(0, signal.SIGKILL)


def _unpack(packed: bytes) -> Job:
    try:
        return pickle.loads(packed)
    except Exception as error:
        raise RunError(
            "solver-import",
            f"a worker cannot load the solver: {type(error).__name__}: {error}",
            "workers need the same Python, rareflow and libraries as this process",
        ) from None
