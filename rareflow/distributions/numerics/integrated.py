"""A law worked out from its density alone, with both tails summed from their own ends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from rareflow.distributions.law import Law
from rareflow.distributions.numerics.search import invert
from rareflow.distributions.numerics.tails import Real, score_of

_NODES, _WEIGHTS = legendre.leggauss(10)
# Further out, the squares in many formulas overflow.
_FARTHEST = 1e100
# The first panels grow by a constant factor from 0 and from each bound, so that they suit any power law.
_DISTANCES = 4.0 ** np.arange(-166, 166)
# A panel is halved until that changes its mass by less than this share of the tail beyond it.
_TOLERANCE = 1e-12
# Enough to corner a kink. A density that is noisy never settles, so the work is bounded too.
_MOST_HALVINGS, _MOST_PANELS = 40, 6000
# Tails below this are past any probability of interest.
_NEGLIGIBLE = 1e-100
# A total further from 1 shows a missed peak. More in an outermost panel shows a pole or a tail that goes on.
_MASS_ERROR, _END_MASS = 1e-9, 1e-13


def _masses(log_density: Callable[[Real], Real], starts: Real, ends: Real) -> Real:
    """By Gauss and Legendre. Far out, many formulas reach inf / inf where the density tends to 0."""
    half = (ends - starts)[..., None] / 2
    density = np.exp(log_density(starts[..., None] + half * (1 + _NODES)))
    return (np.where(np.isfinite(density), density, 0.0) * half * _WEIGHTS).sum(axis=-1)


def _tails(masses: Real) -> tuple[Real, Real]:
    """The mass below each edge, and that above it."""
    return np.append(0.0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0.0)


@dataclass(frozen=True)
class _Panels:
    """Their edges, and the mass on either side of each. Apart, as a law's own arrays would broadcast."""

    edges: Real
    below: Real
    above: Real


@dataclass(frozen=True, eq=False)
class IntegratedLaw(Law):
    density: Callable[[Real], Real]
    panels: _Panels

    def log_density(self, x: Real) -> Real:
        return self.density(x)

    def normal_score(self, x: Real) -> Real:
        edges, below, above = self.panels.edges, self.panels.below, self.panels.above
        x = np.clip(x, edges[0], edges[-1])
        k = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
        lower = below[k] < above[k + 1]
        part = _masses(self.density, np.where(lower, edges[k], x), np.where(lower, x, edges[k + 1]))
        tail = (np.where(lower, below[k], above[k + 1]) + part) / below[-1]
        return np.where(np.isnan(x), np.nan, np.where(lower, 1, -1) * special.ndtri(np.minimum(tail, 1)))

    def from_normal(self, z: Real) -> Real:
        edges, below, above = self.panels.edges, self.panels.below, self.panels.above
        k = np.clip(np.searchsorted(score_of(below / below[-1], above / below[-1]), z), 1, len(edges) - 1)
        return np.clip(invert(self, z, edges[k - 1], edges[k]), edges[0], edges[-1])


def integrated(log_density: Callable[[Real], Real], low: float, high: float) -> IntegratedLaw | None:
    """The law of a density on [low, high], or None if its integral does not come to 1."""
    low, high = max(low, -_FARTHEST), min(high, _FARTHEST)
    marks = np.concatenate([[low, 0, high], -_DISTANCES, _DISTANCES, low + _DISTANCES, high - _DISTANCES])
    edges = np.unique(marks[(marks >= low) & (marks <= high)])
    masses = _masses(log_density, edges[:-1], edges[1:])
    unsettled = np.ones(len(masses), dtype=bool)
    for _ in range(_MOST_HALVINGS):
        below, above = _tails(masses)
        tail = np.minimum(below[1:], above[:-1])
        (k,) = np.nonzero(unsettled & (tail > _NEGLIGIBLE))
        if not k.size or len(masses) > _MOST_PANELS:
            break
        middle = edges[k] / 2 + edges[k + 1] / 2
        left, right = _masses(log_density, edges[k], middle), _masses(log_density, middle, edges[k + 1])
        # Near a bound, the rounding of x itself limits what any panel can reach.
        rounding = np.spacing(np.abs(middle)) / (edges[k + 1] - edges[k])
        again = np.abs(left + right - masses[k]) > np.fmax(_TOLERANCE, 4 * rounding) * tail[k]
        masses[k], unsettled[k] = left, again
        edges, masses = np.insert(edges, k + 1, middle), np.insert(masses, k + 1, right)
        unsettled = np.insert(unsettled, k + 1, again)
    if not abs(masses.sum() - 1) < _MASS_ERROR or max(masses[0], masses[-1]) > _END_MASS:
        return None
    return IntegratedLaw(log_density, _Panels(edges, *_tails(masses)))
