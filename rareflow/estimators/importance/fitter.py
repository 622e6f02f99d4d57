"""Fits a sampling density to the failure set.

A component starts at a design point where slopes give one, else at the centre of some failing points.
Rounds of weighted draws then set the components' shapes and weights.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.mcmc import Cloud, Walker, spread_over
from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.common.tally import affordable
from rareflow.estimators.design_points import descent
from rareflow.estimators.design_points.descent import directions
from rareflow.estimators.importance import exploration, layers, tuning
from rareflow.estimators.importance.density.fitting import FULL, effective
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.density.priors import beside, centred_on, clusters, spanned_by
from rareflow.estimators.importance.density.state import LearntDensity, ProposalState
from rareflow.estimators.importance.descents import Descents
from rareflow.estimators.importance.exploration import PARTICLES, FailingSample
from rareflow.estimators.splitting import splitting
from rareflow.problem import WHOLE, Array, Problem


@dataclass(frozen=True)
class Round:
    """The draws of one round of training, their margins, and ln(q / φ)."""

    points: Array
    margins: Array
    log_ratios: Array

    @property
    def hits(self) -> int:
        return int(np.count_nonzero(self.margins <= 0))

    @property
    def work(self) -> float:
        """The relative variance of one of these draws."""
        logs = self.log_ratios[self.margins <= 0]
        worth = float(effective(np.exp(logs.min(initial=np.inf) - logs)[:, None])[0])
        return len(self.points) / max(worth, 0.5) - 1


def guides_at(points: Array, problem: Problem, state: ProposalState) -> Array:
    """The directions in which gradients at these failing points leave their component's own direction.

    The problem may be a coarser level, which reads fewer coordinates.
    """
    count, unread = len(points), points.shape[1] - problem.dimension
    gradients = descent.slopes_of(problem)(points[:, : problem.dimension], np.arange(count))[1]
    gradients = np.pad(directions(gradients), ((0, 0), (0, unread)))
    leads = directions(state.anchors[state.mixture.log_ratios(points).argmax(axis=1)])
    across = gradients - leads * np.einsum("nd,nd->n", gradients, leads)[:, None]
    _, sizes, axes = np.linalg.svd(across, full_matrices=False)
    # Gradients that differ in every direction point to none, so a guide must stand out from the least.
    floor = max(tuning.LEAST_TURN * count, tuning.TURN_OVER_QUARTILE * sizes[3 * len(sizes) // 4] ** 2)
    return axes[sizes**2 > floor][: tuning.MOST_GUIDES]


class ProposalFitter:
    def __init__(self, problem: Problem, cov: float, rng: Generator) -> None:
        self.problem, self.rng = problem, rng
        self.state = ProposalState(problem.dimension, cov)
        self.descents = (layers.NoDescents if layers.is_thin(problem) else Descents)(problem, self.state, rng)
        self.few_inputs = problem.dimension <= FULL
        # Whether the last round raised P so much that the fit is still on its way to the likeliest failures.
        self.rising = False
        self._particles = PARTICLES * tuning.effort(cov)
        self._trained, self._has_guides = 0, False

    def resume(self, learnt: LearntDensity, descend: bool = True) -> None:
        """Start from what was learnt on a nearby problem, or on a coarser level."""
        learnt = learnt.widened_to(self.problem.dimension)
        self.state.note_guides(learnt.guides)
        if not (descend and self.descents.carry_over(learnt)):
            wider = np.maximum(learnt.mixture.variances, tuning.LEAST_CARRIED_VARIANCE)
            self.state.add(replace(learnt.mixture, variances=wider), learnt.anchors)

    # Exploring

    def explore(self, pilot: Cloud) -> Iterator[splitting.Stage]:
        """Descend from the origin for each announced mode, and follow the margin from the pilot."""
        state, descents = self.state, self.descents
        state.note_widened(pilot.points, pilot.margins, 1.0)
        if layers.is_thin(self.problem):
            self._approach_layer()
        unreached = self._descend_from_origin()
        worst = min(tuning.PILOT_DESCENTS, tuning.PILOT_DESCENT_CALLS // descents.calls_each)
        descents.run(pilot.points[np.argsort(pilot.margins)[:worst]])
        if np.mean(pilot.margins <= 0) > tuning.COMMON_SHARE:
            self._add_central(1.0, tuning.CENTRAL_MASS_SHARE * float(state.failing.weights.sum()))
        floor = max(min(tuning.CLIMB_DEPTH * state.probability, tuning.CLIMB_FLOOR), splitting.FLOOR)
        for stage in exploration.follow(pilot, self.problem.margin, self.rng, self._particles, floor):
            yield stage
        self.absorb(FailingSample.at_end_of(stage))
        for mode in unreached[: tuning.CLIMBED_MODES]:
            self.absorb(self.climb(mode))

    def _approach_layer(self) -> None:
        if found := layers.approach(self.problem, self.rng):
            self.state.note_guides(found.guides)
            self.state.add(found.mixture)
            self._has_guides = True
            self.round(layers.least_round(self.problem))

    def _descend_from_origin(self) -> list[int]:
        """Returns the announced modes that it found no design point for."""
        problem = self.problem
        most = min(self.state.capacity - 1, tuning.ANNOUNCED_MODE_CALLS / self.descents.calls_each)
        modes = np.arange(problem.modes) if 1 < problem.modes <= most else np.array([WHOLE])
        offset = tuning.START_OFFSET / math.sqrt(problem.dimension)
        reached = self.descents.run(offset * self.rng.standard_normal((len(modes), problem.dimension)), modes)
        return [int(mode) for mode in modes[~reached] if mode != WHOLE]

    def climb(self, mode: int = WHOLE) -> FailingSample:
        """A fresh splitting run, given up where it could no longer matter."""

        def margin(points: Array) -> Array:
            return self.problem.margin(points, np.full(len(points), mode))

        floor = max(self.state.negligible / tuning.LATER_CLIMB_DEPTH, splitting.FLOOR)
        points = self.rng.standard_normal((self._particles, self.problem.dimension))
        stages = exploration.follow(
            Cloud.at(points, margin(points)), margin, self.rng, self._particles, floor
        )
        return FailingSample.at_end_of(splitting.last(stages))

    def absorb(self, sample: FailingSample) -> float:
        """Learn from failing points. Returns the share of them that were unseen."""
        state, points = self.state, sample.points
        if not len(points):
            return 0.0
        state.note_climb(sample.mass)
        share, mass_each = float(state.unseen(points).mean()), sample.mass / len(points)
        if share > 0.5:
            # Without a component of their own, they would drag off another's.
            mass_each = max(mass_each, tuning.UNSEEN_SAMPLE_FLOOR * state.negligible / len(points))
        strays = points[state.unexplained(points)]
        weighty = share > 0 and len(strays) * mass_each > tuning.STRAY_SHARE * state.negligible
        if weighty or self.descents.hidden > tuning.ALL_STRAYS_AFTER_HIDDEN:
            left = self.descents.exhaust(strays)
            left = left[state.unseen(left)]
            if len(left) * mass_each > state.negligible:
                self._cluster(self._after_wide_components(left, mass_each), mass_each)
        state.note_chain(points)
        state.refit()
        return share

    def _after_wide_components(self, points: Array, mass_each: float) -> Array:
        """Try a shell, and a component over all design points. Returns the points that are still unseen."""
        state, descents = self.state, self.descents
        outweighed = (
            0 < len(descents.sites) < tuning.RING_SITES and len(points) * mass_each > state.probability
        )
        if outweighed and descents.calls_each < tuning.SHELL_GRADIENT_CALLS:
            descents.run_from_anywhere(tuning.RING_SITES)
            descents.look_for_ring()
            points = points[state.unseen(points)]
        if len(descents.sites) >= tuning.SPANNING_SITES and not state.has_broad:
            state.add_broad(spanned_by(descents.sites, len(points) * mass_each))
            points = points[state.unseen(points)]
        return points

    def _cluster(self, points: Array, mass_each: float) -> None:
        """Components for failing points that no design point accounts for."""
        state, sites = self.state, self.descents.sites
        groups = [
            points[group]
            for group in clusters(points, tuning.MOST_CLUSTERS)
            if self.few_inputs or len(group) >= tuning.SMALLEST_CLUSTER
        ]
        if groups:
            state.add(centred_on(groups, directions(np.concatenate([sites, state.guides])), mass_each))
        scattered = len(groups) != 1 and len(points) >= tuning.SMALLEST_CLUSTER
        if scattered and (self.few_inputs or not len(sites)):
            self._add_central(float(np.mean(points**2)), len(points) * mass_each / 3)

    def _add_central(self, variance: float, mass: float) -> None:
        self.state.add_broad(
            Mixture.around(np.zeros((1, self.problem.dimension)), np.array([mass]), variance)
        )

    # Training

    def round(self, size: int) -> Round:
        """Draw, and refit."""
        proposal = self.state.trial(size)
        points, labels = proposal.draw(affordable(self.problem, size), self.rng, self.rng)
        margins = self.problem.margin(points)
        self.state.learn(proposal, points, labels, margins)
        self.state.prune()
        self._trained += len(points)
        return Round(points, margins, proposal.log_ratio(points))

    def train(self, limit: float) -> Iterator[None]:
        """Rounds, until more of them would cost more than they could save, or `limit` draws are spent."""
        state = self.state
        while True:
            wanted = max(tuning.round_size(len(state), self._trained), layers.least_round(self.problem))
            size, before = tuning.in_batch_units(wanted), state.probability
            drawn = self.round(size)
            self.rising = self._trained > size and state.probability > tuning.RISING * before
            believed = tuning.MOST_WORK_RISE * state.work if drawn.hits > tuning.WELL_HIT else math.inf
            state.note_work(min(drawn.work, believed))
            yield
            worthwhile = tuning.TRAINING_SHARE * state.work / max(state.cov, tuning.PRECISE_COV) ** 2
            worthwhile = max(worthwhile, layers.fewest_draws(self.problem, state.work))
            if self._trained >= (limit if self.rising else min(limit, worthwhile)):
                return
            self.improve(drawn.hits, size)

    def improve(self, hits: int, size: int) -> None:
        """After a round of this size with so many failures: give the fit what it lacks."""
        state, work = self.state, self.state.work
        if hits < tuning.POORLY_HIT and len(state.chain) + len(state.failing):
            self._run_chains(size)
        if not self.few_inputs and not self._has_guides:
            self._find_guides()
        # Patches would break a thin layer into pieces, of which each is fitted worse.
        if hits >= tuning.HEAVY_AFTER_HITS and not layers.is_thin(self.problem):
            heavy = state.heavier_than(
                state.failing.points, max(tuning.HEAVY_WEIGHT, tuning.HEAVY_PER_WORK * work)
            )
        else:
            heavy = np.zeros(len(state.failing), bool)
        self._patch(state.failing.points[heavy], state.failing.weights[heavy])
        state.refit()
        state.note_work(work)

    def _patch(self, points: Array, weights: Array) -> None:
        """Components where the density is too thin for these heavy draws."""
        state = self.state
        if not self.few_inputs:
            self.descents.exhaust(points)
        if len(points) and (self.few_inputs or len(state.guides)) and not state.full:
            worst = np.argsort(state.mixture.log_ratio(points) - np.log(weights + TINY))[: tuning.HEAVIEST]
            masses = np.maximum(weights[worst], tuning.PATCH_SHARE * state.probability)
            priors = beside(state.mixture, points[worst], masses)
            state.add(priors.take(descent.distinct(priors.means, tuning.PATCHES_APART)[: tuning.PATCHES]))

    def _find_guides(self) -> None:
        state, points = self.state, self.state.failing.points
        if len(points) < 2 * tuning.MOST_GUIDES:
            last_resort = self._trained > tuning.GUIDES_FROM_CHAINS_AFTER * tuning.ROUND
            points = np.concatenate([state.chain, points]) if last_resort else points[:0]
        most = tuning.EXACT_GUIDE_GRADIENTS if self.problem.offers_gradient() else tuning.MOST_GUIDES
        count = int(min(most, state.planned / 2 / self.descents.calls_each, len(points)))
        if count < tuning.FEWEST_GUIDE_GRADIENTS:
            return
        self._has_guides = True
        points = points[self.rng.permutation(len(points))[:count]]
        state.note_guides(guides_at(points, self.problem, state))

    def _run_chains(self, calls: int) -> None:
        """Where draws rarely fail, only chains inside the failure set can show its shape."""
        state, walker, each = (
            self.state,
            Walker(self.problem.margin, self.rng),
            tuning.CHAIN_STEPS * PARTICLES,
        )
        recent = state.chain[-each:] if len(state.chain) else state.failing.points
        cloud = Cloud.at(recent[spread_over(PARTICLES, len(recent), self.rng)], np.zeros(PARTICLES))
        for _ in range(max(1, calls // each)):
            cloud = walker.walk(cloud, 0.0, tuning.CHAIN_STEPS)[-1]
            state.note_chain(cloud.points)
