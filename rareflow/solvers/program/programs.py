"""An external program as a solver: its declaration, checked without running it."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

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
    match: Literal["first", "last"] | None = None,
    files: Sequence[PathName] = (),
    timeout: float | None = None,
    directory: PathName | None = None,
) -> Solver:
    """A program as a solver. It runs once for each sample, in a scratch folder of its own and with no shell.

    The model calls it with keywords. Each fills the placeholders of its name, such as `{E}`, `{E:12.5e}` or
    `{x[3]}`, in the command line and in the template.

    Args:
        line: The command line. A file in `directory` that it names is copied to the scratch folder.
        template: An input file, which is copied with its placeholders filled.
        output: The file in the scratch folder that holds the answer. By default, standard output.
        pattern: A regular expression whose groups are the values; `^` and `$` match at each line.
            Without it, the output must hold one number.
        match: Which of several matches to read. Without it, several matches are a failed call.
        files: Files and folders that are copied as they are.
        timeout: Seconds after which the program is killed, and the call fails. By default, no limit.
        directory: The folder that paths are relative to. By default, the working directory.

    Returns:
        A solver for `Model.extern`. Nothing runs until an estimate needs a value.

    Raises:
        ModelError: If a setting is not valid, or a file is missing.

    Examples:
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Normal(mean=10, std=2))
        >>> stress = m.extern(rf.command("echo step 1 stress {F}", pattern="stress (.+)"))
        >>> m.failure(stress(F=load) > 16)
        >>> round(rf.estimate(m, method="form", seed=1).beta, 2)
        3.0
    """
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
