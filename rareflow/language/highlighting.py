"""Highlighting of `.rare` text with Pygments, which the parser itself never imports."""

from __future__ import annotations

from collections.abc import Iterable

from pygments.lexer import RegexLexer, bygroups
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

from rareflow.language.meaning.values import CONSTANTS, LAWS, SOLVERS
from rareflow.language.text.scanner import DEPENDENCE, NUMBER, RESERVED, STATEMENT_WORDS
from rareflow.model.expressions.functions import FUNCTIONS


def _one_of(words: Iterable[str]) -> str:
    return rf"(?:{'|'.join(sorted(words))})\b"


class RareLexer(RegexLexer):  # type: ignore[misc]
    name = "Rareflow"
    aliases = ["rare", "rareflow"]
    filenames = ["*.rare"]

    # A built-in is marked only where it is called, since a user's own name may hide it.
    tokens = {
        "root": [
            (r"#.*", Comment.Single),
            (rf"^([ \t]*)({_one_of(STATEMENT_WORDS)})(?=[ \t]+[^\s=~])", bygroups(Whitespace, Keyword)),
            (rf"^([ \t]*)({_one_of(DEPENDENCE)})(?=[ \t]*\()", bygroups(Whitespace, Keyword)),
            (r"\n|[^\S\n]+", Whitespace),
            (r"\"[^\"\n]*\"|'[^'\n]*'", String),
            (_one_of(["true", "false", *CONSTANTS]), Keyword.Constant),
            (_one_of(RESERVED), Operator.Word),
            (rf"{_one_of(LAWS)}(?=[ \t]*\()", Name.Class),
            (rf"{_one_of([*FUNCTIONS, *SOLVERS])}(?=[ \t]*\()", Name.Builtin),
            (r"\.\.|[-+*/@^<>=!~−×·≤≥≠]+", Operator),
            (NUMBER, Number),
            (r"[^\W\d][\w\u0300-\u036f]*", Name),
            (r"[()\[\],]", Punctuation),
            (r".", Text),
        ]
    }
