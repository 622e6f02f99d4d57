"""A smooth β near one design, from the failing samples of a single run.

Each sample stands for a piece of the limit state, which a change of design shifts at a speed of its own. So
P = Σ share · Φ(-(depth + shift)) / Φ(-depth), which bends as the modes of a system trade places. The run's
sensitivities are more precise than those speeds, and set the slope at the design itself.

A mode whose failures all lie within another's has no sample, and no slope. So the tangents of earlier
designs stay on as cuts, which β cannot exceed (Kelley's cutting planes, with Kiwiel's measure of locality).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from rareflow.errors import ModelError, RareflowError
from rareflow.problem import Array, Quantity, ReviewProblem
from rareflow.studies.design.evaluation import Evaluation
from rareflow.studies.design.space import Space

# The samples that are followed, where calls are cheap and where they are not. Each takes one for each param.
_SAMPLES, _SAMPLES_WITH_SOLVER = 120, 40
# Steps of a coordinate, for a formula and for a solver that may round.
_STEP, _SOLVER_STEP = 1e-4, 0.02
# Below this β, failing samples lie too far from the limit state to stand for it.
LEAST_BETA = 1.0
# A sample on a nearly flat margin would seem to move very fast. So many times the run's slope is trusted.
_FASTEST = 8.0
# A β that is straight in a size leaves its tangent in the logarithm by this times slope times step². A cut is
# raised by so much, so that a stale one makes no false corner, and the search goes on to where it is renewed.
_BENDING = 0.5
# Slopes are those of one mode if they differ by less than so many standard errors and this share of them.
_SAME_ERRORS, _SAME_SHARE = 2.0, 0.02
# The corner between cuts is rounded over this much of β, for an optimiser that needs a smooth cost.
_ROUNDING = 0.002


@dataclass(frozen=True)
class Tangents:
    centre: Array
    beta: float
    error: float
    slopes: Array
    slope_errors: Array
    shares: Array
    depths: Array
    # Of shape (samples, coordinates).
    speeds: Array
    # The latest first.
    earlier: tuple[Tangents, ...] = ()

    def after(self, last: Tangents) -> Tangents:
        """With the earlier ones that say something else. A corner of n variables has at most n more."""
        kept = [self]
        for old in (replace(last, earlier=()), *last.earlier):
            if old.slopes.any() and not any(map(old._is_like, kept)):
                kept.append(old)
        return replace(self, earlier=tuple(kept[1 : len(self.centre) + 2]))

    def _is_like(self, other: Tangents) -> bool:
        noise = np.linalg.norm([self.slope_errors, other.slope_errors])
        allowed = _SAME_ERRORS * noise + _SAME_SHARE * np.linalg.norm(other.slopes)
        return bool(np.linalg.norm(self.slopes - other.slopes) <= allowed)

    def raised(self, by: float) -> Tangents:
        return replace(self, beta=self.beta + by, earlier=tuple(old.raised(by) for old in self.earlier))

    @cached_property
    def _lifts(self) -> list[float]:
        """A cut that lies below the β of this run is that far off here, and may be further beyond."""
        lifts = []
        for old in self.earlier:
            bending = _BENDING * float(np.abs(old.slopes) @ (self.centre - old.centre) ** 2)
            lifts.append(max(bending, 2 * (self.beta - old._own(self.centre[None])[0])))
        return lifts

    def pieces(self, x: Array) -> Array:
        """Its own β and each cut's, for rows of designs."""
        return np.array([self._own(x), *(old._own(x) + lift for old, lift in zip(self.earlier, self._lifts))])

    def at(self, x: Array) -> Array:
        return -_ROUNDING * special.logsumexp(-self.pieces(x) / _ROUNDING, axis=0)

    def _own(self, x: Array) -> Array:
        steps, depth = x - self.centre, max(self.beta, LEAST_BETA)
        logs = special.log_ndtr(-(self.depths + steps @ self.speeds.T)) - special.log_ndtr(-self.depths)
        # The common depth makes one tangent plane exact.
        log = np.minimum(special.logsumexp(logs, axis=1, b=self.shares) + special.log_ndtr(-depth), -1e-9)
        own = self.shares * _hazard(self.depths) / _hazard(depth) @ self.speeds
        return self.beta + (-special.ndtri_exp(log) - depth) + steps @ (self.slopes - own)

    def shift(self, x: Array) -> float:
        """How far the limit state is moved, in standard deviations."""
        step = x - self.centre
        return max(abs(float(self.slopes @ step)), math.sqrt(self.shares @ (self.speeds @ step) ** 2))


