"""Limits that hardly a sample lies near, and that a number moves far faster than those that it does show.

A threshold on an input of tiny scatter is one. Its elasticity is not of the order of β², and slopes at the
failing samples do not see it. A wide step of the number does, as it brings that limit to every sample.
"""

from __future__ import annotations

import numpy as np

from rareflow.errors import RareflowError
from rareflow.problem import Array, Quantity, is_measured
from rareflow.studies.findings.boundary import Boundary
from rareflow.studies.findings.slopes.unseen import usual_elasticity

# So many samples take the step, either way. Their median does not heed one that leaves the model's domain.
_PROBES = 5
# The step changes ln P by about 1 for a usual number, but is at most this share of the number's scale.
_WIDEST_STEP = 0.15
# The bending of a smooth margin over such a step stays below this factor.
STEEPER = 3.0
# A slope is accounted for if so many samples show it, within so many depths of the limit state.
_FEWEST_SHOWING, _NEAR = 5, 2.0


def hidden_steepness(boundary: Boundary, quantity: Quantity, slopes: Array) -> float:
    """How many times faster than usual the number moves a limit that these slopes miss; else 0."""
    usual = usual_elasticity(boundary.probability) / quantity.scale
    step = min(1 / usual, _WIDEST_STEP * quantity.scale)
    rows = np.linspace(0, len(slopes) - 1, _PROBES).astype(int)
    before, steepest = boundary.sample.margins[rows], 0.0
    for signed in (step, -step):
        try:
            after = boundary.margins(boundary.problem.perturbed(quantity, signed), rows=rows)
        except RareflowError:
            # The model does not allow this side.
            continue
        changes = np.where(is_measured(before) & is_measured(after), np.abs(after - before), 0.0)
        steepest = max(steepest, float(np.median(changes)) / step)
    near = boundary.sample.margins > -_NEAR * boundary.depth
    shown = float(np.sort(np.abs(slopes) * near)[-_FEWEST_SHOWING:][0])
    usual_slope = usual * boundary.depth
    return steepest / usual_slope if steepest > STEEPER * max(shown, usual_slope) else 0.0
