"""A model's text: reading it from a file, and pointing into it."""

from __future__ import annotations

import bisect
import codecs
import itertools
import os
import re
from pathlib import Path
from typing import Protocol

from rareflow.errors import ModelError, Span, did_you_mean
from rareflow.language.text import limits

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_END = re.compile("\r{0,2}\n|[\r\v\x85\u2028\u2029]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a]")
_STRING_OR_INVISIBLE = re.compile("(\"[^\"\n]*\"|'[^'\n]*')|[\u200b-\u200f\u2060\ufeff]")
_DOCUMENTS = ("{\\rtf", "%PDF-", "PK\x03\x04")


class Stretch(Protocol):
    """Anything with a place in the text."""

    @property
    def start(self) -> int: ...

    @property
    def end(self) -> int: ...


class Source:
    """The text as its author sees it: one kind of line end, and nothing invisible outside strings."""

    def __init__(self, text: str, path: str) -> None:
        if len(text) > limits.FILE_BYTES:
            raise _too_large(path)
        # DOS editors end a file with Ctrl-Z.
        text = text.rstrip("\x1a")
        if text.startswith(_DOCUMENTS):
            raise _not_text(path)
        if control := _CONTROL.search(text):
            line = len(_LINE_END.findall(text, 0, control.start())) + 1
            raise _not_text(path, f"is a binary file: line {line} holds the control character {control[0]!r}")
        self.path = path
        self.text = _STRING_OR_INVISIBLE.sub(lambda found: found[1] or "", _LINE_END.sub("\n", text))
        self._lines = self.text.split("\n")
        self._starts = list(itertools.accumulate((len(line) + 1 for line in self._lines), initial=0))

    def span(self, first: Stretch, last: Stretch | None = None) -> Span:
        """The place of `first`, or of all from `first` to `last`, cut at the end of its first line."""
        row = bisect.bisect_right(self._starts, first.start) - 1
        line, column = self._lines[row], first.start - self._starts[row]
        length = min((last or first).end - first.start, len(line) - column)
        return Span(self.path, row + 1, column + 1, max(1, length), line)

    def excerpt(self, first: Stretch, last: Stretch | None = None) -> str:
        """What was written there, short enough for a message."""
        text = " ".join(self.text[first.start : (last or first).end].split())
        return text if len(text) <= 60 else f"{text[:57]}..."


def read(path: str) -> str:
    """The text of a file, in whichever encoding its editor chose."""
    if os.path.isdir(path):
        raise ModelError("not-a-file", f"'{path}' is a folder", "give the path of a .rare file")
    try:
        with open(path, "rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    if len(data) > limits.FILE_BYTES:
        raise _too_large(path)
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if marked is None and max(even, odd) < len(data) / 10:
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        return "".join(map(_decode_line, lines))
    try:
        return data.decode(marked or ("utf-16-le" if odd > even else "utf-16-be"))
    except UnicodeDecodeError:
        raise _not_text(path) from None


def _decode_line(line: bytes) -> str:
    """Line by line, so that one comment from an old editor leaves the Greek names elsewhere intact."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        code, mark, comment = line.partition(b"#")
        return _decode_line(code) + _windows(mark + comment) if mark else _windows(line)


def _windows(data: bytes) -> str:
    return data.decode("cp1252", errors="replace")


def _unreadable(path: str, error: Exception) -> ModelError:
    if "\n" in path:
        hint = "load() takes the path of a file, and parse() the text of a model"
        return ModelError("missing-file", "this is a text, not a path", hint)
    if not isinstance(error, FileNotFoundError):
        reason = getattr(error, "strerror", None) or error
        return ModelError("unreadable-file", f"cannot read '{path}': {reason}")
    try:
        neighbours = [entry.name for entry in Path(path).parent.iterdir() if ".rare" in entry.name]
    except OSError:
        neighbours = []
    return ModelError("missing-file", f"there is no file '{path}'", did_you_mean(Path(path).name, neighbours))


def _too_large(path: str) -> ModelError:
    return ModelError("too-large", f"'{path}' is larger than the limit of {limits.FILE_BYTES:,} bytes")


def _not_text(path: str, cause: str = "is a binary file or a formatted document") -> ModelError:
    hint = "a model is plain text: save it from a text editor, as UTF-8"
    return ModelError("not-text", f"'{path}' {cause}", hint)
