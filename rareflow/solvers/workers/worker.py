"""What runs on a worker. A job is shipped only to a worker that asks, and then stays there."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Iterable
from typing import NamedTuple

from rareflow.errors import RunError
from rareflow.solvers.solver import Job, Reply
from rareflow.solvers.workers import turns

# A lent worker outlives our run, and is not told that it is over.
_MOST_SHIPPED = 16

# The jobs of runs in this very process, so that an executor of threads needs no copy of them.
RESIDENT: dict[str, Job] = {}
_SHIPPED: dict[str, Job] = {}
_UNPACKING = threading.Lock()


class Answer(NamedTuple):
    reply: Reply
    place: turns.Place


class _Released(Exception):
    """The job left this worker while the call waited for its turn."""


def perform(
    token: str, packed_job: bytes | None, packed_call: bytes, caller: turns.Place, ticket: int
) -> Answer | None:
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

    def answer() -> Answer:
        return Answer(job.run(pickle.loads(packed_call)), turns.here())

    def waiting() -> None:
        if token not in RESIDENT and token not in _SHIPPED:
            raise _Released

    try:
        return answer() if job.thread_safe else turns.in_turn(answer, caller, waiting)
    except _Released:
        return None


def release(tokens: Iterable[str]) -> None:
    """End these jobs' calls on this worker."""
    for token in tokens:
        if job := _SHIPPED.pop(token, None):
            job.close()


def _unpack(packed: bytes) -> Job:
    try:
        return pickle.loads(packed)
    except Exception as error:
        raise RunError(
            "solver-import",
            f"a worker cannot load the solver: {type(error).__name__}: {error}",
            "workers need the same Python, rareflow and libraries as this process",
        ) from None
