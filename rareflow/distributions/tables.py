"""pandas's containers, known by their methods, so that pandas is never imported."""

from __future__ import annotations

from typing import Any


def is_labelled(value: object) -> bool:
    """Whether it is a Series, an Index or a DataFrame."""
    return hasattr(type(value), "to_numpy")


def is_series(value: Any) -> bool:
    return is_labelled(value) and hasattr(value, "index") and value.ndim == 1


def is_reordered(series: Any, other: Any) -> bool:
    """Whether two Series have the same labels, in another order."""
    first, second = series.index, other.index
    return first.is_unique and second.is_unique and set(first) == set(second) and not first.equals(second)


def without_labels(value: Any) -> Any:
    """A Series, an Index or a DataFrame as an array, by position. Anything else as it is."""
    return value.to_numpy() if is_labelled(value) else value
