"""A problem with a known answer, which rareflow can be shown as a formula or as a black box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .inputs import Input
from .quadrature import Array

if TYPE_CHECKING:
    import rareflow as rf


@dataclass(frozen=True)
class Case:
    """`limit_state` is the NumPy twin of `text`: it takes one array per input, and fails at or below 0."""

    name: str
    kind: str
    truth: float
    truth_error: float
    text: str = field(repr=False)
    # A problem with states has neither.
    inputs: tuple[Input, ...] = field(default=(), repr=False)
    limit_state: Callable[..., Array] | None = field(default=None, repr=False)

    @property
    def dimension(self) -> int:
        return sum(each.size or 1 for each in self.inputs)

    def formula(self) -> rf.Model:
        import rareflow as rf

        return rf.parse(self.text)

    def hidden(self) -> rf.Model:
        """The same inputs with the whole limit state in one `extern`: no gradients and no modes."""
        import rareflow as rf

        model = rf.Model(self.name)
        handles = [each.declare(model) for each in self.inputs]
        model.failure(model.extern(self.limit_state)(*handles) <= 0)
        return model

    def monte_carlo(self, rng: np.random.Generator, count: int) -> float:
        """The share of `count` samples that fail, without rareflow."""
        return float(np.mean(self.limit_state(*(each.sample(rng, count) for each in self.inputs)) <= 0))
