"""The progress bar, on standard error and only on a terminal."""

from __future__ import annotations

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rareflow.problem import Estimate
from rareflow.studies.run.session import LISTENER

_WIDTH, _QUIET_SECONDS, _FRAME_SECONDS = 20, 0.5, 0.1


def line(calls: int, estimate: Estimate | None, target: float) -> str:
    if estimate is None or not estimate.probability or not estimate.cov:
        return f"[{' ' * _WIDTH}] {calls:,} calls, exploring"
    # The error falls with the square root of the work.
    filled = round(_WIDTH * min(1.0, (target / estimate.cov) ** 2))
    news = f"P about {estimate.probability:.2e}, c.o.v. {estimate.cov:.1%}"
    return f"[{'#' * filled:{_WIDTH}}] {calls:,} calls, {news}"


@contextmanager
def progress_bar() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    due = time.monotonic() + _QUIET_SECONDS

    def draw(calls: int, estimate: Estimate | None, target: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _FRAME_SECONDS
            _show(line(calls, estimate, target))

    token = LISTENER.set(draw)
    try:
        yield
    finally:
        LISTENER.reset(token)
        _show("")


def _show(text: str) -> None:
    """Spaces clear the line, as Windows' older console would print an escape sequence as text."""
    width = shutil.get_terminal_size().columns - 1
    # The cursor goes back, so that a warning writes over the bar.
    print(f"\r{text[:width]:{width}}", end="\r", file=sys.stderr, flush=True)
