"""What goes to a solver, and what comes back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rareflow.errors import RunError
from rareflow.problem import Array

_SHOWN_COMPONENTS = 8


@dataclass(frozen=True)
class PerSample:
    """A number, shape (n,), or a vector, shape (n, k), for each sample."""

    values: Array


class FieldArgument(ABC):
    """An expression over space, which the solver evaluates where it likes."""

    @abstractmethod
    def __call__(self, *coordinates: Array | float) -> Array:
        """The values at these points, shape (n, points)."""

    @abstractmethod
    def take(self, rows: Array) -> FieldArgument:
        """The same field for some of the samples."""

    @abstractmethod
    def fingerprint(self) -> tuple[bytes, Array]:
        """The identity of the formula, and (n, k) numbers that determine each sample."""


# A bare array is a constant vector.
Argument: TypeAlias = float | int | Array | PerSample | FieldArgument


@dataclass(frozen=True)
class Call:
    """The arguments for a batch of `count` samples."""

    count: int
    positional: tuple[Argument, ...]
    keywords: Mapping[str, Argument]

    def convert(self, change: Callable[[Argument], Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (
            tuple(map(change, self.positional)),
            {name: change(argument) for name, argument in self.keywords.items()},
        )

    def take(self, rows: Array) -> Call:
        def pick(argument: Argument) -> Argument:
            if isinstance(argument, PerSample):
                return PerSample(argument.values[rows])
            return argument.take(rows) if isinstance(argument, FieldArgument) else argument

        return Call(len(rows), *self.convert(pick))

    def sample(self, row: int = 0) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """One sample's arguments as Python numbers and lists. Fields stay as they are."""

        def plain(argument: Argument) -> Any:
            if isinstance(argument, FieldArgument):
                return argument
            return np.asarray(argument.values[row] if isinstance(argument, PerSample) else argument).tolist()

        return self.convert(plain)

    def show(self, row: int) -> str:
        """One sample's arguments in full precision, so that a user can repeat the call."""
        positional, keywords = self.sample(row)
        words = [*map(_show, positional), *(f"{name}={_show(value)}" for name, value in keywords.items())]
        return ", ".join(words)

    def table(self) -> tuple[str, Array]:
        """The layout of the arguments, and a new (n, k) array of the numbers that determine each sample."""
        layout = []
        columns = [np.empty((self.count, 0))]
        for name, argument in self._in_order():
            if isinstance(argument, FieldArgument):
                formula, numbers = argument.fingerprint()
                kind = formula.hex()
            else:
                if isinstance(argument, PerSample):
                    numbers = argument.values
                else:
                    numbers = np.repeat(np.asarray(argument)[None], self.count, axis=0)
                # A solver may tell 2 from 2.0.
                kind = "integer" if numbers.dtype.kind in "iu" else "real"
            layout.append(f"{name}:{kind}{list(numbers.shape[1:])}")
            columns.append(numbers.reshape(self.count, -1))
        return " ".join(layout), np.concatenate(columns, axis=1, dtype=np.float64)

    def whole_columns(self) -> list[int]:
        """The columns of `table` that hold a whole constant."""
        columns, start = [], 0
        for _, argument in self._in_order():
            if isinstance(argument, FieldArgument):
                start += argument.take(np.arange(1)).fingerprint()[1].size
                continue
            columns += [start] if isinstance(argument, int) else []
            start += np.size(argument.values[0] if isinstance(argument, PerSample) else argument)
        return columns

    def _in_order(self) -> list[tuple[int | str, Argument]]:
        return [*enumerate(self.positional), *sorted(self.keywords.items())]


@dataclass(frozen=True)
class Outcome:
    """A batch's values, shape (n, outputs), with a row of NaN for each entry of `errors`.

    `fresh` counts evaluations: those that the store served too, so that a resumed run reports the same
    calls, but not those recalled from memory.
    """

    values: Array
    errors: Mapping[int, RunError]
    fresh: int


def _show(value: object) -> str:
    if isinstance(value, FieldArgument):
        return "<field>"
    if isinstance(value, list) and len(value) > _SHOWN_COMPONENTS:
        return f"[{', '.join(map(repr, value[:_SHOWN_COMPONENTS]))}, ... {len(value)} in all]"
    return repr(value)
