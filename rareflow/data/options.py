"""What a user may say of a table, where the file leaves it open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from rareflow.errors import ModelError

# Strings of the language have no escapes, so a tab is written as two characters, or by its name.
_SEPARATORS = {"\\t": "\t", "tab": "\t", "space": " "}


@dataclass(frozen=True)
class ReadingOptions:
    skip: int = 0
    # A space stands for any run of spaces and tabs.
    separator: str | None = None
    decimal: str | None = None
    # Cells that are gaps, beside the usual ones. None if the user has not said.
    missing: tuple[str | float, ...] | None = None
    sheet: str | int | None = None

    @staticmethod
    def checked(
        skip: object = None,
        separator: object = None,
        decimal: object = None,
        missing: object = None,
        sheet: object = None,
    ) -> ReadingOptions:
        if not (skip is None or _is_count(skip)):
            raise _wrong("skip", "the number of lines to pass over", skip)
        if isinstance(separator, str):
            separator = _SEPARATORS.get(separator, separator)
        if not (separator is None or _can_separate(separator)):
            raise _wrong("separator", 'one character such as ";", or "tab", or " "', separator)
        if not (decimal is None or (isinstance(decimal, str) and decimal in (".", ","))):
            raise _wrong("decimal", '"." or ","', decimal)
        if not (sheet is None or isinstance(sheet, str) or _is_count(sheet)):
            raise _wrong("sheet", "the name of a sheet, or its number from 0", sheet)
        return ReadingOptions(
            int(skip) if isinstance(skip, Integral) else 0,
            separator if isinstance(separator, str) else None,
            decimal,
            None if missing is None else _marks(missing),
            int(sheet) if isinstance(sheet, Integral) else sheet if isinstance(sheet, str) else None,
        )


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _can_separate(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and not value.isalnum() and value not in '".+-\r\n'


def _marks(missing: object) -> tuple[str | float, ...]:
    marks: Sequence[Any] = missing if isinstance(missing, list | tuple) else [missing]
    if not all(isinstance(mark, str | Real) and not isinstance(mark, bool) for mark in marks):
        raise _wrong("missing", "a text or a number, or a list of them", missing)
    return tuple(mark.strip() if isinstance(mark, str) else float(mark) for mark in marks)


def _wrong(name: str, wanted: str, value: object) -> ModelError:
    return ModelError("arguments", f"{name}= is {wanted}, not {value!r}")
