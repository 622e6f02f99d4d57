"""Straight lines between the points of a table, on linear or logarithmic scales."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rareflow.distributions.numerics.tails import Real
from rareflow.errors import ModelError, did_you_mean

# For each scale, whether the table's x is logarithmic, and whether its y.
SCALES = {"linear": (False, False), "logx": (True, False), "logy": (False, True), "loglog": (True, True)}


def chosen_word(key: str, word: object, words: tuple[str, ...]) -> str:
    if not isinstance(word, str) or word not in words:
        *most, last = (f'"{each}"' for each in words)
        raise ModelError(
            "arguments", f"{key}= is {', '.join(most)} or {last}", did_you_mean(str(word), words)
        )
    return word


class Segment(NamedTuple):
    """The line that serves each point. Beyond the table, that is the first or the last."""

    # That of its left end.
    index: Real
    # How far along it the point lies: from 0 to 1, within the table.
    share: Real
    width: Real

    def ends(self, table: Real) -> tuple[Real, Real]:
        return _entries(table, self.index), _entries(table, self.index + 1)

    def value(self, table: Real) -> Real:
        left, right = self.ends(table)
        # Exact at both ends, and level at infinity where the line is.
        inside = np.where(self.share == 1, right, left + self.share * (right - left))
        return np.where((left == right) & ~np.isnan(self.share), left, inside)

    def slope(self, table: Real) -> Real:
        left, right = self.ends(table)
        return (right - left) / self.width


def segment_of(x: Real, knots: Real) -> Segment:
    """The `knots` rise along their last axis, and their other axes broadcast against x."""
    if knots.size == knots.shape[-1]:
        index = np.searchsorted(knots.ravel()[1:-1], x, side="right")
    else:
        index = (knots[..., 1:-1] <= np.expand_dims(x, -1)).sum(axis=-1)
    left, right = _entries(knots, index), _entries(knots, index + 1)
    return Segment(index, (x - left) / (right - left), right - left)


def _entries(table: Real, index: Real) -> Real:
    if table.size == table.shape[-1]:
        return table.ravel()[index]
    shape = np.broadcast_shapes(table.shape[:-1], np.shape(index))
    whole = np.broadcast_to(table, (*shape, table.shape[-1]))
    return np.take_along_axis(whole, np.broadcast_to(index, shape)[..., None], -1)[..., 0]
