"""From a misfit to a proposal and its ceiling: find the modes, shape a part for each, and try it afresh."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.mcmc import Cloud, Walker, spread_over
from rareflow.estimators.posterior import shaping
from rareflow.estimators.posterior.landscape import Landscape
from rareflow.estimators.posterior.peaks import Peak, descended, drawn_in, peak_at, polished
from rareflow.estimators.posterior.proposal import PartedProposal
from rareflow.problem import Array, Misfit, Problem, Weighing

# So many draws of the prior come first. If their weights are worth this share of them, the prior serves.
_PRIOR_DRAWS, _WEAK = 64, 0.25
# The ceiling lies this far above the largest weight met, so that the margin stays smooth up to that.
HEADROOM = 0.25
# Points matter up to this height above the lowest, which is six standard deviations of a normal.
_DEPTH = 18.0
# Points are so widely spread, so that they reach a mode of the failure's rarity. Among many coordinates the
# squares of their extra spread sum to the second number.
_SPREAD, _EXTRA_SQUARES = 3.0, 60.0
# Descents of at most so many steps go in waves, until one finds no new mode. A wave has so many starts, or
# among many coordinates fewer.
_MOST_STEPS, _MOST_WAVES, _WAVE, _SMALL_WAVE, _MANY_COORDINATES = 400, 6, 8, 2, 30
# They are picked among so many points, by the heights at these shares of the way from a known mode to each.
_SCREENED, _WAY = 96, np.array([0.25, 0.5, 0.75, 1.0])
# Without its own gradient, a solver of more coordinates takes too many calls for a single slope.
_MOST_DIFFERENCES = 200
# A proposal has at most so many parts, each with at least this share of the largest one's draws. Modes of
# less than the last share of its mass get none.
_MOST_PARTS, _LEAST_SHARE, _NEGLIGIBLE = 6, 0.3, 1e-16
# A proposal is tried with so many draws, up to so often, until they raise its ceiling by less than this.
_DRAWS, _MOST_TRIALS, _SETTLED = 160, 4, 0.7
# Where a ridge may bend, so many widened draws take so many steps, which bring them down onto it.
_DROPPED, _DROPPING_STEPS = 32, 14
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
# Two ends lie on one ridge if that rises by less than this between them, and has no sharper turn, as it would
# at a step. It is tried at these shares of their chord, at which no evenly spaced modes lie.
_LOW_PASS, _SHARPEST_TURN, _ON_CHORD = 2.0, math.radians(35), (0.12, 0.37, 0.63, 0.88)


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
            landscape.heights(self._widened(_PRIOR_DRAWS))
            return None, self._ceiling(None), by_prior
        affordable = landscape.has_gradient or landscape.dimension <= _MOST_DIFFERENCES
        if affordable:
            self._find_modes()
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

    def _widened(self, count: int) -> Array:
        size = self._landscape.dimension
        return min(_SPREAD, math.sqrt(1 + _EXTRA_SQUARES / size)) * self._rng.standard_normal((count, size))

    def _find_modes(self) -> None:
        landscape = self._landscape
        count = _WAVE if landscape.dimension <= _MANY_COORDINATES else _SMALL_WAVE
        # One descent goes first, so that the others can end as soon as they reach its mode.
        self._descend_from(np.zeros((1, landscape.dimension)))
        self._descend_from(self._leads)
        self._descend_from(self._widened(count // 2))
        for _ in range(_MOST_WAVES):
            if not self._descend_from(self._behind_hills()[:count]) and self._peaks:
                return

    def _behind_hills(self) -> Array:
        """Points that a hill parts from the nearest known mode, the lowest first (Ursem 1999)."""
        points = self._widened(_SCREENED)
        if not self._peaks:
            heights = self._landscape.heights(points)
            return points[np.argsort(heights)[: np.isfinite(heights).sum()]]
        centres = np.array([peak.centre for peak in self._peaks])
        nearest = centres[np.linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1)]
        ways = nearest + _WAY[:, None, None] * (points - nearest)
        heights = self._landscape.heights(np.concatenate(ways)).reshape(len(_WAY), -1)
        behind = np.where(heights < np.maximum.accumulate(heights), heights, np.inf)
        rows = np.argsort(behind.min(axis=0))[: np.isfinite(behind).any(axis=0).sum()]
        return ways[behind.argmin(axis=0)[rows], rows]

    def _descend_from(self, starts: Array) -> bool:
        """Whether that found a mode that matters."""
        peaks, found = self._peaks, False
        if not len(starts):
            return False
        ends, heights = descended(self._landscape, starts, peaks, _MOST_STEPS)
        for row in np.argsort(heights)[: np.isfinite(heights).sum()]:
            end, height = ends[row], float(heights[row])
            if len(peaks) == _MOST_PARTS or any(peak.holds(end[None], heights[[row]])[0] for peak in peaks):
                continue
            end, height = drawn_in(self._landscape, end)
            least = max((peak.log_mass for peak in peaks), default=-np.inf) + math.log(_NEGLIGIBLE)
            if -height > least and not any(self._leads_to(peak, end, height) for peak in peaks):
                peak = peak_at(self._landscape, end, height, self._misfit.values, self._rng)
                if lower := polished(self._landscape, peak, _MOST_STEPS):
                    if any(self._leads_to(other, *lower) for other in peaks):
                        continue
                    peak = peak_at(self._landscape, *lower, self._misfit.values, self._rng)
                peaks.append(peak)
                found = True
        return found

    def _leads_to(self, peak: Peak, end: Array, height: float) -> bool:
        """Whether a descent has ended at this mode, or has only stalled on its slope."""
        if peak.holds(end[None], np.array([height]))[0]:
            return True
        chord = end - peak.centre
        starts = peak.centre + np.outer(_ON_CHORD, chord)
        if height >= peak.height and self._landscape.heights(starts).max() < height:
            return True
        if not (self._misfit.is_smooth and shaping.may_bend(peak)):
            return False
        # A chord leaves a ridge that bends, so its points first drop back onto that.
        across = chord / np.linalg.norm(chord)
        on_ridge, heights = descended(self._landscape, starts, [], _DROPPING_STEPS, across)
        pieces = np.diff([peak.centre, *on_ridge, end], axis=0)
        pieces /= np.linalg.norm(pieces, axis=1, keepdims=True)
        is_gentle = (pieces[1:] * pieces[:-1]).sum(axis=1).min() > math.cos(_SHARPEST_TURN)
        return bool(is_gentle and heights.max() < max(height, peak.height) + _LOW_PASS)

    def _climb(self, points: Array, misfits: Array) -> None:
        """With no slope to follow: nested sampling, until the likelihood levels off."""

        def misfit(u: Array) -> Array:
            return self._landscape.heights(u) - (u**2).sum(axis=1) / 2

        if not np.isfinite(misfits).any():
            misfit(np.vstack([self._widened(_PRIOR_DRAWS), 2 * self._widened(_PRIOR_DRAWS)]))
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
                descended(self._landscape, starts, [], _DROPPING_STEPS, direction)

    def _try(self, proposal: PartedProposal) -> None:
        """Plain and widened draws. They would miss a thin ridge that bends away, so some descend to it."""
        landscape, count = self._landscape, _DRAWS // 2
        for peak, part in zip(self._peaks, proposal.parts):
            normals = np.vstack(
                [self._rng.standard_normal((count, landscape.dimension)), self._widened(count)]
            )
            draws = part.forward(normals.T).T
            landscape.heights(draws)
            if shaping.may_bend(peak):
                descended(landscape, draws[-_DROPPED:], [], _DROPPING_STEPS)
