"""An event with maxima or minima of fields, compiled again so that their points are its instants.

Each extreme is replaced by its body at one point. An extreme is attained somewhere, so a sample that fails
also fails at one of these *sites*.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.evaluator import EventEvaluator, Query
from rareflow.compiler.evaluation.instants import (
    CompiledInstantSpace,
    measures_processes_apart,
    mixes_processes_alike,
    readings_elsewhere,
)
from rareflow.compiler.lowering.variant import SiteAxis
from rareflow.compiler.program.faults import Faults
from rareflow.compiler.program.primitives import FieldReading
from rareflow.compiler.program.terms import Trait
from rareflow.errors import ModelError
from rareflow.model.graph import Coordinate, Node, postorder
from rareflow.problem import Array, Sites

# Every draw is weighed at every site, which past so many takes longer than fitting a general density.
_MOST_SITES = 2**20
# Each fixed point at which a field is also read adds a coordinate to a site's space. An integral reads more.
_MOST_FIXED_POINTS = 24
# Below this standard deviation, a value counts as determined by those at the fixed points.
_DETERMINED = 1e-3
# So many plain samples, each at a site of its own, set the scales of the comparisons.
_SCALING_SAMPLES = 320


def sites_of(whole: EventEvaluator, window: slice) -> CompiledSites | None:
    """None unless a site reads few of the normals of some field. `window` has the instants that can fail."""
    view = _compiled_at_sites(whole.compiled)
    if view is None or not _is_local(view) or not _spares_solvers(view, whole.compiled):
        return None
    # A site may have no value where the extreme has one, as in log(maximum(F, x)). That is no error.
    faults = Faults(strict=False, as_failure=whole.runtime.faults.as_failure)
    evaluator = EventEvaluator(view, view.finest, replace(whole.runtime, faults=faults, scales={}), "failure")
    shape = view.lowering.site_shape
    if not whole.event.in_time:
        return CompiledSites(evaluator, slice(0, math.prod(shape)), shape).unless_determined()
    each = math.prod(shape[1:])
    sites = slice(window.start * each, window.stop * each)
    return CompiledSites(evaluator, sites, (window.stop - window.start, *shape[1:])).unless_determined()


def _compiled_at_sites(compiled: Compiled) -> Compiled | None:
    axes, time = (
        _axes_of_extremes([failure.condition for failure in compiled.failures]),
        compiled.declared.time,
    )
    if not axes:
        return None
    if time and any(failure.condition.coordinates for failure in compiled.failures):
        if not compiled.finest.in_time:
            return None
        axes = [SiteAxis(time), *axes]
    if math.prod(len(compiled.lowering.grid(axis.coordinate).points) for axis in axes) > _MOST_SITES:
        return None
    try:
        return compiled.changed(replace(compiled.variant, sites=tuple(axes)))
    except ModelError:
        # Too large with all sites side by side, or an extreme stands where nothing may change with time.
        return None


def _axes_of_extremes(conditions: list[Node]) -> list[SiteAxis]:
    """Extremes in different modes share an axis. In one mode each has its own, as they peak apart."""

    def alternatives(node: Node) -> tuple[Node, ...]:
        return node.args if node.op == "or" else ()

    places: dict[Node, tuple[Coordinate, int]] = {}
    for mode in (node for node in postorder(conditions, alternatives) if not alternatives(node)):
        extremes = [node for node in postorder([mode], lambda node: node.args) if _is_extreme_of_field(node)]
        for extreme in (node for node in extremes if node not in places):
            taken = [places[node] for node in extremes if node in places]
            candidates = ((extreme.value[1], copy) for copy in range(len(extremes)))
            places[extreme] = next(place for place in candidates if place not in taken)
        if len({places[node] for node in extremes}) < len(extremes):
            return []
    return [
        SiteAxis(place[0], frozenset(node for node in places if places[node] == place))
        for place in dict.fromkeys(places.values())
    ]


def _is_extreme_of_field(node: Node) -> bool:
    if node.op != "over" or node.value[0] not in ("maximum", "minimum"):
        return False
    parts = postorder(node.args, lambda part: part.args)
    return any(part.op == "field" and node.value[1] in part.free for part in parts)


def _is_local(view: Compiled) -> bool:
    """Whether each field that is read at the site is read there once, and else only at a few fixed points."""
    event, elsewhere = view.finest, readings_elsewhere(view, view.finest)
    here = [reading for reading in event.primitives(FieldReading) if reading.at_current_instant]
    extremes = {axis.coordinate for axis in view.variant.sites if axis.extremes}
    if len(here) > len(view.processes) or not any(extremes.intersection(r.field.coordinates) for r in here):
        return False
    if (event.evidence and event.evidence.in_time) or not mixes_processes_alike(view):
        return False
    measured = view.transform.measured_rows()
    if not measures_processes_apart(view) or any(
        measured.intersection(view.layout.used(op.field).tolist()) for op in elsewhere
    ):
        return False
    points = {reading.field: reading.points for reading in here}
    for part in view.transform.mixings:
        mixed = [field for field in points if (field, 0) in part.block.members]
        if any(reading.field in mixed for reading in elsewhere):
            return False
        if not all(np.array_equal(points[field], points[mixed[0]]) for field in mixed):
            return False
    counts = [len(op.points) if isinstance(op, FieldReading) else math.inf for op in elsewhere]
    return sum(counts) <= _MOST_FIXED_POINTS


def _spares_solvers(view: Compiled, compiled: Compiled) -> bool:
    """Whether a site takes only its share of the solvers' calls, and no coarse grid or level saves more."""
    if not compiled.has_solver:
        return True
    at_sites, at_once = (model.finest.having(Trait.CALLS_SOLVER) for model in (view, compiled))
    pointwise = all(term.in_time for term in at_sites)
    as_many = sum(term.width for term in at_sites) == sum(term.width for term in at_once)
    return pointwise and as_many and len(compiled.events) == 1 and not compiled.finest.in_time


