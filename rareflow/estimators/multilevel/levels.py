"""What the leveled methods share: the probe for missed regions, the account of costs, and convergence."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.mcmc import padded
from rareflow.estimators.common.tally import affordable
from rareflow.estimators.importance import exploration
from rareflow.estimators.importance.exploration import PARTICLES, Shrinker, Widened
from rareflow.estimators.splitting import moving_particles, splitting
from rareflow.problem import (
    Array,
    Estimate,
    Failures,
    Goal,
    LevelFigures,
    LevelRow,
    Problem,
    is_defined,
    is_measured,
)

# By level, the entries that a method adds to its row of the table.
Measured = Mapping[int | None, LevelFigures]

_PROBE, _LOWEST = 192, 20
# A level that is only loosely correlated with the finest shows a stray or two among the lowest points.
_STRAYS_OF_A_REGION = 3
# The bias is extrapolated from so many corrections, each seen on so many failing points.
_CORRECTIONS, _COMPARED = 4, 384


class Account:
    """The cost of one run, in calls of the finest level. The meter also holds that of earlier runs."""

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self._start = problem, problem.meter.cost
        self.budget: float | None = goal.options.get("budget")

    @property
    def spent(self) -> float:
        return (self.problem.meter.cost - self._start) / self.problem.cost

    @property
    def left(self) -> float:
        return math.inf if self.budget is None else self.budget - self.spent

    def with_saving(self, estimate: Estimate, single_level_calls: float) -> Estimate:
        """Compare the cost with what the finest level alone would have taken for the same error."""
        saving = single_level_calls / self.spent
        if saving >= 0.95 or not estimate.finished:
            return replace(estimate, saving=saving)
        warning = (
            f"The levels did not pay: the finest level alone would have cost about {saving:.0%} of this run."
        )
        return replace(estimate, saving=saving, warnings=(*estimate.warnings, warning))


@dataclass(frozen=True)
class Survey:
    """The levels that can stand in for the finest, and the widened samples that showed it."""

    levels: list[Problem]
    warnings: tuple[str, ...] = ()
    checks: tuple[str, ...] = ()
    # The probability of the coarsest level that fails, good to a factor of ten.
    rough: float = 0.0
    # None if no coarse level fails.
    probe: Widened | None = None

    def warning(self, sentence: str) -> Survey:
        return replace(self, warnings=(*self.warnings, sentence))

    def added_to(self, estimate: Estimate, measured: Measured) -> Estimate:
        return replace(
            estimate,
            warnings=(*self.warnings, *estimate.warnings),
            checks=(*self.checks, *estimate.checks),
            levels=table(self.levels[-1], measured),
        )


def survey(problem: Problem, rng: Generator, chosen: Sequence[int] | None = None) -> Survey:
    """Drop the coarse levels that never fail, or that rate as safe what the finest finds worst.

    Levels that the user has chosen are kept in the second case, with a warning.
    """
    wanted = [level for level in problem.levels[:-1] if chosen is None or level.level in chosen]
    first, rough = _first_failing(wanted, rng)
    found = Survey([*wanted[first:], problem], rough=rough)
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


def _probe(problem: Problem, rough: float, rng: Generator) -> Widened:
    """Samples so wide that about a tenth fail. The coarse level's probability is only a first guess."""
    tenth = float(special.ndtri(0.1))
    spread, narrow, wide = max(1.0, float(special.ndtri(min(rough, 0.5))) / tenth), 0.0, math.inf
    for _ in range(3):
        points = spread * rng.standard_normal((_PROBE, problem.dimension))
        probe = Widened(points, problem.margin(points), spread)
        defined = probe.margins[is_defined(probe.margins)]
        rate = float(np.mean(defined <= 0)) if len(defined) > _PROBE // 4 else 1.0
        if 0.03 <= rate <= 0.35 or (rate > 0.35 and spread == 1):
            break
        narrow, wide = (spread, wide) if rate < 0.03 else (narrow, spread)
        spread = max(1.0, spread * float(special.ndtri(min(max(rate, 0.005), 0.25))) / tenth)
        spread = spread if narrow < spread < wide else math.sqrt(narrow * wide)
    return probe


def _strays(level: Problem, finest: Problem, probe: Widened, rough: float, rng: Generator) -> Array:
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


