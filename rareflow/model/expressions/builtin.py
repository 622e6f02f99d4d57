"""The record of a function that the language brings."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any


@dataclass(frozen=True, eq=False)
class Builtin:
    """All that the parser needs to check a call and explain a wrong one."""

    name: str
    call: Callable[..., Any]
    # The hint for a call with the wrong arguments.
    usage: str | None = None
    # It takes any number of values, or a series such as sum(x[i] for i in 1..9).
    reduces: bool = False
    # It uses a coordinate as an axis, which no position can stand in for.
    along_an_axis: bool = False
    # Its argument is in radians, so a large one is probably a slip.
    takes_angle: bool = False
    # The keywords that take a string.
    words: tuple[str, ...] = ()

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.call)

    @property
    def documentation(self) -> str:
        return inspect.getdoc(self.call) or ""
