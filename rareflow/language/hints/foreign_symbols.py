"""Symbols of other languages and of print, and what to write in their place."""

from __future__ import annotations

import re
import unicodedata

from rareflow.errors import ModelError
from rareflow.language.text.scanner import Token
from rareflow.language.text.source import Source

_COMMENT = "a comment starts with #"
_REMEDIES = {
    symbol: remedy
    for symbols, remedy in {
        "&& & ∧": "write 'and'",
        "|| ∨": "write 'or'",
        "|": "write 'or' between conditions, and abs(...) for an absolute value",
        "! ¬": f"write 'not' before a condition, or gamma_function(n + 1) for a factorial; {_COMMENT}",
        "=<": "write <=",
        "=>": "write >=",
        "<> ~= /=": "write != for 'not equal'",
        "===": "write ==",
        ":= ←": "write = for a definition",
        "≈": "write ~ for a random input, and = for a definition",
        "+= -= *=": "a name keeps its value: give the new one another name, or use sum(... for i in 0..9)",
        "//": f"{_COMMENT}, and whole division is floor(a / b)",
        "/*": _COMMENT,
        "%": f"write 5% as 0.05; a remainder is a - b * floor(a / b); {_COMMENT}",
        "+/- +- ±": "an uncertain value is a random input, as in R ~ Normal(mean=300, std=30)",
        "... …": "a range has two dots, as in 0..7; to continue a line, end it with an operator",
        ".* ./ .^": "leave out the dot: operators act on each component of a vector",
        ";": "each statement has its own line, with no mark at its end; commas separate values",
        ":": "a range is 0..7, an interval [0, 20], and a keyword argument mean=3",
        "?": "write where(condition, a, b)",
        "{ }": "round brackets group, and square ones make a list",
        "\\": "a statement continues by itself inside brackets, or after an operator or a comma",
        "°": "angles are in radians: write radians(30)",
        "√": "write sqrt(...)",
        "∞": "write inf",
        "∑": "write sum(x), or sum(x[i] for i in 0..9)",
        "∈": "write 'in'",
        "`": "copy the model without the backticks around it",
        "\x1b": "it starts a terminal's colour code: copy the text without colours",
        "\u00ad": "it is invisible, and may stand for a minus sign: delete it, or type -",
        "\ufffd": "the file's encoding was lost here: type the character again, and save as UTF-8",
    }.items()
    for symbol in symbols.split()
}
_SUPERSCRIPT = re.compile("[⁰¹²³⁴-⁹⁺⁻]+")
_SUBSCRIPT = re.compile("[₀-₉]+")


def explain(token: Token, previous: Token | None, source: Source) -> ModelError:
    first, span = token.text[0], source.span(token)
    attached = previous if previous and previous.end == token.start else None
    if first in "'’′" and attached and attached.kind == "NUMBER":
        return ModelError("syntax", "a number cannot hold an apostrophe", "write 20000 or 20_000", span)
    if first in "'’′" and attached and attached.kind in ("NAME", ")"):
        hint = "spell it out, as in f_prime; a derivative by time is stated as in: rate x = v"
        return ModelError("syntax", "a name cannot hold a prime", hint, span)
    if first in "“”„‘’«»":
        return ModelError("smart-quote", "this is a typographic quote", 'type a straight one: "', span)
    if first in "\"'":
        return ModelError(
            "unclosed-string", "this string is not closed", f"end it with {first} on this line", span
        )
    if token.text == ".":
        hint = "functions need no prefix: write exp(x), not np.exp(x); a name holds letters, digits and _"
        return ModelError("syntax", "a dot has no meaning here", hint, span)
    base = attached.text if attached and attached.kind in ("NAME", "NUMBER") else "x"
    if raised := _SUPERSCRIPT.match(token.text):
        return ModelError("syntax", "a superscript is not a power", f"write {base}^{_plain(raised[0])}", span)
    if lowered := _SUBSCRIPT.match(token.text):
        digits = _plain(lowered[0])
        hint = f"write {base}_{digits} for a name, or {base}[{digits}] for a component"
        return ModelError("syntax", "a name cannot hold a subscript digit", hint, span)
    symbol = token.text if token.text in _REMEDIES else first
    shown = f"'{symbol}'" if symbol.isprintable() else "a hidden character"
    if not symbol.isascii():
        shown += f" (U+{ord(symbol):04X} {unicodedata.name(symbol, 'unnamed').lower()})"
    return ModelError("syntax", f"{shown} is not part of the language", _REMEDIES.get(symbol), span)


def _plain(digits: str) -> str:
    return unicodedata.normalize("NFKC", digits).replace("−", "-")
