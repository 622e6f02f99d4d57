"""The problems that share one `Runtime`, and what a study lends them to run on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.inputs import Inputs
from rareflow.compiler.evaluation.problems import CompiledProblem, problem_of
from rareflow.compiler.evaluation.states.histories import check_steps
from rareflow.compiler.event.event import SPARE
from rareflow.compiler.program.faults import Faults
from rareflow.compiler.program.primitives import LogDensity
from rareflow.compiler.program.runtime import Runtime
from rareflow.compiler.program.terms import Trait
from rareflow.errors import RunError
from rareflow.model.builder import OnError
from rareflow.model.graph import postorder
from rareflow.problem import Array, FailedCalls, Meter, Misfit, Part, ProblemFamily, StepCheck, Weighing
from rareflow.solvers import Runner


@dataclass(frozen=True)
class Resources:
    """What counts the calls, what runs the solvers, what a failed call means, and the threads of formulas."""

    meter: Meter = field(default_factory=Meter)
    runner: Runner = field(default_factory=Runner)
    on_error: OnError = "stop"
    threads: int = 1


def runtime_on(resources: Resources) -> Runtime:
    faults = Faults(strict=resources.on_error == "stop", as_failure=resources.on_error != "safe")
    return Runtime(resources.meter, resources.runner, faults, resources.threads)


class CompiledFamily(ProblemFamily):
    def __init__(self, compiled: Compiled, runtime: Runtime) -> None:
        self._compiled, self._runtime = compiled, runtime

    def problem(self, part: Part = "failure") -> CompiledProblem:
        return problem_of(self._compiled, self._runtime, part)

    def misfit(self) -> Misfit:
        compiled = self._compiled.transformed(replace(self._compiled.transform, proposal=None))
        event = compiled.finest
        assert event.likelihood is not None
        # A search for modes may stray where the model gives no number. The run itself shows if that matters.
        runtime = replace(self._runtime, faults=Faults(strict=False, as_failure=False))
        terms = list(postorder([event.likelihood], lambda term: term.args))
        # The end of a support is a wall, which a descent copes with.
        traits = [term.traits for term in terms if not isinstance(term.op, LogDensity)]
        return Misfit(
            problem_of(compiled, runtime, "misfit"),
            compiled.transform.feeding(compiled.rows_read([event.likelihood])),
            int(compiled.layout.rows[SPARE][1]),
            sum(each.axis.size for each in event.weighed),
            is_smooth=not any(each & (Trait.JUMPS | Trait.STEPPED) for each in traits),
            calls_solver=any(Trait.CALLS_SOLVER in each for each in traits),
        )

    def weigh(self, weighing: Weighing) -> None:
        self._compiled = self._compiled.transformed(
            replace(self._compiled.transform, proposal=weighing.proposal)
        )
        self._runtime = replace(self._runtime, ceiling=weighing.ceiling, excesses={}, scales={})

    def all_inputs(self) -> Inputs:
        return Inputs(self._compiled, self._runtime, with_fields=True)

    def check_steps(self, u: Array) -> StepCheck:
        return check_steps(self._compiled, self._runtime, u)

    def failed_calls(self) -> FailedCalls:
        faults = self._runtime.faults
        return FailedCalls(faults.count, faults.nearest, faults.strict, faults.as_failure)

    def failed_call_error(self) -> RunError:
        return self._runtime.faults.error()

    def reversing_failed_calls(self) -> CompiledFamily:
        faults = Faults(strict=False, as_failure=not self._runtime.faults.as_failure)
        return CompiledFamily(self._compiled, replace(self._runtime, faults=faults))