def _undefined_matters(finest: Problem, probe: Widened, rough: float, rng: Generator) -> bool:
    """A solver may well give up at the probe's absurd points. Does it at any that could move P?"""

    def margin(points: Array) -> Array:
        return np.where(is_defined(finest.margin(points)), 1.0, -1.0)

    shrinker = Shrinker(margin, lambda points: np.ones(len(points), bool), 1e-3 * rough, PARTICLES // 2, rng)
    marked = replace(probe, margins=np.where(is_defined(probe.margins), 1.0, -1.0))
    return shrinker.run([marked]).mass > 1e-3 * rough


def _is_region(strays: Array, probe: Widened) -> bool:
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


@dataclass(frozen=True)
class Convergence:
    """The relative bias of the finest level, and a warning if the levels show no sign of a limit."""

    bias: float | None = None
    warnings: tuple[str, ...] = ()

    def added_to(self, estimate: Estimate) -> Estimate:
        """An exponential depth overrates what a shift does to a likely event; a certain one it leaves be."""
        rest = 1 - (estimate.probability or 0.0)
        warnings = (*estimate.warnings, *(self.warnings if rest > 0.1 else ()))
        return replace(estimate, warnings=warnings, bias=self.bias and self.bias * rest)


def convergence(ladder: Sequence[Problem], failures: Failures) -> Convergence:
    """From the margins of the last few levels at some failing points of the finest."""
    ladder, sample = ladder[-_CORRECTIONS - 1 :], failures.thinned(_COMPARED)
    if sum(level.calls_per_sample for level in ladder) * len(sample) > ladder[-1].meter.remaining / 4:
        return Convergence()
    terms = [
        relative_terms(level.margin(sample.points), sample.margins, sample.shares)[0] for level in ladder[:-1]
    ]
    return extrapolated(ladder, *corrections([*terms, np.ones(len(sample))], sample.shares))


def relative_terms(coarse: Array, fine: Array, shares: Array) -> tuple[Array, bool]:
    """At failing points of the finest level, terms whose mean is P_coarse / P_fine; and if they hold.

    A shift too small to flip any point still shows, because the depth of failure is about exponential.
    For a large shift that is only a guess.
    """
    usable = is_measured(coarse) & is_measured(fine)
    if usable.sum() < 4 or not np.ptp(fine[usable]) > 0:
        return (coarse <= 0).astype(float), False
    weights, x, y = shares[usable] / shares[usable].sum(), fine[usable], coarse[usable]
    depth = -float(weights @ x)
    # Margins in other units describe the same event, so a clear slope is divided out.
    spread = float(weights @ (x + depth) ** 2)
    slope = float(weights @ ((x + depth) * y)) / spread
    residual = y - float(weights @ y) - slope * (x + depth)
    error = math.sqrt(float(weights**2 @ ((x + depth) * residual) ** 2)) / spread
    slope = slope if slope > 4 * error and abs(slope - 1) > 4 * error else 1.0
    shift = (y / slope - x) / depth
    terms = (coarse <= 0).astype(float)
    terms[usable] = np.exp(-np.clip(shift, -5, 50))
    return terms, float(weights @ shift**2) < 0.25


def corrections(terms: Sequence[Array], shares: Array) -> tuple[Array, Array]:
    """ln(P_l / P_(l-1)) and its standard error, from terms whose means are proportional to each P_l."""
    means = np.maximum(np.array(terms) @ shares, 1e-300)
    influences = np.diff(np.array(terms) / means[:, None], axis=0)
    errors = np.sqrt(influences**2 @ shares**2)
    return np.diff(np.log(means)), np.where(means[:-1] > 1e-300, errors, np.inf)


def extrapolated(ladder: Sequence[Problem], changes: Array, errors: Array) -> Convergence:
    """Fit ln P_l = ln P + b r^(L - l) to the last corrections; b is the bias of ln P on the finest level."""
    changes, errors = changes[-_CORRECTIONS:], errors[-_CORRECTIONS:]
    if not len(changes) or not math.isfinite(changes[-1] + errors[-1]):
        return Convergence()
    numbers = np.array([level.level or 0 for level in ladder[-len(changes) - 1 :]])
    if len(changes) > 1:
        rates, slack = np.abs(changes / np.diff(numbers)), errors / np.diff(numbers)
        clear = abs(changes[-1]) > max(3 * errors[-1], 0.01)
        if clear and rates[-2] + 2 * math.hypot(*slack[-2:]) < 1.2 * rates[-1]:
            warning = (
                f"The levels do not converge: the last still changes P by {math.expm1(changes[-1]):+.1%}, "
                "about as much as the one before, or more. A finer level could change the answer."
            )
            return Convergence(math.expm1(-changes[-1]), (warning,))
    # The scatter of a correction shows the rate long before its mean does.
    likely = 2.0
    if len(changes) > 1 and errors[-1] > 1e-9:
        likely = float(np.clip((errors[-2] / errors[-1]) ** (1 / (numbers[-2] - numbers[-3])), 2, 4))
    ratios = np.geomspace(1.4, 5.6, 25)
    shapes = np.diff(ratios[:, None] ** (numbers[-1] - numbers), axis=1)
    # The coarser a level, the less it follows the series.
    misfit = 0.05 * 2.0 ** np.arange(len(changes))[::-1] * np.abs(changes)
    precision = 1 / (errors**2 + misfit**2 + 1e-18)
    information = shapes**2 @ precision
    sizes = shapes @ (precision * changes) / information
    losses = (changes - sizes[:, None] * shapes) ** 2 @ precision + (np.log(ratios / likely) / 0.3) ** 2
    best = int(losses.argmin())
    # Shrunk towards 0 where it drowns in its error, so that noise does not pass for a large bias.
    evidence = sizes[best] ** 2 * information[best]
    return Convergence(math.expm1(min(sizes[best] * evidence / (1 + evidence), 50.0)))


def signed(parts: Sequence[tuple[float, Failures]], dimension: int, rng: Generator) -> Failures:
    """The terms of a telescoping sum of means as one weighted sample; each part is scaled by its factor."""
    return Failures.join(
        [
            replace(part, points=padded(part.points, dimension, rng), weights=factor * part.weights)
            for factor, part in parts
        ]
    )


def difference(fine: Failures, coarse: Failures) -> Failures:
    """The mean over one set less that over another, where equal groups are the same particles."""
    return Failures(
        np.concatenate([fine.points, coarse.points]),
        np.concatenate([fine.margins, coarse.margins]),
        np.concatenate([fine.shares, -coarse.shares]),
        np.concatenate([fine.groups, coarse.groups]),
    )


def both(coarse: Problem, fine: Problem, points: Array) -> Array:
    """Columns: the margin of the union of the two failure sets, the coarse margin, and the fine one."""
    margins = np.column_stack([coarse.margin(points), fine.margin(points)])
    return np.column_stack([margins.min(axis=1), margins])


def within_union(coarse: Problem, fine: Problem, column: int, points: Array) -> Array:
    """One level's margin where either level fails; elsewhere no move may go."""
    margins = both(coarse, fine, points)
    return np.where(margins[:, 0] <= 0, margins[:, column], np.inf)


def on_finest_alone(estimates: Iterator[Estimate], method: str, found: Survey) -> Iterator[Estimate]:
    found = found.warning(f"Only the finest level is of use, so {method} ran on it alone and saves nothing.")
    for estimate in estimates:
        yield found.added_to(replace(estimate, method=method), {})


def particles_alone(goal: Goal, account: Account, rng: Generator) -> Iterator[Estimate]:
    """Moving particles on the finest level, to the target or for what is left of the budget."""
    problem, burn_in = account.problem, goal.options.get("burn_in", moving_particles.DEFAULT_BURN_IN)
    if account.budget is None:
        yield from moving_particles.run(problem, replace(goal, options={"burn_in": burn_in}), rng)
        return
    runs: list[splitting.Run] = []
    size, start = int(np.clip(account.left / 300, 20, 256)), account.spent
    while True:
        stages = moving_particles.stages(problem, size, rng, burn_in)
        runs.append((yield from splitting.climbing(moving_particles.NAME, stages, not runs)))
        total = splitting.pooled(runs)
        each = (account.spent - start) / total.size
        wanted = min(account.left / each, splitting.largest_population(problem))
        # As without a budget, the error bar of a few dozen particles is not to be trusted.
        done = wanted < 50
        yield replace(
            splitting.estimate_of(moving_particles.NAME, total), finished=done and total.size >= 200
        )
        if done:
            return
        size = affordable(problem, wanted, 1.1 * each, fewest=50)


def within_budget(estimates: Iterator[Estimate], account: Account) -> Iterator[Estimate]:
    """For estimators that know nothing of the option `budget`: end them once it is spent."""
    for estimate in estimates:
        yield estimate
        if account.left <= 0:
            return
