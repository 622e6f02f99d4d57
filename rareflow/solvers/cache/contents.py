"""Reading all that a store holds, without changing it or adding a file beside it."""

from __future__ import annotations

import contextlib
import json
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rareflow.errors import ModelError
from rareflow.solvers.cache import schema
from rareflow.solvers.cache.schema import StoredArgument

# A query reads about so many numbers and then lets go, so that a slow reader keeps no run from writing.
_NUMBERS_A_QUERY = 20_000
# The byte of SQLite's header that is 2 in WAL mode.
_JOURNAL_BYTE = 18
_NUMBER_BYTES = 8


@dataclass(frozen=True)
class Group:
    """The calls of one solver that have one layout."""

    number: int
    solver: int
    identity: bytes
    description: str
    kind: str
    arguments: tuple[StoredArgument, ...]
    outputs: int
    count: int
    # That of its last call. What a run adds meanwhile is left out, so that the count holds.
    last: int

    @property
    def inputs(self) -> int:
        return sum(argument.size for argument in self.arguments)


class KeptCall(NamedTuple):
    inputs: list[float]
    outputs: list[float]
    # That of the store when the solver made the call.
    format: int


class Contents:
    def __init__(self, database: sqlite3.Connection, path: Path) -> None:
        self._database, self._path = database, path
        self.format = schema.format_of(database, path)
        seed = database.execute("SELECT value FROM settings WHERE name = 'seed'").fetchone()
        self.seed: str | None = seed and str(seed[0])
        self.groups = self._groups() if self.format > 1 else []
        # The calls of format 1 that no run has asked for since: their count, and the most outputs of one.
        count, size = database.execute("SELECT count(*), max(length(outputs)) FROM evaluations").fetchone()
        self.bare_count: int = count
        self.bare_outputs: int = (size or 0) // _NUMBER_BYTES

    def calls(self, group: Group) -> Iterator[KeptCall]:
        """In the order in which they were stored."""
        query = (
            "SELECT id, inputs, outputs, format FROM calls"
            " WHERE layout = ? AND id > ? AND id <= ? ORDER BY id LIMIT ?"
        )
        most, after = 1 + _NUMBERS_A_QUERY // (group.inputs + group.outputs), 0
        while rows := self._database.execute(query, (group.number, after, group.last, most)).fetchall():
            for _, inputs, outputs, made_in in rows:
                call = KeptCall(self._numbers(inputs), self._numbers(outputs), made_in)
                if (len(call.inputs), len(call.outputs)) != (group.inputs, group.outputs):
                    raise schema.damaged(self._path, "a call does not fit its layout")
                yield call
            after = rows[-1][0]

    def bare_calls(self) -> Iterator[KeptCall]:
        """Format 1 kept only a hash of the solver and the inputs."""
        query = "SELECT key, outputs FROM evaluations WHERE key > ? ORDER BY key LIMIT ?"
        most, after = 1 + _NUMBERS_A_QUERY // (1 + self.bare_outputs), b""
        while rows := self._database.execute(query, (after, most)).fetchall():
            yield from (KeptCall([], self._numbers(outputs), 1) for _, outputs in rows)
            after = rows[-1][0]

    def _groups(self) -> list[Group]:
        rows = self._database.execute(
            "SELECT layouts.id, solver, identity, description, kind, arguments, outputs,"
            " (SELECT count(*) FROM calls WHERE layout = layouts.id),"
            " (SELECT max(id) FROM calls WHERE layout = layouts.id)"
            " FROM layouts JOIN solvers ON solver = solvers.id ORDER BY solver, layouts.id"
        ).fetchall()
        return [
            Group(number, solver, identity, description, kind, self._arguments(arguments), *counts)
            for number, solver, identity, description, kind, arguments, *counts in rows
        ]

    def _arguments(self, text: str) -> tuple[StoredArgument, ...]:
        try:
            return tuple(StoredArgument(**argument) for argument in json.loads(text))
        except (ValueError, TypeError):
            raise schema.damaged(self._path, "the names of a solver's arguments cannot be read") from None

    def _numbers(self, packed: bytes) -> list[float]:
        try:
            return np.frombuffer(packed, dtype="<f8").tolist()
        except (ValueError, TypeError):
            raise schema.damaged(self._path, "a call's numbers cannot be read") from None


@contextlib.contextmanager
def contents_of(path: Path) -> Iterator[Contents]:
    if not path.is_file():
        fault = "it is a folder" if path.is_dir() else "there is no such file"
        raise ModelError("bad-store", f"cannot list the store {path}: {fault}")
    real = path.resolve()
    try:
        with real.open("rb") as file:
            in_wal_mode = file.read(_JOURNAL_BYTE + 1)[_JOURNAL_BYTE:] == b"\2"
    except OSError as error:
        raise ModelError("bad-store", f"cannot list the store {path}: {error.strerror}") from None
    schema.inspect(real)
    with schema.explained(path, "check that it can be read"), contextlib.ExitStack() as stack:
        # Even a reader adds two files beside a store in WAL mode, unless told that nothing will change.
        address = f"{real.as_uri()}?{'immutable=1' if in_wal_mode else 'mode=ro'}"
        database = sqlite3.connect(address, uri=True, timeout=schema.PATIENCE_SECONDS)
        stack.callback(database.close)
        if Path(f"{real}-wal").exists() if in_wal_mode else _was_cut_short(database):
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="rareflow-"))
            database = sqlite3.connect(_copy_with_journal(real, Path(folder)))
            stack.callback(database.close)
        yield Contents(database, path)


def _was_cut_short(database: sqlite3.Connection) -> bool:
    """Whether a killed run has left a commit that must be undone before anything can be read."""
    try:
        database.execute("PRAGMA schema_version").fetchall()
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
            raise
        return True
    return False


def _copy_with_journal(path: Path, folder: Path) -> Path:
    """To recover a journal is to write, so that is done to a copy."""
    for suffix in ("", "-journal", "-wal"):
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(f"{path}{suffix}", folder / f"store{suffix}")
    return folder / "store"
