"""A distribution as the user wrote it, before its arguments have values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Real as Number
from typing import Any, Literal, TypeAlias

import numpy as np

from rareflow.distributions.checks import Checks
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.tails import Real
from rareflow.errors import ModelError

Role: TypeAlias = Literal["score", "support", "none"]
Values: TypeAlias = Mapping[str, Real]

# Balances rounding against the curvature that a central difference ignores.
RELATIVE_STEP = 1e-5


class Distribution(ABC):
    """The distribution of a random input, such as `LogNormal(mean=300, cov=0.1)`."""

    # The written arguments, by their names in sensitivities. They may be expressions, so they are never
    # compared or converted here.
    _leaves: dict[str, Any]

    def __repr__(self) -> str:
        return self._describe({key: repr(leaf) for key, leaf in self._leaves.items()})

    @abstractmethod
    def _build(self, values: Values, checks: Checks) -> Law:
        """The law at these values. Where `checks` does not raise, this must survive invalid ones."""

    @abstractmethod
    def _describe(self, text: Mapping[str, str]) -> str: ...

    @abstractmethod
    def _role(self, key: str) -> Role: ...

    @abstractmethod
    def _has_atoms(self) -> bool: ...

    @abstractmethod
    def _size(self, values: Values, key: str) -> Real:
        """Roughly how far an argument must move to change the law markedly."""

    @abstractmethod
    def _map_formula(self) -> str: ...

    def _score_formula(self, key: str, name: str) -> str | None:
        return None

    def _nudged(self, values: Values, key: str, step: Real) -> dict[str, Real]:
        return {**values, key: values[key] + step}

    def _law_at(self, values: Values) -> Law:
        return self._build(values, Checks(strict=False))

    def _broken(self, values: Values) -> Real:
        checks = Checks(strict=False)
        self._build(values, checks)
        return checks.broken

    def _scale(self, values: Values, key: str) -> Real:
        """`_size`, shrunk until a tenth of it leaves the arguments valid on either side."""
        size = self._size(values, key)
        size = np.where(np.isfinite(size) & (size > 0), size, 1.0)
        scale = size
        for _ in range(10):
            up, down = (self._broken(self._nudged(values, key, side * scale)) for side in (0.1, -0.1))
            if not np.any(up | down):
                return scale
            scale = np.where(up | down, scale / 8, scale)
        # An argument on the edge of its range has no room on one side, however small the step.
        return np.where(up | down, size, scale)

    def _score(self, values: Values, key: str, x: Real) -> Real:
        """By central differences, or one-sided ones where a step leaves the support or the valid range."""
        step = RELATIVE_STEP * self._scale(values, key)
        here = self._law_at(values).log_density(x)
        slopes = []
        for side in (step, -step):
            moved, checks = self._nudged(values, key, side), Checks(strict=False)
            change = self._build(moved, checks).log_density(x) - here
            slopes.append(np.where(checks.broken, np.nan, change / (moved[key] - values[key])))
        usable = np.isfinite(slopes)
        return np.where(usable, slopes, 0.0).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)


def literal(leaf: object) -> float | None:
    """The value of a leaf that is a plain number."""
    return float(leaf) if isinstance(leaf, Number) else None


def checked_leaf(owner: str, name: str, leaf: object) -> object:
    if isinstance(leaf, Distribution):
        raise ModelError(
            "bad-argument",
            f"the '{name}' of {owner} must be a value, not a distribution",
            f"declare a random input with that distribution, and give the input as '{name}'",
        )
    if leaf is None or isinstance(leaf, str | bytes):
        raise ModelError(
            "bad-argument", f"the '{name}' of {owner} must be a number or an expression, not {leaf!r}"
        )
    return leaf


def call_text(name: str, text: Mapping[str, str], *first: str) -> str:
    return f"{name}({', '.join([*first, *(f'{key}={value}' for key, value in text.items())])})"
