"""The probability that was asked for: one estimate, or a ratio of them under evidence or a window of time."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rareflow.errors import ModelError
from rareflow.estimators import METHODS
from rareflow.estimators.choice import DEFAULT
from rareflow.estimators.method import Method
from rareflow.problem import Array, Estimate, Goal, Part, ReviewProblem, WarmStart, Weighing
from rareflow.studies.run import failed_calls, weights
from rareflow.studies.run.preparation import Prepared
from rareflow.studies.run.session import Drive, Session

# The c.o.v. of a run that only has to show a probability's size.
_ROUGH = 0.2
# Shares of the target c.o.v. for the evidence, for survival, and for the complement of an earlier failure.
# Variances add, so most of the target is left for the numerator, which is the rarest and so the dearest.
_EVIDENCE_SHARE, _SURVIVAL_SHARE, _COMPLEMENT_SHARE = 0.6, 0.5, 0.3
# The error of a survival that is handed from window to window grows as paths fail. Past this share of the
# target, it is estimated anew.
_MOST_HANDED_SHARE = 0.7
# Of the budget that is left, a factor of the denominator pauses after the first share, so that the numerator
# gets its turn, and then takes what that leaves. It pauses only between batches, so the second cuts it off.
_PAUSING_SHARE, _MOST_SHARE = 0.35, 0.7
# A bias that is this many times smaller than the target c.o.v. is lost in the error bar.
_NEGLIGIBLE = 10
# Keeps a factor whose estimated bias is -100% or less from making the ratio's infinite.
_LEAST_BIAS_FACTOR = 1e-3
# Past this probability of an earlier failure, survival is estimated itself, and not as the complement.
_LIKELY = 0.3
# The weights from above the ceiling may add this many times the target c.o.v. to a probability. More would
# mean that the estimator has not looked where they lie, and would bias the sensitivities. So many ceilings
# are tried.
_MOST_EXCESS, _CEILINGS = 0.5, 5
# The share of the target that a run aims at if those weights have just made it miss that.
_TIGHTER = 0.9
_ENDLESS_WEIGHTS = "The weights of the measurements seem to have no upper bound."
_TOO_SHARP = (
    "No failure was found, but the measurements are too sharp for the search to be trusted. "
    "Widen their spread to include the error of the model itself."
)
_UNWEIGHED = (
    "Calls failed nearer to the origin than the design point, and only a sampling method can weigh them."
)


@dataclass(frozen=True)
class RatioFactor:
    """One probability in the ratio, with the problem that it was estimated on."""

    problem: ReviewProblem
    estimate: Estimate
    # The derivative of ln P by the logarithm of this estimate.
    power: float = 1.0
    # If a surrogate stands in for the solver in `problem`: the problem with the solver itself.
    true_problem: ReviewProblem | None = None


@dataclass
class RatioEstimate:
    """`estimate` is of the whole ratio; the first factor is its numerator."""

    estimate: Estimate
    factors: list[RatioFactor]
    # Calls, P and its c.o.v. as the run of the numerator went on.
    trace: list[list[float]]
    # As the result has them.
    failed_calls: dict[str, Any] | None = None
    warm_starts: dict[Part, WarmStart] = field(default_factory=dict)
    # The probability of all that is given.
    denominator: float = 1.0
    # The run of the evidence alone, if there was one.
    posterior: RatioFactor | None = None


@dataclass(frozen=True)
class Survival:
    """The probability of the evidence and of no failure so far, which one window hands to the next."""

    probability: float
    cov: float
    # With measurements: the weighing that it holds for, and whether they are very sharp.
    weighing: Weighing | None
    thin: bool


@dataclass(frozen=True)
class Series:
    """A run's place among consecutive windows that know the same evidence. Only their P is wanted."""

    # This window, and those after it.
    windows: int
    survival: Survival | None


