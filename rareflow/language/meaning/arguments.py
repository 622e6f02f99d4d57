"""The arguments of a call as written: their order, their number, and which one an error is about."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Collection, Sequence

from rareflow.distributions.forms import HasForms
from rareflow.errors import ModelError, Span, did_you_mean
from rareflow.language.hints import decimal_commas
from rareflow.language.syntax import Syntax
from rareflow.language.text.source import Source
from rareflow.model.expressions.builtin import Builtin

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

    def check_keywords(self, known: Collection[str], usage: str | None = None) -> None:
        for key, keyword in self.keywords.items():
            if key not in known:
                hint = did_you_mean(key, known) or (f"it takes {', '.join(known)}" if known else None)
                hint = hint or usage or "pass the value without a name; to compare, write =="
                raise self._error(f"{self.name} takes no '{key}='", hint, keyword.parts[0])

    def check_signature(self, builtin: Builtin) -> None:
        """Raise, in the language's own terms, what Python would raise as a TypeError."""
        if isinstance(builtin.call, type) and issubclass(builtin.call, HasForms):
            return  # It explains a wrong call itself, by its forms.
        by_place, by_name, more_values, more_names = _parameters(builtin)
        self.check_keywords(
            [key for key in (self.keywords if more_names else by_name) if key not in _PRIVATE], builtin.usage
        )
        unnamed = [
            parameter
            for parameter in by_place
            if parameter.name not in by_name or parameter.name not in self.keywords
        ]
        fewest = sum(parameter.default is parameter.empty for parameter in unnamed)
        self.check_count(fewest, float("inf") if more_values else len(unnamed), builtin.usage)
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
def _parameters(builtin: Builtin) -> tuple[list[inspect.Parameter], list[str], bool, bool]:
    """The parameters that can go by place and those by name, and whether it takes any more of each."""
    parameters = builtin.signature.parameters.values()
    kinds = {parameter.kind for parameter in parameters}
    return (
        [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)],
        [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)],
        inspect.Parameter.VAR_POSITIONAL in kinds,
        inspect.Parameter.VAR_KEYWORD in kinds,
    )
