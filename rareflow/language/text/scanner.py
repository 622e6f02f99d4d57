"""Text to tokens. What the language does not know becomes a STRAY token, for `slips` to explain."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from rareflow.errors import ModelError
from rareflow.language.text import limits
from rareflow.language.text.source import Source

RESERVED = frozenset({"and", "or", "not", "for", "in", "when", "true", "false"})
STATEMENT_WORDS = frozenset(
    {"model", "data", "param", "time", "space", "level", "extern", "failure", "observe", "estimate"}
    | {"state", "rate", "next", "target", "require", "minimize", "show"}
)
DEPENDENCE = ("corr", "spearman", "kendall", "gaussian_corr", "copula")
NUMBER = r"(?:[0-9]+(?:_[0-9]{3})*(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"

# What typesetting and input methods make of the operators. One character each, so places stay the same.
_TYPESET = str.maketrans(
    {
        **{chr(ord(plain) + 0xFEE0): plain for plain in "()[],.+-*/^=<>~#0123456789"},
        **dict.fromkeys("−‐‑‒–—", "-"),
        **dict.fromkeys("×·⋅∙∗", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("∼˜", "~"),
        **dict.fromkeys("⩽≦", "≤"),
        **dict.fromkeys("⩾≧", "≥"),
        "ˆ": "^",
    }
)
_SPELLED = {"≤": "<=", "≥": ">=", "≠": "!="}
_LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s≤≥≠])"
_TOKEN = re.compile(
    rf"""
      (?P<SKIP>[^\S\n]+|\#[^\n]*)
    | (?P<END>\n\s*)
    | (?P<STRING>"[^"\n]*"|(?<![\w)])'[^'\n]*')
    | (?P<NUMBER>{NUMBER})
    | (?P<NAME>{_LETTER}(?:{_LETTER}|[0-9])*+)
    | (?P<FOREIGN>\.\.\.|&&|\|\||//|/\*|=<|=>|<>|:=|[-+*/]=|===|~=|\+/-|\+-(?=\s)|\.[*/^])
    | (?P<SYMBOL>\.\.|\*\*|[<>=!]=|[-+*/@^<>=~,()\[\]≤≥≠])
    | (?P<STRAY>.)
    """,
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str  # NAME, NUMBER, STRING, STRAY, or the keyword or symbol itself
    text: str
    start: int
    end: int


def scan(source: Source) -> list[list[Token]]:
    """The tokens of each line that has any."""
    lines: list[list[Token]] = [[]]
    count = 0
    for token in _tokens(source.text):
        count += token.kind != "END"
        if count > limits.TOKENS:
            message = f"the file has more than the limit of {limits.TOKENS:,} names, numbers and symbols"
            raise ModelError("too-large", message, span=source.span(token))
        if token.kind == "END":
            lines.append([])
        else:
            lines[-1].append(token)
    return [line for line in lines if line]


def _tokens(text: str) -> Iterator[Token]:
    spellings: dict[str, str] = {}
    for found in _TOKEN.finditer(text.translate(_TYPESET)):
        kind, word, (start, end) = str(found.lastgroup), found[0], found.span()
        if kind == "SYMBOL":
            kind = word = _SPELLED.get(word, word)
        elif kind == "STRING":
            word = text[start:end]
        elif kind == "NAME" and not word.isidentifier():
            length = _identifier_length(word)
            if length:
                yield Token("NAME", word[:length], start, start + length)
            kind, word, start = "STRAY", word[length:], start + length
        elif kind == "NAME":
            word = word if word.isascii() else _spelling(word, spellings)
            kind = word if word in RESERVED else kind
        if kind != "SKIP":
            yield Token("STRAY" if kind == "FOREIGN" else kind, word, start, end)


def _identifier_length(word: str) -> int:
    if not word[0].isidentifier():
        return 0
    return len(list(itertools.takewhile(lambda letter: f"_{letter}".isidentifier(), word)))


def _spelling(word: str, spellings: dict[str, str]) -> str:
    """Names that look alike, such as micro and mu, are one name. It keeps the spelling it first had."""
    key = unicodedata.normalize("NFKC", word)
    return key if key.isascii() else spellings.setdefault(key, unicodedata.normalize("NFC", word))
