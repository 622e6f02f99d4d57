"""Families on the integers."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from rareflow.distributions.base import Role, Values, literal
from rareflow.distributions.checks import Checks
from rareflow.distributions.family import Family
from rareflow.distributions.forms import Argument
from rareflow.distributions.law import FormulaLaw, Law
from rareflow.distributions.numerics.incomplete import beta_to_normal, gamma_to_normal
from rareflow.distributions.numerics.operations import log_gamma, times_log, times_log1p, where
from rareflow.distributions.numerics.search import invert_count
from rareflow.distributions.numerics.tails import Real, patch

# Scores up to this size are looked up, if they span no more counts than that.
_TABLE_REACH = 8.0
_TABLE_LENGTH = 50_000
# Keeps a search finite. A wrapper can ask for any score, even an infinite one.
_LAST_SCORE = 1e4


class CountLaw(Law):
    @abstractmethod
    def guess(self, z: Real) -> Real:
        """A count near the quantile."""

    @property
    def discrete(self) -> bool:
        return True

    def log_mass(self, x: Real) -> Real:
        return self.log_density(x)

    def slope(self, z: Real, x: Real) -> Real:
        return np.zeros(np.shape(x))

    def from_normal(self, z: Real) -> Real:
        if self.dimensions or np.size(z) < 20 or self._table is None:
            return self._search(z)
        first, scores = self._table
        return patch(np.searchsorted(scores, z) + first, ~(np.abs(z) <= _TABLE_REACH), self._search, z)

    def _search(self, z: Real) -> Real:
        z = np.clip(z, -_LAST_SCORE, _LAST_SCORE)
        return invert_count(self, z, self.guess(z))

    @cached_property
    def _table(self) -> tuple[Real, Real] | None:
        first, last = self._search(np.array([-_TABLE_REACH, _TABLE_REACH]))
        return (
            (first, self.normal_score(np.arange(first, last + 1))) if last - first < _TABLE_LENGTH else None
        )


class Count(Family):
    _atoms = True

    def _constrain(self, values: Values, checks: Checks) -> None:
        for name, value in values.items():
            if name == "p":
                holds, need, hint = (value >= 0) & (value <= 1), "lie in [0, 1]", "write 0.05 for 5%"
            elif name == "n":
                holds = (value >= 0) & (value == np.floor(value))
                need, hint = (
                    "be a whole number, 0 or more",
                    "it counts the trials: round it with floor or ceil",
                )
            else:
                holds, need, hint = value >= 0, "not be negative", "it is the mean number of events"
            checks.require(holds, f"the '{name}' of {self._name} must {need}", hint, {name: value})

    def _role(self, key: str) -> Role:
        if key == "n":
            return "none"
        # At the end of its range, the argument gives mass to values that had none.
        return "support" if literal(self._leaves[key]) in ((0, 1) if key == "p" else (0,)) else "score"

    def _size(self, values: Values, key: str) -> Real:
        if key == "p":
            return np.minimum(values[key], 1 - values[key])
        return 1.0 if key == "n" else values[key]


@dataclass(frozen=True, eq=False)
class BernoulliLaw(CountLaw, FormulaLaw):
    p: Real

    def formula(self, x: Real) -> Real:
        return where(x < 1, times_log1p(1, -self.p), times_log(1, self.p))

    def contains(self, x: Real) -> Real:
        return (x == 0) | (x == 1)

    def guess(self, z: Real) -> Real:
        return np.heaviside(z + special.ndtri(self.p), 0.0)

    def from_normal(self, z: Real) -> Real:
        return self.guess(np.clip(z, -_LAST_SCORE, _LAST_SCORE))

    def _from_uniform(self, p: Real) -> Real:
        return ((p > 1 - self.p) | (self.p == 1)) * 1.0

    def normal_score(self, x: Real) -> Real:
        return np.where(x < 0, -np.inf, np.where(x >= 1, np.inf, -special.ndtri(self.p) + 0 * x))


class Bernoulli(Count):
    """A variable that is 1 or 0.

    Args:
        p: The probability of 1.

    Examples:
        >>> flawed = rf.Bernoulli(p=0.05)
    """

    _constructors = (BernoulliLaw,)
    _map = "1 if Φ(z) > 1 - p, else 0"

    if TYPE_CHECKING:

        def __init__(self, *, p: Argument) -> None: ...


@dataclass(frozen=True, eq=False)
class PoissonLaw(CountLaw, FormulaLaw):
    rate: Real

    def formula(self, x: Real) -> Real:
        return times_log(x, self.rate) - self.rate - log_gamma(x + 1)

    def contains(self, x: Real) -> Real:
        return (x >= 0) & (x == np.floor(x))

    def guess(self, z: Real) -> Real:
        return np.maximum(self.rate + np.sqrt(self.rate) * z + (z * z - 1) / 6, 0)

    def normal_score(self, x: Real) -> Real:
        score = -gamma_to_normal(np.floor(np.maximum(x, 0)) + 1, self.rate)
        return np.where(x < 0, -np.inf, np.where(x == np.inf, np.inf, score))


class Poisson(Count):
    """The number of events that occur independently of one another.

    Args:
        rate: The mean number of events.

    Examples:
        >>> storms = rf.Poisson(rate=3.5)
    """

    _constructors = (PoissonLaw,)
    _map = "the smallest count whose Poisson distribution function reaches Φ(z)"
    _slips = {"mean": "did you mean 'rate'? It is the mean"}

    if TYPE_CHECKING:

        def __init__(self, *, rate: Argument) -> None: ...


@dataclass(frozen=True, eq=False)
class BinomialLaw(CountLaw, FormulaLaw):
    n: Real
    p: Real

    def formula(self, x: Real) -> Real:
        ways = log_gamma(self.n + 1) - log_gamma(x + 1) - log_gamma(self.n - x + 1)
        return ways + times_log(x, self.p) + times_log1p(self.n - x, -self.p)

    def contains(self, x: Real) -> Real:
        return (x >= 0) & (x <= self.n) & (x == np.floor(x))

    def guess(self, z: Real) -> Real:
        mean = self.n * self.p
        return np.clip(
            mean + np.sqrt(mean * (1 - self.p)) * z + (1 - 2 * self.p) * (z * z - 1) / 6, 0, self.n
        )

    def normal_score(self, x: Real) -> Real:
        k = np.floor(np.maximum(x, 0))
        score = -beta_to_normal(k + 1, np.maximum(self.n - k, 1), self.p, 1 - self.p)
        return np.where(x < 0, -np.inf, np.where(x >= self.n, np.inf, score))


class Binomial(Count):
    """The number of successes in independent trials.

    Args:
        n: The number of trials.
        p: The probability of success in each.

    Examples:
        >>> loose = rf.Binomial(n=24, p=0.1)
    """

    _constructors = (BinomialLaw,)
    _map = "the smallest count whose binomial distribution function reaches Φ(z)"

    if TYPE_CHECKING:

        def __init__(self, *, n: Argument, p: Argument) -> None: ...
