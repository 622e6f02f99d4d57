"""What is to be expanded, and checked access to its kernel."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rareflow.errors import ModelError
from rareflow.fields.parts import limits
from rareflow.fields.parts.points import blocks, distinct, product, snap
from rareflow.problem import Array

Kernel = Callable[[Sequence[Array], Sequence[Array]], Array]
"""The correlation between points a and b: one array per axis, all broadcasting."""

_ROUNDING = 1e-7


@dataclass(frozen=True)
class Request:
    name: str
    kernel: Kernel
    stationary: bool
    """Whether the kernel depends only on |a - b| on each axis."""
    domain: tuple[tuple[float, float], ...]
    grid: tuple[Array, ...]
    """The finest grid of each axis. EOLE's nodes are their product."""
    points: Array | None
    """Every distinct point that the model reads, or None if a solver may ask for any."""
    method: str | None
    """One of "eole", "kl" and None."""
    modes: int | None
    """The most that any level keeps."""
    variance: float | None
    """Keep the fewest leading eigenvalues that reach this share of the trace."""
    converted: bool
    """Whether the kernel came from a Pearson correlation through a non-normal marginal."""

    @property
    def axes(self) -> int:
        return len(self.domain)

    @property
    def lower(self) -> Array:
        return np.array([low for low, _ in self.domain], dtype=float)

    @property
    def lengths(self) -> Array:
        return np.array([high - low for low, high in self.domain], dtype=float)

    @property
    def node_count(self) -> int:
        return math.prod(map(len, self.grid)) if self.points is None else len(self.points)

    def nodes(self) -> Array:
        """The points at which an untruncated field is exact."""
        if self.node_count > limits.POINTS:
            raise limits.too_large(self.name, f"it has {self.node_count:,} points", limits.COARSEN)
        return product(self.grid) if self.points is None else self.points

    def paired(self, a: Array, b: Array) -> Array:
        """Correlations between points of shape (..., axes) that broadcast."""
        a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
        with np.errstate(all="ignore"):
            raw = self.kernel(list(np.moveaxis(a, -1, 0)), list(np.moveaxis(b, -1, 0)))
        values = np.broadcast_to(np.asarray(raw, dtype=float), np.broadcast_shapes(a.shape, b.shape)[:-1])
        valid = np.abs(values) <= 1 + _ROUNDING
        if not valid.all():
            place = np.unravel_index(np.argmin(valid), valid.shape)
            first, second = (_show(ends[place]) for ends in np.broadcast_arrays(a, b))
            fault = "not a number" if np.isnan(values[place]) else f"{values[place]:.8g}, outside [-1, 1],"
            hint = "a correlation function lies in [-1, 1] at every lag, as exp(-lag(t) / 2) does"
            if self.converted:
                hint += ".\nIf yours does, this marginal cannot reach it: use gaussian_corr= for corr="
            raise ModelError(
                "invalid-kernel",
                f"the correlation of '{self.name}' is {fault} between {first} and {second}",
                hint,
            )
        return np.clip(values, -1.0, 1.0)

    def between(self, a: Array, b: Array) -> Array:
        """The matrix of correlations between two sets of points."""
        matrix = np.empty((len(a), len(b)))
        for rows in blocks(len(a), len(b)):
            matrix[rows] = self.paired(a[rows, None], b[None])
        return matrix

    def require_unit_variance(self, points: Array) -> None:
        values = self.paired(points, points)
        if values.min(initial=1.0) < 1 - _ROUNDING:
            raise ModelError(
                "invalid-kernel",
                f"the correlation of '{self.name}' is {values.min():.8g} at zero lag, not 1",
                "give a correlation, not a covariance: the spread belongs in the marginal distribution",
            )

    def along(self, axis: int) -> Request:
        """The same request on one axis, with the other coordinates held at the centre."""
        centre = [np.asarray(middle) for middle in self.lower + self.lengths / 2]
        whole = self.kernel

        def kernel(a: Sequence[Array], b: Sequence[Array]) -> Array:
            before, after = centre[:axis], centre[axis + 1 :]
            return whole([*before, a[0], *after], [*before, b[0], *after])

        points = None if self.points is None else distinct(self.points[:, axis])[0][:, None]
        return replace(
            self, kernel=kernel, domain=(self.domain[axis],), grid=(self.grid[axis],), points=points
        )

    def follow(self, anchors: Array, old: Request) -> Array:
        """Where some nodes of a slightly different request lie in this one."""
        if old.domain != self.domain:
            anchors = self.lower + (anchors - old.lower) * (self.lengths / old.lengths)
        return snap(anchors, self.nodes())


def _show(point: Array) -> str:
    text = ", ".join(f"{coordinate:.6g}" for coordinate in point)
    return text if len(point) == 1 else f"({text})"
