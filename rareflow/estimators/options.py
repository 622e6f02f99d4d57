"""The options of methods, and the values that an option or a setting allows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Allowed:
    """A test of a value, and the words that complete "it must be ..." if it fails."""

    accepts: Callable[[Any], bool]
    words: str


def whole(lowest: int, highest: float = math.inf) -> Allowed:
    words = f", at least {lowest}" if highest == math.inf else f" from {lowest} to {highest:,}"
    return Allowed(lambda value: type(value) is int and lowest <= value <= highest, f"a whole number{words}")


def between(low: float, high: float, words: str) -> Allowed:
    """Both ends are left out."""
    return Allowed(lambda value: type(value) in (int, float) and low < value < high, words)


TRUTH = Allowed(lambda value: type(value) is bool, "true or false")


@dataclass(frozen=True)
class Option:
    """What `--option name=value` may set. Methods that share a name share its `Option`."""

    name: str
    allowed: Allowed
    # Whether it has a meaning only for a model with levels.
    needs_levels: bool = False


PARTICLES = Option("particles", whole(20, 10**7))
BURN_IN = Option("burn_in", whole(0, 10**4))
RUNS = Option("runs", whole(1))
P0 = Option("p0", between(0.0099, 0.501, "between 0.01 and 0.5"))
CORRELATION = Option("correlation", between(0, 1, "between 0 and 1"))
SURROGATE = Option("surrogate", TRUTH)
# The particles that move at once; or the calls in a round of learning, by default so many.
BATCH, USUAL_BATCH = Option("batch", whole(1, 10**7)), 8
REUSE = Option("reuse", TRUTH)
BUDGET = Option(
    "budget", between(0, math.inf, "a positive cost, in calls of the finest level"), needs_levels=True
)
LEVELS = Option(
    "levels",
    Allowed(
        lambda value: isinstance(value, tuple) and all(type(level) is int for level in value),
        "a list of levels, such as 0,3,7",
    ),
    needs_levels=True,
)
