"""Descents to design points, each of which gives the sampling density a component."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.design_points import descent
from rareflow.estimators.design_points.descent import directions
from rareflow.estimators.importance.mixture import Mixture
from rareflow.estimators.importance.priors import beyond_planes, extent, spanned_by
from rareflow.estimators.importance.state import LearntDensity, ProposalState
from rareflow.problem import Array, Problem

# Design points closer than this share a component.
_APART = 0.8
# Past this many calls for a gradient, descents run few at a time, and take long steps.
_DEAR = 32
# The calls for gradients that may go on descents in a row which find nothing new.
_FRUITLESS = 400


class Descents:
    def __init__(self, problem: Problem, density: ProposalState, rng: Generator) -> None:
        self.problem, self.density, self.rng = problem, density, rng
        self.calls_each = descent.calls_per_slope(problem)
        # Design points of some weight that the compiler did not announce.
        self.hidden_design_points = 0
        # Every design point met, however improbable.
        self.sites = np.empty((0, problem.dimension))
        # The wide component that has taken the place of a ring or shell of design points.
        self.ring: Mixture | None = None
        self._dry, self._tested = 0, False

    def run(self, starts: Array, modes: Array | None = None, nearby: bool = False) -> Array:
        """Add the new design points that these starts lead to. Returns which of them reached one."""
        density, announced = self.density, modes is not None
        if not len(starts) or density.full:
            return np.zeros(len(starts), bool)
        known, slopes = density.design_points, descent.slopes_of(self.problem, modes)
        found = descent.search(slopes, starts, known=None if announced else known, nearby=nearby)
        # A search that never settles is worth a component only where its mode has no other.
        rows = np.flatnonzero(found.reached & (found.converged | announced))
        rows = rows[descent.distinct(found.points[rows], _APART, known)]
        self.sites = np.concatenate([self.sites, found.points[rows]])[-200:]
        priors = beyond_planes(found, rows, self.rng)
        scale = max(density.probability, priors.weights.max(initial=0.0), density.at_least)
        matters = priors.weights > (1e-6 if announced else 1e-3) * density.cov * scale + 1e-300
        if self.ring is not None:
            matters &= _distance_from(self.ring, found.points[rows]) > 1.5
        density.cells += map(found.planes, rows[matters].tolist())
        # Along a ring or a ridge, most new design points lie where the density is high already.
        leeway = min(density.work, 20.0) if len(density.pool) > 50 else 0.0
        matters &= density.heavier_than(priors.means, 2.0 + leeway + min(self.hidden_design_points / 20, 8.0))
        density.add(priors.take(matters), found.points[rows[matters]])
        if not announced:
            self.hidden_design_points += int(
                (priors.weights[matters] > 4e-3 * density.cov * density.probability).sum()
            )
        return found.reached

    def exhaust(self, points: Array) -> Array:
        """Descend from failing points while that finds new design points. Returns those still unexplained."""
        density, cheap = self.density, self.calls_each <= _DEAR
        self.reconsider()
        # Where design points have surprised before, a new set of points always gets one try.
        first = self.hidden_design_points > 0
        tried = np.zeros(len(points), bool) if self.ring is None else ~density.unseen(points)
        while not tried.all() and (
            first or (self._dry - 4 * self.hidden_design_points) * self.calls_each < _FRUITLESS
        ):
            first = False
            size = (
                min(max(self.hidden_design_points, 8), 128)
                if cheap
                else min(max(self.hidden_design_points // 2, 2), 8)
            )
            rows = np.flatnonzero(~tried)
            rows = rows[_scattered(points[rows], size)]
            tried[rows] = True
            before = len(density)
            self.run(points[rows], nearby=cheap)
            if len(density) == before:
                self._dry += len(rows)
                break
            self._dry = 0
            self.reconsider()
            left = density.unexplained(points)
            points, tried = points[left], tried[left]
        return points

    def reconsider(self) -> None:
        """Many design points may be a ring or a shell, which one wide component covers better."""
        if self._tested or len(self.sites) < 6:
            return
        self._tested, density = True, self.density
        if not self._is_continuum():
            return
        for _ in range(min(8, 1000 // self.calls_each)):
            count = len(self.sites)
            if 1.5 * len(extent(self.sites)) < count - 5:
                break
            self.run(1.5 * self.rng.standard_normal((10, self.problem.dimension)))
            if len(self.sites) < count + 5:
                break
        wide = spanned_by(self.sites, max(density.probability, 30 * density.at_least))
        self.ring, self.hidden_design_points = wide, 0
        density.has_broad = True
        density.add(wide)
        density.keep(np.flatnonzero(~(_distance_from(wide, density.anchors) <= 1.5)))

    def _is_continuum(self) -> bool:
        """A descent from between two neighbouring design points ends at one, unless they lie on a ring."""
        sites = self.sites
        apart = descent.squared_distances(sites[-6:], sites)
        apart[apart < _APART**2] = np.inf
        between = 0.55 * sites[-6:] + 0.45 * sites[apart.argmin(axis=1)]
        starts = directions(between) * np.linalg.norm(sites[-6:], axis=1, keepdims=True)
        found = descent.search(descent.slopes_of(self.problem), starts, iterations=8)
        nearest = descent.squared_distances(found.points, sites).min(axis=1)
        moved = ((found.points - starts) ** 2).sum(axis=1)
        return bool(((nearest > 0.08 * apart.min(axis=1)) & (moved < nearest)).sum() >= 5)

    def follow(self, guide: LearntDensity) -> bool:
        """Take over the components of a nearby problem, moved with their design points, if any is found."""
        mixture, anchors, density = guide.mixture, guide.anchors, self.density
        rows = np.flatnonzero(~np.isnan(anchors[:, 0]))
        if not len(rows):
            return False
        found = descent.search(descent.slopes_of(self.problem), anchors[rows], iterations=12)
        settled = np.flatnonzero(found.converged)
        if not len(settled):
            return False
        rows, points = rows[settled], found.points[settled]
        density.cells += map(found.planes, settled.tolist())
        # Each component goes along with its own design point, or else with the nearest.
        leader = descent.squared_distances(mixture.means, anchors[rows]).argmin(axis=1)
        leader[rows] = np.arange(len(rows))
        tails = special.log_ndtr(-np.linalg.norm([points, anchors[rows]], axis=2))
        gains, moves = np.exp(tails[0] - tails[1])[leader], (points - anchors[rows])[leader]
        moved = replace(mixture, means=mixture.means + moves, weights=mixture.weights * gains)
        # A shape is of no use once its limit state has turned.
        turned = np.einsum("kd,kd->k", directions(points), directions(anchors[rows])) < 0.998
        kept = np.setdiff1d(np.arange(len(moved)), rows[turned])
        density.add(moved.take(kept), (anchors + moves)[kept])
        fresh = beyond_planes(found, settled[turned], self.rng)
        density.add(replace(fresh, weights=moved.weights[rows[turned]]), points[turned])
        return True


def _radius(ring: Mixture) -> float:
    return math.sqrt(ring.variances.sum() if ring.axes.size else ring.rest[0] * ring.means.shape[1])


def _distance_from(ring: Mixture, points: Array) -> Array:
    offsets = points - ring.means
    within = offsets @ ring.axes[0] @ ring.axes[0].T if ring.axes.size else offsets
    return np.hypot(np.linalg.norm(within, axis=1) - _radius(ring), np.linalg.norm(offsets - within, axis=1))


def _scattered(points: Array, count: int) -> Array:
    """Rows of points that lie in different directions, starting nearest the origin."""
    units = directions(points)
    rows = [int(np.linalg.norm(points, axis=1).argmin())]
    likeness = units @ units[rows[0]]
    while len(rows) < min(count, len(points)) and likeness.min() < 0.95:
        rows.append(int(likeness.argmin()))
        likeness = np.maximum(likeness, units @ units[rows[-1]])
    return np.array(rows)
