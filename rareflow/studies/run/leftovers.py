"""Frees the memory of finished runs, for a command that makes many."""

from __future__ import annotations

import gc
import time

# A collection visits every object of the process. It waits until the runs have taken this many times as
# long, so that a sweep of quick runs is hardly slowed.
_WORK_PER_COLLECTION = 10
# About what a collection takes once rareflow and its libraries are loaded.
_USUAL_SECONDS = 0.05


class Leftovers:
    """A run's problems refer to one another, so only Python's collector of cycles can free their arrays.

    That collector goes by the count of objects and not by their size. Left to itself, it lets the matrices of
    hundreds of runs pile up.
    """

    def __init__(self) -> None:
        self._freed_at, self._seconds = time.process_time(), _USUAL_SECONDS

    def free(self) -> None:
        began = time.process_time()
        if began - self._freed_at >= _WORK_PER_COLLECTION * self._seconds:
            gc.collect()
            self._freed_at = time.process_time()
            self._seconds = self._freed_at - began
