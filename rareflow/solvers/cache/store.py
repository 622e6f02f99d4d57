"""Calls on disk, so that no finished call is lost or repeated.

Failed calls are not kept: a licence, a timeout or a full disk may have been fixed before the next run.

The journal is SQLite's rollback journal. It needs no shared memory, which network file systems lack, and
leaves every commit in the one file. But each commit waits for the disk, so quick calls share one.
Until then a `Standby` holds them too, as the next call may be a long one.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rareflow.errors import ModelError
from rareflow.problem import Array
from rareflow.solvers.cache import schema
from rareflow.solvers.cache.standby import INSERT, PRAGMAS, Standby

# The shortest pause between two commits.
COMMIT_SECONDS = 1.0
# The standby waits so many times as long, so that a run of quick calls makes its own commits.
_STANDBY_WAITS = 1.5
_KEYS_A_QUERY = 500
# A surrogate chooses among so many calls, which bounds its memory.
_MOST_INHERITED = 20_000
# The pause before another try for the whole file.
_RETRY_SECONDS = 0.01
VALUES, GRADIENTS = "value", "gradient"


@dataclass(frozen=True)
class Layout:
    """What the calls of a batch have in common."""

    identity: bytes
    description: str
    # As `Call.table` gives it.
    arguments: str
    positional_names: tuple[str, ...] = ()
    # What the outputs are. Calls of another kind than values get keys of their own.
    kind: str = VALUES

    def real_keywords(self) -> set[str]:
        return {
            each.name for each in schema.arguments_of(self.arguments) if each.keyword and each.type == "real"
        }

    def keys(self, inputs: Array) -> list[bytes]:
        kind = "" if self.kind == VALUES else f"\0{self.kind}"
        prefix = hashlib.sha256(self.identity + (self.arguments + kind).encode()).digest()
        return [hashlib.sha256(prefix + row.tobytes()).digest() for row in inputs]


class _Record(NamedTuple):
    inputs: bytes
    outputs: bytes
    # That of the store when the solver made the call.
    format: int = schema.FORMAT


class Store:
    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        if self._path.is_dir() or not self._path.parent.is_dir():
            fault = "it is a folder" if self._path.is_dir() else "its folder does not exist"
            raise ModelError("bad-store", f"{path} cannot be a store: {fault}")
        self._waiting: dict[Layout, dict[bytes, _Record]] = {}
        self._committed_at = -math.inf
        # Of the layouts that are on disk, by the bytes of their outputs.
        self._numbers: dict[Layout, dict[int, int]] = {}
        self._standby = Standby(self._path, _STANDBY_WAITS * COMMIT_SECONDS, schema.PATIENCE_SECONDS)
        self._turn = threading.RLock()
        with schema.explained(self._path):
            if self._path.exists() and self._path.stat().st_size:
                schema.inspect(self._path)
                _leave_wal(self._path)
            self._database = sqlite3.connect(
                self._path, timeout=schema.PATIENCE_SECONDS, isolation_level=None, check_same_thread=False
            )
            try:
                self._database.executescript(PRAGMAS)
                with self._writing():
                    schema.bring_up_to_date(self._database, self._path)
            except BaseException:
                self._database.close()
                raise

    def close(self) -> None:
        """Calls that still wait are dropped, so `commit` first."""
        with self._turn:
            self._waiting = {}
            self._database.close()
            self._standby.close()

    def seed(self, proposed: int) -> int:
        with self._writing():
            # As text, since a seed may have more than SQLite's 64 bits.
            self._database.execute("INSERT OR IGNORE INTO settings VALUES ('seed', ?)", (str(proposed),))
            return int(self._database.execute("SELECT value FROM settings WHERE name = 'seed'").fetchone()[0])

    def note(self, name: str) -> str | None:
        """What an earlier run learnt of a solver, apart from its values."""
        with self._turn, schema.explained(self._path):
            row = self._database.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return str(row[0]) if row else None

    def keep_note(self, name: str, text: str) -> None:
        with self._writing():
            self._database.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, text))

    def read(self, layout: Layout, inputs: dict[bytes, bytes]) -> dict[bytes, _Record]:
        """The calls that are known, of those whose inputs are given by key."""
        with self._turn, schema.explained(self._path):
            waiting = self._waiting.get(layout, {})
            found = {key: waiting[key] for key in inputs if key in waiting}
            # First, since another run may move a call from there to `calls` between the two queries.
            bare = dict(self._select("key, outputs FROM evaluations", list(inputs)))
            for key, *record in self._select("key, inputs, outputs, format FROM calls", list(inputs)):
                found[key] = _Record(*record)
                # SQLite does not notice an index that points to the wrong row.
                if found[key].inputs != inputs[key]:
                    raise schema.damaged(self._path, "a call is filed under the key of another")
            old = {key: _Record(inputs[key], bare[key], format=1) for key in bare if key not in found}
            # Only now are their inputs known.
            self.write(layout, old)
            return found | old

    def calls(self, identity: bytes, arguments: str) -> list[tuple[Array, Array]]:
        """The inputs and values of a solver's latest calls, in one block or none.

        They come in the order of their inputs, as workers store them in any. Those made under format 1 are
        left out, since a program may have read their inputs only in part.
        """
        query = (
            "SELECT calls.inputs, calls.outputs FROM calls JOIN layouts ON calls.layout = layouts.id"
            " JOIN solvers ON solver = solvers.id"
            " WHERE identity = ? AND kind = ? AND layouts.layout = ? AND format > 1"
            " ORDER BY calls.id DESC LIMIT ?"
        )
        with self._turn, schema.explained(self._path):
            rows = self._database.execute(query, (identity, VALUES, arguments, _MOST_INHERITED)).fetchall()
        if not rows:
            return []
        if len({(len(inputs), len(outputs)) for inputs, outputs in rows}) > 1 or any(
            len(part) % 8 for part in rows[0]
        ):
            raise schema.damaged(self._path, "a call does not fit its layout")
        inputs, values = (
            np.frombuffer(b"".join(column), dtype="<f8").reshape(len(rows), -1)
            for column in zip(*sorted(rows))
        )
        return [(inputs, values)]

    def write(self, layout: Layout, records: dict[bytes, _Record]) -> None:
        if not records:
            return
        with self._turn:
            self._waiting.setdefault(layout, {}).update(records)
            if time.monotonic() >= self._committed_at + COMMIT_SECONDS or not self._hand_over(
                layout, records
            ):
                self.commit()

    def commit(self) -> None:
        """Put the waiting calls on disk. If that fails, they wait on."""
        with self._turn:
            if not self._waiting:
                return
            with self._writing():
                numbers = {layout: self._insert(layout, records) for layout, records in self._waiting.items()}
            for layout, by_size in numbers.items():
                self._numbers.setdefault(layout, {}).update(by_size)
            self._waiting, self._committed_at = {}, time.monotonic()
            self._standby.forget()

    def _hand_over(self, layout: Layout, records: dict[bytes, _Record]) -> bool:
        """Whether the calls are safe without a commit. Those of format 1 are on disk already."""
        new = {key: record for key, record in records.items() if record.format != 1}
        numbers = self._numbers.get(layout, {})
        if any(len(record.outputs) not in numbers for record in new.values()):
            return False
        return not new or self._standby.hold(_rows(new, numbers))

    def _insert(self, layout: Layout, records: dict[bytes, _Record]) -> dict[int, int]:
        """Returns the layout's number for each size of outputs."""
        sizes = {len(record.outputs) for record in records.values()}
        numbers = {size: self._number_of(layout, size // 8) for size in sizes}
        self._database.executemany(INSERT, _rows(records, numbers))
        moved = [(key,) for key, record in records.items() if record.format == 1]
        self._database.executemany("DELETE FROM evaluations WHERE key = ?", moved)
        return numbers

    def _number_of(self, layout: Layout, outputs: int) -> int:
        execute = self._database.execute
        # A file's name may hold bytes that are not text.
        description = layout.description.encode(errors="backslashreplace").decode()
        execute("INSERT OR IGNORE INTO solvers VALUES (NULL, ?, ?)", (layout.identity, description))
        (solver,) = execute("SELECT id FROM solvers WHERE identity = ?", (layout.identity,)).fetchone()
        row = (solver, layout.kind, layout.arguments, outputs)
        arguments = json.dumps(
            list(map(asdict, schema.arguments_of(layout.arguments, layout.positional_names)))
        )
        execute("INSERT OR IGNORE INTO layouts VALUES (NULL, ?, ?, ?, ?, ?)", (*row, arguments))
        query = "SELECT id FROM layouts WHERE (solver, kind, layout, outputs) = (?, ?, ?, ?)"
        return execute(query, row).fetchone()[0]

    def _select(self, what: str, keys: Sequence[bytes]) -> Iterator[Any]:
        for start in range(0, len(keys), _KEYS_A_QUERY):
            some = keys[start : start + _KEYS_A_QUERY]
            query = f"SELECT {what} WHERE key IN ({','.join('?' * len(some))})"
            yield from self._database.execute(query, some).fetchall()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with self._turn, schema.explained(self._path), self._database:
            self._database.execute("BEGIN IMMEDIATE")
            yield


class StoredCalls:
    """The places in a store of one batch's rows. `on_format_1` is told if a value of that age is served."""

    def __init__(self, store: Store, layout: Layout, inputs: Array, on_format_1: Callable[[], None]) -> None:
        self._store, self._layout, self._on_format_1 = store, layout, on_format_1
        self._inputs = inputs.astype("<f8")
        self._keys = layout.keys(self._inputs)

    def read(self, rows: Array) -> tuple[Array, Array]:
        """Those of the rows that are stored, and their values."""
        found = self._store.read(self._layout, {self._keys[row]: self._inputs[row].tobytes() for row in rows})
        if any(record.format == 1 for record in found.values()):
            self._on_format_1()
        stored = [row for row in rows if self._keys[row] in found]
        values = [np.frombuffer(found[self._keys[row]].outputs, dtype="<f8") for row in stored]
        return np.array(stored, dtype=int), np.array(values)

    def write(self, rows: Array, values: Array) -> None:
        records = {
            self._keys[row]: _Record(self._inputs[row].tobytes(), value.tobytes())
            for row, value in zip(rows, values.astype("<f8"))
        }
        self._store.write(self._layout, records)


def _rows(records: dict[bytes, _Record], numbers: dict[int, int]) -> list[tuple[Any, ...]]:
    return [(key, numbers[len(record.outputs)], *record) for key, record in records.items()]


def _leave_wal(path: Path) -> None:
    """Move the calls of a write-ahead log, which format 1 had, into the file, and end that mode."""
    deadline = time.monotonic() + schema.PATIENCE_SECONDS
    while True:
        # SQLite's own waiting would hold on to a lock, so two runs would wait for each other.
        with contextlib.closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as database:
            try:
                # With the file to itself, SQLite reads the log without shared memory.
                database.execute("PRAGMA locking_mode = EXCLUSIVE")
                if database.execute("PRAGMA journal_mode").fetchone()[0] == "wal":
                    schema.format_of(database, path)
                    database.execute("PRAGMA journal_mode = DELETE")
                    with contextlib.suppress(OSError):
                        Path(f"{path.resolve()}-shm").unlink()
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
        time.sleep(_RETRY_SECONDS)
