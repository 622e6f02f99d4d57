"""Sensitivities under FORM and SORM, from how fast a number moves the tangent planes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rareflow.errors import RareflowError
from rareflow.estimators.common.noise import central_difference, noise_near
from rareflow.problem import Array, Design, Quantity, ReviewProblem
from rareflow.studies.findings.boundary import Derivatives, Mean
from rareflow.studies.findings.omissions import LOST_IN_NOISE, Unmeasurable, reason
from rareflow.studies.findings.slopes.differences import PARAM_EFFECT, Differences

# A design point has no error bar, so noise may make up no more than this share of its derivative. Below the
# second share, a better step would gain nothing.
_MOST_NOISE, _LITTLE_NOISE = 0.04, 0.003
# Noise is measured at so many design points, the most influential first.
_MEASURED_CONTACTS = 3


def at_design_points(
    problem: ReviewProblem,
    design: Design,
    quantities: Sequence[Quantity],
    found: Derivatives,
    missing: dict[str, str],
) -> None:
    planes = _Planes(problem, design)
    for quantity in quantities:
        if quantity.obstacle:
            missing[quantity.name] = quantity.obstacle
        elif quantity.reaches_jump and not problem.outline.smooth:
            missing[quantity.name] = "it moves a jump of the limit state, which a design point cannot show"
        else:
            try:
                found[quantity.name] = planes.derivative(quantity), "design-point"
            except (RareflowError, Unmeasurable) as error:
                missing[quantity.name] = reason(error)


class _Planes:
    """The tangent planes of FORM or SORM, and how fast a number moves them."""

    def __init__(self, problem: ReviewProblem, design: Design) -> None:
        self.problem, self.contacts, self.influences = problem, design.contacts, design.influences
        self.margins = problem.margin(self.contacts)
        self.depths = 1 / np.maximum(np.abs(self.influences), 1e-300)

    def _change(self, moved: ReviewProblem) -> Array:
        return moved.margin(self.contacts) - self.margins

    @cached_property
    def _noise(self) -> float:
        leading = self.contacts[np.argsort(self.depths)[:_MEASURED_CONTACTS]]
        return max((noise.size for point in leading if (noise := noise_near(self.problem, point))), default=0)

    def _central(self, quantity: Quantity, step: float) -> float:
        down, up = (self._change(self.problem.perturbed(quantity, sign * step)) for sign in (-1, 1))
        return float(self.influences @ (up - down)) / (2 * step)

    def derivative(self, quantity: Quantity) -> Mean:
        """Of ln P, with the variance that a solver's noise leaves. Few points cannot average that away."""
        if quantity.grid_cell:
            return Mean(self._central(quantity, quantity.grid_cell))
        noise = self._noise if quantity.reaches_solver else 0.0
        differences = Differences(self.problem, quantity, self._change, self.depths, noise)
        first = differences.settled()
        slope, step = float(self.influences @ differences.slopes(first)), abs(first.step)
        # The error that the noise of one call makes in ln P.
        blur = noise * float(np.linalg.norm(self.influences))
        if not differences.matters(step) or math.sqrt(2) * blur <= _LITTLE_NOISE * abs(slope) * step:
            return Mean(slope)
        if slope:
            # A margin bends over about the number's scale, or for a param at 0 over that of a usual effect.
            span = PARAM_EFFECT / abs(slope) if quantity.unsized else quantity.scale
            balanced = central_difference(blur, abs(slope) / span**2).step
            step = min(balanced, differences.widest, differences.highest / abs(slope))
            slope = self._central(quantity, step)
        error = blur / math.sqrt(2) / step if differences.matters(step) else 0.0
        if error > _MOST_NOISE * abs(slope):
            raise Unmeasurable(LOST_IN_NOISE)
        return Mean(slope, error**2)
