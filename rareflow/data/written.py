"""A table that was written down, in a text or a workbook."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import repeat

import numpy as np

from rareflow.data import limits
from rareflow.data.cells import BadCell, Habits, is_number, numbers_in, shown_mark
from rareflow.data.layout import Layout, is_comment, is_filler, layout_of
from rareflow.data.options import ReadingOptions
from rareflow.data.rows import TELLING_LINES, Rows
from rareflow.data.table import Table, normalised, shown
from rareflow.errors import ModelError
from rareflow.problem import Array

# A line that starts otherwise is no comment, rule or empty row.
_DOUBTFUL_START = re.compile(r"(?![ \t]*-?\w)")


class WrittenTable(Table):
    def __init__(self, rows: Rows, source: str, digest: str, options: ReadingOptions) -> None:
        self._habits = Habits(options.decimal, missing=options.missing)
        limits.require_size(
            source, 0, max((len(rows.cells(k)) for k in range(len(rows.lines[:2]))), default=0)
        )
        layout = layout_of(rows, self._habits.is_gap)
        if layout is None:
            hint = "if its cells are set apart in an unusual way, name that with separator="
            raise ModelError("data-layout", f"no row of '{source}' holds a number", hint)
        self._layout, self._all = layout, rows
        self._body = body = _body(rows, layout)
        width = max(layout.width, len(layout.names))
        limits.require_size(source, len(body.lines), width)
        super().__init__(source, digest, layout.names, width, len(body.lines))
        self._even_out()
        first = (cell for row in range(min(self.rows, TELLING_LINES)) for cell in body.cells(row))
        has_semicolons = rows.written_separator == ";" and width > 1
        self._habits = replace(self._habits, shown=shown_mark(first), has_semicolons=has_semicolons)
        self._note_what_is_left_out()

    def _note_what_is_left_out(self) -> None:
        layout, source = self._layout, self.source
        if layout.odd_rows:
            self.notes.append(
                f"The rows {', '.join(map(shown, layout.odd_rows))} at the end of '{source}' look unlike the "
                "others, and were read as data. Delete them if they sum it up."
            )
        if self.rows < layout.end - layout.start and (numbers := _commented_out(self._all, layout)):
            self.notes.append(
                f"Of the rows of '{source}', {len(numbers):,} that look like data were passed over as "
                f"comments. The first is row {numbers[0]}."
            )
        if layout.summaries:
            labels = ", ".join(map(shown, layout.summaries))
            self.notes.append(
                f"The rows {labels} at the end of '{source}' were passed over, as they sum it up."
            )

    def _even_out(self) -> None:
        """Give each row all its cells, and refuse one that has more than the header has names."""
        body, separator = self._body, self._body.separator
        if self.width == 1 and separator and separator not in "".join(body.lines):
            return
        if separator is None:
            widths = np.fromiter(map(len, map(str.split, body.lines)), int, self.rows)
        else:
            widths = np.fromiter(map(str.count, body.lines, repeat(separator)), int, self.rows) + 1
        named = len(self.names) or self.width
        for row in np.flatnonzero((widths != self.width) | (widths > named)).tolist():
            cells = body.cells(row)
            if any(cells[named:]) or body.written_separator == " ":
                raise self._uneven(row, len(cells), named)
            body.lines[row] = (separator or " ").join([*cells, *[""] * self.width][: self.width])

    def _uneven(self, row: int, count: int, wanted: int) -> ModelError:
        separator = self._body.written_separator or ";"
        line = shown(separator.join(self._body.cells(row)))
        others = "the header has" if self.names else "the others have"
        message = (
            f"{line} in {self.place_of(row)} has {count} cell{'s' * (count != 1)}, where {others} {wanted}"
        )
        remedy = {
            " ": "between spaces no cell can be empty or hold a space: write NA for a gap",
            ",": "a number with a comma in it needs quotes, or semicolons between the cells",
        }.get(separator, "put quotes round a cell that holds the separator")
        return ModelError(
            "data-layout", message, f"{remedy}\nskip= passes over titles, and separator= sets it"
        )

    def _cells(self, column: int) -> list[str]:
        lines, separator = self._body.lines, self._body.separator
        return lines if self.width == 1 else [line.split(separator, column + 1)[column] for line in lines]

    def texts(self, column: int) -> list[str]:
        cells = [cell.strip() for cell in self._cells(column)]
        gaps = set(filter(self._habits.is_gap, set(cells)))
        return ["" if cell in gaps else cell for cell in cells]

    def place_of(self, row: int) -> str:
        return f"row {self._body.numbers[row]} of '{self.source}'"

    def _numbers(self, column: int) -> Array:
        try:
            return numbers_in(self._cells(column), self._habits)
        except BadCell as bad:
            cell = self.texts(column)[bad.row]
            if column not in self._layout.numeric and re.fullmatch(r"[-+]?[0-9.,]+ ?\D+", cell):
                bad.remedy = "if that is a unit, move it from the cells to the column's name"
            elif column not in self._layout.numeric and not is_number(cell):
                bad.remedy = 'the column holds words, which can only be compared, as in ... == "RunOut"'
            elif not any(map(is_number, self._body.cells(bad.row))) and self.width > 1:
                bad.remedy += f"\nif the table starts here, write skip={self._body.numbers[bad.row] - 1}"
            raise

    def _by_other_name(self, key: str) -> int:
        layout = self._layout
        for column, name in enumerate(layout.other_names[: self.width]):
            if layout.header is not None and name and normalised(name) == normalised(key):
                if layout.has_units:
                    return column
                # What was taken for the header is a row of data, with a word in some column of numbers.
                named = (k for k in layout.numeric if k < min(len(self.names), len(layout.other_names)))
                faulty = next((k for k in named if not is_number(self.names[k])), column)
                cell, label = (
                    shown("".join(self.names[faulty : faulty + 1])),
                    shown(layout.other_names[faulty]),
                )
                number = self._all.numbers[layout.header]
                raise ModelError(
                    "data-cell",
                    f"{cell} in row {number} of '{self.source}', column {label}, is no number or unit",
                    f"correct it; if it marks a gap or is a unit, write missing={cell}",
                )
        return super()._by_other_name(key)


def _commented_out(rows: Rows, layout: Layout) -> list[int]:
    """The numbers of such rows. A spreadsheet also writes ##### for a cell that is too narrow."""

    def is_row(cells: list[str]) -> bool:
        values = (cells[k].lstrip("#%/ ") for k in layout.numeric)
        return len(cells) == layout.width and (
            any(map(is_number, values)) or set(cells[0]) == {"#"} != set(cells)
        )

    places = (k for k in range(layout.start, layout.end) if is_comment(rows.lines[k], layout.comment_marks))
    return [rows.numbers[k] for k in places if is_row(rows.cells(k))]


def _any_doubtful_start(lines: list[str]) -> bool:
    """A first character alone settles it for most long tables, at a fifth of the time."""
    text = "\n".join(["", *lines, "0"])
    codes = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
    firsts = codes[1:][codes[:-1] == ord("\n")]
    are_digits = ((firsts >= ord("0")) & (firsts <= ord("9"))).all()
    return not are_digits and bool(re.search(rf"\n{_DOUBTFUL_START.pattern}", text))


def _body(rows: Rows, layout: Layout) -> Rows:
    """The rows of data, without the comments, rules and empty rows among them."""
    lines, numbers = rows.lines[layout.start : layout.end], rows.numbers[layout.start : layout.end]
    if _any_doubtful_start(lines):

        def is_data(row: int) -> bool:
            return not (
                is_comment(lines[row], layout.comment_marks) or is_filler(rows.cells(layout.start + row))
            )

        kept = [row for row, line in enumerate(lines) if not _DOUBTFUL_START.match(line) or is_data(row)]
        lines, numbers = [lines[row] for row in kept], [numbers[row] for row in kept]
    return Rows(lines, numbers, rows.separator, rows.written_separator)
