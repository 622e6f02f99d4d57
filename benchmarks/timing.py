"""Measure time and peak memory."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, TypeVar

from . import runs

T = TypeVar("T")


def seconds(action: Callable[[], object], repeats: int) -> float:
    """The least of several timings, since a busy machine only ever adds time."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        timings.append(time.perf_counter() - start)
    return min(timings)


def estimate(text: str, **settings: Any) -> runs.Run:
    """One run of a model's text, which must not fail, or its timing would mean nothing."""
    import rareflow as rf

    run = runs.run(lambda: rf.parse(text), 0, **settings)
    if run.status == "error":
        raise RuntimeError(run.note)
    return run


def estimate_alone(text: str, **settings: Any) -> tuple[runs.Run, float]:
    """The run in a process of its own, and that process's peak memory in MB."""
    return _alone(partial(estimate, text, **settings))


def sweep_peak(text: str, parameter: str, values: list[float]) -> float:
    """The peak memory in MB of a process that makes this sweep."""
    return _alone(partial(_sweep, text, parameter, values))[1]


def _sweep(text: str, parameter: str, values: list[float]) -> None:
    import rareflow as rf

    rf.sweep(rf.parse(text), parameter, values, seed=0, cov=0.2)


def _alone(action: Callable[[], T]) -> tuple[T, float]:
    # A spawned process would inherit this one's peak; a fork of the small server starts afresh.
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, action).result()


def _with_peak(action: Callable[[], T]) -> tuple[T, float]:
    outcome = action()
    unit = 1 if sys.platform == "darwin" else 1024
    return outcome, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
