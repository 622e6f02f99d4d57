"""The settings of a run: the caller's, over the file's own defaults, each checked before any call."""

from __future__ import annotations

import copy
import math
import numbers
import os
import sys
import typing
import unicodedata
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from types import UnionType
from typing import Any, TypedDict, TypeVar

import numpy as np

from rareflow.distributions.tables import without_labels
from rareflow.errors import ModelError, did_you_mean
from rareflow.estimators import METHODS, OPTIONS, MethodName
from rareflow.estimators.choice import DEFAULT
from rareflow.estimators.method import Method, Options
from rareflow.estimators.options import TRUTH, Allowed, between, whole
from rareflow.model.builder import OnError
from rareflow.model.declarations import Declarations, Param

T = TypeVar("T")


class Keywords(TypedDict, total=False):
    """The flags of `rareflow run`, as keywords. None leaves one at its default."""

    method: MethodName | None
    cov: float | None
    seed: int | None
    max_calls: int | float | None
    max_seconds: float | None
    set: Mapping[str, float] | None
    options: Mapping[str, Any] | None
    event: str | None
    level: int | None
    during: tuple[float, float] | str | None
    every: float | None
    hindsight: bool | None
    sensitivities: bool | None
    workers: int | None
    scheduler: str | None
    executor: Executor | None
    store: str | os.PathLike[str] | None
    on_error: OnError | None
    extern: bool | None
    report: str | os.PathLike[str] | None


def _instance(kind: type | UnionType, words: str) -> Allowed:
    return Allowed(lambda value: isinstance(value, kind), words)


def _by_name(kind: type | UnionType, words: str) -> Allowed:
    def accepts(value: object) -> bool:
        return isinstance(value, Mapping) and all(
            isinstance(key, str) and isinstance(item, kind) for key, item in value.items()
        )

    return Allowed(accepts, words)


def _is_window(value: object) -> bool:
    is_pair = (
        isinstance(value, tuple) and len(value) == 2 and all(isinstance(end, int | float) for end in value)
    )
    return is_pair or isinstance(value, str)


def _setting(default: T, allowed: Allowed, *, in_a_file: bool = False) -> T:
    """A row of the table. A model file cannot choose where a run connects to or writes."""
    return field(
        default_factory=lambda: copy.copy(default), metadata={"allowed": allowed, "in_a_file": in_a_file}
    )


_PATH = _instance(str | os.PathLike, "a path")
_ON_ERROR = Allowed(lambda value: value in typing.get_args(OnError), "stop, fail or safe")


@dataclass(frozen=True)
class Settings:
    """The one table of settings: each with its default, and the values that it allows."""

    method: str = _setting(DEFAULT.name, _instance(str, f'a name, such as "{DEFAULT.name}"'), in_a_file=True)
    cov: float = _setting(0.05, between(0, 1, "between 0 and 1, such as 0.05 for 5%"), in_a_file=True)
    seed: int | None = _setting(None, whole(0), in_a_file=True)
    max_calls: int | None = _setting(None, whole(1), in_a_file=True)
    max_seconds: float | None = _setting(None, between(0, math.inf, "positive"), in_a_file=True)
    event: str | None = _setting(None, _instance(str, "the name of a failure, as a string"), in_a_file=True)
    level: int | None = _setting(None, _instance(int, "a whole number"), in_a_file=True)
    during: tuple[float, float] | None = _setting(
        None, Allowed(_is_window, 'a window of time, such as (49, 50) or "49:50"'), in_a_file=True
    )
    every: float | None = _setting(
        None, between(0, math.inf, "a positive length of time, such as 1"), in_a_file=True
    )
    hindsight: bool = _setting(False, TRUTH, in_a_file=True)
    sensitivities: bool = _setting(True, TRUTH, in_a_file=True)
    on_error: OnError = _setting("stop", _ON_ERROR, in_a_file=True)
    set: Mapping[str, float] = _setting(
        {}, _by_name(int | float, 'a dict of numbers by the name of the param, such as {"area": 1200}')
    )
    options: Mapping[str, Any] = _setting(
        {}, _by_name(object, 'a dict by the name of the option, such as {"particles": 1000}')
    )
    workers: int | None = _setting(None, whole(1, 4096))
    scheduler: str | None = _setting(None, _instance(str, "an address, as a string"))
    # Any object with `submit` serves, and the runner checks for that.
    executor: Any = _setting(None, _instance(object, "an executor"))
    store: str | os.PathLike[str] | None = _setting(None, _PATH)
    extern: bool = _setting(True, TRUTH)
    report: str | os.PathLike[str] | None = _setting(None, _PATH)

    def by(self, method: Method, options: Options | None = None) -> Settings:
        """The same question, put to another method."""
        return replace(self, method=method.name, options=options or {})

    def reproducing(self) -> dict[str, Any]:
        """Those that the result depends on, apart from the seed."""
        return {name: getattr(self, name) for name in (*_IN_A_FILE, "set", "options") if name != "seed"}


