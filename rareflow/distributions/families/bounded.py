"""Families between two bounds. Each measures from the nearer bound, to keep its digits at both."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self, overload

import numpy as np
from scipy import special

from rareflow.distributions.base import Role, Values, literal
from rareflow.distributions.checks import Checks
from rareflow.distributions.family import Family
from rareflow.distributions.forms import Argument
from rareflow.distributions.law import FormulaLaw
from rareflow.distributions.numerics.incomplete import beta_from_normal, beta_to_normal
from rareflow.distributions.numerics.operations import log, log_beta, times_log, where
from rareflow.distributions.numerics.table import Shortcut
from rareflow.distributions.numerics.tails import Real, either, log_normal_density, score_of


def require_order(owner: str, lower: Real, upper: Real, checks: Checks) -> None:
    checks.require(
        lower < upper,
        f"the 'lower' of {owner} must be below its 'upper'",
        "swap them; or if they are equal, write a constant: 'name = value'",
        {"lower": lower, "upper": upper},
    )


@dataclass(frozen=True, eq=False)
class UniformLaw(FormulaLaw):
    lower: Real
    upper: Real

    @classmethod
    def by_moments(cls, mean: Real, std: Real) -> Self:
        return cls(mean - math.sqrt(3) * std, mean + math.sqrt(3) * std)

    def formula(self, x: Real) -> Real:
        return -log(self.upper - self.lower)

    def contains(self, x: Real) -> Real:
        return (x >= self.lower) & (x <= self.upper)

    def from_normal(self, z: Real) -> Real:
        distance = special.ndtr(-np.abs(z)) * (self.upper - self.lower)
        return np.where(z > 0, self.upper - distance, self.lower + distance)

    def _from_uniform(self, p: Real) -> Real:
        return p * (self.upper - self.lower) + self.lower

    def normal_score(self, x: Real) -> Real:
        x, width = np.clip(x, self.lower, self.upper), self.upper - self.lower
        return score_of((x - self.lower) / width, (self.upper - x) / width)

    def slope(self, z: Real, x: Real) -> Real:
        return np.exp(log_normal_density(z)) * (self.upper - self.lower)


class Uniform(Family):
    """The uniform distribution, by `lower, upper`, which may also go by position, or by `mean, std`.

    Args:
        lower: The lower bound.
        upper: The upper bound.
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.

    Examples:
        >>> angle = rf.Uniform(0, 1.5)
        >>> cover = rf.Uniform(mean=40, std=5)
    """

    _constructors = (UniformLaw, UniformLaw.by_moments)
    _positional = ("lower", "upper")
    _map = "lower + (upper - lower) * Φ(z)"
    _moves_support = ("lower", "upper", "mean", "std", "cov", "characteristic", "fractile")

    if TYPE_CHECKING:

        @overload
        def __init__(self, lower: Argument, upper: Argument) -> None: ...
        @overload
        def __init__(self, *, mean: Argument, std: Argument) -> None: ...
        @overload
        def __init__(self, *, mean: Argument, cov: Argument) -> None: ...
        @overload
        def __init__(self, *, characteristic: Argument, fractile: Argument, std: Argument) -> None: ...
        @overload
        def __init__(self, *, characteristic: Argument, fractile: Argument, cov: Argument) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...

    def _constrain(self, values: Values, checks: Checks) -> None:
        if "lower" in values:
            require_order(self._name, values["lower"], values["upper"], checks)


def _beta_distance(a: Real, b: Real, middle: Real, z: Real) -> Real:
    """The distance from the nearer end of [0, 1]; `middle` is the score of 1/2."""
    return either(z > middle, lambda a, b, z: beta_from_normal(b, a, -z), beta_from_normal, a, b, z)


@dataclass(frozen=True, eq=False)
class BetaLaw(FormulaLaw):
    a: Real
    b: Real
    lower: Real = 0
    upper: Real = 1

    @classmethod
    def by_moments(cls, mean: Real, std: Real, lower: Real = 0, upper: Real = 1) -> Self:
        total = ((mean - lower) * (upper - mean) / std**2 - 1) / (upper - lower)
        return cls(total * (mean - lower), total * (upper - mean), lower, upper)

    def formula(self, x: Real) -> Real:
        width = self.upper - self.lower
        powers = times_log(self.a - 1, (x - self.lower) / width) + times_log(
            self.b - 1, (self.upper - x) / width
        )
        return powers - log_beta(self.a, self.b) - log(width)

    def contains(self, x: Real) -> Real:
        return (x >= self.lower) & (x <= self.upper)

    @cached_property
    def _middle(self) -> Real:
        return beta_to_normal(self.a, self.b, 0.5, 0.5)

    @cached_property
    def _distance(self) -> Shortcut:
        return Shortcut(_beta_distance, self.a, self.b, self._middle)

    def from_normal(self, z: Real) -> Real:
        distance = self._distance(z) * (self.upper - self.lower)
        return np.where(z > self._middle, self.upper - distance, self.lower + distance)

    def normal_score(self, x: Real) -> Real:
        x, width = np.clip(x, self.lower, self.upper), self.upper - self.lower
        return beta_to_normal(self.a, self.b, (x - self.lower) / width, (self.upper - x) / width)


class Beta(Family):
    """The beta distribution between two bounds, by `a, b` or `mean, std`.

    Args:
        a: The shape at the lower bound, which is positive.
        b: The shape at the upper bound, which is positive.
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        lower: The lower bound, by default 0.
        upper: The upper bound, by default 1.

    Examples:
        >>> share = rf.Beta(a=2, b=5)
        >>> friction = rf.Beta(mean=32, std=2, lower=25, upper=42)
    """

    _constructors = (BetaLaw, BetaLaw.by_moments)
    _map = "lower + (upper - lower) * I⁻¹(a, b, Φ(z)), I being the regularised incomplete beta function"
    _positive = ("a", "b")
    _moves_support = ("lower", "upper")

    if TYPE_CHECKING:

        @overload
        def __init__(
            self, *, a: Argument, b: Argument, lower: Argument = ..., upper: Argument = ...
        ) -> None: ...
        @overload
        def __init__(
            self, *, mean: Argument, std: Argument, lower: Argument = ..., upper: Argument = ...
        ) -> None: ...
        @overload
        def __init__(
            self, *, mean: Argument, cov: Argument, lower: Argument = ..., upper: Argument = ...
        ) -> None: ...
        @overload
        def __init__(
            self,
            *,
            characteristic: Argument,
            fractile: Argument,
            std: Argument,
            lower: Argument = ...,
            upper: Argument = ...,
        ) -> None: ...
        @overload
        def __init__(
            self,
            *,
            characteristic: Argument,
            fractile: Argument,
            cov: Argument,
            lower: Argument = ...,
            upper: Argument = ...,
        ) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...

    def _mean_range(self, values: Values) -> tuple[Real, Real]:
        return values.get("lower", 0.0), values.get("upper", 1.0)

    def _constrain(self, values: Values, checks: Checks) -> None:
        lower, upper = self._mean_range(values)
        require_order(self._name, lower, upper, checks)
        if "mean" not in values:
            return
        mean, std = values["mean"], values["std"]
        checks.require(
            (mean > lower) & (mean < upper),
            "the 'mean' of Beta must lie between its bounds",
            "give 'lower' and 'upper', which are otherwise 0 and 1",
            {"mean": mean, "lower": lower, "upper": upper},
        )
        limit = np.sqrt((mean - lower) * (upper - mean))
        checks.require(
            std < limit,
            "the 'std' of Beta must be below the limit sqrt((mean - lower) * (upper - mean))",
            "reduce 'std' or 'cov', or widen the bounds",
            {"std": std, "limit": limit},
        )


@dataclass(frozen=True, eq=False)
class TriangularLaw(FormulaLaw):
    lower: Real
    mode: Real
    upper: Real

    def formula(self, x: Real) -> Real:
        rising = log(x - self.lower) - log(self.mode - self.lower)
        falling = log(self.upper - x) - log(self.upper - self.mode)
        return where(x < self.mode, rising, falling) - log((self.upper - self.lower) / 2)

    def log_density(self, x: Real) -> Real:
        # The formula is 0/0 at a mode on the upper bound.
        return np.where(x == self.mode, np.log(2 / (self.upper - self.lower)), super().log_density(x))

    def from_normal(self, z: Real) -> Real:
        width, high = self.upper - self.lower, z > 0
        near = np.where(high, self.upper - self.mode, self.mode - self.lower)
        area = special.ndtr(-np.abs(z)) * width
        past_mode = near + (area - near) / (1 + np.sqrt((width - area) / (width - near)))
        distance = np.where(area <= near, np.sqrt(area * near), past_mode)
        return np.where(high, self.upper - distance, self.lower + distance)

    def normal_score(self, x: Real) -> Real:
        x, width = np.clip(x, self.lower, self.upper), self.upper - self.lower

        def tail(distance: Real, near: Real) -> Real:
            past = distance - near
            area = np.where(past < 0, distance**2 / near, near + past * (2 - past / (width - near)))
            return np.where(past == 0, near, area) / width

        return score_of(
            tail(x - self.lower, self.mode - self.lower), tail(self.upper - x, self.upper - self.mode)
        )


class Triangular(Family):
    """The triangular distribution.

    Args:
        lower: The lower bound.
        mode: The most likely value.
        upper: The upper bound.

    Examples:
        >>> damping = rf.Triangular(lower=0.01, mode=0.02, upper=0.05)
    """

    _constructors = (TriangularLaw,)
    _map = (
        "lower + sqrt(Φ(z) * (upper - lower) * (mode - lower)) below the mode, "
        "else upper - sqrt(Φ(-z) * (upper - lower) * (upper - mode))"
    )

    if TYPE_CHECKING:

        def __init__(self, *, lower: Argument, mode: Argument, upper: Argument) -> None: ...

    def _constrain(self, values: Values, checks: Checks) -> None:
        require_order(self._name, values["lower"], values["upper"], checks)
        checks.require(
            (values["lower"] <= values["mode"]) & (values["mode"] <= values["upper"]),
            "the 'mode' of Triangular must lie between its bounds",
            "the mode is the most likely value",
            values,
        )

    def _role(self, key: str) -> Role:
        lower, mode, upper = (literal(self._leaves[name]) for name in ("lower", "mode", "upper"))
        # A mode on a bound is a jump of the density, and an expression may put it there.
        inside = lower is not None and mode is not None and upper is not None and lower < mode < upper
        return "score" if key == "mode" and inside else "support"
