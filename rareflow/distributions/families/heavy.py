"""Families with an argument that sets the weight of the tail."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self, overload

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from rareflow.distributions.base import Role, Values, literal
from rareflow.distributions.checks import Checks
from rareflow.distributions.families.unbounded import positive_draw
from rareflow.distributions.family import Family
from rareflow.distributions.forms import Argument
from rareflow.distributions.law import FormulaLaw
from rareflow.distributions.numerics.incomplete import beta_from_normal, beta_to_normal, log_tiny_beta
from rareflow.distributions.numerics.moments import gev_mean, gev_std
from rareflow.distributions.numerics.operations import exp, log, log1p, log_beta, opaque, sqrt
from rareflow.distributions.numerics.table import Shortcut
from rareflow.distributions.numerics.tails import HUGE, LOG_HUGE, Real, either, from_log_log, log_log, patch

# From a Gumbel tail to one that has no fourth moment.
_MARKED_CHANGE_OF_XI = 0.25


def _log1p_ratio(t: Real) -> Real:
    return np.where(t == 0, 1.0, np.log1p(t) / t)


def _log1p_ratio_slope(t: Real) -> Real:
    series = polyval(t, [-1 / 2, 2 / 3, -3 / 4, 4 / 5, -5 / 6])
    return np.where(np.abs(t) < 1e-3, series, (1 / (1 + t) - np.log1p(t) / t) / t)


# log(1 + t) / t, which lets one formula pass through xi = 0.
log1p_ratio = opaque("log1p_ratio", _log1p_ratio, _log1p_ratio_slope)


@dataclass(frozen=True, eq=False)
class BentLaw(FormulaLaw):
    """x = loc + scale * (exp(xi * s) - 1) / xi, for a Gumbel or an exponential variable s."""

    loc: Real
    scale: Real
    xi: Real

    def bend(self, s: Real) -> Real:
        power = np.expm1(np.minimum(self.xi * s, LOG_HUGE)) / self.xi
        return patch(power, self.xi == 0, lambda s: s, s) * self.scale + self.loc

    def straighten(self, x: Real) -> Real:
        y = (x - self.loc) / self.scale
        return np.where(self.xi == 0, y, np.log1p(np.maximum(self.xi * y, -1)) / self.xi)


class Bent(Family):
    _spreads = ("scale",)
    _slips = dict.fromkeys(
        ("shape", "c", "k"),
        "tools disagree on its sign: give 'xi', positive for a heavy tail\n"
        "that is -c of SciPy's genextreme, and +c of its genpareto",
    )

    if TYPE_CHECKING:

        @overload
        def __init__(self, *, loc: Argument, scale: Argument, xi: Argument) -> None: ...
        @overload
        def __init__(self, *, mean: Argument, std: Argument, xi: Argument) -> None: ...
        @overload
        def __init__(self, *, mean: Argument, cov: Argument, xi: Argument) -> None: ...
        @overload
        def __init__(
            self, *, characteristic: Argument, fractile: Argument, std: Argument, xi: Argument
        ) -> None: ...
        @overload
        def __init__(
            self, *, characteristic: Argument, fractile: Argument, cov: Argument, xi: Argument
        ) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...

    def _constrain(self, values: Values, checks: Checks) -> None:
        if "std" in values:
            checks.require(
                values["xi"] < 0.5,
                f"{self._name} has a standard deviation only if 'xi' is below 0.5",
                "give 'loc' and 'scale' instead",
                {"xi": values["xi"]},
            )

    def _check_each(self, values: Values, checks: Checks) -> None:
        super()._check_each(values, checks)
        # Before a characteristic value is sought, whose failure would hide the cause.
        if "characteristic" in values:
            self._constrain({"std": 1.0, **values}, checks)

    def _size(self, values: Values, key: str) -> Real:
        return _MARKED_CHANGE_OF_XI if key == "xi" else super()._size(values, key)


class GEVLaw(BentLaw):
    @classmethod
    def by_moments(cls, mean: Real, std: Real, xi: Real) -> Self:
        scale = std / gev_std(xi)
        return cls(mean - scale * gev_mean(xi), scale, xi)

    def formula(self, x: Real) -> Real:
        y = (x - self.loc) / self.scale
        s = y * log1p_ratio(self.xi * y)
        return -(1 + self.xi) * s - exp(-s) - log(self.scale)

    def from_normal(self, z: Real) -> Real:
        return self.bend(-log_log(z))

    def _from_uniform(self, p: Real) -> Real:
        return self.bend(-np.log(-np.log(positive_draw(p))))

    def normal_score(self, x: Real) -> Real:
        return from_log_log(-self.straighten(x))


class GEV(Bent):
    """The generalised extreme value distribution, by `loc, scale, xi` or `mean, std, xi`.

    Args:
        loc: The location.
        scale: The scale, which is positive.
        xi: The shape: positive for a heavy upper tail, negative for an upper bound. With `std` or `cov`, it
            must be below 0.5. SciPy's `c` is -xi.
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.

    Examples:
        >>> flood = rf.GEV(loc=900, scale=250, xi=0.1)
    """

    _constructors = (GEVLaw, GEVLaw.by_moments)
    _map = "loc + scale * ((-log(Φ(z)))^(-xi) - 1) / xi"

    def _role(self, key: str) -> Role:
        return "score" if key != "xi" and literal(self._leaves["xi"]) == 0 else "support"


class GeneralizedParetoLaw(BentLaw):
    @classmethod
    def by_moments(cls, mean: Real, std: Real, xi: Real) -> Self:
        excess = std * sqrt(1 - 2 * xi)
        return cls(mean - excess, excess * (1 - xi), xi)

    def formula(self, x: Real) -> Real:
        y = (x - self.loc) / self.scale
        return -(1 + self.xi) * y * log1p_ratio(self.xi * y) - log(self.scale)

    def contains(self, x: Real) -> Real:
        return x >= self.loc

    def from_normal(self, z: Real) -> Real:
        return self.bend(-special.log_ndtr(-z))

    def _from_uniform(self, p: Real) -> Real:
        return self.bend(-np.log1p(-p))

    def normal_score(self, x: Real) -> Real:
        return -special.ndtri_exp(-self.straighten(np.maximum(x, self.loc)))


class GeneralizedPareto(Bent):
    """The distribution of peaks over a threshold, by `loc, scale, xi` or `mean, std, xi`.

    Args:
        loc: The threshold.
        scale: The scale, which is positive.
        xi: The shape: positive for a heavy upper tail, negative for an upper bound. With `std` or `cov`, it
            must be below 0.5.
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: In place of `std`: the standard deviation as a fraction of the mean's size.
        characteristic: In place of `mean`: the value that the variable lies below with probability
            `fractile`.
        fractile: That probability, such as 0.05.

    Examples:
        >>> surge = rf.GeneralizedPareto(loc=2.5, scale=0.4, xi=-0.1)
    """

    _constructors = (GeneralizedParetoLaw, GeneralizedParetoLaw.by_moments)
    _map = "loc + scale * (Φ(-z)^(-xi) - 1) / xi"

    def _role(self, key: str) -> Role:
        return "score" if key == "scale" and literal(self._leaves["xi"]) == 0 else "support"


def student_from_normal(dof: Real, z: Real) -> Real:
    """Through the beta variable dof / (dof + t²), whose lower tail holds both tails of t."""
    both = special.ndtri_exp(np.minimum(special.log_ndtr(-np.abs(z)) + np.log(2), 0))

    def inner(dof: Real, both: Real) -> Real:
        share = beta_from_normal(0.5, dof / 2, -both)
        return np.sqrt(dof * share / (1 - share))

    def outer(dof: Real, both: Real) -> Real:
        return np.sqrt(dof * (1 / beta_from_normal(dof / 2, 0.5, both) - 1))

    size = either(z * z < dof / 2, inner, outer, dof, both)
    # The beta variable underflows long before t overflows.
    log_share = log_tiny_beta(dof / 2, 0.5, both)
    size = np.where(log_share < -100, np.minimum(np.sqrt(dof) * np.exp(-log_share / 2), HUGE), size)
    return np.copysign(size, z)


def student_to_normal(dof: Real, t: Real) -> Real:
    ratio = t * t / dof
    both = special.log_ndtr(beta_to_normal(dof / 2, 0.5, 1 / (1 + ratio), 1 / (1 + 1 / ratio)))
    far = dof * (np.log(dof) / 2 - np.log(np.abs(t))) - np.log(dof / 2) - special.betaln(dof / 2, 0.5)
    return np.copysign(special.ndtri_exp(np.where(ratio > 1e40, far, both) - np.log(2)), t)


@dataclass(frozen=True, eq=False)
class StudentLaw(FormulaLaw):
    dof: Real
    loc: Real
    scale: Real

    def formula(self, x: Real) -> Real:
        y = (x - self.loc) / self.scale
        constant = log_beta(self.dof / 2, 0.5) + log(self.dof) / 2 + log(self.scale)
        return -(self.dof + 1) / 2 * log1p(y**2 / self.dof) - constant

    @cached_property
    def _standard(self) -> Shortcut:
        return Shortcut(student_from_normal, self.dof)

    def from_normal(self, z: Real) -> Real:
        return self._standard(z) * self.scale + self.loc

    def normal_score(self, x: Real) -> Real:
        return student_to_normal(self.dof, (x - self.loc) / self.scale)


class StudentT(Family):
    """Student's t distribution.

    Args:
        dof: The degrees of freedom, which are positive.
        loc: The centre.
        scale: The scale, which is not the standard deviation: that is scale · √(dof / (dof - 2)).

    Examples:
        >>> tested = rf.StudentT(dof=5, loc=38, scale=3)
    """

    _constructors = (StudentLaw,)
    _map = "loc + scale * T⁻¹(dof, Φ(z)), T being Student's distribution function"
    _spreads = ("scale",)
    _positive = ("dof",)
    _slips = {"mean": "did you mean 'loc'?", "std": "give 'scale', which is std * sqrt((dof - 2) / dof)"}

    if TYPE_CHECKING:

        def __init__(self, *, dof: Argument, loc: Argument, scale: Argument) -> None: ...
