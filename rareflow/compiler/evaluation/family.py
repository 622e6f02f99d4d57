"""The problems that share one `Runtime`, and what a study lends them to run on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.evaluation.problems import CompiledProblem, problem_of
from rareflow.compiler.program.faults import Faults
from rareflow.compiler.program.runtime import Runtime
from rareflow.errors import RunError
from rareflow.model.builder import OnError
from rareflow.problem import FailedCalls, Meter, Part, ProblemFamily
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

    def bound_likelihood(self, bound: float) -> None:
        self._runtime.ceiling = bound

    def failed_calls(self) -> FailedCalls:
        faults = self._runtime.faults
        return FailedCalls(faults.count, faults.nearest, faults.strict, faults.as_failure)

    def failed_call_error(self) -> RunError:
        return self._runtime.faults.error()

    def reversing_failed_calls(self) -> CompiledFamily:
        faults = Faults(strict=False, as_failure=not self._runtime.faults.as_failure)
        return CompiledFamily(self._compiled, replace(self._runtime, faults=faults))
