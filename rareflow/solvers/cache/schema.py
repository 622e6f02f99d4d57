"""The store's file: its tables, the way from format 1, and what its faults mean. See `docs/store.md`."""

from __future__ import annotations

import contextlib
import json
import math
import re
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rareflow.errors import ModelError, RunError

FORMAT = 2
# How long to wait for another run's lock.
PATIENCE_SECONDS = 60
_APPLICATION = int.from_bytes(b"rare")

# Entry n leads from format n to the next, and an empty file is of format 0.
_STEPS = (
    (
        "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE evaluations (key BLOB PRIMARY KEY, outputs BLOB NOT NULL) WITHOUT ROWID",
        f"PRAGMA application_id = {_APPLICATION}",
    ),
    # The old calls stay in their table, so that a store of any size migrates at once, and needs no room.
    (
        "CREATE TABLE solvers (id INTEGER PRIMARY KEY, identity BLOB NOT NULL UNIQUE,"
        " description TEXT NOT NULL)",
        "CREATE TABLE layouts (id INTEGER PRIMARY KEY, solver INTEGER NOT NULL REFERENCES solvers,"
        " kind TEXT NOT NULL, layout TEXT NOT NULL, outputs INTEGER NOT NULL, arguments TEXT NOT NULL,"
        " UNIQUE (solver, kind, layout, outputs))",
        "CREATE TABLE calls (id INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE,"
        " layout INTEGER NOT NULL REFERENCES layouts, inputs BLOB NOT NULL, outputs BLOB NOT NULL,"
        " format INTEGER NOT NULL)",
        "CREATE INDEX calls_by_layout ON calls (layout)",
    ),
)
# One argument, as `Call.table` writes it. A field has the digest of its formula for a type.
_ARGUMENT = re.compile(r"(.*?):(integer|real|[0-9a-f]*)\[([\d, ]*)\](?: |$)", re.DOTALL)


@dataclass(frozen=True)
class StoredArgument:
    """What some of a call's inputs stand for."""

    name: str
    keyword: bool
    # "real", "integer" or "field".
    type: str
    shape: Sequence[int]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def arguments_of(layout: str, positional_names: Sequence[str] = ()) -> list[StoredArgument]:
    arguments = []
    for position, (name, kind, shape) in enumerate(_ARGUMENT.findall(layout)):
        keyword = name != str(position)
        if not keyword:
            name = positional_names[position] if position < len(positional_names) else f"argument {position}"
        kind = kind if kind in ("real", "integer") else "field"
        arguments.append(StoredArgument(name, keyword, kind, json.loads(f"[{shape}]")))
    return arguments


def inspect(path: Path) -> None:
    """Refuse a foreign file before a real connection could recover its journal or add one beside it."""
    try:
        with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as view:
            format_of(view, path)
    except sqlite3.Error as error:
        # Any other error may come of reading, with no lock, what another run is writing.
        if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
            raise _foreign(path) from None


def format_of(database: sqlite3.Connection, path: Path) -> int:
    version = _pragma(database, "user_version")
    if _pragma(database, "application_id") != _APPLICATION or version < 1:
        raise _foreign(path)
    if version > FORMAT:
        raise ModelError(
            "newer-store",
            f"{path} is a store of format {version}, and this rareflow reads formats up to {FORMAT}",
            "upgrade rareflow, or name another file; this one is unchanged",
        )
    return version


def bring_up_to_date(database: sqlite3.Connection, path: Path) -> None:
    """Make an empty file a store, or migrate an old one. The caller holds the one transaction."""
    is_empty = not _pragma(database, "schema_version") and not _pragma(database, "application_id")
    for statements in _STEPS[0 if is_empty else format_of(database, path) :]:
        for statement in statements:
            database.execute(statement)
    # Written even if it stands there, so that a store that cannot be written fails before the first call.
    database.execute(f"PRAGMA user_version = {FORMAT}")


@contextlib.contextmanager
def explained(path: Path, otherwise: str = "check that it and its folder can be written") -> Iterator[None]:
    """SQLite's errors as rareflow's. `otherwise` is the hint for one that has none of its own."""
    try:
        yield
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0)
        # SQLITE_ERROR is what a missing table or column gives.
        if code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
            raise damaged(path, str(error)) from None
        if code in (sqlite3.SQLITE_IOERR_LOCK, sqlite3.SQLITE_IOERR_RDLOCK):
            hint = "its file system gives no locks: Lustre needs the mount option flock"
        else:
            hint = {
                sqlite3.SQLITE_FULL: "the disk is full: free some space, and run again to resume",
                sqlite3.SQLITE_IOERR: "the disk may be full: mend that, and run again to resume",
                sqlite3.SQLITE_BUSY: "another program keeps it locked",
            }.get(code & 0xFF, otherwise)
        raise RunError("store-failed", f"cannot use the store {path}: {error}", hint) from None


def damaged(path: Path, sign: str) -> RunError:
    return RunError(
        "store-failed",
        f"the store {path} is damaged: {sign}",
        "if it is a copy, copy it again with any -journal or -wal file beside it; or else name a new file",
    )


def _foreign(path: Path) -> ModelError:
    return ModelError(
        "bad-store", f"{path} is not a rareflow store", "name another file; this one is unchanged"
    )


def _pragma(database: sqlite3.Connection, name: str) -> int:
    return database.execute(f"PRAGMA {name}").fetchone()[0]
