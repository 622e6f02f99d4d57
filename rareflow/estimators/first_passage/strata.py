"""Subset simulation with a population for each mode of a series system.

In one population they would compete. A crack with light tails looks far from failure for as long as a swing
with heavy ones looks near, and its paths then die out, although it may hold most of P. A path that fails by
n modes counts 1 / n for each, so the parts add up to P (Karp and Luby 1983).
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rareflow.estimators.common.mcmc import ACCEPTANCE_OF_PATHS, Cloud, Walker
from rareflow.estimators.common.outlook import with_outlook
from rareflow.estimators.splitting import splitting, subset
from rareflow.problem import Array, Estimate, Failures, Memory, Problem

# Each part first runs to this c.o.v., which tells its share.
_ROUGH = 0.5
# A climb ends once its set has less than this share of what all modes together have been seen to hold.
# A part without failures is tried again, and in the end reported, while its bound is above the second share.
_NEGLIGIBLE, _UNKNOWN = 1e-3, 0.02
# Each round aims a little beyond the target, as the shares move.
_AIM = 0.98
# More modes than this share their populations with their neighbours.
_MOST_PARTS = 12


class Strata:
    """It serves as `splitting.Populations` does."""

    def __init__(self, problem: Problem, memory: Memory, rng: np.random.Generator) -> None:
        self._problem, self._memory, self._rng = problem, memory, rng
        self._modes = np.array_split(np.arange(problem.modes), min(problem.modes, _MOST_PARTS))
        size = max(splitting.TRUSTED_PARTICLES, subset.PILOT // len(self._modes))
        self._parts = [
            splitting.Populations(subset.NAME, problem, {}, size, partial(self._one_run, place))
            for place in range(len(self._modes))
        ]
        self._found: dict[int, Estimate] = {}
        # The rough P of the whole event.
        self._seen, self._spent = 0.0, 0

    def until(self, cov: float) -> Iterator[Estimate]:
        meter = self._problem.meter
        start = meter.calls - self._spent
        if not self._found:
            yield from self._first_round()
        while True:
            total, self._spent = self._total(), meter.calls - start
            is_done = not total.probability or not total.cov or total.cov <= cov
            yield replace(with_outlook(total, self._spent, cov), finished=is_done)
            if is_done:
                return
            # The part that adds most beyond its due goes on. Each is due a variance in proportion to its P.
            excesses = {
                k: own.cov**2 * own.probability
                for k, own in self._found.items()
                if own.cov and own.probability
            }
            worst = max(excesses, key=excesses.__getitem__)
            share = (self._found[worst].probability or 0.0) / (total.probability or 1.0)
            for estimate in self._parts[worst].until(_AIM * cov / math.sqrt(share)):
                self._found[worst] = estimate
                yield with_outlook(self._total(), meter.calls - start, cov)

    def _first_round(self) -> Iterator[Estimate]:
        """Until every part has a run, only a rough climb of the whole event says anything."""
        rough = subset.populations(
            self._problem, {"particles": splitting.TRUSTED_PARTICLES, "runs": 1}, self._rng
        )
        for estimate in rough.until(_ROUGH):
            yield replace(estimate, finished=False, calls_to_go=None)
        self._seen = estimate.probability or 0.0
        for place, part in enumerate(self._parts):
            for estimate in part.until(_ROUGH):
                self._found[place] = estimate
                if part.has_runs and not estimate.probability and _bound(estimate) < _UNKNOWN * self._seen:
                    break

    def _total(self) -> Estimate:
        unknown = sum(_bound(own) for own in self._found.values() if not own.probability)
        parts = [
            (own.probability, (own.cov * own.probability) ** 2, own.failures)
            for own in self._found.values()
            if own.probability and own.cov is not None and own.failures
        ]
        if not parts:
            return Estimate(subset.NAME, interval=(0.0, min(unknown, 1.0)))
        masses, variances, samples = zip(*parts)
        total = sum(masses)
        doubt = (
            f"No path came near failing by one of the modes, which may hold up to {unknown:.1g}. "
            "Write its comparison so that the two sides draw closer as a path nears failure."
        )
        return Estimate(
            subset.NAME,
            min(total, 1.0),
            math.sqrt(sum(variances)) / total,
            failures=Failures.join(
                [replace(own, weights=mass * own.shares) for mass, own in zip(masses, samples)]
            ),
            doubts=(doubt,) * (unknown > _UNKNOWN * max(total, self._seen) * len(self._parts)),
        )

    def _one_run(
        self, place: int, size: int, first: bool
    ) -> Generator[Estimate, None, splitting.ParticleRun]:
        def margins(u: Array) -> Array:
            of_modes = self._memory.mode_margins(u)
            table = np.column_stack([of_modes[:, own].min(axis=1) for own in self._modes])
            return np.column_stack([table[:, place], table.min(axis=1), (table <= 0).sum(axis=1)])

        points = self._rng.standard_normal((size, self._problem.dimension))
        renew = splitting.by_chains(Walker(margins, self._rng, acceptance=ACCEPTANCE_OF_PATHS))
        stages = splitting.climb(
            Cloud.at(points, margins(points)),
            subset.DEFAULT_P0,
            renew,
            floor=max(splitting.FLOOR, _NEGLIGIBLE * self._seen),
        )
        for stage in stages:
            if first:
                yield Estimate(subset.NAME, interval=(0.0, stage.probability))
        _, least, counts = stage.cloud.values[stage.cloud.margins <= 0].T
        run = splitting.run_of(stage, 1 / counts)
        return replace(run, failures=run.failures and replace(run.failures, margins=least))


def _bound(estimate: Estimate) -> float:
    return estimate.interval[1] if estimate.interval else 1.0
