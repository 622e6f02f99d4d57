"""Sensitivities from how the limit state moves when one number is changed by a small step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rareflow.errors import ModelError, RareflowError
from rareflow.problem import Array, Design, Estimate, Failures, Quantity, ReviewProblem
from rareflow.studies.findings.boundary import Boundary, Mean

# Of a run's cost, what differences may add: with formulas, and with a solver.
_FORMULA_SHARE, _SOLVER_SHARE = 0.5, 0.25
# With fewer failing points, too few lie near the limit state to show its density.
_FEWEST_POINTS = 40
# First steps, as shares of a number's scale. A field's expansion is exact to fewer digits than a formula, and
# a solver to fewer still. An argument's scale is often a spread, and so smaller than a param's own value.
_FORMULA_STEP, _FIELD_STEP, _SOLVER_STEP, _SOLVER_ARGUMENT_STEP = 1e-6, 1e-4, 1e-3, 1e-2
# The least and the most that a step should change ln P: above the rounding, and below the bending.
_FORMULA_EFFECTS, _SOLVER_EFFECTS = (1e-10, 1e-2), (3e-3, 1.0)
# A step's effect is this quantile over the points, as a few of them may cross a kink.
_MOST_POINTS = 0.99
# How often a step is rescaled. One that is too large aims at this share of the highest effect, but shrinks
# by no more than this factor at once, and stays large enough to change the number's last digits.
_RESCALINGS, _AIM, _MOST_SHRINKING, _LAST_DIGITS = 4, 0.1, 1e-8, 1e-14
# Formulas are cheap enough for this many points, however short the run was.
_FORMULA_POINTS = 200
# Points for a number that costs the solver no call; fewer in time, where each takes a whole path.
_FREE_POINTS, _FREE_PATHS = 20_000, 100
# The shift of the points for the control, in standard deviations.
_EXACT_SHIFT, _SOLVER_SHIFT = 1e-6, 1e-2
# An effect on fewer points has no variance to go by. Three is the 95% bound on a count that was seen as 0.
_FEWEST_FEELING, _UNSEEN_POINTS = 5, 3
# Counting takes four margins a point, and about two more to find its step, on so many of the points.
_COUNTING_CALLS, _TRIAL_POINTS = 6, 48
# Its first and its widest step, as shares of the scale; and the widest for a param at 0, which has none.
_FIRST_COUNTING_STEP, _WIDEST_COUNTING_STEP, _UNSIZED_STEP = 3e-3, 0.2, 1e12
_TRIALS, _UNSIZED_TRIALS = 5, 16
# The share of the points that a step should turn safe: enough to count, and still in proportion to the step.
_FEW_LEAVE, _LEAVING, _MANY_LEAVE = 0.08, 0.13, 0.2
# Where none or most leave, their share says nothing of the right step, which then changes by these factors.
_MOST_LEAVE, _GROWTH, _SHRINKAGE = 0.6, 8.0, 0.05
# Half a step turns about half as many points safe. Outside this range, with enough to tell, P has steps.
_IN_PROPORTION, _ENOUGH_TO_TELL = (0.25, 0.85), 20

# By the name of a number: the derivative of ln P, and how it was found.
Derivatives = dict[str, tuple[Mean, str]]


def margin_slopes(
    problem: ReviewProblem,
    quantity: Quantity,
    change: Callable[[ReviewProblem], Array],
    depth: Array | float,
) -> Array:
    """The derivative of the margin by a forward difference. `depth` is a change that would move P e-fold.

    A number's own size says little of a good step, and nothing if it is 0: so the step is rescaled until
    its effect is neither lost in rounding nor so large that it bends. A solver prints few digits.
    """

    def attempt(step: float) -> tuple[float, Array, float]:
        try:
            moved = problem.perturbed(quantity, step)
        except RareflowError:
            # At the edge of its range.
            moved, step = problem.perturbed(quantity, -step), -step
        changes = change(moved)
        effects = np.nan_to_num(np.abs(changes) / depth, nan=1e300)
        return abs(step), changes / step, float(np.quantile(effects, _MOST_POINTS, method="higher"))

    if quantity.reaches_solver:
        share = _SOLVER_ARGUMENT_STEP if quantity.kind == "argument" else _SOLVER_STEP
        lowest, highest = _SOLVER_EFFECTS
    else:
        share = _FIELD_STEP if quantity.reaches_field else _FORMULA_STEP
        lowest, highest = _FORMULA_EFFECTS
    step, slopes, effect = attempt(share * quantity.scale)
    for _ in range(_RESCALINGS):
        if effect > highest:
            step, slopes, effect = attempt(
                max(step * max(_AIM * highest / effect, _MOST_SHRINKING), _LAST_DIGITS * abs(quantity.value))
            )
            continue
        if effect > lowest or quantity.kind != "param" or (quantity.reaches_solver and quantity.value):
            break
        try:
            wider = attempt(step * math.sqrt(highest / lowest) * 3)
        except RareflowError:
            break
        if wider[2] > highest:
            # More than in proportion: so large a step wakes a mode that has no say at this value.
            break
        step, slopes, effect = wider
    if effect > highest:
        raise ModelError("jump", "the limit state jumps at this value")
    return slopes


def at_design_points(
    problem: ReviewProblem,
    design: Design,
    quantities: Sequence[Quantity],
    found: Derivatives,
    missing: dict[str, str],
) -> None:
    margins, depths = problem.margin(design.contacts), 1 / np.maximum(np.abs(design.influences), 1e-300)
    for quantity in quantities:
        if quantity.reaches_jump and not problem.outline.smooth:
            missing[quantity.name] = "it moves a jump of the limit state, which a design point cannot show"
            continue
        try:
            slopes = margin_slopes(
                problem, quantity, lambda moved: moved.margin(design.contacts) - margins, depths
            )
            found[quantity.name] = Mean(float(design.influences @ slopes)), "design-point"
        except RareflowError as error:
            missing[quantity.name] = _no_small_change(error)


def _no_small_change(error: RareflowError) -> str:
    return f"the model does not allow a small change ({error.message})"


def by_differences(
    problem: ReviewProblem,
    estimate: Estimate,
    quantities: Sequence[Quantity],
    run_calls: float,
    found: Derivatives,
    missing: dict[str, str],
) -> None:
    """`run_calls` is the run's cost, in calls of this level."""
    failures, probability = estimate.failures, estimate.probability
    assert failures is not None and probability is not None
    paying = [quantity for quantity in quantities if quantity.reaches_solver or problem.cheap]
    whole_path = problem.calls_per_sample if problem.timeline and failures.history is None else 0
    calls_each = (
        1
        + whole_path
        + sum(
            _COUNTING_CALLS * problem.calls_per_sample if quantity.reaches_jump else 1 for quantity in paying
        )
    )
    affordable = (_FORMULA_SHARE if problem.cheap else _SOLVER_SHARE) * run_calls / calls_each
    count = int(min(max(affordable, _FORMULA_POINTS * problem.cheap), problem.meter.remaining / calls_each))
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
        if group:
            _on_boundary(
                Boundary(problem, failures.thinned(size), probability), group, group is paying, found, missing
            )


