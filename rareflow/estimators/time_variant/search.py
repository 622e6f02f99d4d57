"""Finds the families of design points, and checks them against a search for failures at random instants.

That search weighs a mode by its mean probability at an instant. But a static mode fails at all instants at
once, and after survival not at all, while a quick one fails anew at each. So a mode can be *submerged*:
too small for the search to heed, and yet most of P.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators import monte_carlo
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.density.state import CarriedDensity
from rareflow.estimators.importance.learning import Learning, quietly, resumed
from rareflow.estimators.splitting import splitting
from rareflow.estimators.time_variant.any_instant import AnyInstant
from rareflow.estimators.time_variant.families import MOST_FAMILIES, Families
from rareflow.problem import WHOLE, Array, Goal

# Descents start this far from the origin in each coordinate, as it has no slope in a symmetric problem.
_START_OFFSET = 0.02
# The families may leave unseen one part in so many of the target error. Modes that only a search finds.
UNCOVERED_ONE_IN = 3
# A mode that the compiler sees gets a search of its own if it has less than this share at a random instant.
# A two-sided pulse beside a static mode.
SUBMERGED = 0.2
# Unless even its sum over all instants is below this share of the likeliest instant's probability. That is
# so low because one design point may show a hundredth of a mode.
_NEGLIGIBLE = 1e-3
# So many descents from a search's sites may find nothing new. The same two modes, behind a solver.
FRUITLESS_SITES = 3
# So many widened points that fail short of all tangent planes start a descent at their own instant.
BRIEF_STARTS = 8


def announced_modes(modes: int) -> list[int]:
    """Of so many that the compiler sees, those that are few enough to be followed one by one."""
    return list(range(modes)) if 1 < modes <= MOST_FAMILIES // 2 else []


@dataclass(frozen=True)
class _CarriedSearch(CarriedDensity):
    """A density keeps only what matters at a random instant, so the sites go along with it."""

    sites: Array


class FamilySearch:
    """Fills empty families, of the whole event or of their one mode."""

    def __init__(self, families: Families, modes: int, goal: Goal, rng: Generator) -> None:
        self._families, self._goal, self._rng = families, goal, rng
        self._problem, cov = AnyInstant(families, modes), max(goal.cov, tuning.PRECISE_COV)
        # The families are checked against a static density, which is learnt and checked as any other.
        learning, self._climbed = quietly(resumed(self._problem, goal, cov, rng)), None
        if learning is None:
            learning = Learning(self._problem, cov, rng)
            pilot = splitting.start(self._problem, monte_carlo.FIRST_WAVE, rng)
            self._climbed = quietly(learning.explore(pilot))
        self.learning, self._sites = learning, np.empty((0, self._problem.dimension))
        if self._climbed is None and isinstance(goal.warm_start, _CarriedSearch):
            self._sites = goal.warm_start.sites
        # The sum of each announced mode's probabilities at the instants.
        self._masses: dict[int, float] = {}
        for mode in announced_modes(modes) or [families.mode]:
            if families.descend(_START_OFFSET * rng.standard_normal(families.space.dimension), mode):
                self._masses[mode] = float(families.masses[-1].sum())
        # The mean probability at an instant, once it has been measured.
        self._probability = 0.0

    @property
    def failed_checks(self) -> int:
        return self.learning.failed_checks

    def bound(self) -> float | None:
        """On P, if nothing has been found."""
        if not self._climbed or len(self.learning.state) or len(self._families):
            return None
        return min(1.0, self._families.instants * splitting.run_of(self._climbed).bound)

    def warm_start(self) -> CarriedDensity | None:
        state = self.learning.state
        return _CarriedSearch(state.learnt, self._sites) if len(state) else None

    def complete(self) -> bool:
        """Add families until the search finds nothing that they miss. False if they do not get there."""
        learning, families = self.learning, self._families
        if not len(learning.state):
            return True
        if self._climbed is None:
            # A density that was carried over has no draws yet.
            learning.fitter.round(2 * tuning.ROUND)
        elif not quietly(learning.settle(self._climbed.reached)):
            return False
        if not all(map(self._search_alone, self._submerged_modes())):
            return False
        self._descend_from_sites()
        seen = learning.state.failures()
        self._probability = float(seen.weights.sum())
        tolerated = self._goal.cov / UNCOVERED_ONE_IN
        return len(seen) > 0 and families.cover(*self._problem.split(seen.points), seen.weights, tolerated)

    def _negligible(self) -> float:
        timeline = self._families.problem.timeline
        # After survival, the likeliest instant may add nothing at all to P.
        is_first = timeline is not None and timeline.follows_survival
        return 0.0 if is_first else _NEGLIGIBLE * float(self._families.masses.max(initial=0.0))

    def _submerged_modes(self) -> list[int]:
        least, most = self._negligible(), SUBMERGED * sum(self._masses.values())
        return [mode for mode, mass in self._masses.items() if mode != WHOLE and least < mass < most]

    def _search_alone(self, mode: int) -> bool:
        families = self._families
        own = Families(families.problem, families.space, *families.shape, mode=mode)
        search = FamilySearch(own, 1, Goal(self._goal.cov), self._rng)
        if not search.complete():
            return False
        families.adopt(own, search._probability)
        return True

    def _brief_sites(self) -> Array:
        """Of modes open at few instants, which the search seldom meets, and its descents leave."""
        families, problem = self._families, self._problem
        if families.mode != WHOLE or families.problem.timeline is None:
            return self._sites[:0]
        sample = problem.evenly_widened(tuning.first_spread(self.learning.state.probability), self._rng)
        points, instants = problem.split(sample.points[sample.margins <= 0])
        reach = families.reach(points, instants)
        rows = np.argsort(reach)[: min(BRIEF_STARTS, np.count_nonzero(reach < 1))]
        if not len(rows):
            return self._sites[:0]
        found = families.design_points(points[rows], instants[rows], WHOLE)
        return problem.joined(found.points[found.reached], instants[rows][found.reached])

    def _descend_from_sites(self) -> None:
        """A search meets design points that it has no use for, and those may be of a submerged mode."""
        families = self._families
        sites = np.concatenate([self._sites, self.learning.fitter.descents.sites, self._brief_sites()])
        points, instants = self._problem.split(sites)
        tails, useful, fruitless = special.ndtr(-np.linalg.norm(points, axis=1)), [], 0
        for row in np.argsort(-tails).tolist():
            if fruitless >= FRUITLESS_SITES or len(families) >= MOST_FAMILIES // 2:
                break
            if tails[row] * families.instants <= self._negligible():
                break
            if families.is_near(points[row], int(instants[row])):
                continue
            if families.descend(points[row], families.mode):
                useful.append(row)
            else:
                fruitless += 1
        self._sites = sites[useful]
