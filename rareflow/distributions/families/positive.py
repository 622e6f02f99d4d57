"""Families that live above 0, or above a `shift`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self, overload

import numpy as np
from scipy import special

from rareflow.distributions.base import Values
from rareflow.distributions.checks import Checks
from rareflow.distributions.families.unbounded import positive_draw
from rareflow.distributions.family import Family
from rareflow.distributions.forms import Argument
from rareflow.distributions.law import FormulaLaw
from rareflow.distributions.numerics.incomplete import gamma_from_normal, gamma_to_normal
from rareflow.distributions.numerics.moments import frechet_shape, weibull_shape
from rareflow.distributions.numerics.operations import exp, gamma, log, log1p, log_gamma, sqrt, times_log
from rareflow.distributions.numerics.table import Shortcut
from rareflow.distributions.numerics.tails import LOG_HUGE, LOG_ROOT_TWO_PI, Real, from_log_log, log_log


def _shifted(x: Real, shift: Real) -> Real:
    """x + shift, without a pass over x in the usual case of no shift."""
    return x if isinstance(shift, int) else x + shift


class Positive(Family):
    _moves_support = ("shift",)

    def _mean_range(self, values: Values) -> tuple[Real, Real]:
        return values.get("shift", 0.0), np.inf

    def _constrain(self, values: Values, checks: Checks) -> None:
        shift = {"shift": values["shift"]} if "shift" in values else {}
        for name in values.keys() & {"mean", "median", "characteristic"}:
            checks.require(
                values[name] > values.get("shift", 0.0),
                f"the '{name}' of {self._name} must " + ("exceed 'shift'" if shift else "be positive"),
                f"'{name}' describes the variable itself, "
                + ("shift included" if shift else "which is positive"),
                {name: values[name], **shift},
            )


@dataclass(frozen=True, eq=False)
class LogNormalLaw(FormulaLaw):
    mu_log: Real
    sigma_log: Real
    shift: Real = 0

    @classmethod
    def by_moments(cls, mean: Real, std: Real, shift: Real = 0) -> Self:
        variance = log1p((std / (mean - shift)) ** 2)
        return cls(log(mean - shift) - variance / 2, sqrt(variance), shift)

    @classmethod
    def by_median(cls, median: Real, sigma_log: Real, shift: Real = 0) -> Self:
        return cls(log(median - shift), sigma_log, shift)

    def formula(self, x: Real) -> Real:
        y = log(x - self.shift)
        return -(((y - self.mu_log) / self.sigma_log) ** 2) / 2 - y - log(self.sigma_log) - LOG_ROOT_TWO_PI

    def from_normal(self, z: Real) -> Real:
        return _shifted(np.exp(self.sigma_log * z + self.mu_log), self.shift)

    def normal_score(self, x: Real) -> Real:
        return (np.log(np.maximum(x - self.shift, 0)) - self.mu_log) / self.sigma_log

    def slope(self, z: Real, x: Real) -> Real:
        return self.sigma_log * (x - self.shift)


class LogNormal(Positive):
    """The lognormal distribution, by `mean, std`, `mu_log, sigma_log` or `median, sigma_log`.

    Args:
        mean: The mean of the variable, any `shift` included.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        mu_log: The mean of log(x - shift).
        sigma_log: The standard deviation of log(x - shift).
        median: The median of the variable, any `shift` included.
        shift: The lower bound, by default 0.

    Examples:
        >>> modulus = rf.LogNormal(mean=210, cov=0.03)
        >>> strength = rf.LogNormal(characteristic=355, fractile=0.05, cov=0.07)
        >>> capacity = rf.LogNormal(median=0.9, sigma_log=0.4)
    """

    _constructors = (LogNormalLaw.by_moments, LogNormalLaw, LogNormalLaw.by_median)
    _map = "shift + exp(mu_log + sigma_log * z)"
    _spreads = ("sigma_log",)
    _slips = {
        "mu": "write 'mu_log' for the mean of the logarithm, or 'mean' for that of the variable",
        "sigma": "write 'sigma_log' for the spread of the logarithm, or 'std' for that of the variable",
    }

    if TYPE_CHECKING:

        @overload
        def __init__(self, *, mean: Argument, std: Argument, shift: Argument = ...) -> None: ...
        @overload
        def __init__(self, *, mean: Argument, cov: Argument, shift: Argument = ...) -> None: ...
        @overload
        def __init__(
            self, *, characteristic: Argument, fractile: Argument, std: Argument, shift: Argument = ...
        ) -> None: ...
        @overload
        def __init__(
            self, *, characteristic: Argument, fractile: Argument, cov: Argument, shift: Argument = ...
        ) -> None: ...
        @overload
        def __init__(self, *, mu_log: Argument, sigma_log: Argument, shift: Argument = ...) -> None: ...
        @overload
        def __init__(self, *, median: Argument, sigma_log: Argument, shift: Argument = ...) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...

    def _size(self, values: Values, key: str) -> Real:
        return values["sigma_log"] if key == "mu_log" else super()._size(values, key)


@dataclass(frozen=True, eq=False)
class ShapeScaleLaw(FormulaLaw):
    shape: Real
    scale: Real
    shift: Real = 0

    def contains(self, x: Real) -> Real:
        return x >= self.shift

    def reduced(self, x: Real) -> Real:
        return np.maximum(x - self.shift, 0) / self.scale


class ShapeScale(Positive):
    _spreads = ("scale",)
    _positive = ("shape",)

    if TYPE_CHECKING:

        @overload
        def __init__(self, *, mean: Argument, std: Argument, shift: Argument = ...) -> None: ...
        @overload
        def __init__(self, *, mean: Argument, cov: Argument, shift: Argument = ...) -> None: ...
        @overload
        def __init__(
            self, *, characteristic: Argument, fractile: Argument, std: Argument, shift: Argument = ...
        ) -> None: ...
        @overload
        def __init__(
            self, *, characteristic: Argument, fractile: Argument, cov: Argument, shift: Argument = ...
        ) -> None: ...
        @overload
        def __init__(self, *, shape: Argument, scale: Argument, shift: Argument = ...) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...


class WeibullLaw(ShapeScaleLaw):
    @classmethod
    def by_moments(cls, mean: Real, std: Real, shift: Real = 0) -> Self:
        shape = weibull_shape(std / (mean - shift))
        return cls(shape, (mean - shift) / gamma(1 + 1 / shape), shift)

    def formula(self, x: Real) -> Real:
        y = (x - self.shift) / self.scale
        return log(self.shape) - log(self.scale) + times_log(self.shape - 1, y) - y**self.shape

    def from_normal(self, z: Real) -> Real:
        return _shifted(np.exp(log_log(-z) / self.shape) * self.scale, self.shift)

    def _from_uniform(self, p: Real) -> Real:
        return _shifted((-np.log1p(-p)) ** (1 / self.shape) * self.scale, self.shift)

    def normal_score(self, x: Real) -> Real:
        return -from_log_log(self.shape * np.log(self.reduced(x)))


class Weibull(ShapeScale):
    """The Weibull distribution of minima, by `mean, std` or `shape, scale`.

    Args:
        mean: The mean of the variable, any `shift` included.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        shape: The shape, which is positive.
        scale: The scale, which is positive.
        shift: The lower bound, by default 0.

    Examples:
        >>> toughness = rf.Weibull(shape=4, scale=80, shift=20)
        >>> glass = rf.Weibull(mean=70, cov=0.2)
    """

    _constructors = (WeibullLaw.by_moments, WeibullLaw)
    _map = "shift + scale * (-log(Φ(-z)))^(1 / shape)"


class FrechetLaw(ShapeScaleLaw):
    @classmethod
    def by_moments(cls, mean: Real, std: Real, shift: Real = 0) -> Self:
        shape = frechet_shape(std / (mean - shift))
        return cls(shape, (mean - shift) / gamma(1 - 1 / shape), shift)

    def formula(self, x: Real) -> Real:
        y = log((x - self.shift) / self.scale)
        return log(self.shape) - log(self.scale) - (self.shape + 1) * y - exp(-self.shape * y)

    def from_normal(self, z: Real) -> Real:
        return _shifted(np.exp(np.minimum(log_log(z) / -self.shape, LOG_HUGE)) * self.scale, self.shift)

    def _from_uniform(self, p: Real) -> Real:
        return _shifted((-np.log(positive_draw(p))) ** (-1 / self.shape) * self.scale, self.shift)

    def normal_score(self, x: Real) -> Real:
        return from_log_log(-self.shape * np.log(self.reduced(x)))


class Frechet(ShapeScale):
    """The Fréchet distribution of maxima, by `mean, std` or `shape, scale`.

    Args:
        mean: The mean of the variable, any `shift` included.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        shape: The shape, which is positive.
        scale: The scale, which is positive.
        shift: The lower bound, by default 0.

    Examples:
        >>> gust = rf.Frechet(mean=30, cov=0.15)
    """

    _constructors = (FrechetLaw.by_moments, FrechetLaw)
    _map = "shift + scale * (-log(Φ(z)))^(-1 / shape)"


class GammaLaw(ShapeScaleLaw):
    @classmethod
    def by_moments(cls, mean: Real, std: Real, shift: Real = 0) -> Self:
        return cls(((mean - shift) / std) ** 2, std**2 / (mean - shift), shift)

    def formula(self, x: Real) -> Real:
        y = (x - self.shift) / self.scale
        return times_log(self.shape - 1, y) - y - log_gamma(self.shape) - log(self.scale)

    @cached_property
    def _standard(self) -> Shortcut:
        return Shortcut(gamma_from_normal, self.shape)

    def from_normal(self, z: Real) -> Real:
        return _shifted(self._standard(z) * self.scale, self.shift)

    def normal_score(self, x: Real) -> Real:
        return gamma_to_normal(self.shape, self.reduced(x))


class Gamma(ShapeScale):
    """The gamma distribution, by `mean, std` or `shape, scale`.

    Args:
        mean: The mean of the variable, any `shift` included.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        shape: The shape, which is positive.
        scale: The scale, which is positive.
        shift: The lower bound, by default 0.

    Examples:
        >>> live = rf.Gamma(mean=0.5, std=0.3)
    """

    _constructors = (GammaLaw.by_moments, GammaLaw)
    _map = "shift + scale * P⁻¹(shape, Φ(z)), P being the regularised incomplete gamma function"
    _slips = {"rate": "give 'scale', which is 1 / rate"}


@dataclass(frozen=True, eq=False)
class ExponentialLaw(FormulaLaw):
    rate: Real
    shift: Real = 0

    @classmethod
    def by_mean(cls, mean: Real, shift: Real = 0) -> Self:
        return cls(1 / (mean - shift), shift)

    @classmethod
    def by_characteristic(cls, characteristic: Real, fractile: Real, shift: Real = 0) -> Self:
        return cls(-log1p(-fractile) / (characteristic - shift), shift)

    def formula(self, x: Real) -> Real:
        return log(self.rate) - self.rate * (x - self.shift)

    def contains(self, x: Real) -> Real:
        return x >= self.shift

    def from_normal(self, z: Real) -> Real:
        return _shifted(special.log_ndtr(-z) / -self.rate, self.shift)

    def _from_uniform(self, p: Real) -> Real:
        return _shifted(np.log1p(-p) / -self.rate, self.shift)

    def normal_score(self, x: Real) -> Real:
        return -special.ndtri_exp(-self.rate * np.maximum(x - self.shift, 0))


class Exponential(Positive):
    """The exponential distribution, by `rate`, `mean` or `characteristic, fractile`.

    Args:
        rate: The rate, which is 1 / (mean - shift).
        mean: The mean of the variable, any `shift` included.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.
        shift: The lower bound, by default 0.

    Examples:
        >>> crack = rf.Exponential(mean=0.4)
        >>> life = rf.Exponential(rate=0.02, shift=5)
    """

    _constructors = (ExponentialLaw, ExponentialLaw.by_mean, ExponentialLaw.by_characteristic)
    _map = "shift - log(Φ(-z)) / rate"
    _positive = ("rate",)
    _slips = {"scale": "give 'rate', which is 1 / scale, or 'mean'"} | dict.fromkeys(
        ("std", "cov"), "the mean fixes the spread (std = mean - shift); Gamma takes both"
    )

    if TYPE_CHECKING:

        @overload
        def __init__(self, *, rate: Argument, shift: Argument = ...) -> None: ...
        @overload
        def __init__(self, *, mean: Argument, shift: Argument = ...) -> None: ...
        @overload
        def __init__(
            self, *, characteristic: Argument, fractile: Argument, shift: Argument = ...
        ) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...


@dataclass(frozen=True, eq=False)
class RayleighLaw(FormulaLaw):
    scale: Real

    def formula(self, x: Real) -> Real:
        return log(x) - 2 * log(self.scale) - (x / self.scale) ** 2 / 2

    def from_normal(self, z: Real) -> Real:
        return np.sqrt(special.log_ndtr(-z) * -2) * self.scale

    def _from_uniform(self, p: Real) -> Real:
        return np.sqrt(np.log1p(-p) * -2) * self.scale

    def normal_score(self, x: Real) -> Real:
        return -special.ndtri_exp(-0.5 * (np.maximum(x, 0) / self.scale) ** 2)


class Rayleigh(Family):
    """The Rayleigh distribution, as of the crests of a narrow-band process.

    Args:
        scale: The mode, which is the standard deviation of that process.

    Examples:
        >>> crest = rf.Rayleigh(scale=1.5)
    """

    _constructors = (RayleighLaw,)
    _map = "scale * sqrt(-2 * log(Φ(-z)))"
    _spreads = ("scale",)

    if TYPE_CHECKING:

        def __init__(self, *, scale: Argument) -> None: ...
