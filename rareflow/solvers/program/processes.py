"""Running programs so that they can all be ended, together with whatever they started."""

from __future__ import annotations

import contextlib
import errno
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

STDOUT, STDERR = "rareflow.stdout", "rareflow.stderr"
_CLEAN_UP_SECONDS = 5
_BUSY_TRIES = 100
# Each line lists the process groups that are running. The input ends when this process dies.
_WATCH = "while read line; do groups=$line; done; for group in $groups; do kill -s KILL -- -$group; done"


class Stopped(Exception):
    """The run ended while this call was in progress."""


class _Watchdog:
    """Ends the programs if this process dies unwarned: one that hangs would hold its licence for ever."""

    def __init__(self) -> None:
        self._shell: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        # It is a last resort: without a shell, or once it has been killed, the calls go on.
        with contextlib.suppress(OSError):
            self._shell = self._shell or subprocess.Popen(
                ["/bin/sh", "-c", _WATCH],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def watch(self, running: set[subprocess.Popen[bytes]]) -> None:
        if self._shell and self._shell.stdin:
            with contextlib.suppress(OSError):
                self._shell.stdin.write(f"{' '.join(str(process.pid) for process in running)}\n".encode())

    def close(self) -> None:
        shell, self._shell = self._shell, None
        if shell:
            with shell:
                shell.kill()

    __del__ = close


class Supervisor:
    def __init__(self) -> None:
        self._change = threading.Condition()
        self._running: set[subprocess.Popen[bytes]] = set()
        self._watchdog = _Watchdog()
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
                _kill(process)
            self._change.wait_for(lambda: not self._calls, _CLEAN_UP_SECONDS)
            self._watchdog.close()

    def run(self, words: Sequence[str], folder: Path, timeout: float | None) -> int | None:
        """The exit status, or None after a timeout."""
        with self._change:
            if self._stopped:
                raise Stopped
            # Start the watchdog first, or the first programs would run unwatched while it starts.
            self._watchdog.start()
        process = _start(words, folder)
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            _kill(process)

        # Not wait(timeout), which polls, and would add up to 50 ms to a call.
        timer = threading.Timer(min(timeout or 0, threading.TIMEOUT_MAX), expire)
        timer.daemon = True
        try:
            with self._change:
                self._running.add(process)
                if self._stopped:
                    raise Stopped
                self._watchdog.watch(self._running)
            if timeout:
                timer.start()
            status = process.wait()
        finally:
            timer.cancel()
            _kill(process)  # After a normal end too, for what it left in the background.
            process.wait()
            with self._change:
                self._running.discard(process)
                if not self._stopped:
                    self._watchdog.watch(self._running)
        if self._stopped:
            raise Stopped
        return None if expired.is_set() and status else status


def _start(words: Sequence[str], folder: Path) -> subprocess.Popen[bytes]:
    # Files, not pipes: a background child could hold a pipe open for ever.
    with open(folder / STDOUT, "wb") as stdout, open(folder / STDERR, "wb") as stderr:
        tries = 0
        while True:
            try:
                return subprocess.Popen(
                    words,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    start_new_session=True,
                )
            except OSError as error:
                # Another thread's child may briefly hold open the script that we have just written.
                tries += 1
                if error.errno != errno.ETXTBSY or tries == _BUSY_TRIES:
                    raise
                time.sleep(0.005)


def _kill(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
