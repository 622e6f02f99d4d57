"""A text as rows of cells: which character sets them apart, and where quotes protect it."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rareflow.data import limits
from rareflow.data.cells import is_number
from rareflow.data.options import ReadingOptions
from rareflow.errors import ModelError

# Sets apart the cells of rows that have lost their quotes. No text that is read may hold it.
INNER_SEPARATOR = "\x1f"
COMMENT_MARKS = ("#", "%", "//")
# So many lines, beside comments, show how a table is laid out.
TELLING_LINES = 1000
# Numbers and plain words do not hold these, so one is taken if it is in this share of the likely rows.
_RARE_SEPARATORS, _RARE_SHARE = "\t;|", 0.5
_UNGROUPED = re.compile(r"[-+−]?[0-9]*[.,]?[0-9]+\.?(?:[eEdD][-+]?[0-9]+)?")
_AT_MOST_ONE_COMMA = re.compile(r"\s*[-+−]?[0-9]+(?:,[0-9]+(?:[eE][-+]?[0-9]+)?)?\s*")
_COMMENT_AT_END = re.compile(r"(?<=\S)[ \t]+#(?:[ \t].*)?$", re.MULTILINE)


@dataclass
class Rows:
    """Lines in which every separator parts two cells, and the number that each has in its file."""

    lines: list[str]
    numbers: Sequence[int]
    # None for runs of spaces and tabs.
    separator: str | None
    # As the file has it.
    written_separator: str | None = None

    def cells(self, row: int) -> list[str]:
        return [cell.strip() for cell in self.lines[row].split(self.separator)]


def rows_of(text: str, source: str, options: ReadingOptions) -> Rows:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    limits.require_size(source, text.count("\n") - TELLING_LINES)
    lines, first = text.rstrip("\n").split("\n")[options.skip :], options.skip + 1
    separator = options.separator or _separator(lines, first, source, options.decimal)
    if separator == " " and "#" in text:
        lines = _COMMENT_AT_END.sub("", "\n".join(lines)).split("\n")
    if '"' not in text:
        return Rows(lines, range(first, first + len(lines)), separator.strip(" ") or None, separator)
    records = list(_unquoted(lines, first, separator, source))
    return Rows([line for _, line in records], [number for number, _ in records], INNER_SEPARATOR, separator)


def _reader(lines: Sequence[str], separator: str) -> Iterator[list[str]]:
    # A quote in a comment opens nothing.
    tidy = (line.replace('"', "") if line.count('"') % 2 and line[0] in "#%" else line for line in lines)
    if separator == " ":
        tidy = (line.replace("\t", " ").strip() for line in tidy)
    return csv.reader((f"{line}\n" for line in tidy), delimiter=separator, skipinitialspace=True)


def _unquoted(lines: Sequence[str], first: int, separator: str, source: str) -> Iterator[tuple[int, str]]:
    number = first
    try:
        for cells in _reader(lines, separator):
            line = INNER_SEPARATOR.join(cells)
            if "\n" in line and _swallows_rows(cells, separator):
                raise csv.Error
            yield number, line.replace("\n", " ")
            number += 1 + line.count("\n")
    except csv.Error:
        message = f"a quote in row {number} of '{source}' is not closed there"
        raise ModelError("data-layout", message, "delete it, or write it twice inside quotes") from None


def _swallows_rows(cells: Sequence[str], separator: str) -> bool:
    """A cell may run over several lines, but one that holds a whole row comes from a stray quote."""
    later = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
    return any(len(parts) >= len(cells) and any(map(is_number, map(str.strip, parts))) for parts in later)


def _telling(lines: Sequence[str]) -> list[tuple[int, str]]:
    """With their places. Comments count only where there is nothing else: they may be rows, as #1;35 is."""
    start = [(place, line) for place, line in enumerate(lines[: 10 * TELLING_LINES]) if line.strip()]
    plain = [(place, line) for place, line in start if not line.lstrip().startswith(COMMENT_MARKS)]
    return (plain if any(re.search("[0-9]", line) for _, line in plain) else start)[:TELLING_LINES]


def _fit(lines: Sequence[str], separator: str) -> tuple[int, int, int]:
    """Of the rows with a number that have the commonest width: their count, that width, and their digits."""
    counts, digits = Counter[int](), Counter[int]()
    for line in lines:
        try:
            cells = [cell.strip() for cell in next(_reader([line], separator), [])]
        except csv.Error:
            continue
        if any(map(is_number, cells)):
            counts[len(cells)] += 1
            digits[len(cells)] += sum(len(cell) for cell in cells if _UNGROUPED.fullmatch(cell))
    width, count = counts.most_common(1)[0] if counts else (0, 0)
    return count, width, digits[width]


def _separator(lines: Sequence[str], first: int, source: str, decimal: str | None) -> str:
    telling = _telling(lines)
    sample = [line for _, line in telling]
    text, whole = "".join(sample).replace("\t", "\t "), _fit(sample, INNER_SEPARATOR)
    fits = {each: _fit(sample, each) if each in text else whole for each in (*_RARE_SEPARATORS, ",", " ")}
    most = max(count for count, _, _ in fits.values())
    rare = [each for each in _RARE_SEPARATORS if fits[each][1] > 1 and fits[each][0] >= _RARE_SHARE * most]
    if rare:
        return max(rare, key=lambda each: fits[each][0])
    if _has_only_decimal_commas(telling, first, source, decimal):
        return ";"
    if fits[" "][1] > 1 and fits[" "][2] > fits[","][2]:
        return " "
    # In a single column, the name may hold spaces and commas.
    return "," if fits[","][1] > 1 and fits[","][0] >= _RARE_SHARE * most else ";"


def _has_only_decimal_commas(
    telling: Sequence[tuple[int, str]], first: int, source: str, decimal: str | None
) -> bool:
    """Lines such as 39,4 are one number or two, and only a header or the user can tell."""
    numeric = [k for k, (_, line) in enumerate(telling) if _AT_MOST_ONE_COMMA.fullmatch(line)]
    paired = [k for k in numeric if "," in telling[k][1]]
    if not paired or len(numeric) <= _RARE_SHARE * (len(telling) - numeric[0]):
        return False
    header = telling[numeric[0] - 1][1] if numeric[0] else None
    if decimal == "," or (header is not None and "," not in header):
        return True
    # Whole numbers among them speak for one column, and cells such as NA for two.
    is_regular = len(paired) == len(numeric) or numeric[-1] - numeric[0] >= len(numeric)
    if is_regular and (decimal == "." or (header is not None and ", " not in header)):
        return False
    place, line = telling[paired[0]]
    raise ModelError(
        "data-ambiguous",
        f"'{line.strip()}' in row {first + place} of '{source}' could be one number or two",
        'write decimal="," for one with a decimal comma, or separator="," for two',
    )
