"""A DataFrame, or a dict of columns, as a table."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from rareflow.data import limits
from rareflow.data.cells import Habits, numbers_in, without_codes
from rareflow.data.options import ReadingOptions
from rareflow.data.table import Table
from rareflow.errors import ModelError
from rareflow.problem import Array


class _Columns(Table):
    def __init__(self, name: str, names: list[str], columns: list[Array], options: ReadingOptions) -> None:
        self._columns, self._habits = columns, Habits(options.decimal, missing=options.missing)
        content = hashlib.sha256(repr(names).encode())
        for column in columns:
            content.update(column.tobytes() if column.dtype.kind == "f" else repr(column.tolist()).encode())
        super().__init__(name, content.hexdigest(), names, len(names), len(columns[0]))

    def texts(self, column: int) -> list[str]:
        cells = map(_text, self._columns[column].tolist())
        return ["" if self._habits.is_gap(cell) else cell for cell in cells]

    def place_of(self, row: int) -> str:
        return f"row {row} of '{self.source}', counted from 0"

    def _numbers(self, column: int) -> Array:
        values = self._columns[column]
        if values.dtype.kind == "f":
            return without_codes(values, self._habits.missing)
        # With an exponent, a number leaves no doubt of its decimal mark.
        cells = [f"{each:.17e}" if isinstance(each, float) else _text(each) for each in values.tolist()]
        return numbers_in(cells, self._habits)


def _text(value: object) -> str:
    # pandas has gaps of its own.
    is_gap = value is None or type(value).__name__ in ("NAType", "NaTType")
    return "" if is_gap or (isinstance(value, Real) and math.isnan(value)) else " ".join(str(value).split())


def table_of(name: str, content: Any, options: ReadingOptions) -> Table:
    """A copy, so that a later change of the content does not change the model."""
    if options.skip or options.separator or options.sheet is not None:
        raise ModelError("arguments", "skip=, separator= and sheet= are for a file")
    if not (isinstance(content, Mapping) or hasattr(content, "columns")):
        message = f"data come from a file, a DataFrame or a dict of columns, not a {type(content).__name__}"
        raise ModelError("wrong-type", message, "Fitted and observe also take a list or an array as it is")
    pairs = (
        list(content.items())
        if hasattr(content, "items")
        else [(key, content[key]) for key in content.columns]
    )
    columns = [_array(values) for _, values in pairs]
    if not columns or any(column.ndim != 1 for column in columns):
        raise ModelError("data-layout", f"'{name}' needs columns, each a list of values")
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"'{key}' has {len(column)}" for (key, _), column in zip(pairs, columns))
        raise ModelError("data-layout", f"the columns of '{name}' differ in length: {lengths}")
    limits.require_size(name, len(columns[0]), len(columns))
    return _Columns(name, [str(key) for key, _ in pairs], columns, options)


def _array(values: Any) -> Array:
    if hasattr(values, "dtype") and (plain := np.asarray(values)).dtype.kind in "iuf":
        return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else plain.astype(float)
    column = np.array(values, dtype=object)
    are_numbers = all(isinstance(each, Real) and not isinstance(each, bool) for each in column.flat)
    return column.astype(float) if are_numbers else column
