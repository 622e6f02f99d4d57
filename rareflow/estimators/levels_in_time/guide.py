"""Finds the instants' design points on a cheap level, and tests that it always stands for the finest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.levels_in_time.chain import Chain
from rareflow.estimators.levels_in_time.rungs import Rung
from rareflow.estimators.multilevel.screened import agreement, flanks, ladder
from rareflow.estimators.multilevel.screened.regression import FEWEST_POINTS
from rareflow.estimators.time_variant.any_instant import AnyInstant
from rareflow.estimators.time_variant.families import Families
from rareflow.estimators.time_variant.paths import PathDensity
from rareflow.estimators.time_variant.search import FamilySearch, announced_modes
from rareflow.problem import WHOLE, Array, Goal, is_measured

# So many paths, each at one instant on all levels of the chain, fit its forecasts.
_COMPARED_PATHS = 128
# So many plain points show what one standard deviation moves the margin of a mode by.
_SPREAD_POINTS = 32


@dataclass(frozen=True)
class Guide:
    """A search that has passed its checks on the first level of the chain, and its families on the finest."""

    chain: Chain
    search: FamilySearch
    families: Families
    # The widened points at which the levels were compared.
    compared: int


def find_guide(rungs: Sequence[Rung], probe: WideSample, goal: Goal, rng: Generator) -> Guide | None:
    """On the cheapest level that has all regions of the finest, and gives each about its share."""
    if len(rungs) == 1:
        return None
    strict = replace(goal, cov=ladder.STRICTNESS * goal.cov)
    more = rungs[-1].evenly_widened(probe.spread, rng)
    probe = WideSample(
        np.vstack([probe.points, more.points]), np.append(probe.margins, more.margins), probe.spread
    )
    finest = AnyInstant(rungs[-1].families(), rungs[-1].modes)
    hits = finest.joined(*rungs[-1].split(probe.points[probe.margins <= 0]))
    courses = _Courses(rungs[-1], rng)
    for rung in filter(agreement.Agreement(rungs, probe).sees_all_regions, rungs[:-1]):
        if not courses.are_followed_by(rung):
            continue
        families = rung.families()
        search = FamilySearch(families, rung.modes, strict, rng)
        if not (search.complete() and len(families)):
            return None
        if not agreement.sees_all_modes(search.learning, finest, hits):
            continue
        pilot = PathDensity(families, families.shares(False, rng)).draw(_COMPARED_PATHS, rng)
        chain = Chain.fitted(rungs[rungs.index(rung) :], pilot)
        if not (chain and chain.aims_well(*_drawn_sites(families, rng))):
            continue
        moved = _on_finest(families, chain, strict.cov)
        if moved and chain.holds_in_flanks(*_drawn_sites(moved, rng), rng):
            family, instants = np.nonzero(moved.masses)
            chain.note_suspects(moved.shifts[family, instants], instants)
            return Guide(chain, search, moved, len(probe.points))
    return None


class _Courses:
    """The margin of each mode over time, at one plain point.

    A mode that the finest level opens for a few instants hides behind the others at most points.
    """

    def __init__(self, finest: Rung, rng: Generator) -> None:
        self._finest, self._modes = finest, announced_modes(finest.modes) or [WHOLE]
        self._points = rng.standard_normal((_SPREAD_POINTS, finest.space.dimension))

    def _of(self, rung: Rung, mode: int) -> Array:
        count = rung.shape[0]
        return rung.space.margin(np.tile(self._points[0], (count, 1)), np.arange(count), np.full(count, mode))

    @cached_property
    def _true(self) -> list[Array]:
        return [self._of(self._finest, mode) for mode in self._modes]

    def are_followed_by(self, rung: Rung) -> bool:
        if self._modes != [WHOLE] and rung.modes != self._finest.modes:
            return False
        return not any(map(partial(self._lacks_dip, rung), self._modes, self._true))

    def _lacks_dip(self, rung: Rung, mode: int, true: Array) -> bool:
        own = self._of(rung, mode)
        if ((own == np.inf) & (true < np.inf)).any():
            return True
        usable = np.flatnonzero(is_measured(own) & is_measured(true))
        if len(usable) < 2 * FEWEST_POINTS:
            return False
        errors = agreement.robust_residuals(own[usable, None], true[usable], np.empty((len(usable), 0)))
        worst = np.full(_SPREAD_POINTS, usable[errors.argmin()])
        plain = self._finest.space.margin(self._points, worst, np.full(_SPREAD_POINTS, mode))
        return flanks.count_outliers(errors, float(plain[is_measured(plain)].std())) > 0


def _drawn_sites(families: Families, rng: Generator) -> tuple[Array, Array]:
    """Design points and their instants, by their shares of the draws."""
    shares = families.shares(False, rng)
    family, instants = np.divmod(
        rng.choice(shares.size, 2 * flanks.POINTS, p=shares.ravel()), families.instants
    )
    return families.shifts[family, instants], instants


def _on_finest(families: Families, chain: Chain, cov: float) -> Families | None:
    """Each design point, moved to the finest limit state. None if that changes their shares too much."""
    chosen, nearest = families.lattice()
    family, place = np.nonzero(families.masses[:, chosen])
    sites, instants, moved = families.shifts[family, chosen[place]], chosen[place], chain.rungs[-1].families()

    def margin(points: Array) -> Array:
        return moved.space.margin(points, np.resize(instants, len(points)))

    turned = chain.turned(sites, instants)
    better = np.where((margin(turned) < margin(sites))[:, None], turned, sites)
    radii, stretches = np.linalg.norm(sites, axis=1), agreement.crossings(margin, better)
    if not (stretches.all() and agreement.shares_agree(radii, stretches, cov)):
        return None
    steps, growths = np.zeros(families.shifts[:, chosen].shape), np.ones((len(families), len(chosen)))
    steps[family, place] = stretches[:, None] * better - sites
    growths[family, place] = special.ndtr(-radii * stretches) / np.maximum(special.ndtr(-radii), TINY)
    moved.shifts, moved.masses = families.shifts + steps[:, nearest], families.masses * growths[:, nearest]
    return moved
