"""A file of data, whatever its name says that it is."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path

from rareflow.data import limits
from rareflow.data.options import ReadingOptions
from rareflow.data.rows import rows_of
from rareflow.data.table import Table
from rareflow.data.workbooks import sheet_rows
from rareflow.data.written import WrittenTable
from rareflow.errors import ModelError
from rareflow.reading import decoded, read_bytes, windows_text

_ARCHIVE = b"PK\x03\x04"
# The workbooks of Excel up to 2003, and documents.
_OTHER_FORMATS = (b"\xd0\xcf\x11\xe0", b"%PDF-", b"{\\rtf")
_CONTROL_CHARACTERS = [chr(code) for code in (*range(9), *range(0x0E, 0x20))]
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff]")


def read_table(path: Path, options: ReadingOptions) -> Table:
    source = str(path)
    if path.is_dir() or path.is_fifo():
        raise ModelError("not-a-file", f"'{source}' is not a file", "give the path of a table")
    data = read_bytes(source, limits.FILE_BYTES)
    if data.startswith(_ARCHIVE):
        rows = sheet_rows(data, source, options)
    elif options.sheet is not None:
        raise ModelError("arguments", f"sheet= is for a workbook, and '{source}' is not one")
    else:
        rows = rows_of(_text(data, source), source, options)
    return WrittenTable(rows, source, hashlib.sha256(data).hexdigest(), options)


def _text(data: bytes, source: str) -> str:
    text = None if data.startswith(_OTHER_FORMATS) else decoded(data, _narrow)
    # DOS programs end a file with Ctrl-Z.
    text = text and text.rstrip("\x1a")
    if text is None or any(character in text for character in _CONTROL_CHARACTERS):
        raise ModelError(
            "not-text", f"'{source}' is neither text nor an xlsx workbook", "save it as CSV or xlsx"
        )
    return text if text.isascii() else _INVISIBLE.sub("", text)


def _narrow(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return windows_text(data)
