"""Which coarse levels can stand in for the finest, as a probe of widened samples shows it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.importance import exploration
from rareflow.estimators.importance.exploration import PARTICLES, VarianceAnnealer, WideSample
from rareflow.estimators.splitting import splitting
from rareflow.problem import Array, Estimate, LevelFigures, LevelRow, Problem, is_defined

# By level, the entries that a method adds to its row of the table.
Measured = Mapping[int | None, LevelFigures]

# The search for failure on the coarsest level starts from more samples than on the others, as they are cheap.
_FIRST_SAMPLES = 4 * PARTICLES
# A level on which the search passes this probability is taken never to fail.
_NEVER = 1e-30

# The points of the probe, each a call of the finest level. More would see smaller regions, but every run
# pays for them. About a tenth of them, those with the lowest margins, stand for failure even if they pass.
_PROBE, _LOWEST = 192, 20
# The share of the probe that should fail, and the range that is accepted. With fewer, a region gets no
# point; with more, the points lie so far out that they say little of the regions that matter.
_FAILING_SHARE, _LEAST_FAILING, _MOST_FAILING = 0.1, 0.03, 0.35
# A share is taken as within these when the spread is corrected, so that none or all make no endless step.
_LEAST_BELIEVED, _MOST_BELIEVED = 0.005, 0.25
# The probes drawn in all; the last is used whatever it shows.
_PROBE_ATTEMPTS = 3
# The level that steers the spread costs at most this share of the finest.
_STEERING_COST = 1 / 50
# A probe in which the solver answers at no more points than this is too wide.
_FEWEST_DEFINED = _PROBE // 4

# A level calls a point safe if it ranks in its upper half, and this far above the share that really fails.
_RANK_GAP = 0.35
# A level that is only loosely correlated with the finest shows a stray or two among the lowest points.
_STRAYS_OF_A_REGION = 3
# Strays elsewhere show a region if they are this share of the failing points, and two more.
_STRAY_SHARE_OF_A_REGION = 0.25
# The share of the rough P from which a set without answers matters. It is small, since P is so rough.
_RELEVANT_UNDEFINED = 1e-3


@dataclass(frozen=True)
class LevelCheck:
    """The levels that can stand in for the finest, and the widened samples that showed it."""

    levels: list[Problem]
    warnings: tuple[str, ...] = ()
    checks: tuple[str, ...] = ()
    # The probability of the coarsest level that fails, good to a factor of ten.
    rough: float = 0.0
    # None if no coarse level fails.
    probe: WideSample | None = None

    def warning(self, sentence: str) -> LevelCheck:
        """This check, with one more warning."""
        return replace(self, warnings=(*self.warnings, sentence))

    def added_to(self, estimate: Estimate, measured: Measured) -> Estimate:
        """The estimate with what this check has to say, and with the table of levels."""
        return replace(
            estimate,
            warnings=(*self.warnings, *estimate.warnings),
            checks=(*self.checks, *estimate.checks),
            levels=table(self.levels[-1], measured),
        )


def check_levels(
    problem: Problem, rng: Generator, chosen: Sequence[int] | None = None, keeps_loose: bool = False
) -> LevelCheck:
    """The levels without the coarse ones that never fail, or that rate as safe what the finest finds worst.

    Levels that the user has chosen are kept in the second case, with a warning. `keeps_loose` is for a method
    that copes with levels that miss no region, and only agree loosely.
    """
    coarse = [level for level in problem.levels[:-1] if chosen is None or level.level in chosen]
    first, rough = _first_failing(coarse, rng)
    check = LevelCheck([*coarse[first:], problem], rough=rough)
    if first:
        check = check.warning(
            f"No failure was found on the levels below {check.levels[0].level}, so they were left out."
        )
    if not rough:
        return check
    probe = _steered_probe(check.levels, rough, rng)
    check = replace(check, probe=probe)
    misleading = _misleading(check.levels, probe, rough, rng)
    while keeps_loose and misleading and not misleading[-1].misses_region:
        misleading.pop()
    if not misleading:
        return check
    if chosen is None:
        return _without(check, misleading)
    return check.warning(
        f"Level {misleading[-1].number} rates as safe some points at which level {problem.level} "
        "fails, so it may miss a region. It is used as you asked, and the result may be too low."
    )


class _MisleadingLevel(NamedTuple):
    number: int | None
    # Otherwise it only agrees loosely with the finest.
    misses_region: bool


def _misleading(
    levels: Sequence[Problem], probe: WideSample, rough: float, rng: Generator
) -> list[_MisleadingLevel]:
    """The coarsest levels, up to the first that has no strays."""
    misleading = []
    for level in levels[:-1]:
        strays = _strays(level, levels[-1], probe, rough, rng)
        if not strays.any():
            break
        misleading.append(_MisleadingLevel(level.level, _is_region(strays, probe)))
    return misleading


def _without(check: LevelCheck, misleading: list[_MisleadingLevel]) -> LevelCheck:
    """The check with these levels left out, and the reason: a warning if one misses a region, else a note."""
    check = replace(check, levels=check.levels[len(misleading) :])
    start, finest = check.levels[0].level, check.levels[-1].level
    if blind := [level.number for level in misleading if level.misses_region]:
        return check.warning(
            f"Level {blind[-1]} misses a region in which level {finest} fails. "
            f"The run starts from level {start}."
        )
    note = f"The levels below {start} agree too loosely with level {finest}, and were left out."
    return replace(check, checks=(note,))


def _first_failing(levels: Sequence[Problem], rng: Generator) -> tuple[int, float]:
    """The position of the first level on which a small climb finds failure, and its probability."""
    for position, level in enumerate(levels):
        cloud = splitting.start(level, PARTICLES if position else _FIRST_SAMPLES, rng)
        stages = exploration.follow(cloud, level.margin, rng, PARTICLES, _NEVER)
        if reached := splitting.last(stages).reached:
            return position, reached
    return len(levels), 0.0


def _steered_probe(levels: Sequence[Problem], rough: float, rng: Generator) -> WideSample:
    """The finest level's probe. A cheap level finds its spread, so that it is seldom drawn twice."""
    spread, finest = _corrected_spread(1.0, min(rough, 0.5)), levels[-1]
    if cheap := [level for level in levels if level.sample_cost <= _STEERING_COST * finest.sample_cost]:
        trial = _probe(cheap[-1], spread, rng)
        share = np.clip(_defined_share(trial), _LEAST_FAILING, _MOST_BELIEVED)
        spread = _corrected_spread(trial.spread, float(share))
    return _probe(finest, spread, rng)


