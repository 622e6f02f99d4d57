"""Tokens to a tree, by the grammar in `grammar/rare.lark`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import lark

from rareflow.errors import ModelError
from rareflow.language.hints import syntax_errors
from rareflow.language.text import limits
from rareflow.language.text.lines import BRACKETS
from rareflow.language.text.scanner import Token
from rareflow.language.text.source import Source


class Syntax:
    """One rule of the grammar, as found in the text."""

    __slots__ = ("children", "end", "kind", "start")

    def __init__(self, kind: str, children: list[Syntax | Token]) -> None:
        self.kind = str(kind)
        self.children = children
        self.start: int = children[0].start
        self.end: int = children[-1].end

    @property
    def parts(self) -> list[Syntax]:
        return [child for child in self.children if isinstance(child, Syntax)]

    @property
    def tokens(self) -> list[Token]:
        return [child for child in self.children if isinstance(child, Token)]

    @property
    def text(self) -> str:
        """Its own first token: a name, a number, or the operator."""
        return self.tokens[0].text


class _Language(NamedTuple):
    parser: lark.Lark
    terminals: dict[str, str]


def tree(tokens: Sequence[Token], source: Source) -> Syntax:
    _check_sizes(tokens, source)
    parser, terminals = _language()
    state = parser.parse_interactive("")
    position = 0
    try:
        for token in tokens:
            state.feed_token(lark.Token(terminals.get(token.kind, token.kind), token.text))
            # The tree holds our own token, which knows its place.
            state.parser_state.value_stack[-1] = token
            position += 1
        return state.feed_token(lark.Token("$END", ""))
    except lark.UnexpectedToken as error:
        expected = {word for word, name in terminals.items() if name in error.expected}
        raise syntax_errors.explain(tokens, position, expected, source) from None


@functools.cache
def _language() -> _Language:
    package = Path(__file__).resolve().parents[1]
    # A wheel has the grammar inside the package, and a checkout beside it.
    folder = package / "grammar" if (package / "grammar").is_dir() else package.parent / "grammar"
    grammar = (folder / "rare.lark").read_text(encoding="utf-8")
    tree_class: Any = Syntax
    parser = lark.Lark(grammar, parser="lalr", lexer="basic", keep_all_tokens=True, tree_class=tree_class)
    terminals = {terminal.pattern.value: terminal.name for terminal in parser.terminals}
    return _Language(parser, terminals | {kind: kind for kind in ("NAME", "NUMBER", "STRING")})


def _check_sizes(tokens: Sequence[Token], source: Source) -> None:
    depth = 0
    for token in tokens:
        depth += BRACKETS.get(token.kind, 0)
        if depth > limits.NESTING:
            message = f"brackets are nested past the limit of {limits.NESTING}"
            raise ModelError("too-large", message, "give the inner parts names", source.span(token))
        if token.kind == "NAME" and len(token.text) > limits.NAME_LENGTH:
            message = f"this name is longer than the limit of {limits.NAME_LENGTH} characters"
            raise ModelError("too-large", message, span=source.span(token))
        if token.kind == "NUMBER" and math.isinf(float(token.text)):
            message = "this number is past the largest float64, about 1.8e308"
            raise ModelError("too-large", message, "for infinity, write inf", source.span(token))
        if token.kind == "NUMBER" and not float(token.text) and token.text.lower().split("e")[0].strip("0._"):
            message = "this number is below the smallest float64, about 5e-324, and would be 0"
            raise ModelError("too-small", message, span=source.span(token))
