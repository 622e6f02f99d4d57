"""First grids for the coordinates that leave `steps` out: fine enough for their kernels and known curves."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rareflow.compiler.event.event import Event, chosen_failures
from rareflow.compiler.lowering.context import DEFAULT_STEPS
from rareflow.compiler.lowering.jumps import integration_times
from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.variant import Variant
from rareflow.compiler.program.terms import STEP_RANK, Constant, Term
from rareflow.compiler.transform.random_fields import FieldKernel, neighbour_correlation
from rareflow.compiler.transform.shocks import steps_for_shocks
from rareflow.errors import ModelError
from rareflow.model.declarations import Declarations
from rareflow.model.graph import Coordinate, Node, postorder
from rareflow.problem import Array

_PROBE_STEPS = DEFAULT_STEPS * 2**7
_WELL_RESOLVED = 0.95
# Straight lines between a first grid's points may miss this share of a known curve's mean deviation.
_MISSED_AREA = 0.02
# A peak may rise this share of the curve's range above the points beside it: an elasticity of 50 makes that
# the default target error. The bias cannot be left to show it, as coarser grids may have the same best point.
_MISSED_PEAK = 1e-3
# A given grid gets a warning if it misses this share of the range; or a peak, unless the grid of half the
# steps misses so many times as much.
_MISSED_RANGE, _SHOWN_BY_BIAS = 0.2, 1.5


def finest_steps(declared: Declarations, coordinate: Coordinate) -> int:
    """Where refinement ends, with a warning if the bias is still too large."""
    axes = sum(not other.is_time for other in declared.coordinates)
    return _PROBE_STEPS if coordinate.is_time or axes == 1 else 224 if axes == 2 else 56


def first_steps(declared: Declarations, variant: Variant) -> dict[Coordinate, int]:
    chosen = {}
    lowering = Lowering(declared, variant, variant.levels[-1])
    for coordinate in (c for c in declared.coordinates if c.steps is None):
        steps, most = lowering.steps(coordinate), finest_steps(declared, coordinate)
        start, end = lowering.interval(coordinate)
        for field in (f for f in declared.fields if not f.train and coordinate in f.coordinates):
            try:
                kernel, axis = FieldKernel(lowering, field), field.coordinates.index(coordinate)
                domain = [lowering.interval(other) for other in field.coordinates]
                while (
                    steps <= most // 8
                    and neighbour_correlation(kernel, domain, axis, (end - start) / steps) < _WELL_RESOLVED
                ):
                    steps *= 2
            except ModelError as error:
                raise error.at(field.span) from None
        if most == _PROBE_STEPS:
            steps = max(steps, _for_marks(lowering, coordinate))
            points, curves = _curves(lowering, coordinate)
            while steps < most // 2 and not all(_resolved(points, curve, steps) for curve in curves):
                steps *= 2
        chosen[coordinate] = steps_for_shocks(lowering, coordinate, min(steps, most))
    return chosen


def _for_marks(lowering: Lowering, coordinate: Coordinate) -> int:
    """A bias shows only at instants that a coarser grid lacks, so each pulse and window needs some."""
    start, end = lowering.interval(coordinate)
    fields = [field for field in lowering.declared.fields if coordinate in field.coordinates]
    lengths = [end - start]
    if coordinate.is_time and (during := lowering.variant.during):
        lengths.append((during[1] - during[0]) / 8)
    if any(not field.train for field in fields):
        pulses = [field for field in fields if field.duration and not _follows_steps(field.duration)]
        lengths += [lowering.duration(field) / 4 for field in pulses]
    halvings = math.ceil(math.log2((end - start) / min(lengths) / DEFAULT_STEPS))
    return DEFAULT_STEPS * 2 ** max(halvings, 0)


def _follows_steps(duration: Node) -> bool:
    return any(node.op == "step" for node in postorder([duration], lambda node: node.args))


def _curves(lowering: Lowering, coordinate: Coordinate) -> tuple[Array, list[Array]]:
    """The formulas that hold nothing random, on a very fine grid.

    No failing sample could reveal a short peak that falls between all the points.
    """
    declared, variant = lowering.declared, lowering.variant
    probe = _Probe(declared, variant, lowering.level)
    probe.coordinate = coordinate
    try:
        event = Event(probe, chosen_failures(declared, variant.event))
    except ModelError:
        # Too large on so fine a grid, or a fault that compiling will report.
        return np.empty(0), []
    grid = probe.grid(coordinate)
    curves = [
        curve
        for term, _ in event.find(Constant)
        for place, axis in enumerate(term.axes)
        if axis.size == len(grid.points)
        for curve in np.moveaxis(term.value, place, -1).reshape(-1, axis.size)[:: 1 + term.width // 2**17]
    ]
    curves += [
        np.interp(grid.points, integration_times(probe)[:-1], term.value.ravel())
        for term, _ in event.find(Constant)
        if coordinate.is_time and [axis.rank for axis in term.axes] == [STEP_RANK] and _is_forcing(term)
    ]
    return grid.points, [c for c in curves if np.isfinite(c).all() and not np.array_equal(c, grid.trapezoid)]


def _is_forcing(term: Term) -> bool:
    """Of the constants along the steps of states, the others are the lengths of steps that a pulse cuts."""
    return term.source is not None and term.source.op != "state"


class _Probe(Lowering):
    coordinate: Coordinate

    def steps(self, coordinate: Coordinate) -> int:
        return _PROBE_STEPS if coordinate is self.coordinate else super().steps(coordinate)


def missed_curves(lowering: Lowering, event: Event) -> Iterator[Coordinate]:
    """The coordinates whose grid misses more of some known curve than the estimate of its bias can show."""
    for coordinate in lowering.declared.coordinates:
        used = coordinate in lowering.gridded or (coordinate.is_time and bool(event.in_time or event.scan))
        used &= not (coordinate.is_time and lowering.has_next)
        if used and coordinate.steps is not None and lowering.steps(coordinate) < _PROBE_STEPS // 4:
            points, curves = _curves(lowering, coordinate)
            grid = lowering.grid(coordinate)
            rows = np.searchsorted(points, grid.points)
            if any(_hides_a_peak(curve, rows, rows[grid.ranks >= 1]) for curve in curves):
                yield coordinate


def _hides_a_peak(curve: Array, rows: Array, half_rows: Array) -> bool:
    def missed(rows: Array) -> Array:
        """Of the top and of the bottom. Neighbours count, so that a jump at a point of the grid is seen."""
        seen = curve[np.clip(np.concatenate([rows - 1, rows, rows + 1]), 0, len(curve) - 1)]
        return np.array([curve.max() - seen.max(), seen.min() - curve.min()])

    own, extent = missed(rows), np.ptp(curve)
    unshown = (own > _MISSED_PEAK * extent) & (missed(half_rows) < _SHOWN_BY_BIAS * own)
    return bool(own.sum() > _MISSED_RANGE * extent or unshown.any())


def _resolved(points: Array, curve: Array, steps: int) -> bool:
    coarse = np.linspace(0, len(points) - 1, steps + 1).round().astype(int)
    missed = np.abs(curve - np.interp(points, points[coarse], curve[coarse])).mean()
    starts, ends = curve[coarse[:-1]], curve[coarse[1:]]
    above = np.maximum.reduceat(curve, coarse[:-1]) - np.maximum(starts, ends)
    below = np.minimum(starts, ends) - np.minimum.reduceat(curve, coarse[:-1])
    return bool(
        missed <= _MISSED_AREA * np.abs(curve - np.median(curve)).mean()
        and max(above.max(), below.max()) <= _MISSED_PEAK * np.ptp(curve)
    )
