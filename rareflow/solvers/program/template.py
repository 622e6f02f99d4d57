"""Numbers into a deck or a command line: `{E}`, `{E:12.5e}`, `{x[3]}`. Other braces stay as they are."""

from __future__ import annotations

import codecs
import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rareflow.errors import ModelError, did_you_mean

PLACEHOLDER = re.compile(r"\{(?P<name>[^\W\d]\w*)(?:\[(?P<index>\d+)\])?(?::(?P<format>[^{}\r\n]*))?\}")
_SHOWN_PLACEHOLDERS = 12
# CalculiX reads so many characters of a number and drops the rest, which may be its exponent.
_WIDEST_NUMBER = 20
_WIDE_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


@dataclass(frozen=True)
class Template:
    """A file's text, decoded so that encoding gives back every byte, whatever its encoding and line ends."""

    text: str
    encoding: str

    @classmethod
    def of(cls, contents: bytes, even_binary: bool) -> Template | None:
        """None for a file that has nothing to fill, or is binary."""
        try:
            encoding = _WIDE_ENCODINGS.get(contents[:2], "utf-8")
            text = contents.decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "strict")
        except UnicodeDecodeError:
            return None
        return cls(text, encoding) if (even_binary or "\0" not in text) and PLACEHOLDER.search(text) else None

    def filled(self, values: Mapping[str, Any]) -> bytes:
        return fill(self.text, values).encode(self.encoding, errors="surrogateescape")


def fill(text: str, values: Mapping[str, Any]) -> str:
    """The text with its numbers. A whole vector is written with spaces between its components."""
    return PLACEHOLDER.sub(lambda at: " ".join(_written(at, values)) if at["name"] in values else at[0], text)


def fill_word(word: str, values: Mapping[str, Any]) -> list[str]:
    """As `fill`, but a vector that is a whole word of the command gives one word for each component."""
    at = PLACEHOLDER.fullmatch(word)
    return _written(at, values) if at and at["name"] in values else [fill(word, values)]


def bare_names(texts: Iterable[str]) -> frozenset[str]:
    """The names of the placeholders that give no format."""
    return frozenset(at["name"] for text in texts for at in PLACEHOLDER.finditer(text) if not at["format"])


def check(texts: Mapping[str, str], keywords: Sequence[str], everywhere: str) -> None:
    """Refuse a call whose keywords and placeholders do not pair up. Each text is under its place's name."""
    found = [(at, place) for place, text in texts.items() for at in PLACEHOLDER.finditer(text)]
    names = {at["name"]: place for at, place in found}
    strangers = [name for name in names if name not in keywords]
    for keyword in keywords:
        if keyword not in names:
            listed = ", ".join(f"{{{name}}}" for name in list(names)[:_SHOWN_PLACEHOLDERS]) or "none"
            raise ModelError(
                "unused-keyword",
                f"{{{keyword}}} appears nowhere in {everywhere}, so the solver would never see '{keyword}'",
                did_you_mean(keyword, strangers) or f"its placeholders are: {listed}",
            )
    folded = {keyword.lower(): keyword for keyword in keywords}
    for name in strangers:
        close = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.7)
        if close and not any(_belongs_to_deck(name, text) for text in texts.values()):
            raise ModelError(
                "unknown-placeholder",
                f"{{{name}}} in {names[name]} is not a keyword of this call, so it would stay as it is",
                f"did you mean {{{folded[close[0]]}}}?",
            )
    for at, _ in found:
        if at["name"] in keywords:
            _format(0.0, at)


def refuse_shell_variables(text: str, keywords: Sequence[str], place: str) -> None:
    """Filled, `${x}` becomes `$6.09`, which a shell reads as `.09`."""
    for at in PLACEHOLDER.finditer(text):
        if at["name"] in keywords and text[at.start() - 1 : at.start()] == "$":
            raise ModelError(
                "bad-placeholder",
                f"${at[0]} in {place} looks like a shell's variable, but would be filled as a placeholder",
                f"rename the keyword '{at['name']}', or write ${at['name']} there",
            )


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
        return format(number, form) if form else _fitted(number)
    except ValueError:
        raise ModelError(
            "bad-placeholder",
            f"{at[0]} cannot write the number {number!r}",
            "formats are Python's, such as {E:12.5e}, or {n:d} for a whole number",
        ) from None


def _fitted(number: float) -> str:
    """The shortest form that reads back as this number, or else as many of its digits as fit.

    It has an exponent only where Python writes one, as not every program can read exponents.
    """
    text = str(number)
    if len(text) <= _WIDEST_NUMBER or isinstance(number, int):
        return text
    if "e" not in text:
        return f"{number:.{_WIDEST_NUMBER - text.index('.') - 1}f}"
    decimals = len(text.partition(".")[2].partition("e")[0])
    forms = (re.sub(r"(?<=e[-+])0", "", f"{number:.{kept}e}") for kept in range(decimals, 0, -1))
    return next(form for form in forms if len(form) <= _WIDEST_NUMBER)
