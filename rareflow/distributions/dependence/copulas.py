"""Copulas of two inputs, as written (`Copula`) and as numbers (`Coupling`).

Couplings work on normal scores and on -log Φ of them, never on 1 - Φ, so that both tails keep their digits.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, overload

import numpy as np
from scipy import special

from rareflow.distributions.base import call_text, checked_leaf
from rareflow.distributions.checks import Checks
from rareflow.distributions.families.heavy import StudentLaw
from rareflow.distributions.forms import Argument, Form, HasForms, Signature
from rareflow.distributions.numerics.tails import Real, from_log_log, score_of

# Within this score, -log Φ and ratios of it are still floats.
_LAST_SCORE = 37.0
_USE_FRANK = "for negative dependence use Frank or StudentCopula; for none, drop the statement"


class Coupling(ABC):
    """No copula here takes values that would move its support, such as a negative theta of Clayton."""

    @abstractmethod
    def second(self, z1: Real, u2: Real) -> Real:
        """The score of the second input, from that of the first and an independent standard normal."""

    @abstractmethod
    def log_density(self, z1: Real, z2: Real) -> Real:
        """The log of the copula's density at (Φ(z1), Φ(z2))."""


class Copula(HasForms):
    """The dependence of two inputs, such as `Clayton(theta=2)`."""

    _forms: ClassVar[tuple[Form, ...]]

    def __init__(self, /, *positional: object, **named: object) -> None:
        signature = self._signature()
        if positional:
            raise signature.refuse_positional()
        signature.match(named)
        self._leaves = {key: checked_leaf(signature.owner, key, leaf) for key, leaf in named.items()}

    @classmethod
    def _signature(cls) -> Signature:
        return Signature(cls.__name__, cls._forms)

    def __repr__(self) -> str:
        return describe_copula(self, {key: repr(leaf) for key, leaf in self._leaves.items()})

    @abstractmethod
    def _build(self, values: Mapping[str, float]) -> Coupling: ...

    def _require(self, holds: bool, name: str, value: float, need: str, hint: str) -> None:
        Checks(strict=True).require(
            holds, f"the '{name}' of {type(self).__name__} must {need}", hint, {name: value}
        )


class Archimedean(Copula):
    _forms = (Form(("theta",)), Form(("tau",)))

    if TYPE_CHECKING:

        @overload
        def __init__(self, *, theta: Argument) -> None: ...
        @overload
        def __init__(self, *, tau: Argument) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...


def copula_leaves(copula: Copula) -> dict[str, object]:
    return dict(copula._leaves)


def describe_copula(copula: Copula, text: Mapping[str, str]) -> str:
    return call_text(type(copula).__name__, {key: text[key] for key in copula._leaves})


def realise_copula(copula: Copula, values: Mapping[str, float]) -> Coupling:
    numbers = {key: float(values[key]) for key in copula._leaves}
    for key, value in numbers.items():
        Checks(strict=True).finite(type(copula).__name__, key, value)
        if key in ("tau", "rho"):
            hint = "for perfect dependence, define one input as a function of the other"
            copula._require(abs(value) < 1, key, value, "lie strictly between -1 and 1", hint)
    return copula._build(numbers)


def _depth(z: Real) -> Real:
    """-log Φ(z)."""
    return -special.log_ndtr(np.clip(z, -_LAST_SCORE, _LAST_SCORE))


def _log_expm1(x: Real) -> Real:
    return x + np.log(-np.expm1(-x))


def _log_softplus(x: Real) -> Real:
    """log(log(1 + exp(x)))."""
    return np.where(x < -40, x, np.log(np.logaddexp(0, x)))


