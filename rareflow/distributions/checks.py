"""Constraints on the values of arguments, gathered so that they can become an error or a mask."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rareflow.distributions.numerics.tails import Real
from rareflow.errors import ModelError


@dataclass
class Checks:
    """Raises at the first broken constraint if `strict`; else notes where each one breaks."""

    strict: bool
    broken: Real = field(default=np.False_)

    def require(self, holds: Real, message: str, hint: str, shown: Mapping[str, Real]) -> None:
        """The error shows the first offending element of each of `shown`."""
        if np.all(holds):
            return
        if not self.strict:
            self.broken = self.broken | np.logical_not(holds)
            return
        holds, *values = np.broadcast_arrays(holds, *shown.values())
        first = int(np.argmin(holds))
        found = ", ".join(f"{name}={value.flat[first]:.12g}" for name, value in zip(shown, values))
        raise ModelError("bad-argument", f"{message}, but {found}", hint)

    def finite(self, owner: str, name: str, value: Real) -> None:
        hint = "check the expression that gives it"
        self.require(np.isfinite(value), f"{owner} needs a finite '{name}'", hint, {name: value})

    def shares(self, owner: str, name: str, shares: list[Real]) -> tuple[Real, ...]:
        """Check probabilities or weights, and take the rounding out of their sum."""
        for index, share in enumerate(shares):
            self.require(
                (share >= 0) & (share <= 1),
                f"the '{name}' of {owner} must lie in [0, 1]",
                "write shares as fractions: 0.05 for 5%",
                {f"{name}[{index}]": share},
            )
        total = sum(shares)
        self.require(
            np.abs(total - 1) <= 1e-9,
            f"the '{name}' of {owner} must sum to 1",
            "divide each by their sum, and write 1/3 for 0.333",
            {f"sum({name})": total},
        )
        return tuple(share / total for share in shares)
