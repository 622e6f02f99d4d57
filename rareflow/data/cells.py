"""The cells of a column as numbers: their decimal mark, their thousands and their gaps."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.problem import Array

# In lower case.
GAPS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "null", "none", "-", "--", "–", "—", "."})
# What loggers and archives write for a gap. It is doubted if all other values lie within the second share.
_CODES, _FAR_BELOW_CODE = (999, 9999, 99999, 999999, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99), 0.2
_OTHER = {".": ",", ",": "."}
_SPACES = " '’\u00a0\u2009\u202f"
_PLAIN_CHARACTERS = b"0123456789.+-eE \n"
# Fortran writes its exponent with a D.
_TYPESET = str.maketrans("−dD", "-ee", _SPACES)


def _spelling(mark: str) -> str:
    whole = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_SPACES}][0-9]{{3}})+|[0-9]+"
    return rf"[-+−]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][-+−]?[0-9]+)?"


def _lines(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^{pattern}$", re.MULTILINE)


_NUMBER = re.compile(f"{_spelling('.')}|{_spelling(',')}")
# By the decimal mark: a cell that is no number with it, and one that is a number only with it.
_BROKEN = {mark: _lines(rf"(?!{_spelling(mark)}$).*") for mark in _OTHER}
_SURE = {mark: _lines(rf"(?!{_spelling(other)}$){_spelling(mark)}") for mark, other in _OTHER.items()}
# A cell whose mark could be either, and one that shows it to set thousands apart.
_OPEN = {mark: _lines(rf"[-+−]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}") for mark in _OTHER}
_GROUPS = {mark: re.compile(rf"[0-9][{mark}][0-9]{{3}}[.,][0-9]") for mark in _OTHER}
_HUNDREDS = _lines("-?[0-9]{3}")


class BadCell(Exception):
    def __init__(self, row: int, fault: str, remedy: str) -> None:
        self.row, self.fault, self.remedy = row, fault, remedy


@dataclass(frozen=True)
class Habits:
    """What is known of a table's numbers before a column is read."""

    # The decimal mark that the user has named; and the one that the table's first rows show.
    decimal: str | None = None
    shown: str | None = None
    # Semicolons come from countries in which 1.234 is a whole number.
    has_semicolons: bool = False
    missing: tuple[str | float, ...] | None = None

    def is_gap(self, cell: str) -> bool:
        return cell.lower() in GAPS or cell in (self.missing or ())


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of these cells, if some show one and none the other."""
    text = "\n".join(cells)
    marks = [mark for mark in _OTHER if _SURE[mark].search(text)]
    return marks[0] if len(marks) == 1 else None


def numbers_in(cells: Sequence[str], habits: Habits) -> Array:
    """With NaN for each gap."""
    has_words = any(isinstance(mark, str) for mark in habits.missing or ())
    values = None if has_words else _plain(cells, habits)
    if values is None:
        stripped = [cell.strip() for cell in cells]
        gaps = set(filter(habits.is_gap, set(stripped)))
        rows = np.flatnonzero([cell not in gaps for cell in stripped])
        present = [cell for cell in stripped if cell not in gaps]
        values = np.full(len(cells), np.nan)
        try:
            values[rows] = (
                plain if (plain := _plain(present, habits)) is not None else _spelt(present, habits)
            )
        except BadCell as bad:
            raise BadCell(int(rows[bad.row]), bad.fault, bad.remedy) from None
    return without_codes(values, habits.missing)


def _plain(cells: Sequence[str], habits: Habits) -> Array | None:
    """The quick way, for cells that have no gaps and no thousands, and leave no doubt of their mark."""
    text = "\n".join(cells)
    mark = habits.decimal or ("," if "," in text else ".")
    if _OTHER[mark] in text or (habits.decimal is None and _doubted(text, mark, habits)):
        return None
    if mark == ",":
        text = text.replace(",", ".")
        cells = text.split("\n") if cells else []
    if text.encode("ascii", "replace").translate(None, _PLAIN_CHARACTERS):
        return None
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return None


def _doubted(text: str, mark: str, habits: Habits) -> re.Match[str] | None:
    """A cell such as 1,234, unless something shows that this is the decimal mark."""
    if mark not in text or habits.shown == mark or _SURE[mark].search(text):
        return None
    if mark == "." and not (habits.shown or habits.has_semicolons or _HUNDREDS.search(text)):
        return None
    return _OPEN[mark].search(text.replace(" ", ""))


def _spelt(cells: Sequence[str], habits: Habits) -> Array:
    text = "\n".join(cells)
    mark = habits.decimal or _mark_of(text, habits)
    if broken := _BROKEN[mark].search(text):
        if not is_number(broken[0]):
            remedy = f'correct it; if it marks a gap, write missing="{broken[0][:40]}"'
            if broken[0].startswith((">", "≥")):
                remedy = "keep the number, and mark the row in another column for censored="
            raise BadCell(_row(broken), "is not a number", remedy)
        source = "decimal= says" if habits.decimal else "others in its column have"
        fault = f'is not a number with the decimal mark "{mark}" that {source}'
        raise BadCell(_row(broken), fault, "write all numbers of a column alike")
    plain = text.replace(_OTHER[mark], "").replace(mark, ".").translate(_TYPESET)
    return np.array(plain.split("\n"), dtype=float)


def _mark_of(text: str, habits: Habits) -> str:
    sure = [(found.start(), mark) for mark in _OTHER if (found := _SURE[mark].search(text))]
    mark = min(sure)[1] if sure else "," if "," in text else "."
    other = _OTHER[mark]
    open_cell = None if _GROUPS[other].search(text) else _OPEN[other].search(text)
    if open_cell := open_cell or (None if sure else _doubted(text, mark, habits)):
        whole, decimal = re.sub("[.,]", "", open_cell[0]), open_cell[0].replace(",", ".")
        inside = "," if "," in open_cell[0] else "."
        remedy = f'write decimal="{inside}" for {decimal}, or decimal="{_OTHER[inside]}" for {whole}'
        raise BadCell(_row(open_cell), f"could be {decimal} or {whole}", remedy)
    return mark


def _row(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start())


def without_codes(values: Array, missing: tuple[str | float, ...] | None) -> Array:
    """With NaN for the numbers that stand for a gap."""
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise BadCell(int(row), "is not a finite number", "correct it, or leave the cell empty")
    if missing is not None:
        codes = [mark for mark in missing if not isinstance(mark, str)]
        codes += [
            float(mark) for mark in missing if isinstance(mark, str) and re.fullmatch(r"-?\d+\.?\d*", mark)
        ]
        return np.where(np.isin(values, codes), np.nan, values)
    for extreme in (np.nanmin(values, initial=0.0), np.nanmax(values, initial=0.0)):
        if abs(extreme) in _CODES and len(others := values[~np.isnan(values) & (values != extreme)]) > 1:
            is_far = np.abs(others).max() < _FAR_BELOW_CODE * abs(extreme)
            if is_far or (extreme < 0 and others.min() >= 0):
                remedy = f'if it is, write missing={extreme:g}; if it was measured, write missing=""'
                raise BadCell(int(np.argmax(values == extreme)), "looks like a code for a gap", remedy)
    return values
