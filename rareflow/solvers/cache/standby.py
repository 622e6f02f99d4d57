"""A second process, which commits a store's waiting calls when the run does not come back to do it.

A thread could not: a compiled solver may hold the interpreter's lock for all of a long call. The file is
also that process's script, so it imports nothing but the standard library, and starts in milliseconds.
"""

from __future__ import annotations

import contextlib
import marshal
import os
import queue
import sqlite3
import subprocess
import sys
import threading
import time
from typing import Any

# A call that both processes commit is there once.
INSERT = "INSERT OR IGNORE INTO calls (key, layout, inputs, outputs, format) VALUES (?, ?, ?, ?, ?)"
# No commit is reported before the disk has it. Pages reach the file only as a commit ends, so that it is
# whole at all other times.
PRAGMAS = "PRAGMA synchronous = FULL; PRAGMA cache_spill = OFF"


class Standby:
    """It commits the rows that it has held for `seconds`, and waits up to `patience` for the file's lock."""

    def __init__(self, path: os.PathLike[str], seconds: float, patience: float) -> None:
        self._words = [sys.executable, "-I", "-S", __file__, os.fspath(path), str(seconds), str(patience)]
        self._process: subprocess.Popen[bytes] | None = None

    def hold(self, rows: list[Any]) -> bool:
        """Whether it has them: its process may have been killed, or have failed to start."""
        try:
            self._process = self._process or subprocess.Popen(
                self._words,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                # Ctrl-C, or a kill of the run's process group, must not cut a commit short.
                start_new_session=True,
            )
        except OSError:
            return False
        return self._tell(rows)

    def forget(self) -> None:
        """The run has committed all the rows itself."""
        self._tell([])

    def close(self) -> None:
        """Once this returns, it no longer touches the file."""
        # In words, since a process that a solver has forked may keep the pipe open.
        self._tell(None)
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError):
                process.communicate()

    def _tell(self, message: list[Any] | None) -> bool:
        if not (self._process and self._process.stdin):
            return False
        try:
            marshal.dump(marshal.dumps(message), self._process.stdin)
            self._process.stdin.flush()
        except OSError:
            return False
        except BaseException:
            # After half a message it would wait for the rest. The end of its input ends it.
            with contextlib.suppress(OSError):
                self._process.communicate()
            self._process = None
            raise
        return True


def _listen(messages: queue.SimpleQueue[Any]) -> None:
    """The rows come as one block of bytes, which is far quicker to read. None ends the process."""
    with contextlib.suppress(EOFError, OSError, ValueError):
        while (rows := marshal.loads(marshal.load(sys.stdin.buffer))) is not None:
            messages.put(rows)
    # Nothing is committed after a kill of the run, when somebody may be copying the file.
    messages.put(None)


def _commit(path: str, rows: list[Any], patience: float) -> None:
    # The run commits the same rows when it comes back, and meets any error where it can be reported.
    with contextlib.suppress(sqlite3.Error, OSError):
        os.stat(path)  # A store that has been removed is not made anew.
        with contextlib.closing(sqlite3.connect(path, timeout=patience, isolation_level=None)) as database:
            database.executescript(f"{PRAGMAS}; BEGIN IMMEDIATE")
            database.executemany(INSERT, rows)
            database.commit()


def _serve(path: str, seconds: float, patience: float) -> None:
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(messages,)).start()
    held: list[Any] = []
    due = 0.0
    while True:
        try:
            rows = messages.get(timeout=max(0.0, due - time.monotonic()) if held else None)
        except queue.Empty:
            _commit(path, held, patience)
            rows = []
        if rows is None:
            return
        if not held:
            due = time.monotonic() + seconds
        if rows:
            held += rows
        else:
            held = []


if __name__ == "__main__":
    _serve(sys.argv[1], *map(float, sys.argv[2:]))
