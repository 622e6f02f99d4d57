"""Sensitivities from how a run's failing samples answer a change of one number, within a budget of calls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareflow.errors import ModelError, RareflowError
from rareflow.problem import Array, Estimate, Quantity, ReviewProblem
from rareflow.studies.findings.boundary import Boundary, Derivatives, Mean
from rareflow.studies.findings.omissions import IN_STEPS, LOST_IN_NOISE, Unmeasurable, reason
from rareflow.studies.findings.slopes import jumps
from rareflow.studies.findings.slopes.differences import AIM_ABOVE_NOISE, ARGUMENT_EFFECT, margin_slopes
from rareflow.studies.findings.slopes.shifts import Shifts
from rareflow.studies.findings.slopes.steep_limits import hidden_steepness
from rareflow.studies.findings.slopes.true_calls import MOVES_A_JUMP, TrueSlopes
from rareflow.studies.findings.slopes.unseen import resolution

# Of a run's cost, what differences may add: with formulas, and with a solver.
_FORMULA_SHARE, _SOLVER_SHARE = 0.5, 0.25
# With fewer failing points, too few lie near the limit state to show its density.
_FEWEST_POINTS = 40
# Formulas are cheap enough for this many points, however short the run was.
_FORMULA_POINTS = 200
# A surrogate's predictions are no calls, and so many of them take a moment.
_SURROGATE_POINTS = 4000
# Points for a number that costs the solver no call; fewer in time, where each takes a whole path.
_FREE_POINTS, _FREE_PATHS = 20_000, 100
# Where noise is this share of a depth, no step both clears it and stays near the limit state.
_COARSE = 0.2
# Slopes serve on a grid if they miss no more than this share of what a move by one cell does.
_MISSED_BY_SLOPES = 0.03
# The shift of the points for the control, in standard deviations: its least, and with noise its widest.
_EXACT_SHIFT, _SOLVER_SHIFT, _WIDEST_SHIFT = 1e-6, 1e-2, 0.3
# An effect on fewer points has no variance to go by. Three is the 95% bound on a count that was seen as 0.
_FEWEST_FEELING, _UNSEEN_POINTS = 5, 3
# A split into a shift and a rest must have so many times less variance, or lucky errors would be favoured.
_SHIFT_HANDICAP = 2.0


def by_differences(
    problem: ReviewProblem,
    estimate: Estimate,
    quantities: Sequence[Quantity],
    run_calls: float,
    found: Derivatives,
    missing: dict[str, str],
    passed_by: Mapping[str, float],
    true_problem: ReviewProblem | None,
) -> None:
    """`run_calls` is the run's cost, in calls of this level. `passed_by` is what `along_lines` gives.

    `true_problem` has the solver itself, if a surrogate stands in for that in `problem`.
    """
    failures = estimate.failures
    assert failures is not None
    missing |= {quantity.name: quantity.obstacle for quantity in quantities if quantity.obstacle}
    quantities = [quantity for quantity in quantities if not quantity.obstacle]
    paying = [quantity for quantity in quantities if quantity.reaches_solver or problem.cheap]
    whole_path = problem.calls_per_sample if problem.timeline and failures.history is None else 0
    counting = (jumps.FORMULA_CALLS if problem.exact else jumps.SOLVER_CALLS) * problem.calls_per_sample
    one = problem.calls_per_instant
    calls_each = one + whole_path + sum(counting if quantity.reaches_jump else one for quantity in paying)
    affordable = (_FORMULA_SHARE if problem.cheap else _SOLVER_SHARE) * run_calls / calls_each
    # A solver is also searched for jumps, and its noise may call for second steps.
    room = problem.meter.remaining / calls_each / (1 if problem.exact else 2)
    fewest = _SURROGATE_POINTS if true_problem else _FORMULA_POINTS * problem.cheap
    count = int(min(max(affordable, fewest), room))
    if count < _FEWEST_POINTS:
        advice = (
            "a tighter target makes room for it"
            if affordable < _FEWEST_POINTS and not problem.cheap
            else "the budget has no room for it"
        )
        missing |= {
            quantity.name: f"it would take {_FEWEST_POINTS * calls_each:,} further calls, and {advice}"
            for quantity in paying
        }
        paying = []
    # A change outside the solver costs none of its calls, so it can use every sample.
    free = [quantity for quantity in quantities if not (quantity.reaches_solver or problem.cheap)]
    for group, size in ((free, _FREE_PATHS if problem.timeline else _FREE_POINTS), (paying, count)):
        if not group:
            continue
        responses = _Responses(problem, replace(estimate, failures=failures.thinned(size)), group is paying)
        true_slopes = true_problem and TrueSlopes(true_problem, responses.boundary)
        for quantity in group:
            try:
                if true_slopes and quantity.reaches_solver and quantity.kind == "param":
                    mean, method = responses.by_true_calls(quantity, true_slopes), "boundary"
                else:
                    mean, method = responses.derivative(quantity, passed_by.get(quantity.name, 0.0))
            except (RareflowError, Unmeasurable) as error:
                missing[quantity.name] = reason(error)
                continue
            if quantity.name not in found or mean.variance < found[quantity.name][0].variance:
                found[quantity.name] = mean, method


class _BySlopes(NamedTuple):
    """Each point's part in the derivative, their mean, and the slopes of the margin that they come from."""

    values: Array
    mean: Mean
    slopes: Array


