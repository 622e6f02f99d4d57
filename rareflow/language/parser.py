"""A whole file to a `Model`, or to all of its errors."""

from __future__ import annotations

import os
from pathlib import Path

from rareflow.errors import ModelError, RareflowError, Span
from rareflow.language import syntax
from rareflow.language.meaning.names import AlreadyReported, Names
from rareflow.language.meaning.statements import StatementReader
from rareflow.language.meaning.values import NamedLaw
from rareflow.language.text import limits, lines, scanner
from rareflow.language.text.source import Source, read
from rareflow.model.builder import Model, declarations
from rareflow.model.in_time.states import require_updates
from rareflow.model.statements.design import require_events


def load(path: str | os.PathLike[str]) -> Model:
    """The model in a `.rare` file.

    Args:
        path: The file. A solver's files are relative to it.

    Raises:
        ModelError: If the file cannot be read; or for its first error, with the later ones in `others`.

    Examples:
        >>> model = rf.load("examples/roof_truss.rare")
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError("wrong-type", f"load() takes the path of a file, not a {type(path).__name__}")
    return parse(read(os.fspath(path)), path)


def parse(text: str, path: str | os.PathLike[str] | None = None) -> Model:
    r"""The model in a text.

    Args:
        text: The statements, as in a `.rare` file.
        path: What to call the text in messages. A solver's files are relative to it.

    Raises:
        ModelError: For the first error, with the later ones in its `others`.

    Examples:
        >>> lines = ["load ~ Gumbel(mean=100, cov=0.2)", "failure when load > 250"]
        >>> model = rf.parse("\n".join(lines))
    """
    if not isinstance(text, str):
        hint = "load() reads a file"
        raise ModelError("wrong-type", f"parse() takes a text, not a {type(text).__name__}", hint)
    source = Source(text, "<text>" if path is None else os.fspath(path))
    statements = list(lines.statements(scanner.scan(source)))
    names = Names(source, (name for statement in statements for name in statement.names))
    tokens = [token for statement in statements for token in statement.tokens]
    reader = StatementReader(source, names, None if path is None else Path(path).parent, tokens)
    declared = declarations(reader.model)
    declared.source, declared.path = source.text, None if path is None else source.path

    errors: dict[tuple[Span | None, str], RareflowError] = {}
    for statement in statements:
        try:
            reader.add(syntax.tree(statement.tokens, source))
            continue
        except AlreadyReported:
            pass
        except ModelError as error:
            for each in (error, *error.others):
                errors.setdefault((each.span, each.code), _with_caller(each, statement, source))
        names.failed.update(name.text for name in statement.names)
        if len(errors) >= limits.ERRORS or reader.expressions.expanded > limits.EXPANSION:
            break
    if not errors:
        for value in names.values.values():
            if isinstance(value, NamedLaw) and not value.used:
                unused = reader.expressions.misplaced_law(value)
                errors[unused.span, unused.code] = unused
    if errors:
        raise _together(list(errors.values()))
    require_updates(declared)
    require_events(declared)
    return reader.model


def _with_caller(error: RareflowError, statement: lines.StatementTokens, source: Source) -> RareflowError:
    """An error in the body of a function also names the line that called it."""
    line = source.span(statement.tokens[0]).line
    if error.span and error.span.line < line and error.code != "equals-for-tilde":
        error.hint = "\n".join(filter(None, [error.hint, f"it is reached from the call on line {line}"]))
    return error


def _together(errors: list[RareflowError]) -> RareflowError:
    errors.sort(key=lambda error: (error.span.line, error.span.column) if error.span else (0, 0))
    for error in errors:
        error.others = []
    errors[0].others = errors[1 : limits.ERRORS]
    return errors[0]