class CompiledSites(Sites):
    """The static coordinates are the other inputs, then the directions that fields' fixed points read.

    A field's own normal at a site is the part of its value there that those directions leave open.
    """

    def __init__(self, evaluator: EventEvaluator, window: slice, shape: tuple[int, ...]) -> None:
        view = evaluator.compiled
        self.shape, self.modes, self._fixed = shape, evaluator.modes, _fixed_directions(evaluator)
        of_fields = np.concatenate([view.layout.used(field) for field in view.processes])
        self._inputs = np.setdiff1d(np.arange(evaluator.dimension), of_fields)
        self.static = len(self._inputs) + self._fixed.shape[1]
        self.dimension = self.static + len(view.processes)
        # The evaluator takes the rows of u as far as any is static, and then the fields' values.
        read = [view.layout.used(reading.field) for reading in readings_elsewhere(view, view.finest)]
        needed = np.concatenate([self._inputs, *read])
        evaluator.static = int(needed.max(initial=-1)) + 1
        self._values = CompiledInstantSpace(evaluator, window)
        # Of shape (fields, sites, directions), and the standard deviation that is left.
        self._loadings = self._values.latents(self._fixed.T) if self._fixed.size else self._no_loadings()
        self._rest = np.sqrt(np.maximum(1 - (self._loadings**2).sum(axis=2), 0.0))
        # Where nothing is left, any normal serves as the field's own: take that of the freest site.
        sites, freest = np.arange(math.prod(shape)), self._rest.argmax(axis=1)[:, None]
        self._owners = np.where(self._rest < _DETERMINED, freest, sites)

    def _no_loadings(self) -> Array:
        return np.empty((self.dimension - self.static, math.prod(self.shape), 0))

    def unless_determined(self) -> CompiledSites | None:
        """None if the fixed points leave nothing of some field open, as with a few modes."""
        return self if self._rest.max(axis=1).min() >= _DETERMINED else None

    def calibrate(self, rng: np.random.Generator) -> None:
        sites = rng.integers(math.prod(self.shape), size=_SCALING_SAMPLES)
        points = self._with_values(rng.standard_normal((_SCALING_SAMPLES, self.dimension)), sites)
        instants = self._values.window.start + sites[None]
        self._values.evaluator.margins(Query(points, instants, local=True, plain=True))

    def statics(self, u: Array) -> Array:
        return np.hstack([u[:, self._inputs], u @ self._fixed])

    def latents(self, u: Array) -> Array:
        values = self._values.latents(u)
        if not self._fixed.size:
            return values
        open_part = values - self._loadings @ (u @ self._fixed).T
        fields = np.arange(len(values))[:, None]
        return open_part[fields, self._owners] / self._rest[fields, self._owners, None]

    def lift(self, shifts: Array, instants: Array) -> Array:
        lifted = np.zeros((len(shifts), len(self._fixed)))
        for field, owners in enumerate(self._owners[:, instants]):
            own = np.zeros((len(shifts), self._values.dimension))
            own[:, self._values.static + field] = shifts[:, self.static + field] / self._rest[field, owners]
            lifted += self._values.lift(own, owners)
        lifted += (shifts[:, len(self._inputs) : self.static] - lifted @ self._fixed) @ self._fixed.T
        lifted[:, self._inputs] = shifts[:, : len(self._inputs)]
        return lifted

    def _with_values(self, y: Array, sites: Array) -> Array:
        """Points of the small space, as the evaluator takes them."""
        inputs, fixed, own = np.split(y, [len(self._inputs), self.static], axis=1)
        rows = fixed @ self._fixed[: self._values.static].T
        rows[:, self._inputs] = inputs
        values = np.einsum("fnd,nd->nf", self._loadings[:, sites], fixed) + self._rest[:, sites].T * own
        return np.hstack([rows, values])

    def margin(self, y: Array, instants: Array, mode: Array | None = None) -> Array:
        return self._values.margin(self._with_values(y, instants), instants, mode)

    def gradient(self, y: Array, instants: Array, mode: Array | None = None) -> tuple[Array, Array]:
        margins, slopes = self._values.gradient(self._with_values(y, instants), instants, mode)
        by_rows, by_values = np.split(slopes, [self._values.static], axis=1)
        by_fixed = by_rows @ self._fixed[: self._values.static]
        by_fixed += np.einsum("fnd,nf->nd", self._loadings[:, instants], by_values)
        return margins, np.hstack([by_rows[:, self._inputs], by_fixed, self._rest[:, instants].T * by_values])


def _fixed_directions(evaluator: EventEvaluator) -> Array:
    """Orthonormal columns that span what the fields of the sites read of u at their fixed points."""
    view, columns = evaluator.compiled, [np.empty((evaluator.dimension, 0))]
    readings = [
        reading for reading in readings_elsewhere(view, view.finest) if isinstance(reading, FieldReading)
    ]
    for field in dict.fromkeys(reading.field for reading in readings):
        rows = view.field_rows(field, view.lowering.modes(field))
        points = np.concatenate([reading.points for reading in readings if reading.field is field])
        read = view.fields[field].expansion.at(points, len(rows)).matrix()
        directions = np.linalg.svd(read, full_matrices=False)[2][: np.linalg.matrix_rank(read)]
        columns.append(np.zeros((evaluator.dimension, len(directions))))
        columns[-1][rows] = directions.T
    return np.hstack(columns)
