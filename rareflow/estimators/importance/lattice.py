"""Points among few inputs, which no pocket of a known size escapes."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.problem import Array

# By the number of inputs: the radius of the smallest pocket that is sure to be hit.
POCKETS = {1: 0.3, 2: 0.6, 3: 1.2}
# The lattices that cover best (Conway and Sloane 1999, chapter 2): the line's, the hexagonal, and the
# body-centred cubic. These generators leave no point further than 1 from the lattice.
_LATTICES = {
    1: np.array([[2.0]]),
    2: math.sqrt(3) * np.array([[1, 0], [0.5, math.sqrt(3) / 2]]),
    3: 4 / math.sqrt(5) * np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5]]),
}
# A pocket is sought as far out as it could hold this share of P, or so many times the target c.o.v.
_POCKET_SHARE, _POCKET_COVS = 0.1, 2
# Places of a pocket that are tried for each point of the lattice, to see if that is needed. A sliver between
# them may go untried, so the lattice is this much finer.
_TRIED_PLACES, _FINER = 60, 0.97
# However common failure is, pockets are sought this far out.
_LEAST_REACH = 2.0


class PocketLattice:
    def __init__(self, inputs: int, cov: float, rng: Generator) -> None:
        self._inputs, self._cov, self._rng = inputs, cov, rng
        self.pocket = POCKETS[self._inputs]
        turn = np.linalg.qr(rng.standard_normal((self._inputs, self._inputs)))[0]
        self._generators = _FINER * self.pocket * _LATTICES[self._inputs] @ turn

    def within(self, radius: float) -> Array:
        """Nearest first, and so from the origin."""
        most = math.ceil(radius / np.linalg.svd(self._generators, compute_uv=False)[-1])
        points = (
            np.array(list(itertools.product(range(-most, most + 1), repeat=self._inputs))) @ self._generators
        )
        radii = np.linalg.norm(points, axis=1)
        return points[np.argsort(radii, kind="stable")[: np.count_nonzero(radii <= radius)]]

    def reach(self, probability: float) -> float:
        """How far out the centre of a smallest pocket may lie, if it is to matter."""
        centres = np.arange(0, 14, 0.02)
        masses = special.chndtr(self.pocket**2, self._inputs, centres**2)
        least = min(_POCKET_SHARE, _POCKET_COVS * self._cov) * probability
        return max(float(centres[masses >= least].max(initial=0.0)), _LEAST_REACH)

    def points(self, probability: float, called: Array) -> Array:
        """Those that the calls so far leave to be made, for pockets that would matter beside this P."""
        from scipy.spatial import KDTree

        reach = self.reach(probability)
        lattice = self.within(reach + self.pocket)
        places = self._rng.standard_normal((_TRIED_PLACES * len(lattice), self._inputs))
        radii = reach * self._rng.random(len(places)) ** (1 / self._inputs)
        places *= (radii / np.linalg.norm(places, axis=1))[:, None]
        if len(called):
            places = places[KDTree(called).query(places)[0] > self.pocket]
        needed = lattice[np.unique(KDTree(lattice).query(places)[1])]
        # At the rim, and beside known calls, a point may serve only places that its neighbours serve too.
        served, kept = KDTree(places).query_ball_point(needed, self.pocket), np.ones(len(needed), bool)
        servers, sizes = np.zeros(len(places), int), np.vectorize(len, otypes=[int])(served)
        for own in served:
            servers[own] += 1
        for row in np.argsort(sizes, kind="stable"):
            if (servers[served[row]] > 1).all():
                kept[row] = False
                servers[served[row]] -= 1
        return needed[kept]
