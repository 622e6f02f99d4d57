"""The margins of a path after it has failed, when its states may run into a bound, or leave the numbers.

Neither change below alters whether, or when, a path first fails.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rareflow.compiler.program.program import Pick
from rareflow.compiler.program.runtime import SampleBatch
from rareflow.problem import Array

# A margin that stops at 0 itself, as at a bound, is taken to have been heading for this share of its first.
_OVERSHOOT = 0.25


class Aftermath:
    """A program's outputs as the event has them, and the way back. Given only those, it changes nothing."""

    def __init__(
        self,
        outputs: list[Array],
        in_time: Sequence[bool] = (),
        ages: Array | None = None,
        asked: SampleBatch | None = None,
    ) -> None:
        """The first outputs are modes, and those `in_time` have all instants. `asked` picks among those."""
        self._asked, self._whole = asked, list(outputs)
        timed = [position for position, has_instants in enumerate(in_time) if has_instants]
        self._wears = {
            position: None if ages is None else _Wear(outputs[position], ages) for position in timed
        }
        for position, wear in self._wears.items():
            self._whole[position] = wear.margins if wear else outputs[position]
        self._whole[: len(in_time)] = _forgiven(self._whole[: len(in_time)], in_time)
        self.outputs = [Pick()(asked, own) if k in self._wears else own for k, own in enumerate(self._whole)]

    def backward(self, seeds: list[Array]) -> list[Array]:
        seeds = list(seeds)
        for position, wear in self._wears.items():
            if self._whole[position].shape[-1] == seeds[position].shape[-1]:
                (seed,) = Pick().backward(
                    seeds[position], self.outputs[position], self._asked, self._whole[position]
                )
                seeds[position] = wear.backward(seed) if wear else seed
        return seeds


def _forgiven(outputs: Sequence[Array], in_time: Sequence[bool]) -> list[Array]:
    """A NaN counts as no new failure, if the path has failed by then. Those `in_time` have all instants."""
    if not any(np.isnan(output.sum()) for output in outputs):
        return list(outputs)
    failed = np.zeros((1, 1), bool)
    for output, has_instants in zip(outputs, in_time):
        failed = failed | (output <= 0).reshape(
            -1, output.shape[-2] if has_instants else 1, output.shape[-1]
        ).any(axis=0)
    failed = np.logical_or.accumulate(failed)
    return [
        np.where(np.isnan(output) & (failed if has_instants else failed[-1]), np.inf, output)
        for output, has_instants in zip(outputs, in_time)
    ]


class _Wear:
    """For a margin that only ever falls: after failing at the age τ, it is its first value times ln(τ / age).

    A crack runs through its wall within a step or two. Its own margin then tells neither how early a path has
    failed, nor the way back to the limit state, and searches and sensitivities need both.
    """

    def __init__(self, margins: Array, ages: Array) -> None:
        """`margins` has the shape (..., instants, paths)."""
        self._shape, self.margins = margins.shape, margins
        table = margins.reshape(-1, *margins.shape[-2:])
        modes, paths = np.nonzero(~(table[:, -1] > 0) & (table[:, 0] > 0))
        curves = table[modes, :, paths]
        first = (curves <= 0).argmax(axis=1)
        is_after = np.arange(len(ages)) >= first[:, None]
        keeps_falling = np.where(is_after[:, 1:], ~(curves[:, 1:] > 0), np.diff(curves) <= 0).all(axis=1)
        worn = np.flatnonzero(keeps_falling & (first > 0) & np.isfinite(curves[:, 0]))
        self._modes, self._paths, self._first = modes[worn], paths[worn], first[worn]
        if not len(worn):
            return
        curves, first, rows = curves[worn], first[worn], np.arange(len(worn))
        self._start, before, failed = curves[:, 0], curves[rows, first - 1], curves[rows, first]
        after = np.where(failed == 0, -_OVERSHOOT * self._start, np.maximum(failed, -self._start))
        step = ages[first] - ages[first - 1]
        age = ages[first - 1] + step * before / (before - after)
        # Of ln τ, by the margins just before and just after it.
        self._slopes = step / age / (before - after) ** 2 * [-after, before * (after == failed)]
        self._is_after = is_after[worn]
        self._logs = np.minimum(np.log(age[:, None] / np.maximum(ages, age[:, None])), 0.0)
        table = table.copy()
        table[self._modes, :, self._paths] = np.where(
            self._is_after, self._start[:, None] * self._logs, curves
        )
        self.margins = table.reshape(margins.shape)

    def backward(self, adjoint: Array) -> Array:
        if not len(self._modes):
            return adjoint
        table = adjoint.reshape(-1, *self._shape[-2:]).copy()
        own, rows = table[self._modes, :, self._paths], np.arange(len(self._modes))
        later = np.where(self._is_after, own, 0.0)
        own = own - later
        own[:, 0] += (later * self._logs).sum(axis=1)
        for instants, slopes in zip((self._first - 1, self._first), self._slopes):
            own[rows, instants] += later.sum(axis=1) * self._start * slopes
        table[self._modes, :, self._paths] = own
        return table.reshape(adjoint.shape)
