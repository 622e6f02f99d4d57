"""True calls that owe nothing to the surrogate: its first ones, and the search for what it has not seen.

With few arguments they are a lattice, which no pocket of a known size escapes. With more they are widened
Sobol points. Calls that are known already, from earlier runs too, take the place of new ones.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.design_points.descent import directions
from rareflow.estimators.importance.lattice import POCKETS, PocketLattice
from rareflow.estimators.surrogate.arguments import Survey
from rareflow.problem import Array

# The first calls: so many, and one for each argument; within this radius, or else with that spread.
_FIRST_CALLS, _FIRST_RADIUS, _FIRST_SPREAD = 10, 4.0, 2.5
# So many widened points put a half-space of probability P this many of their standard deviations out, where
# it holds a tenth of them. A common failure counts as that far out at least.
_WIDE_POINTS, _WIDE_REACH, _LEAST_BETA = 112, 1.2, 2.0
# No input goes further than this beyond β. Nothing that lies there matters, and solvers break there.
_BEYOND = 1.5
# A failure that comes as a surprise gets so many neighbours. A widened one's are pulled in by up to that
# share, and scattered by that share of its spread: about half of them then stay beyond a flat limit state.
_NEIGHBOURS, _PULL, _SCATTER = 6, 0.3, 0.25
# Far neighbours take so many such steps aside.
_FAR_ASIDE = 3.0
# A solver's answer may mean failure only beside a low strength, say. So it is tried beside so many.
_VARIANTS = 16
# Known calls are compared with a fresh search by how many lie beyond so many random half-spaces.
_DIRECTIONS = 256
# Chance alone leaves the emptiest axis with about this share of the usual count.
_AXIS_SHARE = 0.5
# A lattice is extended once P has fallen by this factor. Widened points care little for their scale: when β
# has grown by the second factor, a half-space has lost only a sixth of its hits.
_FALLEN, _GROWN = 1.3, 1.08
# A smaller part of a search is not worth a round.
_LEAST_PART = 0.2


def beta_of(probability: float) -> float:
    return max(-float(special.ndtri(min(probability, 0.5))), _LEAST_BETA)


class Search(ABC):
    # Whether it leaves nothing to chance.
    is_exhaustive: bool

    def __init__(self, survey: Survey, dimension: int, cov: float, rng: Generator) -> None:
        self._survey, self._dimension, self._rng = survey, dimension, rng
        self._inputs = len(survey.active)

    @staticmethod
    def of(survey: Survey, dimension: int, cov: float, rng: Generator) -> Search:
        return (_Lattice if len(survey.active) in POCKETS else _Widened)(survey, dimension, cov, rng)

    def first_points(self, fewest: int, known: int) -> Array:
        """The origin and points round it, unless enough calls are known."""
        count = _FIRST_CALLS + min(self._inputs, max(space.columns for space in self._survey.spaces.values()))
        if known >= count:
            return np.empty((0, self._dimension))
        return self._lifted(np.vstack([np.zeros(self._inputs), self._round_origin(max(count, fewest) - 1)]))

    @abstractmethod
    def _round_origin(self, count: int) -> Array: ...

    @abstractmethod
    def points(self, probability: float, called: Array) -> Array:
        """What is missing of a search for regions that would matter beside this probability."""

    @abstractmethod
    def still_serves(self, searched: float, probability: float) -> bool:
        """Whether a search for the first probability needs no extension for the second."""

    def around(self, centres: Array) -> Array:
        """Neighbours of these points, most of them nearer the origin, where a region would weigh more."""
        inwards = np.resize(np.linspace(0, 1, _NEIGHBOURS), (_NEIGHBOURS * len(centres), 1))
        return self._neighbours(np.repeat(centres, _NEIGHBOURS, axis=0), inwards, 1.0)

    def far_around(self, centres: Array, count: int) -> Array:
        """So many neighbours of each, which lie to all sides and outside a smallest pocket."""
        return self._neighbours(np.repeat(centres, count, axis=0), np.zeros((1, 1)), _FAR_ASIDE)

    def _neighbours(self, points: Array, inwards: Array, aside: float) -> Array:
        own = points[:, self._survey.active]
        points[:, self._survey.active] = self._moved(own, inwards, aside)
        return points

    @abstractmethod
    def _moved(self, points: Array, inwards: Array, aside: float) -> Array:
        """`inwards` runs from 0 to 1, and `aside` is a factor on the usual step to a side."""

    def variants(self, points: Array, probability: float) -> Array:
        """Shape (variants, points, inputs): the same calls, with the other inputs widened."""
        if self._inputs == self._dimension:
            return points[None]
        shape = (_VARIANTS, *points.shape)
        variants = beta_of(probability) / _WIDE_REACH * self._rng.standard_normal(shape)
        variants[:, :, self._survey.active] = points[:, self._survey.active]
        return variants

    @abstractmethod
    def assurance(self, probability: float) -> str:
        """What such a search finds, and so what it may miss."""

    def _lifted(self, points: Array) -> Array:
        """With the inputs that reach no solver at their medians."""
        whole = np.zeros((len(points), self._dimension))
        whole[:, self._survey.active] = points
        return whole


class _Lattice(Search):
    is_exhaustive = True

    def __init__(self, survey: Survey, dimension: int, cov: float, rng: Generator) -> None:
        super().__init__(survey, dimension, cov, rng)
        self._lattice = PocketLattice(self._inputs, cov, rng)

    def _round_origin(self, count: int) -> Array:
        """Each as far as can be from those before."""
        points = self._lattice.within(_FIRST_RADIUS)
        gaps, rows = np.linalg.norm(points, axis=1), []
        for _ in range(min(count, len(points) - 1)):
            rows.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(points - points[rows[-1]], axis=1))
        return points[rows]

    def _moved(self, points: Array, inwards: Array, aside: float) -> Array:
        """Up to the diameter of a smallest pocket inwards, and half its radius aside."""
        pocket = self._lattice.pocket
        outwards = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), pocket)
        sideways = directions(self._rng.standard_normal(points.shape))
        return points + pocket * (aside * sideways / 2 - 2 * inwards**2 * outwards)

    def still_serves(self, searched: float, probability: float) -> bool:
        return probability > searched / _FALLEN

    def points(self, probability: float, called: Array) -> Array:
        return self._lifted(self._lattice.points(probability, called[:, self._survey.active]))

    def assurance(self, probability: float) -> str:
        return (
            f"The search would have hit any region of failure with a radius of {self._lattice.pocket:g} "
            f"standard deviations, up to {self._lattice.reach(probability):.1f} from the origin. "
            "A smaller one may be missed."
        )


class _Widened(Search):
    is_exhaustive = False

    def _sobol(self, count: int) -> Array:
        from scipy.stats import qmc

        engine = qmc.Sobol(self._inputs, seed=self._rng)
        return special.ndtri(engine.random_base2(math.ceil(math.log2(count)))[:count].clip(1e-9, 1 - 1e-9))

    def _round_origin(self, count: int) -> Array:
        return np.clip(_FIRST_SPREAD * self._sobol(count), -_FIRST_RADIUS, _FIRST_RADIUS)

    def points(self, probability: float, called: Array) -> Array:
        beta = beta_of(probability)
        points = np.clip(beta / _WIDE_REACH * self._sobol(_WIDE_POINTS), -beta - _BEYOND, beta + _BEYOND)
        part = 1 - self._done(called[:, self._survey.active], points, beta)
        return self._lifted(points[: round(part * _WIDE_POINTS) if part > _LEAST_PART else 0])

    def _moved(self, points: Array, inwards: Array, aside: float) -> Array:
        noise = aside * self._rng.standard_normal(points.shape)
        spreads, widest = np.sqrt(np.mean(points**2, axis=1, keepdims=True)), np.abs(points).max()
        return np.clip((1 - _PULL * inwards**2) * points + _SCATTER * spreads * noise, -widest, widest)

    def still_serves(self, searched: float, probability: float) -> bool:
        return beta_of(probability) < _GROWN * beta_of(searched)

    def _done(self, called: Array, fresh: Array, beta: float) -> float:
        """The share of a fresh search that these calls stand for, by how many lie beyond some half-spaces.

        Calls of learning crowd into a few directions, so only the emptier half of all directions counts. And
        an input whose distribution has changed may have no call far along its axis.
        """
        normals = directions(self._rng.standard_normal((_DIRECTIONS, self._inputs))).T
        have, need = (
            np.sort((rows @ normals > beta).sum(axis=0))[: _DIRECTIONS // 2].mean()
            for rows in (called, fresh)
        )
        least, usual = ((np.hstack([rows, -rows]) > beta).sum(axis=0) for rows in (called, fresh))
        return float(min(have / need, least.min() / (_AXIS_SHARE * usual.mean())))

    def assurance(self, probability: float) -> str:
        return (
            f"The search of {_WIDE_POINTS} widened points would have hit another flat limit state that is as "
            "probable. A pocket that holds under 4% of such points may be missed."
        )
