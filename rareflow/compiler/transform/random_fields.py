"""From the declaration of a process or field, and the points that the model reads, to its expansion."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.compiler.lowering.grids import pulse_count
from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.program.primitives import FieldReading, OfField, Placeholder
from rareflow.compiler.program.program import Program
from rareflow.compiler.program.random_steps import UnitField
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.terms import Term
from rareflow.compiler.transform.conditioning import Conditioning
from rareflow.compiler.transform.spectra import SpectralKernel
from rareflow.compiler.transform.trains import PulseTrain, UnitNoise
from rareflow.distributions.dependence import nataf
from rareflow.distributions.families.unbounded import Normal
from rareflow.errors import ModelError
from rareflow.fields import Expansion, Request, expand
from rareflow.model.declarations import Field
from rareflow.model.graph import Named, Node
from rareflow.problem import Array

_SHAPE_NODES = (65, 9, 5)
_RESOLVED = 0.8
# An expansion that lacks more than this share of the variance gets a warning.
_LOST_VARIANCE = 1e-3
# What readings leave of it is summed over so many groups of modes.
_MODE_GROUPS = 24


class FieldKernel:
    """The correlation of a field's normal scores. In the formula, a bare coordinate is the midpoint."""

    def __init__(self, lowering: Lowering, field: Field) -> None:
        self.name = field.name
        self._formula: Callable[..., Array]
        written = field.spectrum.density if field.spectrum else field.kernel
        assert written is not None
        params = [node.value for node in lowering.declared.reachable([written]) if node.op == "param"]
        self._numbers = lowering.level, [lowering.variant.value(param) for param in params]
        if field.spectrum:
            start, end = lowering.interval(field.coordinates[0])
            density = _formula(lowering, field, written, [field.spectrum.frequency])
            self._formula = SpectralKernel(field.name, density, end - start)
        else:
            variables = [each for coordinate in field.coordinates for each in (coordinate.lag, coordinate)]
            self._formula = _formula(lowering, field, written, variables)
        self.nodes = [
            np.linspace(*lowering.interval(c), _SHAPE_NODES[len(field.coordinates) - 1])
            for c in field.coordinates
        ]
        self.shapes = _shapes(lowering, field, self.nodes) if field.pearson else None
        varies = self.shapes is not None and self.shapes.ndim > 1
        self.stationary = not (varies or (field.kernel and field.kernel.coordinates))

    def equals(self, other: object) -> bool:
        """Another kernel of the same field."""
        if not isinstance(other, FieldKernel) or self._numbers != other._numbers:
            return False
        return np.array_equal(np.asarray(self.shapes), np.asarray(other.shapes))

    def __call__(self, a: Sequence[Array | float], b: Sequence[Array | float]) -> Array:
        points = np.broadcast_arrays(*a, *b)
        first, second = [p.ravel() for p in points[: len(a)]], [p.ravel() for p in points[len(a) :]]
        given = [value for p, q in zip(first, second) for value in (np.abs(p - q), (p + q) / 2)]
        values = np.broadcast_to(self._formula(*given), first[0].shape)
        return self._converted(values, first, second).reshape(points[0].shape)

    def _converted(self, pearson: Array, first: Sequence[Array], second: Sequence[Array]) -> Array:
        if self.shapes is None or not (np.abs(pearson) <= 1 + 1e-12).all():
            return np.array(pearson)
        pearson = np.clip(pearson, -1, 1)
        if self.shapes.ndim == 1:
            distinct, inverse = np.unique(pearson, return_inverse=True)
            values = nataf.underlying(self.shapes, self.shapes, distinct)[inverse]
        else:
            parts = np.array_split(np.arange(len(pearson)), 1 + len(pearson) // 20_000)
            values = np.concatenate(
                [self._between(pearson[p], [x[p] for x in first], [x[p] for x in second]) for p in parts]
            )
        if np.isnan(values).any():
            raise ModelError(
                "correlation-out-of-reach",
                f"the marginal of '{self.name}' cannot reach the Pearson correlation "
                f"{pearson[np.isnan(values)][0]:.3g}",
                "gaussian_corr= states the correlation of the underlying normals instead",
            )
        return values

    def _between(self, pearson: Array, first: Sequence[Array], second: Sequence[Array]) -> Array:
        from scipy.interpolate import RegularGridInterpolator

        assert self.shapes is not None
        shape_at = RegularGridInterpolator(self.nodes, self.shapes, bounds_error=False, fill_value=None)
        a, b = (shape_at(np.column_stack(points)) for points in (first, second))
        a, b = (shape / np.linalg.norm(shape, axis=1, keepdims=True) for shape in (a, b))
        # Neighbours with slightly different marginals cannot quite reach 1; they get the most that they can.
        return np.where(pearson >= nataf.feasible(a, b)[1], 1.0, nataf.underlying(a, b, pearson))


def _formula(
    lowering: Lowering, field: Field, node: Node, variables: Sequence[Named]
) -> Callable[..., Array]:
    """The node as a function of its free variables."""
    given = [lowering.terms.make(Placeholder(variable)) for variable in variables]
    scope: dict[Hashable, Term] = dict(zip(variables, given))
    return _Formula(Program([lowering.lower(node, scope, field.span)], given=given))


@dataclass(frozen=True)
class _Formula:
    program: Program

    @np.errstate(all="ignore")
    def __call__(self, *values: Array) -> Array:
        return self.program.run(SampleBatch(Runtime(), np.empty((0, len(values[0]))), given=values))[0]


def _shapes(lowering: Lowering, field: Field, nodes: Sequence[Array]) -> Array | None:
    """Hermite coefficients of the marginal: one row if its shape is fixed, else a table; None if normal."""
    if isinstance(field.distribution, Normal):
        return None
    arguments = field.arguments.values()
    varies = any(argument.coordinates for argument in arguments)
    tables = []
    for score in (0.0, 1.0) if any(argument.random for argument in arguments) else (0.0,):
        frozen = Lowering(lowering.declared, lowering.variant, lowering.level)
        frozen.frozen = score
        rows = []
        for point in itertools.product(*nodes) if varies else [[axis[0] for axis in nodes]]:
            scope: dict[Hashable, Term] = {
                c: frozen.terms.constant(x) for c, x in zip(field.coordinates, point)
            }
            terms = (
                None
                if any(argument.has_field for argument in arguments)
                else frozen.run(frozen.arguments(field, scope))
            )
            if terms is None or not all(term.is_constant for term in terms.values()):
                raise _no_single_conversion(field)
            rows.append(nataf.coefficients(frozen.law(field, terms)))
        tables.append(np.array(rows))
    if not np.allclose(tables[0], tables[-1], atol=1e-7):
        raise _no_single_conversion(field)
    if np.allclose(tables[0], tables[0][0], atol=1e-7):
        return tables[0][0]
    return tables[0].reshape(*map(len, nodes), -1)


def _no_single_conversion(field: Field) -> ModelError:
    message = f"the shape of the marginal of '{field.name}' is itself random, so corr= has no single meaning"
    return ModelError("dependence", message, "use gaussian_corr=", field.span)


@dataclass(frozen=True)
class Expanded:
    expansion: UnitField
    # None for a train.
    request: Request | None


# The latest of each field. They are most of the work of compiling, so a study of many designs hands them on.
Expansions = dict[Field, Expanded]


def expand_field(
    lowering: Lowering,
    field: Field,
    readings: Sequence[OfField],
    like: Expanded | None,
    earlier: Expanded | None = None,
) -> Expanded:
    """The expansion on the finest level. With `like`, one that the same normals drive nearly the same way.

    An `earlier` one, of other params, serves again if they leave it as it is.
    """
    interval = lowering.interval(field.coordinates[0])
    if field.train == "noise":
        return Expanded(UnitNoise(lowering.steps(field.coordinates[0]), "steps", interval=interval), None)
    if field.train:
        noun = "pulses" if field.train == "pulses" else "steps"
        return Expanded(PulseTrain(pulse_count(*interval, lowering.duration(field)), noun), None)
    try:
        kernel = FieldKernel(lowering, field)
        points = [reading.points for reading in readings if isinstance(reading, FieldReading)]
        # A solver may read the field anywhere.
        anywhere = len(points) < len(readings)
        request = Request(
            field.name,
            kernel,
            kernel.stationary,
            tuple(lowering.interval(coordinate) for coordinate in field.coordinates),
            tuple(np.unique(lowering.grid(coordinate).points) for coordinate in field.coordinates),
            None if anywhere else np.unique(np.concatenate(points), axis=0),
            field.expansion,
            None if field.modes is None else max(reading.modes or 0 for reading in readings),
            field.variance,
            kernel.shapes is not None,
        )
        if earlier and (old := earlier.request) and kernel.equals(old.kernel) and _same(request, old):
            is_on_grid = all(map(np.array_equal, request.grid, old.grid))
            if is_on_grid and request.modes == old.modes:
                return earlier
        if like is None or like.request is None:
            return Expanded(expand(request), request)
        if lowering.variant.stride > 1 or _same(request, like.request):
            return like
        assert isinstance(like.expansion, Expansion)
        return Expanded(like.expansion.perturbed(request), request)
    except ModelError as error:
        raise error.at(field.span) from None


def _same(one: Request, other: Request) -> bool:
    starts = [np.array(axis[:1]) for axis in one.grid]
    ends = [start + (end - start) * np.geomspace(1e-6, 1, 50) for start, end in one.domain]
    same_points = one.points is other.points or np.array_equal(
        np.asarray(one.points), np.asarray(other.points)
    )
    return (
        same_points
        and one.domain == other.domain
        and np.array_equal(one.kernel(starts, ends), other.kernel(starts, ends))
    )


def neighbour_correlation(
    kernel: Callable[..., Array], domain: Sequence[tuple[float, float]], axis: int, step: float
) -> float:
    """The lowest correlation of two points one step apart along an axis."""
    start, end = domain[axis]
    a = [np.full(9, (low + high) / 2) for low, high in domain]
    a[axis] = np.linspace(start, end - step, 9)
    # Shorter distances too, or a periodic kernel would pass when a step equals its period.
    return min(
        float(kernel(a, [x + step * share if k == axis else x for k, x in enumerate(a)]).min())
        for share in (1.0, 0.71, 0.37, 0.13)
    )


def is_rough(request: Request, axis: int) -> bool:
    """Whether paths have no slope along an axis: 1 - correlation then falls slower than the lag's square."""
    step = 1e-4 * request.lengths[axis]
    near, far = (1 - neighbour_correlation(request.kernel, request.domain, axis, k * step) for k in (1, 2))
    return far > 1e-12 and far < 3.5 * near


def coarse_grid_warnings(
    lowering: Lowering, field: Field, request: Request, gridded: set[object]
) -> list[str]:
    warnings = []
    for axis, coordinate in enumerate(field.coordinates):
        start, end = request.domain[axis]
        steps = lowering.steps(coordinate)
        if (
            coordinate in gridded
            and (lowest := neighbour_correlation(request.kernel, request.domain, axis, (end - start) / steps))
            < _RESOLVED
        ):
            warnings.append(
                f"The grid of {coordinate.name} ({steps} steps) is too coarse for the correlation length of "
                f"{field.name}: neighbours correlate by only {max(lowest, 0):.2f}. "
                "Raise steps, or leave it out."
            )
    return warnings


def truncation_warnings(
    field: Field, expansion: UnitField, rows: Array, conditioning: Conditioning | None
) -> list[str]:
    """Readings tell most of the leading modes, so the others hold more of what they leave unknown."""
    kept = given = expansion.kept(len(rows))
    if conditioning and kept < 1 and np.isin(rows, conditioning.rows).any():
        ends = np.unique(np.geomspace(1, len(rows), _MODE_GROUPS).round().astype(int))
        shares = np.diff([0.0, *map(expansion.kept, ends.tolist())])
        left = float(shares @ [each.mean() for each in np.split(conditioning.variances(rows), ends[:-1])])
        given = left / (left + 1 - kept)
    if min(kept, given) >= 1 - _LOST_VARIANCE:
        return []
    return [
        f"The expansion of {field.name} keeps {kept:.2%} of its variance and is not rescaled, "
        "so the probability is that of the truncated model, and likely lower than the full one's."
        + f" Given the readings, it keeps about {given:.0%}, so leave out modes= and variance=."
        * (given < kept)
    ]
