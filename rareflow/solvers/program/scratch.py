"""All that a program finds in its scratch folder, held in memory so that it can travel to any worker."""

from __future__ import annotations

import codecs
import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from rareflow.solvers import system
from rareflow.solvers.program.command_line import Command, is_inside
from rareflow.solvers.program.listing import Listing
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
    ".ps1",
    ".vbs",
}
_SHELL_SCRIPTS = (".sh", ".bash")
_SHOWN_ODDITIES = 3


class ScratchFiles:
    def __init__(self, command: Command) -> None:
        listing = Listing(command)
        named = _NamedFiles(command, listing)
        self.programs = [
            [named.program(first), *map(named.argument, rest)] for first, *rest in command.programs
        ]
        self.templates = listing.templates()
        self._outside = named.outside
        self._files = {place: path.read_bytes() for place, path in listing.files.items()}
        self._executable = {place for place, path in listing.files.items() if system.is_executable(path)}
        parents = (str(PurePosixPath(place).parent) for place in self._files)
        self._folders = sorted({*listing.folders, *parents} - {"."})
        self._template_places = [listing.place_of(path) for path in command.templates]
        self._links = listing.links
        # A link to a file that is copied as it is gives the program what a second copy would.
        self._like_copies = {
            place for place, to in self._links.items() if to in self._files and to not in self.templates
        }
        # With template="decks/beam.inp", both `ccx beam` and `ccx decks/beam` are natural.
        taken = {place.partition("/")[0] for place in [*self._files, *self._folders, *self._links]}
        listed = [*self._template_places, *map(listing.place_of, command.files)]
        aliases = {PurePosixPath(place).name: place for place in reversed(listed)}
        aliases = {name: to for name, to in aliases.items() if name not in {*taken, command.output, ""}}
        self._all_links = list(_inner_first(self._links | aliases))

    def unpack(self, folder: Path, values: Mapping[str, Any]) -> None:
        for place in self._folders:
            (folder / place).mkdir(parents=True, exist_ok=True)
        for place, contents in self._files.items():
            template = self.templates.get(place)
            (folder / place).write_bytes(template.filled(values) if template else contents)
            if place in self._executable:
                (folder / place).chmod(0o700)
        for place, target in self._all_links:
            system.link(folder / place, folder / target)

    def oddities(self) -> list[str]:
        """How the decks and scripts were saved, where that may be why a program fails."""
        found = []
        for place, contents in self._files.items():
            has_interpreter = contents.removeprefix(codecs.BOM_UTF8).startswith(b"#!")
            is_script = has_interpreter or place.lower().endswith(_SHELL_SCRIPTS)
            if not (is_script or place in self.templates):
                continue
            if b"\r" in contents and b"\n" not in contents:
                found.append(
                    f"{place} ends its lines with CR alone, which few programs read: save it with LF"
                )
            elif is_script and b"\r\n" in contents and not system.WINDOWS:
                found.append(
                    f"{place} has Windows line ends, which break a shell script or a #! line: save it with LF"
                )
            elif contents.startswith(codecs.BOM_UTF8):
                found.append(
                    f"{place} starts with a byte-order mark, which many programs misread: save it without"
                )
        return found[:_SHOWN_ODDITIES]

    def digests(self) -> dict[str, str]:
        inside = {place: hashlib.sha256(contents).hexdigest() for place, contents in self._files.items()}
        return inside | {path.name: _digest(path) for path in self._outside if path.is_file()}

    def identity(self) -> list[object]:
        """One program, one template and plain files keep the form in which stores already know them."""
        files = self._files | {place: self._files[self._links[place]] for place in self._like_copies}
        links = sorted(link for link in self._links.items() if link[0] not in self._like_copies)
        return [
            _alone_or_all(self.programs),
            _alone_or_all(self._template_places),
            sorted((place, hashlib.sha256(contents).hexdigest()) for place, contents in files.items()),
            [_digest(path) for path in self._outside],
            *links,
        ]


class _NamedFiles:
    """Finds the files that the words of a command name, and lists those that must be taken along."""

    def __init__(self, command: Command, listing: Listing) -> None:
        self.outside: list[Path] = []  # code that runs where it lies
        self._directory = command.directory
        self._environment = system.environment_with(command.env)
        self._listing = listing

    def program(self, word: str) -> str:
        beside = self._directory / word
        runnable = system.program_at(beside)
        if not system.names_a_path(word):
            installed = system.installed(word, self._environment)
            if not runnable and (installed or not os.path.isfile(beside)):
                self.outside += [installed] if installed else []
                return word
            word = f"./{word}"
        ending = runnable.name.removeprefix(beside.name) if runnable else ""
        return self.argument(word + ending)

    def argument(self, word: str) -> str:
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
                self._listing.add(file)
            return word
        # Any other file by an absolute path may well be a log, which would change the identity at each call.
        if not os.path.isabs(name) or system.is_executable(path) or path.suffix.lower() in _SCRIPTS:
            self.outside += code
        return word if os.path.isabs(name) else f"{option}{equals}{path}"


def _alone_or_all(items: Sequence[object]) -> object:
    return items if len(items) > 1 else next(iter(items), None)


def _inner_first(links: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Where links have to be copies, a folder must have its own links before it is copied."""
    waiting = dict(links)
    while waiting:
        needed = {str(folder) for place in waiting for folder in PurePosixPath(place).parents}
        for place in [place for place, target in waiting.items() if target not in needed] or list(waiting):
            yield place, waiting.pop(place)


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except PermissionError:  # A licensed program may be executable only.
        return f"{path.stat().st_size} {path.stat().st_mtime_ns}"