def _hazard(depths: Array | float) -> Array:
    return np.asarray(math.sqrt(2 / math.pi) / special.erfcx(depths / math.sqrt(2)))


def _plane(x: Array, beta: float, error: float, slopes: Array, slope_errors: Array) -> Tangents:
    return Tangents(
        x, beta, error, slopes, slope_errors, np.ones(1), np.full(1, max(beta, LEAST_BETA)), 0 * slopes[None]
    )


def tangents(found: Evaluation, space: Space, x: Array) -> Tangents | None:
    """None if all samples fail, or the budget has ended. A run with no failure gives its bound."""
    if math.isnan(found.beta):
        is_bound = found.estimate.finished and found.least_beta > 0
        return _plane(x, found.least_beta, 0.0, 0 * x, 0 * x) if is_bound else None
    warnings: list[str] = []
    by_name = found.slopes(space.names, warnings) if math.isfinite(found.beta) else {}
    if len(by_name) < len(x):
        if found.run.session.stopped or found.beta < LEAST_BETA:
            return None
        hint = "\n".join([*warnings, "A search needs slopes. Sweep such a param, and set it by hand"])
        raise ModelError("design", "β has no slope by some of the params", hint)
    slopes, errors = np.array([by_name[name] for name in space.names]).T * space.paces(x)
    flat, run = _plane(x, found.beta, found.error, slopes, errors), found.run
    failures = run.ratio.factors[0].estimate.failures
    if found.beta < LEAST_BETA or failures is None:
        return flat
    sample = failures.thinned(_SAMPLES if run.problem.cheap else _SAMPLES_WITH_SOLVER)
    quantities = {quantity.name: quantity for quantity in run.problem.quantities()}
    try:
        with run.session.stoppable():
            own = [quantities[name] for name in space.names]
            depths, speeds = _speeds(run.problem, sample.points, own, space.paces(x), found.beta)
            most = _FASTEST * np.abs(slopes).max()
            return replace(flat, shares=sample.shares, depths=depths, speeds=speeds.clip(-most, most))
    except RareflowError:
        # The model does not allow that step.
        pass
    return flat


@np.errstate(all="ignore")
def _speeds(
    problem: ReviewProblem, points: Array, quantities: list[Quantity], paces: Array, beta: float
) -> tuple[Array, Array]:
    step, margins = _STEP if problem.exact else _SOLVER_STEP, problem.margin(points)
    if problem.exact:
        gradients = problem.gradient(points)[1]
        steepness = np.linalg.norm(gradients, axis=1)
        depths = (margins - np.einsum("nd,nd->n", points, gradients)) / steepness
    else:
        # A solver's gradient is dear. The slope outwards gives it, if the sample's plane lies at β.
        steepness = (margins - problem.margin((1 + step) * points)) / step / beta
        depths = np.full(len(points), beta)
    speeds = np.zeros((len(points), len(quantities)))
    for place, (quantity, pace) in enumerate(zip(quantities, paces)):
        if quantity.matters and not quantity.reaches_jump:
            speeds[:, place] = (
                (problem.perturbed(quantity, step * pace).margin(points) - margins) / step / steepness
            )
    is_plane = (steepness > 0) & np.isfinite(depths) & np.isfinite(speeds).all(axis=1)
    return np.where(is_plane, depths, beta).clip(LEAST_BETA, 2 * beta), np.where(
        is_plane[:, None], speeds, 0.0
    )
