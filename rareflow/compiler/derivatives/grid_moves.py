"""Params that move a jump or a peak along a grid, such as the time of a repair or the end of a load.

The grid sees nothing of a small move, or sees it wrongly. It does see a move by a whole cell.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.lowering.lowering import Lowering, traits_of
from rareflow.compiler.lowering.scopes import LEFT
from rareflow.compiler.lowering.variant import Perturbation
from rareflow.compiler.program.terms import Axis, Trait
from rareflow.errors import ModelError
from rareflow.model.declarations import Param
from rareflow.model.graph import Coordinate, Node, make
from rareflow.problem import Array

# The change of a param by which a place's speed is measured, as a share of its scale.
_STEP = 1e-6
# A place stands still if doubling the param would move it by less than this share of a cell.
_STILL = 1e-3
# Places move in step if each goes a whole number of cells, within this, while the slowest goes one.
_IN_STEP = 0.05

# Where a formula jumps; where a difference, as t - t0, passes 0 and so may centre a peak; where one turns.
_Place = Literal["jump", "origin", "peak"]


def is_fixed_jump(node: Node) -> bool:
    """Whether it is a comparison or a rounding of nothing random, and so the same for every sample."""
    rounding = Trait.JUMPS in traits_of(node) and node.op != "where"
    return not node.random and (node.op == "compare" or rounding)


def _runs_along(node: Node, coordinate: Coordinate) -> bool:
    is_state = node.op == "state" and node.value.time is coordinate
    return is_state or (node.op == "over" and node.value == ("cumulative", coordinate))


class GridMoves:
    """The places along the grids of one event, from all its nodes, each after its arguments."""

    def __init__(self, compiled: Compiled, nodes: Sequence[Node]) -> None:
        self.compiled, self._reachable = compiled, compiled.declared.reachable
        self.gridded = compiled.lowering.gridded | {node.value for node in nodes if node.op == "path"}
        self.gridded |= {c for failure in compiled.failures for c in failure.condition.coordinates}
        self.gridded |= {state.time for state in compiled.lowering.states}
        # A solver reads a function of space on a mesh of its own.
        arguments = [arg for node in nodes if node.op == "extern" for arg in node.args]
        self.meshed = {c for arg in arguments for c in arg.coordinates if not c.is_time}
        self.readings = [node for node in nodes if node.op == "at"]
        # A running integral or a state is read between the points of its grid, and has a kink at each.
        between = [
            make("subtract", [make("variable", value=c, free=frozenset([c]), owner=node.owner), position])
            for node in self.readings
            for c, position in zip(node.value, node.args[1:])
            if any(_runs_along(part, c) for part in self._reachable(node.args[:1]))
        ]
        # The fixed formulas along a grid, each with its params and those that place the grid.
        self.formulas: dict[Node, set[Param]] = {}
        for node in [*nodes, *between]:
            if not node.random and (self.gridded | self.meshed).intersection(node.coordinates):
                parts = [arg for arg in node.args if arg not in self.formulas]
                parts += [
                    end for coordinate in node.coordinates for end in (coordinate.start, coordinate.end)
                ]
                own = {part.value for part in self._reachable(parts) if part.op == "param"}
                self.formulas[node] = own.union(*(self.formulas.get(arg, ()) for arg in node.args))

    def cell(self, param: Param, scale: float) -> float:
        """The least change of a param that moves each of its places by whole cells.

        It is 0 if the param moves none, and infinite if it moves jumps that no one change would suit.
        """
        if self._delays_a_jump(param):
            return math.inf
        own = [node for node, params in self.formulas.items() if param in params]
        nodes: dict[_Place, list[Node]] = {
            "jump": [node for node in own if is_fixed_jump(node)],
            "origin": [node for node in own if node.op in ("add", "subtract")],
            "peak": [node for node in own if not node.condition],
        }
        for place, formulas in nodes.items():
            speeds = np.array(list(self._speeds(formulas, place, param, _STEP * scale)))
            speeds = speeds[~(speeds * scale < _STILL)]
            if not len(speeds):
                continue
            cells = speeds / speeds.min()
            if (np.abs(cells - np.rint(cells)) < _IN_STEP).all():
                return float(1 / speeds.min())
            if place == "jump":
                return math.inf
        return 0.0

    def _delays_a_jump(self, param: Param) -> bool:
        """As in `at(where(t < 5, a, b), t=t - delay)`."""
        for node in self.readings:
            moving = [position for position in node.args[1:] if position.coordinates]
            if any(part.value is param for part in self._reachable(moving)):
                for part in self._reachable(node.args[:1]):
                    pulsed = part.op == "field" and part.value.duration
                    if pulsed or (is_fixed_jump(part) and part.coordinates):
                        return True
        return False

    def _speeds(self, formulas: Sequence[Node], place: _Place, param: Param, step: float) -> Iterator[float]:
        """Of each place, in cells for a unit of the param. NaN for a jump that cannot be followed."""
        if not formulas:
            return
        here, variant = self.compiled.lowering, self.compiled.variant
        variant = replace(variant, perturbation=Perturbation(param, "", step))
        there = Lowering(self.compiled.declared, variant, here.level)
        for node in formulas:
            before, after = (self._curve(lowering, node, place) for lowering in (here, there))
            if before is None or after is None:
                yield from [math.nan] if place == "jump" else []
                continue
            # A rounding jumps at every whole number.
            levels = np.floor(np.maximum(before[:-1], before[1:])) * (node.op in ("floor", "ceil"))
            crossing = ((before[:-1] - levels) * (before[1:] - levels) <= 0) & (np.diff(before) != 0)
            first, second = ((levels - curve[:-1]) / np.diff(curve) for curve in (before, after))
            yield from np.abs(second - first)[crossing] / step

    def _curve(self, lowering: Lowering, node: Node, place: _Place) -> Array | None:
        """Values on the grid that pass 0, or a whole number, at each place. None if no one curve has them."""
        coordinate: Coordinate = node.coordinates[0]
        others = node.free - {coordinate, self.compiled.declared.level}
        if others or node.size or coordinate in self.meshed:
            return None
        terms = lowering.terms
        try:
            points = np.linspace(*lowering.interval(coordinate), lowering.steps(coordinate) + 1)
            position = terms.along(Axis(0, len(points)), points)
            # The term of a comparison is the difference of its sides.
            formula = node.args[0] if place == "jump" and node.op != "compare" else node
            term = lowering.lower(formula, {coordinate: position, (coordinate, LEFT): terms.constant(0.0)})
        except ModelError:
            return None
        if not term.is_constant:
            return None
        curve = np.broadcast_to(term.value.ravel(), points.shape)
        return np.diff(curve) if place == "peak" else curve
