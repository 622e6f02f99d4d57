"""Which row of u drives what, and the map from independent normals u to dependent normal scores z."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.compiler.transform.conditioning import Conditioning
from rareflow.compiler.transform.correlations import Block
from rareflow.distributions.dependence.copulas import Coupling
from rareflow.model.declarations import CopulaPair, Field, Member
from rareflow.model.graph import Named
from rareflow.problem import Array, Proposal


class Layout:
    """Rows go by the first level that reads them, so that a coarser level reads a prefix."""

    def __init__(self, sizes: Mapping[Named, int], reads: Sequence[Mapping[Named, Array]]) -> None:
        self.rows = {owner: np.full(size, -1) for owner, size in sizes.items()}
        self.dimensions: list[int] = []
        count = 0
        for level in reads:
            for owner in sizes:
                if owner in level:
                    new = level[owner][self.rows[owner][level[owner]] < 0]
                    self.rows[owner][new] = count + np.arange(len(new))
                    count += len(new)
            # An event that reads nothing random still gets one row, so that every estimator can run.
            self.dimensions.append(max(count, 1))

    def used(self, owner: Named) -> Array:
        rows = self.rows.get(owner, np.empty(0, int))
        return rows[rows >= 0]

    def of(self, member: Member) -> Array:
        """The rows of a correlated member: one, all the modes of a field, or none if it is never read."""
        owner, component = member
        if isinstance(owner, Field):
            return self.used(owner)
        row = self.rows[owner][component : component + 1]
        return row[row >= 0]


@dataclass(frozen=True)
class Mixing:
    """The part of a block that the event reads. `rows` has a row of u for each member and mode."""

    block: Block
    positions: Array
    rows: Array
    matrix: Array
    factor: Array

    def within(self, dimension: int) -> tuple[Array, Array]:
        members, modes = (self.rows[:, 0] < dimension).sum(), (self.rows[0] < dimension).sum()
        return self.rows[:members, :modes], self.factor[:members, :members]


def mixing(layout: Layout, block: Block, matrix: Array) -> Mixing | None:
    rows = [layout.of(member) for member in block.members]
    positions = np.array(sorted((k for k, row in enumerate(rows) if len(row)), key=lambda k: rows[k][0]), int)
    if len(positions) < 2:
        return None
    part = matrix[np.ix_(positions, positions)]
    return Mixing(block, positions, np.array([rows[k] for k in positions]), part, np.linalg.cholesky(part))


@dataclass(frozen=True)
class Pairing:
    statement: CopulaPair
    first: int
    second: int
    coupling: Coupling

    @np.errstate(all="ignore")
    def score(self, first: Array, own: Array) -> Array:
        return self.coupling.second(first, own)

    def slopes(self, u: Array) -> tuple[Array, Array]:
        """Of the second score, by the first and by its own normal."""
        step, a, b = 1e-5, u[self.first], u[self.second]
        by_first = self.score(a + step, b) - self.score(a - step, b)
        by_own = self.score(a, b + step) - self.score(a, b - step)
        return by_first / (2 * step), by_own / (2 * step)


@dataclass(frozen=True)
class Transform:
    """Arrays here have the samples last, and may hold only a prefix of the rows."""

    mixings: Sequence[Mixing]
    pairings: Sequence[Pairing]
    # With measurements, these two come first, in turn, and take the estimators' normals to the prior's.
    proposal: Proposal | None = None
    conditioning: Conditioning | None = None

    def scores(self, u: Array) -> Array:
        return self.with_log_ratios(u)[0]

    def with_log_ratios(self, u: Array) -> tuple[Array, Array | float]:
        """The scores, and the logarithm of the prior's density over the proposal's."""
        if self.proposal is None:
            return self.dependent(self._conditioned(u)), 0.0
        own = self.proposal.forward(_padded(u, self.proposal.rows))
        proposed = _with_rows(u, self.proposal.rows, self.proposal.bounded(own))
        return self.dependent(self._conditioned(proposed)), self.proposal.log_ratio(own)

    def _conditioned(self, u: Array) -> Array:
        return self.conditioning.forward(u) if self.conditioning else u

    def dependent(self, u: Array) -> Array:
        """The prior's part alone."""
        if not self.mixings and not self.pairings:
            return u
        z = np.array(u, order="C")
        for part in self.mixings:
            rows, factor = part.within(len(u))
            z[rows] = np.tensordot(factor, u[rows], 1)
        for pair in self.pairings:
            if pair.second < len(u):
                z[pair.second] = pair.score(u[pair.first], u[pair.second])
        return z

    def backward(self, adjoint: Array, u: Array, by_log_ratios: Array | None = None) -> Array:
        """From a gradient by z to one by u. It overwrites the first."""
        proposed = u
        if proposal := self.proposal:
            given = _padded(u, proposal.rows)
            proposed = _with_rows(u, proposal.rows, own := proposal.forward(given))
        adjoint = self._independent(adjoint, self._conditioned(proposed) if self.pairings else u)
        adjoint = self.conditioning.shrunk(adjoint) if self.conditioning else adjoint
        if not proposal:
            return adjoint
        by_own = _padded(adjoint, proposal.rows)
        if by_log_ratios is not None:
            by_own += np.where(by_log_ratios == 0, 0.0, by_log_ratios * proposal.ratio_gradient(own))
        return _with_rows(adjoint, proposal.rows, proposal.backward(by_own, given))

    def _independent(self, adjoint: Array, u: Array) -> Array:
        for part in self.mixings:
            rows, factor = part.within(len(u))
            adjoint[rows] = np.tensordot(factor.T, adjoint[rows], 1)
        for pair in self.pairings:
            if pair.second < len(u):
                by_first, by_own = pair.slopes(u)
                adjoint[pair.first] += adjoint[pair.second] * by_first
                adjoint[pair.second] *= by_own
        return adjoint

    def by_scores(self, gradient: Array, u: Array) -> Array:
        """Undoes the prior's part of `backward`, for a gradient that does not depend on the inputs' order."""
        gradient = gradient.copy()
        for part in self.mixings:
            rows, factor = part.within(len(u))
            gradient[rows] = np.tensordot(np.linalg.inv(factor.T), gradient[rows], 1)
        for pair in self.pairings:
            by_first, by_own = pair.slopes(u)
            gradient[pair.second] /= by_own
            gradient[pair.first] -= gradient[pair.second] * by_first
        return gradient

    def dependent_rows(self) -> set[int]:
        mixed = {int(row) for part in self.mixings for row in part.rows.ravel()}
        return mixed | {row for pair in self.pairings for row in (pair.first, pair.second)}

    def measured_rows(self) -> set[int]:
        return {row for stage in (self.proposal, self.conditioning) if stage for row in stage.rows.tolist()}

    def feeding(self, rows: Array) -> Array:
        """The rows of u on which these scores may depend."""
        groups = [
            *(part.rows.ravel() for part in self.mixings),
            *(np.array([pair.first, pair.second]) for pair in self.pairings),
            *(stage.rows for stage in (self.conditioning, self.proposal) if stage),
        ]
        for group in groups:
            rows = np.union1d(rows, group) if np.isin(group, rows).any() else rows
        return rows


def _padded(values: Array, rows: Array) -> Array:
    """These rows, with 0 for those beyond a prefix."""
    return np.where((rows < len(values))[:, None], values[np.minimum(rows, len(values) - 1)], 0.0)


def _with_rows(values: Array, rows: Array, own: Array) -> Array:
    changed, inside = np.array(values, order="C"), rows < len(values)
    changed[rows[inside]] = own[inside]
    return changed