_ALLOWED: dict[str, Allowed] = {entry.name: entry.metadata["allowed"] for entry in fields(Settings)}
_IN_A_FILE = tuple(entry.name for entry in fields(Settings) if entry.metadata["in_a_file"])


def _ordinary(value: Any) -> Any:
    """NumPy's numbers as Python's, whole floats such as 1e6 as integers, and sequences as tuples."""
    value = without_labels(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return int(float(value)) if float(value).is_integer() else float(value)
    if isinstance(value, list | tuple | range | np.ndarray):
        return tuple(map(_ordinary, value))
    return {key: _ordinary(item) for key, item in value.items()} if isinstance(value, Mapping) else value


def require_float_range(what: str, value: object) -> None:
    """Python's integers and fractions have no limit, but all that a run computes from them is a float."""
    if isinstance(value, int | Fraction) and not -sys.float_info.max <= value <= sys.float_info.max:
        raise ModelError("bad-setting", f"{what} must be a finite number, of a size below about 1.8e308")
    if isinstance(value, Mapping):
        for key, item in value.items():
            require_float_range(f"'{key}'", item)
    elif isinstance(items := without_labels(value), list | tuple | np.ndarray):
        for item in items.flat if isinstance(items, np.ndarray) else items:
            require_float_range(f"each entry of {what}", item)


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    # A seed is only a string of bits, and may have any length.
    for name in filter(lambda name: name != "seed", given):
        require_float_range(name, given[name])
    values = {name: _ordinary(value) for name, value in given.items() if value is not None}
    for name, value in values.items():
        if name not in _ALLOWED:
            as_option = f'it is an option: options={{"{name}": ...}}'
            hint = as_option if name in OPTIONS else did_you_mean(name, _ALLOWED)
            raise ModelError("bad-setting", f"there is no setting '{name}'", hint)
        _require(name, _ALLOWED[name], value)
    if "method" in values and values["method"] not in METHODS:
        hint = did_you_mean(values["method"], METHODS) or f"the methods are {', '.join(METHODS)}"
        raise ModelError("bad-setting", f"there is no method '{values['method']}'", hint)
    if isinstance(values.get("during"), str):
        values["during"] = _window(values["during"])
    return values | {"options": _checked_options(values.get("options", {}))}


def _require(what: str, allowed: Allowed, value: object) -> None:
    if not allowed.accepts(value):
        raise ModelError("bad-setting", f"{what} must be {allowed.words}, not {value!r}")


def _window(text: str) -> tuple[float, float]:
    try:
        opens, closes = map(float, text.split(":"))
    except ValueError:
        raise ModelError("bad-setting", f"during must look like 49:50, not '{text}'") from None
    return opens, closes


def _checked_options(given: Options) -> dict[str, Any]:
    options = dict(given)
    if type(options.get("levels")) is int:
        options["levels"] = (options["levels"],)
    for name, value in options.items():
        if name not in OPTIONS:
            hint = did_you_mean(name, OPTIONS) or f"the options are {', '.join(OPTIONS)}"
            raise ModelError("bad-setting", f"there is no option '{name}'", hint)
        _require(f"the option {name}", OPTIONS[name].allowed, value)
    return options


def _defaults_of(declared: Declarations) -> dict[str, Any]:
    """Those of the model's `estimate` statement, where options stand among the settings."""
    known = (*_IN_A_FILE, *OPTIONS)
    for name in declared.defaults:
        if name not in known:
            hint = "pass it when you run the model" if name in _ALLOWED else did_you_mean(name, known)
            raise ModelError("bad-setting", f"'estimate' cannot set '{name}'", hint)
    options = {name: value for name, value in declared.defaults.items() if name in OPTIONS}
    others = {name: value for name, value in declared.defaults.items() if name in _IN_A_FILE}
    return _checked(others | {"options": options})


def settings_for(declared: Declarations, keywords: Mapping[str, Any]) -> Settings:
    try:
        defaults = _defaults_of(declared)
    except ModelError as error:
        raise error.at(declared.defaults_span) from None
    for param in declared.params:
        if param.name in keywords and param.name not in _ALLOWED:
            hint = f'it is a param: set={{"{param.name}": ...}}'
            raise ModelError("bad-setting", f"there is no setting '{param.name}'", hint)
    given, own_method = _checked(keywords), defaults.get("method", DEFAULT.name)
    # A model's options are meant for its own method.
    if given.get("method", own_method) == own_method:
        given["options"] = defaults["options"] | given["options"]
    settings = Settings(**defaults | given)
    lengths = [target.every for target in declared.targets if target.every and target.event == settings.event]
    if lengths and not (settings.every or settings.during):
        # A verdict needs those periods anyway.
        return replace(settings, every=lengths[0])
    return settings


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
