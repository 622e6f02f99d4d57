"""Where and when a statement is made: in a file, in a script, at a prompt, or in a notebook's cell."""

from __future__ import annotations

import inspect
import os
import re
import sys
from collections.abc import Hashable
from types import CodeType

from rareflow.model.declarations import Declarations, Origin

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# The file names that Python's own prompts, IDLE and `code.interact` give to what is typed.
_PROMPT = re.compile(r"<(stdin|console|python-input|pyshell)([-#]\d+)?>")


class _Entries:
    """Numbers the entries at a prompt. Each starts at line 1 again, so only its code tells it from a loop."""

    def __init__(self) -> None:
        # Held, and compared by identity: the same words typed again compile to an equal code.
        self._latest: CodeType | None = None
        self._count = 0

    def running(self) -> int | None:
        frame = inspect.currentframe()
        while frame and not (
            frame.f_code.co_name == "<module>" and _PROMPT.fullmatch(frame.f_code.co_filename)
        ):
            frame = frame.f_back
        if frame is None:
            return None
        if frame.f_code is not self._latest:
            self._latest, self._count = frame.f_code, self._count + 1
        return self._count


_ENTRIES = _Entries()


def origin_now(declared: Declarations) -> Origin:
    if declared.span:
        return Origin(f"line {declared.span.line}", span=declared.span)
    file, line = _caller()
    # IPython keeps the record of the running cell here. Jupyter's front ends put the cell's identity in it.
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython and hasattr(ipython, "get_ipython") else None
    running = getattr(getattr(shell, "displayhook", None), "exec_result", None)
    if running is None:
        return Origin(
            f"{os.path.basename(file)}:{line}", (file, line), _ENTRIES.running(), runs=declared.runs
        )
    count = running.execution_count
    # An execution that is kept out of the history has no count of its own.
    execution: Hashable = (count, id(running))
    cell = getattr(running.info, "cell_id", None)
    return Origin(f"In[{count}]" if count else "a cell", (file, line), execution, cell, declared.runs)


def _caller() -> tuple[str, int]:
    """The file and line of the user's call."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return (frame.f_code.co_filename, frame.f_lineno) if frame else ("", 0)
