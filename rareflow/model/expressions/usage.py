"""A call from Python with the wrong arguments, answered with the right ones."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

from rareflow.errors import ModelError, did_you_mean

_Function = TypeVar("_Function", bound=Callable[..., Any])
# A docstring's line on a parameter that takes one of a few words. Its annotation is hidden at run time.
_CHOICE_OF_WORDS = re.compile(r'^ +(\w+: (?:"\w+", )*"\w+" or "\w+")\.$', re.MULTILINE)


class _WrongCallError(ModelError, TypeError):
    """Also a TypeError, as Python's own complaint about a call is."""


def with_usage(function: _Function) -> _Function:
    """Answer a call that does not fit the signature with a `ModelError` that shows one that does."""

    @functools.wraps(function)
    def checked(*positional: object, **keywords: object) -> object:
        try:
            return function(*positional, **keywords)
        except TypeError:
            if error := _misfit(function, positional, keywords):
                raise error from None
            raise

    return cast(_Function, checked)


def _misfit(
    function: Callable[..., Any], positional: tuple[object, ...], keywords: dict[str, object]
) -> ModelError | None:
    signature = inspect.signature(function)
    try:
        signature.bind(*positional, **keywords)
    except TypeError as complaint:
        parameters = dict(signature.parameters)
        name = f"{'m' if parameters.pop('self', None) else 'rf'}.{function.__name__}"
        bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters.values()])
        advice = [did_you_mean(key, parameters) for key in keywords if key not in parameters]
        choices = _CHOICE_OF_WORDS.findall(function.__doc__ or "")
        hint = "\n".join(filter(None, [*advice, f"write {name}{bare}", *choices]))
        return _WrongCallError("arguments", f"{name}(): {complaint}", hint)
    return None
