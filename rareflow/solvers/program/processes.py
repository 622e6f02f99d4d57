"""Running programs so that they can all be ended, together with whatever they started."""

from __future__ import annotations

import contextlib
import errno
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from rareflow.solvers.system import ProcessTree, Watchdog

STDOUT, STDERR = "rareflow.stdout", "rareflow.stderr"
_CLEAN_UP_SECONDS = 5
_BUSY_TRIES = 100


class Stopped(Exception):
    """The run ended while this call was in progress."""


class Supervisor:
    def __init__(self) -> None:
        self._change = threading.Condition()
        self._running: set[ProcessTree] = set()
        self._watchdog = Watchdog()
        self._calls = 0
        self._stopped = False

    @contextlib.contextmanager
    def call(self) -> Iterator[None]:
        """`stop` waits for the whole of a call, so that the call can remove its folder."""
        with self._change:
            if self._stopped:
                raise Stopped
            self._calls += 1
        try:
            yield
        finally:
            with self._change:
                self._calls -= 1
                self._change.notify_all()

    def stop(self) -> None:
        with self._change:
            self._stopped = True
            for process in self._running:
                process.end()
            self._change.wait_for(lambda: not self._calls, _CLEAN_UP_SECONDS)
            self._watchdog.close()

    def run(
        self, words: Sequence[str], folder: Path, environment: Mapping[str, str], deadline: float | None
    ) -> int | None:
        """The exit status, or None if it was still running at the deadline, a time of `time.monotonic`."""
        with self._change:
            if self._stopped:
                raise Stopped
            # Start the watchdog first, or the first programs would run unwatched while it starts.
            self._watchdog.start()
        process = _start(words, folder, environment)
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            process.end()

        # Not wait(timeout), which polls, and would add up to 50 ms to a call.
        timer = threading.Timer(min((deadline or 0) - time.monotonic(), threading.TIMEOUT_MAX), expire)
        timer.daemon = True
        try:
            with self._change:
                self._running.add(process)
                if self._stopped:
                    raise Stopped
                self._watchdog.watch(self._running)
            if deadline:
                timer.start()
            status = process.wait()
        finally:
            timer.cancel()
            process.end()  # After a normal end too, for what it left in the background.
            process.wait()
            with self._change:
                self._running.discard(process)
                if not self._stopped:
                    self._watchdog.watch(self._running)
        if self._stopped:
            raise Stopped
        return None if expired.is_set() and status else status


def _start(words: Sequence[str], folder: Path, environment: Mapping[str, str]) -> ProcessTree:
    # Files, not pipes: a background child could hold a pipe open for ever.
    with open(folder / STDOUT, "wb") as stdout, open(folder / STDERR, "wb") as stderr:
        tries = 0
        while True:
            try:
                return ProcessTree(words, folder, environment, stdout, stderr)
            except OSError as error:
                # Another thread's child may briefly hold open the script that we have just written.
                tries += 1
                if error.errno != errno.ETXTBSY or tries == _BUSY_TRIES:
                    raise
                time.sleep(0.005)
