"""The normal posterior after linear measurements, as an affine map of standard normals.

With residuals A u - b, and A = U S Vᵀ, the posterior has the mean V S (1 + S²)⁻¹ Uᵀ b. Its covariance has the
symmetric root I - V (1 - (1 + S²)^-½) Vᵀ, which leaves each normal nearest to its own input, changes smoothly
with every number of the model, and has a rank of no more than the readings' count.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from rareflow.fields import LinearMap
from rareflow.problem import Array
from rareflow.problem.weights import AGAINST_EACH_OTHER, AGAINST_PRIOR, CONFLICT

# An exact reading is one with an error of the prior's spread over this. It is refuted if the posterior misses
# it by the second share of that spread.
_SHARPNESS, _REFUTED = 1e8, 1e-3
# The relative rounding of the singular values.
_ROUNDING = 1e-14
# Less than this part of the map joins two groups of rows that are apart.
_APART = 1e-10
# A smaller share of a variance would be rounding.
_LEAST_LEFT = 1e-12


@dataclass(frozen=True)
class Conditioning:
    """Arrays have the samples last, and may hold only a prefix of the rows. The others then count as 0."""

    # In rising order: those that the measurements read.
    rows: Array
    mean: Array
    # Orthonormal columns, and the share of its spread that each loses.
    axes: Array
    losses: Array
    # The chance of readings as far from the prior; and of readings that contradict each other as much.
    prior_p_value: float
    mutual_p_value: float
    # For each reading, whether it is exact and yet is not met.
    refuted: Array

    @staticmethod
    def on(slopes: Array, targets: Array, is_exact: Array) -> Conditioning:
        """The residuals are slopes @ u - targets."""
        rows = np.flatnonzero(slopes.any(axis=0))
        spreads = np.linalg.norm(slopes, axis=1)
        factors = np.where(is_exact, _SHARPNESS / np.where(spreads > 0, spreads, 1.0), 1.0)
        slopes, targets = slopes[:, rows] * factors[:, None], targets * factors
        axes, sizes, mixes = np.linalg.svd(slopes.T, full_matrices=False)
        kept = sizes > _ROUNDING * sizes.max(initial=0.0)
        axes, sizes, mixes = axes[:, kept], sizes[kept], mixes[kept]
        seen = mixes @ targets
        mean, unexplained = axes @ (seen * sizes / (1 + sizes**2)), targets - seen @ mixes
        return Conditioning(
            rows,
            mean,
            axes,
            1 - 1 / np.hypot(1, sizes),
            _p_value(seen / np.hypot(1, sizes), len(sizes)),
            _p_value(unexplained[~is_exact], len(targets) - len(sizes)),
            is_exact & (np.abs(slopes @ mean - targets) > _REFUTED * _SHARPNESS),
        )

    def forward(self, v: Array) -> Array:
        u, count = self.shrunk(v), np.searchsorted(self.rows, len(v))
        u[self.rows[:count]] += self.mean[:count, None]
        return u

    def shrunk(self, v: Array) -> Array:
        """The linear part, which is its own adjoint."""
        count = np.searchsorted(self.rows, len(v))
        rows, axes, u = self.rows[:count], self.axes[:count], np.array(v, order="C")
        u[rows] -= axes @ (self.losses[:, None] * (axes.T @ u[rows]))
        return u

    @property
    def _variance_losses(self) -> Array:
        return 1 - (1 - self.losses) ** 2

    def moments(self, values: LinearMap, rows: Array) -> Array:
        """The mean and the spread of linear functions of these rows, of shape (2, functions)."""
        columns = np.zeros((len(rows), 1 + len(self.losses)))
        _, here, there = np.intersect1d(rows, self.rows, return_indices=True)
        columns[here] = np.column_stack([self.mean, self.axes])[there]
        mapped, variances = values.apply(columns), values.variance()
        left = variances - mapped[:, 1:] ** 2 @ self._variance_losses
        return np.array([mapped[:, 0], np.sqrt(np.maximum(left, _LEAST_LEFT * variances))])

    def variances(self, rows: Array) -> Array:
        left = np.ones(len(rows))
        _, here, there = np.intersect1d(rows, self.rows, return_indices=True)
        left[here] -= self.axes[there] ** 2 @ self._variance_losses
        return np.maximum(left, 0.0)

    def warnings(self) -> list[str]:
        p_values = {AGAINST_PRIOR: self.prior_p_value, AGAINST_EACH_OTHER: self.mutual_p_value}
        return [warning for warning, p_value in p_values.items() if p_value < CONFLICT]

    def keeps_apart(self, rows: Array) -> bool:
        """Whether the posterior of these rows is independent of all others."""
        inside = np.isin(self.rows, rows)
        own, others = self.axes[inside] * self.losses, self.axes[~inside]
        return bool(np.sum((own.T @ own) * (others.T @ others)) < _APART)


def _p_value(normals: Array, freedom: int) -> float:
    return float(special.chdtrc(freedom, normals @ normals)) if freedom > 0 else 1.0
