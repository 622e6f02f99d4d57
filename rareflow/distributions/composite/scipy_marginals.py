"""Frozen `scipy.stats` distributions as marginals. That module is slow to load, so it is never imported."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from scipy import special

from rareflow.distributions.base import Distribution, Role, Values, call_text
from rareflow.distributions.checks import Checks
from rareflow.distributions.families.counts import CountLaw
from rareflow.distributions.families.discrete import DiscreteLaw
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.search import invert
from rareflow.distributions.numerics.table import Shortcut
from rareflow.distributions.numerics.tails import HUGE, LAST_SCORE, Real, either, score_of_logs
from rareflow.errors import ModelError


class FrozenSciPy(Protocol):
    """A distribution of `scipy.stats` with its arguments, such as `scipy.stats.gamma(2, scale=3)`."""

    @property
    def dist(self) -> object: ...
    @property
    def args(self) -> object: ...
    @property
    def kwds(self) -> object: ...


if TYPE_CHECKING:
    Marginal: TypeAlias = Distribution | FrozenSciPy
else:
    # Anything else must reach `as_distribution` and get its advice, even where annotations are enforced.
    Marginal = object


@dataclass(frozen=True, eq=False)
class SciPyLaw(Law):
    """One of SciPy's families at loc = 0 and scale = 1."""

    family: Any
    shapes: tuple[Real, ...]

    def normal_score(self, x: Real) -> Real:
        return score_of_logs(self.family.logcdf(x, *self.shapes), self.family.logsf(x, *self.shapes))

    def from_normal(self, z: Real) -> Real:
        return self._shortcut(z)

    def log_density(self, x: Real) -> Real:
        return self.family.logpdf(x, *self.shapes)

    @cached_property
    def _shortcut(self) -> Shortcut:
        return Shortcut(SciPyLaw._quantile, self)

    def _quantile(self, z: Real) -> Real:
        z = np.clip(z, -LAST_SCORE, LAST_SCORE)
        try:
            x = either(z > 0, self.family.isf, self.family.ppf, special.ndtr(-np.abs(z)), *self.shapes)
        except (ArithmeticError, RuntimeError, ValueError):
            # Some of SciPy's root searches raise far out; the search below takes over.
            x = np.full(np.broadcast_shapes(np.shape(z), self.dimensions), np.nan)
        # Many families compute isf(q) as ppf(1 - q), though their sf is exact.
        z = np.broadcast_to(z, x.shape)
        doubt = np.array((np.abs(z) > 4) | ~np.isfinite(x))
        if doubt.any():
            doubt[doubt] = ~(np.abs(self.select(x.shape, doubt).normal_score(x[doubt]) - z[doubt]) < 1e-10)
        if doubt.any():
            law = self.select(x.shape, doubt)
            low, high = np.clip(self.family.support(*law.shapes), -HUGE, HUGE)
            x[doubt] = np.clip(invert(law, z[doubt], low, high), low, high)
        return x


class SciPyCountLaw(CountLaw, SciPyLaw):
    def normal_score(self, x: Real) -> Real:
        return super().normal_score(np.floor(x))

    def guess(self, z: Real) -> Real:
        return self.family.ppf(0.5, *self.shapes) + 0 * z

    def log_density(self, x: Real) -> Real:
        return self.family.logpmf(x, *self.shapes)


@dataclass(frozen=True, eq=False)
class PlacedLaw(Law):
    """loc + scale * inner. An inner law with atoms has them on the integers, and a scale of 1."""

    inner: Law
    loc: Real
    scale: Real

    @property
    def discrete(self) -> bool:
        return self.inner.discrete

    def _reduced(self, x: Real) -> Real:
        y = (x - self.loc) / self.scale
        if not self.discrete:
            return y
        # Subtracting loc rounds, so compare with the nearest atom itself.
        return np.where(np.isfinite(y), np.round(y) + np.sign(x - (np.round(y) + self.loc)) / 2, y)

    def from_normal(self, z: Real) -> Real:
        return self.inner.from_normal(z) * self.scale + self.loc

    def normal_score(self, x: Real) -> Real:
        return self.inner.normal_score(self._reduced(x))

    def log_density(self, x: Real) -> Real:
        return self.inner.log_density(self._reduced(x)) - np.log(self.scale)

    def log_mass(self, x: Real) -> Real:
        return self.inner.log_mass(self._reduced(x))


