"""First passage of a linear system: each mode at each instant is a half-space, and is sampled exactly.

Au and Beck (2001), First excursion probabilities for linear systems by very efficient importance sampling.
They choose a half-space by its probability alone. Then a slow mode, which fails at all instants at once,
takes nearly all draws from a brief one of the same P. So half the draws here go by the rate of new failures.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.numerics import NUMBERS_AT_ONCE, TINY
from rareflow.estimators.common.outlook import with_outlooks
from rareflow.estimators.common.tally import affordable
from rareflow.estimators.first_passage.responses import Responses, responses_of
from rareflow.estimators.importance.sampling import AuditedSampler, Draws, Failing, Source, Target
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Estimate, Goal, Memory, PathHistory, Problem

# However long its paths, a batch has so many.
_FEWEST_IN_A_BATCH = 128
# Past so many expected failures of a path, failure is common, and plain samples serve as well.
_COMMON = 1.0


def run(problem: Problem, memory: Memory, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """It yields nothing if the half-spaces are too many to hold, or failure is common or impossible."""
    problem.calibrate(rng)
    responses = responses_of(problem, memory, rng)
    if responses is None:
        return
    source = _HalfSpaces(problem, memory, responses, rng)
    if not TINY < source.crossings < _COMMON:
        return
    checks = (
        f"The system is linear. Its {source.count:,} half-spaces of failure come from {responses.paths:,} "
        "paths, and P from fresh draws within them, so no region can have been missed.",
    )
    most = splitting.work(source.crossings) / goal.cov**2
    sampler, target = (
        AuditedSampler(source, source.crossings, rng),
        Target(cov=goal.cov, checked_cov=0.0, failed_checks=0),
    )
    draws = sampler.run(target, gives_up=lambda tally: tally.count >= most)
    yield from (replace(each, checks=checks) for each in with_outlooks(draws, problem.meter, goal.cov))


@dataclass
class _Paths(Draws):
    points: Array
    # q / φ, for the rows that have been evaluated.
    ratios: Array

    def weights(self, rows: Array) -> Array:
        return 1 / self.ratios[rows]


class _HalfSpaces(Source[_Paths]):
    def __init__(self, problem: Problem, memory: Memory, responses: Responses, rng: Generator) -> None:
        self._problem, self._memory, self._responses, self._rng = problem, memory, responses, rng
        with np.errstate(all="ignore"):
            spreads = np.sqrt(responses.variances)
            self._betas = np.where(
                spreads > 0, responses.offsets / spreads, np.where(responses.offsets > 0, np.inf, -np.inf)
            )
            self._betas[:, : memory.opens] = np.inf
            masses = special.ndtr(-self._betas)
            rates = masses * _share_that_is_new(
                self._betas, responses.neighbours / spreads / _before(spreads)
            )
        self.count, self.crossings = int(np.count_nonzero(masses)), float(rates.sum())
        shares = (masses / max(masses.sum(), TINY) + rates / max(self.crossings, TINY)) / 2
        self._cumulative, self._heights = np.cumsum(shares), shares / np.maximum(masses, TINY)
        self._most = max(_FEWEST_IN_A_BATCH, NUMBERS_AT_ONCE // max(masses.size, problem.dimension))

    def draw(self, wanted: float) -> _Paths:
        count, rng = affordable(self._problem, min(wanted, self._most)), self._rng
        picks = np.searchsorted(self._cumulative, rng.random(count) * self._cumulative[-1])
        modes, instants = np.unravel_index(picks, self._betas.shape)
        normals = -self._responses.slopes(modes, instants)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), TINY)
        tails = special.log_ndtr(-self._betas[modes, instants]) - rng.standard_exponential(count)
        points = rng.standard_normal(normals.shape)
        points += (-special.ndtri_exp(tails) - np.einsum("nd,nd->n", points, normals))[:, None] * normals
        return _Paths(points, np.zeros(count))

    def evaluate(self, draws: _Paths, rows: Array) -> Failing:
        opens, timeline = self._memory.opens, self._problem.timeline
        table = self._memory.margins(draws.points[rows])
        draws.ratios[rows] = np.einsum("mk,mkn->n", self._heights, table <= 0)
        margins = table.min(axis=0).T
        fails = (draws.ratios[rows] > 0) & (margins[:, :opens] > 0).all(axis=1)
        history = PathHistory.of(margins[fails], timeline.ranks) if timeline and not opens else None
        return Failing(rows[fails], margins[fails].min(axis=1), history)


def _before(values: Array) -> Array:
    """Those of the instant before, or of a static event's mode before. The first has itself."""
    return np.append(values.flat[0], values.flat[:-1]).reshape(values.shape)


def _share_that_is_new(betas: Array, correlations: Array) -> Array:
    """Roughly, the share of a half-space that lies outside its neighbour, by how that turned and moved."""
    turned = np.sqrt(np.maximum(1 - correlations, 0.0) / np.pi) * np.maximum(betas, 1.0)
    moved = -np.expm1(special.log_ndtr(-_before(betas)) - special.log_ndtr(-betas))
    shares = np.nan_to_num(np.minimum(turned + np.maximum(moved, 0.0), 1.0), nan=1.0)
    shares.flat[0] = 1.0
    return shares
