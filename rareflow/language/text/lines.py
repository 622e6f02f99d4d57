"""Lines to statements: where each ends, and whether its first word is a keyword."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from rareflow.language.text.scanner import DEPENDENCE, STATEMENT_WORDS, Token

BRACKETS = {"(": 1, "[": 1, ")": -1, "]": -1}
OPERATORS = frozenset({"+", "-", "*", "/", "@", "^", "**", "<", "<=", ">", ">=", "==", "!=", "and", "or"})
_DECLARING = {"data", "param", "time", "space", "state", "level", "extern"}
_UNFINISHED = OPERATORS | {",", "=", "~", "..", "not", "when"}


@dataclass
class StatementTokens:
    tokens: list[Token] = field(default_factory=list)
    # The names that it seems to declare, known even if it does not parse.
    names: list[Token] = field(default_factory=list)


def statements(lines: Sequence[list[Token]]) -> Iterator[StatementTokens]:
    current, depth = StatementTokens(), 0
    for line in lines:
        if current.tokens and not _continues(current.tokens[-1], depth, line):
            yield current
            current, depth = StatementTokens(), 0
        if not current.tokens:
            current.names += _declared(line)
            line = [line[0]._replace(kind=line[0].text), *line[1:]] if _opens_with_keyword(line) else line
        elif depth <= 0 and current.tokens[0].kind == "NAME" and _sign(line):
            current.names.append(line[0])
        current.tokens += line
        depth += _balance(line)
    if current.tokens:
        yield current


def _continues(last: Token, depth: int, line: list[Token]) -> bool:
    """A line that can only start a statement does so, or one open bracket would swallow the file."""
    if last.text == "\\":
        return True
    if depth <= 0 and last.kind not in _UNFINISHED:
        # Joined only so that the error can name the cause, once.
        return line[0].kind in ("(", ")", "]") and _balance(line) < 0
    if line[0].text in STATEMENT_WORDS and line[1:] and line[1].kind in ("NAME", "NUMBER", "STRING", "when"):
        return False
    sign = _sign(line)
    if sign is None:
        return True
    could_be_keyword = sign is line[1] and sign.kind == "="
    return could_be_keyword and (last.kind in (",", "(") or line[-1].kind == "," or _balance(line) < 0)


def _opens_with_keyword(line: list[Token]) -> bool:
    if line[0].text not in STATEMENT_WORDS:
        return False
    sign = _sign(line)
    if sign and line[0].text == "observe" and sign.kind == "~" and sign is not line[1]:
        # observe[3] ~ ... declares a vector, and observe [3] ~ ... is a measurement.
        return line[0].end < line[1].start or line[4:5] != [sign] or "." in line[2].text
    return sign is None


def _sign(line: list[Token]) -> Token | None:
    """The `=` or `~` of a line that starts as `a =`, `a[...] ~` or `a(...) =`."""
    if line[0].kind != "NAME":
        return None
    depth = 0
    for position, token in enumerate(line[1:]):
        if depth == 0 and (position or token.kind not in ("(", "[")):
            return token if token.kind in ("=", "~") else None
        depth += BRACKETS.get(token.kind, 0)
    return None


def _declared(line: list[Token]) -> list[Token]:
    """Generous with a line that will not parse, such as `let a = 1` or `a, b = 1, 2`."""
    if line[0].text in DEPENDENCE and line[1:] and line[1].kind == "(":
        return []
    if _sign(line):
        return [line[0], *(name for stop, name in zip(line, line[1:]) if stop.text == ";")]
    if line[0].text in STATEMENT_WORDS - _DECLARING:
        return []
    names = []
    for token in line[line[0].text in STATEMENT_WORDS :]:
        if token.kind not in ("NAME", ","):
            break
        names.append(token)
    return names


def _balance(line: list[Token]) -> int:
    return sum(BRACKETS.get(token.kind, 0) for token in line)
