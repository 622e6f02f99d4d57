"""Sets of points, each an array of shape (count, axes)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rareflow.problem import Array

_BLOCK = 1 << 21


def blocks(count: int, width: int) -> Iterator[slice]:
    """Cut `count` rows of `width` numbers so that temporary arrays stay small."""
    step = max(1, _BLOCK // max(1, width))
    return (slice(start, start + step) for start in range(0, count, step))


def product(axes: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def distinct(coordinates: Array) -> tuple[Array, Array]:
    """The sorted values, with those that differ only by rounding merged, and each input's place in them."""
    values, places = np.unique(coordinates, return_inverse=True)
    new = np.diff(values, prepend=-np.inf) > 2e-15 * np.abs(values).max(initial=0.0)
    return values[new], (np.cumsum(new) - 1)[places]


def locate(nodes: Array, points: Array) -> Array:
    """The index of each point among the nodes, or -1."""
    labels = np.zeros(len(nodes) + len(points), dtype=np.intp)
    for column in np.concatenate([nodes, points]).T:
        values, places = distinct(column)
        labels = np.unique(labels * len(values) + places, return_inverse=True)[1]
    index = np.full(len(labels), -1)
    index[labels[: len(nodes)]] = np.arange(len(nodes))
    return index[labels[len(nodes) :]]


def scatter(count: int, axes: int) -> Array:
    """Points that fill the unit cube evenly but irregularly (a Kronecker sequence)."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5, 7, 11, 13][:axes])) % 1


def thin(points: Array, count: int) -> Array:
    """At most `count` of the points. A fixed stride could fall on one line of a grid, so shuffle."""
    if len(points) <= count:
        return points
    if points.shape[1] == 1:
        return np.sort(points, axis=0)[np.linspace(0, len(points) - 1, count).astype(int)]
    return points[np.sort(np.random.default_rng(0).choice(len(points), count, replace=False))]


def snap(anchors: Array, points: Array) -> Array:
    """Move each anchor to the nearest point, unless a closer anchor claims that point."""
    if (locate(points, anchors) >= 0).all():
        return anchors
    from scipy.spatial import KDTree

    distances, nearest = map(np.asarray, KDTree(points).query(anchors))
    order = np.argsort(distances, kind="stable")
    winners = order[np.unique(nearest[order], return_index=True)[1]]
    moved = anchors.copy()
    moved[winners] = points[nearest[winners]]
    return moved
