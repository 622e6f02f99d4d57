"""Distributions made from one other. Each only changes which score the inner law is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar, overload

import numpy as np
from scipy import special

from rareflow.distributions.base import Distribution, Role, Values, call_text, checked_leaf
from rareflow.distributions.checks import Checks
from rareflow.distributions.composite.scipy_marginals import Marginal, as_distribution
from rareflow.distributions.families.bounded import require_order
from rareflow.distributions.forms import Argument, Form, HasForms, Signature
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.tails import (
    Real,
    from_log_log,
    log_between,
    log_log,
    patch,
    score_of_logs,
)

# A slice with less than this share of the inner tail is lost in that tail's rounding. But it is also so
# thin that two points of the density integrate it.
_LOG_SLIVER = float(np.log(3e-4))
_GAUSS_POINTS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class Wrapper(Distribution, HasForms):
    _forms: ClassVar[tuple[Form, ...]]

    def __init__(self, /, *positional: object, **named: object) -> None:
        signature = self._signature()
        name = signature.owner
        if len(positional) != 1:
            raise signature.error(f"{name} takes one distribution, and then its own arguments by name")
        self._inner = as_distribution(positional[0])
        signature.match(named)
        self._own = list(named)
        # From the outer name of each inner argument to its name inside.
        self._inner_keys = {
            f"inner.{key}" if key.replace("inner.", "") in named else key: key for key in self._inner._leaves
        }
        self._leaves = {outer: self._inner._leaves[key] for outer, key in self._inner_keys.items()}
        self._leaves |= {key: checked_leaf(name, key, leaf) for key, leaf in named.items()}

    @classmethod
    def _signature(cls) -> Signature:
        return Signature(cls.__name__, cls._forms, lead="D")

    def _part(self, values: Values) -> dict[str, Real]:
        return {key: values[outer] for outer, key in self._inner_keys.items()}

    def _describe(self, text: Mapping[str, str]) -> str:
        inner = self._inner._describe(self._part(text))
        return call_text(type(self).__name__, {key: text[key] for key in self._own}, inner)

    def _role(self, key: str) -> Role:
        if key in self._own:
            return "score" if key == "n" else "support"
        return self._inner._role(self._inner_keys[key])

    def _has_atoms(self) -> bool:
        return self._inner._has_atoms()

    def _size(self, values: Values, key: str) -> Real:
        if key in self._own:
            return values[key] if key == "n" else self._law_at(values).spread()
        return self._inner._size(self._part(values), self._inner_keys[key])

    def _nudged(self, values: Values, key: str, step: Real) -> dict[str, Real]:
        if key in self._own:
            return super()._nudged(values, key, step)
        moved = self._inner._nudged(self._part(values), self._inner_keys[key], step)
        return {**values, **{outer: moved[name] for outer, name in self._inner_keys.items()}}

    def _inner_map(self, equation: str) -> str:
        inner = self._inner._map_formula()
        return f"{inner}; there z stands for z', with {equation}"


@dataclass(frozen=True, eq=False)
class TruncatedLaw(Law):
    inner: Law
    lower: Real
    upper: Real

    @property
    def discrete(self) -> bool:
        return self.inner.discrete

    @cached_property
    def _bound_scores(self) -> tuple[Real, Real]:
        return self.inner.normal_score_before(self.lower), self.inner.normal_score(self.upper)

    @cached_property
    def log_kept(self) -> Real:
        return log_between(*self._bound_scores)

    @cached_property
    def _ends(self) -> list[tuple[int, Real, Real]]:
        """For each bound that cuts a density: the way inwards, the bound, and the log-size of a sliver."""
        return [
            (side, bound, special.log_ndtr(-np.abs(score)) + _LOG_SLIVER)
            for side, bound, score in zip((1, -1), (self.lower, self.upper), self._bound_scores)
            if not self.discrete and np.any(np.isfinite(score))
        ]

    def from_normal(self, z: Real) -> Real:
        low, high = self._bound_scores
        slices = {side: special.log_ndtr(side * z) + self.log_kept for side in (1, -1)}
        inner = score_of_logs(
            np.logaddexp(special.log_ndtr(low), slices[1]), np.logaddexp(special.log_ndtr(-high), slices[-1])
        )
        if self.discrete:
            # Rounding must not reach the atom just outside a bound.
            inner = np.minimum(np.maximum(inner, _inwards(low, 1)), _inwards(high, -1))
        x = self.inner.from_normal(inner)
        for side, bound, sliver in self._ends:
            thin = (slices[side] < sliver) & (side * z < 0)
            if np.any(thin):
                place = partial(_end_of_sliver, self.inner.select(np.shape(x), thin), side)
                x = patch(x, thin, place, bound, slices[side], x)
        return np.clip(x, self.lower, self.upper)

    def normal_score(self, x: Real) -> Real:
        low, high = self._bound_scores
        inner = np.clip(self.inner.normal_score(x), low, high)
        slices = {1: log_between(low, inner), -1: log_between(inner, high)}
        for side, bound, sliver in self._ends:
            thin = slices[side] < sliver
            if np.any(thin):
                height = _log_mean_density(self.inner, bound, x - bound)
                direct = np.log(np.maximum(side * (x - bound), 0)) + height
                slices[side] = np.where(thin & np.isfinite(direct), direct, slices[side])
        return score_of_logs(slices[1] - self.log_kept, slices[-1] - self.log_kept)

    def _restricted(self, x: Real, value: Real) -> Real:
        return np.where((x < self.lower) | (x > self.upper), -np.inf, value - self.log_kept)

    def log_density(self, x: Real) -> Real:
        return self._restricted(x, self.inner.log_density(x))

    def log_mass(self, x: Real) -> Real:
        return self._restricted(x, self.inner.log_mass(x))


def _log_mean_density(law: Law, start: Real, width: Real) -> Real:
    first, second = (law.log_density(start + at * width) for at in _GAUSS_POINTS)
    return np.logaddexp(first, second) - np.log(2)


def _end_of_sliver(law: Law, side: int, bound: Real, log_mass: Real, fallback: Real) -> Real:
    width = side * np.exp(log_mass - law.log_density(bound))
    for _ in range(2):
        width = side * np.exp(log_mass - _log_mean_density(law, bound, width))
    return np.where(np.isfinite(width), bound + width, fallback)


def _inwards(score: Real, side: int) -> Real:
    return np.where(np.isfinite(score), score + side * 1e-14 * (1 + np.abs(score)), score)


class Truncated(Wrapper):
    """A distribution, given that it lies within one bound or both, ends included.

    Args:
        distribution: Any distribution, or a frozen one of `scipy.stats`. Its arguments describe it as it is
            before the cut.
        lower: The lower bound, as a value of the variable.
        upper: The upper bound.

    Examples:
        >>> wear = rf.Truncated(rf.Normal(mean=0.05, std=0.03), lower=0)
    """

    _forms = (Form(("lower",), ("upper",)), Form(("upper",)))

    if TYPE_CHECKING:

        @overload
        def __init__(self, distribution: Marginal, /, *, lower: Argument, upper: Argument = ...) -> None: ...
        @overload
        def __init__(self, distribution: Marginal, /, *, upper: Argument) -> None: ...
        def __init__(self, *positional: object, **named: object) -> None: ...

    def _build(self, values: Values, checks: Checks) -> Law:
        inner = self._inner._build(self._part(values), checks)
        bounds = {"lower": -np.inf, "upper": np.inf} | {key: values[key] for key in self._own}
        require_order("Truncated", bounds["lower"], bounds["upper"], checks)
        law = TruncatedLaw(inner, **bounds)
        checks.require(
            law.log_kept > -np.inf,
            "the bounds of Truncated must enclose some of the inner distribution",
            "they are values of the variable itself, not multiples of its standard deviation",
            {key: values[key] for key in self._own},
        )
        return law

    def _map_formula(self) -> str:
        return self._inner_map("Φ(z') = F(lower) + (F(upper) - F(lower)) * Φ(z) for the inner distribution F")


@dataclass(frozen=True, eq=False)
class ExtremeLaw(Law):
    """The largest of n draws if `side` is 1, and the smallest if it is -1."""

    inner: Law
    n: Real
    side: int

    @property
    def discrete(self) -> bool:
        return self.inner.discrete

    def _raised(self, z: Real, log_power: Real) -> Real:
        return self.side * from_log_log(log_log(self.side * z) + log_power)

    def from_normal(self, z: Real) -> Real:
        return self.inner.from_normal(self._raised(z, -np.log(self.n)))

    def normal_score(self, x: Real) -> Real:
        score = self._raised(self.inner.normal_score(x), np.log(self.n))
        if np.any(self.n == 0):
            return np.where(self.n > 0, score, np.where(x >= self.from_normal(0.0), np.inf, -np.inf))
        return score

    def slope(self, z: Real, x: Real) -> Real:
        return np.where(self.n == 0, 0.0, super().slope(z, x))

    def log_mass(self, x: Real) -> Real:
        return np.where(self.inner.log_mass(x) > -np.inf, self.log_share(x), -np.inf)

    def log_density(self, x: Real) -> Real:
        inner = self.inner.log_density(x)
        others = np.where(
            self.n == 1, 0.0, (self.n - 1) * special.log_ndtr(self.side * self.inner.normal_score(x))
        )
        density = np.where(inner == -np.inf, -np.inf, np.log(self.n) + others + inner)
        if np.any(self.n == 0):
            # With no draw, all the mass lies at the inner law's end.
            return np.where(
                self.n == 0, 0.0, replace(self, n=np.where(self.n == 0, 1, self.n)).log_density(x)
            )
        return (
            np.where(self.inner.log_mass(x) > -np.inf, self.log_share(x), density)
            if self.discrete
            else density
        )


class Extreme(Wrapper):
    _forms = (Form(("n",)),)
    _side: ClassVar[int]

    if TYPE_CHECKING:

        def __init__(self, distribution: Marginal, /, *, n: Argument) -> None: ...

    def _build(self, values: Values, checks: Checks) -> Law:
        inner, n = self._inner._build(self._part(values), checks), values["n"]
        checks.require(
            (n >= 0) & (n < np.inf),
            f"the 'n' of {type(self).__name__} must be finite, and not negative",
            "it is the number of independent draws, and may be a fraction",
            {"n": n},
        )
        return ExtremeLaw(inner, n, self._side)

    def _map_formula(self) -> str:
        return self._inner_map("Φ(z')^n = Φ(z)" if self._side > 0 else "Φ(-z')^n = Φ(-z)")


class Maximum(Extreme):
    """The largest of `n` independent draws from a distribution.

    Args:
        distribution: Any distribution, or a frozen one of `scipy.stats`.
        n: The number of draws, which may be a fraction: 1/50 turns a 50-year maximum into an annual one.
            With 0, the value is the distribution's lower end.

    Examples:
        >>> snow = rf.Maximum(rf.Gumbel(mean=40, cov=0.4), n=50)
    """

    _side = 1


class Minimum(Extreme):
    """The smallest of `n` independent draws from a distribution.

    Args:
        distribution: Any distribution, or a frozen one of `scipy.stats`.
        n: The number of draws, which may be a fraction. With 0, the value is the distribution's upper end.

    Examples:
        >>> chain = rf.Minimum(rf.LogNormal(mean=90, cov=0.1), n=200)
    """

    _side = -1
