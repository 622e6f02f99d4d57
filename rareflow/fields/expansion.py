"""An expansion as the compiler sees it: a size, maps to points, and what to tell the user."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from rareflow.errors import ModelError
from rareflow.fields.choice import exact, method_of, truncated
from rareflow.fields.parts.basis import Basis, Spectrum
from rareflow.fields.parts.definite import NEGLIGIBLE, require_definite
from rareflow.fields.parts.maps import Dense, LinearMap
from rareflow.fields.parts.points import product, scatter, thin
from rareflow.fields.parts.request import Request
from rareflow.fields.realigned import realigned
from rareflow.problem import Array

_NOTABLE_LOSS = 0.005
_CACHED_MAPS = 1_024
_CACHED_NUMBERS = 30_000_000


def expand(request: Request) -> Expansion:
    request = _checked(request)
    expansion = Expansion(request, truncated(request) if _truncates(request) else exact(request))
    if request.points is not None and _truncates(request):
        # A basis too large to hold at these points is refused now, not in the middle of a run.
        expansion.at(request.points)
    return expansion


class Expansion:
    """A field as a linear map of `size` standard normals. Threads may share one."""

    def __init__(self, request: Request, basis: Basis) -> None:
        self._request = request
        self._basis = basis
        self._maps: dict[tuple[bytes, int], tuple[LinearMap, int]] = {}
        self._lock = threading.Lock()
        self.size = basis.size
        loss = self._loss_between_nodes()
        self.description = self._describe(loss)
        self.warnings = self._warn(loss)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_maps", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _maps={}, _lock=threading.Lock())

    def kept(self, modes: int | None = None) -> float:
        """The share of the variance in the leading modes."""
        modes = self._clip(modes)
        if isinstance(self._basis, Spectrum):
            return min(1.0, float(self._basis.shares[:modes].sum()))
        if modes == self.size and not _truncates(self._request):
            return 1.0
        return float(self.at(thin(self._request.nodes(), 500), modes).variance().mean())

    def at(self, points: Array, modes: int | None = None) -> LinearMap:
        """The map from the leading modes to points of shape (m, axes), in any order."""
        points = np.array(points, dtype=float).reshape(-1, self._request.axes)
        modes = self._clip(modes)
        key = (points.tobytes(), modes)
        with self._lock:
            if entry := self._maps.pop(key, None):
                self._maps[key] = entry
                return entry[0]
            found = self._build(points, modes)
            self._maps[key] = (found, 4 * points.size + (found.rows.size if isinstance(found, Dense) else 0))
            while len(self._maps) > _CACHED_MAPS or (
                len(self._maps) > 2 and sum(weight for _, weight in self._maps.values()) > _CACHED_NUMBERS
            ):
                del self._maps[next(iter(self._maps))]
            return found

    def perturbed(self, request: Request) -> Expansion:
        """For a slightly different request: the same normals give nearly the same field."""
        request = _checked(request)
        return Expansion(request, self._basis.perturbed(request) or realigned(self._basis, request))

    def _clip(self, modes: int | None) -> int:
        return self.size if modes is None else max(0, min(int(modes), self.size))

    def _build(self, points: Array, modes: int) -> LinearMap:
        if not len(points) or not modes:
            return Dense(np.zeros((len(points), modes)))
        self._require_inside(points)
        found = self._basis.at(points, modes)
        # For a few points, one matrix product beats any recursion or transform.
        few = len(points) <= 32 and len(points) * modes <= 1 << 22
        return Dense(found.matrix()) if few else found

    def _require_inside(self, points: Array) -> None:
        request = self._request
        position = (points - request.lower) / request.lengths
        # Eigenfunctions mean nothing beyond their domain, whereas a conditional mean does.
        confined = _truncates(request) and method_of(request) == "kl"
        inside = (np.abs(position - 0.5) <= 0.5 + 1e-3 if confined else np.isfinite(position)).all(axis=1)
        if not inside.all():
            point = ", ".join(f"{coordinate:g}" for coordinate in points[np.argmin(inside)])
            domain = " by ".join(f"[{low:g}, {high:g}]" for low, high in request.domain)
            raise ModelError(
                "outside-domain",
                f"'{request.name}' is read at ({point}), outside its domain {domain}",
                "widen the interval of the coordinate, or read the field inside it",
            )

    def _loss_between_nodes(self) -> float | None:
        """How much less variance the middle of a cell has than its corners, if the model can read there."""
        request = self._request
        if _truncates(request) and method_of(request) == "kl":
            return None
        if request.points is not None and (not _truncates(request) or _on_grid(request.points, request.grid)):
            return None
        if min(map(len, request.grid)) < 2:
            return None
        cells = (scatter(8, request.axes) * [len(axis) - 1 for axis in request.grid]).astype(int)
        low, high = (
            np.column_stack([axis[i + end] for axis, i in zip(request.grid, cells.T)]) for end in (0, 1)
        )
        first, middle, last = (self._basis.at(x, self.size).variance() for x in (low, (low + high) / 2, high))
        return max(0.0, float(np.mean((first + last) / 2 - middle)))

    def _describe(self, loss: float | None) -> str:
        terms = f"{self.size:,} term{'s' * (self.size != 1)}"
        count = self._request.node_count
        if _truncates(self._request):
            text = f"{self._basis.method}, {terms}, {self.kept():.2%} of the variance"
        elif self._request.points is None:
            text = f"EOLE ({self._basis.method}), {terms}, all of the variance at {count:,} nodes"
        else:
            text = (
                f"{self._basis.method}, {terms}, all of the variance at {count:,} point{'s' * (count != 1)}"
            )
        return text if loss is None else f"{text}, {loss:.2%} less midway between nodes"

    def _warn(self, loss: float | None) -> tuple[str, ...]:
        name, warnings = self._request.name, []
        if loss is not None and loss > _NOTABLE_LOSS:
            warnings.append(
                f"The grid is too coarse for the correlation length of '{name}': midway between nodes, the "
                f"field loses {loss:.1%} of its variance. Use more steps."
            )
        if self._basis.repair > NEGLIGIBLE:
            warnings.append(
                f"The correlation of '{name}', converted to that of the underlying normals, is not quite "
                f"positive definite. Its negative part was dropped, which changes correlations by about "
                f"{self._basis.repair:.1g} at most; gaussian_corr= avoids this."
            )
        return tuple(warnings)


def _truncates(request: Request) -> bool:
    return request.modes is not None or request.variance is not None


def _on_grid(points: Array, grid: tuple[Array, ...]) -> bool:
    places = [np.interp(column, axis, np.arange(len(axis))) for column, axis in zip(points.T, grid)]
    return bool(np.abs(places - np.rint(places)).max() < 1e-6)


def _checked(request: Request) -> Request:
    """Refuse an invalid kernel even where the model reads too few points to expose it."""
    if request.modes is not None and request.modes < 1:
        raise ModelError(
            "invalid-expansion", f"'{request.name}' needs modes= of at least 1, not {request.modes}"
        )
    if request.variance is not None and not 0 < request.variance <= 1:
        raise ModelError(
            "invalid-expansion", f"variance= of '{request.name}' is a share: above 0, and at most 1"
        )
    count = {1: 128, 2: 13, 3: 6}[request.axes]
    probe = product([np.linspace(low, high, count) for low, high in request.domain])
    request.require_unit_variance(probe)
    require_definite(request, probe)
    points = request.points
    if points is not None:
        points = np.array(points, dtype=float).reshape(-1, request.axes) if len(points) else probe[:1]
        request.require_unit_variance(points)
    return replace(request, points=points, grid=tuple(np.array(axis, dtype=float) for axis in request.grid))
