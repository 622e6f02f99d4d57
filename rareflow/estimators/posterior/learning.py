"""From a misfit to a proposal and its ceiling: shape a part for each mode, and try it afresh."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.mcmc import Cloud, Walker, spread_over
from rareflow.estimators.posterior import shaping
from rareflow.estimators.posterior.landscape import Landscape
from rareflow.estimators.posterior.modes import DROPPING_STEPS, ModeSearch
from rareflow.estimators.posterior.peaks import Peak, descended
from rareflow.estimators.posterior.proposal import PartedProposal
from rareflow.problem import Array, Misfit, Problem, Weighing

# So many draws of the prior come first. If their weights are worth this share of them, the prior serves.
_PRIOR_DRAWS, _WEAK = 64, 0.25
# The ceiling lies this far above the largest weight met, so that the margin stays smooth up to that.
HEADROOM = 0.25
# Points matter up to this height above the lowest, which is six standard deviations of a normal.
_DEPTH = 18.0
# Without its own gradient, a solver of more coordinates takes too many calls for a single slope.
_MOST_DIFFERENCES = 200
# Each part of a proposal has at least this share of the largest one's draws.
_LEAST_SHARE = 0.3
# A proposal is tried with so many draws, up to so often, until they raise its ceiling by less than this.
_DRAWS, _MOST_TRIALS, _SETTLED = 160, 4, 0.7
# Where a ridge may bend, so many widened draws are dropped onto it.
_DROPPED = 32
# A ridge is also traced along so many directions, at these distances from the origin.
_MOST_TRACED, _ALONG_RIDGE = 2, np.linspace(-7, 7, 29)
# So the bend of a ridge below this width is unchecked where an event of less than this probability lies.
_THIN, _RAREST_ON_RIDGE = 0.02, 1e-9
# Each round of the climb keeps a quarter of the prior, so that these rounds reach past any real peak.
_KEPT, _MOST_CLIMBS = 16, 200
_PROBES = 3
# Where a smaller share of the draws counted, runs on generated ridges were up to a third too low.
_FEWEST_COUNTING = 0.005
_UNFITTED = (
    "The measurements confine the inputs to a thin layer that no proposal fits, so part of it may have been "
    "missed. Widen their spread to include the error of the model itself."
)


def weighing_for(misfit: Misfit, rng: Generator, stand_in: Problem | None, leads: Array) -> Weighing:
    """A `stand_in` takes the misfit's place. If that calls a solver, it is too rough to place a proposal.

    `leads` are points, over the misfit's rows, that had too much weight in an earlier run.
    """
    landscape = Landscape(misfit, stand_in or misfit.problem)
    with np.errstate(all="ignore"):
        learning = _Learning(landscape, misfit, leads, rng)
        proposal, ceiling, summary = learning.run(not (stand_in and misfit.calls_solver))
        doubts = (_UNFITTED,) * learning.misses_ridge(proposal)
        is_thin = proposal and any(part.bend and part.scales.min() < _THIN for part in proposal.parts)
        rarest = _RAREST_ON_RIDGE if is_thin else 0.0
        probes = landscape.lifted(rng.standard_normal((_PROBES, landscape.dimension)))
        known = stand_in if stand_in and not misfit.calls_solver else misfit.problem
        return Weighing(proposal, ceiling + HEADROOM, probes, known.margin(probes), summary, doubts, rarest)


class _Learning:
    def __init__(self, landscape: Landscape, misfit: Misfit, leads: Array, rng: Generator) -> None:
        self._landscape, self._misfit, self._rng = landscape, misfit, rng
        self._peaks: list[Peak] = []
        # A typical draw lies half a unit above its peak for each coordinate.
        self._depth = _DEPTH + landscape.dimension / 2
        heights = landscape.heights(leads)
        self._leads, self._lead_heights = leads[np.isfinite(heights)], heights[np.isfinite(heights)]

    def run(self, may_propose: bool) -> tuple[PartedProposal | None, float, str]:
        landscape = self._landscape
        draws = self._rng.standard_normal((_PRIOR_DRAWS, landscape.dimension))
        misfits = landscape.heights(draws) - (draws**2).sum(axis=1) / 2
        shares = special.softmax(-misfits)
        by_prior = "The measurements weigh draws of the prior."
        if 1 / (shares @ shares) >= _WEAK * _PRIOR_DRAWS and not len(self._leads):
            landscape.heights(self._landscape.widened(_PRIOR_DRAWS, self._rng))
            return None, self._ceiling(None), by_prior
        affordable = landscape.has_gradient or landscape.dimension <= _MOST_DIFFERENCES
        if affordable:
            self._peaks = ModeSearch(landscape, self._misfit, self._rng).run(self._leads)
        if not (self._peaks and self._misfit.is_smooth):
            self._climb(draws, misfits)
        if not (self._peaks and may_propose):
            return None, self._ceiling(None), by_prior
        proposal = self._shaped()
        # The prior takes up what the parts miss, such as a ridge that closes on itself. That makes the
        # event harder to sample, so a small gain does not pay.
        parts, shares = (
            [*proposal.parts, shaping.prior_part(landscape.dimension)],
            np.append(proposal.shares, 1) / 2,
        )
        guarded = PartedProposal(parts, shares, self._misfit.rows, self._misfit.spare_row)
        if self._ceiling(guarded) < self._ceiling(proposal) - _SETTLED:
            proposal = guarded
        if self._ceiling(None) < self._ceiling(proposal) + _SETTLED and len(self._peaks) == 1:
            return None, self._ceiling(None), by_prior
        modes = f"{len(self._peaks)} mode{'s' * (len(self._peaks) > 1)}"
        return (
            proposal,
            self._ceiling(proposal),
            f"The measurements weigh draws round the {modes} of their posterior that a search found.",
        )

    def misses_ridge(self, proposal: PartedProposal | None) -> bool:
        """Whether the draws that count lie in a thin layer that bends, of which a sampler may miss parts."""
        if not any(map(shaping.may_bend, self._peaks)):
            return False
        mass = np.logaddexp.reduce([peak.log_mass for peak in self._peaks])
        return bool(mass - self._ceiling(proposal) < math.log(_FEWEST_COUNTING))

    def _climb(self, points: Array, misfits: Array) -> None:
        """With no slope to follow: nested sampling, until the likelihood levels off."""

        def misfit(u: Array) -> Array:
            return self._landscape.heights(u) - (u**2).sum(axis=1) / 2

        if not np.isfinite(misfits).any():
            misfit(np.vstack([times * self._landscape.widened(_PRIOR_DRAWS, self._rng) for times in (1, 2)]))
            return
        walker, cloud = Walker(misfit, self._rng), Cloud.at(points, misfits)
        for _ in range(_MOST_CLIMBS):
            best = np.argsort(cloud.margins)[: min(_KEPT, np.isfinite(cloud.margins).sum())]
            lowest, threshold = cloud.margins[best[[0, -1]]]
            if threshold - lowest < HEADROOM and len(best) == _KEPT:
                return
            cloud = walker.walk(
                cloud.take(best[spread_over(len(points), len(best), self._rng)]), threshold, 3
            )[-1]

    def _ceiling(self, proposal: PartedProposal | None) -> float:
        """The largest log-weight at the points that matter."""
        points, heights = self._mattering()
        densities = proposal.log_density(points.T) if proposal else -(points**2).sum(axis=1) / 2
        return float(np.max(-heights - densities)) if len(points) else 0.0

    def _mattering(self) -> tuple[Array, Array]:
        points, heights = self._landscape.within(self._depth)
        return np.vstack([points, self._leads]), np.append(heights, self._lead_heights)

    def _shaped(self) -> PartedProposal:
        peaks = self._peaks = sorted(self._peaks, key=lambda peak: -peak.log_mass)
        shares = np.maximum(np.exp([peak.log_mass - peaks[0].log_mass for peak in peaks]), _LEAST_SHARE)
        parts = [shaping.straight(peak) for peak in peaks]
        proposal = PartedProposal(parts, shares / shares.sum(), self._misfit.rows, self._misfit.spare_row)
        for trial in range(_MOST_TRIALS + 1):
            before = self._ceiling(proposal)
            self._try(proposal)
            is_settled = self._ceiling(proposal) < before + _SETTLED and not self.misses_ridge(proposal)
            if trial == _MOST_TRIALS or (trial and is_settled):
                break
            if not trial:
                self._trace_ridges()
            points, heights = self._mattering()
            normals = self._landscape.normals(self._depth)
            owners = np.argmin([peak.height + peak.rises(points) for peak in peaks], axis=0)
            proposal.parts = [
                shaping.best_part(peak, points[owners == k].T, heights[owners == k], normals)
                if (owners == k).any()
                else part
                for k, (peak, part) in enumerate(zip(peaks, proposal.parts))
            ]
        return proposal

    def _trace_ridges(self) -> None:
        """Out to where failure may lie. Free descents would slide back, and leave a bend to guess there."""
        normals = self._landscape.normals(self._depth)
        for peak in self._peaks:
            for direction in shaping.turns_of(peak, normals).T[:_MOST_TRACED]:
                starts = peak.centre + np.outer(_ALONG_RIDGE - peak.centre @ direction, direction)
                descended(self._landscape, starts, [], DROPPING_STEPS, direction)

    def _try(self, proposal: PartedProposal) -> None:
        """Plain and widened draws. They would miss a thin ridge that bends away, so some descend to it."""
        landscape, count = self._landscape, _DRAWS // 2
        for peak, part in zip(self._peaks, proposal.parts):
            normals = np.vstack(
                [
                    self._rng.standard_normal((count, landscape.dimension)),
                    self._landscape.widened(count, self._rng),
                ]
            )
            draws = part.forward(normals.T).T
            landscape.heights(draws)
            if shaping.may_bend(peak):
                descended(landscape, draws[-_DROPPED:], [], DROPPING_STEPS)
