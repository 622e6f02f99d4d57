"""One sheet of an xlsx workbook as rows of text, which are then read as those of any file."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from typing import Any

from rareflow.data import limits
from rareflow.data.options import ReadingOptions
from rareflow.data.rows import INNER_SEPARATOR, Rows
from rareflow.data.table import shown
from rareflow.errors import ModelError, did_you_mean
from rareflow.reading import too_large


def sheet_rows(data: bytes, source: str, options: ReadingOptions) -> Rows:
    try:
        import openpyxl
    except ImportError:
        hint = 'install the excel extra: pip install "rareflow[excel]"; or save the sheet as CSV'
        raise ModelError("missing-package", "a workbook needs openpyxl", hint) from None
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > limits.FILE_BYTES:
            raise too_large(source, limits.FILE_BYTES)
        with warnings.catch_warnings():
            # Of styles and extensions that it cannot keep.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            lines = _lines(_chosen(book.worksheets, source, options.sheet), source)
    except ModelError:
        raise
    except Exception as error:  # A damaged archive fails in whichever parser meets the damage.
        message = f"'{source}' is not an xlsx workbook that can be read: {error}"
        raise ModelError("not-text", message, "save it again, as xlsx or as CSV") from None
    return Rows(lines[options.skip :], range(options.skip + 1, len(lines) + 1), INNER_SEPARATOR)


def _chosen(sheets: list[Any], source: str, wanted: str | int | None) -> Any:
    by_name = {sheet.title: sheet for sheet in sheets}
    listed = f"its sheets are {', '.join(map(shown, by_name))}"
    if wanted is None:
        used = [sheet for sheet in sheets if any(any(row) for row in _values(sheet))]
        if len(used) > 1:
            message = f"'{source}' has {len(used)} sheets with something in them"
            raise ModelError("data-ambiguous", message, f"name one with sheet=; {listed}")
        return (used or sheets)[0]
    if str(wanted) in by_name:
        return by_name[str(wanted)]
    if isinstance(wanted, int) and wanted < len(sheets):
        return sheets[wanted]
    message = f"'{source}' has no sheet {shown(str(wanted))}"
    raise ModelError("data-column", message, did_you_mean(str(wanted), by_name) or listed)


def _values(sheet: Any) -> Any:
    # Some programs state a size that is not the sheet's.
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=True)


def _lines(sheet: Any, source: str) -> list[str]:
    rows = []
    for values in _values(sheet):
        cells = list(map(_text, values))
        while cells and not cells[-1]:
            cells.pop()
        rows.append((len(cells), INNER_SEPARATOR.join(cells)))
        limits.require_size(source, len(rows), len(cells))
    width = max((count for count, _ in rows), default=0)
    return [line + INNER_SEPARATOR * (width - max(count, 1)) for count, line in rows]


def _text(value: object) -> str:
    text = "" if value is None else " ".join(str(value).split())
    # A number that was stored as one leaves no doubt, so it must not look like 1.234.
    return f"{text}0" if isinstance(value, float) and re.search(r"\.[0-9]{3}$", text) else text
