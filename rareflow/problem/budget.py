"""Counting the calls of a model, and ending a run when its budget is used up."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

OUT_OF_CALLS = "its budget of calls"

Purpose = Literal["learning", "search", "audit"]


class Stop(BaseException):
    """A budget is used up. Not an Exception, so that no solver's handler swallows it."""


class Meter:
    """The one counter that every evaluation passes."""

    def __init__(self, max_calls: int | None = None, max_seconds: float | None = None) -> None:
        self.calls = 0
        self.cost = 0.0
        self.calls_by_level: Counter[int | None] = Counter()
        # Of surrogates: their calls by purpose, their rounds, and how often they handed over.
        self.surrogate: Counter[str] = Counter()
        self.max_calls = max_calls
        self.started = time.perf_counter()
        self.deadline = math.inf if max_seconds is None else self.started + max_seconds
        self.on_tick: Callable[[], None] | None = None
        self._lock = threading.Lock()

    @property
    def remaining(self) -> float:
        return math.inf if self.max_calls is None else self.max_calls - self.calls

    def admit(self, calls: int) -> None:
        if calls > self.remaining:
            raise Stop(OUT_OF_CALLS)
        self.tick()

    def tick(self) -> None:
        if time.perf_counter() > self.deadline:
            raise Stop("its time limit")
        if self.on_tick:
            self.on_tick()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Let slow work within one evaluation find this meter, by `timed_meter`."""
        token = _WATCHING.set(self)
        try:
            yield
        finally:
            _WATCHING.reset(token)

    @contextmanager
    def round_of(self, purpose: Purpose) -> Iterator[None]:
        """Book the calls within as one round of a surrogate."""
        before = self.calls
        try:
            yield
        finally:
            self.surrogate.update({purpose: self.calls - before, "rounds": int(self.calls > before)})

    def add(self, calls: int, level: int | None, cost: float) -> None:
        with self._lock:
            self.calls += calls
            self.cost += calls * cost
            self.calls_by_level[level] += calls


_WATCHING: ContextVar[Meter | None] = ContextVar("meter", default=None)


def timed_meter() -> Meter | None:
    """The meter of the evaluation under way, if it has a time limit."""
    meter = _WATCHING.get()
    return meter if meter and meter.deadline < math.inf else None
