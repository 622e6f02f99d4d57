"""Sensitivities to a number that moves a jump of the margin, where no slope shows its whole effect."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rareflow.errors import RareflowError
from rareflow.problem import Array, Quantity, is_measured
from rareflow.studies.findings.boundary import Boundary, Mean
from rareflow.studies.findings.omissions import IN_STEPS, Unmeasurable
from rareflow.studies.findings.slopes.steep_limits import STEEPER
from rareflow.studies.findings.slopes.unseen import usual_elasticity

# The margins that counting takes for each point, with the search for its step: of a formula, and of a solver.
FORMULA_CALLS, SOLVER_CALLS = 3, 6
# That search takes so many of the points.
_TRIAL_POINTS = 48
# Its first and its widest step, as shares of the scale; and the widest for a param at 0, which has none.
_FIRST_STEP, _WIDEST_STEP, _UNSIZED_STEP = 3e-3, 0.2, 1e12
_TRIALS, _UNSIZED_TRIALS = 5, 16
# The share s of n points that a step should turn safe. The count's bias is about s²/3 and its noise
# √(2.5 / s n), so this s, over the fifth root of n, keeps the bias below a fifth of the noise.
_LEAVING, _MOST_LEAVING = 0.7, 0.3
# A share within this factor of that is good enough.
_NEAR_ENOUGH = 1.5
# Where none or most leave, their share says nothing of the right step, which then changes by these factors.
_MOST_LEAVE, _GROWTH, _SHRINKAGE = 0.6, 8.0, 0.05
# Of those that leave at two steps, about half do at one. More, beyond chance, show too wide a step.
_SATURATED, _CHANCE = 0.6, 1.5
# Outside this range, and so many standard errors from a half, the count is not in proportion to the step.
_IN_PROPORTION, _PROOF = (0.25, 0.85), 4
# A move by one cell may turn this share of the points safe. Beyond it, the grid cannot place the jump.
_MOST_IN_A_CELL = 0.4
# The search for a jump inside a solver takes one in so many points, but no fewer than this.
_SEARCHED_ONE_IN, _FEWEST_SEARCHED = 4, 24
# A change is a surprise if it departs from the slope's by this share of a depth, and by so much noise.
_SURPRISE, _NOISES = 0.25, 8
# So many halvings leave next to nothing of a smooth surprise, even a steep one, and all of a jump.
_HALVINGS = 12
# The count of a steep number is checked at this share of its step.
_FINER = 0.25


def _widest_step(quantity: Quantity) -> float:
    return _UNSIZED_STEP if quantity.unsized else _WIDEST_STEP * quantity.scale


def _spread_over(rows: Array, count: int) -> Array:
    return rows[:: max(1, len(rows) // count)]


class _Leavers:
    """The failing points that turn safe when one number is changed."""

    def __init__(self, boundary: Boundary, quantity: Quantity) -> None:
        self.problem, self.sample, self.quantity = boundary.problem, boundary.sample, quantity

    def at(self, step: float, rows: Array) -> Array:
        """Shape (2, all points): 1 where one of these rows leaves, a step down and a step up."""
        left = np.zeros((2, len(self.sample)))
        for side, sign in zip(left, (-1, 1)):
            moved = self.problem.perturbed(self.quantity, sign * step)
            side[rows] = moved.margin(self.sample.points[rows]) > 0
        return left

    def at_one_and_two(self, step: float, rows: Array) -> tuple[Array, Array]:
        """A point that stays at two steps also does at one, unless a solver's noise decides it."""
        far = self.at(2 * step, rows)
        return self.at(step, np.flatnonzero(far.any(axis=0)) if self.problem.exact else rows), far

    def step_for(self, rows: Array, step: float) -> float:
        """From a first guess, the step that turns a fair share of these rows safe."""
        few, widest = _spread_over(rows, _TRIAL_POINTS), _widest_step(self.quantity)
        wanted = min(_MOST_LEAVING, _LEAVING * len(rows) ** -0.2)
        for _ in range(_UNSIZED_TRIALS if self.quantity.unsized else _TRIALS):
            step, widest = self._allowed(step, widest)
            share = self.at(step, few).sum() / len(few)
            if share < wanted * _NEAR_ENOUGH and (share > wanted / _NEAR_ENOUGH or step == widest):
                return step
            step *= _GROWTH if not share else wanted / share if share < _MOST_LEAVE else _SHRINKAGE
        return self._allowed(step, widest)[0]

    def _allowed(self, step: float, widest: float) -> tuple[float, float]:
        """A step of which the model accepts two either way, in whole cells if on a grid; and the widest."""
        cell = self.quantity.grid_cell
        while True:
            if cell:
                step, widest = (cell * max(1, round(size / cell)) for size in (step, widest))
            step = min(step, widest)
            try:
                for sign in (-1, 1):
                    self.problem.perturbed(self.quantity, 2 * sign * step)
                return step, widest
            except RareflowError:
                if step <= max(cell, _FIRST_STEP * self.quantity.scale):
                    raise
                widest = step / 3


