"""One call of an external program: a folder, a process, and the numbers that it wrote."""

from __future__ import annotations

import errno
import hashlib
import itertools
import math
import os
import shutil
import socket
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from rareflow.errors import RunError
from rareflow.solvers import system
from rareflow.solvers.calls import Call
from rareflow.solvers.program.command_line import Command
from rareflow.solvers.program.output import read_values
from rareflow.solvers.program.processes import STDERR, STDOUT, Stopped, Supervisor
from rareflow.solvers.program.scratch import ScratchFiles
from rareflow.solvers.program.template import fill_word
from rareflow.solvers.solver import FailedCall, Job, Reply

MOST_KEPT_FOLDERS = 20
_TAIL_BYTES, _TAIL_LINES = 1500, 10
_PACKAGES = {"ccx": "calculix-ccx", "ngspice": "ngspice"}


class ProgramJob(Job):
    def __init__(self, command: Command) -> None:
        self._command = command
        try:
            self._files = ScratchFiles(command)
        except OSError as error:
            raise RunError("solver-files", f"{command.describe()} cannot read its files: {error}") from None
        self._supervisor = Supervisor()
        self._failures = itertools.count()

    def __getstate__(self) -> dict[str, Any]:
        return {"_command": self._command, "_files": self._files}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _supervisor=Supervisor(), _failures=itertools.count())

    def identity(self) -> bytes:
        # Not the timeout: it decides whether there is a value, never which.
        command = self._command
        parts = [
            self._files.identity(),
            command.output,
            command.pattern and command.pattern.pattern,
            command.match,
        ]
        return hashlib.sha256(ascii(parts).encode()).digest()

    def close(self) -> None:
        self._supervisor.stop()

    def run(self, call: Call) -> Reply:
        try:
            with self._supervisor.call():
                return self._run_in_scratch(call.sample()[1])
        except Stopped:
            return FailedCall("solver-stopped", "was stopped")
        except OSError as error:
            raise RunError(
                "solver-files",
                f"{self._command.describe()} cannot use its scratch folder: {error}",
                "free some space, or set TMPDIR to another place",
            ) from None

    def _run_in_scratch(self, values: dict[str, Any]) -> Reply:
        folder = Path(tempfile.mkdtemp(prefix="rareflow-"))
        keep = False
        try:
            self._files.unpack(folder, values)
            result = self._execute(folder, values)
            if not isinstance(result, FailedCall):
                return np.array([result])
            keep = next(self._failures) < MOST_KEPT_FOLDERS
            kept = f"{folder} (on {socket.gethostname()})"
            if not keep:
                kept = f"not kept, as those of {MOST_KEPT_FOLDERS} earlier failures are"
            lines = [f"folder: {kept}", *self._last_words(folder), result.details]
            return FailedCall(result.code, result.cause, "\n".join(lines).strip())
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _execute(self, folder: Path, values: dict[str, Any]) -> list[float] | FailedCall:
        command = self._command
        words = [filled for word in self._files.words for filled in fill_word(word, values)]
        try:
            status = self._supervisor.run(words, folder, os.environ, command.timeout)
        except OSError as error:
            if error.filename != words[0]:
                raise
            raise _cannot_start(command, words[0], error) from None
        if status is None:
            return FailedCall("solver-timeout", f"timed out: it did not finish in {command.timeout:g} s")
        if status:
            return FailedCall("solver-crashed", system.ending(status))
        path = folder / (command.output or STDOUT)
        if not path.is_file():
            listed = ", ".join(sorted(set(os.listdir(folder)) - {STDOUT, STDERR})[:20]) or "nothing"
            return FailedCall(
                "solver-no-output", f"wrote no file {command.output}", f"the folder holds: {listed}"
            )
        text = path.read_text(encoding="utf-8", errors="replace")
        result = read_values(text, command.pattern, command.match, command.output or "standard output")
        if not isinstance(result, FailedCall) and any(map(math.isnan, result)):
            return FailedCall("solver-nan", "returned NaN")
        return result

    def _last_words(self, folder: Path) -> list[str]:
        lines = []
        names = {
            self._command.output: self._command.output,
            STDOUT: "standard output",
            STDERR: "standard error",
        }
        for name, label in names.items():
            if name and (tail := _tail(folder / name)):
                lines += [f"end of {label}:", *(f"  {line}" for line in tail)]
        return lines


def _tail(path: Path) -> list[str]:
    if not path.is_file():
        return []
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        lines = [line for line in file.read().decode(errors="replace").splitlines() if line.strip()]
    return ["".join(c if c.isprintable() else " " for c in line).rstrip() for line in lines[-_TAIL_LINES:]]


def _cannot_start(command: Command, program: str, error: OSError) -> RunError:
    if error.errno in (errno.ENOENT, errno.ENOTDIR) and os.sep not in program:
        package = f" (Debian and Ubuntu: apt install {_PACKAGES[program]})" if program in _PACKAGES else ""
        fault, hint = (
            "was not found",
            f"install it{package}, or add its folder to PATH wherever the solver runs",
        )
    elif error.errno == errno.ENOENT:
        fault, hint = "was not found", "check its path, relative to the model file, and a script's #! line"
    else:
        fault = f"cannot be started: {error.strerror}"
        hint = "a script needs `chmod +x` and a #! line, or its interpreter before it in the command"
    return RunError("missing-program", f"{command.describe()}: the program '{program}' {fault}", hint)
