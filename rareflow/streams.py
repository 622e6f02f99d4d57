"""Standard streams that may be closed, full, or a pipe that nobody reads any more."""

from __future__ import annotations

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO, cast

from rareflow.console import SPELL_OUT

_OUTPUT, _ERRORS = 1, 2


class Forgiving:
    """Standard error. No warning, and no `print` of a solver, is worth a run."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError:
            silence(self._stream)
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError:
            silence(self._stream)


@contextlib.contextmanager
def steady_streams() -> Iterator[None]:
    sys.stdout, sys.stderr = sys.stdout or _in_place_of(_OUTPUT), sys.stderr or _in_place_of(_ERRORS)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    errors = Forgiving(sys.stderr)
    with contextlib.redirect_stderr(cast(TextIO, errors)):
        try:
            yield
        finally:
            errors.flush()


def silence(stream: TextIO) -> None:
    """Send the rest to nowhere. That also keeps Python from trying again as it exits."""
    _open_nowhere(stream.fileno())


def _in_place_of(descriptor: int) -> TextIO:
    """For a stream that was closed from the start. Workers inherit its number, so no file may get that."""
    try:
        os.fstat(descriptor)
    except OSError:
        _open_nowhere(descriptor)
    return open(os.devnull, "w", encoding="utf-8")


def _open_nowhere(descriptor: int) -> None:
    nowhere = os.open(os.devnull, os.O_WRONLY)
    if nowhere == descriptor:
        os.set_inheritable(descriptor, True)
    else:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)
