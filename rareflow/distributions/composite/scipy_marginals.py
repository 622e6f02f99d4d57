"""Frozen `scipy.stats` distributions as marginals. That module is slow to load, so it is never imported."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from scipy import special

from rareflow.distributions.base import Distribution, Role, Values, call_text
from rareflow.distributions.checks import Checks
from rareflow.distributions.families.counts import CountLaw
from rareflow.distributions.families.discrete import DiscreteLaw
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.integrated import IntegratedLaw, integrated
from rareflow.distributions.numerics.search import invert
from rareflow.distributions.numerics.table import Shortcut
from rareflow.distributions.numerics.tails import HUGE, LAST_SCORE, Real, either, patch, score_of_logs
from rareflow.distributions.tables import without_labels
from rareflow.errors import ModelError
from rareflow.problem.budget import timed_meter

# SciPy gives these the whole line, along which their density repeats and their `cdf` grows without end.
_CIRCULAR = ("vonmises",)
# Each value of their density is an integral or a long sum, so that integrating it again would take minutes.
_DEAR_DENSITY = ("levy_stable", "studentized_range", "ksone", "kstwo")
# Between these scores, a tail that SciPy computes as 1 - cdf loses its digits. Beyond them it is 0.
_LOSSY_FROM, _LOSSY_TO = 4.0, 8.3
# SciPy's own score stands where it is this close to that from the density.
_AGREEMENT = 1e-9
# A quantile whose score is this far off is wrong.
_ASTRAY = 1e-2
# Up to this score, the integral of a density can be trusted.
_FAITHFUL_TO = 20.0
# Under a time limit, a call of SciPy is cut into pieces that take about so many seconds.
_PIECE_SECONDS = 0.1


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


def _support(family: Any, *shapes: Real, **named: Real) -> tuple[Real, Real]:
    low, high = family.support(*shapes, **named)
    return (np.maximum(low, -np.pi), np.minimum(high, np.pi)) if family.name in _CIRCULAR else (low, high)


def _has_own(family: Any, *methods: str) -> bool:
    """Whether the family has a formula for one of them, and does not leave all to SciPy's general code."""
    general = sys.modules["scipy.stats"].rv_continuous
    return any(getattr(type(family), method) is not getattr(general, method) for method in methods)


def _paced(method: Callable[..., Real], *arguments: Real) -> Real:
    """`method(*arguments)`. Under a time limit it goes in pieces, between which the run can end."""
    meter = timed_meter()
    if meter is None:
        return method(*arguments)
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    flat = [np.broadcast_to(each, shape).ravel() if np.ndim(each) else each for each in arguments]
    values, done, size = np.empty(shape).ravel(), 0, 1
    while done < len(values):
        meter.tick()
        started, piece = time.perf_counter(), slice(done, done + size)
        values[piece] = method(*(each[piece] if np.ndim(each) else each for each in flat))
        done += size
        size = max(1, int(size * min(100.0, _PIECE_SECONDS / (time.perf_counter() - started + 1e-9))))
    return values.reshape(shape)


@lru_cache(maxsize=64)
def _from_density(family: Any, shapes: tuple[float, ...]) -> IntegratedLaw | None:
    """Kept, as each sensitivity and each point of a sweep makes the law anew."""
    with np.errstate(all="ignore"):
        try:
            return integrated(SciPyLaw(family, shapes).log_density, *map(float, _support(family, *shapes)))
        except (ArithmeticError, RuntimeError, ValueError):
            return None


