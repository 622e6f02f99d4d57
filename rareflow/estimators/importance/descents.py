"""Descents to design points, each of which gives the sampling density a component."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points import descent
from rareflow.estimators.design_points.descent import directions
from rareflow.estimators.importance import edges, tuning
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.density.priors import beyond_planes, extent, spanned_by
from rareflow.estimators.importance.density.state import LearntDensity, ProposalState
from rareflow.problem import Array, Problem


class Descents:
    """The design points of one problem. It adds to the state a component for each that matters."""

    def __init__(self, problem: Problem, state: ProposalState, rng: Generator) -> None:
        self._problem, self._state, self._rng = problem, state, rng
        self.calls_each = descent.calls_per_slope(problem)
        # How many design points of some weight the compiler did not announce.
        self.hidden = 0
        # The design points met, however improbable.
        self.sites = np.empty((0, problem.dimension))
        # The wide component that has taken the place of a ring or shell of design points.
        self.ring: Mixture | None = None
        self._fruitless_starts, self._tested_for_ring = 0, False
        self._fruitless_on_plateau = 0
        # Whether some design point was found by bisection, so that no slope could move it.
        self.bisected = False
        self.watch: descent.Watch | None = None

    def run(self, starts: Array, modes: Array | None = None, nearby: bool = False) -> Array:
        """Add the new design points that these starts lead to. Returns which of them reached one.

        With `modes`, each start descends on its own announced mode, and else on the whole event.
        """
        state, announced = self._state, modes is not None
        if not len(starts) or state.full:
            return np.zeros(len(starts), bool)
        known, slopes = state.design_points, descent.slopes_of(self._problem, modes)
        found = descent.search(
            slopes, starts, known=None if announced else known, nearby=nearby, watch=self.watch
        )
        self._admit(found, announced)
        return found.reached

    def behind_steps(self, points: Array, margins: Array) -> Array:
        """Those of a few failing points that a step parts from the ray of their design point.

        Slopes lead from there back over the step, to the design point that is known.
        """
        sites = self._state.design_points
        rows = np.flatnonzero(~self._state.beyond_tangent_planes(points))
        if not (len(sites) and len(rows)) or self._fruitless_on_plateau >= tuning.FRUITLESS_ON_PLATEAU:
            return points[:0]
        rows = rows[np.argsort(np.linalg.norm(points[rows], axis=1))[: tuning.TESTED_FOR_STEPS]]
        feet = edges.feet_of(points[rows], sites)
        return points[rows[edges.has_step(self._problem.margin, feet, points[rows], margins[rows])]]

    def run_on_plateau(self, points: Array) -> None:
        """Descend without slopes from failing points that no tangent planes predict, while that pays."""
        state = self._state
        while self._fruitless_on_plateau < tuning.FRUITLESS_ON_PLATEAU and not state.full:
            points = points[~state.beyond_tangent_planes(points)]
            if not len(points):
                return
            nearest = int(np.linalg.norm(points, axis=1).argmin())
            if found := edges.search(self._problem.margin, points[nearest], state.beyond_tangent_planes):
                self.bisected = True
                self._admit(found, announced=False)
            if not state.beyond_tangent_planes(points[[nearest]])[0]:
                self._fruitless_on_plateau += 1
            points = np.delete(points, nearest, axis=0)

    def _admit(self, found: descent.SearchEnds, announced: bool) -> None:
        state = self._state
        # A search that never settles is worth a component only where its mode has no other.
        rows = np.flatnonzero(found.reached & (found.converged | announced))
        rows = rows[descent.distinct(found.points[rows], tuning.APART, state.design_points)]
        points, priors = found.points[rows], beyond_planes(found, rows, self._rng)
        self.sites = np.concatenate([self.sites, points])[-tuning.MOST_SITES :]

        scale = max(state.probability, priors.weights.max(initial=0.0), state.at_least)
        least = (tuning.ANNOUNCED_MATTERS if announced else tuning.MATTERS) * state.cov * scale + TINY
        matters = (priors.weights > least) & ~self._on_ring(points)
        state.note_planes(map(found.planes, rows[matters].tolist()))
        covered = tuning.covered_weight(state.work, len(state.failing), self.hidden)
        matters &= state.heavier_than(priors.means, covered)
        state.add(priors.take(matters), points[matters])
        if not announced:
            weighty = priors.weights[matters] > tuning.HIDDEN_MATTERS * state.cov * state.probability
            self.hidden += int(weighty.sum())

    def exhaust(self, points: Array) -> Array:
        """Descend from failing points while that finds new design points. Returns those still unexplained."""
        state, cheap = self._state, self.calls_each <= tuning.DEAR_GRADIENT
        self.look_for_ring()
        tried = np.zeros(len(points), bool) if self.ring is None else ~state.unseen(points)
        owed_a_try = self._owes_new_points_a_try
        while not tried.all() and (owed_a_try or self._has_patience):
            owed_a_try, before = False, len(state)
            rows = np.flatnonzero(~tried)
            rows = rows[_scattered(points[rows], tuning.descents_at_a_time(self.hidden, cheap))]
            tried[rows] = True
            self.run(points[rows], nearby=cheap)
            if len(state) == before:
                self._fruitless_starts += len(rows)
                break
            self._fruitless_starts = 0
            self.look_for_ring()
            left = state.unexplained(points)
            points, tried = points[left], tried[left]
        return points

    @property
    def _owes_new_points_a_try(self) -> bool:
        """Where design points have been hidden before, new points get one wave, however many were in vain."""
        return self.hidden > 0

    @property
    def _has_patience(self) -> bool:
        if self._problem.calls_per_instant > 1:
            # With states, an iteration of a few starts takes as long as hundreds of paths at once.
            return not self._fruitless_starts
        return self._fruitless_starts * self.calls_each < tuning.FRUITLESS_CALLS

    def run_from_anywhere(self, count: int) -> None:
        self.run(tuning.RING_START_SPREAD * self._rng.standard_normal((count, self._problem.dimension)))

    def look_for_ring(self) -> None:
        """Many design points may be a ring or a shell, which one wide component covers better."""
        if self._tested_for_ring or len(self.sites) < tuning.RING_SITES:
            return
        self._tested_for_ring, state = True, self._state
        if not self._is_continuum():
            return
        for _ in range(min(tuning.RING_WAVES, tuning.RING_CALLS // self.calls_each)):
            count = len(self.sites)
            if tuning.RING_SITES_PER_DIRECTION * len(extent(self.sites)) < count - tuning.RING_SPARE_SITES:
                break
            self.run_from_anywhere(tuning.RING_WAVE)
            if len(self.sites) < count + tuning.RING_SPARE_SITES:
                break
        self.ring = spanned_by(self.sites, max(state.probability, tuning.RING_MASS_FACTOR * state.at_least))
        self.hidden = 0
        state.add_ring(self.ring, self._on_ring)

    def _is_continuum(self) -> bool:
        """A descent from between two neighbouring design points ends at one, unless they lie on a ring."""
        sites, latest = self.sites, self.sites[-tuning.RING_SITES :]
        gaps = descent.squared_distances(latest, sites)
        gaps[gaps < tuning.APART**2] = np.inf
        own_share, neighbours_share = tuning.RING_BETWEEN
        between = own_share * latest + neighbours_share * sites[gaps.argmin(axis=1)]
        starts = directions(between) * np.linalg.norm(latest, axis=1, keepdims=True)
        ends = descent.search(
            descent.slopes_of(self._problem), starts, iterations=tuning.RING_TEST_ITERATIONS, watch=self.watch
        ).points
        clearance = descent.squared_distances(ends, sites).min(axis=1)
        moved = ((ends - starts) ** 2).sum(axis=1)
        stayed = (clearance > tuning.RING_CLEARANCE * gaps.min(axis=1)) & (moved < clearance)
        return bool(stayed.sum() >= tuning.RING_VOTES)

    def _on_ring(self, points: Array) -> Array:
        if self.ring is None:
            return np.zeros(len(points), bool)
        return _distance_from(self.ring, points) <= tuning.RING_WIDTH

    def carry_over(self, learnt: LearntDensity) -> bool:
        """Take over the components of a nearby problem, moved with their design points, if any is found."""
        mixture, anchors, state = learnt.mixture, learnt.anchors, self._state
        rows = np.flatnonzero(~np.isnan(anchors[:, 0]))
        if not len(rows):
            return False
        found = descent.search(
            descent.slopes_of(self._problem), anchors[rows], iterations=tuning.CARRIED_ITERATIONS
        )
        settled = np.flatnonzero(found.converged)
        if not len(settled):
            return False
        rows, points = rows[settled], found.points[settled]
        state.note_planes(map(found.planes, settled.tolist()))
        # Each component goes along with its own design point, or else with the nearest.
        leader = descent.squared_distances(mixture.means, anchors[rows]).argmin(axis=1)
        leader[rows] = np.arange(len(rows))
        new_tails, old_tails = special.log_ndtr(-np.linalg.norm([points, anchors[rows]], axis=2))
        gains, moves = np.exp(new_tails - old_tails)[leader], (points - anchors[rows])[leader]
        moved = replace(mixture, means=mixture.means + moves, weights=mixture.weights * gains)
        turned = np.einsum("kd,kd->k", directions(points), directions(anchors[rows])) < tuning.TURNED
        kept = np.setdiff1d(np.arange(len(moved)), rows[turned])
        state.add(moved.take(kept), (anchors + moves)[kept])
        fresh = beyond_planes(found, settled[turned], self._rng)
        state.add(replace(fresh, weights=moved.weights[rows[turned]]), points[turned])
        return True


def _distance_from(ring: Mixture, points: Array) -> Array:
    """From the sphere on which a wide component has most of its mass, within its own subspace."""
    offsets = points - ring.means
    if ring.axes.size:
        within, radius = offsets @ ring.axes[0] @ ring.axes[0].T, math.sqrt(ring.variances.sum())
    else:
        within, radius = offsets, math.sqrt(ring.rest[0] * ring.means.shape[1])
    return np.hypot(np.linalg.norm(within, axis=1) - radius, np.linalg.norm(offsets - within, axis=1))


def _scattered(points: Array, count: int) -> Array:
    """Rows of points that lie in different directions, starting nearest the origin."""
    units = directions(points)
    rows = [int(np.linalg.norm(points, axis=1).argmin())]
    likeness = units @ units[rows[0]]
    while len(rows) < min(count, len(points)) and likeness.min() < tuning.SAME_DIRECTION:
        rows.append(int(likeness.argmin()))
        likeness = np.maximum(likeness, units @ units[rows[-1]])
    return np.array(rows)