@dataclass(frozen=True)
class ClaytonCoupling(Coupling):
    theta: float

    def second(self, z1: Real, u2: Real) -> Real:
        theta = self.theta
        excess = theta * _depth(z1) + _log_expm1(theta / (1 + theta) * _depth(u2))
        return from_log_log(_log_softplus(excess) - math.log(theta))

    def log_density(self, z1: Real, z2: Real) -> Real:
        theta, a, b = self.theta, _depth(z1), _depth(z2)
        small, gap = np.minimum(a, b), np.abs(a - b)
        rest = np.log1p(-np.exp(-theta * gap) * np.expm1(-theta * small))
        return math.log1p(theta) + small - theta * gap - (2 + 1 / theta) * rest


class Clayton(Archimedean):
    """The copula of inputs that are low together, by `theta` or `tau`. It is for `Model.copula`.

    Args:
        theta: The strength, which is positive.
        tau: Kendall's rank correlation, between 0 and 1.

    Examples:
        >>> copula = rf.Clayton(theta=2)
    """

    def _build(self, values: Mapping[str, float]) -> Coupling:
        ((key, value),) = values.items()
        self._require(value > 0, key, value, "be positive", _USE_FRANK)
        return ClaytonCoupling(value if key == "theta" else 2 * value / (1 - value))


@dataclass(frozen=True)
class GumbelCoupling(Coupling):
    theta: float

    def second(self, z1: Real, u2: Real) -> Real:
        # With t = log(-log C / a), the conditional distribution is exp(-a * expm1(t) - (theta - 1) * t).
        # That exponent is convex, so Newton's method descends to the root from an upper bound.
        a, target, extra = _depth(z1), _depth(u2), self.theta - 1
        t = np.minimum(np.log1p(target / a), target / (a + extra))
        for _ in range(50):
            grown = a * np.expm1(t)
            step = (grown + extra * t - target) / (grown + a + extra)
            t = t - step
            if not np.any(np.abs(step) > 1e-9 * np.minimum(t, 1)):
                break
        return from_log_log(np.log(a) + _log_expm1(self.theta * t) / self.theta)

    def log_density(self, z1: Real, z2: Real) -> Real:
        theta, a, b = self.theta, _depth(z1), _depth(z2)
        log_joint = np.logaddexp(theta * np.log(a), theta * np.log(b)) / theta
        joint = np.exp(log_joint)
        return (
            a
            + b
            - joint
            + (theta - 1) * (np.log(a) + np.log(b) - 2 * log_joint)
            + np.log1p((theta - 1) / joint)
        )


class GumbelCopula(Archimedean):
    """The copula of inputs that are high together, by `theta` or `tau`. It is for `Model.copula`.

    Args:
        theta: The strength, at least 1.
        tau: Kendall's rank correlation, from 0 to below 1.

    Examples:
        >>> copula = rf.GumbelCopula(tau=0.5)
    """

    def _build(self, values: Mapping[str, float]) -> Coupling:
        ((key, value),) = values.items()
        least = 1 if key == "theta" else 0
        self._require(value >= least, key, value, f"be at least {least}", _USE_FRANK)
        return GumbelCoupling(value if key == "theta" else 1 / (1 - value))


@dataclass(frozen=True)
class FrankCoupling(Coupling):
    """A negative theta mirrors the first input, and mirroring both inputs changes nothing."""

    theta: float

    @property
    def _strength(self) -> float:
        # The formulas are 0/0 at independence, and this is as good.
        return max(abs(self.theta), 1e-20)

    def second(self, z1: Real, u2: Real) -> Real:
        theta, z1 = self._strength, math.copysign(1, self.theta) * z1

        def tail(z1: Real, log_odds: Real) -> Real:
            excess = math.log(-math.expm1(-theta)) - np.logaddexp(
                -theta, -log_odds - theta * special.ndtr(z1)
            )
            return np.exp(_log_softplus(excess) - math.log(theta))

        log_odds = _depth(-u2) - _depth(u2)
        return np.clip(score_of(tail(z1, log_odds), tail(-z1, -log_odds)), -38.5, 38.5)

    def log_density(self, z1: Real, z2: Real) -> Real:
        theta = self._strength
        u, v = special.ndtr(math.copysign(1, self.theta) * z1), special.ndtr(z2)
        half = theta * (v - u) / 2
        root = np.logaddexp(
            half + np.log(-np.expm1(-theta * v)), np.log(-np.expm1(-theta * special.ndtr(-z2))) - half
        )
        return math.log(-theta * math.expm1(-theta)) - 2 * root