class _Responses:
    """How ln P answers each number: from the margin's slopes where they tell all, else by counting."""

    def __init__(self, problem: ReviewProblem, estimate: Estimate, paying: bool) -> None:
        assert estimate.failures is not None and estimate.probability is not None
        self.problem, self.estimate = problem, estimate
        self.boundary = boundary = Boundary(problem, estimate.failures, estimate.probability)
        self.stepped = bool(boundary.on_atom.any())
        # Values with mean 0 that share the kernel's noise; and whether they have shown it to be unsound.
        self.control: Array | None = None
        self.unsound = False
        self.shifts: Shifts | None = None
        if paying and not self.problem.exact and boundary.noise > _COARSE * boundary.depth:
            self.unsound = True
        elif paying and self.problem.outline.smooth and not self.stepped:
            self._take_control()
            if problem.outline.has_states and problem.exact and not problem.stepped:
                self.shifts = Shifts(boundary)

    def _take_control(self) -> None:
        boundary, shift = self.boundary, _EXACT_SHIFT
        if not self.problem.exact:
            clearing = AIM_ABOVE_NOISE * boundary.noise / boundary.depth / ARGUMENT_EFFECT
            shift = min(max(_SOLVER_SHIFT, clearing), _WIDEST_SHIFT)

        def margins_at(step: float, rows: Array) -> Array:
            return boundary.margins(self.problem, boundary.shifted(step), rows)

        slopes = boundary.change(self.problem, boundary.shifted(shift)) / shift
        # The control's mean is 0 only if the whole edge of the failure set is where the margin passes 0.
        if self.problem.exact or not jumps.jumps_inside(boundary, margins_at, slopes, _WIDEST_SHIFT):
            try:
                control = boundary.control(slopes)
                self.unsound = control is None
                # Mixed steps misplace the control's edge, but not that of a number which moves one mode.
                self.control = None if boundary.mixes_roundings else control
            except Unmeasurable:
                # Modes that are rounded in different steps. A number may still move only one of them.
                pass

    def derivative(self, quantity: Quantity, passed_by: float) -> tuple[Mean, str]:
        """`passed_by` is the size of an effect that is known to lie where hardly a sample does."""
        boundary, one_sample = self.boundary, resolution(self.estimate, quantity)
        by_slopes = self._by_slopes(quantity)
        values, mean = by_slopes[:2] if by_slopes else self._by_counting(quantity)
        if by_slopes and boundary.on_atom.all():
            # Between two steps of P.
            return mean, "boundary"
        unfelt = np.count_nonzero(values) < _FEWEST_FEELING
        # That hardly a sample feels it does not make it exactly 0. Allow for some that would.
        steepness = float(unfelt)
        # A solver's calls are spent on the search only where there is cause.
        suspect = unfelt or self.problem.modes > 1 or not quantity.reaches_solver
        if by_slopes and suspect and passed_by < one_sample:
            steepness = max(steepness, hidden_steepness(boundary, quantity, by_slopes.slopes))
        variance = mean.variance + passed_by**2 + (_UNSEEN_POINTS * steepness * one_sample) ** 2
        return replace(mean, variance=variance), "boundary" if by_slopes else "difference"

    def by_true_calls(self, quantity: Quantity, true_slopes: TrueSlopes) -> Mean:
        if quantity.reaches_jump or self.stepped or self.unsound:
            raise Unmeasurable(MOVES_A_JUMP)
        slopes, variance = true_slopes.of(quantity)
        values, doubt = self.boundary.response_and_doubt(slopes)
        mean = self.boundary.mean(values, self.control)
        return replace(mean, variance=mean.variance + doubt + variance)

    def _by_counting(self, quantity: Quantity) -> tuple[Array, Mean]:
        try:
            return jumps.across_jumps(self.boundary, quantity)
        except Unmeasurable:
            if self.unsound and not self.problem.exact:
                raise Unmeasurable(LOST_IN_NOISE) from None
            raise

    def _by_slopes(self, quantity: Quantity) -> _BySlopes | None:
        """None if slopes would miss a part of the derivative."""
        boundary, inside = self.boundary, quantity.reaches_solver
        on_grid = bool(quantity.grid_cell) and self.problem.outline.smooth
        if (quantity.reaches_jump and not on_grid) or self.unsound or (self.stepped and inside):
            return None
        try:
            noise = boundary.noise if inside else 0.0
            slopes = margin_slopes(self.problem, quantity, boundary.change, boundary.depth, noise)
        except ModelError as error:
            if error.code == "jump" and (on_grid or (inside and not quantity.reaches_step)):
                return None
            raise
        missed = jumps.missed_on_grid(boundary, quantity, slopes) if on_grid else 0.0
        if missed > _MISSED_BY_SLOPES:
            return None
        if inside and jumps.moves_jump_inside(boundary, quantity, slopes):
            return None
        if boundary.meets_steps(slopes):
            raise Unmeasurable(IN_STEPS)
        if boundary.is_masked(slopes):
            return None
        try:
            values, doubt = boundary.response_and_doubt(slopes)
        except Unmeasurable:
            # The margins are too coarse for the kernel. Inside the solver, a number still moves them.
            if inside:
                return None
            raise
        mean = boundary.mean(values, self.control)
        if self.shifts:
            scores, rest = self.shifts.split(slopes)
            others, other_doubt = boundary.response_and_doubt(rest)
            other = boundary.mean(scores + others)
            if _SHIFT_HANDICAP * (other.variance + other_doubt) < mean.variance + doubt:
                values, mean, doubt = scores + others, other, other_doubt
        variance = mean.variance + doubt + (missed * mean.value) ** 2
        return _BySlopes(values, replace(mean, variance=variance), slopes)
