"""The fields that evidence reads: samples of them on a grid, and where they were measured."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator

import numpy as np
from numpy.random import Generator

from rareflow.compiler.compiled import Compiled, calls_solver
from rareflow.compiler.program.primitives import FieldReading, MarginalValue, Stack
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.terms import Axis, Term
from rareflow.distributions import realise
from rareflow.model.declarations import Field
from rareflow.problem import Array, FieldPlaces

# A grid of more points is thinned for a result.
_MOST_POINTS = 1200
_CENTRES = ("mean", "median")


def _measured(compiled: Compiled) -> Iterator[Field]:
    nodes = [node for root in compiled.finest.observed_roots for node in root.nodes]
    read = {node.value for node in compiled.declared.reachable(nodes) if node.op == "field"}
    for field in compiled.fields:
        # One whose arguments hold other fields would need those at the same points.
        if field in read and not field.train and not any(node.has_field for node in field.arguments.values()):
            yield field


def _grid(compiled: Compiled, field: Field) -> dict[str, Array]:
    axes = [np.unique(compiled.lowering.grid(coordinate).points) for coordinate in field.coordinates]
    share = min(1.0, _MOST_POINTS / math.prod(map(len, axes))) ** (1 / len(axes))
    picks = (
        np.linspace(0, len(axis) - 1, max(2, int(share * len(axis)))).round().astype(int) for axis in axes
    )
    return {coordinate.name: axis[rows] for coordinate, axis, rows in zip(field.coordinates, axes, picks)}


def field_places(compiled: Compiled) -> dict[str, FieldPlaces]:
    return {
        field.name: FieldPlaces(_grid(compiled, field), *_readings(compiled, field))
        for field in _measured(compiled)
    }


def _readings(compiled: Compiled, field: Field) -> tuple[Array, Array]:
    positions, values = [np.empty((0, len(field.coordinates)))], [np.empty(0)]
    for each in compiled.finest.measured:
        centre = next((each.arguments[key] for key in _CENTRES if key in each.arguments), None)
        parts = () if centre is None else centre.args if isinstance(centre.op, Stack) else (centre,)
        places = [place for part in parts if (place := _place(part, field)) is not None]
        if places and len(places) == len(parts):
            own = np.concatenate(places)
            positions.append(np.broadcast_to(own, (each.axis.size, own.shape[1])))
            values.append(np.broadcast_to(each.values.value.ravel(), each.axis.size))
    return np.concatenate(positions), np.concatenate(values)


def _place(term: Term, field: Field) -> Array | None:
    is_own = isinstance(term.op, MarginalValue) and term.op.owner is field
    return reading.points if is_own and isinstance(reading := term.args[0].op, FieldReading) else None


@np.errstate(all="ignore")
def field_samples(compiled: Compiled, u: Array, rng: Generator) -> dict[str, Array]:
    """Shape (points of the grid, samples). Each point has its right distribution, but not each pair."""
    z, lowering, samples = compiled.transform.scores(np.ascontiguousarray(u.T)), compiled.lowering, {}
    for field in _measured(compiled):
        points = np.column_stack(
            [each.ravel() for each in np.meshgrid(*_grid(compiled, field).values(), indexing="ij")]
        )
        axis, rows = Axis(0, len(points)), compiled.field_rows(field, lowering.modes(field))
        scope: dict[Hashable, Term] = {
            coordinate: lowering.terms.along(axis, own)
            for coordinate, own in zip(field.coordinates, points.T)
        }
        arguments = lowering.run(lowering.arguments(field, scope))
        if any(map(calls_solver, arguments.values())):
            continue
        at_points = compiled.fields[field].expansion.at(points, len(rows))
        scores = at_points.apply(z[rows])
        if field.modes is None and field.variance is None:
            # The run has the field only where it reads it. Elsewhere this is its conditional mean.
            scores = scores + np.sqrt(np.maximum(1 - at_points.variance(), 0))[:, None] * rng.standard_normal(
                scores.shape
            )
        values = compiled.program(compiled.finest, list(arguments.values())).run(SampleBatch(Runtime(), z))
        samples[field.name] = realise(field.distribution, dict(zip(arguments, values))).from_normal(scores)
    return samples