def across_jumps(boundary: Boundary, quantity: Quantity) -> tuple[Array, Mean]:
    """Count the points that leave the failure set at two steps either way, and extrapolate to none.

    What enters the set at +h is, to first order, what leaves it at -h. Returns each point's part in the
    derivative of ln P, and their mean.
    """
    leavers, shares, cell = _Leavers(boundary, quantity), boundary.sample.shares, quantity.grid_cell
    rows = np.arange(len(shares))
    step = leavers.step_for(rows, _FIRST_STEP * quantity.scale)
    near, far = leavers.at_one_and_two(step, rows)
    if step != cell and near.sum() > _SATURATED * far.sum() + _CHANCE * math.sqrt(far.sum()) / 2:
        # The number acts on a minor mode, which so wide a step has emptied. Fit the step to its points.
        rows = np.flatnonzero((near + far).any(axis=0))
        step = leavers.step_for(rows, step * _MOST_LEAVING / 2)
        near, far = leavers.at_one_and_two(step, rows)
    if step == cell and (near @ shares).max() > _MOST_IN_A_CELL:
        raise Unmeasurable("it moves a jump between the points of a grid, which needs more steps")
    low, high = _IN_PROPORTION
    proved = abs(2 * near.sum() - far.sum()) > _PROOF * math.sqrt(far.sum())
    if proved and not low * far.sum() < near.sum() < high * far.sum():
        raise Unmeasurable(IN_STEPS)
    values = (4 * (near[0] - near[1]) - (far[0] - far[1])) / (2 * step)
    mean = boundary.mean(values)
    # A point that leaves counts 3 or -1 units, with even odds. A run with few threes must not claim a small
    # error for its low value.
    counted = shares[values != 0]
    variance = max(mean.variance, float(counted @ counted) / step**2)
    usual = usual_elasticity(boundary.probability) / quantity.scale
    if not cell and (near @ shares).max() > STEEPER * usual * step:
        # The step may reach from the tail of an input of tiny scatter into its bulk, and overstate the rate.
        nearer = leavers.at(_FINER * step, np.flatnonzero(near.any(axis=0)))
        variance = max(variance, (mean.value - shares @ (nearer[0] - nearer[1]) / (_FINER * step)) ** 2)
    # The grid places the jump up to a cell off, and over a cell the derivative changes as P does.
    return values, replace(mean, variance=variance + (mean.value**2 * cell) ** 2 / 3)


def missed_on_grid(boundary: Boundary, quantity: Quantity, slopes: Array) -> float:
    """By what share the slopes miss the effect of a move by one cell. At a kink, next to none."""
    rows, cell = _spread_over(np.arange(len(slopes)), _TRIAL_POINTS), quantity.grid_cell
    down, up = (
        boundary.problem.perturbed(quantity, sign * cell).margin(boundary.sample.points[rows])
        for sign in (-1, 1)
    )
    if not is_measured(np.array([down, up])).all():
        return math.inf
    missed = np.abs((up - down) / (2 * cell) - slopes[rows])
    return float(missed.sum() / max(np.abs(slopes[rows]).sum(), 1e-300))


def jumps_inside(
    boundary: Boundary, margins_at: Callable[[float, Array], Array], slopes: Array, widest: float
) -> bool:
    """Whether a change carries points across a jump that a solver hides from the compiler.

    `margins_at` takes a step and some rows. This takes a wide step either way, and closes in on the point
    whose margin departs most from its slope.
    """
    margins = boundary.sample.margins
    rows = np.arange(len(slopes))
    # With no slope at all, a jump would be the whole effect, and so all points are searched.
    if slopes.any():
        rows = _spread_over(rows, max(_FEWEST_SEARCHED, len(rows) // _SEARCHED_ONE_IN))
    reach = widest / max(1.0, widest * float(np.abs(slopes).mean()) / boundary.depth)

    def surprises(step: float, rows: Array) -> Array:
        moved = margins_at(step, rows)
        known = is_measured(moved) & is_measured(margins[rows])
        return np.where(known, moved - margins[rows] - step * slopes[rows], 0.0)

    both = np.array([surprises(sign * reach, rows) for sign in (-1, 1)])
    side, worst = np.unravel_index(np.abs(both).argmax(), both.shape)
    least = max(_SURPRISE * boundary.depth, _NOISES * boundary.noise)
    predicted = abs(reach * slopes[rows[worst]])
    if predicted > least and (np.abs(both[:, worst]) > predicted / 2).all():
        # Neither side bears its slope out, so the difference behind that has crossed a jump already.
        return True
    steps, departures = [0.0, reach if side else -reach], [0.0, float(both[side, worst])]
    for _ in range(_HALVINGS):
        if abs(departures[1] - departures[0]) < least:
            return False
        middle = sum(steps) / 2
        departure = float(surprises(middle, rows[[worst]])[0])
        end = int(abs(departure - departures[0]) > abs(departure - departures[1]))
        steps[end], departures[end] = middle, departure
    return abs(departures[1] - departures[0]) >= least


def moves_jump_inside(boundary: Boundary, quantity: Quantity, slopes: Array) -> bool:
    """`jumps_inside`, for a change of one number. One that the model forbids shows none."""

    def margins_at(step: float, rows: Array) -> Array:
        try:
            return boundary.margins(boundary.problem.perturbed(quantity, step), rows=rows)
        except RareflowError:
            return np.full(len(rows), np.inf)

    # A param at 0 has a size if it has a slope; else a unit must do.
    widest = _widest_step(quantity) if slopes.any() else _WIDEST_STEP * quantity.scale
    return jumps_inside(boundary, margins_at, slopes, widest)
