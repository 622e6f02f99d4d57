"""An external program as a solver: its declaration, checked without running it."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rareflow.errors import ModelError
from rareflow.solvers.program import template as templates
from rareflow.solvers.program.command_line import Command, is_inside
from rareflow.solvers.solver import Job, PathName, Solver, existing, is_duration, require

_SHELL_OPERATOR = re.compile(r"\|\|?|&&?|;|\d?>.*|<.*")


def command(
    line: str,
    *,
    template: PathName | None = None,
    output: str | None = None,
    pattern: str | None = None,
    match: str | None = None,
    files: Sequence[PathName] = (),
    timeout: float | None = None,
    directory: PathName | None = None,
) -> Solver:
    """A program that runs once for each sample, in a scratch folder of its own and with no shell."""
    require(output is None or is_inside(output), "output", "a file's name inside the scratch folder", output)
    require(match in (None, "first", "last"), "match", '"first" or "last"', match)
    require(isinstance(files, list | tuple), "files", "a list of names", files)
    require(timeout is None or is_duration(timeout), "timeout", "a positive number of seconds", timeout)
    checked = Command(
        line=line,
        words=_split(line),
        directory=Path(os.path.abspath(directory or ".")),
        template=None if template is None else existing(template, directory, "template"),
        files=tuple(existing(name, directory, "files", folder_serves=True) for name in files),
        output=output and os.path.normpath(output),
        pattern=None if pattern is None else _compile(pattern),
        match=match,
        timeout=timeout,
    )
    return _ProgramSolver(checked)


@dataclass(frozen=True, repr=False)
class _ProgramSolver(Solver):
    command: Command

    def describe(self) -> str:
        return self.command.describe()

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        if positional:
            raise ModelError(
                "solver-arguments",
                f"{self.describe()} takes keywords only",
                "name each argument after its placeholder: f(E=E, load=F) fills {E} and {load}",
            )
        template = self.command.template
        place = f"{template.name} or the command" if template else "the command"
        templates.check("\n".join([*self.command.words, self.command.template_text()]), keywords, place)

    def prepare(self) -> Job:
        # Late, as only a run needs the modules for processes and scratch folders.
        from rareflow.solvers.program.program_job import ProgramJob

        return ProgramJob(self.command)


def _split(line: str) -> tuple[str, ...]:
    require(isinstance(line, str) and line.strip() and "\0" not in line, "command", "a command line", line)
    try:
        words = shlex.split(line)
    except ValueError as error:
        raise ModelError("bad-solver-setting", f"cannot split the command into words: {error}") from None
    unquoted = re.sub(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", "_", line)
    for word in unquoted.split():
        if _SHELL_OPERATOR.fullmatch(word):
            raise ModelError(
                "bad-solver-setting",
                f"the command runs without a shell, so '{word}' would be passed to the program as a word",
                "put the pipeline in a script beside the model, and run that",
            )
    return tuple(words)


def _compile(pattern: str) -> re.Pattern[str]:
    require(isinstance(pattern, str) and pattern, "pattern", "a regular expression", pattern)
    try:
        return re.compile(pattern, re.MULTILINE)
    except (re.error, OverflowError) as error:
        raise ModelError("bad-solver-setting", f"'pattern' is not a regular expression: {error}") from None
