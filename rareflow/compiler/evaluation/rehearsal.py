"""Plain samples on which each vectorised solver is tested, before a run relies on any of its values.

The method's own first batch would not do: that of FORM is a single point.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.event.event import Event
from rareflow.compiler.program.primitives import SolverCall
from rareflow.compiler.program.runtime import Runtime, SampleBatch
from rareflow.compiler.program.solver_steps import SolverStep
from rareflow.compiler.program.terms import Term
from rareflow.solvers.batch_dependence import SAMPLES
from rareflow.solvers.inquiries import Use

# A second try has more samples, for a solver that fails on many.
_TRIES = (SAMPLES, 4 * SAMPLES)
# An output that is flat on plain samples is tried again on samples so many times as wide.
_SPREADS = (3.0, 6.0)


def rehearse(compiled: Compiled, runtime: Runtime) -> None:
    """Each use on the coarsest level that has it, and after any solver that gives it an argument.

    A level that only forecasts needs no test, and may not even work.
    """
    inquiries = runtime.runner.inquiries
    for event in (event for event in compiled.events if not event.lowering.only_forecasts):
        for term, use in _uses(event):
            if not inquiries.awaits_batch_test(use):
                continue
            for count in _TRIES:
                if inquiries.awaits_batch_test(use):
                    _test(compiled, runtime, event, term, use, count)
            for spread in _SPREADS:
                if use in inquiries.flat:
                    _test(compiled, runtime, event, term, use, SAMPLES, spread)
            if inquiries.awaits_batch_test(use):
                inquiries.end_batch_test(
                    use,
                    f"Too many calls of {use.solver.describe()} failed to test whether a sample's value "
                    "depends on its batch.",
                )


def _uses(event: Event) -> Iterator[tuple[Term, Use]]:
    """Calls are one use if they differ only in their random numbers.

    The other arguments go by how they are written, so that a level or a swept parameter makes no new use.
    """
    # One written call may stand for several, as when it is read at two instants.
    variants: dict[Hashable, list[list[Term]]] = {}
    for term, call in event.find(SolverCall):
        if all(arg.is_constant for arg in term.args):
            continue
        shapes = tuple((node.size, len(node.coordinates)) if node.random else node for node in call.written)
        form = (call.extern.solver, call.keywords, shapes)
        known, fixed = variants.setdefault(form, []), [arg for arg in term.args if not arg.random]
        if fixed not in known:
            known.append(fixed)
        yield term, Use(call.extern.solver, (form, known.index(fixed)), event.outputs_read(term))


def _test(
    compiled: Compiled, runtime: Runtime, event: Event, term: Term, use: Use, count: int, spread: float = 1.0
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
            step.test_batch(batch, values, use, lambda more: meter.admit(spent + more))
    finally:
        if calls := runtime.runner.answered - before:
            meter.add(calls, event.lowering.level, event.cost)
