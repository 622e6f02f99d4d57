"""Starts worker processes: as forks of one warm server where that is safe, and otherwise each afresh.

Never as forks of this process, whose threads may hold locks, and whose BLAS has chosen its threads already.
"""

from __future__ import annotations

import contextlib
import json
import os
import socket
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

from rareflow.solvers import system

# The libraries of macOS, which NumPy loads, may crash in a fork.
CAN_FORK = hasattr(os, "fork") and sys.platform != "darwin"

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# For the server to end its workers, which takes it milliseconds unless it is still starting.
_CLOSING_SECONDS = 5


class Line(NamedTuple):
    """The way to one worker."""

    requests: IO[bytes]
    answers: IO[bytes]
    is_up: Callable[[], bool]
    end: Callable[[], None]


def capped_environment(workers: int) -> dict[str, str]:
    """Ours, with each worker's share of the cores for the threads of its libraries.

    What the user has set stays. The libraries prefer their own variable to OpenMP's, so if that one is set,
    adding any other would overrule it.
    """
    if os.environ.get("OMP_NUM_THREADS"):
        return dict(os.environ)
    share = str(max(1, system.cores() // workers))
    return {**os.environ, **{name: os.environ.get(name) or share for name in _THREAD_LIMITS}}


class Launcher:
    def __init__(self, workers: int) -> None:
        # What a server imports before it forks, as every worker will need it. NumPy loads `ma` late.
        self.modules = {"cloudpickle", "numpy.ma"}
        self._environment = capped_environment(workers)
        self._server: _Server | None = None

    def launch(self) -> Line:
        if not CAN_FORK:
            return _start_afresh(self._words("work_alone"), self._environment)
        if self._server is None or not self._server.is_up():
            self.close()
            self._server = _Server(self._words("fork_workers"), self._environment)
        return self._server.fork()

    def close(self) -> None:
        server, self._server = self._server, None
        if server:
            server.close()

    def _words(self, role: str) -> list[str]:
        orders = [role, os.getpid(), [entry for entry in sys.path if isinstance(entry, str)], [*self.modules]]
        # With -P, our own files beside the script hide no module of the same name.
        return [sys.executable, "-P", str(Path(__file__).with_name("boot.py")), json.dumps(orders)]


def _start_afresh(words: list[str], environment: dict[str, str]) -> Line:
    process = subprocess.Popen(words, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdin and process.stdout

    def is_up() -> bool:
        return process.poll() is None

    def end() -> None:
        process.kill()
        system.end_group(process.pid)
        process.wait()

    return Line(process.stdin, process.stdout, is_up, end)


class _Server:
    def __init__(self, words: list[str], environment: dict[str, str]) -> None:
        self._control, theirs = _socket_pair()
        with theirs:
            # In a session of its own, it survives a kill of our whole group, to end the workers.
            self._process = subprocess.Popen(
                words,
                env=environment,
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )

    def is_up(self) -> bool:
        return self._process.poll() is None

    def fork(self) -> Line:
        """Returns at once. If no worker comes of it, the line is found closed."""
        ours, theirs = _socket_pair()
        with ours, theirs:
            with contextlib.suppress(ConnectionError):
                socket.send_fds(self._control, [b"+"], [theirs.fileno()])
            # The server ends its workers, and they do not outlive it.
            return Line(ours.makefile("wb"), ours.makefile("rb"), self.is_up, lambda: None)

    def close(self) -> None:
        with self._control, contextlib.suppress(OSError):
            self._control.shutdown(socket.SHUT_RDWR)  # A fork of this process may hold a copy.
        try:
            self._process.wait(_CLOSING_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def _socket_pair() -> tuple[socket.socket, socket.socket]:
    pair = socket.socketpair()
    for end in pair:
        end.settimeout(None)  # A script's socket.setdefaulttimeout is not meant for a solver's call.
    return pair
