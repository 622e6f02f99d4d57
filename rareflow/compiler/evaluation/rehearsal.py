"""Plain samples on which each vectorised solver is tested, before a run relies on any of its values.

The method's own first batch would not do: that of FORM is a single point.
"""

from __future__ import annotations

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.event.event import Event
from rareflow.compiler.program.primitives import CheckedOutputs, SolverCall, Take
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.solver_steps import SolverStep
from rareflow.compiler.program.terms import Term
from rareflow.solvers.batch_dependence import SAMPLES

# A second try has more samples, for a solver that fails on many.
_TRIES = (SAMPLES, 4 * SAMPLES)
# An output that is flat on plain samples is tried again on samples so many times as wide.
_SPREADS = (3.0, 6.0)


def rehearse(compiled: Compiled, runtime: Runtime) -> None:
    """On the coarsest level that calls the solver, and after any solver that gives it an argument."""
    inquiries = runtime.runner.inquiries
    for event in compiled.events:
        for term, call in event.find(SolverCall):
            solver = call.extern.solver
            if all(arg.is_constant for arg in term.args) or not inquiries.awaits_batch_test(solver):
                continue
            for count in _TRIES:
                if inquiries.awaits_batch_test(solver):
                    _test(compiled, runtime, event, term, count)
            for spread in _SPREADS:
                if solver in inquiries.flat:
                    _test(compiled, runtime, event, term, SAMPLES, spread)
            if inquiries.awaits_batch_test(solver):
                inquiries.end_batch_test(
                    solver,
                    f"Too many calls of {solver.describe()} failed to test whether a sample's value depends "
                    "on its batch.",
                )


def _test(
    compiled: Compiled, runtime: Runtime, event: Event, term: Term, count: int, spread: float = 1.0
) -> None:
    step = compiled.program(event, [term]).lines[-1].step
    assert isinstance(step, SolverStep)
    position = -1 if event is compiled.finest else compiled.events.index(event)
    # The same for every seed, so that the test leaves the run's own draws alone, and a store can recall it.
    u = np.random.default_rng(0).standard_normal((compiled.layout.dimensions[position], count))
    instants = None
    if term.in_time:
        instants = np.linspace(term.axes[-1].size - 1, 0, count).astype(int)[None]
    batch = SampleBatch(runtime, compiled.transform.scores(spread * u), instants, price=count)
    meter, before = runtime.meter, runtime.runner.answered
    try:
        with np.errstate(all="ignore"), meter.watching():
            values = compiled.program(event, step.operands).run(batch)
            spent = runtime.runner.answered - before
            step.test_batch(batch, values, _outputs_read(event, term), lambda more: meter.admit(spent + more))
    finally:
        if calls := runtime.runner.answered - before:
            meter.add(calls, event.lowering.level, event.cost)


def _outputs_read(event: Event, call: Term) -> list[int] | None:
    """None if any may be. Another output, such as a count of iterations, may depend on the batch."""
    read: set[int] = set()
    checks = {term for term in event.all_terms if call in term.args}
    if not all(isinstance(check.op, CheckedOutputs) for check in checks):
        return None
    for term in event.all_terms:
        if checks.intersection(term.args):
            if not (isinstance(term.op, Take) and term.args[1].is_constant):
                return None
            read.update(np.rint(term.args[1].value).astype(int).ravel().tolist())
    return sorted(read)
