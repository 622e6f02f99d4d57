"""A distribution given by its values and their probabilities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rareflow.distributions.base import Role, Values
from rareflow.distributions.checks import Checks
from rareflow.distributions.forms import Argument, Form, Signature
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.tails import Real, score_of
from rareflow.distributions.shares import Weighted, flattened

_LARGEST = np.finfo(float).max


@dataclass(frozen=True, eq=False)
class DiscreteLaw(Law):
    values: tuple[Real, ...]
    probabilities: tuple[Real, ...]

    @property
    def discrete(self) -> bool:
        return True

    @cached_property
    def _steps(self) -> tuple[Real, Real]:
        """The values in order along a last axis; and the scores before, between and after them."""
        values, masses = (
            np.stack([np.broadcast_to(each, self.dimensions) for each in column], axis=-1)
            for column in (self.values, self.probabilities)
        )
        order = np.argsort(values, axis=-1)
        values, masses = np.take_along_axis(values, order, -1), np.take_along_axis(masses, order, -1)
        none = np.zeros((*self.dimensions, 1))
        # Each tail is summed from its own end, or a probability of 1e-20 would vanish against 1.
        below = np.concatenate([none, masses.cumsum(axis=-1)], axis=-1)
        above = np.concatenate([masses[..., ::-1].cumsum(axis=-1)[..., ::-1], none], axis=-1)
        return values, score_of(below, above)

    def _look_up(self, edges: Real, results: Real, at: Real) -> Real:
        """The result whose index is the number of edges below `at`."""
        if self.dimensions:
            index = (edges < np.expand_dims(at, -1)).sum(axis=-1, keepdims=True)
            results = np.broadcast_to(results, (*index.shape[:-1], results.shape[-1]))
            found = np.take_along_axis(results, index, -1)[..., 0]
        else:
            found = results[np.searchsorted(edges, at)]
        return np.where(np.isnan(at), np.nan, found)

    def from_normal(self, z: Real) -> Real:
        values, scores = self._steps
        return self._look_up(scores[..., 1:-1], values, np.maximum(z, -_LARGEST))

    def normal_score(self, x: Real) -> Real:
        return self._look_up(*self._steps, np.nextafter(x, np.inf))

    def log_density(self, x: Real) -> Real:
        return np.log(sum(mass * (x == value) for value, mass in zip(self.values, self.probabilities)))

    def log_mass(self, x: Real) -> Real:
        return self.log_density(x)

    def slope(self, z: Real, x: Real) -> Real:
        return np.zeros(np.shape(x))


class Discrete(Weighted):
    """A variable that takes one of the listed values.

    Args:
        values: The values, in any order.
        probabilities: One for each value. They sum to 1.

    Examples:
        >>> axles = rf.Discrete(values=[2, 3, 5], probabilities=[0.5, 0.3, 0.2])
    """

    _share_name = "probabilities"

    if TYPE_CHECKING:

        def __init__(self, *, values: Argument, probabilities: Argument) -> None: ...

    @classmethod
    def _signature(cls) -> Signature:
        return Signature("Discrete", [Form(("values", "probabilities"))])

    def _take(self, signature: Signature, positional: Sequence[object], named: Mapping[str, object]) -> None:
        if positional:
            raise signature.refuse_positional()
        signature.match(named)
        self._leaves = flattened("Discrete", "values", named["values"])
        self._values = list(self._leaves)
        self._take_shares(named["probabilities"], len(self._values), "values")

    def _build(self, values: Values, checks: Checks) -> Law:
        for index, key in enumerate(self._values):
            checks.finite("Discrete", f"values[{index}]", values[key])
        masses = checks.shares("Discrete", "probabilities", [values[key] for key in self._shares])
        return DiscreteLaw(tuple(values[key] for key in self._values), masses)

    def _describe(self, text: Mapping[str, str]) -> str:
        return f"Discrete(values=[{', '.join(text[key] for key in self._values)}], {self._shares_text(text)})"

    def _role(self, key: str) -> Role:
        return self._share_role(key) if key in self._shares else "support"

    def _has_atoms(self) -> bool:
        return True

    def _size(self, values: Values, key: str) -> Real:
        if key in self._shares:
            return np.minimum(values[key], 1 - values[key])
        gaps = np.abs(np.broadcast_arrays(*(values[name] - values[key] for name in self._values)))
        return np.where(gaps > 0, gaps, np.inf).min(axis=0)

    def _score(self, values: Values, key: str, x: Real) -> Real:
        if key not in self._shares:
            return 0.0
        hit = x == values[self._values[self._shares.index(key)]]
        return (hit * np.exp(-self._law_at(values).log_density(x)) - 1) / (1 - values[key])

    def _map_formula(self) -> str:
        return "x = the smallest value whose cumulative probability reaches Φ(z)"
