"""A model's text: reading it from a file, and pointing into it."""

from __future__ import annotations

import bisect
import itertools
import os
import re
from typing import Protocol

from rareflow.errors import ModelError, Span
from rareflow.language.text import limits
from rareflow.reading import decoded, read_bytes, too_large, windows_text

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
            raise too_large(path, limits.FILE_BYTES)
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
    if "\n" in path and not os.path.exists(path):
        hint = "load() takes the path of a file, and parse() the text of a model"
        raise ModelError("missing-file", "this is a text, not a path", hint)
    data = read_bytes(path, limits.FILE_BYTES, ".rare")
    text = decoded(data, lambda narrow: "".join(map(_decode_line, narrow.splitlines(keepends=True))))
    if text is None:
        raise _not_text(path)
    return text


def _decode_line(line: bytes) -> str:
    """Line by line, so that one comment from an old editor leaves the Greek names elsewhere intact."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        code, mark, comment = line.partition(b"#")
        return _decode_line(code) + windows_text(mark + comment) if mark else windows_text(line)


def _not_text(path: str, cause: str = "is a binary file or a formatted document") -> ModelError:
    hint = "a model is plain text: save it from a text editor, as UTF-8"
    return ModelError("not-text", f"'{path}' {cause}", hint)
