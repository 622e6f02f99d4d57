"""A kernel that is a product over the axes has modes that are products too."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rareflow.fields.exact.cholesky import Pivoted
from rareflow.fields.parts.alignment import groups
from rareflow.fields.parts.basis import Basis, Spectrum
from rareflow.fields.parts.maps import LinearMap, leading
from rareflow.fields.parts.points import scatter
from rareflow.fields.parts.request import Request
from rareflow.fields.parts.tensor import tensor_map
from rareflow.problem import Array

_DROPPED = 3e-9
_SMALLEST_SHARE = 1e-12


def is_separable(request: Request) -> bool:
    if request.axes == 1:
        return False
    unit = scatter(1_500, 2 * request.axes)
    first = request.lower + unit[:, : request.axes] * request.lengths
    second = request.lower + unit[:, request.axes :] * request.lengths
    # Lags on all scales, each axis on its own: at a long lag a short kernel is 0, and so is any product.
    second = first + (second - first) * 1e-5 ** (np.random.default_rng(0).random(first.shape) ** 2)
    factors = [
        request.along(axis).paired(first[:, [axis]], second[:, [axis]]) for axis in range(request.axes)
    ]
    return bool(np.abs(np.prod(factors, axis=0) - request.paired(first, second)).max() < 1e-10)


@dataclass(frozen=True, eq=False)
class Product(Basis):
    factors: Sequence[Basis]
    terms: Array | None
    """For each mode, the mode of each factor; None for all combinations."""

    @property
    def size(self) -> int:
        return int(np.prod([each.size for each in self.factors])) if self.terms is None else len(self.terms)

    @property
    def method(self) -> str:
        return " and ".join(dict.fromkeys(each.method for each in self.factors)) + ", axis by axis"

    @property
    def repair(self) -> float:
        return sum(each.repair for each in self.factors)

    def at(self, points: Array, modes: int) -> LinearMap:
        terms = None if self.terms is None else self.terms[:modes]

        def factor(axis: int, coordinates: Array) -> LinearMap:
            used = self.factors[axis].size if terms is None else int(terms[:, axis].max()) + 1
            return self.factors[axis].at(coordinates[:, None], used)

        return leading(tensor_map(points, factor, terms), modes)

    def perturbed(self, request: Request) -> Product | None:
        if not is_separable(request):
            return None
        moved = [each.perturbed(request.along(axis)) for axis, each in enumerate(self.factors)]
        factors = [each for each in moved if each]
        return replace(self, factors=factors) if len(factors) == len(moved) else None


@dataclass(frozen=True, eq=False)
class ProductSpectrum(Product, Spectrum):
    factors: Sequence[Spectrum]
    terms: Array
    shares: Array
    complete: bool

    def head(self, modes: int) -> ProductSpectrum:
        terms = self.terms[:modes]
        factors = [each.head(int(used) + 1) for each, used in zip(self.factors, terms.max(axis=0))]
        return ProductSpectrum(factors, terms, self.shares[:modes], self.complete and modes >= self.size)

    def perturbed(self, request: Request) -> ProductSpectrum | None:
        moved = super().perturbed(request)
        if not isinstance(moved, ProductSpectrum):
            return None
        return replace(moved, shares=_shares(moved.factors, self.terms))


def exact_product(factors: Sequence[Basis]) -> Product:
    """All products but those of two small modes, which together matter at no node."""
    smooth = [each for each in factors if isinstance(each, Pivoted) and each.rotation is not None]
    if len(smooth) < len(factors):
        return Product(factors, None)
    peaks = [np.square(each.at(each.request.nodes(), each.size).matrix()).max(axis=0) for each in smooth]
    bounds = reduce(np.multiply.outer, peaks)
    order = np.argsort(bounds, axis=None, kind="stable")
    kept = order[np.cumsum(bounds.ravel()[order]) > _DROPPED][::-1]
    return Product(factors, np.column_stack(np.unravel_index(kept, bounds.shape)))


def leading_products(request: Request, modes: int, spectrum: Callable[[Request, int], Spectrum]) -> Spectrum:
    """The `modes` largest products. Of two equal ones, that with the lower index on the first axis leads."""
    factors = [spectrum(request.along(axis), min(modes, 32)) for axis in range(request.axes)]
    while True:
        terms = _candidates([each.size for each in factors], modes)
        shares = _shares(factors, terms)
        order = np.argsort(-shares, kind="stable")
        order = order[np.lexsort((order, groups(shares[order], 1e-9)))][:modes]
        order = order[shares[order] > _SMALLEST_SHARE]
        exhausted = [
            axis
            for axis, each in enumerate(factors)
            if not each.complete and terms[order, axis].max() + 1 == each.size < modes
        ]
        if not exhausted:
            return ProductSpectrum(factors, terms[order], shares[order], len(order) < modes)
        for axis in exhausted:
            factors[axis] = spectrum(request.along(axis), min(modes, 2 * factors[axis].size))


def _candidates(sizes: Sequence[int], modes: int) -> Array:
    """In lexical order. Term (i, j) comes no earlier than place (i + 1)(j + 1), which rules out most."""
    terms = np.zeros((1, 0), dtype=np.intp)
    for size in sizes:
        counts = np.minimum(size, modes // (terms + 1).prod(axis=1))
        last = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        terms = np.column_stack([np.repeat(terms, counts, axis=0), last])
    return terms


def _shares(factors: Sequence[Spectrum], terms: Array) -> Array:
    return np.prod([each.shares[index] for each, index in zip(factors, terms.T)], axis=0)
