"""The nearest valid field to a slightly indefinite kernel.

Converting a smooth Pearson correlation through a skewed marginal nearly always gives such a kernel.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rareflow.fields.parts import limits
from rareflow.fields.parts.basis import Basis
from rareflow.fields.parts.definite import allowance
from rareflow.fields.parts.maps import Dense, LinearMap
from rareflow.fields.parts.points import thin
from rareflow.fields.parts.request import Request
from rareflow.fields.truncated.eole import Eole, diagonalised
from rareflow.problem import Array


@dataclass(frozen=True, eq=False)
class Repaired(Basis):
    positive: Eole

    @property
    def size(self) -> int:
        return self.positive.size

    @property
    def method(self) -> str:
        return "positive eigenvectors"

    @property
    def repair(self) -> float:
        return self.positive.repair

    def at(self, points: Array, modes: int) -> LinearMap:
        whole = self.positive.at(points, self.size)
        # Dropping a negative part adds variance, and the marginal distribution must not change.
        return Dense(whole.matrix()[:, :modes] / np.sqrt(np.maximum(whole.variance(), 1.0))[:, None])

    def perturbed(self, request: Request) -> Repaired:
        nodes = request.follow(self.positive.nodes, self.positive.request)
        return Repaired(self.positive.aligned(diagonalised(request, nodes)))


def repaired(request: Request, nodes: Array, landmarks: int) -> Repaired | None:
    """Diagonalise on some of the nodes. None if those are too few to carry the others."""
    positive = diagonalised(request, thin(nodes, landmarks))
    if len(nodes) > landmarks:
        if len(nodes) * positive.size > limits.ENTRIES or len(nodes) * landmarks > limits.EVALUATIONS:
            return None
        variance = positive.at(thin(nodes, 4 * landmarks - 1), positive.size).variance()
        if variance.min() < 1 - 1e-7 or variance.max() > 1 + min(
            allowance(request), 2 * positive.repair + 1e-7
        ):
            return None
    return Repaired(positive)
