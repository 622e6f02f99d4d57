"""The sampling density of a time-variant event: the instants are the modes.

It is a mixture of unit normals, each shifted to a design point of one instant. A *family* holds one shift for
every instant. The points of an extreme over space serve as instants too, and may lie along several axes.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points import descent
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.density.mixture import log_sum
from rareflow.estimators.importance.density.priors import clusters
from rareflow.problem import WHOLE, Array, InstantSpace, Problem

# Past so many families, the general sampler is the better one.
MOST_FAMILIES = 24
# Design points are found at no more than so many instants, with cheap calls, with a solver, and where each
# takes a whole path. Others take the nearest one's.
_DESCENDED_INSTANTS, _DESCENDED_BY_SOLVER, _DESCENDED_WITH_STATES = 1281, 161, 41
# A shift this near another family's adds nothing, nor does a family with less than this share of all.
_SAME_SHIFT, _LEAST_SHARE = 0.5, 1e-6
# A failing point is unseen if it would weigh so many times P. Unit normals fit less well than a trained
# density.
UNSEEN_WEIGHT = 60.0
# Where no descent covers unseen points, a family sits at the centre of the largest of so many clusters. Its
# probability follows theirs over so many blocks of time, and every block gets a share of the mean besides.
# Plateaus and pass-or-fail output.
_CLUSTERS, _BLOCKS, _EVERY_BLOCK = 8, 8, 1 / 4
# This share of the draws goes by the rate of new failures, and the rest by each instant's probability. An
# instant whose design point has not moved adds no failure. Slow processes, and static loads.
BY_RATE, BY_INSTANT = 0.85, 0.15
# After a time that paths must survive, failure at the first instant is seldom new. Windows of time.
FIRST_AFTER_SURVIVAL = 0.02
# Nor can a family's probability tell how many of its failures are first ones, which for a static one may be
# none. So after survival, this share of the draws is split evenly among the families.
EVEN_AFTER_SURVIVAL = 0.3
# The fewest and the most plain paths, and the most numbers, that show how fast the processes move.
_MOVEMENT_PATHS, _MOVEMENT_NUMBERS = (8, 128), 2**22


class Families:
    def __init__(self, problem: Problem, space: InstantSpace, *shape: int, mode: int = WHOLE) -> None:
        """`shape` has the instants along each axis. With a `mode`, they are those of that mode alone."""
        self.mode = mode
        self.problem, self.space, self.shape, self.instants = problem, space, shape, math.prod(shape)
        # Of shape (families, instants, small dimension), and the probability of failure at each.
        self.shifts, self.masses = np.empty((0, self.instants, space.dimension)), np.empty((0, self.instants))

    def __len__(self) -> int:
        return len(self.masses)

    def lattice(self) -> tuple[Array, Array]:
        """The instants at which design points are found, and for every instant the nearest among them."""
        if self.problem.calls_per_instant > 1:
            return _lattice(self.shape, _DESCENDED_WITH_STATES)
        return _lattice(self.shape, _DESCENDED_INSTANTS if self.problem.cheap else _DESCENDED_BY_SOLVER)

    def descend(self, start: Array, mode: int = WHOLE) -> bool:
        """Add the design points that one start leads to, at all instants at once. False if none is new."""
        chosen, nearest = self.lattice()
        found = self.design_points(np.tile(start, (len(chosen), 1)), chosen, mode)
        shifts = np.nan_to_num(found.points)[nearest]
        masses = np.where(found.reached[nearest], special.ndtr(-np.linalg.norm(shifts, axis=1)), 0.0)
        return self._add_new(shifts, masses)

    def design_points(self, starts: Array, instants: Array, mode: int) -> descent.SearchEnds:
        """Each start descends at its own instant."""

        def margin(points: Array, rows: Array) -> Array:
            return self.space.margin(points, instants[rows], np.full(len(rows), mode))

        def gradient(points: Array, rows: Array) -> tuple[Array, Array]:
            return self.space.gradient(points, instants[rows], np.full(len(rows), mode))

        return descent.search(
            descent.slopes_from(self.problem, margin, gradient, self.space.dimension), starts
        )

    def reach(self, points: Array, instants: Array) -> Array:
        """How far each point lies towards a design point of its instant: over 1 beyond a tangent plane."""
        shifts = self.shifts[:, instants]
        along = np.einsum("fnd,nd->fn", shifts, points) / np.maximum((shifts**2).sum(axis=2), TINY)
        return along.max(axis=0, where=self.masses[:, instants] > 0, initial=-np.inf)

    def _add_new(self, shifts: Array, masses: Array) -> bool:
        close = ((shifts - self.shifts) ** 2).sum(axis=2) < _SAME_SHIFT**2
        masses[close.any(axis=0, where=self.masses > 0)] = 0.0
        return self._add(shifts, masses)

    def is_near(self, point: Array, instant: int) -> bool:
        """Whether some family has this design point already."""
        distances = np.linalg.norm(self.shifts[:, instant] - point, axis=1)
        return bool((distances < tuning.APART).any(where=self.masses[:, instant] > 0))

    def adopt(self, others: Families, probability: float) -> None:
        """Take over the families of one mode, which has this mean probability at an instant."""
        scale = probability * self.instants / others.masses.sum() if probability else 1.0
        for shifts, masses in zip(others.shifts, others.masses):
            self._add_new(shifts, masses * scale)

    def _add(self, shifts: Array, masses: Array) -> bool:
        if not masses.sum() > _LEAST_SHARE * self.masses.sum():
            return False
        self.shifts = np.concatenate([self.shifts, shifts[None]])
        self.masses = np.concatenate([self.masses, masses[None]])
        return True

    def _log_ratios(self, points: Array, instants: Array) -> Array:
        """ln(q / φ) of each family, for points of the small space at their instants."""
        shifts = self.shifts[:, instants]
        logs = np.einsum("fnd,nd->nf", shifts, points) - (shifts**2).sum(axis=2).T / 2
        return logs + np.log(self.masses[:, instants].T * self.instants / self.masses.sum())

    @np.errstate(divide="ignore")
    def cover(self, points: Array, instants: Array, weights: Array, tolerated: float) -> bool:
        """Add families until they see all but the share `tolerated` of these failing points."""
        probability, descended = float(weights.sum()), False
        while len(self) <= MOST_FAMILIES:
            unseen = np.ones(len(points), bool)
            if len(self):
                logs = self._log_ratios(points, instants)
                unseen = -log_sum(logs) > math.log(UNSEEN_WEIGHT * probability)
                if weights[unseen].sum() <= tolerated * probability:
                    self._rebalance(logs[~unseen], weights[~unseen])
                    return True
            rows = np.flatnonzero(unseen)
            rows = rows[max(clusters(points[rows], _CLUSTERS), key=lambda group: weights[rows[group]].sum())]
            centre = np.average(points[rows], axis=0, weights=weights[rows] + TINY)
            # By turns, as a descent may lead away from the points that it starts among.
            descended = not descended and self.descend(centre, self.mode)
            if not (descended or self._add_at(centre, instants[rows], weights[rows], probability)):
                return False
        return False

    def _rebalance(self, logs: Array, weights: Array) -> None:
        """First-order probabilities can be far off, so failing points get half the say in them."""
        measured = weights @ np.exp(logs - log_sum(logs)[:, None])
        totals = self.masses.sum(axis=1)
        self.masses *= (0.5 * measured / measured.sum() / totals + 0.5 / totals.sum())[:, None]

    def _add_at(self, centre: Array, instants: Array, weights: Array, probability: float) -> bool:
        """A family that stays at the centre of some failing points."""
        blocks = np.bincount(instants * _BLOCKS // self.instants, weights, _BLOCKS)
        block_of_instant = np.arange(self.instants) * _BLOCKS // self.instants
        masses = _BLOCKS * (blocks + blocks.mean() * _EVERY_BLOCK)[block_of_instant]
        scale = self.masses.sum() / (self.instants * probability) if len(self) else 1.0
        return self._add(np.tile(centre, (self.instants, 1)), masses * scale)

    def shares(self, follows_survival: bool, rng: Generator) -> Array:
        """Of the draws, for each family and instant."""
        (fewest, most), dimension = _MOVEMENT_PATHS, self.problem.dimension
        count = max(fewest, min(most, _MOVEMENT_NUMBERS // max(self.instants, dimension)))
        latents = self.space.latents(rng.standard_normal((count, dimension)))
        latents = latents.reshape(len(latents), *self.shape, count)
        rates = self.masses.reshape(len(self), *self.shape)
        for axis in range(1, len(self.shape) + 1):
            first = FIRST_AFTER_SURVIVAL if follows_survival and axis == 1 else 1.0
            rates = rates * np.insert(self._movement(latents, axis), 0, first, axis)
        rates = rates.reshape(self.masses.shape)
        shares = BY_RATE * rates / max(rates.sum(), TINY) + BY_INSTANT * self.masses / self.masses.sum()
        shares = shares / shares.sum()
        if follows_survival and len(self) > 1:
            even = shares / shares.sum(axis=1, keepdims=True) / len(self)
            return (1 - EVEN_AFTER_SURVIVAL) * shares + EVEN_AFTER_SURVIVAL * even
        return shares

    def _movement(self, latents: Array, axis: int) -> Array:
        """How far the design point moves in each step, up to 1: in the small space, and with processes."""
        shifts = self.shifts.reshape(len(self), *self.shape, -1)
        before, after = np.delete(shifts, -1, axis), np.delete(shifts, 0, axis)
        jumps = np.moveaxis((np.diff(latents, axis=axis) ** 2).mean(axis=-1), 0, -1)
        within = ((after - before) ** 2).sum(axis=-1)
        along = (np.abs(after * before)[..., self.space.static :] * jumps).sum(axis=-1)
        return np.minimum(1.0, np.sqrt(within + along))


def _lattice(shape: tuple[int, ...], most: int) -> tuple[Array, Array]:
    """About so many evenly spread instants at most, and for every instant the nearest among them."""
    chosen, nearest = np.zeros(1, int), np.zeros(1, int)
    for axis, size in enumerate(shape):
        count = round((most / len(chosen)) ** (1 / (len(shape) - axis)))
        own = np.unique(np.linspace(0, size - 1, count).round().astype(int))
        own_nearest = np.interp(np.arange(size), own, np.arange(len(own))).round().astype(int)
        chosen = np.add.outer(chosen * size, own).ravel()
        nearest = np.add.outer(nearest * len(own), own_nearest).ravel()
    return chosen, nearest
