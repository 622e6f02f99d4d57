"""The sampling density while it is being learnt: its components, the evidence so far, and their fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rareflow.estimators.importance.fitting import FULL, effective, fit
from rareflow.estimators.importance.mixture import Mixture, log_sum
from rareflow.estimators.importance.weighted_draws import WeightedDraws
from rareflow.problem import Array, WarmStart

# The share of the target error that may be missed without further search.
TOLERATED = 0.25
_UNSEEN = 12.0
_TRIED = 24
_MOST_COMPONENTS, _MOST_NUMBERS = 2500, 6_000_000
_SLACK = 0.2
_MOST_CHAIN_POINTS = 8_000


@dataclass(frozen=True)
class LearntDensity:
    """What a run passes on to one on a nearby problem. The weights are the components' probabilities."""

    mixture: Mixture
    anchors: Array
    guides: Array

    def widened_to(self, dimension: int) -> LearntDensity:
        grown = ((0, 0), (0, dimension - self.anchors.shape[1]))
        return LearntDensity(
            self.mixture.widened_to(dimension), np.pad(self.anchors, grown), np.pad(self.guides, grown)
        )


@dataclass(frozen=True)
class CarriedDensity(WarmStart):
    """It is worked out on request, as most runs have no successor."""

    get: Callable[[], LearntDensity]


