"""The search of FORM and SORM: all design points that count, each confirmed, with its tangent planes."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.design_points import descent, half_spaces, steps
from rareflow.estimators.design_points.confirmation import confirmed
from rareflow.estimators.design_points.differences import NoiseMap, Slopes
from rareflow.estimators.design_points.half_spaces import Cell
from rareflow.estimators.design_points.precision import BY_DIFFERENCES, EXACT, OWN_GRADIENT, Precision
from rareflow.problem import WHOLE, Array, Margin, Problem, is_defined

# A measurement of noise holds along its own line. Beyond that the output may pass a power of ten, and have
# ten times the rounding. That does no harm to gradients with less than this tilt, so theirs holds farther.
_SAME_NOISE, _HARMLESS_TILT, _SAME_HARMLESS_NOISE = 0.15, 1e-3, 1.5
# A search goes on if the noise at its end changes its step by more than this factor. It does so, and a
# confirmation is repeated, only so often.
_OTHER_STEP, _MOST_RESUMPTIONS = 1.5, 3
# So often may a search find a plateau before its other flat spots are taken for plateaus too.
_NOISE_TRIES = 3
# FORM's answer is the design point itself, so a search may take longer than one that centres a density.
# Differences never settle at a corner, though, and a solver's are dear.
_ITERATIONS, _SOLVER_ITERATIONS = 60, 25
# The first start lies about so far from the origin, which may be a saddle with no slope.
_BESIDE_ORIGIN = 0.02
# The other starts lie at these radii by turns, which bracket the β of practice.
_NEAR, _FAR = 3.0, 6.0

# The first round of starts. Behind a solver with over _MANY_INPUTS, gradients are dear, and it is smaller.
_FIRST_STARTS, _FIRST_DEAR_STARTS, _MANY_INPUTS = 8, 4, 10
# One input's own tail can hide a steep mode. So with up to so many inputs, both ends of each axis are
# starts too: with formulas, and with a solver.
_MOST_AXES, _MOST_SOLVER_AXES = 5, 2
# The starts double until a round adds less than this share to P, which is little beside FORM's own error.
_NEGLIGIBLE_GAIN = 0.01
# Of many equal design points, as a k-of-n system has, one round can miss some by chance. So with formulas
# the starts also double until there are so many for each point of the most crowded mode.
_STARTS_PER_POINT = 12
# The most starts over all modes, which bounds the time: with formulas, and with a solver.
_MOST_STARTS, _MOST_SOLVER_STARTS = 4000, 64
# A design point with a smaller share of P is no base for starts with a further load.
_FAINTEST_BASE = 1e-3

# The share of its start by which a leaning search shifts its first gradients, iteration by iteration; and
# ever after, so that ties between modes still break towards the start.
_LEANINGS, _LAST_LEANING = (0.0, 0.3, 0.3, 0.1, 0.1, 0.03), 1e-9


class FormSearch:
    """The design points found so far, each with its mode."""

    def __init__(self, problem: Problem, rng: Generator) -> None:
        self.problem, self.rng = problem, rng
        self.precision = EXACT if problem.exact else BY_DIFFERENCES
        # The first step of a search leads to about the design point, where the noise matters.
        self.noise = NoiseMap(problem.dimension, _NOISE_TRIES, patience=1)
        # If the origin fails, the design points are the nearest safe ones, and β is negative.
        self.sign = 1.0 if problem.margin(np.zeros((1, problem.dimension)))[0] > 0 else -1.0
        self.modes = np.arange(problem.modes) if problem.modes > 1 and self.sign > 0 else np.array([WHOLE])
        self.cells: list[tuple[int, Cell]] = []
        # Where searches ended on the limit state, but no tangent plane would hold still.
        self.unconfirmed: list[tuple[int, Array]] = []
        # Whether any start reached the limit state, and the least distance of a point that gave no number.
        self.met, self.nearest_fault = False, math.inf
        self._mass = 0.0
        # Whether a solver's own gradient turned out wrong after the search had begun to follow it.
        self.misled = False

    def from_origin(self) -> None:
        dimension = self.problem.dimension
        self._start_from(_BESIDE_ORIGIN * self.rng.standard_normal((1, dimension)) / math.sqrt(dimension))

    def from_elsewhere(self, starts: int | None) -> bool:
        """Search from so many starts in all, or else from ever more. False if the last still added to P."""
        cheap, dimension = self.problem.cheap, self.problem.dimension
        most = (_MOST_STARTS if cheap else _MOST_SOLVER_STARTS) // len(self.modes)
        first = _FIRST_STARTS if cheap or dimension <= _MANY_INPUTS else _FIRST_DEAR_STARTS
        spent = min(starts or first, most)
        if spent < 2:
            return True
        points = self._scattered(spent - 1)
        if starts is None and dimension <= (_MOST_AXES if cheap else _MOST_SOLVER_AXES):
            points = np.vstack([points, _FAR * np.eye(dimension), -_FAR * np.eye(dimension)])
        gain = self._start_from(points)
        if starts is not None:
            return True
        while 2 * spent <= most and (gain > _NEGLIGIBLE_GAIN or self._is_crowded(spent)):
            gain = self._start_from(self._scattered(spent), leaning=True)
            spent *= 2
        if self.problem.stepped:
            self._leave_atoms(most)
        return gain <= _NEGLIGIBLE_GAIN

    def _leave_atoms(self, most: int) -> None:
        """Where a load is absent, it has no slope. So start from there with it present, load by load."""
        # The loop also meets the cells that it adds.
        for _, cell in self.cells:
            starts = steps.starts_off_atoms(cell)[:most]
            if len(starts) and half_spaces.probability(cell) > _FAINTEST_BASE * self._mass:
                most -= len(starts)
                self._start_from(starts)

    def _is_crowded(self, starts: int) -> bool:
        """Whether some mode has too many design points for so many starts, where starts are cheap."""
        crowd = max(Counter(mode for mode, _ in self.cells).values(), default=0)
        return self.problem.cheap and crowd > 1 and starts < _STARTS_PER_POINT * crowd

    def _scattered(self, count: int) -> Array:
        """Random starts in opposite pairs, near and far by turns."""
        points = self.rng.standard_normal(((count + 1) // 2, self.problem.dimension))
        points *= np.resize([_NEAR, _FAR], (len(points), 1)) / np.linalg.norm(points, axis=1)[:, None]
        return np.vstack([points, -points])[:count]

    def slopes(self, modes: Array) -> Slopes:
        """Margins and gradients, signed so that the origin is safe. Points with no number are noted."""
        slopes = descent.slopes_of(self.problem, modes, self.noise)

        def signed(points: Array, rows: Array) -> tuple[Array, Array]:
            margins, gradients = slopes(points, rows)
            faults = np.linalg.norm(points[~is_defined(margins)], axis=1)
            self.nearest_fault = float(faults.min(initial=self.nearest_fault))
            return self.sign * margins, self.sign * gradients

        return signed

    def margin(self, mode: int) -> Margin:
        """One mode's margin, signed in the same way where it is a number."""

        def signed(points: Array) -> Array:
            margins = self.problem.margin(points, np.full(len(points), mode))
            return np.where(is_defined(margins), self.sign * margins, margins)

        return signed

    def _start_from(self, starts: Array, leaning: bool = False) -> float:
        """Search each mode from these points. Returns the new design points' share of the probability."""
        before, cells, unconfirmed = self._mass, len(self.cells), len(self.unconfirmed)
        owners, known = np.repeat(self.modes, len(starts)), self._points(None)
        starts = np.tile(starts, (len(self.modes), 1))
        # A gradient that is wrong only in some region would hide that region's design point. A start at the
        # origin or on an axis is no place to check it, as kinks lie there.
        generic = starts.all(axis=1) & (np.linalg.norm(starts, axis=1) > _NEAR / 2)
        if not self._gradient_holds(starts[generic], owners[generic]):
            return 0.0
        # One mode's design point is no reason to stop another's search.
        found = self._descend(
            starts, owners, known if len(self.modes) == 1 and not leaning else None, leaning
        )
        self.met |= bool(found.reached.any())
        for mode in self.modes.tolist():
            points = found.points[(owners == mode) & found.reached]
            for point in points[descent.distinct(points, self.precision.apart)]:
                if self._is_new(mode, point) and (cell := self._cell_near(mode, point)):
                    self.cells.append((mode, cell))
                    self._mass += half_spaces.probability(cell)
        ends = [(mode, cell.point) for mode, cell in self.cells[cells:]] + self.unconfirmed[unconfirmed:]
        if ends:
            modes, points = map(np.array, zip(*ends))
            self._gradient_holds(points, modes, beside=True)
        return 1 - before / self._mass if self._mass else 0.0

    def _gradient_holds(self, points: Array, modes: Array, beside: bool = False) -> bool:
        if self.problem.offers_gradient() and not self.problem.gradient_holds(points, modes, beside):
            self.misled = True
        return not self.misled

    def _descend(
        self, starts: Array, modes: Array, known: Array | None = None, leaning: bool = False
    ) -> descent.SearchEnds:
        slopes = _leaning(self.slopes(modes), starts) if leaning else self.slopes(modes)
        tilts = None if self.problem.exact else lambda points, rows: self.noise.tilts(points, modes[rows])
        iterations = _ITERATIONS if self.problem.exact else _SOLVER_ITERATIONS
        return descent.search(slopes, starts, self.precision.search, iterations, known, tilts=tilts)

    def _cell_near(self, mode: int, point: Array) -> Cell | None:
        """That of a new design point, where a search has ended."""
        slopes, margin = self.slopes(np.array([mode])), self.margin(mode)
        for _ in range(_MOST_RESUMPTIONS):
            point = self._allowing_for_noise(mode, point)
            if not self._is_new(mode, point):
                return None
            precision = self._precision_at(mode, point)
            cell = confirmed(slopes, margin, point, precision, self.rng)
            if cell is None:
                self.unconfirmed.append((mode, point))
                return None
            if not self._is_new(mode, cell.point):
                return None
            if not self.is_noisy(mode, point) or np.linalg.norm(cell.point - point) < precision.apart:
                break
            # It was confirmed with the tolerances of another place, which may be far too wide.
            point = cell.point
        return cell if cell and self._is_crossed(mode, cell) else None

    def _allowing_for_noise(self, mode: int, point: Array) -> Array:
        """Measure the noise where a search ended. If its steps did not suit that, it goes on."""
        for _ in range(0 if self.problem.exact else _MOST_RESUMPTIONS):
            used = self.noise.stencil(point, mode)
            holds = _SAME_NOISE if self.is_noisy(mode, point) else _SAME_HARMLESS_NOISE
            if self.noise.distance(point, mode) < holds:
                break
            self.noise.measure(self.margin(mode), point, mode)
            if 1 / _OTHER_STEP < self.noise.stencil(point, mode).step / used.step < _OTHER_STEP:
                break
            found = self._descend(point[None], np.array([mode]))
            if not found.reached[0]:
                break
            point = found.points[0]
        return point

    def is_noisy(self, mode: int, point: Array) -> bool:
        return self.noise.stencil(point, mode).tilt >= _HARMLESS_TILT

    def _precision_at(self, mode: int, point: Array) -> Precision:
        if self.problem.exact:
            return self.precision
        precision = OWN_GRADIENT if self.problem.offers_gradient() else self.precision
        precision = precision.under(self.noise.stencil(point, mode), point)
        return replace(precision, stencil=None) if self.problem.offers_gradient() else precision

    def _points(self, mode: int | None) -> Array:
        points = [cell.point for own, cell in self.cells if mode in (None, own)]
        return np.array(points).reshape(-1, self.problem.dimension)

    def _is_new(self, mode: int, point: Array) -> bool:
        known, apart = self._points(mode), np.array(self.precision.apart)
        if not self.problem.exact:
            # By the noise at the known points, since at this one it may not have been measured yet.
            apart = np.array([self._precision_at(mode, other).apart for other in known])
        return bool((np.linalg.norm(known - point, axis=1) > apart).all())

    def _is_crossed(self, mode: int, cell: Cell) -> bool:
        """Whether the margin changes its sign. It can touch 0 and turn back, as at a seam of `where`."""
        if len(cell.offsets) > 1:
            # The planes of a corner are only near the curved surfaces, and need not hold this close.
            return True
        beyond = cell.point + self._precision_at(mode, cell.point).crossing * cell.normals[0]
        return bool((self.problem.margin(beyond[None], np.array([mode]))[0] <= 0) == (self.sign > 0))


def _leaning(slopes: Slopes, starts: Array) -> Slopes:
    """Slopes whose next few tangent planes are taken a little towards the start.

    Else the first step forgets it, and every search of a k-of-n system ends at the same few corners.
    """
    leanings = iter(_LEANINGS)

    def leaning(points: Array, rows: Array) -> tuple[Array, Array]:
        shifts = next(leanings, _LAST_LEANING) * starts[rows]
        margins, gradients = slopes(points + shifts, rows)
        return margins - np.einsum("nd,nd->n", gradients, shifts), gradients

    return leaning
