"""Where a table starts and ends among its titles, units and notes, and what its columns are called.

A row that could hold data is never passed over in silence: it is kept, so that a word in it is an error.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from rareflow.data import summaries
from rareflow.data.cells import is_number
from rareflow.data.rows import COMMENT_MARKS, TELLING_LINES, Rows

Cells = list[str]

_RULE = re.compile(r"[-=_*+:|~\s]*[-=_*]{3}[-=_*+:|~\s]*")
# A value with something beside it, as in <5, 35.2* or 35 MPa.
_STARTS_AS_NUMBER = re.compile(r"[<>≤≥~≈=]*\s*[-+−]?[.,]?[0-9]")
_BASE_UNIT = (
    r"(?:[GMkhdcmµμun]?(?:Pa|Nm|N|m|g|s|Hz|Wh?|J|V|A|[lL]|t|bar|K)|°?[CF]|°|%|‰|1|-|deg|rad|h|min|d|a|yrs?|"
    r"[kp]si|psf|ksf|pcf|kips?|lbf?|ft|in|cfs|kn|kts?|mph|ppm|years?|days?|hours?|cycles?|met(?:er|re)s?)"
    r"(?:\^?-?[234]|[²³])?"
)
# Also the formats that the US Geological Survey puts under a header, such as 10d.
_UNIT = re.compile(rf"\[.*\]|\(.*\)|[0-9]+[sdn]|(?:in )?{_BASE_UNIT}(?:[/*·. ]{_BASE_UNIT})*")
_YEAR = re.compile("(?:18|19|20|21)[0-9]{2}")
# So many rows at the end may be notes.
_MOST_NOTES = 50


@dataclass
class Layout:
    """Places are those in `Rows.lines`."""

    start: int
    end: int
    # Of a usual row, and the columns in which such a row has a number.
    width: int
    numeric: list[int]
    header: int | None = None
    names: Cells = field(default_factory=list)
    # A second row of words. Under the header it has units, or names that look like them. Above, it is the
    # real header if what was taken for that is a faulty row of data.
    other_names: Cells = field(default_factory=list)
    has_units: bool = False
    # The first cells of the rows that were passed over at the end, though they hold numbers.
    summaries: list[str] = field(default_factory=list)
    # Likewise of those that look like such rows, but are kept.
    odd_rows: list[str] = field(default_factory=list)
    # None where rows start with a mark of comments, as #1 does.
    comment_marks: tuple[str, ...] = COMMENT_MARKS


def is_comment(line: str, marks: tuple[str, ...]) -> bool:
    """A spreadsheet's errors, such as #N/A and #DIV/0!, are cells."""
    return line.lstrip().startswith(marks) and not re.match(r"\s*#(?:N/A|NV|[A-Z/0]+[!?])", line)


def is_filler(cells: Cells) -> bool:
    """An empty row, or a rule."""
    return not any(cells) or bool(_RULE.fullmatch("".join(cells)))


def layout_of(rows: Rows, is_gap: Callable[[str], bool]) -> Layout | None:
    """None if no row holds a number."""
    for marks in (COMMENT_MARKS, ()):
        places = (place for place, line in enumerate(rows.lines) if not is_comment(line, marks))
        sample = {place: rows.cells(place) for place in islice(places, TELLING_LINES)}
        if any(any(map(is_number, cells)) for cells in sample.values()):
            return _Survey(rows, sample, is_gap, marks).layout()
    return None


