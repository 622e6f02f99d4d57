"""Learns a sampling density for the failure set, and hunts for the parts of that set which it misses.

A component starts at a design point where slopes give one, else at the centre of some failing points.
Rounds of weighted draws then set the components' shapes and weights.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.mcmc import Cloud, Walker, spread_over
from rareflow.estimators.common.tally import affordable
from rareflow.estimators.design_points import descent
from rareflow.estimators.design_points.descent import directions
from rareflow.estimators.importance import exploration
from rareflow.estimators.importance.descents import Descents
from rareflow.estimators.importance.exploration import PARTICLES, FailingSample, VarianceAnnealer, WideSample
from rareflow.estimators.importance.fitting import FULL, effective
from rareflow.estimators.importance.mixture import Mixture
from rareflow.estimators.importance.priors import beside, centred_on, clusters, spanned_by
from rareflow.estimators.importance.state import LearntDensity, ProposalState
from rareflow.estimators.importance.weighted_draws import WeightedDraws, widened
from rareflow.estimators.splitting import splitting
from rareflow.problem import WHOLE, Array, Problem

ROUND, PROBE = 256, 576
_MOST_GUIDES = 12


class ProposalFitter:
    def __init__(self, problem: Problem, cov: float, rng: Generator) -> None:
        self.problem, self.cov, self.rng = problem, cov, rng
        self.dimension = problem.dimension
        self.low = self.dimension <= FULL
        self.effort = 1 if cov >= 0.02 else 2
        self.density = ProposalState(self.dimension, cov)
        self.descents = Descents(problem, self.density, rng)
        self.trained, self.rising = 0, False
        # Checks that found something.
        self.failed_checks = 0
        self._has_guides = False
        self._spread = 0.0

    @property
    def pool(self) -> WeightedDraws:
        return self.density.pool

    @property
    def anchors(self) -> Array:
        return self.density.anchors

    @property
    def probability(self) -> float:
        return self.density.probability

    @property
    def planned(self) -> float:
        """The number of fresh draws that the target is expected to take."""
        return self.density.work / self.cov**2

    @property
    def negligible(self) -> float:
        return self.density.negligible

    def resume(self, guide: LearntDensity, descend: bool = True) -> None:
        """Start from what was learnt on a nearby problem, or on a coarser level."""
        guide = guide.widened_to(self.dimension)
        self.density.guides = guide.guides
        if not (descend and self.descents.follow(guide)):
            # The limit state has moved by an unknown amount, which a thin component could not follow.
            wider = np.maximum(guide.mixture.variances, 0.7)
            self.density.add(replace(guide.mixture, variances=wider), guide.anchors)

    # Exploring

    def explore(self, pilot: Cloud) -> Iterator[splitting.Stage]:
        """Descend from the origin for each visible mode, and follow the margin from the pilot."""
        problem, descents, rng = self.problem, self.descents, self.rng
        self.pool.add(pilot.points, pilot.margins, widened(1.0))
        visible = 1 < problem.modes <= min(self.density.capacity - 1, 20_000 / descents.calls_each)
        modes = np.arange(problem.modes) if visible else np.array([WHOLE])
        # Not the origin itself, which is a saddle of many symmetric problems.
        starts = 0.1 / math.sqrt(self.dimension) * rng.standard_normal((len(modes), self.dimension))
        reached = descents.run(starts, modes)
        descents.run(pilot.points[np.argsort(pilot.margins)[: min(6, 60 // descents.calls_each)]])
        if np.mean(pilot.margins <= 0) > 0.02:
            self._add_central(1.0, 0.1 * float(self.pool.weights.sum()))
        floor = max(min(1e-12 * self.probability, 1e-25), splitting.FLOOR)
        for stage in exploration.follow(pilot, problem.margin, rng, PARTICLES * self.effort, floor):
            yield stage
        self.absorb(FailingSample(stage.cloud.failures().points, stage.reached))
        for mode in modes[~reached][:6] if visible else ():
            self.absorb(self.followed(int(mode)))

    def followed(self, mode: int = WHOLE) -> FailingSample:
        """A fresh splitting run, given up where it could no longer matter."""

        def margin(points: Array) -> Array:
            return self.problem.margin(points, np.full(len(points), mode))

        size, floor = PARTICLES * self.effort, max(self.negligible / 30, splitting.FLOOR)
        points = self.rng.standard_normal((size, self.dimension))
        cloud = Cloud.at(points, margin(points))
        stage = splitting.last(exploration.follow(cloud, margin, self.rng, size, floor))
        return FailingSample(stage.cloud.failures().points, stage.reached)

    def search_blindly(self) -> None:
        """With no failing point known, widen until one appears."""
        for size in (PROBE // 2, 6 * PROBE):
            for spread in (1.6, 2.5, 4.0, 7.0, 12.0):
                self.hunt([self._widened(spread, size)])
                if len(self.density):
                    return

    def absorb(self, sighting: FailingSample) -> float:
        """Learn from failing points. Returns the share of them that were unseen."""
        density, points = self.density, sighting.points
        if not len(points):
            return 0.0
        density.at_least = max(density.at_least, 1e-2 * sighting.mass)
        share, mass_each = float(density.unseen(points).mean()), sighting.mass / len(points)
        if share > 0.5:
            # Their own estimate may be far too low, and without a component they would drag off another's.
            mass_each = max(mass_each, 4 * self.negligible / len(points))
        strays = points[density.unexplained(points)]
        if self.descents.hidden_design_points > 2 or (
            share and len(strays) * mass_each > 0.1 * self.negligible
        ):
            left = self.descents.exhaust(strays)
            left = left[density.unseen(left)]
            if len(left) * mass_each > self.negligible:
                self._cluster(left, mass_each)
        density.remember(points)
        density.refit()
        return share

    def _cluster(self, points: Array, mass_each: float) -> None:
        """Components for failing points that no design point accounts for."""
        density, descents = self.density, self.descents
        if (
            0 < len(descents.sites) < 6
            and descents.calls_each < 200
            and len(points) * mass_each > self.probability
        ):
            # The design points found hold little of the probability, as those of a shell do.
            descents.run(1.5 * self.rng.standard_normal((6, self.dimension)))
            descents.reconsider()
            points = points[density.unseen(points)]
        sites = descents.sites
        if len(sites) >= 5 and not density.has_broad:
            density.add_broad(spanned_by(sites, len(points) * mass_each))
            points = points[density.unseen(points)]
        groups = [points[group] for group in clusters(points, 12) if self.low or len(group) > 3]
        if groups:
            density.add(centred_on(groups, directions(np.concatenate([sites, density.guides])), mass_each))
        if len(groups) != 1 and len(points) > 3 and (self.low or not len(sites)):
            self._add_central(float(np.mean(points**2)), len(points) * mass_each / 3)

    def _add_central(self, variance: float, mass: float) -> None:
        self.density.add_broad(Mixture.around(np.zeros((1, self.dimension)), np.array([mass]), variance))

    # Training

    def round(self, size: int) -> tuple[Array, Array, Array]:
        """Draw and refit. Returns the points, their margins, and ln(q / φ)."""
        proposal = self.density.trial(size)
        points, labels = proposal.draw(affordable(self.problem, size), self.rng, self.rng)
        margins = self.problem.margin(points)
        self.density.learn(proposal, points, labels, margins)
        self.density.prune(self.negligible / 20)
        self.trained += len(points)
        return points, margins, proposal.log_ratio(points)

    def train(self, limit: float) -> Iterator[None]:
        """Rounds, until more of them would cost more than they could save."""
        density = self.density
        while True:
            size = 32 * math.ceil(max(ROUND, min(8 * len(density), 2000), min(self.trained / 2, 8000)) / 32)
            before = self.probability
            _, margins, logs = self.round(size)
            # A fit that is still on its way to the likeliest failures shows it by a rising estimate.
            self.rising = self.trained > size and self.probability > 3 * before
            logs = logs[margins <= 0]
            hits = float(effective(np.exp(logs.min(initial=np.inf) - logs)[:, None])[0])
            # The fit flatters itself on its own points; what the round itself showed is the other side.
            shown = size / max(hits, 0.5) - 1
            density.work = max(density.work, min(shown, 2 * density.work) if len(logs) > 40 else shown)
            yield
            wanted = limit if self.rising else 0.25 * density.work / max(self.cov, 0.02) ** 2
            if self.trained >= min(limit, wanted):
                return
            self.improve(len(logs), size)

    def improve(self, hits: int, size: int) -> None:
        """After a round of this size with so many failures: give the fit what it lacks."""
        density, work = self.density, self.density.work
        if hits < 20 and len(density.chain) + len(self.pool):
            self._enrich(size)
        if not self.low and not self._has_guides:
            self._find_guides()
        heavy = density.heavier_than(self.pool.points, max(10.0, 3 * work)) & (hits >= 5)
        points, weights = self.pool.points[heavy], self.pool.weights[heavy]
        if not self.low:
            self.descents.exhaust(points)
        if len(points) and (self.low or len(density.guides)) and not density.full:
            worst = np.argsort(density.mixture.log_ratio(points) - np.log(weights + 1e-300))[:12]
            priors = beside(
                density.mixture, points[worst], np.maximum(weights[worst], 0.02 * self.probability)
            )
            density.add(priors.take(descent.distinct(priors.means, 1.0)[:4]))
        density.refit()
        density.work = max(density.work, work)

    def _find_guides(self) -> None:
        """The directions in which gradients at failing points leave their component's own direction."""
        density, points = self.density, self.pool.points
        if len(points) < 2 * _MOST_GUIDES:
            # The points of a chain are alike, and their gradients show chance directions: a last resort.
            points = np.concatenate([density.chain, points]) if self.trained > 3 * ROUND else points[:0]
        most = 32 if self.problem.has_gradient else _MOST_GUIDES
        count = int(min(most, self.planned / 2 / self.descents.calls_each, len(points)))
        if count < 6:
            return
        self._has_guides = True
        points = points[self.rng.permutation(len(points))[:count]]
        gradients = directions(descent.slopes_of(self.problem)(points, np.arange(count))[1])
        leads = directions(density.anchors[density.mixture.log_ratios(points).argmax(axis=1)])
        across = gradients - leads * np.einsum("nd,nd->n", gradients, leads)[:, None]
        _, sizes, axes = np.linalg.svd(across, full_matrices=False)
        # Gradients that differ in every direction point to none, so a guide must stand out from the least.
        floor = max(2e-3 * count, 5 * sizes[3 * len(sizes) // 4] ** 2)
        density.guides = axes[sizes**2 > floor][:_MOST_GUIDES]

    def _enrich(self, calls: int) -> None:
        """Where draws rarely fail, only chains inside the failure set can show its shape."""
        walker = Walker(self.problem.margin, self.rng)
        recent = self.density.chain[-4 * PARTICLES :] if len(self.density.chain) else self.pool.points
        cloud = Cloud.at(recent[spread_over(PARTICLES, len(recent), self.rng)], np.zeros(PARTICLES))
        for _ in range(max(1, calls // (4 * PARTICLES))):
            cloud = walker.walk(cloud, 0.0, 4)[-1]
            self.density.remember(cloud.points)

    # Checking

    def check(self, size: int = PROBE) -> float:
        """The probability of the unseen part of the failure set, as far as fresh widened samples show it.

        They are so wide that a region as probable as a known one is common, yet not masked by the others.
        """
        hidden_design_points = self.descents.hidden_design_points
        size = 32 * self.effort * (size // 64 + min(hidden_design_points, 60) // 2)
        natural = max(1.3, -float(special.ndtri(min(self.probability, 0.05))) / 1.2)
        first = self._widened(self._spread or natural, size)
        while np.mean(first.margins <= 0) > 0.7 and first.spread > 1.7:
            first = self._widened(0.7 * first.spread, size)
        rate = float(np.clip(np.mean(first.margins <= 0), 0.02, 0.45))
        change = math.sqrt(special.ndtri(rate) / special.ndtri(0.25 if hidden_design_points else 0.15))
        self._spread = float(np.clip(first.spread * np.clip(change, 0.72, 1.4), 1.2, 2.2 * natural))
        # In few dimensions, a narrower sample also finds small pockets near the origin.
        for_pockets = self.low and rate > 0.05 and not hidden_design_points
        second = self._widened(math.sqrt(1.2 * first.spread) if for_pockets else self._spread, size)
        return self.hunt([first, second])

    def _widened(self, spread: float, size: int) -> WideSample:
        points = spread * self.rng.standard_normal((size, self.dimension))
        return WideSample(points, self.problem.margin(points), spread)

    def hunt(self, samples: list[WideSample]) -> float:
        """Take in what these widened samples show. Returns the probability that had been unseen."""
        density, known = self.density, len(self.density)
        for sample in samples if self.low else ():
            self.pool.add(sample.points, sample.margins, widened(sample.spread))
        hits = np.concatenate([sample.points[sample.margins <= 0] for sample in samples])
        added = density.added
        self.descents.exhaust(hits[density.unexplained(hits)])
        found, hidden_design_points = (
            float(density.masses[density.serials >= added].sum()),
            self.descents.hidden_design_points,
        )
        if found > 4 * self.negligible:
            return found
        size = PARTICLES // 2 * (1 + (hidden_design_points > 8)) if known else 2 * PARTICLES
        # So few particles mostly underrate a set, and the more so the farther they have to go.
        caution = 3 * self.probability ** -(0.2 if hidden_design_points > 2 else 0.05) if known else 1.0
        # A region that widened samples hit about as often as the known ones is followed all the way.
        rival = np.count_nonzero(density.unseen(hits)) > max(8, len(hits) / 5)
        negligible = max(self.negligible / caution / (1e8 if rival else 1), splitting.FLOOR)
        sighting = VarianceAnnealer(self.problem.margin, density.unexplained, negligible, size, self.rng).run(
            samples
        )
        if rival and not self.low and not len(sighting.points) and not sighting.mass:
            # The particles died out on the way, which shows nothing.
            return max(found, 3 * self.negligible)
        return max(found, self.weigh(sighting))

    def weigh(self, sighting: FailingSample) -> float:
        """Learn from fresh failing points. Returns the probability of those that were unseen."""
        density, known = self.density, self.density.added
        if not len(sighting.points):
            return 0.0
        share = self.absorb(sighting)
        if share > 0.5 and sighting.mass < 4 * self.negligible:
            # Their own estimate calls them negligible. Draws measure that better.
            self.round(ROUND)
        return max(share * sighting.mass, float(density.masses[density.serials >= known].sum()))
