"""Text for a stream that lacks some of its characters, as Windows' code pages lack θ and β."""

from __future__ import annotations

import codecs
import sys
import unicodedata

# The name of an error handler, for `str.encode` and for streams.
SPELL_OUT = "rareflow.spell-out"
_SIGNS = {"±": "+/-", "·": "*", "×": "x", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "…": "...", "λ": "lambda"}


def legible(text: str) -> str:
    """The text as standard output can print it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text if text.isascii() else text.encode(encoding, SPELL_OUT).decode(encoding)


def _spelt(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    match unicodedata.name(character, "").split():
        case ["GREEK", "SMALL", "LETTER", name]:
            return name.lower()
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.capitalize()
    # An escape, not a question mark, so that two names stay two.
    return character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)
