"""Which of the user's files, folders and links go where in a scratch folder."""

from __future__ import annotations

import os
from pathlib import Path, PurePosixPath

from rareflow.errors import ModelError
from rareflow.solvers.program.command_line import Command, is_inside
from rareflow.solvers.program.template import Template


class Listing:
    """Places are relative to the scratch folder, with forward slashes on every system."""

    def __init__(self, command: Command) -> None:
        self.files: dict[str, Path] = {}
        self.folders: set[str] = set()
        self.links: dict[str, str] = {}  # to another place, so that no call writes into the user's folder
        self._command = command
        self._copied = {_real(path): self.place_of(path) for path in command.templates + command.files}
        self._old_output = command.output and _real(command.directory / command.output)
        for path in command.templates:
            self.add(path)
        self._templates = list(self.files)
        for path in command.files:
            self.add(path)

    def place_of(self, path: Path) -> str:
        directory = self._command.directory
        return path.relative_to(directory).as_posix() if path.is_relative_to(directory) else path.name

    def templates(self) -> dict[str, Template]:
        """Those of the templates' files that are text, and have something like a placeholder."""
        # The one file that is named as the template is meant to be filled, though it hold binary data too.
        read = {
            place: Template.of(
                self.files[place].read_bytes(), self._command.templates == (self.files[place],)
            )
            for place in self._templates
        }
        return {place: template for place, template in read.items() if template}

    def add(self, path: Path) -> None:
        place = PurePosixPath(self.place_of(path))
        if not any(str(way) in self.links for way in (place, *place.parents)):
            self._add(path, place, ())

    def _add(self, path: Path, place: PurePosixPath, above: tuple[Path, ...]) -> None:
        """`above` are the folders through which we came here."""
        if "__pycache__" in place.parts:
            return
        if above and path.is_symlink() and (target := self._target(path, place)):
            self.links[str(place)] = target
        elif path.is_dir():
            real = _real(path)
            if any(folder.is_relative_to(real) for folder in above):
                return  # A link to a folder that holds it would be copied without end.
            self.folders.add(str(place))
            for entry in sorted(path.iterdir()):
                self._add(entry, place / entry.name, (*above, real))
        elif path.is_file() and not self._is_stale(path, str(place)):
            origin = self.files.setdefault(str(place), path)
            if origin != path:
                raise ModelError("bad-solver-setting", f"{path} and {origin} would both be copied to {place}")

    def _target(self, link: Path, place: PurePosixPath) -> str | None:
        """The place that a link leads to, or None if its target is to be copied."""
        if any(named.is_relative_to(link) for named in self._command.templates + self._command.files):
            return None
        real = _real(link)
        for copied, name in self._copied.items():
            if real.is_relative_to(copied):
                return Path(name, real.relative_to(copied)).as_posix()
        # One that leads to nothing yet may be meant for a file that the program writes.
        target = os.path.normpath(Path(place.parent, link.readlink()))
        return Path(target).as_posix() if not real.exists() and is_inside(target) else None

    def _is_stale(self, path: Path, place: str) -> bool:
        """An output left from a trial by hand would pass for the answer of a solver that wrote none."""
        # A folder also stands under its bare name.
        folders = (PurePosixPath(name) for name in self._copied.values() if place.startswith(f"{name}/"))
        places = [place, *(str(PurePosixPath(place).relative_to(folder.parent)) for folder in folders)]
        is_output = self._command.output in places or _real(path) == self._old_output
        return is_output and path not in self._command.templates


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `resolve` raises on a loop of links.
