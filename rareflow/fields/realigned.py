"""Following a perturbation that changes a kernel's structure, as when the p of exp(-lag^p) leaves 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rareflow.fields.choice import exact, method_of, spectrum
from rareflow.fields.parts import limits
from rareflow.fields.parts.alignment import CLOSE, SPARE, procrustes
from rareflow.fields.parts.basis import Basis, Spectrum
from rareflow.fields.parts.maps import Chained, Dense, LinearMap
from rareflow.fields.parts.points import scatter, thin
from rareflow.fields.parts.request import Request
from rareflow.problem import Array

_LARGEST = 2_500


@dataclass(frozen=True, eq=False)
class Realigned(Basis):
    fresh: Basis
    rotation: Array

    @property
    def size(self) -> int:
        return self.rotation.shape[1]

    @property
    def method(self) -> str:
        return self.fresh.method

    @property
    def repair(self) -> float:
        return self.fresh.repair

    def at(self, points: Array, modes: int) -> LinearMap:
        return Chained(self.fresh.at(points, self.fresh.size), Dense(self.rotation[:, :modes]))

    def perturbed(self, request: Request) -> None:
        return None


def realigned(old: Basis, request: Request) -> Realigned:
    """Expand afresh, and rotate the result onto the old basis."""
    if old.size > _LARGEST:
        reason = f"a small change to its kernel alters the form of an expansion with {old.size:,} terms"
        raise limits.too_large(
            request.name, reason, "write that parameter as a plain number, or use fewer steps"
        )
    fresh: Basis
    if request.modes is None and request.variance is None:
        fresh, points = exact(request), thin(request.nodes(), 2 * _LARGEST)
    else:
        fresh = _with_ties(spectrum(replace(request, method=method_of(request)), old.size + SPARE), old.size)
        points = request.lower + scatter(4 * old.size + 200, request.axes) * request.lengths
    rotation = procrustes(fresh.at(points, fresh.size).matrix(), old.at(points, old.size).matrix())
    return Realigned(fresh, rotation)


def _with_ties(found: Spectrum, modes: int) -> Spectrum:
    last = found.shares[:modes][-1]
    return found.head(int(np.count_nonzero(found.shares >= last * (1 - CLOSE))))
