"""One call of a Python solver at a time in a process, as any two may share the state of a library.

A solver that itself runs rareflow keeps its turn while it waits. The calls of that inner run take turns
among themselves, one depth down. A call waits only for one of its own depth, so no circle of waits can form,
not even across the workers of a cluster.
"""

from __future__ import annotations

import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple, TypeVar

T = TypeVar("T")

# How soon a waiting call notices that its run is over, or that the call before it has begun to wait for it.
_GLANCE_SECONDS = 0.05
# The modules in which a thread waits for another, or works for one.
_THREADING = ("threading", "concurrent.futures._base", "concurrent.futures.thread")

_DEPTH = ContextVar("depth", default=0)


class Place(NamedTuple):
    """A thread, somewhere on a cluster, and how many solvers' calls it is inside."""

    process: str
    thread: int
    depth: int


class _Turns:
    def __init__(self) -> None:
        self.process = uuid.uuid4().hex
        self.changed = threading.Condition()
        self.holders: dict[int, Place] = {}


def _start_afresh() -> None:
    """A fork has none of the threads that held a turn."""
    global _turns
    _turns = _Turns()


_turns = _Turns()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def here() -> Place:
    return Place(_turns.process, threading.get_ident(), _DEPTH.get())


def in_turn(action: Callable[[], T], caller: Place, waiting: Callable[[], None]) -> T:
    """Act for the run at `caller`, once it is its turn. Until then `waiting` is called, and may raise."""
    turns, me, depth = _turns, here(), caller.depth
    # The turn is taken inside the `try`: if Ctrl-C lost it, a notebook could never call a solver again.
    try:
        while True:
            with turns.changed:
                holder = turns.holders.setdefault(depth, me)
                if holder is me:
                    break
                if caller.process == me.process and _waits_for(holder.thread, caller.thread):
                    depth += 1
                    continue
                turns.changed.wait(_GLANCE_SECONDS)
            waiting()
        _DEPTH.set(depth + 1)
        return action()
    finally:
        with turns.changed:
            if turns.holders.get(depth) is me:
                del turns.holders[depth]
                turns.changed.notify_all()
        _DEPTH.set(me.depth)


def _waits_for(holder: int, thread: int) -> bool:
    """Whether one thread is joining another, or awaits the future that the other works on.

    A thread does not know who started it. So only this tells a run that a solver has started on a thread of
    its own, which must go ahead, from another run of the user's, which must not.
    """
    stacks = sys._current_frames()
    awaited: list[object] = []
    for frame in _frames(stacks.get(holder)):
        if frame.f_globals.get("__name__") not in _THREADING:
            break
        # `fs` are the futures of `wait` and `as_completed`.
        futures = frame.f_locals.get("fs")
        awaited += [frame.f_locals.get("self"), *(futures if isinstance(futures, set | list) else ())]
    if not awaited:
        return False
    for frame in _frames(stacks.get(thread)):
        if frame.f_globals.get("__name__") in _THREADING:
            owner = frame.f_locals.get("self")  # The Thread, or the executor's item of work.
            if owner is not None and any(each is getattr(owner, "future", owner) for each in awaited):
                return True
    return False


def _frames(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        yield frame
        frame = frame.f_back
