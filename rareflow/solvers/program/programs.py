"""An external program as a solver: its declaration, checked without running it."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from rareflow.errors import ModelError
from rareflow.solvers import system
from rareflow.solvers.program import template as templates
from rareflow.solvers.program.command_line import Command, is_inside
from rareflow.solvers.program.listing import Listing
from rareflow.solvers.solver import Job, PathName, Solver, checked_seconds, existing, is_duration, require

_SHELL_OPERATOR = re.compile(r"\|\|?|&&?|;|\d?>.*|<.*")
_ASSIGNMENT = re.compile(r"[A-Za-z_]\w*=.*")


def command(
    line: str | Sequence[str],
    *,
    template: PathName | Sequence[PathName] | None = None,
    output: str | None = None,
    pattern: str | None = None,
    match: Literal["first", "last"] | None = None,
    fail_pattern: str | None = None,
    decimal: Literal[".", ","] | None = None,
    files: Sequence[PathName] = (),
    env: Sequence[str] = (),
    timeout: float | None = None,
    seconds: float | None = None,
    directory: PathName | None = None,
) -> Solver:
    """A program as a solver. It runs once for each sample, in a scratch folder of its own and with no shell.

    The model calls it with keywords. Each fills the placeholders of its name, such as `{E}`, `{E:12.5e}` or
    `{x[3]}`, in the command line, the templates and `env`.

    Args:
        line: The command line, or a list of them to run in turn. A file in `directory` that it names is
            copied to the scratch folder.
        template: An input file or a folder, or a list of them. Text is copied with its placeholders filled.
        output: The file in the scratch folder that holds the answer. By default, the standard output of
            the last program.
        pattern: A regular expression whose groups are the values; `^` and `$` match at each line.
            Without it, the output must hold one number.
        match: Which of several matches to read. Without it, several matches are a failed call.
        fail_pattern: A regular expression. A match in standard output, standard error or `output` makes a
            failed call, whatever the exit code.
        decimal: The decimal mark of the output. Without it, a number such as `1,75` is a failed call.
        files: Files and folders that are copied as they are.
        env: Environment variables for the program, each as `"NAME=value"`.
        timeout: Seconds for the whole call, after which it is killed and fails. By default, no limit.
        seconds: About what a call takes. Unless it is below 0.05, `auto` learns the solver to save calls.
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
    require(decimal in (None, ".", ","), "decimal", '"." or ","', decimal)
    lines = _listed(line)
    require(lines, "command", "a command line", line)
    checked = Command(
        lines=lines,
        programs=tuple(map(_split, lines)),
        directory=Path(os.path.abspath(directory or ".")),
        templates=tuple(
            existing(name, directory, "template", folder_serves=True)
            for name in _listed(() if template is None else template)
        ),
        files=tuple(existing(name, directory, "files", folder_serves=True) for name in files),
        env=_variables(env),
        output=output and Path(os.path.normpath(output)).as_posix(),
        pattern=None if pattern is None else _compile(pattern, "pattern"),
        fail_pattern=None if fail_pattern is None else _compile(fail_pattern, "fail_pattern"),
        match=match,
        decimal=decimal,
        timeout=timeout,
    )
    if checked.fail_pattern and checked.fail_pattern.search(""):
        raise ModelError(
            "bad-solver-setting",
            "'fail_pattern' matches where nothing was written, so every call would fail",
            "look for a stray |, ? or *",
        )
    return _ProgramSolver(checked, checked_seconds(seconds))


@dataclass(frozen=True, repr=False)
class _ProgramSolver(Solver):
    command: Command
    seconds: float | None = None
    is_external = True

    def describe(self) -> str:
        return self.command.describe()

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        if positional:
            raise ModelError(
                "solver-arguments",
                f"{self.describe()} takes keywords only",
                "name each argument after its placeholder: f(E=E, load=F) fills {E} and {load}",
            )
        try:
            listing = Listing(self.command)
            texts = {place: template.text for place, template in listing.templates().items()}
        except OSError as error:
            raise ModelError("missing-file", f"cannot read the solver's files: {error}") from None
        names = ", ".join(path.name for path in self.command.templates)
        everywhere = f"{names} or the command" if names else "the command"
        templates.check(self.command.texts() | texts, keywords, everywhere)
        # A file that is named as a template is meant to be filled. One in a folder may be any script.
        for place, text in texts.items():
            if listing.files[place] not in self.command.templates:
                templates.refuse_shell_variables(text, keywords, place)

    def prepare(self) -> Job:
        # Late, as only a run needs the modules for processes and scratch folders.
        from rareflow.solvers.program.program_job import ProgramJob

        return ProgramJob(self.command)


def _listed(setting: Any) -> tuple[Any, ...]:
    return tuple(setting) if isinstance(setting, list | tuple) else (setting,)


def _split(line: str) -> tuple[str, ...]:
    require(isinstance(line, str) and line.strip() and "\0" not in line, "command", "a command line", line)
    try:
        words = system.split(line)
    except ValueError as error:
        raise ModelError("bad-solver-setting", f"cannot split the command into words: {error}") from None
    unquoted = system.unquoted(line).split()
    if _ASSIGNMENT.fullmatch(unquoted[0]):
        raise ModelError(
            "bad-solver-setting",
            f"the command runs without a shell, so '{words[0]}' would be taken for the program",
            f'write env=["{words[0]}"]',
        )
    for word in unquoted:
        if _SHELL_OPERATOR.fullmatch(word):
            raise ModelError(
                "bad-solver-setting",
                f"the command runs without a shell, so '{word}' would be passed to the program as a word",
                'to run programs in turn, list them: command(["mesh in.geo", "ccx beam"])'
                if word in ("&&", ";")
                else "put the pipeline in a script beside the model, and run that",
            )
    return tuple(words)


def _variables(env: Sequence[str]) -> tuple[tuple[str, str], ...]:
    wanted = 'a list such as ["OMP_NUM_THREADS=1"]'
    require(isinstance(env, list | tuple), "env", wanted, env)
    variables: dict[str, str] = {}
    for entry in env:
        require(isinstance(entry, str) and re.fullmatch(r"[^\s=\0]+=[^\0]*", entry), "env", wanted, entry)
        name, _, value = entry.partition("=")
        if name in variables:
            raise ModelError("bad-solver-setting", f"'env' sets {name} twice")
        if itself := re.search(r"\${0}\b|\$\{{{0}\}}|%{0}%".format(re.escape(name)), value, re.IGNORECASE):
            raise ModelError(
                "bad-solver-setting",
                f"'env' is set without a shell, so {itself[0]} would reach the program as it stands",
                "write the whole value, or set the variable before you start rareflow",
            )
        variables[name] = value
    return tuple(sorted(variables.items()))


def _compile(pattern: str, setting: str) -> re.Pattern[str]:
    require(isinstance(pattern, str) and pattern, setting, "a regular expression", pattern)
    try:
        return re.compile(pattern, re.MULTILINE)
    except (re.error, OverflowError) as error:
        # CalculiX's "*ERROR" is the first that people try.
        hint = "write \\* for a star, and likewise for ( [ + and ?"
        raise ModelError(
            "bad-solver-setting", f"'{setting}' is not a regular expression: {error}", hint
        ) from None
