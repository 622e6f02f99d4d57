"""The arguments of a call as written: their order, their number, and which one an error is about."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

from rareflow.errors import ModelError, Span, did_you_mean
from rareflow.language.hints import decimal_commas
from rareflow.language.syntax import Syntax
from rareflow.language.text.source import Source

_USAGE = {
    "log": "log(x) is the natural logarithm; another base is log(x) / log(10)",
    "where": "write where(condition, a, b)",
    "at": "write at(depth, t=10)",
    "at_least": "write at_least(2, a > 1, b > 1, c > 1)",
    "atan": "the angle of a point is atan2(y, x)",
    "quantile": "write quantile(R, 0.05)",
    "integral": "write integral(expression, x): it takes the coordinate's whole interval",
    "cumulative": "write cumulative(expression, t)",
    "maximum": "write maximum(expression, x) along a coordinate; Maximum(D, n=50) is a distribution",
    "minimum": "write minimum(expression, x) along a coordinate; Minimum(D, n=50) is a distribution",
    "Process": "write Process(Normal(mean=1, std=0.2), corr=exp(-lag(t) / 2))",
    "Field": "write Field(Normal(mean=1, std=0.2), corr=exp(-lag(x) / 2))",
    "python": 'write python("solver.py", "tip")',
    "command": 'write command("ccx beam", template="beam.inp")',
    "umbridge": 'write umbridge("http://localhost:4242", "forward")',
}
# The parser fills these in, or Python does.
_PRIVATE = ("directory", "self", "cls")


class Arguments:
    def __init__(self, name: str, written: Sequence[Syntax], source: Source, call: Syntax) -> None:
        self.name, self._source, self._call = name, source, call
        self.positional: list[Syntax] = []
        self.keywords: dict[str, Syntax] = {}
        for argument in written:
            if argument.kind == "keyword":
                key = argument.parts[0].text
                if key in self.keywords:
                    raise self._error(f"'{key}' is given twice", None, argument)
                self.keywords[key] = argument
            elif self.keywords:
                decimal_commas.refuse_surplus(
                    [token for token in call.tokens if token.end == argument.start], source
                )
                raise self._error(
                    "a value without a name follows a named one",
                    "name it, as in std=2; to compare, write ==",
                    argument,
                )
            else:
                self.positional.append(argument)

    def check_count(self, fewest: int, most: float, hint: str | None) -> None:
        count = len(self.positional)
        if count > most:
            decimal_commas.refuse_surplus(self._call.tokens, self._source)
        if not fewest <= count <= most:
            wanted = f"{fewest} argument{'s' * (fewest != 1)}" + " or more" * (most == float("inf"))
            wanted = f"{fewest} to {most} arguments" if fewest < most < float("inf") else wanted
            raise self._error(f"{self.name}() takes {wanted}, not {count}", hint, self._call)

    def check_keywords(self, known: Collection[str]) -> None:
        for key, keyword in self.keywords.items():
            if key not in known:
                hint = did_you_mean(key, known) or (f"it takes {', '.join(known)}" if known else None)
                hint = hint or _USAGE.get(self.name) or "pass the value without a name; to compare, write =="
                raise self._error(f"{self.name} takes no '{key}='", hint, keyword.parts[0])

    def check_signature(self, function: Callable[..., Any]) -> None:
        """Raise, in the language's own terms, what Python would raise as a TypeError."""
        by_place, by_name, more_values, more_names = _signature(function)
        self.check_keywords(
            [key for key in (self.keywords if more_names else by_name) if key not in _PRIVATE]
        )
        unnamed = [
            parameter
            for parameter in by_place
            if parameter.name not in by_name or parameter.name not in self.keywords
        ]
        fewest = sum(parameter.default is parameter.empty for parameter in unnamed)
        self.check_count(fewest, float("inf") if more_values else len(unnamed), _USAGE.get(self.name))
        for parameter in by_place[: len(self.positional)]:
            if parameter not in unnamed:
                raise self._error(f"'{parameter.name}' is given twice", None, self.keywords[parameter.name])

    def blamed(self, error: ModelError) -> Span | None:
        """The place of the one keyword argument that the message names."""
        message = (
            error.message.replace("'", " ").replace("=", " ").replace(".", " ").replace(",", " ").split()
        )
        named = [keyword for key, keyword in self.keywords.items() if key in message]
        return self._source.span(named[0]) if len(named) == 1 else None

    def _error(self, message: str, hint: str | None, place: Syntax) -> ModelError:
        return ModelError("arguments", message, hint, self._source.span(place))


@functools.cache
def _signature(function: Callable[..., Any]) -> tuple[list[inspect.Parameter], list[str], bool, bool]:
    """The parameters that can go by place and those by name, and whether it takes any more of each."""
    parameters = inspect.signature(function).parameters.values()
    kinds = {parameter.kind for parameter in parameters}
    return (
        [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)],
        [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)],
        inspect.Parameter.VAR_POSITIONAL in kinds,
        inspect.Parameter.VAR_KEYWORD in kinds,
    )
