"""A table whose columns are read only when a model asks for them."""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence

from rareflow.data.cells import BadCell
from rareflow.errors import ModelError, did_you_mean
from rareflow.problem import Array

_LISTED_NAMES, _LONGEST_CELL = 12, 60
_UNIT_AT_END = re.compile(r"\s*[\[(].*[\])]$")


class Table(ABC):
    def __init__(self, source: str, digest: str, names: Sequence[str], width: int, rows: int) -> None:
        """`source` is what messages call it, and `digest` the SHA-256 of its content."""
        self.source, self.digest, self.names, self.width, self.rows = source, digest, names, width, rows
        # Sentences on what was passed over.
        self.notes: list[str] = []
        self._read: dict[int, Array] = {}

    @abstractmethod
    def texts(self, column: int) -> list[str]:
        """With "" for each gap."""

    @abstractmethod
    def place_of(self, row: int) -> str:
        """Where the user finds this row."""

    @abstractmethod
    def _numbers(self, column: int) -> Array:
        """It may raise `BadCell`."""

    def numbers(self, column: int) -> Array:
        """With NaN for each gap."""
        if column not in self._read:
            try:
                self._read[column] = self._numbers(column)
            except BadCell as bad:
                raise self.cell_error(column, bad) from None
        return self._read[column]

    def cell_error(self, column: int, bad: BadCell) -> ModelError:
        cell = shown(self.texts(column)[bad.row])
        message = f"{cell} in {self.place_of(bad.row)}, column {self.label(column)}, {bad.fault}"
        return ModelError("data-cell", message, bad.remedy)

    def label(self, column: int) -> str:
        return shown(self.names[column]) if any(self.names[column : column + 1]) else str(column)

    def column(self, key: str | int) -> int:
        """By its number from 0, or by its name, which may be given without the unit at its end."""
        if isinstance(key, int):
            if not 0 <= key < self.width:
                raise self._no_column(key, f"its columns are numbered from 0 to {self.width - 1}")
            if str(key) in self.names and self.names[key] != str(key):
                message = f"{key} is the name of one column of '{self.source}', and the number of another"
                raise ModelError("data-ambiguous", message, f'give a name in quotes, as in ["{key}"]')
            return key
        names = list(map(normalised, self.names))
        for spellings in (names, [_UNIT_AT_END.sub("", name) for name in names]):
            found = [k for k, name in enumerate(spellings) if name and name == normalised(key)]
            if len(found) > 1:
                message = f"'{self.source}' has {len(found)} columns named {shown(key)}"
                numbers = " or ".join(f"[{k}]" for k in found[:_LISTED_NAMES])
                raise ModelError("data-ambiguous", message, f"give the number of one: {numbers}")
            if found:
                return found[0]
        return self._by_other_name(key)

    def _by_other_name(self, key: str) -> int:
        named = list(filter(None, self.names))
        if not named:
            raise self._no_column(key, "no header was found, so give the column's number, from 0")
        listed = ", ".join(map(shown, named[:_LISTED_NAMES])) + ", ..." * (len(named) > _LISTED_NAMES)
        raise self._no_column(key, did_you_mean(key, named) or f"its columns are {listed}")

    def _no_column(self, key: str | int, hint: str) -> ModelError:
        label = shown(key) if isinstance(key, str) else key
        return ModelError("data-column", f"'{self.source}' has no column {label}", hint)


def normalised(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).split())


def shown(cell: str) -> str:
    """In quotes, cut if long, and unable to steer a terminal."""
    text = "".join(each if each.isprintable() else " " for each in cell[:_LONGEST_CELL])
    return f"'{text}{'...' * (len(cell) > _LONGEST_CELL)}'"
