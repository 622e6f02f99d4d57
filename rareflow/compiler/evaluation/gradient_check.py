"""Whether gradients that pass through a solver's own agree with differences of the margin."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rareflow.problem import Array, is_measured
from rareflow.solvers import Runner, Solver

# In standard deviations of each input, tried in turn until one agrees. Longer steps get over rounding and
# noise, and a shorter one stays clear of a kink or a sharp curve.
_STEPS = (0.01, 0.1, 0.001, 0.3)
# A share of the gradient's length. An error this small in its direction changes β by 0.005%, and α by 0.01.
_TOLERANCE = 0.01
# Where failure seems farther off than this, in standard deviations, the margin is flat, and a slope that is
# lost in the solver's last digit is no error.
_FLAT = 10.0


def either_side(point: Array, distance: float) -> Array:
    """Two opposite points, with each input about so many standard deviations from this one."""
    return point + distance * np.array([[1.0], [-1.0]]) * _directions(1, len(point), stream=1)


def _directions(count: int, dimension: int, stream: int = 0) -> Array:
    """They have every input in them, so that no single wrong derivative can hide."""
    rng = np.random.default_rng(stream)
    return rng.choice([-1.0, 1.0], (count, dimension)) * rng.uniform(0.5, 1.4, (count, dimension))


def mismatch(
    margin: Callable[[Array, Array], Array], points: Array, margins: Array, gradients: Array
) -> float | None:
    """The worst error of a slope, as a share of the gradient's length; None if all are within tolerance.

    `margin` takes points, and for each the row of the point that it lies beside.
    """
    directions, errors = _directions(*points.shape), np.full(len(points), np.nan)
    rows = np.flatnonzero(is_measured(margins) & np.isfinite(gradients).all(axis=1))
    for step in _STEPS:
        if not rows.size:
            break
        moves = step * directions[rows]
        values = margin(np.vstack([points[rows] + moves, points[rows] - moves]), np.tile(rows, 2))
        ahead, behind = np.split(np.where(is_measured(values), values, np.nan), 2)
        measured, claimed = (ahead - behind) / (2 * step), (gradients[rows] * directions[rows]).sum(axis=1)
        lengths = np.maximum(np.linalg.norm(gradients[rows], axis=1), np.abs(margins[rows]) / _FLAT)
        scales = np.maximum(np.maximum(lengths, np.abs(measured)), np.finfo(float).tiny)
        errors[rows] = np.fmin(errors[rows], np.abs(measured - claimed) / scales)
        rows = rows[~(errors[rows] <= _TOLERANCE)]
    worst = float(np.nan_to_num(errors).max(initial=0.0))
    return worst if worst > _TOLERANCE else None


def report_mismatch(runner: Runner, solvers: Sequence[Solver], error: float) -> None:
    names = " or ".join(solver.describe() for solver in solvers)
    runner.inquiries.distrust_gradients(
        solvers,
        f"The gradient of {names} does not match differences of its values: a slope is off by {error:.0%}. "
        "Either it is wrong, or the values are too rough to confirm it. The run used differences instead.",
    )


def report_failures(runner: Runner, solvers: Sequence[Solver], give_up: bool) -> None:
    """Warn of the gradients that gave no number somewhere."""
    for solver in solvers:
        if error := runner.inquiries.gradient_errors.get(solver):
            cause = f"{error.message[0].upper()}{error.message[1:].rstrip('.')}."
            if give_up:
                runner.inquiries.distrust_gradients([solver], f"{cause} The run used differences instead.")
            else:
                runner.warn(f"{cause} Where it failed, the run used differences instead.")
