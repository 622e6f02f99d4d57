"""A solver's calls as a stand-in sees them: tables of numbers, by the function that answers them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rareflow.problem import Array, KnownCalls
from rareflow.solvers import Call, Runner, Solver


@dataclass(frozen=True)
class SolverFunction:
    """A whole constant, such as the level or a load case, chooses a function, and is no argument of it."""

    solver: Solver
    layout: str
    # The columns of a call's table that hold whole constants, and their values.
    columns: tuple[int, ...]
    values: tuple[float, ...]

    @staticmethod
    def of(solver: Solver, call: Call) -> tuple[SolverFunction, Array]:
        """With the table of its arguments."""
        layout, table = call.table()
        columns = call.whole_columns()
        function = SolverFunction(solver, layout, tuple(columns), tuple(table[0, columns].tolist()))
        return function, np.delete(table, columns, axis=1)

    def known_calls(self, runner: Runner, stored: bool) -> KnownCalls | None:
        columns, parts, has_gaps = list(self.columns), [], stored and runner.has_failed_before(self.solver)
        for inputs, outputs in runner.known_calls(self.solver, self.layout, stored):
            own, failed = (inputs[:, columns] == self.values).all(axis=1), np.isnan(outputs).all(axis=1)
            has_gaps |= bool((own & failed).any())
            if (own := own & ~failed).any():
                parts.append((np.delete(inputs[own], columns, axis=1), outputs[own]))
        if not parts:
            return None
        arguments, outputs = map(np.concatenate, zip(*parts))
        return KnownCalls(arguments, outputs, has_gaps)
