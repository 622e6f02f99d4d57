"""The instants' design points from a cheap level, and paths that a chain of levels scans."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.importance.sampling import NAME
from rareflow.estimators.levels_in_time.rungs import Rung, rungs_of
from rareflow.estimators.levels_in_time.scanning import Chain, LevelScanner
from rareflow.estimators.multilevel.convergence import Convergence, convergence_of
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.level_check import check_levels
from rareflow.estimators.multilevel.screened import agreement, ladder
from rareflow.estimators.time_variant import time_importance
from rareflow.estimators.time_variant.any_instant import AnyInstant
from rareflow.estimators.time_variant.families import Families
from rareflow.estimators.time_variant.paths import PathDensity
from rareflow.estimators.time_variant.search import FamilySearch
from rareflow.problem import Array, Estimate, Failures, Goal, Problem

# So many paths, each at one instant on all levels of the chain, fit its forecasts.
_COMPARED_PATHS = 128
# So many failing paths, each at its worst instant, show the bias of the finest level.
_BIAS_PATHS = 192
_NO_GUIDE = "No cheap level stood for the finest at all instants, so the run went on with that alone."


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """As `time_importance.run`, to which it leaves the run if no cheap level stands for the finest."""
    rungs, budget = rungs_of(problem), CostBudget(problem, goal)
    if len(rungs) == 1:
        yield from time_importance.run(problem, goal, rng)
        return
    calls_before = problem.meter.calls_by_level.copy()
    time_importance.set_scales(rungs[0].of_level, rng)
    usable = check_levels(rungs[-1], rng, goal.options.get("levels"), keeps_loose=True)
    yield usable.added_to(Estimate(NAME, interval=(0.0, 1.0)), {})
    rungs = [rung for rung in rungs if rung in usable.levels]

    def described(estimate: Estimate) -> Estimate:
        if estimate.finished and estimate.failures:
            estimate = _convergence(rungs, estimate.failures).added_to(estimate)
        return usable.added_to(replace(estimate, bias_is_pointwise=True), {})

    if usable.probe and (guide := _find_guide(ladder.from_explored(rungs), usable.probe, goal, rng)):
        for estimate in map(described, _sample(guide, usable.probe, goal, rng)):
            # The finest level alone would have had to make the guide's calls itself.
            calls = (problem.meter.calls_by_level - calls_before)[guide.chain.rungs[0].level]
            yield budget.with_saving(estimate, calls)
            if estimate.finished:
                return
    usable = replace(usable, checks=(_NO_GUIDE,)) if len(rungs) > 1 else usable
    yield from map(described, time_importance.run(problem, goal, rng))


@dataclass(frozen=True)
class _Guide:
    """A search that has passed its checks on the first level of the chain, and its families on the finest."""

    chain: Chain
    search: FamilySearch
    families: Families


def _find_guide(rungs: Sequence[Rung], probe: WideSample, goal: Goal, rng: Generator) -> _Guide | None:
    """On the cheapest level that has all regions of the finest, and gives each about its share."""
    strict = replace(goal, cov=ladder.STRICTNESS * goal.cov)
    finest = AnyInstant(rungs[-1].families(), rungs[-1].modes)
    hits = finest.joined(*rungs[-1].split(probe.points[probe.margins <= 0]))
    for rung in filter(agreement.Agreement(rungs, probe).sees_all_regions, rungs[:-1]):
        families = rung.families()
        search = FamilySearch(families, rung.modes, strict, rng)
        if not (search.complete() and len(families)):
            return None
        if not agreement.sees_all_modes(search.learning, finest, hits):
            continue
        pilot = PathDensity(families, families.shares(False, rng)).draw(_COMPARED_PATHS, rng)
        chain = Chain.fitted(rungs[rungs.index(rung) :], pilot)
        if chain and (moved := _on_finest(families, chain, strict.cov)):
            return _Guide(chain, search, moved)
    return None


def _on_finest(families: Families, chain: Chain, cov: float) -> Families | None:
    """Each design point, moved to the finest limit state. None if that changes their shares too much.

    This calls the finest level at every instant, and so also shows a resonance that only it resolves.
    """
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


def _sample(guide: _Guide, probe: WideSample, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    *cheaper, finest = (str(rung.level) for rung in guide.chain.rungs)
    checks = (
        f"The design points were found and checked on level {cheaper[0]}. Level {finest} bore them out at "
        f"each instant, and showed no other region at {len(probe.points)} widened points.",
        f"The levels that chose the instants at which to call it: {', '.join(cheaper)}.",
    )
    source = time_importance.PathSource(guide.families, goal.earlier, rng, partial(LevelScanner, guide.chain))
    for estimate in time_importance.sample(source, guide.families, guide.search, goal, rng):
        yield replace(estimate, checks=(*estimate.checks, *checks))


def _convergence(rungs: Sequence[Rung], failures: Failures) -> Convergence:
    """A path's margin changes from level to level as that of its worst instant does."""
    paths, finest = failures.thinned(_BIAS_PATHS), rungs[-1]
    if paths.history is None or len(rungs) == 1:
        return Convergence()
    worst = paths.history.worst_instant
    latents = finest.space.latents(paths.points)[:, worst, np.arange(len(paths))]
    points = finest.joined(np.hstack([finest.space.statics(paths.points), latents.T]), worst)
    return convergence_of(rungs, replace(paths, points=points))
