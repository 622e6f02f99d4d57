"""Which levels a draw passes on its way to the finest, and how likely it is to go on from each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from rareflow.estimators.importance.density.state import ProposalState
from rareflow.estimators.importance.fitter import Round
from rareflow.estimators.multilevel.screened.comparisons import Chain, Comparisons
from rareflow.problem import Array

# Doubt is judged as if the scatter were so many times the measured one. The differences between levels have
# heavier tails than a normal's.
SCATTER_CAUTION = 1.3
# A fit has met none of the heaviest draws, and in many dimensions they make most of the variance. Cheap draws
# dilute them for little, so a plan is made for so many times the fit's work. Curved limit states of fields.
WORK_CAUTION = 5.0
# A fit that owns to more work than this has met some of them already.
_MOST_FEARED = 40.0
# However sure its prediction, a draw is audited so often that a surprise moves P by at most this share of the
# target error. A set that the cheap levels get wrong, and that is worth four errors, then shows eight times.
# Levels that miss a region.
LARGEST_SURPRISE = 0.5
# Below this target, the share of such audits no longer falls, so that their cost keeps step with the rest.
_PRECISE_COV = 0.0125
# Of the draws that are forecast to be safe, that holds up to this weight, in units of P. Heavier ones lie
# where the checks for missed regions have looked.
_HEAVIEST_INSURED = 10.0
# A draw so deep in failure that its weight underflows still has a chance.
_LEAST_AUDIT = 1e-9
_LARGEST_LOG_WEIGHT = 50
# The values of `eagerness` that a plan tries, in units of the best for predictors that are nearly right.
_EAGERNESS = np.geomspace(0.35, 2.8, 7)


@dataclass(frozen=True)
class Audits:
    chain: Chain
    # Of a call on each level of the chain, in calls of the finest.
    costs: Array
    # The chance of a call of the finest level: for each unit of a term's standard deviation, and at least
    # for each unit of its weight.
    eagerness: float = 0.0
    insurance: float = 0.0
    # What a draw is expected to have, with these audits: its relative variance, and its cost.
    work: float = 0.0
    cost: float = 1.0

    @staticmethod
    def of_finest(levels: int, work: float) -> Audits:
        """Every draw goes straight to the last of so many levels."""
        return Audits((levels - 1,), np.ones(1), work=work)

    def chance(self, stage: int, stakes: Stakes) -> Array:
        """That of reaching the stage after this one.

        In proportion to the doubt over the root of the cost, which gives the least variance for its cost.
        """
        finest = np.maximum(self.eagerness * stakes.doubted, self.insurance * stakes.insured)
        return np.clip(finest / math.sqrt(self.costs[stage + 1]), _LEAST_AUDIT, 1.0)


class Stakes(NamedTuple):
    """For each draw, in units of P: the standard deviation of its term, and the weight that is insured."""

    doubted: Array
    insured: Array

    @staticmethod
    def of(scores: Array, weights: Array) -> Stakes:
        """For forecasts so many scatters on the safe side."""
        insured = np.where(scores < 0, weights, np.minimum(weights, _HEAVIEST_INSURED))
        return Stakes(weights * np.sqrt(_variance(scores / SCATTER_CAUTION)), insured)


def relative_weights(log_ratios: Array, probability: float) -> Array:
    """φ / q in units of P, from ln(q / φ)."""
    return np.exp(np.minimum(-log_ratios - math.log(probability), _LARGEST_LOG_WEIGHT))


def _variance(scores: Array) -> Array:
    """Of an outcome that is forecast so many scatters from the limit state."""
    unlikely = special.ndtr(-np.abs(scores))
    return unlikely * (1 - unlikely)


class Planner:
    """Finds the chain and the audits with the least variance for their cost."""

    def __init__(self, comparisons: Comparisons, state: ProposalState, sample: Round) -> None:
        """The margins of `sample` are the finest level's, or guesses of them."""
        self.comparisons, self.state, self._margins = comparisons, state, sample.margins
        self._weights = relative_weights(sample.log_ratios, state.probability)
        self._costs = np.array(
            [level.sample_cost / comparisons.levels[-1].sample_cost for level in comparisons.levels]
        )

    def audits(self, shown_work: float = 0.0) -> Audits:
        """The chain may be the finest level alone. `shown_work` is that of fresh draws, without audits."""
        work = max(self.state.work, shown_work)
        feared = max(work, min(WORK_CAUTION * self.state.work, _MOST_FEARED))

        def effort(audits: Audits) -> float:
            return (audits.work - work + feared) * audits.cost

        finest = len(self._costs) - 1
        best = Audits.of_finest(len(self._costs), work)
        # Levels join one at a time, while that pays.
        while True:
            longer = (
                tuple(sorted((level, *best.chain))) for level in range(finest) if level not in best.chain
            )
            tried = (audits for chain in longer for audits in self._tried(chain, work, feared))
            better = min(tried, key=effort, default=best)
            if effort(better) >= effort(best):
                return best
            best = better

    def _tried(self, chain: Chain, work: float, feared: float) -> Iterator[Audits]:
        """For each eagerness, the insurance that the target needs, and the work and the cost of a draw."""
        if (forecaster := self.comparisons.forecaster(chain)) is None:
            return
        costs, weights, cov = self._costs[list(chain)], self._weights, max(self.state.cov, _PRECISE_COV)
        scores = np.nan_to_num(self._margins / forecaster.scatters[:-1, None])
        stakes = [Stakes.of(each, weights) for each in scores]
        # The variance that each stage's successor is expected to settle.
        settled = -np.diff(weights**2 * _variance(scores), axis=0, append=0.0)
        for eagerness in _EAGERNESS * math.sqrt(costs[0] / feared):
            audits = Audits(chain, costs, eagerness)
            # The insurance is for a number of draws. That follows from the work, which the insurance lowers.
            for _ in range(2):
                reach = np.minimum.accumulate([audits.chance(*each) for each in enumerate(stakes)])
                audited = work + float(np.mean((settled * (1 / reach - 1)).sum(axis=0)))
                audits = replace(audits, work=audited, insurance=cov / (LARGEST_SURPRISE * audited))
            yield replace(audits, cost=float(costs[0] + costs[1:] @ reach.mean(axis=1)))
