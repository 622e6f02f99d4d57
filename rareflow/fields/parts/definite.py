"""Whether a kernel is positive definite, and how far from it a converted one may be."""

from __future__ import annotations

import numpy as np

from rareflow.errors import ModelError
from rareflow.fields.parts.request import Request
from rareflow.problem import Array

NEGLIGIBLE = 1e-6
REPAIRABLE = 0.02


def allowance(request: Request) -> float:
    """How much a correlation may change to make the kernel valid."""
    return REPAIRABLE if request.converted else NEGLIGIBLE


def require_definite(request: Request, points: Array) -> float:
    """Raise unless the kernel is valid on the points, or nearly so. Returns the change that repairs it."""
    matrix = request.between(points, points)
    if np.abs(matrix - matrix.T).max() > NEGLIGIBLE:
        raise ModelError(
            "invalid-kernel",
            f"the correlation of '{request.name}' is not symmetric in its two points",
            "write it in terms of lag(...)",
        )
    try:
        np.linalg.cholesky(matrix + 1e-9 * np.eye(len(points)))
    except np.linalg.LinAlgError:
        return negative_part(request, *np.linalg.eigh(matrix))
    return 0.0


def negative_part(request: Request, values: Array, vectors: Array) -> float:
    """The largest entry of a matrix's negative part, which lies on its diagonal. Raises if too large."""
    negative = values < 0
    change = float((np.square(vectors[:, negative]) @ -values[negative]).max())
    if change < allowance(request):
        return change
    fault = f"is not positive definite (a valid one differs from it by up to {change:.2g})"
    if request.converted:
        raise ModelError(
            "kernel-not-positive-definite",
            f"the correlation of '{request.name}', converted to that of the underlying normals, {fault}",
            "give the correlation of the underlying normals with gaussian_corr=, in place of corr=",
        )
    raise ModelError(
        "kernel-not-positive-definite",
        f"the correlation of '{request.name}' {fault}",
        "no random process has these correlations. Valid ones include exp(-lag(t) / 2),\n"
        "exp(-(lag(t) / 2)^2), matern(lag(t) / 2, 1.5), and their products and weighted means",
    )
