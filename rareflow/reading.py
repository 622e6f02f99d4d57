"""A user's file as bytes and as text, for models and for tables of data alike."""

from __future__ import annotations

import codecs
import os
from collections.abc import Callable
from pathlib import Path

from rareflow.errors import ModelError, did_you_mean

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# So many bytes show whether a text has two for each character.
_TELLING_BYTES = 2**16


def read_bytes(path: str, most: int, suffix: str = "") -> bytes:
    """At most so many. If there is no such file, one with this in its name may have been meant."""
    try:
        with open(path, "rb") as file:
            # A pipe has no size.
            data = file.read(most + 1) if os.fstat(file.fileno()).st_size <= most else None
    except FileNotFoundError:
        raise ModelError("missing-file", f"there is no file '{path}'", _meant(Path(path), suffix)) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError("unreadable-file", f"cannot read '{path}': {reason}") from None
    if data is None or len(data) > most:
        raise too_large(path, most)
    return data


def too_large(path: str, most: int) -> ModelError:
    return ModelError("too-large", f"'{path}' is larger than the limit of {most:,} bytes")


def _meant(path: Path, suffix: str) -> str | None:
    try:
        return did_you_mean(
            path.name, [entry.name for entry in path.parent.iterdir() if suffix in entry.name]
        )
    except OSError:
        return None


def decoded(data: bytes, narrow: Callable[[bytes], str]) -> str | None:
    """UTF-16 or UTF-32, or else what `narrow` makes of it. None if it is no text."""
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    start = data[:_TELLING_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if marked is None and max(even, odd) <= len(start) / 10:
        return narrow(data.removeprefix(codecs.BOM_UTF8))
    try:
        return data.decode(marked or ("utf-16-le" if odd > even else "utf-16-be"))
    except UnicodeDecodeError:
        return None


def windows_text(data: bytes) -> str:
    return data.decode("cp1252", errors="replace")
