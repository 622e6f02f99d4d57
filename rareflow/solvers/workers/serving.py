"""The life of a worker process of our own, and of the server that forks such workers."""

from __future__ import annotations

import contextlib
import gc
import importlib
import os
import pickle
import select
import signal
import socket
import sys
import traceback
from collections.abc import Sequence
from typing import IO, Any, NoReturn, TextIO, cast

from rareflow.solvers import system
from rareflow.solvers.workers import worker
from rareflow.streams import Forgiving

# Said once, so that a worker that cannot start is not held against a sample.
READY = b"rareflow: ready\n"
# How soon the server notices a death that closed no socket, as a fork of the dead process holds a copy.
_GLANCE_SECONDS = 0.25


def send(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    stream.flush()


def work_alone(parent: int, modules: Sequence[str]) -> NoReturn:
    """A worker that was started afresh, and talks through its standard input and output."""
    _work(parent, os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))


def fork_workers(parent: int, modules: Sequence[str]) -> NoReturn:
    """Fork a worker for each socket that arrives on standard input, and end them all when the run is gone.

    The server runs none of the user's code. Its imports may start threads, open files or seed a generator,
    and none of those may be shared by the workers.
    """
    for module in modules:
        importlib.import_module(module)
    gc.freeze()  # Or each worker's first collection would copy all the pages that they share.
    control, server = socket.socket(fileno=os.dup(0)), os.getpid()
    workers: set[int] = set()
    try:
        while os.getppid() == parent:
            if select.select([control], [], [], _GLANCE_SECONDS)[0]:
                request, descriptors, _, _ = socket.recv_fds(control, 1, 1)
                if not request:
                    break
                with socket.socket(fileno=descriptors[0]) as line:
                    workers.update(_fork(server, control, line))
            for pid in [pid for pid in workers if os.waitpid(pid, os.WNOHANG)[0]]:
                workers.remove(pid)
                system.end_group(pid)
    finally:
        for pid in workers:
            os.kill(pid, signal.SIGKILL)  # It may not lead a group yet.
            system.end_group(pid)
        for pid in workers:
            os.waitpid(pid, 0)
    os._exit(0)


def _fork(server: int, control: socket.socket, line: socket.socket) -> list[int]:
    """The new worker's id, if the system allows another process."""
    try:
        if pid := os.fork():
            return [pid]
    except OSError as error:
        print(f"A worker process cannot be started: {error}", file=sys.stderr)
        return []
    control.close()
    line.set_inheritable(False)
    if legacy := sys.modules.get("numpy.random"):
        legacy.seed()  # Or solvers that draw from np.random would draw the same noise in every worker.
    return _work(server, line.makefile("rb"), line.makefile("wb"))


def _work(parent: int, requests: IO[bytes], answers: IO[bytes]) -> NoReturn:
    try:
        system.lead_group(parent)
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        # Standard output is for results. And a worker is ended unwarned, so it must buffer no print.
        with contextlib.suppress(OSError):
            os.dup2(2, 1)
        sys.stdout = sys.stderr = cast(TextIO, Forgiving(sys.stderr))
        sys.argv = pickle.load(requests)
        answers.write(READY)
        answers.flush()
        while True:
            send(answers, _outcome(pickle.load(requests)))
    except (EOFError, ConnectionError, pickle.UnpicklingError):
        pass  # The run is gone.
    except BaseException:
        traceback.print_exc()
    finally:
        system.end_group(os.getpid())
        os._exit(1)


def _outcome(arguments: tuple[Any, ...]) -> worker.Answer | BaseException | None:
    try:
        return worker.perform(*arguments)
    except BaseException as error:
        try:
            return pickle.loads(pickle.dumps(error))
        except Exception:
            return RuntimeError(f"{type(error).__name__}: {error}")
