"""From points in standard normal space back to the inputs in the user's own terms."""

from __future__ import annotations

import itertools

import numpy as np

from rareflow.compiler.compiled import Compiled, calls_solver, field_term, input_term
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.model.declarations import Field, Input, State
from rareflow.problem import Array, InputValues


class Inputs(InputValues):
    """An input that the event does not read stays at its median, and is left out if it needs a solver."""

    def __init__(
        self, compiled: Compiled, runtime: Runtime, with_fields: bool = False, with_solver: bool = True
    ) -> None:
        self.compiled, self.runtime = compiled, runtime
        lowering, declared = compiled.lowering, compiled.declared
        terms = {owner: input_term(lowering, owner) for owner in declared.written_inputs}
        self.terms = {
            owner: term
            for owner, term in terms.items()
            if not (owner.conditional and calls_solver(term))
            or (with_solver and len(compiled.layout.used(owner)))
        }
        self.need_solver = any(owner.conditional and calls_solver(term) for owner, term in self.terms.items())
        owners: list[Input | Field | State] = [*self.terms, *(declared.with_paths if with_fields else ())]
        self.owners = {owner.name: owner for owner in owners}
        outputs = [
            *self.terms.values(),
            *(field_term(lowering, field) for field in declared.with_paths if with_fields),
        ]
        self.widths = [term.width for term in outputs]
        self.dimension, self.width = compiled.layout.dimensions[-1], sum(self.widths)
        self.program = compiled.program(compiled.finest, outputs)

    def at(self, u: Array) -> dict[str, Array]:
        z = self.compiled.transform.scores(np.ascontiguousarray(u.T))
        with np.errstate(all="ignore"):
            outputs = self.program.run(SampleBatch(self.runtime, z))
        return {
            name: np.broadcast_to(output.reshape(-1, output.shape[-1]), (width, len(u)))
            for name, output, width in zip(self.owners, outputs, self.widths)
        }

    def labels(self, name: str) -> list[str]:
        owner = self.owners[name]
        if isinstance(owner, Input):
            return [f"{owner.name}[{k}]" for k in range(owner.size)] if owner.size else [owner.name]
        grids = [self.compiled.lowering.grid(coordinate) for coordinate in owner.coordinates]
        points = list(itertools.product(*(grid.points[~grid.left] for grid in grids)))
        size = owner.size if isinstance(owner, State) else None
        heads = [f"{name}[{k}]" for k in range(size)] if size else [name]
        return [f"{head}({' '.join(f'{x:.10g}' for x in point)})" for head in heads for point in points]
