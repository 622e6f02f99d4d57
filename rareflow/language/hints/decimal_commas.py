"""Commas that may be part of a number, as in `1,5` or `20,000`."""

from __future__ import annotations

import re

from rareflow.errors import ModelError
from rareflow.language.text.scanner import Token
from rareflow.language.text.source import Source

_BEFORE = re.compile(r"(?<![\w.,])(?<![0-9][eE][-+])[0-9][0-9.,]*$|(?<=[^0-9],)[0-9][0-9.,]*$")
_AFTER = re.compile(r"[0-9]+(?:[.,][0-9]+)*(?:[eE][-+−]?[0-9]+)?")
_DECIMAL = re.compile(r"(?:[0-9]+|[1-9][0-9]{0,2}(?:\.[0-9]{3})+),[0-9]+(?:[eE].+)?")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]+)?")
_LONGEST_NUMBER = 40


def inside_number(comma: Token, source: Source, *, separates: bool = False) -> ModelError | None:
    """The error for a comma that reads as part of a number. `separates`: a separator could stand here."""
    before = _BEFORE.search(source.text, max(0, comma.start - _LONGEST_NUMBER), comma.start)
    after = _AFTER.match(source.text, comma.end, comma.end + _LONGEST_NUMBER)
    if comma.kind != "," or not (before and after):
        return None
    written = f"{before[0]},{after[0]}"
    readings = [written.replace(".", "").replace(",", ".")] if _DECIMAL.fullmatch(written) else []
    readings += [written.replace(",", "")] if _THOUSANDS.fullmatch(written) else []
    if not readings:
        return None
    span = source.span(Token("NUMBER", written, before.start(), after.end()))
    remedy = f"write {' or '.join(readings)}"
    if separates:
        hint = f"{remedy}; for separate values, put a space after the comma"
        return ModelError("decimal-comma", f"'{written}' may be one number or several", hint, span)
    hint = f"{remedy}: numbers take a decimal point, and no comma"
    return ModelError("decimal-comma", f"'{written}' has a comma inside a number", hint, span)


def refuse_doubtful(tokens: list[Token], source: Source, *, any_count: bool) -> None:
    """Refuse a comma between one pair of brackets that parses as a separator but looks like none.

    `0,05` never holds two values. Where any count of values would pass, as in `max(1,5, R)`,
    spaces after the other commas also give a decimal comma away.
    """
    commas = [token for token in tokens if token.kind == ","]
    spaced = any_count and any(source.text[comma.end].isspace() for comma in commas)
    for comma in commas:
        following = source.text[comma.end : comma.end + 2]
        doubtful = following[0].isdigit() and (spaced or (following[0] == "0" and following.isdigit()))
        if doubtful and (error := inside_number(comma, source, separates=True)):
            raise error


def refuse_surplus(tokens: list[Token], source: Source) -> None:
    """Where there are too many values, blame a decimal comma if there is one."""
    for token in tokens:
        if error := inside_number(token, source):
            raise error
