"""Learns a sampling density on a coarse level, carries it up, and checks it on the first trusty one."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import TypeVar

import numpy as np

from rareflow.estimators import monte_carlo
from rareflow.estimators.design_points import descent
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.importance.fitter import Round
from rareflow.estimators.importance.learning import Learning, carried_density, quietly
from rareflow.estimators.multilevel.screened.agreement import Agreement, sees_all_modes
from rareflow.estimators.splitting import splitting
from rareflow.problem import Estimate, Goal, Problem

# Learning takes some ten thousand calls. It starts on the finest level that costs at most this share of the
# finest of all, or else on the coarsest.
_EXPLORED_COST = 1 / 200
# Checks on a cheap level are made for this share of the target error, as a region may grow on finer ones.
STRICTNESS = 0.5
# The draws that refit the density on the level of its checks. Below a target of about 0.04 they
# grow as its inverse, times that many batch units, up to twice as many.
PILOT, _PILOT_UNITS_BY_COV = 192, 0.25
# Past this relative variance of a draw, a density from the coarse levels is trained again on the finest.
POOR_WORK = 8.0
# So many rounds may adapt it first, until over this share of a round fails. Coarse levels that are far off.
REFITS, _GOOD_SHARE = 4, 0.15
# If at most this share of a round fails on a middle level, the density has lost the set, and that level is
# explored afresh. Coarse levels that fail far more often.
LOST_SHARE = 0.05
# The fewest and the most draws on a middle level.
_MIDDLE_ROUND = (128, 2048)
# About how many gradients move one design point to the next level.
_GRADIENTS_A_MOVE = 4

Level = TypeVar("Level", bound=Problem)


def from_explored(levels: Sequence[Level]) -> list[Level]:
    """The level on which learning starts, and the finer ones."""
    cheap = [level for level in levels if level.sample_cost <= _EXPLORED_COST * levels[-1].sample_cost]
    return list(levels[levels.index(cheap[-1]) :] if cheap else levels)


class Ladder:
    """The levels from the one that is explored to the finest, and the density as far as it has come."""

    def __init__(
        self, levels: list[Problem], probe: WideSample, goal: Goal, rng: np.random.Generator
    ) -> None:
        self.levels = from_explored(levels)
        self._agreement, self._goal, self._rng = Agreement(self.levels, probe), goal, rng
        self._learning: Learning | None = None

    def guide(self, cov: float) -> Learning | None:
        """A density that has passed its checks on the cheapest level that stands for the finest, if any."""
        for level in filter(self._agreement.sees_all_regions, self.levels[:-1]):
            scratch = level is self.levels[0] and not carried_density(level, self._goal)
            learning = self.carried_to(level, STRICTNESS * cov)
            if learning is None or not (scratch or quietly(refit(learning, self._agreement.probe_on(level)))):
                return None
            probe = self._agreement.probe_on(self.levels[-1])
            if sees_all_modes(learning, self.levels[-1], probe.points[probe.margins <= 0]):
                return learning
        return None

    def carried_to(self, level: Problem, cov: float) -> Learning | None:
        """A density for this level, which has been checked there only if it is the first."""
        below, rungs = self._learning, self.levels[: self.levels.index(level) + 1]
        if below is not None:
            self._learning = learn(rungs[rungs.index(below.problem) :], cov, self._rng, below)
        elif learnt := carried_density(level, self._goal):
            level.calibrate(self._rng)
            self._learning = Learning(level, cov, self._rng)
            self._learning.fitter.resume(learnt)
        else:
            self._learning = learn(rungs, cov, self._rng)
        return self._learning


def learn(
    ladder: list[Problem], cov: float, rng: np.random.Generator, first: Learning | None = None
) -> Learning | None:
    """A density for the last level, not yet tried there. Only that level needs the full precision."""
    finest, rough = ladder[-1], max(cov, tuning.USUAL_COV)
    if len(ladder) == 1:
        return _explored(finest, cov, rng)
    learning, flat = first or _explored(ladder[0], rough, rng), False
    for level in ladder[1:-1]:
        if learning is None:
            break
        flat |= learning.fitter.descents.bisected
        if len(learning.state.design_points) and not flat and _calls_to_move(learning, finest) <= PILOT:
            # Its design points can go to the finest level in one step.
            break
        learning = _carried(learning, level, finest, rough, rng)
        drawn = learning.fitter.round(
            int(np.clip(PILOT / 2 * finest.sample_cost / level.sample_cost, *_MIDDLE_ROUND))
        )
        if np.mean(drawn.margins <= 0) <= LOST_SHARE:
            learning = _explored(level, rough, rng)
    return learning and _carried(learning, finest, finest, cov, rng)


def _explored(level: Problem, cov: float, rng: np.random.Generator) -> Learning | None:
    """A density learnt from scratch and checked. Its estimates may be of a coarse level, so none is shown."""
    learning = Learning(level, cov, rng)
    climbed = quietly(learning.explore(splitting.start(level, monte_carlo.FIRST_WAVE, rng)))
    return learning if len(learning.state) and quietly(learning.settle(climbed.reached)) else None


def _calls_to_move(learning: Learning, level: Problem) -> int:
    return _GRADIENTS_A_MOVE * len(learning.state) * descent.calls_per_slope(level)


def _carried(
    previous: Learning, level: Problem, finest: Problem, cov: float, rng: np.random.Generator
) -> Learning:
    learning = Learning(level, cov, rng)
    cheap = _calls_to_move(previous, level) * level.sample_cost <= 2 * PILOT * finest.sample_cost
    # The check on the finest level needs tangent planes, and would pay more to find them afresh.
    learning.fitter.resume(previous.state.learnt(), descend=cheap or level is finest)
    return learning


def refit(
    learning: Learning, probe: WideSample, in_full: bool = False
) -> Generator[Estimate, None, Round | None]:
    """Adapt the density to its level, and check it there. Returns a pilot, if it passes.

    Unless `in_full`, a good density passes on this probe alone.
    """
    state, fitter = learning.state, learning.fitter
    size = int(np.clip(tuning.BATCH_UNIT * round(_PILOT_UNITS_BY_COV / state.cov), PILOT, 2 * PILOT))
    for _ in range(REFITS):
        pilot = fitter.round(size)
        yield learning.interim()
        if pilot.hits > _GOOD_SHARE * size and state.work < POOR_WORK:
            break
        fitter.improve(pilot.hits, size)
    if not len(state.failing):
        return None
    missed = learning.checks.hunt([probe])
    if missed <= tuning.CHECK_SLACK * state.negligible and state.work <= POOR_WORK and not in_full:
        return pilot
    return (yield from retrained(learning, size))


def retrained(learning: Learning, size: int) -> Generator[Estimate, None, Round | None]:
    """The coarse levels were a poor guide, so train and check on this one."""
    passed = yield from learning.settle()
    return learning.fitter.round(size) if passed else None
