"""Calls that gave no number: counted, never taken as safe or failed in silence."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rareflow.errors import RunError
from rareflow.problem import UNDEFINED, Array

# A point this near the origin is no absurd one: the half-space beyond it has probability 1e-4.
PLAUSIBLE_RADIUS = 3.7
_HOPELESS_SHARE, _HOPELESS_COUNT = 0.5, 200


class Faults:
    def __init__(self, strict: bool = True, as_failure: bool = True) -> None:
        self.count = 0
        # While `strict`, a fault that surely matters ends the run at once. The others are taken as
        # failures, so that the estimator itself measures their probability, and are judged at the end.
        self.strict = strict
        self.as_failure = as_failure
        self.nearest = math.inf
        self._diagnose: Callable[[], RunError] | None = None

    def settle(
        self,
        margins: Array,
        radii: Callable[[Array], Array],
        diagnose: Callable[[int, int], RunError],
        plain: bool,
        calls: int,
    ) -> Array:
        """Replace the NaNs in margins of shape (instants, points). `plain` marks samples of the model."""
        missing = np.isnan(margins)
        columns = np.flatnonzero(missing.any(axis=0))
        self.count += int(missing.sum())
        distances = radii(columns)
        if distances.min() < self.nearest or self._diagnose is None:
            column = int(columns[distances.argmin()])
            instant = int(missing[:, column].argmax())
            self.nearest, self._diagnose = float(distances.min()), lambda: diagnose(column, instant)
        hopeless = self.count > max(_HOPELESS_COUNT, _HOPELESS_SHARE * calls)
        if self.strict and (plain or hopeless or self.nearest < PLAUSIBLE_RADIUS):
            raise self.error()
        return np.where(missing, UNDEFINED if self.as_failure else np.inf, margins)

    def refuse_if_endless(self) -> None:
        """For a solver that has never worked: `--on-error` is for bad samples, not for a broken set-up."""
        if self.count > _HOPELESS_COUNT:
            error = self.error()
            note = f"all {self.count:,} calls so far have failed, so --on-error cannot stand in for them"
            raise RunError(error.code, error.message, f"{error.hint or ''}\n{note}".strip(), error.span)

    def error(self) -> RunError:
        """The fault nearest the origin, explained."""
        assert self._diagnose is not None
        return self._diagnose()
