"""The search, and true calls round any surprise: for what a smooth surface would only seem to fit."""

from __future__ import annotations

from functools import partial

import numpy as np

from rareflow.estimators.design_points.descent import squared_distances
from rareflow.estimators.importance import edges
from rareflow.estimators.surrogate.density import Outlook
from rareflow.estimators.surrogate.emulator import REACH, Unlearnable
from rareflow.estimators.surrogate.learner import Learner
from rareflow.estimators.surrogate.search import Search
from rareflow.problem import Array, is_measured

# So many of the failures that the surrogate had ruled out are probed, the nearest first. That is repeated, up
# to so often, round any failure that it puts so many standard deviations away.
_PROBED, _REPEATS, _SUSPECT = 3, 3, 1.5
# So many of the failures that lie furthest from any other are looked at, each with so many neighbours. Beyond
# a flat limit state half of those fail too, and round a spike fewer than this share.
_LONELIEST, _NEIGHBOURS, _LONELY_SHARE = 32, 48, 0.2
# An inherited failure is probed if a plane gives it this share of the margin at the origin, unless it reaches
# that share of the way to the centre of an audited region.
_OFF_TREND, _IN_REGION = 0.5, 0.6
# A run looks for a jump so often at most. Each time it closes in on the limit state in so many rounds of so
# many calls, which shorten the way 36 times. A jump is left if that share of the change remains.
_JUMP_TESTS, _ROUNDS, _CALLS, _REMAINING = 2, 2, 5, 0.25
# So many calls, and so many centres of regions, are tested for a step, if it could be this share of the
# margin at the origin.
_TESTED_FOR_STEPS, _TESTED_CENTRES, _LEAST_STEP = 4, 2, 0.06
# Ramps are sought on so many rays, from this share of a failing draw on, with so many bisections.
_RAYS, _INNERMOST, _BISECTIONS = 128, 0.5, 8
# A *ramp* is what the margin falls by across this share of the radius, beyond its fall on either side. It is
# misplaced if a true margin on it is off by the second share of that, or by more than it may be.
_RAMP_WIDTH, _MISPLACED = 0.15, 0.25
# A smooth ramp, or the wall of a thin region, is in place after so many corrections.
_MOST_MISPLACED = 2
# A process that has met a step is unsure of the margin along some way by over this share of its fall.
_ROUGH = 0.01
_STEP = "the margin has a step"
_UNFORESEEN = "the solver kept failing where the surrogate had ruled that out"


