"""All that a program finds in its scratch folder, held in memory so that it can travel to any worker."""

from __future__ import annotations

import hashlib
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rareflow.errors import ModelError
from rareflow.solvers.program.command_line import Command, is_inside
from rareflow.solvers.program.template import fill
from rareflow.solvers.python_function.sources import gather

_SCRIPTS = {
    ".py",
    ".sh",
    ".bash",
    ".pl",
    ".rb",
    ".jl",
    ".m",
    ".r",
    ".lua",
    ".tcl",
    ".js",
    ".awk",
    ".jar",
    ".edp",
}


class ScratchFiles:
    def __init__(self, command: Command) -> None:
        self._directory = command.directory
        self._output = command.output
        self._files: dict[str, tuple[bytes, bool]] = {}  # contents, and whether executable
        self._origins: dict[str, Path] = {}
        self._outside: list[Path] = []  # code that runs where it lies
        self._template_path = command.template
        self._text = command.template_text()
        self._template = self._add(command.template) if command.template else None
        listed = [*filter(None, [self._template]), *map(self._add, command.files)]
        self.words = [self._program(command.words[0]), *map(self._argument, command.words[1:])]
        # With template="decks/beam.inp", both `ccx beam` and `ccx decks/beam` are natural.
        taken = {Path(name).parts[0] for name in self._files} | {self._output}
        self._aliases = {Path(name).name: name for name in reversed(listed) if Path(name).name not in taken}

    def unpack(self, folder: Path, values: Mapping[str, Any]) -> None:
        for name, (contents, executable) in self._files.items():
            if name == self._template:
                contents = fill(self._text, values).encode(errors="surrogateescape")
            path = folder / name
            if path.parent != folder:
                path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(contents)
            if executable:
                path.chmod(0o700)
        for alias, name in self._aliases.items():
            (folder / alias).symlink_to(name)

    def identity(self) -> list[object]:
        files = [(name, hashlib.sha256(contents).hexdigest()) for name, (contents, _) in self._files.items()]
        return [self.words, self._template, sorted(files), [_digest(path) for path in self._outside]]

    def _add(self, path: Path) -> str:
        name = str(path.relative_to(self._directory)) if path.is_relative_to(self._directory) else path.name
        for file in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
            place = os.path.normpath(Path(name, file.relative_to(path)))
            # An output left from a trial by hand would pass for the answer of a solver that wrote none.
            is_stale = place == self._output and file != self._template_path
            if is_stale or "__pycache__" in Path(place).parts:
                continue
            if self._origins.setdefault(place, file) != file:
                raise ModelError(
                    "bad-solver-setting", f"{file} and {self._origins[place]} would both be copied to {place}"
                )
            self._files[place] = file.read_bytes(), os.access(file, os.X_OK)
        return name

    def _program(self, word: str) -> str:
        if os.sep not in word:
            installed = shutil.which(word)
            beside = self._directory / word
            if not (os.path.isfile(beside) and (os.access(beside, os.X_OK) or not installed)):
                self._outside += [Path(installed)] if installed else []
                return word
            word = os.path.join(".", word)
        return self._argument(word)

    def _argument(self, word: str) -> str:
        """Take along a file that the word names, also as in --script=solve.py."""
        option, equals, name = word.partition("=") if word.startswith("-") else ("", "", word)
        path = Path(os.path.abspath(self._directory / name))
        if not os.path.isfile(path):
            return word
        code = [path]
        if path.suffix == ".py":
            code = list(
                filter(Path.is_file, (Path(source.path) for source in gather(path, "__main__").values()))
            )
        if is_inside(name):
            for file in code:
                self._add(file)
            return word
        # Any other file by an absolute path may well be a log, which would change the identity at each call.
        if not os.path.isabs(name) or os.access(path, os.X_OK) or path.suffix.lower() in _SCRIPTS:
            self._outside += code
        return word if os.path.isabs(name) else f"{option}{equals}{path}"


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except PermissionError:  # A licensed program may be executable only.
        return f"{path.stat().st_size} {path.stat().st_mtime_ns}"
