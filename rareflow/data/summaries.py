"""Rows at the end of a table that sum it up, and so are no data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rareflow.data.cells import is_number

# Only so many of the last rows are looked at. A longer table is a logger's, and not a spreadsheet's.
MOST_ROWS = 2000
# A summary has at most so many rows, under at least so many of data.
_MOST_CLOSING, _FEWEST_DATA = 12, 2
_LABEL = re.compile(
    r"(?:mean|average|avg|median|sum|total|min|max|minimum|maximum|std|sd|stdev|cov|count|standard deviation|"
    r"mittelwert|mittel|summe|gesamt|standardabw\w*|moyenne|somme|media|média|suma|soma)\b\D*",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"\s*[-+]?[0-9]*[.,]?([0-9]*)\s*")

Cells = list[str]


class Closing(NamedTuple):
    first: int
    labels: list[str]
    # False if they only look unlike the rows above.
    sums_up: bool


def closing_rows(rows: Sequence[Cells], numeric: Sequence[int]) -> Closing | None:
    """A blank row has no cells. `numeric` has the columns of numbers."""
    filled = [k for k, cells in enumerate(rows) if cells]
    labels = {k: next(filter(None, rows[k])) for k in filled}
    candidates = filled[max(_FEWEST_DATA, len(filled) - _MOST_CLOSING) :]
    named = next((k for k in filled if _LABEL.fullmatch(labels[k])), None)
    odd = _first_odd(rows, filled)

    def closing(first: int, sums_up: bool) -> Closing:
        return Closing(first, [labels[k] for k in filled if k >= first], sums_up)

    if named is not None and named in candidates:
        found = closing(min(named, odd) if odd is not None and odd in candidates else named, True)
        # Labels that recur are those of cases.
        return found if len(set(found.labels)) == len(found.labels) else None
    if odd is None or odd not in candidates:
        return None
    above, below = ([rows[k] for k in filled if (k >= odd) == side] for side in (False, True))
    if not any(map(is_number, below[0])):
        # The header of a second table, which is refused.
        return None
    return closing(odd, any(_sums_up(above, cells, column) for cells in below for column in numeric))


def _first_odd(rows: Sequence[Cells], filled: Sequence[int]) -> int | None:
    """After the only blank, or from where the first cells have a digit no more."""
    after_blanks = [k for before, k in zip(filled, filled[1:]) if k > before + 1]
    has_digit = [bool(re.search("[0-9]", rows[k][0])) for k in filled]
    count = has_digit.index(False) if False in has_digit else 0
    if count and not any(has_digit[count:]):
        return filled[count]
    return after_blanks[0] if len(after_blanks) == 1 else None


def _sums_up(above: Sequence[Cells], closing: Cells, column: int) -> bool:
    """Whether its cell is the mean or the sum of those above, to as many digits as it and they have."""
    cells = [row[column] if column < len(row) else "" for row in (*above, closing)]
    matches = [_PLAIN.fullmatch(cell) for cell in cells if re.search("[0-9]", cell)]
    if not (re.search("[0-9]", cells[-1]) and len(matches) > _FEWEST_DATA and all(matches)):
        return False
    *values, last = (float(match[0].replace(",", ".")) for match in matches if match)
    *decimals, own = (len(match[1]) for match in matches if match)
    rounding = 0.501 * 10.0**-own
    # A value with no more digits than the others may meet their mean by chance, unless words label it.
    is_telling = own > max(decimals) or (column > 0 and not re.search("[0-9]", closing[0]))
    return abs(last - sum(values)) < rounding or bool(is_telling and abs(last - np.mean(values)) < rounding)
