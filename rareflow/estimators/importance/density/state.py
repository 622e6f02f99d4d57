"""The sampling density while it is being learnt: its components, the evidence so far, and their fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.density.fitting import FULL, effective, fit
from rareflow.estimators.importance.density.mixture import Mixture, log_sum
from rareflow.estimators.importance.density.weighted_draws import WeightedDraws, widened
from rareflow.problem import Array, Failures, WarmStart

# The normals and offsets of the tangent planes that hold one design point.
Planes = tuple[Array, Array]
# Keeps a weight's square finite.
_LARGEST_LOG_WEIGHT = 300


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
    """A mixture and all that it is fitted to. It makes no call, and changes only through its methods.

    Each component has a prior: a shape, and as its weight a first guess of its probability. Its anchor is
    the design point that it came from, or NaN if it came from samples.
    """

    def __init__(self, dimension: int, cov: float) -> None:
        self.cov = cov
        room = min(tuning.MOST_COMPONENTS, tuning.MOST_COMPONENT_NUMBERS // dimension)
        self.capacity = max(tuning.FEWEST_PLACES, room)
        self.mixture = Mixture.around(np.empty((0, dimension)), np.empty(0))
        self.anchors = np.empty((0, dimension))
        # Directions along which every component is fitted, in many dimensions.
        self.guides = np.empty((0, dimension))
        # The failing draws so far, and failing points of Markov chains.
        self.failing, self.chain = WeightedDraws(dimension), np.empty((0, dimension))
        # The relative variance of one draw.
        self.work = math.inf
        # A probability that the failure set surely has.
        self.at_least = 0.0
        self.has_broad = False
        # How many components there have been, the dropped ones included.
        self.added = 0

        self._prior = self.mixture
        # For each component: its probability, its draws so far, and the value of `added` when it came.
        self._masses, self._draws, self._serials = np.empty(0), np.empty(0), np.empty(0, int)
        self._planes: list[Planes] = []
        self._chain_worth = tuning.CHAIN_WORTH if dimension <= FULL else tuning.CHAIN_WORTH_IN_MANY
        # The median weight of a failing draw over P, which is large if few draws fail.
        self._median_weight = 1.0
        # Measured over guessed probability, for the components tried so far.
        self._guess_ratio = 1.0

    # What it holds

    def __len__(self) -> int:
        return len(self._masses)

    @property
    def full(self) -> bool:
        return len(self) >= self.capacity

    @property
    def probability(self) -> float:
        return float(self._masses.sum())

    @property
    def negligible(self) -> float:
        """The probability that may be missed without further search."""
        return tuning.TOLERATED * self.cov * self.probability

    @property
    def planned(self) -> float:
        """The number of fresh draws that the target is expected to take."""
        return self.work / self.cov**2

    @property
    def design_points(self) -> Array:
        return self.anchors[~np.isnan(self.anchors[:, 0])]

    def probability_since(self, added: int) -> float:
        """That of the components which have come since `added` had this value."""
        return float(self._masses[self._serials >= added].sum())

    def failures(self) -> Failures:
        return self.failing.failures()

    def learnt(self) -> LearntDensity:
        return LearntDensity(replace(self.mixture, weights=self._masses), self.anchors, self.guides)

    # Which points it accounts for

    def heavier_than(self, points: Array, factor: float) -> Array:
        """Whether a draw at each point would weigh more than this many times P."""
        if not len(self):
            return np.ones(len(points), bool)
        return -self.mixture.log_ratio(points) > math.log(factor * self.probability)

    def unseen(self, points: Array) -> Array:
        """Whether one draw at each point would move the estimate by about its target error, or more."""
        return self.heavier_than(points, tuning.unseen_weight(self.work, self._median_weight))

    def unexplained(self, points: Array) -> Array:
        """Whether each point is unseen, or no known tangent planes predict that it fails."""
        return ~_beyond([*self._planes, *self._sampled_planes()], points) | self.unseen(points)

    def beyond_tangent_planes(self, points: Array) -> Array:
        """Whether the planes of some design point predict that each point fails."""
        return _beyond(self._planes, points)

    def _sampled_planes(self) -> list[Planes]:
        """A tried component that came from samples stands for the half-space beyond its mean."""
        means, radii = self.mixture.means, np.linalg.norm(self.mixture.means, axis=1)
        tried = np.isnan(self.anchors[:, 0]) & (self._draws >= tuning.TRIED_DRAWS)
        return [
            (means[row : row + 1] / radii[row], radii[row : row + 1] - tuning.SAMPLED_PLANE_SLACK)
            for row in np.flatnonzero(tried & (radii > tuning.SAMPLED_PLANE_RADIUS))
        ]

    # Components

    def add(self, priors: Mixture, anchors: Array | None = None) -> None:
        if not len(priors):
            return
        priors, ratio = replace(priors, weights=np.maximum(priors.weights, TINY)), 1.0
        if anchors is None:
            anchors = np.full(priors.means.shape, np.nan)
        else:
            ratio = float(np.clip(self._guess_ratio, tuning.LEAST_GUESS_RATIO, 1.0))
        self._prior = Mixture.join([self._prior, priors])
        self._serials = np.concatenate([self._serials, self.added + np.arange(len(priors))])
        self.added += len(priors)
        self.anchors = np.concatenate([self.anchors, anchors])
        self._masses = np.concatenate([self._masses, priors.weights * ratio])
        self._draws = np.concatenate([self._draws, np.zeros(len(priors))])
        self.mixture = replace(Mixture.join([self.mixture, priors]), weights=self._weights())

    def add_broad(self, prior: Mixture) -> None:
        """The one wide component, for a set with no single direction."""
        if not self.has_broad:
            self.has_broad = True
            self.add(prior)

    def add_ring(self, prior: Mixture, covers: Callable[[Array], Array]) -> None:
        """A wide component in place of those whose design points it covers."""
        self.has_broad = True
        self.add(prior)
        self._keep(np.flatnonzero(~covers(self.anchors)))

    def prune(self) -> None:
        """Drop the least probable components, while together they are negligible."""
        order = np.argsort(self._masses)
        matters = np.cumsum(self._masses[order]) > self.negligible / tuning.PRUNED_ONE_IN
        self._keep(np.sort(order[matters]))

    def _keep(self, kept: Array) -> None:
        if 0 < len(kept) < len(self):
            self._prior, self.anchors = self._prior.take(kept), self.anchors[kept]
            self._masses, self._draws, self._serials = (
                self._masses[kept],
                self._draws[kept],
                self._serials[kept],
            )
            self.mixture = replace(self.mixture.take(kept), weights=self._weights())

    def _weights(self) -> Array:
        shares = self._masses / self._masses.sum()
        return tuning.BY_PROBABILITY * shares + tuning.BY_ROOT * np.sqrt(shares) / np.sqrt(shares).sum()

    def trial(self, size: int) -> Mixture:
        """The mixture for a round of training, with extra weight on the components not yet tried."""
        weights = self.mixture.weights
        need = np.maximum(tuning.TRIED_DRAWS - self._draws, 0) * np.minimum(
            1.0, tuning.FULL_TRIAL_ONE_IN * weights
        )
        extra = min(0.5, need.sum() / size)
        return replace(self.mixture, weights=(1 - extra) * weights + extra * need / max(need.sum(), TINY))

    # Evidence

    def note_planes(self, planes: Iterable[Planes]) -> None:
        self._planes += planes

    def note_guides(self, guides: Array) -> None:
        self.guides = guides

    def note_climb(self, probability: float) -> None:
        """A few particles put the failure set at about this probability."""
        self.at_least = max(self.at_least, tuning.SURE_SHARE_OF_CLIMB * probability)

    def note_work(self, least: float) -> None:
        """Fresh draws have shown at least this work. The next fit replaces it by its own."""
        self.work = max(self.work, least)

    def note_chain(self, points: Array) -> None:
        self.chain = np.concatenate([self.chain, points])[-tuning.MOST_CHAIN_POINTS :]

    def note_widened(self, points: Array, margins: Array, spread: float) -> None:
        """Draws of N(0, spread² I)."""
        self.failing.add(points, margins, widened(spread))

    def learn(self, proposal: Mixture, points: Array, labels: Array, margins: Array) -> None:
        """Refit with these draws of `proposal`, which came from the components that `labels` names."""
        self.failing.add(points, margins, proposal.log_ratio)
        self._draws += np.bincount(labels, minlength=len(self))
        self.refit()

    # The fit

    def refit(self) -> None:
        if not len(self) or not len(self.failing) + len(self.chain):
            return
        points, weights = np.concatenate([self.failing.points, self.chain]), self.failing.weights
        total = max(float(weights.sum()), TINY)
        for _ in range(2 if 1 < len(self) <= tuning.SECOND_STEP_COMPONENTS else 1):
            self._step_of_em(points, weights / total, total)
        if len(self.failing):
            logs = -self.mixture.log_ratio(self.failing.points) - math.log(total)
            relative = np.exp(np.minimum(logs, _LARGEST_LOG_WEIGHT))
            self._median_weight = min(
                float(np.median(relative[-tuning.MEDIAN_DRAWS :])), tuning.MOST_MEDIAN_WEIGHT
            )
            self.work = max(float(weights @ relative) / total - 1, tuning.LEAST_WORK)

    def _step_of_em(self, points: Array, shares: Array, total: float) -> None:
        """The first points are draws, with these shares of the probability `total`. Chains follow."""
        drawn = len(shares)
        logs = self.mixture.log_ratios(points) + np.log(self.mixture.weights)
        belongs = np.exp(logs - log_sum(logs)[:, None])
        mass = belongs[:drawn] * shares[:, None]
        self._update_masses(total * mass.sum(axis=0))
        credit = as_independent_points(mass, belongs[:drawn].sum(axis=0))
        chained = belongs[drawn:] * self._chain_worth / (1 + credit.sum(axis=0) / tuning.CHAIN_FADES_AT)
        fitted = fit(self._prior, self.guides, points, np.concatenate([credit, chained]), drawn)
        self.mixture = replace(fitted, weights=self._weights())

    def _update_masses(self, measured: Array) -> None:
        """A component that has had few draws keeps its guess, times the ratio that the others show."""
        trust, guesses = np.minimum(self._draws / tuning.TRIED_DRAWS, 1.0), self._prior.weights
        ratio = self._guess_ratio = _measured_over_guessed(measured, guesses, trust)
        expected = guesses * min(ratio, tuning.MOST_GUESS_RATIO)
        masses = trust * measured + (1 - trust) * np.maximum(expected, measured)
        # No failure in its draws may only mean that the set is thin there.
        fading = guesses * min(ratio, 1.0) * tuning.TRIED_DRAWS / (tuning.TRIED_DRAWS + self._draws)
        kept = fading * tuning.KEPT_GUESS
        masses = np.maximum(masses, kept * (measured < tuning.MISSED_SHARE * guesses))
        self._masses = np.maximum(masses, tuning.LEAST_MASS_SHARE * masses.max() + TINY)


def _beyond(cells: list[Planes], points: Array) -> Array:
    if not cells:
        return np.zeros(len(points), bool)
    normals, offsets = (np.concatenate(parts) for parts in zip(*cells))
    firsts = np.cumsum([0, *(len(own) for _, own in cells[:-1])])
    beyond_each = points @ normals.T >= offsets - tuning.PLANE_SLACK
    return np.logical_and.reduceat(beyond_each, firsts, axis=1).sum(axis=1) > 0


def _measured_over_guessed(measured: Array, guesses: Array, trust: Array) -> float:
    """The ratio that the components show, once they are together as well tried as one whole component."""
    known = trust.sum() >= 1 and trust @ measured > 0
    return float((trust @ measured) / (trust @ guesses)) if known else 1.0


def as_independent_points(mass: Array, members: Array) -> Array:
    """The weights of draws (rows) in components (columns), clipped, and scaled to their effective number."""
    if len(mass):
        ranks = np.minimum(np.sqrt(members).astype(int) // tuning.CLIPPED_ONE_IN, len(mass) - 1)
        mass = np.minimum(mass, np.take_along_axis(-np.sort(-mass, axis=0), ranks[None], 0))
    return mass * (np.minimum(effective(mass), members) / np.maximum(mass.sum(axis=0), TINY))
