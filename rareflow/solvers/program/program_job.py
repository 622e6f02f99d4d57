"""One call of an external program: a folder, a process, and the numbers that it wrote."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import itertools
import math
import os
import shutil
import socket
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rareflow.errors import RunError
from rareflow.solvers import system
from rareflow.solvers.calls import Call
from rareflow.solvers.program.command_line import Command
from rareflow.solvers.program.output import find_failure, read_text, read_values
from rareflow.solvers.program.processes import STDERR, STDOUT, Stopped, Supervisor
from rareflow.solvers.program.scratch import ScratchFiles
from rareflow.solvers.program.template import bare_names, fill, fill_word
from rareflow.solvers.solver import FailedCall, Job, Reply

MOST_KEPT_FOLDERS = 20
_TAIL_BYTES, _TAIL_LINES = 1500, 10
# Writing tells of a quota too, which the free space does not. So much takes a block of its own.
_PROBE_BYTES = 4096
_PACKAGES = {"ccx": "calculix-ccx", "ngspice": "ngspice"}


class ProgramJob(Job):
    def __init__(self, command: Command) -> None:
        self._command = command
        try:
            self._files = ScratchFiles(command)
        except OSError as error:
            raise RunError("solver-files", f"{command.describe()} cannot read its files: {error}") from None
        texts = [*command.texts().values(), *(template.text for template in self._files.templates.values())]
        self.bare_placeholders = bare_names(texts)
        self._oddities = self._files.oddities()
        self._supervisor = Supervisor()
        self._failures = itertools.count()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_supervisor", "_failures")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _supervisor=Supervisor(), _failures=itertools.count())

    def digests(self) -> dict[str, str]:
        return self._files.digests()

    def identity(self) -> bytes:
        # Not the timeout: it decides whether there is a value, never which.
        command = self._command
        parts = [
            self._files.identity(),
            command.output,
            command.pattern and command.pattern.pattern,
            command.match,
        ]
        # These count only when they are set, so that a store from before they existed still serves.
        later = {
            "fail_pattern": command.fail_pattern and command.fail_pattern.pattern,
            # A point reads the same values as no setting does, where that reads any.
            "decimal": command.decimal == ",",
            "env": command.env,
        }
        parts += [[name, value] for name, value in later.items() if value]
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
            _require_room(folder)
            if not isinstance(result, FailedCall):
                return np.array([result])
            keep = next(self._failures) < MOST_KEPT_FOLDERS
            kept = f"{folder} (on {socket.gethostname()})"
            if not keep:
                kept = f"not kept, as those of {MOST_KEPT_FOLDERS} earlier failures are"
            lines = [f"folder: {kept}", *self._last_words(folder), result.details, *self._oddities]
            return FailedCall(result.code, result.cause, "\n".join(filter(None, lines)))
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _execute(self, folder: Path, values: dict[str, Any]) -> list[float] | FailedCall:
        command = self._command
        if failure := self._run_programs(folder, values):
            return failure
        path = folder / (command.output or STDOUT)
        if not path.is_file():
            listed = ", ".join(sorted(set(os.listdir(folder)) - {STDOUT, STDERR})[:20]) or "nothing"
            return FailedCall(
                "solver-no-output", f"wrote no file {command.output}", f"the folder holds: {listed}"
            )
        place = command.output or "standard output"
        result = read_values(read_text(path), command.pattern, command.match, place, command.decimal)
        if not isinstance(result, FailedCall) and any(map(math.isnan, result)):
            return FailedCall("solver-nan", "returned NaN")
        return result

    def _run_programs(self, folder: Path, values: dict[str, Any]) -> FailedCall | None:
        """Run each in turn, up to the first that fails."""
        command = self._command
        environment = system.environment_with((name, fill(value, values)) for name, value in command.env)
        deadline = command.timeout and time.monotonic() + command.timeout
        for position, program in enumerate(self._files.programs):
            if position:
                # What a mesher printed must not pass for the answer, but helps to find a fault.
                for stream in (STDOUT, STDERR):
                    with contextlib.suppress(OSError):
                        (folder / stream).replace(folder / f"{stream}.{position}")
            words = [filled for word in program for filled in fill_word(word, values)]
            try:
                status = self._supervisor.run(words, folder, environment, deadline)
            except OSError as error:
                if error.filename != words[0]:
                    raise
                raise _cannot_start(command, words[0], error, self._oddities) from None
            if failure := self._failure(status, folder):
                which = f', in "{command.lines[position]}"' if len(command.lines) > 1 else ""
                return replace(failure, cause=failure.cause + which)
        return None

    def _failure(self, status: int | None, folder: Path) -> FailedCall | None:
        command = self._command
        if status is None:
            return FailedCall("solver-timeout", f"timed out: it did not finish in {command.timeout:g} s")
        if command.fail_pattern:
            for path, place in self._written(folder):
                if failure := find_failure(read_text(path), command.fail_pattern, place):
                    return failure
        return FailedCall("solver-crashed", system.ending(status)) if status else None

    def _written(self, folder: Path) -> list[tuple[Path, str]]:
        """The files in which a program speaks, and what a message calls each."""
        output = self._command.output
        names = ({output: output} if output else {}) | {STDOUT: "standard output", STDERR: "standard error"}
        return [(folder / name, place) for name, place in names.items() if (folder / name).is_file()]

    def _last_words(self, folder: Path) -> list[str]:
        lines = []
        for path, place in self._written(folder):
            if tail := _tail(path):
                lines += [f"end of {place}:", *(f"  {line}" for line in tail)]
        return lines


def _require_room(folder: Path) -> None:
    """On a full disk a failure says nothing of the sample, and an answer may have lost its last digits."""
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(_PROBE_BYTES))
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise


def _tail(path: Path) -> list[str]:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        lines = [line for line in file.read().decode(errors="replace").splitlines() if line.strip()]
    return ["".join(c if c.isprintable() else " " for c in line).rstrip() for line in lines[-_TAIL_LINES:]]


def _cannot_start(command: Command, program: str, error: OSError, oddities: list[str]) -> RunError:
    if error.errno in (errno.ENOENT, errno.ENOTDIR) and not system.names_a_path(program):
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
    if len(command.programs) > 1 and all(len(words) == 1 for words in command.programs):
        hint = "each item of the list is a whole command line, not one word of it; or " + hint
    hint = "\n".join([hint, *oddities])
    return RunError("missing-program", f"{command.describe()}: the program '{program}' {fault}", hint)
