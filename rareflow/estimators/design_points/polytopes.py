"""N(0, I) beyond several planes."""

from __future__ import annotations

import numpy as np
from scipy import special

from rareflow.problem import Array


def conditioned(normals: Array, offsets: Array, uniforms: Array) -> tuple[Array, Array]:
    """Points with `normals @ u >= offsets`, in the normals' span, and weights whose mean is its probability.

    Genz (1992), separation of variables.
    """
    basis, triangle = np.linalg.qr(normals.T)
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    basis, factor = basis * signs, (triangle * signs[:, None]).T
    drawn, logs = np.zeros((len(uniforms), basis.shape[1])), np.zeros(len(uniforms))
    for k in range(basis.shape[1]):
        tail = special.log_ndtr((drawn[:, :k] @ factor[k, :k] - offsets[k]) / max(factor[k, k], 1e-9))
        drawn[:, k], logs = -special.ndtri_exp(tail + np.log(uniforms[:, k])), logs + tail
    return drawn @ basis.T, np.exp(logs)