class ProposalState:
    """Each component has a prior: a shape, and as its weight a first guess of its probability.

    Its anchor is the design point that it came from, or NaN if it came from samples.
    """

    def __init__(self, dimension: int, cov: float) -> None:
        self.cov = cov
        self.capacity = max(50, min(_MOST_COMPONENTS, _MOST_NUMBERS // dimension))
        # A probability that the failure set surely has, and whether a wide component has been added.
        self.at_least, self.has_broad = 0.0, False
        self.prior = self.mixture = Mixture.around(np.empty((0, dimension)), np.empty(0))
        self.anchors, self.guides = np.empty((0, dimension)), np.empty((0, dimension))
        self.masses, self.draws = np.empty(0), np.empty(0)
        # How many components there have been, and which of them each one is.
        self.added, self.serials = 0, np.empty(0, int)
        # The normals and offsets of the tangent planes at each design point.
        self.cells: list[tuple[Array, Array]] = []
        self.pool = WeightedDraws(dimension)
        # Failing points of Markov chains, and how much of an independent point each is worth.
        self.chain, self._worth = np.empty((0, dimension)), 0.3 if dimension <= FULL else 0.15
        # The relative variance of one draw.
        self.work = math.inf
        # The median weight of a failing draw over P, which is large if few draws fail.
        self._typical = 1.0
        # Measured over guessed probability, for the design points tried so far.
        self._ratio = 1.0

    def __len__(self) -> int:
        return len(self.masses)

    @property
    def full(self) -> bool:
        return len(self) >= self.capacity

    @property
    def probability(self) -> float:
        return float(self.masses.sum())

    @property
    def design_points(self) -> Array:
        return self.anchors[~np.isnan(self.anchors[:, 0])]

    @property
    def negligible(self) -> float:
        return TOLERATED * self.cov * self.probability

    def unseen(self, points: Array) -> Array:
        """Whether one draw at each point would move the estimate by about its target error, or more."""
        return self.heavier_than(points, _UNSEEN + max(4 * min(self.work, 20.0), 6 * self._typical))

    def unexplained(self, points: Array) -> Array:
        """Far from the origin nearly any point is seen, so the tangent planes must account for it too."""
        return ~self._beyond_a_cell(points) | self.unseen(points)

    def guide(self) -> LearntDensity:
        return LearntDensity(replace(self.mixture, weights=self.masses), self.anchors, self.guides)

    def heavier_than(self, points: Array, factor: float) -> Array:
        """Whether a draw at each point would weigh more than this many times P."""
        if not len(self):
            return np.ones(len(points), bool)
        return -self.mixture.log_ratio(points) > math.log(factor * self.probability)

    def _beyond_a_cell(self, points: Array) -> Array:
        """Whether the tangent planes of some design point, with a little slack, predict failure."""
        cells = [*self.cells, *self._sampled_cells()]
        if not cells:
            return np.zeros(len(points), bool)
        normals, offsets = (np.concatenate(parts) for parts in zip(*cells))
        firsts = np.cumsum([0, *(len(cell[1]) for cell in cells[:-1])])
        beyond = np.logical_and.reduceat(points @ normals.T >= offsets - _SLACK, firsts, axis=1)
        return beyond.sum(axis=1) > 0

    def _sampled_cells(self) -> list[tuple[Array, Array]]:
        """A component that came from samples stands for the half-space beyond its mean."""
        radii = np.linalg.norm(self.mixture.means, axis=1)
        rows = np.flatnonzero(np.isnan(self.anchors[:, 0]) & (self.draws >= _TRIED) & (radii > 2))
        return [(self.mixture.means[row : row + 1] / radii[row], radii[row : row + 1] - 0.3) for row in rows]

    def add(self, priors: Mixture, anchors: Array | None = None) -> None:
        if not len(priors):
            return
        priors = replace(priors, weights=np.maximum(priors.weights, 1e-300))
        self.prior = Mixture.join([self.prior, priors])
        self.serials = np.concatenate([self.serials, self.added + np.arange(len(priors))])
        self.added += len(priors)
        self.anchors = np.concatenate(
            [self.anchors, np.full(priors.means.shape, np.nan) if anchors is None else anchors]
        )
        guessed = priors.weights * (1.0 if anchors is None else float(np.clip(self._ratio, 0.03, 1.0)))
        self.masses, self.draws = (
            np.concatenate([self.masses, guessed]),
            np.concatenate([self.draws, np.zeros(len(priors))]),
        )
        self.mixture = replace(Mixture.join([self.mixture, priors]), weights=self._weights())

    def add_broad(self, prior: Mixture) -> None:
        """The one wide component, for a set with no single direction."""
        if not self.has_broad:
            self.has_broad = True
            self.add(prior)

    def prune(self, negligible: float) -> None:
        """Drop the least probable components, while together they are negligible."""
        order = np.argsort(self.masses)
        tried = self.draws[order] >= np.minimum(_TRIED / 4, 30 * self.mixture.weights[order] - 1)
        self.keep(np.sort(order[(np.cumsum(self.masses[order]) > negligible) | ~tried]))

    def keep(self, kept: Array) -> None:
        if 0 < len(kept) < len(self):
            self.prior, self.anchors = self.prior.take(kept), self.anchors[kept]
            self.masses, self.draws, self.serials = self.masses[kept], self.draws[kept], self.serials[kept]
            self.mixture = replace(self.mixture.take(kept), weights=self._weights())

    def remember(self, points: Array) -> None:
        self.chain = np.concatenate([self.chain, points])[-_MOST_CHAIN_POINTS:]

    def trial(self, size: int) -> Mixture:
        """The mixture for a round of training, with extra weight on the components not yet tried."""
        need = np.maximum(_TRIED - self.draws, 0) * np.minimum(1.0, 300 * self.mixture.weights)
        extra = min(0.5, need.sum() / size)
        return replace(
            self.mixture, weights=(1 - extra) * self.mixture.weights + extra * need / max(need.sum(), 1e-300)
        )

    def learn(self, proposal: Mixture, points: Array, labels: Array, margins: Array) -> None:
        self.pool.add(points, margins, proposal.log_ratio)
        self.draws += np.bincount(labels, minlength=len(self))
        self.refit()

    def _weights(self) -> Array:
        """Mostly by probability; the square root keeps a small mode from getting large weights."""
        shares = self.masses / self.masses.sum()
        return 0.85 * shares + 0.15 * np.sqrt(shares) / np.sqrt(shares).sum()

    def refit(self) -> None:
        """Steps of weighted EM."""
        drawn, weights = len(self.pool), self.pool.weights
        if not len(self) or not drawn + len(self.chain):
            return
        points = np.concatenate([self.pool.points, self.chain])
        unit = max(float(weights.sum()), 1e-300)
        for _ in range(1 + (1 < len(self) <= 32)):
            logs = self.mixture.log_ratios(points) + np.log(self.mixture.weights)
            belongs = np.exp(logs - log_sum(logs)[:, None])
            mass = belongs[:drawn] * (weights / unit)[:, None]
            self._update_masses(unit * mass.sum(axis=0))
            members = belongs[:drawn].sum(axis=0)
            if drawn:
                # Clipped, so that one heavy draw cannot collapse its component (Koblents and Míguez 2015).
                ranks = np.minimum(np.sqrt(members).astype(int) // 2, drawn - 1)
                mass = np.minimum(mass, np.take_along_axis(-np.sort(-mass, axis=0), ranks[None], 0))
            mass *= np.minimum(effective(mass), members) / np.maximum(mass.sum(axis=0), 1e-300)
            # Chains are a stopgap: they fade as weighted draws come in.
            chained = belongs[drawn:] * self._worth / (1 + mass.sum(axis=0) / 30)
            self.mixture = replace(
                fit(self.prior, self.guides, points, np.concatenate([mass, chained]), drawn),
                weights=self._weights(),
            )
        if drawn:
            ratios = np.exp(np.minimum(-self.mixture.log_ratio(self.pool.points) - math.log(unit), 300))
            self._typical = min(float(np.median(ratios[-200:])), 1e3)
            self.work = max(float(weights @ ratios) / unit - 1, 0.05)

    def _update_masses(self, measured: Array) -> None:
        """A component that has had few draws keeps its prior, times the ratio that the others show."""
        trust, priors = np.minimum(self.draws / _TRIED, 1.0), self.prior.weights
        ratio = (trust @ measured) / (trust @ priors) if trust.sum() >= 1 and trust @ measured > 0 else 1.0
        self._ratio = ratio
        expected = priors * min(ratio, 30.0)
        # No failure in its draws may only mean that the set is thin there.
        floor = priors * min(ratio, 1.0) * _TRIED / (_TRIED + self.draws) / 8
        masses = np.maximum(
            trust * measured + (1 - trust) * np.maximum(expected, measured),
            floor * (measured < 1e-3 * priors),
        )
        self.masses = np.maximum(masses, 1e-9 * masses.max() + 1e-300)