def _frank_tau(theta: float) -> float:
    if theta < 0.3:
        return theta / 9 - theta**3 / 900 + theta**5 / 52920 - theta**7 / 2721600 + theta**9 / 131725440
    rest = -math.expm1(-theta)
    debye = math.pi**2 / 6 + theta * math.log(rest) - float(special.spence(rest))
    return 1 - 4 / theta + 4 * debye / theta**2


class Frank(Archimedean):
    """A copula of either sign that fades in both tails, by `theta` or `tau`. It is for `Model.copula`.

    Args:
        theta: The strength, negative if one input is high where the other is low.
        tau: Kendall's rank correlation, between -1 and 1.

    Examples:
        >>> copula = rf.Frank(tau=-0.3)
    """

    def _build(self, values: Mapping[str, float]) -> Coupling:
        if "theta" in values:
            return FrankCoupling(values["theta"])
        tau = abs(values["tau"])
        low, high = 9 * tau, 9 * tau / (1 - tau)
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (middle, high) if _frank_tau(middle) < tau else (low, middle)
        return FrankCoupling(math.copysign(low, values["tau"]))


@dataclass(frozen=True)
class StudentCoupling(Coupling):
    rho: float
    dof: float

    @cached_property
    def _laws(self) -> tuple[StudentLaw, StudentLaw]:
        """The marginal, and the law of the second given the first."""
        return StudentLaw(self.dof, 0.0, 1.0), StudentLaw(self.dof + 1, 0.0, 1.0)

    def _width(self, first: Real) -> Real:
        return np.hypot(math.sqrt(self.dof), first) * math.sqrt((1 - self.rho**2) / (self.dof + 1))

    def second(self, z1: Real, u2: Real) -> Real:
        marginal, conditional = self._laws
        first = marginal.from_normal(z1)
        second = self.rho * first + self._width(first) * conditional.from_normal(u2)
        return marginal.normal_score(np.clip(second, -1e300, 1e300))

    def log_density(self, z1: Real, z2: Real) -> Real:
        marginal, conditional = self._laws
        first, second = marginal.from_normal(z1), marginal.from_normal(z2)
        width = self._width(first)
        given = conditional.log_density((second - self.rho * first) / width) - np.log(width)
        return given - marginal.log_density(second)


class StudentCopula(Copula):
    """The copula of joint extremes at both ends, by `rho, dof` or `tau, dof`. It is for `Model.copula`.

    Args:
        rho: The correlation of the underlying t variables, between -1 and 1.
        tau: Kendall's rank correlation, between -1 and 1.
        dof: The degrees of freedom. The fewer they are, the more often extremes come together.

    Examples:
        >>> copula = rf.StudentCopula(rho=0.5, dof=4)
    """

    _forms = (Form(("rho", "dof")), Form(("tau", "dof")))

    if TYPE_CHECKING:

        @overload
        def __init__(self, *, rho: Argument, dof: Argument) -> None: ...
        @overload
        def __init__(self, *, tau: Argument, dof: Argument) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...

    def _build(self, values: Mapping[str, float]) -> Coupling:
        dof = values["dof"]
        self._require(dof > 0, "dof", dof, "be positive", "a large one is close to gaussian_corr")
        return StudentCoupling(
            values["rho"] if "rho" in values else math.sin(math.pi / 2 * values["tau"]), dof
        )


COPULAS: dict[str, type[Copula]] = {
    kind.__name__: kind for kind in (Clayton, Frank, GumbelCopula, StudentCopula)
}
