"""Which coarse levels can stand in for the finest, as a probe of widened samples shows it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.importance import exploration
from rareflow.estimators.importance.exploration import PARTICLES, VarianceAnnealer, WideSample
from rareflow.estimators.splitting import splitting
from rareflow.problem import (
    Array,
    Estimate,
    LevelFigures,
    LevelRow,
    Problem,
    is_defined,
)

# By level, the entries that a method adds to its row of the table.
Measured = Mapping[int | None, LevelFigures]

_PROBE, _LOWEST = 192, 20
# A level that is only loosely correlated with the finest shows a stray or two among the lowest points.
_STRAYS_OF_A_REGION = 3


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
        return replace(self, warnings=(*self.warnings, sentence))

    def added_to(self, estimate: Estimate, measured: Measured) -> Estimate:
        return replace(
            estimate,
            warnings=(*self.warnings, *estimate.warnings),
            checks=(*self.checks, *estimate.checks),
            levels=table(self.levels[-1], measured),
        )


def check_levels(problem: Problem, rng: Generator, chosen: Sequence[int] | None = None) -> LevelCheck:
    """Drop the coarse levels that never fail, or that rate as safe what the finest finds worst.

    Levels that the user has chosen are kept in the second case, with a warning.
    """
    wanted = [level for level in problem.levels[:-1] if chosen is None or level.level in chosen]
    first, rough = _first_failing(wanted, rng)
    found = LevelCheck([*wanted[first:], problem], rough=rough)
    if first:
        found = found.warning(
            f"No failure was found on the levels below {found.levels[0].level}, so they were left out."
        )
    if not rough:
        return found
    probe = _probe(problem, rough, rng)
    found, kept, missing = replace(found, probe=probe), 0, None
    for level in found.levels[:-1]:
        strays = _strays(level, problem, probe, rough, rng)
        if not strays.any():
            break
        kept += 1
        missing = level if _is_region(strays, probe) else missing
    if not kept:
        return found
    if chosen is not None:
        return found.warning(
            f"Level {found.levels[kept - 1].level} rates as safe some points at which level {problem.level} "
            "fails, so it may miss a region. It is used as you asked, and the result may be too low."
        )
    found = replace(found, levels=found.levels[kept:])
    start = found.levels[0].level
    if missing is None:
        note = f"The levels below {start} agree too loosely with level {problem.level}, and were left out."
        return replace(found, checks=(note,))
    return found.warning(
        f"Level {missing.level} misses a region in which level {problem.level} fails. "
        f"The run starts from level {start}."
    )


def _first_failing(levels: Sequence[Problem], rng: Generator) -> tuple[int, float]:
    """The position of the first level on which a small climb finds failure, and its probability."""
    for position, level in enumerate(levels):
        cloud = splitting.start(level, PARTICLES if position else 4 * PARTICLES, rng)
        if reached := splitting.last(exploration.follow(cloud, level.margin, rng, PARTICLES, 1e-30)).reached:
            return position, reached
    return len(levels), 0.0


def _probe(problem: Problem, rough: float, rng: Generator) -> WideSample:
    """Samples so wide that about a tenth fail. The coarse level's probability is only a first guess."""
    tenth = float(special.ndtri(0.1))
    spread, narrow, wide = max(1.0, float(special.ndtri(min(rough, 0.5))) / tenth), 0.0, math.inf
    for _ in range(3):
        points = spread * rng.standard_normal((_PROBE, problem.dimension))
        probe = WideSample(points, problem.margin(points), spread)
        defined = probe.margins[is_defined(probe.margins)]
        rate = float(np.mean(defined <= 0)) if len(defined) > _PROBE // 4 else 1.0
        if 0.03 <= rate <= 0.35 or (rate > 0.35 and spread == 1):
            break
        narrow, wide = (spread, wide) if rate < 0.03 else (narrow, spread)
        spread = max(1.0, spread * float(special.ndtri(min(max(rate, 0.005), 0.25))) / tenth)
        spread = spread if narrow < spread < wide else math.sqrt(narrow * wide)
    return probe


def _strays(level: Problem, finest: Problem, probe: WideSample, rough: float, rng: Generator) -> Array:
    """The points of the probe that are among the worst on the finest level, and the safer half on this."""
    fine, coarse = probe.margins, level.margin(probe.points)
    undefined = ~is_defined(fine)
    failing = (fine <= 0) & ~undefined
    lowest = ~undefined & (fine < np.sort(np.where(undefined, np.inf, fine))[_LOWEST])
    # Points that tie all take the highest rank, or a plateau would hide a region.
    ranks = np.searchsorted(np.sort(coarse), coarse, side="right") / len(coarse)
    safe = (coarse > 0) & (ranks > max(0.5, 0.35 + float(np.mean(fine <= 0))))
    strays = safe & (failing | lowest)
    if (undefined & safe).any() and _undefined_matters(finest, probe, rough, rng):
        strays |= undefined & safe
    return strays


def _undefined_matters(finest: Problem, probe: WideSample, rough: float, rng: Generator) -> bool:
    """A solver may well give up at the probe's absurd points. Does it at any that could move P?"""

    def margin(points: Array) -> Array:
        return np.where(is_defined(finest.margin(points)), 1.0, -1.0)

    annealer = VarianceAnnealer(
        margin, lambda points: np.ones(len(points), bool), 1e-3 * rough, PARTICLES // 2, rng
    )
    marked = replace(probe, margins=np.where(is_defined(probe.margins), 1.0, -1.0))
    return annealer.run([marked]).mass > 1e-3 * rough


def _is_region(strays: Array, probe: WideSample) -> bool:
    """Half the points of a missed region are strays, however deep they lie; of loose agreement, few."""
    deepest = probe.margins <= np.sort(probe.margins)[_LOWEST - 1]
    return bool(
        (strays & deepest).sum() >= _STRAYS_OF_A_REGION or strays.sum() >= (probe.margins <= 0).sum() / 4 + 2
    )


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
