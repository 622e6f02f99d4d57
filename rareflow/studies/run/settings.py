"""The settings of a run: the caller's, over the file's own defaults, each checked before any call."""

from __future__ import annotations

import functools
import math
import numbers
import os
import sys
import typing
import unicodedata
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

import numpy as np
from typeguard import CollectionCheckStrategy, TypeCheckError, check_type

from rareflow.errors import ModelError, did_you_mean
from rareflow.estimators import METHODS
from rareflow.model.declarations import Declarations, Param


class Keywords(TypedDict, total=False):
    """The flags of `rareflow run`, as keywords. None leaves one at its default."""

    method: str | None
    cov: float | None
    seed: int | None
    max_calls: int | float | None
    max_seconds: float | None
    set: Mapping[str, float] | None
    options: Mapping[str, Any] | None
    event: str | None
    level: int | None
    during: tuple[float, float] | str | None
    sensitivities: bool | None
    workers: int | None
    scheduler: str | None
    executor: Executor | None
    store: str | os.PathLike[str] | None
    on_error: str | None
    extern: bool | None
    report: str | os.PathLike[str] | None


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    cov: float = 0.05
    seed: int | None = None
    max_calls: int | None = None
    max_seconds: float | None = None
    set: Mapping[str, float] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    event: str | None = None
    level: int | None = None
    during: tuple[float, float] | None = None
    sensitivities: bool = True
    workers: int | None = None
    scheduler: str | None = None
    executor: Any = None
    store: str | os.PathLike[str] | None = None
    on_error: str = "stop"
    extern: bool = True
    report: str | os.PathLike[str] | None = None

    def reproducing(self) -> dict[str, Any]:
        """Those that the result depends on, apart from the seed."""
        return {name: getattr(self, name) for name in (*_IN_A_FILE, "set", "options") if name != "seed"}


# A model file cannot choose where a run connects to or writes.
_IN_A_FILE = (
    "method",
    "cov",
    "seed",
    "max_calls",
    "max_seconds",
    "event",
    "level",
    "during",
    "sensitivities",
    "on_error",
)


def _whole(lowest: int, highest: float = math.inf) -> tuple[Callable[[Any], bool], str]:
    words = (
        f"a whole number, at least {lowest}"
        if highest == math.inf
        else f"a whole number from {lowest} to {highest:,}"
    )
    return lambda value: type(value) is int and lowest <= value <= highest, words


def _between(low: float, high: float, words: str) -> tuple[Callable[[Any], bool], str]:
    return lambda value: type(value) in (int, float) and low < value < high, words


_RANGES = {
    "cov": _between(0, 1, "between 0 and 1, such as 0.05 for 5%"),
    "seed": _whole(0),
    "max_calls": _whole(1),
    "max_seconds": _between(0, math.inf, "positive"),
    "workers": _whole(1, 4096),
    "on_error": (lambda value: value in ("stop", "fail", "safe"), "stop, fail or safe"),
}
# The types of `Keywords` in words, for those that have no range.
_KINDS = {
    "method": 'a name, such as "subset"',
    "set": 'a dict of numbers by the name of the param, such as {"area": 1200}',
    "options": 'a dict by the name of the option, such as {"particles": 1000}',
    "event": "the name of a failure, as a string",
    "level": "a whole number",
    "during": 'a window of time, such as (49, 50) or "49:50"',
    "sensitivities": "true or false",
    "scheduler": "an address, as a string",
    "store": "a path",
    "extern": "true or false",
    "report": "a path",
}
_OPTIONS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "accelerate": (lambda value: type(value) is bool, "true or false"),
    "particles": _whole(20, 10**7),
    "pairs": _whole(4, 10**4),
    "batch": _whole(1, 10**7),
    "burn_in": _whole(0, 10**4),
    "runs": _whole(1),
    "starts": _whole(1, 1000),
    "coarse_steps": _whole(1),
    "cheap_level": _whole(0),
    "p0": _between(0.0099, 0.501, "between 0.01 and 0.5"),
    "correlation": _between(0, 1, "between 0 and 1"),
    "budget": _between(0, math.inf, "a positive cost, in calls of the finest level"),
    "levels": (
        lambda value: isinstance(value, tuple) and all(type(level) is int for level in value),
        "a list of levels, such as 0,3,7",
    ),
}


