"""The inputs given the evidence, beside their prior: a table, and a plot."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rareflow.problem import Array
from rareflow.report.numbers import MISSING, number, with_error

CAVEAT = "± is one standard error. The other figures of this table have no error bar."
# A smaller share of the prior's spread is rounding.
_ROUNDING = 1e-6


class Law(NamedTuple):
    """Of each component, with NaN for one that the model does not read."""

    mean: Array
    std: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, record: dict[str, Any]) -> Law:
        mean, std, ends = (np.array(record[key], dtype=float) for key in ("mean", "std", "interval"))
        return cls(mean.ravel(), std.ravel(), *ends.reshape(-1, 2).T)

    def at(self, rows: Any) -> Law:
        return Law(*(each[rows] for each in self))


class Row(NamedTuple):
    name: str
    prior: Law
    given: Law
    mean_error: float

    @property
    def is_exact(self) -> bool:
        return bool(self.given.std <= _ROUNDING * self.prior.std)

    @property
    def change(self) -> float:
        """Of the mean and the spread, in the prior's standard deviations."""
        moved = abs(self.given.mean - self.prior.mean) + abs(self.given.std - self.prior.std)
        return float(moved / self.prior.std) if self.prior.std > 0 else 0.0


def _rows_of(name: str, record: dict[str, Any]) -> Iterator[Row]:
    prior, given = Law.of(record["prior"]), Law.of(record)
    errors = np.array(record["mean_error"], dtype=float).ravel()
    if "grid" in record:
        with np.errstate(all="ignore"):
            left = np.nan_to_num(given.std / prior.std, nan=1.0)
        points = np.column_stack(
            [each.ravel() for each in np.meshgrid(*record["grid"].values(), indexing="ij")]
        )
        # Where the readings tell most, and where they tell least.
        labels = {k: f"{name}({', '.join(map(number, points[k]))})" for k in (left.argmin(), left.argmax())}
    elif isinstance(record["mean"], list):
        labels = {k: f"{name}[{k}]" for k in np.flatnonzero(np.isfinite(given.mean))}
    else:
        labels = {np.intp(0): name}
    for k, label in labels.items():
        yield Row(label, prior.at(k), given.at(k), errors[k])


def rows(posterior: dict[str, Any]) -> list[Row]:
    """Those that the evidence has changed most come first."""
    every = (row for name, record in posterior.items() for row in _rows_of(name, record))
    return sorted(every, key=lambda row: -row.change)


def columns(posterior: dict[str, Any]) -> list[tuple[str, list[str]]]:
    shown = rows(posterior)

    def interval(law: Law) -> str:
        # So many digits that the ends of a narrow posterior differ.
        with np.errstate(all="ignore"):
            digits = int(np.clip(np.nan_to_num(np.log10(abs(law.mean) / law.std)) + 2.5, 3, 12))
        return f"{number(float(law.low), digits)} to {number(float(law.high), digits)}"

    return [
        ("input", [row.name for row in shown]),
        ("prior mean", [number(_beyond_rounding(row.prior.mean, row), 3) for row in shown]),
        ("std", [number(float(row.prior.std), 2) for row in shown]),
        ("posterior mean", [_mean(row) for row in shown]),
        ("std", [number(_beyond_rounding(row.given.std, row), 2) for row in shown]),
        ("95% interval", [MISSING if row.is_exact else interval(row.given) for row in shown]),
    ]


def _beyond_rounding(value: Array, row: Row) -> float:
    return float(value) if abs(value) > _ROUNDING * row.prior.std else 0.0


def _mean(row: Row) -> str:
    """Mirrored draws give the mean of a normal to the last digit, of which few are worth reading."""
    if row.is_exact:
        return number(_beyond_rounding(row.given.mean, row), 6)
    return with_error(float(row.given.mean), max(row.mean_error, float(row.given.std) / 100))
