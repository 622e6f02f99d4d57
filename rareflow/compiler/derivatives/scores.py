"""Scores: the derivative of the inputs' joint log-density by a written number, at fixed input values.

The density is the product of the marginal (or conditional) densities and the copula densities.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rareflow.compiler.compiled import Compiled, coupling_of
from rareflow.compiler.derivatives.quantities import WrittenNumber
from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.scopes import COMPONENT
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.terms import Axis
from rareflow.compiler.transform import correlations
from rareflow.compiler.transform.transform import Mixing, Pairing
from rareflow.distributions import nudged, realise, score
from rareflow.distributions.families.unbounded import Normal
from rareflow.errors import ModelError
from rareflow.model.declarations import Field, Input
from rareflow.problem import Array, InputValues

_STEP = 1e-4
# Values of the inputs that are held at once; but each batch lowers the model anew, so it takes some points.
_NUMBERS, _FEWEST_POINTS = 4_000_000, 64


def scores_at(
    compiled: Compiled, inputs: InputValues, quantities: Sequence[WrittenNumber], u: Array
) -> Array:
    """Shape (quantities, points)."""
    values = np.empty((len(quantities), len(u)))
    size = max(_FEWEST_POINTS, _NUMBERS // max(inputs.dimension, inputs.width))
    for start in range(0, len(u), size):
        points = u[start : start + size]
        scores = Scores(compiled, points, inputs.at(points))
        values[:, start : start + size] = [scores.of(quantity) for quantity in quantities]
    return values


class Scores:
    def __init__(self, compiled: Compiled, u: Array, values: Mapping[str, Array]) -> None:
        self.compiled, self.count = compiled, len(u)
        self.z = compiled.transform.scores(u.T)
        # The normals of a fit are their own values.
        self.x = self.z.copy()
        for owner in compiled.declared.inputs:
            if owner.name in values:
                rows = compiled.layout.rows[owner]
                self.x[rows[rows >= 0]] = values[owner.name][rows >= 0]
        self.lowering = self._lowering(None, 0.0)
        self._known: dict[Input | Field, dict[str, Array | float]] = {}
        self._inverses: dict[int, tuple[Array, Array]] = {}

    def _lowering(self, quantity: WrittenNumber | None, step: float) -> Lowering:
        variant = replace(
            self.compiled.variant, perturbation=quantity.perturbation(step) if quantity else None
        )
        return Lowering(self.compiled.declared, variant, variant.levels[-1], physical=True)

    def _values(self, owner: Input | Field) -> Array:
        rows = self.compiled.layout.used(owner)
        if isinstance(owner, Input):
            return self.x[rows]
        return realise(owner.distribution, self._arguments(self.lowering, owner)).from_normal(self.z[rows])

    def _arguments(self, lowering: Lowering, owner: Input | Field) -> dict[str, Array | float]:
        """For the components that the event reads, and the samples' own values of other inputs."""
        if lowering is self.lowering and owner in self._known:
            return self._known[owner]
        if isinstance(owner, Field):
            return {key: lowering.number(node) for key, node in owner.arguments.items()}
        components = np.flatnonzero(self.compiled.layout.rows[owner] >= 0)
        wanted = lowering.terms.along(Axis(0, len(components)), components)
        terms = lowering.run(lowering.arguments(owner, {COMPONENT: wanted}))
        outputs: Sequence[Array | float]
        if owner.conditional:
            outputs = self.compiled.program(self.compiled.finest, list(terms.values())).run(
                SampleBatch(Runtime(), self.x)
            )
        else:
            outputs = [term.value if term.axes else float(term) for term in terms.values()]
        arguments: dict[str, Array | float] = dict(zip(terms, outputs))
        if lowering is self.lowering:
            self._known[owner] = arguments
        return arguments

    @np.errstate(all="ignore")
    def of(self, quantity: WrittenNumber) -> Array:
        total = np.zeros(self.count)
        sides = _Sides(self, quantity)
        for owner, key in quantity.arguments:
            term = score(owner.distribution, self._arguments(self.lowering, owner), key, self._values(owner))
            if quantity.owner is not owner:
                up, down = (self._arguments(lowering, owner)[key] for lowering in sides.lowerings)
                term = term * self._pace(owner, key) * (up - down) / sides.width
            total += term.sum(axis=0)
        owners = {owner for owner, _ in quantity.arguments if isinstance(owner, Input)}
        for part in self.compiled.transform.mixings:
            total += self._nataf(part, quantity, owners, sides)
        for pair in self.compiled.transform.pairings:
            total += self._copula(pair, quantity, owners, sides)
        return total

    def _pace(self, owner: Input | Field, key: str) -> Array | float:
        """How far a score's direction is followed, when a param moves this argument by 1 and no other.

        In the score of a weight w the other weights give way. Raising w alone, and then scaling all to a sum
        of 1, goes 1 - w as far. So the weights that one param sets add up, and none counts twice.
        """
        arguments = self._arguments(self.lowering, owner)
        moved = nudged(owner.distribution, arguments, key, _STEP)
        is_weight = any(
            np.any(abs(moved[other] - value) > 0) for other, value in arguments.items() if other != key
        )
        return 1 - arguments[key] if is_weight else 1.0

    def _moved_scores(self, lowering: Lowering, owners: set[Input], rows: Array) -> Array:
        """These rows of z, for the same input values under the changed marginals."""
        z = self.z[rows].copy()
        for owner in owners:
            own = self.compiled.layout.used(owner)
            _, here, there = np.intersect1d(rows, own, return_indices=True)
            if len(here):
                z[here] = realise(owner.distribution, self._arguments(lowering, owner)).to_normal(
                    self.x[own]
                )[there]
        return z

    def _nataf(
        self, part: Mixing, quantity: WrittenNumber, owners: set[Input], sides: _Sides
    ) -> Array | float:
        """ln c = -(z'(R⁻¹ - I)z + ln det R) / 2, where both z and R can move."""
        members = [part.block.members[k][0] for k in part.positions]
        touched = np.array([member in owners for member in members])
        restated = any(statement in part.block.statements for statement in quantity.statements)
        if not restated and not touched.any():
            return 0.0
        rows = part.rows[:, 0]
        if id(part) not in self._inverses:
            inverse = np.linalg.inv(part.matrix)
            self._inverses[id(part)] = inverse, inverse @ self.z[rows]
        inverse, y = self._inverses[id(part)]
        up, down = (self._moved_scores(lowering, owners, rows[touched]) for lowering in sides.lowerings)
        total = ((self.z[rows[touched]] - y[touched]) * (up - down)).sum(axis=0)
        # A Pearson value makes the underlying correlation depend on the shape of the marginals.
        reshaped = any(s.kind == "corr" for s in part.block.statements) and not all(
            isinstance(o.distribution, Normal) for o in owners
        )
        moving = np.ones(len(rows), bool) if restated else touched & reshaped
        if moving.any():
            up, down = (
                correlations.underlying_rows(
                    lowering, self._marginals(lowering, owners), part.block, part.positions[moving]
                )
                for lowering in sides.lowerings
            )
            change = (up - down)[:, part.positions] * (1 - moving / 2)
            total = total + (y[moving] * (change @ y)).sum(axis=0) - (change * inverse[moving]).sum()
        return total / sides.width

    def _marginals(self, lowering: Lowering, owners: set[Input]) -> correlations.Marginals:
        return correlations.Marginals(
            lowering, lambda owner: None if owner in owners else self.compiled.marginals.of(owner)
        )

    def _copula(
        self, pair: Pairing, quantity: WrittenNumber, owners: set[Input], sides: _Sides
    ) -> Array | float:
        if pair.statement not in quantity.statements and not any(
            owner in owners for owner, _ in pair.statement.members
        ):
            return 0.0
        rows = np.array([pair.first, pair.second])
        up, down = (
            coupling_of(low, pair.statement).log_density(*self._moved_scores(low, owners, rows))
            for low in sides.lowerings
        )
        return (up - down) / sides.width


class _Sides:
    """The model a little above and a little below a quantity's value; at the edge of its range, only one."""

    def __init__(self, scores: Scores, quantity: WrittenNumber) -> None:
        self.scores, self.quantity = scores, quantity

    @cached_property
    def _sides(self) -> list[tuple[Lowering, float]]:
        scores, quantity = self.scores, self.quantity
        sides = []
        for step in (_STEP * quantity.scale, -_STEP * quantity.scale):
            side = scores.lowering, 0.0
            with contextlib.suppress(ModelError):
                lowering = scores._lowering(quantity, step)
                for pair in scores.compiled.transform.pairings:
                    if pair.statement in quantity.statements:
                        coupling_of(lowering, pair.statement)
                side = lowering, step
            sides.append(side)
        return sides

    @property
    def lowerings(self) -> list[Lowering]:
        return [lowering for lowering, _ in self._sides]

    @property
    def width(self) -> float:
        return self._sides[0][1] - self._sides[1][1]
