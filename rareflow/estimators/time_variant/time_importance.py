"""Importance sampling for a time-variant event: the instants are the modes.

The density is a mixture of unit normals, shifted to each instant's design point. A *family* holds one
shift for every instant. A path is then scanned from a coarse grid down, only where it comes near failure.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.tally import Tally, affordable
from rareflow.estimators.design_points import descent
from rareflow.estimators.importance import static
from rareflow.estimators.importance.fitter import ROUND, ProposalFitter
from rareflow.estimators.importance.mixture import log_sum
from rareflow.estimators.importance.priors import clusters
from rareflow.estimators.importance.state import CarriedDensity
from rareflow.estimators.splitting import splitting
from rareflow.estimators.time_variant.scanning import Scanner
from rareflow.problem import (
    WHOLE,
    Array,
    Estimate,
    Failures,
    Goal,
    InstantSpace,
    PathHistory,
    Problem,
    Timeline,
)

NAME = static.NAME
_FAMILIES, _UNSEEN, _PILOT = 24, 60.0, 48


class _AnyInstant(Problem):
    """Failure at one random instant, which the last coordinate picks: a static problem in few dimensions."""

    def __init__(self, problem: Problem, local: InstantSpace, instants: int) -> None:
        self.local, self.instants = local, instants
        self.meter, self.level, self.cost, self.levels = problem.meter, problem.level, problem.cost, [self]
        self.dimension, self.modes = local.dimension + 1, problem.modes
        self.has_gradient, self.cheap, self.exact = problem.has_gradient, problem.cheap, problem.exact
        self.batch, self.threads, self.calls_per_sample, self.timeline = problem.batch, 1, 1, None

    def split(self, u: Array) -> tuple[Array, Array]:
        return u[:, :-1], np.minimum(special.ndtr(u[:, -1]) * self.instants, self.instants - 1).astype(int)

    def margin(self, u: Array, mode: Array | None = None) -> Array:
        return self.local.margin(*self.split(u), mode)

    def pilot(self, u: Array) -> Array:
        return self.margin(u)

    def calibrate(self, rng: Generator) -> None:
        """The scales are those of the time-variant problem."""

    def gradient(self, u: Array, mode: Array | None = None) -> tuple[Array, Array]:
        margins, gradients = self.local.gradient(*self.split(u), mode)
        return margins, np.pad(gradients, ((0, 0), (0, 1)))

    def crude(self, rng: Generator, count: int) -> tuple[Array, Array]:
        u = rng.standard_normal((count, self.dimension))
        margins = self.margin(u)
        return u[margins <= 0], margins[margins <= 0]


class _Families:
    def __init__(self, problem: Problem, local: InstantSpace, instants: int) -> None:
        self.problem, self.local, self.instants = problem, local, instants
        # Of shape (families, instants, small dimension), and the probability of failure at each.
        self.shifts, self.masses = np.empty((0, instants, local.dimension)), np.empty((0, instants))

    def descend(self, start: Array, mode: int = WHOLE) -> bool:
        """Add the design points that one start leads to, at all instants at once."""
        local = self.local
        chosen = np.unique(
            np.linspace(0, self.instants - 1, 1281 if self.problem.cheap else 161).round().astype(int)
        )

        def margin(points: Array, rows: Array) -> Array:
            return local.margin(points, chosen[rows], np.full(len(rows), mode))

        def gradient(points: Array, rows: Array) -> tuple[Array, Array]:
            return local.gradient(points, chosen[rows], np.full(len(rows), mode))

        slopes = gradient if self.problem.has_gradient else descent.by_differences(margin, local.dimension)
        found = descent.search(slopes, np.tile(start, (len(chosen), 1)))
        nearest = np.interp(np.arange(self.instants), chosen, np.arange(len(chosen))).round().astype(int)
        shifts = np.nan_to_num(found.points)[nearest]
        masses = np.where(found.reached[nearest], special.ndtr(-np.linalg.norm(shifts, axis=1)), 0.0)
        masses[(((shifts - self.shifts) ** 2).sum(axis=2) < 0.25).any(axis=0, where=self.masses > 0)] = 0.0
        return self.add(shifts, masses)

    def add(self, shifts: Array, masses: Array) -> bool:
        if not masses.sum() > 1e-6 * self.masses.sum():
            return False
        self.shifts, self.masses = (
            np.concatenate([self.shifts, shifts[None]]),
            np.concatenate([self.masses, masses[None]]),
        )
        return True

    def log_ratios(self, points: Array, instants: Array) -> Array:
        """ln(q / φ) of each family, for points of the small space at their instants."""
        shifts = self.shifts[:, instants]
        logs = np.einsum("fnd,nd->nf", shifts, points) - (shifts**2).sum(axis=2).T / 2
        with np.errstate(divide="ignore"):
            return logs + np.log(self.masses[:, instants].T * self.instants / self.masses.sum())

    def cover(self, points: Array, instants: Array, weights: Array, tolerated: float) -> bool:
        """Add families until nearly all of these failing points, found another way, are seen."""
        probability, descended = float(weights.sum()), False
        while len(self.masses) <= _FAMILIES:
            unseen = np.ones(len(points), bool)
            if len(self.masses):
                with np.errstate(divide="ignore"):
                    logs = self.log_ratios(points, instants)
                    unseen = -log_sum(logs) > math.log(_UNSEEN * probability)
                if weights[unseen].sum() <= tolerated * probability:
                    # First-order probabilities can be far off; the points say how the families compare.
                    measured = weights[~unseen] @ np.exp(logs[~unseen] - log_sum(logs[~unseen])[:, None])
                    totals = self.masses.sum(axis=1)
                    self.masses *= (0.5 * measured / measured.sum() / totals + 0.5 / totals.sum())[:, None]
                    return True
            rows = np.flatnonzero(unseen)
            rows = rows[max(clusters(points[rows], 8), key=lambda group: weights[rows[group]].sum())]
            centre = np.average(points[rows], axis=0, weights=weights[rows] + 1e-300)
            descended = not descended and self.descend(centre)
            if not descended:
                blocks = np.bincount(instants[rows] * 8 // self.instants, weights[rows], 8)
                masses = 8 * (blocks + blocks.mean() / 4)[np.arange(self.instants) * 8 // self.instants]
                scale = self.masses.sum() / (self.instants * probability) if len(self.masses) else 1.0
                if not self.add(np.tile(centre, (self.instants, 1)), masses * scale):
                    return False
        return False

    def weights(self, timeline: Timeline, rng: Generator) -> Array:
        """Mostly by the rate of new failures: an instant whose design point has not moved adds none."""
        local = self.local
        count = max(8, min(128, 2**22 // max(self.instants, self.problem.dimension)))
        jumps = (
            np.diff(local.latents(rng.standard_normal((count, self.problem.dimension))), axis=1) ** 2
        ).mean(axis=2)
        processes = self.shifts[:, :, local.static :]
        moved = (np.diff(self.shifts, axis=1) ** 2).sum(axis=2) + (
            np.abs(processes[:, 1:] * processes[:, :-1]) * jumps.T
        ).sum(axis=2)
        novelty = np.minimum(1.0, np.sqrt(moved))
        rates = self.masses * np.hstack(
            [np.full((len(moved), 1), 0.02 if timeline.follows_survival else 1.0), novelty]
        )
        return 0.85 * rates / max(rates.sum(), 1e-300) + 0.15 * self.masses / self.masses.sum()


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """Ends with an unfinished estimate if the checks fail."""
    timeline = problem.timeline
    assert timeline is not None and timeline.local is not None
    local, instants = timeline.local, len(timeline.times)
    few = np.unique(np.linspace(0, instants - 1, 5).astype(int))
    timeline.margins(rng.standard_normal((affordable(problem, 64, 5), problem.dimension)), few, plain=True)

    small = _AnyInstant(problem, local, instants)
    cov = max(goal.cov, 0.02)
    carried = static.quietly(static.resumed(small, goal, cov, rng))
    fitter = carried or ProposalFitter(small, cov, rng)
    stage = None if carried else static.quietly(static.explore(fitter, splitting.start(small, 256, rng)))
    families = _Families(problem, local, instants)
    for mode in range(problem.modes) if 1 < problem.modes <= _FAMILIES // 2 else [WHOLE]:
        families.descend(0.02 * rng.standard_normal(local.dimension), mode)
    if stage and not len(fitter.anchors) and not len(families.masses):
        bound = min(1.0, instants * splitting.run_of(stage).bound)
        yield Estimate(
            NAME, interval=(0.0, bound), finished=True, checks=("No search found a failure at any instant.",)
        )
        return
    if len(fitter.anchors):
        if carried:
            fitter.round(2 * ROUND)
        if not (carried or static.quietly(static.settle(fitter, stage))) or not len(fitter.pool):
            return
        seen: Failures = fitter.pool.failures()
        if not families.cover(*small.split(seen.points), seen.weights, goal.cov / 3):
            return
    for estimate in _sample(problem, timeline, families, goal, rng):
        yield replace(
            estimate, warm_start=CarriedDensity(fitter.density.guide) if len(fitter.density) else None
        )


def _sample(
    problem: Problem, timeline: Timeline, families: _Families, goal: Goal, rng: Generator
) -> Iterator[Estimate]:
    local, instants = families.local, families.instants
    weights = families.weights(timeline, rng)
    weights /= weights.sum()
    with np.errstate(divide="ignore"):
        offsets = np.log(weights) - (families.shifts**2).sum(axis=2) / 2
    cumulative = np.cumsum(weights.ravel())

    def draw(count: int) -> tuple[Array, Array, Array]:
        family, instant = np.divmod(
            np.minimum(np.searchsorted(cumulative, rng.random(count)), weights.size - 1), instants
        )
        u = rng.standard_normal((count, problem.dimension)) + local.lift(
            families.shifts[family, instant], instant
        )
        return u, local.latents(u), instant

    def log_ratio(u: Array, latents: Array) -> Array:
        logs = np.full(len(u), -np.inf)
        for shifts, offset in zip(families.shifts, offsets):
            exponents = u[:, : local.static] @ shifts[:, : local.static].T + np.einsum(
                "pkn,kp->nk", latents, shifts[:, local.static :]
            )
            logs = np.logaddexp(logs, log_sum(exponents + offset))
        return logs

    most = max(8, 2**21 // max(instants * max(1, local.dimension - local.static), problem.dimension))
    u, latents, _ = draw(affordable(problem, min(_PILOT, 4 * most), instants))
    scanner = Scanner(timeline, u, latents, cheap_calls=problem.cheap)
    tally, start = Tally(float(families.masses.max())), problem.meter.calls
    checks = (
        f"The sampling density follows {len(weights)} famil{'y' if len(weights) == 1 else 'ies'} of design "
        f"points over {instants} instants, and P comes from fresh, independent paths.",
        "Failing points from an independent search at random instants showed no missed region that matters.",
    )
    while tally.count * goal.cov**2 < splitting.work(min(tally.unit, 0.1)) or tally.count < 2000:
        each = 1.2 * (problem.meter.calls - start) / tally.count if tally.count else problem.calls_per_sample
        size = min(static.next_size(tally, goal.cov, 0.0), most)
        u, latents, aimed = draw(affordable(problem, size, each))
        table, factors = scanner.scan(u, latents, aimed, rng)
        rows = np.flatnonzero(factors)
        rows = rows[timeline.survival(u[rows]) <= 0]
        # After a window opens, a path's worst instant may lie before it, which a scan does not look for.
        summary = None if timeline.follows_survival else PathHistory.of(table[rows], timeline.ranks)
        ratios = np.exp(-log_ratio(u[rows], latents[:, :, rows]))
        tally.add(len(u), u[rows], table[rows].min(axis=1), factors[rows] * ratios, summary)
        done = static.enough(tally, goal.cov)
        if tally.count >= 128 and tally.total > 0:
            yield replace(
                tally.estimate(NAME), finished=done, checks=checks, time_grids=scanner.levels(problem.cost)
            )
        if done:
            return
