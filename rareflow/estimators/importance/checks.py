"""Hunts for the parts of the failure set that a sampling density misses.

Widened samples ignore the margin. They are so wide that a region as probable as a known one is common among
them, yet not masked by the others. Whatever they find is handed to the fitter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.exploration import PARTICLES, FailingSample, VarianceAnnealer, WideSample
from rareflow.estimators.importance.fitter import ProposalFitter
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array


@dataclass(frozen=True)
class Finding:
    """What one check showed."""

    # The probability that the density had not seen, and the most that would pass.
    missed: float
    allowed: float
    new_design_points: int
    # Whether it led to the wide component, which changes the whole density.
    new_broad: bool
    climbed: bool

    @property
    def clean(self) -> bool:
        return self.missed <= self.allowed and not self.new_broad


class RegionChecks:
    def __init__(self, fitter: ProposalFitter) -> None:
        self._fitter, self._state, self._descents = fitter, fitter.state, fitter.descents
        # The spread that the last check steered to.
        self._spread: float | None = None

    def check(self, climbed: float = 0.0) -> Finding:
        """Widened samples, and a climb where that is worth its price. An earlier climb put P at `climbed`."""
        state, descents = self._state, self._descents
        negligible, hidden, had_broad = state.negligible, descents.hidden, state.has_broad
        missed = self.probe(tuning.PROBE)
        before_long_run = state.work > tuning.LONG_RUN_WORK and missed <= tuning.CHECK_SLACK * negligible
        climbs = before_long_run or climbed > tuning.CLIMB_DISAGREES * state.probability
        if climbs:
            missed = max(missed, self._missed_by_climb())
        new = max(descents.hidden - hidden, 0)
        allowed = tuning.allowed_miss(negligible, descents.hidden, found_new=new > 0)
        return Finding(missed, allowed, new, new_broad=state.has_broad and not had_broad, climbed=climbs)

    def _missed_by_climb(self) -> float:
        sample = self._fitter.climb()
        # The climb's own probability is too rough to use.
        share = self._fitter.absorb(replace(sample, mass=max(sample.mass, self._state.probability)))
        return max(0.0, share - tuning.STRAY_SHARE_OF_CLIMB) * self._state.probability

    def search_blindly(self) -> None:
        """With no failing point known, widen until one appears."""
        for size in tuning.BLIND_SIZES:
            for spread in tuning.BLIND_SPREADS:
                self.hunt([self._widened(spread, size)])
                if len(self._state):
                    return

    def probe(self, size: int) -> float:
        """The probability of the unseen part of the failure set, as far as fresh widened samples show it."""
        hidden, unit = self._descents.hidden, tuning.BATCH_UNIT
        units = size // (2 * unit) + min(hidden, tuning.MOST_PROBE_GROWTH) // 2
        half = unit * tuning.effort(self._state.cov) * units
        natural = tuning.first_spread(self._state.probability)
        first = self._widened(self._spread or natural, half)
        while first.failing_share > tuning.SATURATED_SHARE and first.spread > tuning.NARROWEST_RETRY:
            first = self._widened(tuning.NARROWING * first.spread, half)
        self._spread = spread = _steered(first, natural, hidden)
        if self._fitter.few_inputs and first.failing_share > tuning.POCKET_SHARE and not hidden:
            spread = math.sqrt(tuning.LEAST_SPREAD * first.spread)
        return self.hunt([first, self._widened(spread, half)])

    def _widened(self, spread: float, size: int) -> WideSample:
        problem = self._fitter.problem
        points = spread * self._fitter.rng.standard_normal((size, problem.dimension))
        return WideSample(points, problem.margin(points), spread)

    def hunt(self, samples: list[WideSample]) -> float:
        """Take in what these widened samples show. Returns the probability that had been unseen."""
        state, fitter, descents = self._state, self._fitter, self._descents
        blind, added = not len(state), state.added
        # In many dimensions, the weights of widened draws are too uneven to fit by.
        for sample in samples if fitter.few_inputs else ():
            state.note_widened(sample.points, sample.margins, sample.spread)
        hits = np.concatenate([sample.points[sample.margins <= 0] for sample in samples])
        descents.exhaust(hits[state.unexplained(hits)])
        if fitter.problem.dimension <= tuning.MOST_INPUTS_ON_PLATEAU:
            flat = _on_plateau(samples)
            descents.run_on_plateau(hits[flat])
            margins = np.concatenate([sample.margins[sample.margins <= 0] for sample in samples])
            descents.run_on_plateau(descents.behind_steps(hits[~flat], margins[~flat]))
        found = state.probability_since(added)
        if found > tuning.PLAIN_MISS * state.negligible:
            return found

        rival = np.count_nonzero(state.unseen(hits)) > max(tuning.RIVAL_HITS, len(hits) / tuning.RIVAL_ONE_IN)
        rest = self._annealer(blind, bool(rival)).run(samples)
        if rival and not fitter.few_inputs and not len(rest.points) and not rest.mass:
            # The particles died out on the way, which shows nothing.
            return max(found, tuning.LOST_RIVAL * state.negligible)
        return max(found, self._weigh(rest))

    def _annealer(self, blind: bool, rival: bool) -> VarianceAnnealer:
        """For the failing points that no descent has explained. `blind` says that none was known before."""
        state, hidden = self._state, self._descents.hidden
        if blind:
            size, floor = 2 * PARTICLES, state.negligible
        else:
            size = PARTICLES if hidden > tuning.MANY_HIDDEN else PARTICLES // 2
            floor = state.negligible / tuning.caution(state.probability, hidden)
        floor = max(floor / (tuning.RIVAL_DEPTH if rival else 1), splitting.FLOOR)
        return VarianceAnnealer(self._fitter.problem.margin, state.unexplained, floor, size, self._fitter.rng)

    def _weigh(self, sample: FailingSample) -> float:
        """Learn from fresh failing points. Returns the probability of those that were unseen."""
        state, added = self._state, self._state.added
        if not len(sample.points):
            return 0.0
        share = self._fitter.absorb(sample)
        if share > 0.5 and sample.mass < tuning.UNSEEN_SAMPLE_FLOOR * state.negligible:
            # Their own estimate calls them negligible. Draws measure that better.
            self._fitter.round(tuning.ROUND)
        return max(share * sample.mass, state.probability_since(added))


def _on_plateau(samples: list[WideSample]) -> Array:
    """For each failing point, whether others have its very margin, or most safe points have one another's."""
    margins = np.concatenate([sample.margins for sample in samples])
    _, which, counts = np.unique(margins, return_inverse=True, return_counts=True)
    shared, failing = counts[which] > 1, margins <= 0
    return shared[failing] | (2 * np.count_nonzero(shared[~failing]) > np.count_nonzero(~failing))


def _steered(sample: WideSample, natural: float, hidden: int) -> float:
    """The next spread: half way, in ratio, to where a half-space would give the wanted share."""
    share = float(np.clip(sample.failing_share, *tuning.BELIEVED_SHARES))
    wanted = tuning.FAILING_SHARE_IF_HIDDEN if hidden else tuning.FAILING_SHARE
    change = np.clip(math.sqrt(special.ndtri(share) / special.ndtri(wanted)), *tuning.SPREAD_CHANGES)
    return float(np.clip(sample.spread * change, tuning.LEAST_SPREAD, tuning.MOST_WIDENING * natural))
