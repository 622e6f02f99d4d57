"""Errors as data: a code, a message, a hint and a place."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

_EXCERPT = 120


@dataclass(frozen=True)
class Span:
    """A stretch of one line of a model's text.

    Attributes:
        path: The file, or "<text>".
        line: The number of the line, from 1.
        column: That of the first character, from 1.
        length: The number of characters.
        text: The whole line.
    """

    path: str
    line: int
    column: int
    length: int
    text: str

    def render(self) -> list[str]:
        """The place, the line and a mark beneath the stretch, as lines of a message."""
        start = max(0, self.column - 1 - _EXCERPT // 2) if len(self.text) > _EXCERPT else 0
        shown = "".join(c if c.isprintable() else " " for c in self.text[start : start + _EXCERPT])
        before = shown[: self.column - 1 - start]
        marked = shown[len(before) : len(before) + self.length]
        gutter = " " * len(str(self.line))
        return [
            f"  {self.path}:{self.line}:{self.column}",
            f"  {self.line} | {shown.rstrip()}",
            f"  {gutter} | {' ' * display_width(before)}{'^' * max(1, display_width(marked))}",
        ]


class RareflowError(Exception):
    """The base of every error that rareflow raises. Printed, it shows all of its parts.

    Attributes:
        code: The kind of error, such as "unknown-name".
        message: What is wrong.
        hint: What to do about it, or None.
        span: The place in the model's text, with `path`, `line`, `column`, `length` and `text`; or None.
        others: Further errors found in the same pass over a file.

    Examples:
        >>> try:
        ...     rf.parse("failure when load > 3")
        ... except rf.RareflowError as error:
        ...     print(error.code, error.span.column)
        unknown-name 14
    """

    def __init__(self, code: str, message: str, hint: str | None = None, span: Span | None = None) -> None:
        super().__init__(code, message, hint, span)
        self.code = code
        self.message = message
        self.hint = hint
        self.span = span
        self.others: list[RareflowError] = []

    def at(self, span: Span | None) -> RareflowError:
        """Give the error a place, unless it has a more exact one already.

        Args:
            span: The place, or None to leave the error as it is.

        Returns:
            The error itself.

        Examples:
            >>> print(rf.ModelError("units", "the span is in feet").at(None))
            error[units]: the span is in feet
        """
        self.span = self.span or span
        return self

    def __str__(self) -> str:
        lines = [f"error[{self.code}]: {self.message}"]
        if self.span:
            lines += self.span.render()
        if self.hint:
            lines += [f"  {line}" for line in self.hint.splitlines()]
        return "\n\n".join(["\n".join(lines), *map(str, self.others)])


class ModelError(RareflowError):
    """A bad model or a bad call. The command line exits with 2.

    Examples:
        >>> try:
        ...     rf.Normal(mean=10, sd=2)
        ... except rf.ModelError as error:
        ...     print(error.message)
        Normal has no argument 'sd'
    """


class RunError(RareflowError):
    """The run failed, as when a solver crashes. The command line exits with 1.

    Examples:
        >>> m = rf.Model()
        >>> m.failure(rf.log(m.random("x", rf.Normal(0, 1))) > 1)
        >>> try:
        ...     rf.estimate(m, seed=1)
        ... except rf.RunError as error:
        ...     print(error.code)
        not-a-number
    """


def did_you_mean(name: str, known: Iterable[str]) -> str | None:
    """A hint that names the closest known word, if one is close."""
    folded = {word.lower(): word for word in known}
    close = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.6)
    return f"did you mean '{folded[close[0]]}'?" if close else None


def display_width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