class _Survey:
    def __init__(
        self, rows: Rows, sample: dict[int, Cells], is_gap: Callable[[str], bool], marks: tuple[str, ...]
    ) -> None:
        self._rows, self._is_gap, self._marks = rows, is_gap, marks
        self._sample = {place: cells for place, cells in sample.items() if not is_filler(cells)}
        numbered = [cells for cells in self._sample.values() if any(map(is_number, cells))]
        # Titles come first, so of equally common widths the last one wins.
        self._width = Counter(map(len, reversed(numbered))).most_common(1)[0][0]
        columns = list(zip(*(cells for cells in numbered if len(cells) == self._width)))
        counts = [(sum(map(is_number, column)), sum(map(self._is_word, column))) for column in columns]
        self._numeric = [k for k, (numbers, words) in enumerate(counts) if numbers and numbers >= words]
        self._filled = [k for k, count in enumerate(counts) if 2 * sum(count) > len(columns[k])]

    def _is_word(self, cell: str) -> bool:
        return not (is_number(cell) or self._is_gap(cell))

    def _values(self, cells: Cells) -> Cells:
        return [cells[k] for k in self._numeric if k < len(cells)]

    def _is_complete(self, cells: Cells) -> bool:
        if len(cells) != self._width or not all(cells[k] for k in self._filled):
            return False
        return any(map(is_number, self._values(cells))) and not any(map(self._is_word, self._values(cells)))

    def _could_be_data(self, cells: Cells) -> bool:
        """For a row right above the first complete one."""
        values = self._values(cells)
        if self._is_units(cells) or (self._rows.written_separator == " " and len(cells) > self._width):
            return False
        if len(cells) < self._width and self._is_word(cells[0]):
            return any(map(is_number, values)) and self._rows.written_separator != " "
        if 0 in self._numeric and self._is_word(cells[0]) and not _STARTS_AS_NUMBER.match(cells[0]):
            return False
        words = [cell for cell in values if self._is_word(cell) and not _STARTS_AS_NUMBER.match(cell)]
        return not words or (any(map(is_number, values)) and any(cells[:1]))

    def _is_units(self, cells: Cells) -> bool:
        values = [cell for cell in self._values(cells) if cell]
        return any(_UNIT.fullmatch(cell) and self._is_word(cell) for cell in values) and not any(
            is_number(cell) and cell != "1" for cell in values
        )

    def layout(self) -> Layout:
        sample, places = self._sample, list(self._sample)
        complete = (k for k, place in enumerate(places) if self._is_complete(sample[place]))
        numbered = (k for k, place in enumerate(places) if any(map(is_number, sample[place])))
        first = next(complete, None)
        first = next(numbered) if first is None else first
        complete_row = first
        while first and self._could_be_data(sample[places[first - 1]]):
            first -= 1
        if not first:
            # With no header above it, a word in an otherwise empty row is a title.
            first = next(k for k in range(complete_row + 1) if not self._is_title(sample[places[k]]))
        layout = Layout(places[first], len(self._rows.lines), self._width, self._numeric)
        layout.comment_marks = self._marks
        self._name_columns(layout, places[:first])
        self._cut_notes(layout)
        self._cut_summaries(layout)
        return layout

    def _is_title(self, cells: Cells) -> bool:
        return self._is_word(cells[0]) and not _STARTS_AS_NUMBER.match(cells[0]) and not any(cells[1:])

    def _name_columns(self, layout: Layout, earlier: Sequence[int]) -> None:
        if len(earlier) > 2 and self._is_logger_header(*(self._sample[place] for place in earlier[-3:])):
            earlier = earlier[:-1]
        headers = [
            (place, names) for place in earlier[-2:] if (names := self._names(self._rows.lines[place]))
        ]
        if not headers or headers[-1][0] != earlier[-1]:
            self._name_without_header(layout)
            return
        (place, names), above = headers[-1], headers[0][1] if len(headers) == 2 else []
        count, count_above = (sum(map(bool, cells)) for cells in (names, above))
        is_under_header = above and count_above >= count and not any(map(is_number, above))
        if is_under_header and (self._is_units(names) or count < count_above):
            layout.header, layout.names, layout.other_names = headers[0][0], above, names
            layout.has_units = True
        else:
            layout.header, layout.names, layout.other_names = place, names, above

    def _is_logger_header(self, names: Cells, units: Cells, kinds: Cells) -> bool:
        """Under the units, a logger says how it processed each column, as in "Avg"."""
        is_named = len(names) == len(units) == self._width and all(map(self._is_word, names))
        return is_named and self._is_units(units) and not self._is_units(names) and not all(kinds)

    def _names(self, line: str) -> Cells | None:
        """The cells of a row that could name the columns."""
        separator = self._rows.separator
        names = [name.strip() for name in line.split(separator)]
        if self._rows.written_separator != " ":
            return names if self._width == 1 or any(names[1:]) else None
        aligned = re.split(r"\s{2,}|\t", line.strip())
        return next((each for each in (names, aligned) if len(each) == self._width), None)

    def _name_without_header(self, layout: Layout) -> None:
        """NumPy writes a header as a comment, and the columns of a table may be years."""
        first, line = self._sample[layout.start], self._rows.lines[max(layout.start - 1, 0)]
        values = self._values(first)
        if len(values) > 1 and 0 not in self._numeric and all(map(_YEAR.fullmatch, values)):
            later = [self._values(cells) for place, cells in self._sample.items() if place > layout.start]
            if later and not any(map(_YEAR.fullmatch, later[0])):
                layout.header, layout.names, layout.start = layout.start, first, layout.start + 1
        elif is_comment(line, self._marks):
            for names in (self._names(line.lstrip(" #%/")), self._names(line)):
                if names and len(names) == self._width and names[0] and not any(map(is_number, names)):
                    layout.header, layout.names = layout.start - 1, names
                    return

    def _cut_notes(self, layout: Layout) -> None:
        rows = self._rows
        for place in range(layout.end - 1, max(layout.start, layout.end - _MOST_NOTES), -1):
            cells = rows.cells(place)
            if is_filler(cells) or is_comment(rows.lines[place], self._marks):
                continue
            if not self._is_note(cells, place):
                return
            layout.end = place

    def _cut_summaries(self, layout: Layout) -> None:
        first = max(layout.start, layout.end - summaries.MOST_ROWS)
        places = [k for k in range(first, layout.end) if not is_comment(self._rows.lines[k], self._marks)]
        cells = [[] if is_filler(own) else own for own in map(self._rows.cells, places)]
        if closing := summaries.closing_rows(cells, self._numeric):
            if closing.sums_up:
                layout.summaries, layout.end = closing.labels, places[closing.first]
            else:
                layout.odd_rows = closing.labels

    def _is_note(self, cells: Cells, place: int) -> bool:
        """Words under the table. If they have the shape of a row, only a blank line tells them from one."""
        if not self._is_wordy(cells):
            return False
        count = len(cells) if self._rows.written_separator == " " else 1 + any(cells[1:]) * (self._width - 1)
        earlier = (self._rows.cells(row) for row in range(place - 1, -1, -1))
        parting = next((each for each in earlier if is_filler(each) or not self._is_wordy(each)), cells)
        return count != self._width or is_filler(parting)

    def _is_wordy(self, cells: Cells) -> bool:
        return self._is_word(cells[0]) and not any(map(_STARTS_AS_NUMBER.match, self._values(cells)))
