"""Which basis serves a request."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rareflow.fields.exact.cholesky import Indefinite, dense_factor, low_rank_factor, pivoted
from rareflow.fields.exact.circulant import circulant
from rareflow.fields.exact.markov import markov
from rareflow.fields.exact.separable import exact_product, is_separable, leading_products
from rareflow.fields.parts import limits
from rareflow.fields.parts.basis import Basis, Spectrum
from rareflow.fields.parts.definite import require_definite
from rareflow.fields.parts.request import Request
from rareflow.fields.truncated.eole import eole
from rareflow.fields.truncated.exponential import exponential
from rareflow.fields.truncated.nystrom import nystrom
from rareflow.fields.truncated.repaired import repaired
from rareflow.problem import Array

# Up to here a dense product is about as fast as an FFT, and takes half the normals.
_SMALL = 1_500


def exact(request: Request) -> Basis:
    """The field with no loss at the request's nodes, in as few dimensions as is cheap."""
    if found := _axis_by_axis(request) or markov(request):
        return found
    nodes = request.nodes()
    try:
        if len(nodes) > _SMALL:
            if factor := low_rank_factor(request, nodes, 600):
                return pivoted(request, nodes, factor)
            embedded = circulant(request)
            # A long correlation length takes much padding, and every padded site is a dimension.
            if embedded and (embedded.size <= 4 * len(nodes) or len(nodes) > limits.FACTORED):
                return embedded
        if len(nodes) <= limits.FACTORED:
            return pivoted(request, nodes, dense_factor(request, nodes))
        if factor := low_rank_factor(request, nodes, 2_500):
            return pivoted(request, nodes, factor)
    except Indefinite:
        if mended := repaired(request, nodes, 700) or (len(nodes) > _SMALL and circulant(request)):
            return mended
        if mended := repaired(request, nodes, len(nodes) if len(nodes) <= limits.DIAGONALISED else 2_000):
            return mended
    # A kernel that fails only at short lags looks merely rough from afar.
    require_definite(request, nodes[np.argsort(np.abs(nodes - nodes[0]).max(axis=1), kind="stable")[:500]])
    raise limits.too_large(
        request.name,
        f"it is read at {len(nodes):,} points, but this kernel is exact at {limits.FACTORED:,} at most",
        f"{limits.COARSEN}.\nAn exponential kernel, or a product of one for each axis, has no such limit",
    )


def _axis_by_axis(request: Request) -> Basis | None:
    if not is_separable(request):
        return None
    lines = [request.along(axis) for axis in range(request.axes)]
    count = request.node_count
    # Scattered points share no coordinates: the product would have far more terms than there are points.
    most = count if count <= _SMALL else 4 * count if count <= limits.FACTORED else limits.NORMALS
    if count <= _SMALL and math.prod(line.node_count for line in lines) > most:
        return None
    factors = [exact(line) for line in lines]
    size = math.prod(each.size for each in factors)
    if size > limits.NORMALS and count > limits.FACTORED:
        raise limits.too_large(request.name, f"it needs {size:,} standard normals", limits.COARSEN)
    return exact_product(factors) if size <= most else None


def truncated(request: Request) -> Spectrum:
    """The leading modes: as many as `modes` allows and `variance` needs."""
    request = replace(request, method=method_of(request))
    most = request.modes or limits.MODES
    if request.variance is None:
        found = spectrum(request, min(most, limits.MODES))
    else:
        # Rounding must not cost a term, nor make a share of 1 unreachable.
        target = request.variance - 1e-9
        found = spectrum(request, min(most, 32))
        while found.shares.sum() < target and not found.complete and found.size < min(most, limits.MODES):
            found = spectrum(request, min(most, limits.MODES, _next_count(found.shares, target)))
        if found.shares.sum() >= target:
            return found.head(min(most, int(np.searchsorted(np.cumsum(found.shares), target)) + 1))
    if not found.complete and (request.modes or math.inf) > limits.MODES:
        raise limits.too_large(request.name, f"it needs more than {limits.MODES:,} modes", limits.SHORTEN)
    return found.head(most)


def _next_count(shares: Array, target: float) -> int:
    """How many modes to try next. A good guess saves eigenproblems, and refuses a hopeless target early."""
    count = len(shares)
    # The shares only fall, so at least this many are missing.
    least = count + max(math.ceil((target - shares.sum()) / shares[-1]), count // 2)
    if count >= 32:
        # For a rough kernel, the variance left over settles into a power of the number of modes.
        tails = 1 - np.cumsum(shares)[[count // 4 - 1, count // 2 - 1, count - 1]]
        before, power = np.log2(tails[:-1] / tails[1:])
        if 0.85 * power < before < 1.15 * power and power > 0.2:
            return max(count + 1, math.ceil(1.05 * count * (tails[-1] / (1 - target)) ** (1 / power)))
    return least


def method_of(request: Request) -> str:
    return request.method or ("eole" if request.modes is None else "kl")


def spectrum(request: Request, modes: int) -> Spectrum:
    """At least `modes` modes, or all that there are."""
    if is_separable(request):
        return leading_products(request, modes, spectrum)
    if request.method == "eole":
        return eole(request, modes)
    return exponential(request, modes) or nystrom(request, modes)
