"""The gradients of an event by the chain rule, with those of solvers checked before they are used."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from rareflow.compiler.evaluation import gradient_check
from rareflow.compiler.evaluation.evaluator import EventEvaluator, Query
from rareflow.compiler.program.faults import Faults
from rareflow.compiler.program.primitives import SolverCall
from rareflow.compiler.program.solver_steps import may_differentiate, random_arguments
from rareflow.problem import WHOLE, Array, is_measured

# In standard deviations: how far from the origin the first check is made, where terms that vanish there show.
_TYPICAL = 1.0
# And how far from a given point, which may lie on a kink.
_BESIDE = 0.05


class Gradients:
    def __init__(self, evaluator: EventEvaluator) -> None:
        self._evaluator, self._runner = evaluator, evaluator.runtime.runner
        calls = [
            (term, call) for term, call in evaluator.event.find(SolverCall) if random_arguments(term, call)
        ]
        self._solvers = tuple(dict.fromkeys(call.extern.solver for _, call in calls))
        # As far as the model's text tells.
        is_replaced = evaluator.runtime.stand_in is not None
        self.possible = all(may_differentiate(term, call) and not is_replaced for term, call in calls)

    @property
    def available(self) -> bool:
        return self.possible and all(map(self._runner.inquiries.has_gradient, self._solvers))

    def at(self, query: Query) -> tuple[Array, Array]:
        """Margins and gradients, for one instant of each point. NaN where a solver's own is of no use."""
        if not self._solvers:
            return self._evaluator.chain_rule(query)
        self._check_once(query)
        if not self.available:
            return self._evaluator.margins(query)[0], np.full(query.u.shape, np.nan)
        found = self._evaluator.chain_rule(query)
        gradient_check.report_failures(self._runner, self._solvers, give_up=False)
        return found

    def hold(self, query: Query, beside: bool) -> bool:
        """Check the solvers' gradients at these points, or beside them. If one is wrong, it is given up."""
        if self._solvers and self.available and len(query.u):
            if beside:
                points = np.vstack([gradient_check.either_side(point, _BESIDE) for point in query.u])
                query = replace(query.part(np.repeat(np.arange(len(query.u)), 2)), u=points)
            self._check(query, first=False)
        return self.available

    def _check_once(self, query: Query) -> None:
        """For each mode, since each may read other outputs."""
        several = query.mode is not None and self._evaluator.modes > 1
        modes = query.mode if query.mode is not None and several else np.full(len(query.u), WHOLE)
        compared = self._runner.inquiries.compared
        for mode, row in zip(*np.unique(modes, return_index=True)):
            if (self._solvers, int(mode)) not in compared and self.available:
                points = gradient_check.either_side(np.zeros(query.u.shape[1]), _TYPICAL)
                self._check(replace(query.part(np.full(len(points), row)), u=points), first=True)
                compared.add((self._solvers, int(mode)))

    def _check(self, query: Query, first: bool) -> None:
        # The run has not asked for these points, so a call that fails at one is not among its failed calls.
        evaluator = copy.copy(self._evaluator)
        evaluator.runtime = replace(evaluator.runtime, faults=Faults(strict=False))
        margins, gradients = evaluator.chain_rule(query)
        measured = is_measured(margins)
        if first and measured.any() and np.isnan(gradients[measured]).any(axis=1).all():
            gradient_check.report_failures(self._runner, self._solvers, give_up=True)

        def margin(points: Array, rows: Array) -> Array:
            return evaluator.margins(replace(query.part(rows), u=points))[0]

        if error := gradient_check.mismatch(margin, query.u, margins, gradients):
            gradient_check.report_mismatch(self._runner, self._solvers, error)
