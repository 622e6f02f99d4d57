"""A distribution given by a table of its exceedance probabilities, such as a hazard curve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import special

from rareflow.distributions.base import Distribution, Role, Values
from rareflow.distributions.checks import Checks
from rareflow.distributions.forms import Argument, Form, HasForms, Signature
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.piecewise import SCALES, Segment, chosen_word, segment_of
from rareflow.distributions.numerics.tails import Real
from rareflow.distributions.shares import flattened
from rareflow.errors import ModelError

# The entries of a longer table get no sensitivities: each would take a compilation, and tell next to nothing.
_MOST_ROWS_WITH_SENSITIVITIES = 24


@dataclass(frozen=True, eq=False)
class TabulatedLaw(Law):
    values: tuple[Real, ...]
    exceedance: tuple[Real, ...]
    log_values: bool
    log_exceedance: bool

    @property
    def discrete(self) -> bool:
        return bool(np.any(self.exceedance[0] < 1))

    @cached_property
    def _table(self) -> tuple[Real, Real]:
        """Both columns on their scales, along a last axis. The second is negated, so that it rises too."""
        values, chances = (
            np.stack([np.broadcast_to(each, self.dimensions) for each in column], axis=-1)
            for column in (self.values, self.exceedance)
        )
        return np.log(values) if self.log_values else values, -(
            np.log(chances) if self.log_exceedance else chances
        )

    def from_normal(self, z: Real) -> Real:
        values, falls = self._table
        fall = -(special.log_ndtr(-z) if self.log_exceedance else special.ndtr(-z))
        x = segment_of(fall, falls).value(values)
        return np.where(fall <= falls[..., 0], self.values[0], np.exp(x) if self.log_values else x)

    def _segment(self, x: Real) -> Segment:
        x = np.maximum(x, self.values[0])
        return segment_of(np.log(x) if self.log_values else x, self._table[0])

    def log_survival(self, x: Real) -> Real:
        chance = -self._segment(x).value(self._table[1])
        logs = chance if self.log_exceedance else np.log(np.maximum(chance, 0))
        return np.where(x < self.values[0], 0.0, logs)

    def normal_score(self, x: Real) -> Real:
        return -special.ndtri_exp(self.log_survival(x))

    def log_mass(self, x: Real) -> Real:
        return np.where(x == self.values[0], np.log1p(-self.exceedance[0]), -np.inf)

    def log_density(self, x: Real) -> Real:
        survival, mass = self.log_survival(x), self.log_mass(x)
        density = np.log(self._segment(x).slope(self._table[1]))
        density = density + (survival if self.log_exceedance else 0) - (np.log(x) if self.log_values else 0)
        inside = (x >= self.values[0]) & (survival > -np.inf)
        return np.where(mass > -np.inf, mass, np.where(inside | np.isnan(x), density, -np.inf))


class Tabulated(Distribution, HasForms):
    """A distribution from a hazard curve.

    Its last slope goes on beyond the table, and the mass before the table sits at its first value.

    Args:
        values: The values, rising.
        exceedance: For each, the probability of exceeding it.
        scale: The axes on which the curve is straight between its points: "logy", the default, "loglog",
            "logx" or "linear". The values are x, and the probabilities y.

    Examples:
        >>> pga = rf.Tabulated(values=[0.1, 0.4, 1.6], exceedance=[7e-3, 3e-4, 2e-6], scale="loglog")
    """

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            values: Argument,
            exceedance: Argument,
            scale: Literal["linear", "logx", "logy", "loglog"] = ...,
        ) -> None: ...
    else:

        def __init__(self, /, *positional: object, **named: object) -> None:
            self._take(positional, named)

    def _take(self, positional: tuple[object, ...], named: Mapping[str, object]) -> None:
        signature = self._signature()
        if positional:
            raise signature.refuse_positional()
        signature.match(named)
        self._axes = chosen_word("scale", named.get("scale", "logy"), tuple(SCALES))
        values, chances = (flattened("Tabulated", key, named[key]) for key in ("values", "exceedance"))
        if not len(values) == len(chances) > 1:
            message = f"Tabulated has {len(values)} values and {len(chances)} probabilities of exceedance"
            raise ModelError("bad-argument", message, "give as many of one as of the other, and at least two")
        self._values, self._chances, self._leaves = list(values), list(chances), values | chances

    @classmethod
    def _signature(cls) -> Signature:
        return Signature("Tabulated", [Form(("values", "exceedance"), ("scale",))])

    def _build(self, values: Values, checks: Checks) -> Law:
        def require(holds: Real, message: str, hint: str, *keys: str) -> None:
            checks.require(holds, message, hint, {_written(key): values[key] for key in keys})

        for key in self._leaves:
            checks.finite("Tabulated", _written(key), values[key])
        for low, high in pairwise(self._values):
            require(
                values[low] < values[high], "the values of Tabulated must rise", "sort the rows", low, high
            )
        for high, low in pairwise(self._chances):
            hint = "it is 1 less the distribution function; of rows with equal probabilities, keep one"
            require(values[low] < values[high], "the exceedance of Tabulated must fall", hint, high, low)
        first, last = self._chances[0], self._chances[-1]
        message = "the exceedance of Tabulated is a probability"
        hint = "a rate of events is 1 - exp(-rate), and a return period 1 / period"
        require((values[first] <= 1) & (values[last] >= 0), message, hint, first, last)
        for is_log, key in zip(SCALES[self._axes], (self._values[0], last)):
            hint = "leave that row out, or choose another scale="
            message = f'a logarithmic axis of Tabulated, with scale="{self._axes}", needs positive numbers'
            require(not is_log or values[key] > 0, message, hint, key)
        columns = (tuple(values[key] for key in keys) for keys in (self._values, self._chances))
        return TabulatedLaw(next(columns), next(columns), *SCALES[self._axes])

    def _describe(self, text: Mapping[str, str]) -> str:
        values, chances = (", ".join(text[key] for key in keys) for keys in (self._values, self._chances))
        return f'Tabulated(values=[{values}], exceedance=[{chances}], scale="{self._axes}")'

    def _role(self, key: str) -> Role:
        if len(self._values) > _MOST_ROWS_WITH_SENSITIVITIES:
            return "none"
        # The density jumps at each value. With a linear y, the last two rows also place its upper end.
        return "score" if key in self._chances and SCALES[self._axes][1] else "support"

    def _has_atoms(self) -> bool:
        return True

    def _size(self, values: Values, key: str) -> Real:
        keys = self._values if key in self._values else self._chances
        place = keys.index(key)
        neighbours = [*keys[max(place - 1, 0) : place], *keys[place + 1 : place + 2]]
        return np.min(
            np.broadcast_arrays(*(abs(values[other] - values[key]) for other in neighbours)), axis=0
        )

    def _map_formula(self) -> str:
        return "x = the value at which the table's exceedance is Φ(-z), or else its first"


def _written(key: str) -> str:
    return "{}[{}]".format(*key.split("."))
