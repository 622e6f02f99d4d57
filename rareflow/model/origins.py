"""Where and when a statement is made: in a file, in a script, or in one execution of a notebook's cell."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Hashable

from rareflow.model.declarations import Declarations, Origin

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def origin_now(declared: Declarations) -> Origin:
    if declared.span:
        return Origin(f"line {declared.span.line}", span=declared.span)
    file, line = _caller()
    # IPython keeps the record of the running cell here. Jupyter's front ends put the cell's identity in it.
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython and hasattr(ipython, "get_ipython") else None
    running = getattr(getattr(shell, "displayhook", None), "exec_result", None)
    if running is None:
        return Origin(f"{os.path.basename(file)}:{line}", (file, line), runs=declared.runs)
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