def _defined_share(probe: WideSample) -> float:
    """The share that fails, of the points with an answer. With too few of those, the probe is too wide."""
    defined = probe.margins[is_defined(probe.margins)]
    return float(np.mean(defined <= 0)) if len(defined) > _FEWEST_DEFINED else 1.0


def _probe(problem: Problem, spread: float, rng: Generator) -> WideSample:
    """Samples so wide that about a tenth fail. `spread` is a first guess."""
    too_narrow, too_wide = 0.0, math.inf
    for _ in range(_PROBE_ATTEMPTS):
        points = spread * rng.standard_normal((_PROBE, problem.dimension))
        probe = WideSample(points, problem.margin(points), spread)
        share = _defined_share(probe)
        if share < _LEAST_FAILING:
            too_narrow = spread
        elif share > _MOST_FAILING and spread != 1:
            too_wide = spread
        else:
            break
        spread = _corrected_spread(spread, min(max(share, _LEAST_BELIEVED), _MOST_BELIEVED))
        if not too_narrow < spread < too_wide:
            spread = math.sqrt(too_narrow * too_wide)
    return probe


def _corrected_spread(spread: float, share: float) -> float:
    """The spread at which a half-space has the wanted share of points, if it has `share` at `spread`."""
    return max(1.0, spread * float(special.ndtri(share)) / float(special.ndtri(_FAILING_SHARE)))


def _strays(level: Problem, finest: Problem, probe: WideSample, rough: float, rng: Generator) -> Array:
    """The points of the probe that are among the worst on the finest level, and the safer half on this."""
    fine, coarse = probe.margins, level.margin(probe.points)
    undefined = ~is_defined(fine)
    failing = (fine <= 0) & ~undefined
    lowest = ~undefined & (fine < np.sort(np.where(undefined, np.inf, fine))[_LOWEST])
    # Points that tie all take the highest rank, or a plateau would hide a region.
    ranks = np.searchsorted(np.sort(coarse), coarse, side="right") / len(coarse)
    safe = (coarse > 0) & (ranks > max(0.5, _RANK_GAP + float(np.mean(fine <= 0))))
    strays = safe & (failing | lowest)
    if (undefined & safe).any() and _undefined_matters(finest, probe, rough, rng):
        strays |= undefined & safe
    return strays


def _undefined_matters(finest: Problem, probe: WideSample, rough: float, rng: Generator) -> bool:
    """Whether the solver gives up at points that could move P, and not just at the probe's absurd ones."""

    def margin(points: Array) -> Array:
        return np.where(is_defined(finest.margin(points)), 1.0, -1.0)

    negligible = _RELEVANT_UNDEFINED * rough
    annealer = VarianceAnnealer(
        margin, lambda points: np.ones(len(points), bool), negligible, PARTICLES // 2, rng
    )
    marked = replace(probe, margins=np.where(is_defined(probe.margins), 1.0, -1.0))
    return annealer.run([marked]).mass > negligible


def _is_region(strays: Array, probe: WideSample) -> bool:
    """Whether the strays show a missed region, and not just loose agreement.

    Half the points of a missed region are strays, however deep they lie; of loose agreement, few.
    """
    deepest = probe.margins <= np.sort(probe.margins)[_LOWEST - 1]
    many = _STRAY_SHARE_OF_A_REGION * (probe.margins <= 0).sum() + 2
    return bool((strays & deepest).sum() >= _STRAYS_OF_A_REGION or strays.sum() >= many)


def table(problem: Problem, measured: Measured) -> tuple[LevelRow, ...]:
    """A row for each level that had a call."""
    calls = problem.meter.calls_by_level
    return tuple(
        {
            "level": level.level,
            "calls": calls[level.level],
            "cost": calls[level.level] * level.cost,
            "mean": None,
            "variance": None,
            **measured.get(level.level, {}),
        }
        for level in problem.levels
        if calls[level.level]
    )
