"""How fast one number moves the margin, by a difference whose step suits the number and a solver's noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rareflow.errors import ModelError, RareflowError
from rareflow.problem import Array, Quantity, ReviewProblem
from rareflow.studies.findings.omissions import LOST_IN_NOISE, Unmeasurable

# First steps, as shares of a number's scale. A field's expansion is exact to fewer digits than a formula.
# A solver's noise may call for more. An argument's scale is often a spread, and so smaller than a param's.
_FORMULA_STEP, _FIELD_STEP, _SOLVER_STEP, _SOLVER_ARGUMENT_STEP = 1e-6, 1e-4, 1e-3, 1e-2
# The least and the most that a step should change ln P: above the rounding, and below the bending.
_FORMULA_EFFECTS, _SOLVER_EFFECTS = (1e-10, 1e-2), (3e-3, 1.0)
# The most with states, whose margin bends within a thousandth of a standard deviation as a crack runs away.
_EFFECT_ON_STATES = 2e-4
# A step's effect is this quantile over the points, as a few of them may cross a kink.
_MOST_POINTS = 0.99
# How often a step is rescaled. One that is too large aims at this share of the highest effect, but shrinks
# by no more than this factor at once, and stays large enough to change the number's last digits.
_RESCALINGS, _AIM, _MOST_SHRINKING, _LAST_DIGITS = 4, 0.1, 1e-8, 1e-14
# A solver's noise alone changes some margins by 3.5 times its size. A step must do this much, and aims at
# more. The errors of many points average out, so that a wider step would only cut the corners of a system.
_CLEAR_OF_NOISE, AIM_ABOVE_NOISE = 5.0, 12.0
# How far ln P moves for a change of a leading number by its scale: about β² for a param, and β for a spread.
PARAM_EFFECT, ARGUMENT_EFFECT = 12.0, 3.0
# Noise may widen a step up to this share of the scale. Beyond so many first steps, it is taken both ways.
_WIDEST_STEP, _ONE_SIDED = 0.15, 5
# An error of this size in the change of ln P over a number's whole scale shows in no table.
_NEGLIGIBLE = 1e-3
_JUMPS = "the limit state jumps at this value"

# From a problem with one number changed, how far that moves the margin at each of some points.
Change = Callable[[ReviewProblem], Array]


class _Attempt(NamedTuple):
    """A difference: its signed step, its slopes, and by how much the step moves ln P."""

    step: float
    slopes: Array
    effect: float


class Differences:
    """Of the margin at some points, by one number. `depth` is a change that would move P e-fold."""

    def __init__(
        self, problem: ReviewProblem, quantity: Quantity, change: Change, depth: Array | float, noise: float
    ) -> None:
        self.problem, self.quantity, self.change, self.depth = problem, quantity, change, depth
        # As an effect on ln P. Outside the solver, both sides of a difference have the same error.
        self.noise = noise / float(np.min(depth)) if quantity.reaches_solver else 0.0
        self.lowest, self.highest = _SOLVER_EFFECTS if quantity.reaches_solver else _FORMULA_EFFECTS
        if problem.outline.has_states and not quantity.reaches_solver:
            self.highest = _EFFECT_ON_STATES
        self.highest = max(self.highest, 2 * AIM_ABOVE_NOISE * self.noise)
        self.widest = math.inf if quantity.unsized else _WIDEST_STEP * quantity.scale
        if quantity.reaches_solver:
            share = _SOLVER_ARGUMENT_STEP if quantity.kind == "argument" else _SOLVER_STEP
        else:
            share = _FIELD_STEP if quantity.reaches_field else _FORMULA_STEP
        self.least_step = share * quantity.scale

    def _effect(self, changes: Array) -> float:
        effects = np.nan_to_num(np.abs(changes) / self.depth, nan=1e300)
        return float(np.quantile(effects, _MOST_POINTS, method="higher"))

    def attempt(self, step: float) -> _Attempt:
        try:
            moved = self.problem.perturbed(self.quantity, step)
        except RareflowError:
            if self.quantity.reaches_step:
                raise
            # At the edge of its range.
            moved, step = self.problem.perturbed(self.quantity, -step), -step
        changes = self.change(moved)
        return _Attempt(step, changes / step, self._effect(changes))

    def settled(self) -> _Attempt:
        """A number's own size says little of a good step, and nothing if it is 0.

        So the step is rescaled until its effect is neither lost in rounding or noise, nor so large that it
        bends.
        """
        quantity = self.quantity
        usual = PARAM_EFFECT if quantity.kind == "param" else ARGUMENT_EFFECT
        clearing = AIM_ABOVE_NOISE * self.noise / usual * quantity.scale
        found = self.attempt(min(max(self.least_step, clearing), self.widest))
        for _ in range(_RESCALINGS):
            step = abs(found.step)
            if found.effect > self.highest:
                shrinking = max(_AIM * self.highest / found.effect, _MOST_SHRINKING)
                found = self.attempt(max(step * shrinking, _LAST_DIGITS * abs(quantity.value)))
                continue
            if not (wider := self._wider(found)) > step:
                break
            try:
                widened = self.attempt(wider)
            except RareflowError:
                break
            if widened.effect > self.highest:
                # More than in proportion: so large a step wakes a mode that has no say at this value.
                break
            found = widened
        if found.effect > self.highest:
            raise ModelError("jump", _JUMPS)
        return found

    def _wider(self, found: _Attempt) -> float:
        """The step to try next if this one did too little, else 0."""
        quantity, step = self.quantity, abs(found.step)
        # A wide step would cost a solver's calls, or cross a step of P.
        free = quantity.kind == "param" and not (quantity.reaches_solver or quantity.reaches_step)
        # The few points on a minor limit state count too: a far wider step would flatten their slopes.
        felt = (np.abs(found.slopes) * step / self.depth > self.lowest).any()
        if found.effect <= self.lowest and (quantity.unsized or (free and not felt)):
            return step * math.sqrt(self.highest / self.lowest) * 3
        if self.is_drowned(found):
            return min(step * AIM_ABOVE_NOISE * self.noise / max(found.effect / 2, self.noise), self.widest)
        return 0.0

    def matters(self, step: float) -> bool:
        """Whether the noise in a difference of this step could show in the result."""
        return self.noise * self.quantity.scale > _NEGLIGIBLE * abs(step) or self.quantity.unsized

    def is_drowned(self, found: _Attempt) -> bool:
        return found.effect < _CLEAR_OF_NOISE * self.noise and self.matters(found.step)

    def slopes(self, found: _Attempt) -> Array:
        """From the other side too, if this side alone could mislead."""
        wide = self.noise > 0 and abs(found.step) > _ONE_SIDED * self.least_step
        if not (wide or self.quantity.reaches_step):
            return found.slopes
        other = self.attempt(-found.step)
        gap = self._effect((other.slopes - found.slopes) * found.step)
        agreeing = self.lowest + 2 * _CLEAR_OF_NOISE * self.noise + max(found.effect, other.effect) / 2
        if self.quantity.reaches_step and gap > agreeing:
            raise ModelError("jump", _JUMPS)
        return (found.slopes + other.slopes) / 2


def margin_slopes(
    problem: ReviewProblem, quantity: Quantity, change: Change, depth: Array | float, noise: float = 0.0
) -> Array:
    """The derivative of the margin at many points, by a difference.

    `depth` is a change of the margin that would move P e-fold, and `noise` the error of a solver's margin.
    """
    differences = Differences(problem, quantity, change, depth, noise)
    found = differences.settled()
    # If not one rounded margin among many has moved, that is an answer.
    if found.effect and differences.is_drowned(found):
        raise Unmeasurable(LOST_IN_NOISE)
    return differences.slopes(found)
