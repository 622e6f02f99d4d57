"""The params that a search may change, on scales along which β is nearly straight."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rareflow.model.declarations import Param
from rareflow.problem import Array

# A param with no range may move by so far in its coordinate: a positive one, by a factor of 20,000.
_UNBOUNDED = 10.0
# A value lies at a bound if it is nearer than this, on its scale.
_AT_BOUND = 1e-6


class Space:
    """A size has its logarithm as its coordinate. Any other param has its value, over half its range."""

    def __init__(self, params: Sequence[Param], changes: Mapping[Param, float]) -> None:
        self.params, self.names = list(params), [param.name for param in params]
        starts = np.array([changes.get(param, param.value) for param in params])
        has_range = np.array([param.range is not None for param in params])
        self._ends = np.array([param.range or (-np.inf, np.inf) for param in params]).T
        self._is_size = np.where(has_range, self._ends[0], starts) > 0
        self._units = np.where(has_range, np.diff(self._ends, axis=0)[0] / 2, np.maximum(np.abs(starts), 1))
        self.start = self._coordinates(starts.clip(*self._ends))
        reach = self.start + _UNBOUNDED * np.array([[-1], [1]])
        self.lower, self.upper = np.where(has_range, self._coordinates(self._ends), reach)

    @np.errstate(all="ignore")
    def _coordinates(self, values: Array) -> Array:
        return np.where(self._is_size, np.log(values), values / self._units)

    def values(self, x: Array) -> Array:
        """Of one design, or of rows of them."""
        return np.where(self._is_size, np.exp(x * self._is_size), x * self._units)

    def named(self, x: Array) -> dict[str, float]:
        """Without the rounding that would leave a value beside its bound."""
        values = np.array([float(f"{value:.10g}") for value in self.values(x)])
        for ends, is_at in zip(self._ends, self.at_bounds(x)):
            values = np.where(is_at & np.isfinite(ends), ends, values)
        return dict(zip(self.names, values.tolist()))

    def paces(self, x: Array) -> Array:
        """The derivatives of the values by the coordinates."""
        return np.where(self._is_size, self.values(x), self._units)

    def at_bounds(self, x: Array) -> tuple[Array, Array]:
        return x - self.lower < _AT_BOUND, self.upper - x < _AT_BOUND

    def adrift(self, x: Array) -> list[str]:
        """The params with no range that lie at the end of their reach."""
        is_at = np.logical_or(*self.at_bounds(x))
        return [param.name for param, there in zip(self.params, is_at) if there and not param.range]

    def bound_warnings(self, x: Array, what: str) -> list[str]:
        return [
            f"{what} lies at the {word} bound of {name}, {value:g}. A wider range may allow a better one."
            for word, is_at in zip(("lower", "upper"), self.at_bounds(x))
            for (name, value), there in zip(self.named(x).items(), is_at)
            if there
        ]