@dataclass(frozen=True, eq=False)
class SciPyLaw(Law):
    """One of SciPy's families at loc = 0 and scale = 1.

    Its density is a formula, but its `ppf` may be a search for each sample, and its tails may be 1 - cdf.
    There, the integral of the density takes their place.
    """

    family: Any
    shapes: tuple[Real, ...]

    def normal_score(self, x: Real) -> Real:
        if self._searches and self._integral:
            return self._integral.normal_score(x)
        inside = np.clip(x, -np.pi, np.pi) if self.family.name in _CIRCULAR else x
        tails = (_paced(method, inside, *self.shapes) for method in (self.family.logcdf, self.family.logsf))
        score = score_of_logs(*tails)
        sound = (np.abs(score) < _LOSSY_FROM) | (np.isfinite(score) & (np.abs(score) > _LOSSY_TO))
        return patch(score, ~sound, self._checked_score, x, score)

    def from_normal(self, z: Real) -> Real:
        return self._shortcut(z)

    def log_density(self, x: Real) -> Real:
        density = self.log_likelihood(x)
        return np.where(np.abs(x) > np.pi, -np.inf, density) if self.family.name in _CIRCULAR else density

    def log_likelihood(self, x: Real) -> Real:
        return _paced(self.family.logpdf, x, *self.shapes)

    @cached_property
    def _searches(self) -> bool:
        return not self.discrete and not _has_own(self.family, "_ppf")

    @cached_property
    def _integral(self) -> IntegratedLaw | None:
        if self.discrete or self.dimensions or self.family.name in _DEAR_DENSITY:
            return None
        needed = self._searches or not _has_own(self.family, "_sf", "_logsf")
        if not needed or not _has_own(self.family, "_pdf", "_logpdf"):
            return None
        return _from_density(self.family, tuple(map(float, self.shapes)))

    def _checked_score(self, x: Real, score: Real) -> Real:
        if self._integral is None:
            return score
        exact = self._integral.normal_score(x)
        return np.where(np.abs(exact - score) < _AGREEMENT, score, exact)

    @cached_property
    def _shortcut(self) -> Shortcut:
        return Shortcut(SciPyLaw._quantile, self)

    def _quantile(self, z: Real) -> Real:
        z = np.clip(z, -LAST_SCORE, LAST_SCORE)
        if self._searches and self._integral:
            return self._integral.from_normal(z)
        if self._searches and self.family.name not in _DEAR_DENSITY:
            return self._search(z)
        try:
            upper, lower = partial(_paced, self.family.isf), partial(_paced, self.family.ppf)
            x = either(z > 0, upper, lower, special.ndtr(-np.abs(z)), *self.shapes)
        except (ArithmeticError, RuntimeError, ValueError):
            # Some of SciPy's root searches raise far out; the search below takes over.
            x = np.full(np.broadcast_shapes(np.shape(z), self.dimensions), np.nan)
        # Many families compute isf(q) as ppf(1 - q), though their sf is exact.
        z = np.broadcast_to(z, x.shape)
        doubt = np.array((np.abs(z) > 4) | ~np.isfinite(x))
        if doubt.any():
            doubt[doubt] = ~(np.abs(self.select(x.shape, doubt).normal_score(x[doubt]) - z[doubt]) < 1e-10)
        if doubt.any():
            law, given, wanted = self.select(x.shape, doubt), x[doubt], z[doubt]
            found = law._search(wanted)
            # A `cdf` that overflows far out leads the search astray. Then SciPy's own quantile is better.
            astray = ~law._is_near(found, wanted) & np.isfinite(given)
            x[doubt] = np.where(astray & law._is_near(given, wanted), given, found)
        return x

    def _is_near(self, x: Real, z: Real) -> Real:
        return np.abs(self.normal_score(x) - z) < _ASTRAY

    def _search(self, z: Real) -> Real:
        low, high = (np.clip(end, -HUGE, HUGE) for end in _support(self.family, *self.shapes))
        x = np.clip(invert(self, z, low, high), low, high)
        if self._integral is None:
            return x
        astray = ~(np.abs(self._integral.normal_score(x) - z) < _ASTRAY) & (np.abs(z) < _FAITHFUL_TO)
        return patch(x, astray, self._integral.from_normal, z)


class SciPyCountLaw(CountLaw, SciPyLaw):
    def normal_score(self, x: Real) -> Real:
        return super().normal_score(np.floor(x))

    def guess(self, z: Real) -> Real:
        return self.family.ppf(0.5, *self.shapes) + 0 * z

    def log_density(self, x: Real) -> Real:
        return self.family.logpmf(x, *self.shapes)

    log_likelihood = log_density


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

    def log_likelihood(self, x: Real) -> Real:
        return self.inner.log_likelihood(self._reduced(x)) - np.log(self.scale)

    def log_mass(self, x: Real) -> Real:
        return self.inner.log_mass(self._reduced(x))


class Frozen(Distribution):
    def __init__(self, frozen: Any) -> None:
        self._family = frozen.dist
        self._shapes = (self._family.shapes or "").replace(",", " ").split()
        written = dict(zip([*self._shapes, "loc", "scale"], frozen.args)) | frozen.kwds
        self._leaves = {key: without_labels(leaf) for key, leaf in written.items()}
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
            return np.array(np.broadcast_arrays(*_support(self._family, **{**shapes, **moved})), dtype=float)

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
