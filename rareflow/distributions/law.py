"""A distribution whose arguments are numbers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from rareflow.distributions.numerics.tails import Real, log_between, log_normal_density, score_of_logs


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """Maps between a variable x and its normal score z. Fields broadcast against both.

    Laws speak in scores, not probabilities, because a score resolves both tails at once. Callers
    silence NumPy's floating-point warnings.
    """

    # A subclass defines this method where it is cheaper than drawing a normal and mapping it.
    _from_uniform: ClassVar[Any] = None

    @abstractmethod
    def from_normal(self, z: Real) -> Real:
        """The smallest x with P(X <= x) >= Φ(z)."""

    @abstractmethod
    def normal_score(self, x: Real) -> Real:
        """Φ⁻¹(P(X <= x)), for any x."""

    @abstractmethod
    def log_density(self, x: Real) -> Real:
        """The log-density, or at an atom the log of its mass; -inf outside the support."""

    def log_likelihood(self, x: Real) -> Real:
        """The log-density of a measured value. A measured angle counts on whichever turn it is given."""
        return self.log_density(x)

    def log_survival(self, x: Real) -> Real:
        """log P(X > x)."""
        return special.log_ndtr(-self.normal_score(x))

    @property
    def discrete(self) -> bool:
        """Whether any value has mass."""
        return False

    @property
    def from_uniform(self) -> Callable[[Real], Real] | None:
        return self._from_uniform

    def normal_score_before(self, x: Real) -> Real:
        """Φ⁻¹(P(X < x))."""
        return self.normal_score(np.nextafter(x, -np.inf) if self.discrete else x)

    def log_mass(self, x: Real) -> Real:
        """log P(X = x)."""
        return np.full(np.broadcast_shapes(np.shape(x), self.dimensions), -np.inf)

    def to_normal(self, x: Real) -> Real:
        """The normal score of x; for an atom, that of the middle of its probability."""
        if not self.discrete:
            return self.normal_score(x)
        low, high = self.normal_score_before(x), self.normal_score(x)
        below = np.logaddexp(special.log_ndtr(low), special.log_ndtr(high))
        above = np.logaddexp(special.log_ndtr(-low), special.log_ndtr(-high))
        return score_of_logs(below - np.log(2), above - np.log(2))

    def slope(self, z: Real, x: Real) -> Real:
        """dx/dz, given x = from_normal(z)."""
        density = self.log_density(x)
        # The density is 0 where x has been rounded onto a bound, and there it no longer moves.
        flat = density == -np.inf
        if self.discrete:
            flat = flat | (self.log_mass(x) > -np.inf)
        return np.where(flat, 0.0, np.exp(log_normal_density(z) - density))

    def spread(self) -> Real:
        """A width that exists for every law: the standard deviation, were it normal."""
        return (self.from_normal(1.0) - self.from_normal(-1.0)) / 2

    def log_share(self, x: Real) -> Real:
        """log P(X = x) from the step in `normal_score`, for a law that reweights the atoms of another."""
        return log_between(self.normal_score_before(x), self.normal_score(x))

    @cached_property
    def key(self) -> Hashable:
        """Equal for laws of the same kind and numbers.

        Evaluation stores hash its `repr`. So a law's class name, and the order and the types of its fields,
        must stay as they are: a change would make users pay again for calls that they have stored.
        """
        return (type(self).__name__, *map(_identity, self._parts()))

    @cached_property
    def dimensions(self) -> tuple[int, ...]:
        """The shape to which the arguments broadcast."""
        shapes = {p.dimensions if isinstance(p, Law) else getattr(p, "shape", ()) for p in self._parts()}
        return np.broadcast_shapes(*shapes)

    def select(self, shape: tuple[int, ...], index: Real) -> Self:
        """The law of some elements of an array of this shape, so that a search can drop finished ones."""
        if not self.dimensions:
            return self

        def pick(part: Any) -> Any:
            if isinstance(part, tuple):
                return tuple(map(pick, part))
            if isinstance(part, Law):
                return part.select(shape, index)
            return np.broadcast_to(part, shape)[index] if getattr(part, "shape", ()) else part

        return replace(self, **{field.name: pick(getattr(self, field.name)) for field in fields(self)})

    def _parts(self) -> Iterator[Any]:
        for field in fields(self):
            value = getattr(self, field.name)
            yield from value if isinstance(value, tuple) else (value,)


def _identity(part: Any) -> Hashable:
    if isinstance(part, Law):
        return part.key
    return (part.shape, part.tobytes()) if isinstance(part, np.ndarray) else part


@dataclass(frozen=True, eq=False)
class FormulaLaw(Law):
    """A law whose log-density is one formula. With symbols for fields, it yields that formula to SymPy."""

    @abstractmethod
    def formula(self, x: Real) -> Real:
        """The log-density inside the support, written with `operations`."""

    def contains(self, x: Real) -> Real:
        return True

    def log_density(self, x: Real) -> Real:
        x = np.asarray(x, dtype=float)
        value = self.formula(x)
        # At the edge of the support a formula may reach inf - inf, where the density tends to 0.
        return np.where((self.contains(x) & ~np.isnan(value)) | np.isnan(x), value, -np.inf)
