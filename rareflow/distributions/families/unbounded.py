"""Families on the whole line, which a location shifts and a scale stretches."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self, overload

import numpy as np
from scipy import special

from rareflow.distributions.family import Family
from rareflow.distributions.forms import Argument
from rareflow.distributions.law import FormulaLaw
from rareflow.distributions.numerics.operations import absolute, exp, log, log1p
from rareflow.distributions.numerics.tails import LOG_ROOT_TWO_PI, Real, from_log_log, log_log

# Stands in for a uniform draw of exactly 0: half the spacing of such draws.
SMALLEST_DRAW = 2.0**-54


def positive_draw(p: Real) -> Real:
    return p if np.all(p) else np.where(p == 0, SMALLEST_DRAW, p)


@dataclass(frozen=True, eq=False)
class NormalLaw(FormulaLaw):
    mean: Real
    std: Real

    def formula(self, x: Real) -> Real:
        return -(((x - self.mean) / self.std) ** 2) / 2 - log(self.std) - LOG_ROOT_TWO_PI

    def from_normal(self, z: Real) -> Real:
        return self.std * z + self.mean

    def normal_score(self, x: Real) -> Real:
        return (x - self.mean) / self.std

    def slope(self, z: Real, x: Real) -> Real:
        return np.full(np.broadcast_shapes(np.shape(z), self.dimensions), self.std)


class Normal(Family):
    """The normal distribution, by `mean, std`, which may also go by position.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.

    Examples:
        >>> dead = rf.Normal(120, 12)
        >>> depth = rf.Normal(mean=450, cov=0.02)
    """

    _constructors = (NormalLaw,)
    _positional = ("mean", "std")
    _map = "mean + std * z"
    _slips = {"loc": "did you mean 'mean'?", "scale": "did you mean 'std'?"}

    if TYPE_CHECKING:

        @overload
        def __init__(self, mean: Argument, std: Argument) -> None: ...
        @overload
        def __init__(self, mean: Argument, *, cov: Argument) -> None: ...
        @overload
        def __init__(self, *, characteristic: Argument, fractile: Argument, std: Argument) -> None: ...
        @overload
        def __init__(self, *, characteristic: Argument, fractile: Argument, cov: Argument) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...


@dataclass(frozen=True, eq=False)
class LocationScaleLaw(FormulaLaw):
    loc: Real
    scale: Real

    # The mean and standard deviation at loc = 0 and scale = 1.
    moments: ClassVar[tuple[float, float]]

    @classmethod
    def by_moments(cls, mean: Real, std: Real) -> Self:
        scale = std / cls.moments[1]
        return cls(mean - cls.moments[0] * scale, scale)

    def reduced(self, x: Real) -> Real:
        return (x - self.loc) / self.scale


class LocationScale(Family):
    _spreads = ("scale",)

    if TYPE_CHECKING:

        @overload
        def __init__(self, *, mean: Argument, std: Argument) -> None: ...
        @overload
        def __init__(self, *, mean: Argument, cov: Argument) -> None: ...
        @overload
        def __init__(self, *, characteristic: Argument, fractile: Argument, std: Argument) -> None: ...
        @overload
        def __init__(self, *, characteristic: Argument, fractile: Argument, cov: Argument) -> None: ...
        @overload
        def __init__(self, *, loc: Argument, scale: Argument) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...


class GumbelLaw(LocationScaleLaw):
    moments = (np.euler_gamma, math.pi / math.sqrt(6))

    def formula(self, x: Real) -> Real:
        y = self.reduced(x)
        return -y - exp(-y) - log(self.scale)

    def from_normal(self, z: Real) -> Real:
        return log_log(z) * -self.scale + self.loc

    def _from_uniform(self, p: Real) -> Real:
        return np.log(-np.log(positive_draw(p))) * -self.scale + self.loc

    def normal_score(self, x: Real) -> Real:
        return from_log_log(-self.reduced(x))


class Gumbel(LocationScale):
    """The Gumbel distribution of maxima, by `mean, std` or `loc, scale`.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        loc: The mode.
        scale: The scale, which is std · √6 / π.

    Examples:
        >>> wind = rf.Gumbel(loc=24, scale=2.5)
        >>> snow = rf.Gumbel(characteristic=1.2, fractile=0.98, cov=0.3)
    """

    _constructors = (GumbelLaw.by_moments, GumbelLaw)
    _map = "loc - scale * log(-log(Φ(z)))"


class GumbelMinLaw(LocationScaleLaw):
    moments = (-np.euler_gamma, math.pi / math.sqrt(6))

    def formula(self, x: Real) -> Real:
        y = self.reduced(x)
        return y - exp(y) - log(self.scale)

    def from_normal(self, z: Real) -> Real:
        return log_log(-z) * self.scale + self.loc

    def _from_uniform(self, p: Real) -> Real:
        return np.log(-np.log1p(-positive_draw(p))) * self.scale + self.loc

    def normal_score(self, x: Real) -> Real:
        return -from_log_log(self.reduced(x))


class GumbelMin(LocationScale):
    """The Gumbel distribution of minima, by `mean, std` or `loc, scale`.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        loc: The mode.
        scale: The scale, which is std · √6 / π.

    Examples:
        >>> frost = rf.GumbelMin(mean=-18, std=4)
    """

    _constructors = (GumbelMinLaw.by_moments, GumbelMinLaw)
    _map = "loc + scale * log(-log(Φ(-z)))"


class LogisticLaw(LocationScaleLaw):
    moments = (0, math.pi / math.sqrt(3))

    def formula(self, x: Real) -> Real:
        y = absolute(self.reduced(x))
        return -y - 2 * log1p(exp(-y)) - log(self.scale)

    def from_normal(self, z: Real) -> Real:
        tail = special.log_ndtr(-np.abs(z))
        return np.copysign(np.log1p(-np.exp(tail)) - tail, z) * self.scale + self.loc

    def _from_uniform(self, p: Real) -> Real:
        p = positive_draw(p)
        return np.log(p / (1 - p)) * self.scale + self.loc

    def normal_score(self, x: Real) -> Real:
        y = self.reduced(x)
        return np.copysign(special.ndtri_exp(special.log_expit(-np.abs(y))), y)


class Logistic(LocationScale):
    """The logistic distribution, by `mean, std` or `loc, scale`.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        loc: The centre, which is the mean.
        scale: The scale, which is std · √3 / π.

    Examples:
        >>> error = rf.Logistic(loc=1, scale=0.05)
    """

    _constructors = (LogisticLaw.by_moments, LogisticLaw)
    _map = "loc + scale * log(Φ(z) / Φ(-z))"


class LaplaceLaw(LocationScaleLaw):
    moments = (0, math.sqrt(2))

    def formula(self, x: Real) -> Real:
        return -absolute(self.reduced(x)) - log(2 * self.scale)

    def from_normal(self, z: Real) -> Real:
        return np.copysign(special.log_ndtr(-np.abs(z)) + math.log(2), z) * self.scale + self.loc

    def _from_uniform(self, p: Real) -> Real:
        p = positive_draw(p)
        return np.copysign(np.log(2 * np.minimum(p, 1 - p)), p - 0.5) * self.scale + self.loc

    def normal_score(self, x: Real) -> Real:
        y = self.reduced(x)
        return np.copysign(special.ndtri_exp(-np.abs(y) - math.log(2)), y)


class Laplace(LocationScale):
    """The double exponential distribution, by `mean, std` or `loc, scale`.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        loc: The centre, which is the mean.
        scale: The scale, which is std / √2.

    Examples:
        >>> offset = rf.Laplace(mean=2, std=0.5)
    """

    _constructors = (LaplaceLaw.by_moments, LaplaceLaw)
    _map = "loc - scale * sign(z) * log(2 * Φ(-abs(z)))"
