"""The largest of the shocks that a Poisson process brings in one step of time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from rareflow.distributions.base import Role, Values
from rareflow.distributions.checks import Checks
from rareflow.distributions.composite.wrappers import Wrapper
from rareflow.distributions.forms import Form
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.tails import Real, from_log_log, log_log


@dataclass(frozen=True, eq=False)
class ShockLaw(Law):
    """No shock exceeds x with probability exp(-count S(x)). If none comes at all, the value is 0."""

    inner: Law
    # The mean number of shocks.
    count: Real

    @property
    def discrete(self) -> bool:
        return True

    @cached_property
    def _at_zero(self) -> tuple[Real, Real]:
        """P(X < 0), and the normal score of 0."""
        below = np.exp(-self.count * special.ndtr(-self.inner.normal_score_before(0.0)))
        return below - np.exp(-self.count), self.normal_score(0.0)

    def _exceeded_with(self, log_mean: Real) -> Real:
        """The value that so many shocks exceed on average."""
        return self.inner.from_normal(-special.ndtri_exp(np.minimum(log_mean - np.log(self.count), 0.0)))

    def from_normal(self, z: Real) -> Real:
        negative, zero = self._at_zero
        x = np.where(z <= zero, 0.0, self._exceeded_with(log_log(z)))
        if not np.any(negative > 0):
            return x
        chance = special.ndtr(z)
        low = self._exceeded_with(np.log(-np.log(chance + np.exp(-self.count))))
        return np.where(chance < negative, low, x)

    def normal_score(self, x: Real) -> Real:
        log_mean = np.log(self.count) + self.inner.log_survival(x)
        below_zero = special.ndtri(np.maximum(np.exp(-np.exp(log_mean)) - np.exp(-self.count), 0.0))
        return np.where(x < 0, below_zero, from_log_log(log_mean))

    def log_mass(self, x: Real) -> Real:
        return np.where((x == 0) | (self.inner.log_mass(x) > -np.inf), self.log_share(x), -np.inf)

    def log_density(self, x: Real) -> Real:
        mass = self.log_mass(x)
        exceeding = self.count * np.exp(self.inner.log_survival(x))
        return np.where(mass > -np.inf, mass, np.log(self.count) + self.inner.log_density(x) - exceeding)


class LargestShock(Wrapper):
    """The marginal of `Shocks`."""

    _forms = (Form(("rate", "step")),)

    def _has_atoms(self) -> bool:
        return True

    def _role(self, key: str) -> Role:
        return "score" if key in self._own else super()._role(key)

    def _size(self, values: Values, key: str) -> Real:
        return values[key] if key in self._own else super()._size(values, key)

    def _build(self, values: Values, checks: Checks) -> Law:
        inner, rate = self._inner._build(self._part(values), checks), values["rate"]
        checks.require(
            (rate >= 0) & (rate < np.inf),
            "the 'rate' of Shocks must be finite, and not negative",
            "it is their mean number in a unit of time",
            {"rate": rate},
        )
        return ShockLaw(inner, rate * values["step"])

    def _describe(self, text: Values) -> str:
        return f"Shocks(each={self._inner._describe(self._part(text))}, rate={text['rate']})"

    def _map_formula(self) -> str:
        return self._inner_map("exp(-rate * step * Φ(-z')) = Φ(z); x = 0 if no shock comes")
