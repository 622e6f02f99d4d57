"""Where formulas of a coordinate jump, as a load that is switched on does. Integration must stop there.

Within a step, a jump would leave an error that no comparison of grids shows: all may round it alike.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from rareflow.compiler.lowering.context import Context
from rareflow.compiler.lowering.grids import make_grid
from rareflow.compiler.lowering.scopes import LEFT
from rareflow.compiler.program.terms import Axis
from rareflow.errors import ModelError
from rareflow.model.graph import Coordinate, Node
from rareflow.problem import Array

# So many points look for jumps. Each is then cut into so many parts so often, which leaves only rounding.
_PROBES, _PARTS, _CUTS = 2**14, 128, 6
# More jumps than this are a texture, and are left to the grid.
_MOST_JUMPS = 2000
# This share of the interval is clearly on one side of a jump. Jumps that are a few times nearer are one.
BESIDE = 1e-9


def fixed_jumps(context: Context, coordinate: Coordinate, roots: Iterable[Node]) -> Array:
    """Inside the interval, and rising."""
    start, end = context.interval(coordinate)
    found = [
        _jumps_of(context, coordinate, node)
        for node in context.declared.reachable(roots)
        if node.op in ("compare", "floor", "ceil", "sign")
        and not (node.random or node.size)
        and node.free - {context.declared.level} == {coordinate}
    ]
    jumps, gap = np.sort(np.concatenate([np.empty(0), *found])), 4 * BESIDE * (end - start)
    jumps = jumps[(np.diff(jumps, prepend=start) > gap) & (jumps < end - gap)]
    return jumps if len(jumps) <= _MOST_JUMPS else jumps[:0]


def _jumps_of(context: Context, coordinate: Coordinate, node: Node) -> Array:
    def changes(points: Array) -> Array:
        terms = context.terms
        position = terms.along(Axis(0, points.size), points.ravel())
        term = context.lower(node, {coordinate: position, (coordinate, LEFT): terms.constant(0.0)})
        values = np.broadcast_to(term.value.ravel(), points.size).reshape(points.shape)
        return np.nan_to_num(np.diff(1.0 * (values <= 0) if node.condition else values)) != 0

    points = np.linspace(*context.interval(coordinate), _PROBES + 1)
    try:
        (cells,) = np.nonzero(changes(points))
        if not 0 < len(cells) <= _MOST_JUMPS:
            return np.empty(0)
        low, high, rows = points[cells], points[cells + 1], np.arange(len(cells))
        for _ in range(_CUTS):
            points = np.linspace(low, high, _PARTS + 1, axis=1)
            cells = changes(points).argmax(axis=1)
            low, high = points[rows, cells], points[rows, cells + 1]
    except ModelError:
        # It holds only where a guard lets it, or at the points of the grid.
        return np.empty(0)
    return high


def integration_times(context: Context) -> Array:
    """The ends of the steps that states take. No window changes them, and so none changes a path."""
    declared, time = context.declared, context.declared.time
    assert time is not None
    grid = (*context.interval(time), context.steps(time))
    if not context.has_next:
        rules = [declared.updates[state].value for state in context.states]
        jumps = fixed_jumps(context, time, rules).tolist()
        return np.unique(make_grid(*grid, context.durations(time), jumps).points)
    regular = make_grid(*grid).points
    if context.has_rate and len(np.unique(make_grid(*grid, context.durations(time)).points)) > len(regular):
        message = "beside a next, a rate cannot follow pulses that end between the instants of the grid"
        raise ModelError("state", message, "make each duration a whole number of steps", time.span)
    return regular
