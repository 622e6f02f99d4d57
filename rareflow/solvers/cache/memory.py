"""Recent evaluations, so that asking again about a failing sample costs no call."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from rareflow.errors import RunError
from rareflow.problem import Array

_CAPACITY = 200 * 2**20
_REPEAT_BYTES = 16 * 2**20
_BLOCK_BYTES = 4 * 2**20
# What Python adds to the numbers themselves.
_BATCH_BYTES = 400
_ERROR_BYTES = 1000
_INDEX_BYTES = 16
_ENTRY_BYTES = 150

# BLAS may change an input's last bits with the batch's shape. A sum that nearly cancels has an error in
# proportion to its terms, for which the typical size of that input stands in.
_RELATIVE = 1e-12
_OF_TYPICAL = 1e-14


class Memory:
    """Keeping a batch is an append. Nothing is indexed until something is looked for."""

    def __init__(self, capacity: int = _CAPACITY) -> None:
        self._capacity = capacity
        self._blocks: list[tuple[Hashable, _Block]] = []  # oldest first
        self._filling: dict[Hashable, _Block] = {}
        self._size = 0

    def keep(self, kind: Hashable, inputs: Array, values: Array, errors: Mapping[int, RunError]) -> None:
        block = self._filling.get(kind)
        full = min(_BLOCK_BYTES, self._capacity // 8)
        if block is None or block.size >= full or block.values[0].shape[1] != values.shape[1]:
            block = self._filling[kind] = _Block()
            self._blocks.append((kind, block))
        self._size += block.append(inputs, values, errors)
        while self._size > self._capacity and len(self._blocks) > 1:
            old_kind, old = self._blocks.pop(0)
            self._size -= old.size
            if self._filling.get(old_kind) is old:
                del self._filling[old_kind]

    def calls(self, kind: Hashable) -> Iterator[tuple[Array, Array]]:
        """The inputs and values of all that is still kept, oldest first."""
        for its_kind, block in self._blocks:
            if its_kind == kind:
                yield from zip(block.inputs, block.values)

    def find(self, kind: Hashable, inputs: Array) -> Iterator[tuple[Array, Array, dict[int, RunError]]]:
        """Groups of the rows seen before, with their values and errors. The latest evaluation wins."""
        wanted = np.arange(len(inputs))
        for block in [block for its_kind, block in reversed(self._blocks) if its_kind == kind]:
            places = block.locate(inputs[wanted])
            found = places >= 0
            rows, places, wanted = wanted[found], places[found], wanted[~found]
            if rows.size:
                values = block.values[0][places]
                failed = np.isnan(values[:, 0])
                errors = {int(row): block.errors[at] for row, at in zip(rows[failed], places[failed])}
                yield rows, values, errors
            if not wanted.size:
                return


class Repeats:
    """The latest values by their exact inputs: cheap enough to consult for every batch, unlike `Memory`."""

    def __init__(self) -> None:
        self._newer: dict[bytes, bytes] = {}
        self._older: dict[bytes, bytes] = {}

    def find(self, keys: list[bytes]) -> tuple[Array, Array]:
        """The places of the keys that are known, and their values."""
        known = [self._newer.get(key) or self._older.get(key) for key in keys]
        places = np.array([place for place, values in enumerate(known) if values], dtype=int)
        return places, np.frombuffer(b"".join(filter(None, known))).reshape(len(places) or 1, -1)

    def keep(self, inputs: Array, values: Array) -> None:
        each = inputs[:1].nbytes + values[:1].nbytes + _ENTRY_BYTES
        if len(self._newer) * each > _REPEAT_BYTES:
            self._older, self._newer = self._newer, {}
        last = slice(-1 - _REPEAT_BYTES // each, None)
        self._newer.update(zip(keys_of(inputs[last]), keys_of(values[last])))


def keys_of(table: Array) -> list[bytes]:
    return np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}").ravel().tolist()


class _Block:
    """Consecutive batches of one solver and one layout of arguments."""

    def __init__(self) -> None:
        self.inputs: list[Array] = []
        self.values: list[Array] = []
        self.errors: dict[int, RunError] = {}
        self.size = 0
        self._count = 0
        self._index: _Index | None = None

    def append(self, inputs: Array, values: Array, errors: Mapping[int, RunError]) -> int:
        self.inputs.append(inputs)
        self.values.append(values)
        self.errors.update({self._count + row: error for row, error in errors.items()})
        self._count += len(inputs)
        self._index = None
        size = inputs.nbytes + values.nbytes + _BATCH_BYTES
        size += _INDEX_BYTES * len(inputs) + _ERROR_BYTES * len(errors)
        self.size += size
        return size

    def locate(self, queries: Array) -> Array:
        if self._index is None:
            self.inputs = [np.concatenate(self.inputs)]
            self.values = [np.concatenate(self.values)]
            self._index = _Index(self.inputs[0])
        return self._index.locate(queries)


class _Index:
    """Rows sorted by a projection. Rounding to a key would separate neighbours that straddle a step."""

    def __init__(self, inputs: Array) -> None:
        self._inputs = inputs
        self._typical = np.median(np.abs(_finite(inputs[:: 1 + len(inputs) // 64])), axis=0)
        # Unequal weights, so that permutations of discrete inputs project apart.
        weights = np.sqrt(np.arange(2, inputs.shape[1] + 2) + np.pi)
        self._weights = weights / np.where(self._typical > 1e-100, self._typical, 1)
        keys = _finite(inputs) @ self._weights
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def locate(self, queries: Array) -> Array:
        """For each query a row that matches it, or -1."""
        finite = _finite(queries)
        tolerance = _RELATIVE * np.abs(finite) + _OF_TYPICAL * self._typical
        keys, reach = finite @ self._weights, 2 * tolerance @ self._weights
        first = np.searchsorted(self._keys, keys - reach, side="left")
        cursor = np.searchsorted(self._keys, keys + reach, side="right") - 1
        places = np.full(len(queries), -1)
        while (open_rows := np.flatnonzero((places < 0) & (cursor >= first))).size:
            candidates = self._order[cursor[open_rows]]
            seen, asked = self._inputs[candidates], queries[open_rows]
            with np.errstate(invalid="ignore", over="ignore"):
                close = np.abs(seen - asked) <= tolerance[open_rows]
            same = (close | (seen == asked) | (np.isnan(seen) & np.isnan(asked))).all(axis=1)
            places[open_rows[same]] = candidates[same]
            cursor[open_rows] -= 1
        return places


def _finite(numbers: Array) -> Array:
    return np.clip(np.nan_to_num(numbers), -1e150, 1e150)
