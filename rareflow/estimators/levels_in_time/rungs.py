"""Each level's margin at the instants of the finest, so that levels can be compared as static ones are."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rareflow.estimators.time_variant.any_instant import AnyInstant
from rareflow.estimators.time_variant.families import Families
from rareflow.problem import Array, InstantSpace, Problem, Timeline


class LevelSpace(InstantSpace):
    """The finest level's paths, with the margins of a level, which need not read all of their processes."""

    def __init__(self, own: Timeline, finest: Timeline) -> None:
        assert own.local is not None and finest.local is not None
        self._own, self._finest = own.local, finest.local
        self.static, self.dimension = finest.local.static, finest.local.dimension

    def latents(self, u: Array) -> Array:
        return self._finest.latents(u)

    def lift(self, shifts: Array, instants: Array) -> Array:
        return self._finest.lift(shifts, instants)

    def margin(self, y: Array, instants: Array, mode: Array | None = None) -> Array:
        return self._own.margin(y, instants, mode)

    def gradient(self, y: Array, instants: Array, mode: Array | None = None) -> tuple[Array, Array]:
        return self._own.gradient(y, instants, mode)


class Rung(AnyInstant):
    """A level at a random instant. Widened samples of it meet all instants alike, and not mostly the ends."""

    def __init__(self, level: Problem, finest: Timeline, coarser: list[Rung]) -> None:
        assert level.timeline is not None
        self._of_level, self._instants = level, len(finest.times)
        super().__init__(Families(level, LevelSpace(level.timeline, finest), self._instants), level.modes)
        self.levels = [*coarser, self]

    def families(self) -> Families:
        """Empty ones, on this level."""
        return Families(self._of_level, self.space, self._instants)

    def split(self, u: Array) -> tuple[Array, Array]:
        # Folded at each whole number, a normal is uniform to within 2%.
        share = 1 - np.abs(1 - u[:, -1] % 2)
        return u[:, :-1], np.minimum(share * self._instants, self._instants - 1).astype(int)

    def joined(self, points: Array, instants: Array) -> Array:
        return np.column_stack([points, (instants + 0.5) / self._instants])


def rungs_of(problem: Problem, chosen: Sequence[int] | None) -> list[Rung]:
    """The finest level, after those that are cheaper and read each process at the current instant alone."""
    assert problem.timeline is not None
    rungs: list[Rung] = []
    for level in problem.levels:
        helps = level.cost < problem.cost and level.timeline and level.timeline.local
        if level is problem or (helps and (chosen is None or level.level in chosen)):
            rungs.append(Rung(level, problem.timeline, rungs))
    return rungs
