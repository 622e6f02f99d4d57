"""Modes of a series system that no failing sample shows, and so no line."""

from __future__ import annotations

import numpy as np

from rareflow.problem import Array, Estimate, Quantity, ReviewProblem, is_measured
from rareflow.studies.findings.slopes.differences import margin_slopes

# The search for design points takes up to so many steps, until one is within this many standard deviations.
_MOST_STEPS, _TOLERANCE = 10, 0.02
# With more modes, it could cost more than the fewest lines do.
_MOST_MODES = 32
# A mode whose density is less than this share of P is lost in any error bar, even at 10,000 times the rate.
_NEGLIGIBLE = 1e-6


class MissedModes:
    """Such a mode adds next to nothing to P, but much to a derivative if its input has tiny scatter.

    Its tangent plane shows roughly how much, which then belongs in the error bar.
    """

    def __init__(self, problem: ReviewProblem, estimate: Estimate) -> None:
        assert estimate.failures is not None and estimate.probability is not None
        self.problem = problem
        modes, points, sizes = _design_points(problem)
        betas = np.linalg.norm(points, axis=1)
        densities = np.exp(-(betas**2) / 2) / np.sqrt(2 * np.pi) / estimate.probability
        shown = (estimate.failures.points[:, : problem.dimension] @ points.T >= betas**2).any(axis=0)
        kept = ~shown & (densities > _NEGLIGIBLE)
        if kept.any():
            # Where another mode has failed already, this one adds nothing.
            kept[kept] = problem.margin(points[kept]) > -_TOLERANCE * sizes[kept]
        self.modes, self.points, self.influences = modes[kept], points[kept], (densities / sizes)[kept]
        self.margins = problem.margin(self.points, self.modes) if kept.any() else np.empty(0)

    def effect(self, quantity: Quantity) -> float:
        """The size of what these modes add to the derivative of ln P."""
        if not len(self.modes):
            return 0.0

        def change(moved: ReviewProblem) -> Array:
            return moved.margin(self.points, self.modes) - self.margins

        return float(
            self.influences @ np.abs(margin_slopes(self.problem, quantity, change, 1 / self.influences))
        )


def _design_points(problem: ReviewProblem) -> tuple[Array, Array, Array]:
    """The modes on which plain Hasofer-Lind steps settle, their points, and their gradients' lengths."""
    count = problem.modes if 1 < problem.modes <= _MOST_MODES and not problem.timeline else 0
    points, sizes, settled = np.zeros((count, problem.dimension)), np.ones(count), np.zeros(count, bool)
    active = np.arange(count)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        margins, gradients = problem.gradient(points[active], active)
        sizes[active] = np.linalg.norm(gradients, axis=1)
        reach = (np.einsum("nd,nd->n", gradients, points[active]) - margins) / sizes[active] ** 2
        following = reach[:, None] * gradients
        steps = np.linalg.norm(following - points[active], axis=1)
        points[active], settled[active] = following, steps < _TOLERANCE
        active = active[is_measured(margins) & np.isfinite(steps) & ~settled[active]]
    return np.flatnonzero(settled), points[settled], sizes[settled]
