"""Two ways to find failing points, which fail differently: follow the margin, or ignore it and widen."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.mcmc import Cloud, Walker, spread_over, stirred
from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.importance.density.fitting import FULL
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Margin

PARTICLES = 64
# A climb keeps this share of its particles at each stage.
_KEPT = 0.2
# In many dimensions, the particles' estimate of a set is rough. So a set that looks negligible only once the
# spread is below this keeps its points, and draws then measure it. Pass-or-fail output in many dimensions.
NEARLY_NARROWED = 1.3
# A pull aims to keep a third of the points, which lowers the logarithm of the probability by about this.
_PULL_LOSS = 1.1
# For a half-space of reliability index β, that takes a step in ln(spread) of _PULL_STEP / (2 + β²). The index
# comes from the set's probability so far, which is capped so that the index stays positive.
_PULL_STEP, _LIKELIEST_SET = 1.2, 0.3
# Shells and systems of many modes thin far faster than a half-space, and such steps would lose every
# particle. So a factor on the step, the pace, follows the share that each pull keeps. These are bounds on the
# share that it believes, and on the correction that one pull asks for.
_BELIEVED_SHARES, _PACE_CHANGES = (0.02, 0.9), (0.4, 1.3)
# Reweighting tries this many spreads, from the goal back to this share of the way to the present one.
_SPREADS_TRIED, _SHORTEST_STEP_AT = 24, 0.97
# The weights of one or two points always look even, and a long step from them would underrate their set by
# many powers of ten. So a step leaves at least this share of the spread. Regions that few widened draws hit.
LONGEST_STEP = 0.6


@dataclass(frozen=True)
class FailingSample:
    """Failing points of some set, and a rough probability of that set."""

    points: Array
    mass: float

    @staticmethod
    def at_end_of(climb: splitting.Stage) -> FailingSample:
        return FailingSample(climb.cloud.failures().points, climb.reached)


@dataclass(frozen=True)
class WideSample:
    """Draws of N(0, spread² I), and their margins."""

    points: Array
    margins: Array
    spread: float

    @property
    def failing_share(self) -> float:
        return float(np.mean(self.margins <= 0))


def _moves(points: Array) -> int:
    """The Markov steps that part the copies of a particle."""
    return 2 if points.shape[1] <= FULL else 3


def follow(
    cloud: Cloud, margin: Margin, rng: Generator, size: int, floor: float
) -> Iterator[splitting.Stage]:
    """A small, quick splitting run."""
    walker = Walker(margin, rng)
    moves = _moves(cloud.points)

    def renew(survivors: Cloud, threshold: float, size: int) -> Cloud:
        return stirred(walker, survivors.take(spread_over(size, len(survivors), rng)), threshold, moves)

    return splitting.climb(cloud, _KEPT, renew, size, floor)


class VarianceAnnealer:
    """Takes points of a set under widened normals to points, and a probability, under N(0, I).

    The set is where the margin fails and `inside` holds; the latter is asked first, as it costs no call.
    """

    def __init__(
        self, margin: Margin, inside: Callable[[Array], Array], negligible: float, size: int, rng: Generator
    ) -> None:
        self.margin, self.inside, self.negligible, self.size, self.rng = margin, inside, negligible, size, rng
        self.walker = Walker(self._restricted, rng)
        self._pace = 1.0

    def _restricted(self, points: Array) -> Array:
        values = np.ones(len(points))
        rows = np.flatnonzero(self.inside(points))
        values[rows] = self.margin(points[rows])
        return values

    def run(self, samples: list[WideSample]) -> FailingSample:
        """From the widest sample down, taking in each narrower one. No points, if the set is negligible."""
        starts = []
        for sample in sorted(samples, key=lambda sample: -sample.spread):
            hits = sample.points[sample.margins <= 0]
            hits = hits[self.inside(hits)]
            starts.append((sample.spread, FailingSample(hits, len(hits) / len(sample.points))))
        current = starts[0][1]
        for (spread, _), (narrower, fresh) in zip(starts, starts[1:]):
            current = self._shrink(current, spread, narrower)
            parts = [part for part in (current, fresh) if len(part.points)]
            if len(parts) == 2:
                # Alike in weight, not in mass: the smaller part may hold the region that matters in the end.
                current = FailingSample(
                    np.concatenate([part.points for part in parts]), max(current.mass, fresh.mass)
                )
            elif parts:
                current = parts[0]
        return self._shrink(current, starts[-1][0], 1.0)

    def _shrink(self, start: FailingSample, spread: float, goal: float) -> FailingSample:
        points, mass = start.points, start.mass
        while spread > goal and len(points):
            dimension, squares = points.shape[1], np.einsum("nd,nd->n", points, points)
            if dimension <= FULL:
                narrower, weights = _reweighted(squares, spread, goal, dimension)
                falling = bool(np.average(squares, weights=weights) > dimension * narrower**2)
            else:
                narrower, points, weights = self._pulled(points, mass, spread, goal)
                falling = True
            mass, spread = mass * float(weights.mean()), narrower
            # A set near the origin gains probability as the spread narrows, so it is too early to dismiss it.
            if not mass or (mass < self.negligible and falling):
                nearly = dimension > FULL and spread < NEARLY_NARROWED
                return FailingSample(points[weights > 0] if nearly else points[:0], mass)
            points = self._moved(points, weights, spread)
        return FailingSample(points, mass)

    def _pulled(self, points: Array, mass: float, spread: float, goal: float) -> tuple[float, Array, Array]:
        """The next spread, the points drawn in to it, and which of them are still in the set.

        Reweighting would take √d steps. Pulling takes as many in any dimension, and is exact for a set
        that, with a point, holds all those farther out on its ray.
        """
        step = _PULL_STEP / (2 + float(special.ndtri(min(mass, _LIKELIEST_SET))) ** 2)
        for _ in range(3):
            narrower = max(goal, spread * math.exp(-step * self._pace))
            pulled = points * narrower / spread
            inside = self._restricted(pulled) <= 0
            loss = -math.log(np.clip(inside.mean(), *_BELIEVED_SHARES))
            self._pace *= float(np.clip(_PULL_LOSS / loss, *_PACE_CHANGES)) ** 0.5
            if inside.any():
                break
        return narrower, pulled, inside.astype(float)

    def _moved(self, points: Array, weights: Array, spread: float) -> Array:
        marks = (np.arange(self.size) + self.rng.random()) / self.size
        picks = np.minimum(np.searchsorted(np.cumsum(weights) / weights.sum(), marks), len(points) - 1)
        return self.walker.walk(Cloud.at(points[picks], np.zeros(self.size)), 0.0, _moves(points), spread)[
            -1
        ].points


def _reweighted(squares: Array, spread: float, goal: float, dimension: int) -> tuple[float, Array]:
    """The narrowest next spread that leaves a third of the points effective, and the weights to it."""
    ladder = goal * (spread / goal) ** np.linspace(0, _SHORTEST_STEP_AT, _SPREADS_TRIED)
    logs = dimension * np.log(spread / ladder)[:, None] - (ladder**-2 - spread**-2)[:, None] * squares / 2
    scaled = np.exp(logs - logs.max(axis=1, keepdims=True))
    even = scaled.sum(axis=1) ** 2 >= (scaled**2).sum(axis=1) * max(len(squares) / 3, 1)
    allowed = even & (ladder >= spread * LONGEST_STEP)
    step = int(allowed.argmax()) if allowed.any() else len(ladder) - 1
    return float(ladder[step]), np.exp(logs[step]) + TINY
