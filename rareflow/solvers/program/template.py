"""Numbers into a deck or a command line: `{E}`, `{E:12.5e}`, `{x[3]}`. Other braces stay as they are."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any

from rareflow.errors import ModelError, did_you_mean

PLACEHOLDER = re.compile(r"\{(?P<name>[^\W\d]\w*)(?:\[(?P<index>\d+)\])?(?::(?P<format>[^{}\r\n]*))?\}")
_SHOWN_PLACEHOLDERS = 12


def fill(text: str, values: Mapping[str, Any]) -> str:
    """The text with its numbers. A whole vector is written with spaces between its components."""
    return PLACEHOLDER.sub(lambda at: " ".join(_written(at, values)) if at["name"] in values else at[0], text)


def fill_word(word: str, values: Mapping[str, Any]) -> list[str]:
    """As `fill`, but a vector that is a whole word of the command gives one word for each component."""
    at = PLACEHOLDER.fullmatch(word)
    return _written(at, values) if at and at["name"] in values else [fill(word, values)]


def check(text: str, keywords: Sequence[str], place: str) -> None:
    """Refuse a call whose keywords and placeholders do not pair up."""
    found = list(PLACEHOLDER.finditer(text))
    names = list(dict.fromkeys(at["name"] for at in found))
    strangers = [name for name in names if name not in keywords]
    for keyword in keywords:
        if keyword not in names:
            listed = ", ".join(f"{{{name}}}" for name in names[:_SHOWN_PLACEHOLDERS]) or "none"
            raise ModelError(
                "unused-keyword",
                f"{{{keyword}}} appears nowhere in {place}, so the solver would never see '{keyword}'",
                did_you_mean(keyword, strangers) or f"its placeholders are: {listed}",
            )
    folded = {keyword.lower(): keyword for keyword in keywords}
    for name in strangers:
        close = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.7)
        if close and not _belongs_to_deck(name, text):
            raise ModelError(
                "unknown-placeholder",
                f"{{{name}}} in {place} is not a keyword of this call, so it would stay as it is",
                f"did you mean {{{folded[close[0]]}}}?",
            )
    for at in found:
        if at["name"] in keywords:
            _format(0.0, at)


def _belongs_to_deck(name: str, text: str) -> bool:
    """SPICE and the shell use braces too, for names that the text itself defines."""
    return re.search(rf"\$\{{{name}\b|\b{name}\s*=(?!\s*\{{{name}\b)", text, re.IGNORECASE) is not None


def _written(at: re.Match[str], values: Mapping[str, Any]) -> list[str]:
    value = values[at["name"]]
    if at["index"] is not None:
        if not isinstance(value, list) or int(at["index"]) >= len(value):
            size = f"has {len(value)} components, from 0" if isinstance(value, list) else "is not a vector"
            raise ModelError("bad-placeholder", f"{at[0]} cannot be filled: '{at['name']}' {size}")
        value = value[int(at["index"])]
    return [_format(number, at) for number in (value if isinstance(value, list) else [value])]


def _format(number: float, at: re.Match[str]) -> str:
    form = at["format"] or ""
    if isinstance(number, bool) or (form.endswith("d") and float(number).is_integer()):
        number = int(number)
    try:
        return format(number, form)
    except ValueError:
        raise ModelError(
            "bad-placeholder",
            f"{at[0]} cannot write the number {number!r}",
            "formats are Python's, such as {E:12.5e}, or {n:d} for a whole number",
        ) from None
