"""How closely a design point can be located: with a formula, and behind a solver with some noise."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rareflow.estimators.design_points import descent
from rareflow.estimators.design_points.differences import Stencil
from rareflow.problem import Array

# Noise explains an angle of so many tilts between two normals, and a margin of so many blurs.
_TILTS, _BLURS = 4.0, 6.0
# A look reaches so many steps of the differences, so that few of them straddle the corner. But a smooth
# limit state turns so much within the widest, in all inputs together, that it would seem to have a corner.
_STEPS_A_LOOK, _WIDEST_LOOK = 8.0, 2.0


@dataclass(frozen=True)
class Precision:
    """Lengths are in standard deviations."""

    # A search ends when its step is shorter.
    search: float
    # A point is confirmed if its own plane's nearest point lies within this, times β.
    confirmation: float
    # The radius of a look round a point for the planes of a corner.
    look: float
    # Unit normals that differ by less belong to one curved surface, not to a corner.
    normals_apart: float
    # So far beyond a design point, the margin must have changed its sign.
    crossing: float
    # A polish ends when β² / 2 changes by less.
    polish: float
    # Points nearer than this are one design point.
    apart: float = 0.3
    # How the gradients are taken, unless they are exact.
    stencil: Stencil | None = None

    @property
    def tilt(self) -> float:
        return self.stencil.tilt if self.stencil else 0.0

    def under(self, stencil: Stencil, point: Array) -> Precision:
        """What is left of it near a point, where gradients are differences of noisy margins."""
        widest = _WIDEST_LOOK / math.sqrt(max(len(point), 4))
        beta = float(np.linalg.norm(point))
        beyond = _BLURS * stencil.blur + beta * stencil.tilt**2
        return replace(
            self,
            confirmation=max(self.confirmation, _TILTS * stencil.tilt),
            look=max(self.look, min(_STEPS_A_LOOK * stencil.step, widest)),
            normals_apart=max(self.normals_apart, _TILTS * stencil.tilt),
            crossing=max(self.crossing, beyond),
            polish=max(self.polish, beta * beyond),
            apart=max(self.apart, 2 * float(descent.wobble(point, stencil.tilt))),
            stencil=stencil,
        )


# Formulas have exact gradients. A solver's are differences, whose bias must not pass for a corner, so there
# each length is much larger even with no noise.
EXACT = Precision(search=1e-5, confirmation=1e-3, look=2e-3, normals_apart=0.15, crossing=1e-3, polish=1e-11)
BY_DIFFERENCES = Precision(
    search=2e-3, confirmation=3e-2, look=5e-2, normals_apart=0.3, crossing=0.05, polish=1e-4
)
# A solver's own gradient has no such bias, but its calls are as dear.
OWN_GRADIENT = replace(BY_DIFFERENCES, look=EXACT.look, normals_apart=EXACT.normals_apart)