class ConditionalProbability:
    """P(failure | evidence, and survival until the window opens), as a ratio of independent estimates."""

    def __init__(
        self,
        session: Session,
        prepared: Prepared,
        warm_starts: Mapping[Part, WarmStart] | None = None,
        explore: bool = True,
        series: Series | None = None,
    ) -> None:
        self.session, self.choice, self.method = session, prepared.choice, prepared.choice.method
        self.outline, self.problems = prepared.compiled.outline, prepared.problems(session)
        self.warm_starts, self.explore = dict(warm_starts or {}), explore
        self.series, self._handed = series, series.survival if series else None
        self._thin = False
        self._posterior: RatioFactor | None = None
        # And the ceiling that the present runs ask for, if any; and the points at which any run did so.
        self._weighing: Weighing | None = None
        self._higher = -math.inf
        self._leads: list[Array] = []
        # The runs behind the ratio that is being estimated, by their part and whether they are a second try.
        self._drives: dict[tuple[Part, bool], Drive] = {}

    def _start(self, problem: ReviewProblem, part: Part, cov: float) -> Drive:
        method, options = self.choice.for_part(problem)
        goal = Goal(cov, options, self.warm_starts.get(part), self.explore)
        if self.series and part == "failure" and problem.follows_survival:
            before = self.problems.problem("before").timeline
            goal = replace(goal, earlier=before.local if before else None)
        return self.session.start(method, problem, goal, is_last=part == "failure")

    def _factor(self, part: Part, cov: float, again: bool = False) -> RatioFactor:
        """From a new run, or from the one that was paused."""
        gives_way = part != "failure" and ("failure", False) not in self._drives
        if (part, again) not in self._drives:
            self._drives[part, again] = self._start(self.problems.problem(part), part, cov)
        drive = self._drives[part, again]
        if gives_way:
            self._give_way(drive, is_divisor=part != "before")
        else:
            self.session.advance(drive)
        if drive.best.warm_start is not None:
            self.warm_starts[part] = drive.best.warm_start
        best = self._with_weights(drive.problem, drive.best)
        if best.surrogate:
            return RatioFactor(drive.problem.with_stand_in(best.surrogate.stand_in), best, 1.0, drive.problem)
        return RatioFactor(drive.problem, best)

    def _give_way(self, drive: Drive, is_divisor: bool) -> None:
        """Advance a factor of the denominator, but leave most of the budget to the numerator."""
        session = self.session
        spent = session.allowance(_PAUSING_SHARE)
        if is_divisor:
            # A numerator is of no use with nothing to divide it by, so a first estimate may take all.
            session.advance(drive, pause=lambda best: bool(best.probability))
            if not drive.paused or spent():
                return
        with session.rationed(_MOST_SHARE):
            session.advance(drive, pause=lambda _: spent())

    def run(self, cov: float) -> RatioEstimate:
        return self._weighed(self._run_once, cov)

    def evidence(self, cov: float) -> RatioEstimate:
        """The probability of the evidence alone, whose failing points sample the posterior."""

        def once(cov: float) -> RatioEstimate:
            factor = replace(self._given("evidence", cov), power=1.0)
            return RatioEstimate(factor.estimate, [factor], [])

        return self._weighed(once, cov)

    def _weighed(self, once: Callable[[float], RatioEstimate], cov: float) -> RatioEstimate:
        """Again with another weighing, while much of some probability is weight from above the ceiling."""
        if not self.outline.has_weights:
            return once(cov)
        with self.session.stoppable():
            self._weigh(self._first_weighing())
        if self._weighing is None:
            return self._unknown()
        earlier: list[Estimate] = []
        for _ in range(_CEILINGS):
            self._drives, self._higher = {}, -math.inf
            ratio = once(cov)
            if self._higher == -math.inf and ratio.estimate.finished and (ratio.estimate.cov or 0.0) > cov:
                # The estimators met their targets, but did not see the scatter of the weights carried.
                self._drives = {}
                ratio = once(_TIGHTER * cov)
            if self._higher == -math.inf or not ratio.estimate.finished:
                checks = (self._weighing.summary, *ratio.estimate.checks)
                doubts = (*ratio.estimate.doubts, *weights.doubts(self._weighing, ratio.estimate, earlier))
                return replace(ratio, estimate=replace(ratio.estimate, checks=checks, doubts=doubts))
            self.warm_starts, self._handed = {}, None
            earlier.append(ratio.estimate)
            weighing = replace(self._weighing, ceiling=self._higher)
            with self.session.stoppable():
                weighing = weights.renewed(
                    weighing,
                    len(earlier),
                    self.problems.misfit,
                    self.choice,
                    self.session.stream,
                    self._leads,
                )
            self._weigh(weighing)
        return replace(ratio, estimate=replace(ratio.estimate, doubts=(_ENDLESS_WEIGHTS,)))

    def _first_weighing(self) -> Weighing:
        if self._handed and self._handed.weighing:
            return self._handed.weighing
        earlier = self.warm_starts.get("misfit")
        weighing = weights.weighing_of(self.problems.misfit(), self.choice, earlier, self.session.stream())
        if weighing is not earlier and (weighing.proposal or getattr(earlier, "proposal", None)):
            # What earlier runs have learnt lies in other coordinates.
            self.warm_starts = {}
        return weighing

    def _weigh(self, weighing: Weighing) -> None:
        self.problems.weigh(weighing)
        self.warm_starts["misfit"] = self._weighing = weighing

    def _with_weights(self, problem: ReviewProblem, estimate: Estimate) -> Estimate:
        if not (self._weighing and estimate.failures):
            return estimate
        if weights.excess(problem, estimate.failures) > _MOST_EXCESS * self.session.settings.cov:
            self._higher = max(self._higher, weights.raised(self._weighing, problem, estimate.failures))
            self._leads += list(weights.heaviest(self._weighing, problem, estimate.failures))
        return weights.carried(problem, estimate)

    def _unknown(self) -> RatioEstimate:
        unknown = Estimate(self.method.name)
        return RatioEstimate(unknown, [RatioFactor(self.problems.problem(), unknown)], [])

    def survival_after(self, ratio: RatioEstimate) -> Survival | None:
        """What is given as the next window opens, if this one's ratio tells that well enough."""
        found, (main, *others), target = ratio.estimate, ratio.factors, self.session.settings.cov
        if not found.finished or found.doubts:
            return None
        failing = found.probability or 0.0
        if not failing and (not found.interval or found.interval[1] > target / _NEGLIGIBLE**2):
            return None
        if failing >= 1:
            return None
        # The relative error of what was given, less what has failed, from the independent errors of both.
        cov = math.hypot(math.sqrt(_variance(others)), failing * (main.estimate.cov or 0.0)) / (1 - failing)
        if cov > _MOST_HANDED_SHARE * target:
            return None
        return Survival(ratio.denominator * (1 - failing), cov, self._weighing, self._thin)

    def _in_thin_layer(self, given: RatioFactor) -> bool:
        if self._handed:
            return self._handed.thin
        posterior = given.estimate.failures
        with self.session.stoppable():
            if self._weighing and posterior is not None:
                return weights.is_sharp(given.problem, posterior, self.session.stream())
        return False

    def _run_once(self, cov: float) -> RatioEstimate:
        others, denominator = self._denominator(cov)
        if not denominator:
            return self._unknown()
        paused = any(drive.paused for drive in self._drives.values())
        spent = min(_variance(others), (_EVIDENCE_SHARE * cov) ** 2) if paused else _variance(others)
        thin = self._thin = bool(others) and self._in_thin_layer(others[0])
        main = self._factor("failure", math.sqrt(max(cov**2 - spent, cov**2 / 4)))
        if paused and main.estimate.finished:
            resumed, probability = self._denominator(cov)
            others, denominator = (resumed, probability) if probability else (others, denominator)
        spent = _variance(others)
        if thin and main.estimate.probability is None and not METHODS[main.estimate.method].crude:
            # Particles in a thin layer stay where they are, so what they do not find may still be there.
            main = replace(main, estimate=replace(main.estimate, interval=None, doubts=(_TOO_SHARP,)))
        calls = self.problems.failed_calls()
        if calls.as_failure and failed_calls.could_hide_design_point(calls, main.estimate):
            main = replace(main, estimate=replace(main.estimate, doubts=(*main.estimate.doubts, _UNWEIGHED)))
        trace = [
            [made, min(1.0, probability / denominator), math.sqrt(error**2 + spent)]
            for made, probability, error in self._drives["failure", False].trace
        ]
        return RatioEstimate(
            _ratio(main.estimate, others, denominator, spent) if others else main.estimate,
            [main, *(other for other in others if other.power)],
            trace,
            self._failed_calls(main.estimate, cov, denominator),
            self.warm_starts,
            denominator,
            self._posterior,
        )

    def _denominator(self, cov: float) -> tuple[list[RatioFactor], float | None]:
        """The probability of all that is given: the evidence, and survival until the window opens."""
        if handed := self._handed:
            known = Estimate(self.method.name, handed.probability, handed.cov, finished=True)
            return [RatioFactor(self.problems.problem(), known, -1.0)], handed.probability
        if self.series:
            # What many windows share is worth more precision: this much makes their total cost least.
            cov /= self.series.windows**0.25
        factors, given = [], 1.0
        if self.outline.has_event_evidence:
            self._posterior = self._given("evidence", _EVIDENCE_SHARE * cov)
            factors = [self._posterior]
            if not (given := factors[0].estimate.probability or 0.0):
                return factors, None
        if self.outline.window is None or not self.problems.problem().follows_survival:
            return factors, given
        before = self._factor("before", _ROUGH)
        earlier = before.estimate.probability or 0.0
        # Only its complement counts, so a small probability needs little precision.
        needed = _COMPLEMENT_SHARE * cov * (given - earlier) / earlier if earlier else 1.0
        if before.estimate.finished and earlier < _LIKELY * given and (before.estimate.cov or 0.0) > needed:
            before = self._factor("before", needed, again=True)
            earlier = before.estimate.probability or earlier
        if earlier >= _LIKELY * given:
            survival = self._given("survival", _SURVIVAL_SHARE * cov)
            return [survival], survival.estimate.probability
        left = given - earlier
        factors = [replace(factor, power=-given / left) for factor in factors]
        return [*factors, replace(before, power=earlier / left)], left

    def _given(self, part: Part, cov: float) -> RatioFactor:
        factor = self._factor(part, cov)
        estimate = factor.estimate
        if estimate.probability is None and estimate.finished:
            raise _nothing_given(part, estimate, self.method)
        return replace(factor, power=-1.0)

    def _failed_calls(self, main: Estimate, cov: float, denominator: float) -> dict[str, Any] | None:
        """Their count, and P with all of them safe and with all of them failed."""
        calls = self.problems.failed_calls()
        if not calls.count:
            return None
        if calls.strict and failed_calls.undefined_share(main) > cov / _NEGLIGIBLE:
            raise self.problems.failed_call_error()
        count = calls.count
        if self.method.approximate:
            bounds = failed_calls.around_design_point(calls, main.probability or 0.0)
        elif failed_calls.needs_second_run(calls, main):
            reversal = self.problems.reversing_failed_calls()
            second = self.session.advance(self._start(reversal.problem(), "failure", max(cov, _ROUGH)))
            count += reversal.failed_calls().count
            bounds = failed_calls.from_two_runs(calls, main, second, denominator)
        else:
            bounds = failed_calls.from_one_run(calls, main, denominator)
        return {"count": count, "bounds": [min(1.0, bound / denominator) for bound in bounds]}


def _variance(factors: list[RatioFactor]) -> float:
    """What these factors add to the relative variance of the ratio."""
    return sum((factor.power * (factor.estimate.cov or 0.0)) ** 2 for factor in factors)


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


def _ratio(main: Estimate, others: list[RatioFactor], denominator: float, variance: float) -> Estimate:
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
        biases = (
            max(1 + (other.estimate.bias or 0.0), _LEAST_BIAS_FACTOR) ** other.power for other in others
        )
        merged = replace(merged, bias=(1 + main.bias) * math.prod(biases) - 1)
    if main.probability is None:
        upper = main.interval[1] * math.exp(2 * math.sqrt(variance)) / denominator if main.interval else 1.0
        return replace(merged, interval=(0.0, min(1.0, upper)))
    cov = math.sqrt((main.cov or 0.0) ** 2 + variance)
    return replace(merged, probability=min(1.0, main.probability / denominator), cov=cov, interval=None)
