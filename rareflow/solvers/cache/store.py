"""Evaluations on disk, so that no finished call is lost or repeated.

Failed calls are not kept: a licence, a timeout or a full disk may have been fixed before the next run.
"""

from __future__ import annotations

import contextlib
import hashlib
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rareflow.errors import ModelError, RunError
from rareflow.problem import Array

FORMAT = 1
_APPLICATION = int.from_bytes(b"rare")
_PATIENCE_SECONDS = 60
_KEYS_A_QUERY = 500
_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE evaluations (key BLOB PRIMARY KEY, outputs BLOB NOT NULL) WITHOUT ROWID",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)


class Store:
    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        if self._path.is_dir() or not self._path.parent.is_dir():
            fault = "it is a folder" if self._path.is_dir() else "its folder does not exist"
            raise ModelError("bad-store", f"{path} cannot be a store: {fault}")
        self._inspect()
        with self._explained():
            self._database = sqlite3.connect(
                self._path, timeout=_PATIENCE_SECONDS, isolation_level=None, check_same_thread=False
            )
            try:
                self._set_up()
            except BaseException:
                self._database.close()
                raise

    def close(self) -> None:
        self._database.close()

    def seed(self, proposed: int) -> int:
        with self._writing():
            # As text, since a seed may have more than SQLite's 64 bits.
            self._database.execute("INSERT OR IGNORE INTO settings VALUES ('seed', ?)", (str(proposed),))
            return int(self._database.execute("SELECT value FROM settings WHERE name = 'seed'").fetchone()[0])

    def calls(self, identity: bytes, layout: str, inputs: Array) -> StoredCalls:
        prefix = hashlib.sha256(identity + layout.encode()).digest()
        return StoredCalls(
            self, [hashlib.sha256(prefix + row.tobytes()).digest() for row in inputs.astype("<f8")]
        )

    def read(self, keys: list[bytes]) -> dict[bytes, bytes]:
        found: dict[bytes, bytes] = {}
        with self._explained():
            for start in range(0, len(keys), _KEYS_A_QUERY):
                some = keys[start : start + _KEYS_A_QUERY]
                query = f"SELECT key, outputs FROM evaluations WHERE key IN ({','.join('?' * len(some))})"
                found.update(self._database.execute(query, some))
        return found

    def write(self, entries: list[tuple[bytes, bytes]]) -> None:
        with self._writing():
            self._database.executemany("INSERT OR IGNORE INTO evaluations VALUES (?, ?)", entries)

    def _inspect(self) -> None:
        """Refuse a foreign file before a real connection could recover its journal or add one beside it."""
        if not self._path.exists() or not self._path.stat().st_size:
            return
        try:
            with contextlib.closing(sqlite3.connect(f"{self._path.as_uri()}?immutable=1", uri=True)) as view:
                self._check(view)
        except sqlite3.Error as error:
            # Any other error may come of reading, with no lock, what another run is writing.
            if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
                raise self._foreign() from None

    def _check(self, database: sqlite3.Connection) -> None:
        if _pragma(database, "application_id") != _APPLICATION:
            raise self._foreign()
        if (version := _pragma(database, "user_version")) != FORMAT:
            raise ModelError(
                "newer-store",
                f"{self._path} is a store of format {version}, and this rareflow reads format {FORMAT}",
                "upgrade rareflow, or name another file; this one is unchanged",
            )

    def _set_up(self) -> None:
        # Before the switch to WAL, so that the marks are in the main file, where `_inspect` looks.
        with self._writing():
            if not _pragma(self._database, "schema_version") and not _pragma(
                self._database, "application_id"
            ):
                for statement in _SCHEMA:
                    self._database.execute(statement)
            self._check(self._database)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                self._database.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:
                # SQLite does not wait for this lock by itself.
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        # A commit survives the death of the process. A power cut may lose the last few, but not the file.
        self._database.execute("PRAGMA synchronous = NORMAL")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with self._explained(), self._database:
            self._database.execute("BEGIN IMMEDIATE")
            yield

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            hint = {
                sqlite3.SQLITE_FULL: "the disk is full: free some space, and run again to resume",
                sqlite3.SQLITE_IOERR: "the disk may be full: mend that, and run again to resume",
                sqlite3.SQLITE_BUSY: "another program keeps it locked",
                sqlite3.SQLITE_CORRUPT: "the file is damaged: name another",
            }.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, "check that it and its folder can be written")
            raise RunError("store-failed", f"cannot use the store {self._path}: {error}", hint) from None

    def _foreign(self) -> ModelError:
        return ModelError(
            "bad-store", f"{self._path} is not a rareflow store", "name a new file; this one is unchanged"
        )


class StoredCalls:
    """The places in a store of one batch's rows."""

    def __init__(self, store: Store, keys: list[bytes]) -> None:
        self._store = store
        self._keys = keys

    def read(self, rows: Array) -> tuple[Array, Array]:
        """Those of the rows that are stored, and their values."""
        found = self._store.read([self._keys[row] for row in rows])
        stored = [row for row in rows if self._keys[row] in found]
        values = [np.frombuffer(found[self._keys[row]], dtype="<f8") for row in stored]
        return np.array(stored, dtype=int), np.array(values)

    def write(self, rows: Array, values: Array) -> None:
        self._store.write(
            [(self._keys[row], value.tobytes()) for row, value in zip(rows, values.astype("<f8"))]
        )


def _pragma(database: sqlite3.Connection, name: str) -> int:
    return database.execute(f"PRAGMA {name}").fetchone()[0]