def _on_boundary(
    boundary: Boundary,
    quantities: Sequence[Quantity],
    controlled: bool,
    found: Derivatives,
    missing: dict[str, str],
) -> None:
    problem = boundary.problem
    stepped = bool(boundary.on_atom.any())
    smooth = controlled and problem.outline.smooth and not stepped
    control = boundary.control(_EXACT_SHIFT if problem.exact else _SOLVER_SHIFT) if smooth else None
    flat = smooth and control is None
    for quantity in quantities:
        try:
            if quantity.reaches_jump or flat or (stepped and quantity.reaches_solver):
                values, method = _across_jumps(boundary, quantity), "difference"
            else:
                slopes = margin_slopes(problem, quantity, boundary.change, boundary.depth)
                tied = boundary.on_atom & (boundary.sample.margins == 0) & (slopes != 0)
                values, method = None if tied.any() else boundary.response(slopes), "boundary"
                if values is not None and boundary.is_masked(slopes):
                    values, method = _across_jumps(boundary, quantity), "difference"
        except RareflowError as error:
            missing[quantity.name] = _no_small_change(error)
            continue
        if values is None:
            missing[quantity.name] = "P changes with it in steps"
            continue
        mean = boundary.mean(values, control)
        if method == "difference" and values.any():
            # A point that leaves counts 3 or -1 units, with even odds. A run with few threes must not
            # claim a small error for its low value.
            unit, shares = np.abs(values[values != 0]).min(), boundary.sample.shares[values != 0]
            mean = replace(mean, variance=max(mean.variance, 4 * float(unit**2 * shares @ shares)))
        if np.count_nonzero(values) < _FEWEST_FEELING and not boundary.on_atom.all():
            # Hardly a sample feels it, which does not make it exactly 0. Allow for three that would, at
            # the elasticity of about β² that a mode has to its own numbers.
            unseen = _UNSEEN_POINTS * float(boundary.sample.shares @ boundary.sample.shares)
            elasticity = 1 - 2 * math.log(boundary.probability)
            mean = replace(mean, variance=mean.variance + (unseen * elasticity / quantity.scale) ** 2)
        if quantity.name not in found or mean.variance < found[quantity.name][0].variance:
            found[quantity.name] = mean, method


def _across_jumps(boundary: Boundary, quantity: Quantity) -> Array | None:
    """Count the points that leave the failure set at two steps either way, and extrapolate to none.

    What enters the set at +h is, to first order, what leaves it at -h.
    """
    sample: Failures = boundary.sample

    def leaving(step: float, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        down, up = (
            boundary.problem.perturbed(quantity, sign * step).margin(sample.points[rows]) > 0
            for sign in (-1, 1)
        )
        return down.astype(float), up.astype(float)

    few = np.arange(len(sample))[:: max(1, len(sample) // _TRIAL_POINTS)]
    # A param at 0 has no size of its own to go by.
    unsized = quantity.kind == "param" and not quantity.value
    step = _FIRST_COUNTING_STEP * quantity.scale
    widest = _UNSIZED_STEP if unsized else _WIDEST_COUNTING_STEP * quantity.scale
    for _ in range(_UNSIZED_TRIALS if unsized else _TRIALS):
        share = float(np.mean(sum(leaving(step, few))))
        if _FEW_LEAVE <= share <= _MANY_LEAVE or (step == widest and share < _FEW_LEAVE):
            break
        step = min(
            widest, step * (_GROWTH if not share else _LEAVING / share if share < _MOST_LEAVE else _SHRINKAGE)
        )
    near, far = leaving(step), leaving(2 * step)
    counts = [float(np.sum(sum(side))) for side in (near, far)]
    if counts[1] > _ENOUGH_TO_TELL and not _IN_PROPORTION[0] < counts[0] / counts[1] < _IN_PROPORTION[1]:
        return None
    return (4 * (near[0] - near[1]) - (far[0] - far[1])) / (2 * step)