class Frozen(Distribution):
    def __init__(self, frozen: Any) -> None:
        self._family = frozen.dist
        self._shapes = (self._family.shapes or "").replace(",", " ").split()
        self._leaves = dict(zip([*self._shapes, "loc", "scale"], frozen.args)) | frozen.kwds
        self._name = f"scipy.stats.{self._family.name}"

    def _build(self, values: Values, checks: Checks) -> Law:
        shapes = tuple(values[name] for name in self._shapes)
        loc, scale = values.get("loc", 0.0), values.get("scale", 1.0)
        checks.require(
            ~np.isnan(self._family.support(*shapes)[0]) & np.isfinite(loc + scale) & (scale > 0),
            f"{self._name} needs arguments that SciPy accepts",
            "'scale' must be positive; SciPy's manual gives the range of the others",
            values,
        )
        if not self._has_atoms():
            return PlacedLaw(SciPyLaw(self._family, shapes), loc, scale)
        if hasattr(self._family, "xk"):
            return DiscreteLaw(tuple(value + loc for value in self._family.xk), tuple(self._family.pk))
        return PlacedLaw(SciPyCountLaw(self._family, shapes), loc, 1.0)

    def _describe(self, text: Mapping[str, str]) -> str:
        return call_text(self._name, {key: text[key] for key in self._leaves})

    def _has_atoms(self) -> bool:
        return hasattr(self._family, "pmf")

    def _role(self, key: str) -> Role:
        shapes = {name: self._leaves[name] for name in self._shapes}
        if not all(
            isinstance(each, int | float | list | np.generic | np.ndarray) for each in shapes.values()
        ):
            return "support"

        def bounds(**moved: Real) -> Real:
            return np.array(np.broadcast_arrays(*self._family.support(**{**shapes, **moved})), dtype=float)

        if key in shapes:
            moved = [bounds(**{key: np.add(shapes[key], step)}) for step in (1e-6, -1e-6)]
            if all(np.isnan(each).any() for each in moved):
                return "none"
            fixed = all(np.all(each == bounds()) for each in moved)
        else:
            fixed = not self._has_atoms() and bool(
                np.all(np.isinf(bounds()) | ((bounds() == 0) & (key == "scale")))
            )
            # These have a cusp or a pole at loc for some shapes.
            fixed = fixed and not (key == "loc" and self._family.name in ("dgamma", "dweibull", "gennorm"))
        return "score" if fixed else "support"

    def _size(self, values: Values, key: str) -> Real:
        return self._law_at(values).spread() if key == "loc" else np.abs(values[key])

    def _map_formula(self) -> str:
        return f"x = ppf(Φ(z)) of {self._name}, or isf(Φ(-z)) for z > 0"


def as_distribution(candidate: object) -> Distribution:
    """A distribution of the catalogue as it is, or a frozen one of `scipy.stats` in a wrapper."""
    if isinstance(candidate, Distribution):
        return candidate
    hint = "write one such as Normal(mean=10, std=2), or from Python scipy.stats.gamma(2, scale=3)"
    found = f"a value of type {type(candidate).__name__}"
    if stats := sys.modules.get("scipy.stats"):
        families = (stats.rv_continuous, stats.rv_discrete)
        if isinstance(getattr(candidate, "dist", None), families):
            return Frozen(candidate)
        if isinstance(candidate, families):
            found, hint = (
                "a SciPy family without arguments",
                "call it to freeze it, as in scipy.stats.norm(10, 2)",
            )
    if isinstance(candidate, type) and issubclass(candidate, Distribution):
        found, hint = f"{candidate.__name__} without arguments", f"call it: {candidate.__name__}(...)"
    raise ModelError("not-a-distribution", f"expected a distribution, but got {found}", hint)
