"""`auto` on maxima and minima of fields: their points take the place of a time-variant event's instants."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.tally import affordable
from rareflow.estimators.importance.sampling import Failing
from rareflow.estimators.time_variant.families import Families
from rareflow.estimators.time_variant.paths import Paths
from rareflow.estimators.time_variant.time_importance import FamilySource, failing_paths, over_instants
from rareflow.problem import Array, Estimate, Goal, Problem, Sites

# So many plain samples set the event's scales. If this share of them fails, crude Monte Carlo does as well.
_PILOT, _COMMON = 64, 0.25
# The checks bound what the density misses as a share of the sites' probability. That says as much of the
# event only if it fails in at least this share of the draws that fail at the site they were aimed at.
_LEAST_CONFIRMED = 0.75


def run(problem: Problem, sites: Sites, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """Ends unfinished if failure is common, if the event is no series system of its sites, or as in time."""
    plain = rng.standard_normal((affordable(problem, _PILOT), problem.dimension))
    if np.mean(problem.pilot(plain) <= 0) >= _COMMON and not problem.timeline:
        return
    sites.calibrate(rng)
    families = Families(problem, sites, *sites.shape)
    yield from over_instants(families, sites.modes, lambda: _FieldSource(families, rng), goal, rng)


class _FieldSource(FamilySource):
    """The sites only shape the density. Whether a draw fails is for the event itself to say."""

    noun = "points"

    def __init__(self, families: Families, rng: Generator) -> None:
        timeline = families.problem.timeline
        super().__init__(families, bool(timeline and timeline.follows_survival), rng)
        # The draws that fail at the site they were aimed at, and those of them that the event confirms.
        self._suspected = self._confirmed = 0

    def evaluate(self, draws: Paths, rows: Array) -> Failing:
        points, timeline = draws.points[rows], self._problem.timeline
        if timeline:
            table = timeline.margins(points, np.arange(len(timeline.times)))
            margins, failing = table.min(axis=1), failing_paths(timeline, draws, rows, table)
        else:
            margins = self._problem.margin(points)
            failing = Failing(rows[margins <= 0], margins[margins <= 0])
        suspected = draws.margins_at(rows, draws.aimed[rows]) <= 0
        self._suspected += int(suspected.sum())
        self._confirmed += int((margins[suspected] <= 0).sum())
        return failing

    def is_sound(self) -> bool:
        return self._confirmed >= _LEAST_CONFIRMED * self._suspected