class Probes:
    def __init__(self, learner: Learner, search: Search, audited: Array) -> None:
        """`audited` has the centres of the regions of failure in an earlier run's audit."""
        self._learner, self._search, self._audited = learner, search, audited
        self.is_cut_short = False
        self._jump_tests, self._misplaced, self._has_searched = 0, 0, False

    def search(self, probability: float, room: float) -> bool:
        """Make the calls that are missing of a search, and follow what they find. False if there are none.

        The budget has `room` for so many.
        """
        learner, emulator, calls = self._learner, self._learner.emulator, len(self._learner.points)
        points = self._search.points(probability, learner.searched)
        if len(points) > room:
            self.is_cut_short, points = True, points[: max(int(room), 0)]
        if len(points):
            variants = self._variants(points, probability)
            foreseen = emulator.predict(variants)
            learner.call("search", points)
            emulator.learn()
            rows = np.flatnonzero(foreseen.overlooks(emulator.predict(variants).margins))
            self._discover(variants[rows[np.unique(rows % len(points), return_index=True)[1]]])
        if not self._has_searched:
            # The first surrogate came from these calls, so none of them could surprise it.
            first = np.vstack([learner.points[: learner.first_calls], learner.inherited])
            self._discover(self._lonely(self._variants(first, probability)))
            self._discover(self._off_the_trend(self._variants(learner.inherited, probability)))
        self._has_searched = True
        self.follow_discoveries()
        return len(learner.points) > calls

    def _variants(self, points: Array, probability: float) -> Array:
        return np.concatenate(self._search.variants(points, probability))

    def _discover(self, points: Array) -> None:
        self._learner.discoveries = np.unique(np.vstack([self._learner.discoveries, points]), axis=0)

    def _off_the_trend(self, points: Array) -> Array:
        """Failures that a plane through the safe ones does not foretell, in no region that was audited."""
        margins = self._learner.emulator.predict(points).margins
        is_safe, columns = (
            (margins > 0) & is_measured(margins),
            np.column_stack([np.ones(len(points)), points]),
        )
        if not is_safe.any():
            return points[:0]
        trend = np.linalg.lstsq(columns[is_safe], margins[is_safe], rcond=None)[0]
        audited = (points @ self._audited.T > _IN_REGION * (self._audited**2).sum(axis=1)).any(axis=1)
        rows = np.flatnonzero((margins <= 0) & ~audited & (columns @ trend > _OFF_TREND * trend[0]))
        return points[rows[np.argsort(-columns[rows] @ trend)[:_PROBED]]]

    def _lonely(self, points: Array) -> Array:
        """Those that the surrogate has failing, and few of their neighbours."""
        emulator, active = self._learner.emulator, self._learner.survey.active
        points = points[emulator.predict(points).margins <= 0]
        points = points[np.unique(points[:, active], axis=0, return_index=True)[1]]
        gaps = squared_distances(points[:, active], points[:, active]) + np.diag(np.full(len(points), np.inf))
        points = points[np.argsort(-gaps.min(axis=1, initial=np.inf))[:_LONELIEST]]
        if not len(points):
            return points
        fails = emulator.predict(self._search.far_around(points, _NEIGHBOURS)).margins <= 0
        return points[fails.reshape(len(points), _NEIGHBOURS).mean(axis=1) < _LONELY_SHARE]

    def follow_discoveries(self) -> None:
        """A process can fit a lone failure by a spike, and be sure of all round it."""
        learner = self._learner
        centres = learner.discoveries
        for _ in range(_REPEATS):
            if not len(centres):
                break
            points = self._search.around(centres[np.argsort(np.linalg.norm(centres, axis=1))[:_PROBED]])
            foreseen = learner.emulator.predict(points)
            margins = learner.call("search", points)
            if foreseen.overlooks(margins).any():
                raise Unlearnable(_UNFORESEEN)
            learner.emulator.learn()
            centres = points[foreseen.overlooks(margins, _SUSPECT)]
        if len(centres):
            raise Unlearnable(_UNFORESEEN)
        learner.discoveries = centres

    def doubts_flanks(self, outlook: Outlook) -> bool:
        """A process takes a step in the flank of a region for a ramp or for roughness, and is too sure.

        True if it has misplaced a ramp or overlooked a failure, and has learnt the calls that showed it.
        """
        least = _LEAST_STEP * abs(np.nan_to_num(self._predicted(0 * outlook.points[:1])[0]))
        if (row := self._off_the_ramp(outlook, least)) is not None:
            self._misplaced += 1
            if self._misplaced > _MOST_MISPLACED:
                raise Unlearnable(_STEP)
            self._close_in_from(row)
            self._learner.emulator.learn(refit=True)
            return True
        if not self._search.is_exhaustive and self._has_rough_step(outlook.centres, least):
            raise Unlearnable(_STEP)
        if not len(self._learner.discoveries):
            return False
        self._learner.emulator.learn()
        self.follow_discoveries()
        return True

    def _predicted(self, points: Array) -> Array:
        margins = self._learner.emulator.predict(points.reshape(-1, points.shape[-1])).margins
        return np.where(is_measured(margins), margins, np.nan).reshape(points.shape[:-1])

    def _off_the_ramp(self, outlook: Outlook, least: float) -> int | None:
        """Hardly a draw is in doubt where the predicted limit state lies on a ramp, so it is called.

        Returns the row of a call that shows the ramp to be misplaced.
        """
        points = outlook.failures.thinned(_RAYS).points if outlook.failures else outlook.points[:0]
        points = points[self._predicted(_INNERMOST * points) > 0]
        if not len(points):
            return None
        _, failing = edges.narrowed(self._predicted, _INNERMOST * points, points, _BISECTIONS)
        along = self._predicted(np.multiply.outer(1 + _RAMP_WIDTH * np.arange(-1.5, 2), failing))
        before, across, behind = -np.diff(along, axis=0)
        heights = np.nan_to_num(across - np.maximum(before, behind))
        rows = np.flatnonzero(heights > least)
        rows = rows[np.argsort(-heights[rows])[:_TESTED_FOR_STEPS]]
        if not len(rows):
            return None
        foreseen, first = self._learner.emulator.predict(failing[rows]), len(self._learner.points)
        errors = np.abs(self._learner.call("search", failing[rows]) - foreseen.margins)
        excess = np.nan_to_num(errors - np.minimum(_MISPLACED * heights[rows], REACH * foreseen.spreads))
        return first + int(excess.argmax()) if excess.max() > 0 else None

    def _has_rough_step(self, centres: Array, least: float) -> bool:
        """Between the rays of the regions and the calls whose margins lie furthest below those there."""
        learner, true = self._learner, partial(self._learner.call, "search")
        points, margins, feet = learner.points, learner.margins, edges.feet_of(learner.points, centres)
        rows = self._steepest(feet, points, margins, least, _TESTED_FOR_STEPS)
        starts, ends, margins = feet[rows], points[rows], margins[rows]
        # A centre may itself lie behind a step, and the ways from its ray then cross none.
        feet = edges.feet_of(centres, centres[[np.linalg.norm(centres, axis=1).argmin()]])
        rows = self._steepest(feet, centres, self._predicted(centres), least, _TESTED_CENTRES)
        starts, ends = np.vstack([starts, feet[rows]]), np.vstack([ends, centres[rows]])
        falls = self._predicted(starts) - self._predicted(ends)
        if not (learner.emulator.predict((starts + ends) / 2).spreads > _ROUGH * falls).any():
            return False
        margins = np.append(margins, true(centres[rows])) if len(rows) else margins
        return bool(edges.has_step(true, starts, ends, margins).any())

    def _steepest(self, starts: Array, ends: Array, margins: Array, least: float, count: int) -> Array:
        """The ways along which the margin falls most, to these margins at their ends."""
        falls = np.where(is_measured(margins), self._predicted(starts) - margins, 0.0)
        rows = np.flatnonzero(falls > least)
        # A step that is predicted is one of the formulas round the solver, and so exact.
        rows = rows[~edges.has_step(self._predicted, starts[rows], ends[rows], self._predicted(ends[rows]))]
        return rows[np.argsort(-falls[rows])[:count]]

    def rule_out_jump(self) -> None:
        """A process fits a jump by a ramp so steep that hardly a draw is in doubt, and so audited."""
        learner = self._learner
        jolt, learner.jolt = learner.jolt, None
        if jolt is not None and self._jump_tests < _JUMP_TESTS:
            self._jump_tests += self._close_in_from(jolt)

    def _close_in_from(self, row: int) -> bool:
        """On the limit state, from one call to the nearest with the other outcome. False if there is none."""
        learner = self._learner
        fails = learner.margins <= 0
        others = np.flatnonzero((fails != fails[row]) & is_measured(learner.margins))
        if not len(others):
            return False
        rows = [row, others[np.linalg.norm(learner.points[others] - learner.points[row], axis=1).argmin()]]
        ends, margins = learner.points[rows], learner.margins[rows]
        least = _REMAINING * np.ptp(margins)
        for _ in range(_ROUNDS):
            line = np.linspace(ends[0], ends[1], _CALLS + 2)
            margins = np.concatenate([margins[:1], learner.call("search", line[1:-1]), margins[1:]])
            first = int(np.flatnonzero(np.diff(margins <= 0))[0])
            ends, margins = line[first : first + 2], margins[first : first + 2]
            if np.ptp(margins) < least:
                return True
        raise Unlearnable("the margin jumps at the limit state")