def _ordinary(value: Any) -> Any:
    """NumPy's numbers as Python's, whole floats such as 1e6 as integers, and sequences as tuples."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return int(float(value)) if float(value).is_integer() else float(value)
    if isinstance(value, list | tuple | range | np.ndarray):
        return tuple(map(_ordinary, value))
    return {key: _ordinary(item) for key, item in value.items()} if isinstance(value, Mapping) else value


@functools.cache
def _types() -> dict[str, Any]:
    return typing.get_type_hints(Keywords) | {"executor": Any}


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    values = {name: _ordinary(value) for name, value in given.items() if value is not None}
    for name, value in values.items():
        if name not in _types():
            hint = (
                f'it is an option: options={{"{name}": ...}}'
                if name in _OPTIONS
                else did_you_mean(name, _types())
            )
            raise ModelError("bad-setting", f"there is no setting '{name}'", hint)
        allowed, words = _RANGES.get(name, (None, ""))
        if allowed and not allowed(value):
            raise ModelError("bad-setting", f"{name} must be {words}, not {value!r}")
        try:
            check_type(value, _types()[name], collection_check_strategy=CollectionCheckStrategy.ALL_ITEMS)
        except TypeCheckError:
            raise ModelError("bad-setting", f"{name} must be {_KINDS[name]}, not {value!r}") from None
    if "method" in values and values["method"] not in METHODS:
        hint = did_you_mean(values["method"], METHODS) or f"the methods are {', '.join(METHODS)}"
        raise ModelError("bad-setting", f"there is no method '{values['method']}'", hint)
    if isinstance(values.get("during"), str):
        try:
            opens, closes = map(float, values["during"].split(":"))
        except ValueError:
            raise ModelError(
                "bad-setting", f"during must look like 49:50, not '{values['during']}'"
            ) from None
        values["during"] = opens, closes
    options = values["options"] = dict(values.get("options", {}))
    if type(options.get("levels")) is int:
        options["levels"] = (options["levels"],)
    for name, value in options.items():
        if name not in _OPTIONS:
            raise ModelError(
                "bad-setting",
                f"there is no option '{name}'",
                did_you_mean(name, _OPTIONS) or f"the options are {', '.join(_OPTIONS)}",
            )
        if not _OPTIONS[name][0](value):
            raise ModelError("bad-setting", f"the option {name} must be {_OPTIONS[name][1]}, not {value!r}")
    return values


def settings_for(declared: Declarations, keywords: Mapping[str, Any]) -> Settings:
    try:
        for name in declared.defaults:
            if name not in (*_IN_A_FILE, *_OPTIONS):
                known = {entry.name for entry in fields(Settings)}
                hint = (
                    "pass it when you run the model"
                    if name in known
                    else did_you_mean(name, (*_IN_A_FILE, *_OPTIONS))
                )
                raise ModelError("bad-setting", f"'estimate' cannot set '{name}'", hint)
        options = {name: value for name, value in declared.defaults.items() if name in _OPTIONS}
        defaults = _checked(
            {name: value for name, value in declared.defaults.items() if name in _IN_A_FILE}
            | {"options": options}
        )
    except ModelError as error:
        raise error.at(declared.defaults_span) from None
    for param in declared.params:
        if param.name in keywords and param.name not in _types():
            hint = f'it is a param: set={{"{param.name}": ...}}'
            raise ModelError("bad-setting", f"there is no setting '{param.name}'", hint)
    given = _checked(keywords)
    if given.get("method", defaults.get("method", "auto")) == defaults.get("method", "auto"):
        given["options"] = defaults["options"] | given["options"]
    return Settings(**defaults | given)


def param_named(declared: Declarations, name: str) -> Param:
    if not isinstance(name, str):
        raise ModelError("wrong-type", f"a param is given by its name, as a string, not as {name!r}")
    for param in declared.params:
        if unicodedata.normalize("NFKC", param.name) == unicodedata.normalize("NFKC", name):
            return param
    names = [param.name for param in declared.params]
    if name.split(".")[0] in declared.names:
        hint = "only a param can be changed: declare one with 'param name = value', and use it there"
    else:
        hint = did_you_mean(name, names) or (
            f"the params are {', '.join(names)}" if names else "the model has no param"
        )
    raise ModelError("unknown-name", f"'{name}' is not a param", hint)


def param_values(declared: Declarations, changes: Mapping[str, float]) -> dict[Param, float]:
    for name, value in changes.items():
        if isinstance(value, bool) or not abs(value) <= sys.float_info.max:
            raise ModelError("bad-setting", f"'{name}' must be set to a finite number, not {value!r}")
    return {param_named(declared, name): float(value) for name, value in changes.items()}
