"""The handle on a table of data, whose columns all leave out the same rows."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from numbers import Integral
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from rareflow.data import ReadingOptions, Table, read_table, table_of
from rareflow.data.cells import BadCell
from rareflow.data.table import normalised, shown
from rareflow.errors import ModelError, Span
from rareflow.model.declarations import DataSet
from rareflow.model.expressions import constructors, known
from rareflow.model.expressions.expr import Expr, Value
from rareflow.model.graph import Node
from rareflow.problem import Array

_LISTED_WORDS = 6


def data_set(name: str, span: Span | None, source: object, options: ReadingOptions) -> DataSet:
    if isinstance(source, str | os.PathLike):
        table, file = read_table(Path(source), options), os.fspath(source)
    else:
        table, file = table_of(name, source, options), None
    return DataSet(name, span, table, file, np.ones(table.rows, bool))


def data_warnings(data: Iterable[DataSet]) -> Iterator[str]:
    for each in data:
        yield from each.table.notes
        if gaps := int((~each.kept).sum()):
            rows, verb = f"{len(each.kept):,} rows of '{each.table.source}'", "is" if gaps == 1 else "are"
            yield f"Of the {rows}, {gaps:,} with a gap {verb} left out."


class Data:
    """A table. `data["name"]` or `data[0]` is a column, and `data["name"] == "word"` a list of conditions."""

    def __init__(self, declared: DataSet) -> None:
        self._declared, self._table = declared, declared.table
        self._columns: dict[int, _Column] = {}

    def __getitem__(self, key: str | int) -> _Column:
        if isinstance(key, bool) or not isinstance(key, str | Integral):
            raise ModelError(
                "data-column", "a column is given by its name in quotes, or by its number from 0"
            )
        place = self._table.column(key if isinstance(key, str) else int(key))
        if place not in self._columns:
            self._leave_out_gaps(place)
            self._columns[place] = _Column(self._declared, place, self._text(place))
        return self._columns[place]

    def _text(self, place: int) -> str:
        names = self._table.names
        is_named = (
            any(names[place : place + 1]) and names.count(names[place]) == 1 and '"' not in names[place]
        )
        return f'{self._declared.name}["{names[place]}"]' if is_named else f"{self._declared.name}[{place}]"

    def _leave_out_gaps(self, place: int) -> None:
        declared, table = self._declared, self._table
        kept = declared.kept & ~_gaps(table, place)
        if not kept.any():
            others = " in the rows that the other columns leave" * (not declared.kept.all())
            raise ModelError(
                "data-column", f"column {table.label(place)} of '{table.source}' is empty{others}"
            )
        if declared.is_used and not np.array_equal(kept, declared.kept):
            raise ModelError(
                "data-column",
                f"column {table.label(place)} has gaps in rows of '{declared.name}' that are already in use",
                "a row with a gap is left out of all columns, so name all of them before you use any:\n"
                f'x, y = {declared.name}["x"], {declared.name}["y"]',
            )
        declared.kept = kept

    def __iter__(self) -> NoReturn:
        raise ModelError("wrong-type", "a table stands where one of its columns is needed", self.usage())

    def usage(self) -> str:
        """How to take a column."""
        return f"take a column, as in {self._text(self._table.width - 1)}"

    def __repr__(self) -> str:
        table = self._table
        labels = ", ".join(map(table.label, range(table.width)))
        return f"Data({self._declared.name}: {table.rows:,} rows of {labels})"


def _values(table: Table, place: int) -> Array:
    """Numbers; or conditions, if the cells say true or false."""
    try:
        return table.numbers(place)
    except ModelError:
        words = np.char.lower(table.texts(place))
        if not np.isin(words, ["true", "false", ""]).all():
            raise
        return words == "true"


def _gaps(table: Table, place: int) -> Array:
    try:
        return np.isnan(table.numbers(place))
    except ModelError:
        # It may yet be compared with a word. If it is used as numbers, the error comes again.
        texts = table.texts(place)
    # Where only one word occurs, as "RunOut" may, an empty cell is the other case.
    is_flag = len(set(texts) - {""}) == 1
    return np.array([not (text or is_flag) for text in texts])


class _Column(Expr):
    """It gets its node at its first use, so that columns that are named after it can still leave rows out."""

    __slots__ = ("_declared", "_made", "_place", "text")

    def __init__(self, declared: DataSet, place: int, text: str) -> None:
        self._declared, self._place, self.text = declared, place, text
        self._made: Node | None = None

    @property
    def _node(self) -> Node:  # type: ignore[override]
        if self._made is None:
            self._made = self._in_use(self.text, _values(self._declared.table, self._place))
        return self._made

    def _in_use(self, text: str, values: Array) -> Node:
        self._declared.is_used = True
        return known.column(text, values[self._declared.kept])

    def _is(self, word: str) -> Node:
        table, wanted = self._declared.table, normalised(word)
        texts = table.texts(self._place)
        words = {text: normalised(text) for text in dict.fromkeys(texts) if text}
        for text in (text for text, own in words.items() if own != wanted and _bare(own) == _bare(wanted)):
            bad = BadCell(texts.index(text), f"is nearly {shown(word)}", "spell both alike")
            raise table.cell_error(self._place, bad)
        if wanted not in words.values():
            listed = ", ".join(map(shown, list(words)[:_LISTED_WORDS])) + ", ..." * (
                len(words) > _LISTED_WORDS
            )
            table.notes.append(f"No cell of {self.text} is {shown(word)}: they are {listed}.")
        return self._in_use(
            f'({self.text} == "{word}")', np.array([words.get(text) == wanted for text in texts])
        )

    def __eq__(self, other: Value | str) -> Expr:  # type: ignore[override]
        return Expr(self._is(other)) if isinstance(other, str) else super().__eq__(other)

    def __ne__(self, other: Value | str) -> Expr:  # type: ignore[override]
        return (
            Expr(constructors.logic("not", self._is(other)))
            if isinstance(other, str)
            else super().__ne__(other)
        )

    __hash__ = Expr.__hash__

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._node.value.values, dtype=dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self._node,)

    def __repr__(self) -> str:
        return f"Expr({self.text})"


def _bare(word: str) -> str:
    """Without case, spaces and hyphens; but a sign such as + is a word of its own."""
    return re.sub(r"[\s_-]", "", word.casefold()) or word
