"""The probability that was asked for: one estimate, or a ratio of them under evidence or a window of time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from scipy import special

from rareflow.compiler.evaluation.problems import CompiledProblem, Part, problem_of
from rareflow.compiler.program.faults import Faults
from rareflow.compiler.program.runtime import Runtime
from rareflow.errors import ModelError
from rareflow.estimators import METHODS
from rareflow.estimators.choice import DEFAULT
from rareflow.estimators.method import Method
from rareflow.problem import Estimate, Goal, WarmStart, is_defined
from rareflow.studies.run.likelihood_bound import first_bound, is_sharp, raised_bound
from rareflow.studies.run.preparation import Prepared
from rareflow.studies.run.session import Session

_ROUGH = 0.2
# Past this probability of an earlier failure, survival is estimated itself, and not as the complement.
_LIKELY = 0.3
# How many bounds on the likelihood are tried.
_BOUNDS = 5
_TOO_SHARP = (
    "No failure was found, but the measurements are too sharp for the search to be trusted. "
    "Widen their spread to include the error of the model itself."
)
_UNWEIGHED = (
    "Calls failed nearer to the origin than the design point, and only a sampling method can weigh them."
)


@dataclass(frozen=True)
class Factor:
    problem: CompiledProblem
    estimate: Estimate
    # The derivative of ln P by the logarithm of this estimate.
    power: float = 1.0


@dataclass
class Answer:
    """`estimate` is of the whole ratio; the first factor is its numerator."""

    estimate: Estimate
    factors: list[Factor]
    trace: list[list[float]]
    failed_calls: dict[str, Any] | None = None
    warm_starts: dict[Part, WarmStart] = field(default_factory=dict)


class Question:
    def __init__(
        self,
        session: Session,
        prepared: Prepared,
        warm_starts: Mapping[Part, WarmStart] | None = None,
        explore: bool = True,
    ) -> None:
        self.session, self.prepared, self.compiled = session, prepared, prepared.compiled
        self.method, self.runtime = prepared.choice.method, session.runtime()
        self.warm_starts, self.explore = dict(warm_starts or {}), explore

    def factor(self, part: Part, cov: float, runtime: Runtime | None = None) -> Factor:
        problem = problem_of(self.compiled, runtime or self.runtime, part)
        method, options = self.prepared.choice.for_part(problem)
        goal = Goal(cov, options, self.warm_starts.get(part), self.explore)
        estimate = self.session.drive(method, problem, goal)
        if estimate.warm_start is not None and runtime is None:
            self.warm_starts[part] = estimate.warm_start
        return Factor(problem, estimate)

    def answer(self, cov: float) -> Answer:
        if not self.compiled.declared.measurements:
            return self._answer(cov)
        with self.session.stoppable():
            problem = problem_of(self.compiled, self.runtime, "evidence")
            self.runtime.ceiling = first_bound(problem, self.session.stream())
        for _ in range(_BOUNDS):
            answer, checked = self._answer(cov), False
            if not answer.estimate.probability:
                return answer
            with self.session.stoppable():
                bounds = [bound for factor in answer.factors if (bound := _raised(factor, cov)) is not None]
                if not bounds:
                    return answer
                self.runtime.ceiling, self.warm_starts, checked = max(bounds), {}, True
            if not checked:
                return replace(answer, estimate=replace(answer.estimate, finished=False))
        doubt = "The likelihood of the measurements seems to have no upper bound."
        return replace(answer, estimate=replace(answer.estimate, doubts=(doubt,)))

    def _in_thin_layer(self, given: Factor) -> bool:
        posterior = given.estimate.failures
        with self.session.stoppable():
            if self.compiled.declared.measurements and posterior is not None:
                return is_sharp(given.problem, posterior, self.session.stream())
        return False

    def _answer(self, cov: float) -> Answer:
        others, denominator = self._denominator(cov)
        if not denominator:
            unknown = Estimate(self.method.name)
            return Answer(unknown, [Factor(problem_of(self.compiled, self.runtime), unknown)], [])
        spent = sum((other.power * (other.estimate.cov or 0.0)) ** 2 for other in others)
        thin = bool(others) and self._in_thin_layer(others[0])
        main = self.factor("failure", math.sqrt(max(cov**2 - spent, cov**2 / 4)))
        if thin and main.estimate.probability is None and not METHODS[main.estimate.method].crude:
            # Particles in a thin layer stay where they are, so what they do not find may still be there.
            main = replace(main, estimate=replace(main.estimate, interval=None, doubts=(_TOO_SHARP,)))
        if self._hides_design_point(main.estimate) and self.runtime.faults.as_failure:
            main = replace(main, estimate=replace(main.estimate, doubts=(*main.estimate.doubts, _UNWEIGHED)))
        trace = [
            [calls, min(1.0, probability / denominator), math.sqrt(error**2 + spent)]
            for calls, probability, error in self.session.trace
        ]
        return Answer(
            _ratio(main.estimate, others, denominator, spent) if others else main.estimate,
            [main, *(other for other in others if other.power)],
            trace,
            self._failed_calls(main, cov, denominator),
            self.warm_starts,
        )

    def _denominator(self, cov: float) -> tuple[list[Factor], float | None]:
        """The probability of all that is given: the evidence, and survival until the window opens."""
        factors, given = [], 1.0
        if self.compiled.finest.evidence is not None:
            factors = [self._given("evidence", 0.6 * cov)]
            if not (given := factors[0].estimate.probability or 0.0):
                return factors, None
        if self.compiled.variant.during is None or not problem_of(self.compiled, self.runtime).opens:
            return factors, given
        with self.session.rationed(0.4):
            before = self.factor("before", _ROUGH)
            earlier = before.estimate.probability or 0.0
            # Only its complement counts, so a small probability needs little precision.
            needed = 0.3 * cov * (given - earlier) / earlier if earlier else 1.0
            if earlier < _LIKELY * given and (before.estimate.cov or 0.0) > needed:
                before = self.factor("before", needed)
                earlier = before.estimate.probability or earlier
        if earlier >= _LIKELY * given:
            survival = self._given("survival", 0.5 * cov)
            return [survival], survival.estimate.probability
        left = given - earlier
        factors = [replace(factor, power=-given / left) for factor in factors]
        return [*factors, replace(before, power=earlier / left)], left

    def _given(self, part: Part, cov: float) -> Factor:
        with self.session.rationed(0.4):
            factor = self.factor(part, cov)
        estimate = factor.estimate
        if estimate.probability is None and estimate.finished:
            raise _nothing_given(part, estimate, self.method)
        return replace(factor, power=-1.0)

    def _hides_design_point(self, estimate: Estimate) -> bool:
        """Whether failed calls lie where they could outweigh what FORM found."""
        beyond = float(special.ndtr(-self.runtime.faults.nearest))
        return estimate.design is not None and beyond > (estimate.probability or 0.0)

    def _failed_calls(self, main: Factor, cov: float, denominator: float) -> dict[str, Any] | None:
        """P with all failed calls safe, and with all of them failed."""
        faults, probability = self.runtime.faults, main.estimate.probability or 0.0
        if not faults.count:
            return None
        undefined = _undefined_share(main.estimate)
        if faults.strict and undefined > cov / 10:
            raise faults.error()
        low, high, count = probability * (1 - undefined), probability, faults.count
        if self.method.approximate:
            # A search that meets failed calls by chance cannot tell how far they reach. Far out, where a
            # strict run lets them pass, they are taken to fill the half-space beyond the nearest.
            beyond = float(special.ndtr(-faults.nearest))
            low = max(0.0, probability - beyond)
            high = probability + beyond if faults.strict and beyond < probability else 1.0
        elif not main.estimate.probability and (faults.as_failure or not main.estimate.finished):
            high = main.estimate.interval[1] if main.estimate.interval and faults.as_failure else denominator
        elif undefined > 0.9 or not faults.as_failure:
            other = replace(self.runtime, faults=Faults(strict=False, as_failure=not faults.as_failure))
            second = self.factor("failure", max(cov, _ROUGH), other).estimate
            count += other.faults.count
            found, trusted = second.probability or 0.0, second.finished and not second.doubts
            # So rough a figure is moved outwards by its error, or it would be no bound every other time.
            error, share = 2 * (second.cov or 0.0), _undefined_share(second)
            if faults.as_failure:
                low = min(found * math.exp(-error), high) if trusted else 0.0
            elif trusted and found:
                high = low + found * (share + error * math.sqrt(share))
            else:
                high = second.interval[1] if trusted and second.interval else denominator
        return {"count": count, "bounds": [min(1.0, low / denominator), min(1.0, high / denominator)]}


def _raised(factor: Factor, cov: float) -> float | None:
    failures, problem = factor.estimate.failures, factor.problem
    if failures is None:
        return None
    review = problem_of(problem.compiled, replace(problem.runtime, recall=True), problem.part)
    return raised_bound(review, failures, cov / 10 / abs(factor.power))


def _nothing_given(part: Part, estimate: Estimate, method: Method) -> ModelError:
    if part == "evidence":
        message = "no sample agrees with the evidence, so it is impossible or too rare to find"
        hint = "check the observations' values, their units, and the direction of each comparison"
    else:
        message = "no sample survives until the window opens, so a failure in it has no probability"
        hint = "choose an earlier window"
    if method.crude:
        hint += f".\nThe method {DEFAULT.name} finds rarer events than {method.name} does"
    return ModelError("impossible-evidence", message, hint)


def _undefined_share(estimate: Estimate) -> float:
    failures = estimate.failures
    return 0.0 if failures is None else float(failures.shares @ ~is_defined(failures.margins))


def _ratio(main: Estimate, others: list[Factor], denominator: float, variance: float) -> Estimate:
    """The runs are independent, so their relative variances add."""
    estimates = [other.estimate for other in others]
    merged = replace(
        main,
        finished=main.finished and all(estimate.finished for estimate in estimates),
        doubts=(*main.doubts, *(doubt for estimate in estimates for doubt in estimate.doubts)),
        warnings=tuple(
            dict.fromkeys(warning for estimate in (main, *estimates) for warning in estimate.warnings)
        ),
    )
    if main.bias is not None:
        biases = (max(1 + (other.estimate.bias or 0.0), 1e-3) ** other.power for other in others)
        merged = replace(merged, bias=(1 + main.bias) * math.prod(biases) - 1)
    if main.probability is None:
        upper = main.interval[1] * math.exp(2 * math.sqrt(variance)) / denominator if main.interval else 1.0
        return replace(merged, interval=(0.0, min(1.0, upper)))
    cov = math.sqrt((main.cov or 0.0) ** 2 + variance)
    return replace(merged, probability=min(1.0, main.probability / denominator), cov=cov, interval=None)
