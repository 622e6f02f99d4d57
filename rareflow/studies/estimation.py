"""`estimate`: run the method, refine the grids if need be, and derive the result once for all methods."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any, Unpack

from rareflow._version import __version__
from rareflow.errors import ModelError
from rareflow.estimators.choice import LEARNING
from rareflow.model.builder import Model, declarations
from rareflow.model.declarations import Target
from rareflow.problem import Estimate, InputFacts, Part, ReviewProblem, WarmStart
from rareflow.results import Details, Result, Sensitivities
from rareflow.results.result import FORMAT, Status, beta_of, plain
from rareflow.studies.findings import input_importance
from rareflow.studies.findings.boundary import Boundary
from rareflow.studies.findings.failure_point import failure_point_and_samples
from rareflow.studies.findings.figures import input_records, partial_factors, shown_values
from rareflow.studies.findings.fits import Fits, data_records
from rareflow.studies.findings.grids.grid_effects import GridEffects
from rareflow.studies.findings.modes import FailureModes, Mode
from rareflow.studies.findings.paths import paths_of
from rareflow.studies.findings.posterior import posterior_of
from rareflow.studies.findings.sensitivities import sensitivities
from rareflow.studies.periods import Periods, hindsight_of
from rareflow.studies.run import time_steps
from rareflow.studies.run.conditional import ConditionalProbability, RatioEstimate, RatioFactor
from rareflow.studies.run.preparation import Prepared, design_formulas, prepare
from rareflow.studies.run.reporting import write_report
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Keywords, settings_for
from rareflow.studies.run.status import interval_of, shortfall_of, status_of
from rareflow.studies.targets import (
    Figure,
    decide,
    naming,
    of_periods,
    open_cov,
    record,
    undecided_warning,
    verdict,
)

# A plot of convergence needs no more points than this.
_TRACE_POINTS = 200
# Only the points near the limit state count there, so it takes this many times those of other second looks.
_BOUNDARY_POINTS = 4


def estimate(model: Model, /, **keywords: Unpack[Keywords]) -> Result:
    """The failure probability with its error bar and sensitivities.

    The keywords are the flags of `rareflow run`. One that is left out, or None, takes the model's own
    default (see `Model.defaults`), or else the one given here.

    Args:
        model: The model.
        method: The estimator. By default "auto", which serves every model.
        cov: The target for the estimate's relative standard error. By default 0.05.
        seed: The seed of the random numbers. By default one is drawn, and the result reports it.
        max_calls: Stop after so many evaluations of the model. By default, no limit.
        max_seconds: Stop after so long. By default, no limit.
        set: Other values for params, by name.
        options: Options of the method, by name, such as `{"particles": 1000}`.
        event: The name of the one failure statement that counts. By default, all do.
        level: The level to answer for. By default, the finest.
        during: A window of time, as `(49, 50)` or `"49:50"`. P is then that of a first failure in the
            window, given survival until it opens.
        every: A length of time. It adds `periods`: for each window of that length, the probability of a
            first failure in it, given survival and the evidence known as it opens.
        hindsight: With True, each of those windows is given all the evidence.
        sensitivities: Whether to find the derivative of P by each number of the model. By default, yes.
        workers: How many threads evaluate formulas (by default, one a core), or how many calls of a
            solver run at once (by default, one).
        scheduler: The address of a Dask scheduler, whose cluster then runs the solver.
        executor: A `concurrent.futures.Executor` of your own, which then runs the solver.
        store: A file that keeps the solver's answers, so that a later run resumes from them.
        on_error: What a call that gives no number means. With "stop", the default, it ends the run if it
            could matter to P. With "fail" it counts as a failure, and with "safe" as none.
        extern: With False, refuse a model that has an extern, and so would run code.
        report: An HTML file to write the report to. It needs the `plot` extra. If the writing fails, as
            on a full disk, the result is returned with a warning.

    Returns:
        The result. A run that misses its target returns one all the same, with a `status` that says so.

    Raises:
        ModelError: If the model or a setting is not valid, or no sample agrees with the evidence.
        RunError: If a solver cannot run, or calls that give no number end the run.

    Examples:
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Normal(mean=10, std=2))
        >>> m.failure(load > m.param("strength", 16))
        >>> result = rf.estimate(m, cov=0.1, seed=1)
        >>> result.status, round(result.beta)
        ('converged', 3)
        >>> round(rf.estimate(m, method="form", set={"strength": 18}, seed=1).beta, 2)
        4.0
    """
    settings = settings_for(declarations(model), keywords)
    prepared = prepare(declarations(model), settings)
    with Session(settings) as session:
        result = refined(session, model, prepared).result(decides=True)
    write_report(settings, result, result)
    return result


@dataclass(frozen=True)
class Start:
    """The meter when a run began, and what earlier runs on nearby problems pass on to it."""

    calls: int
    cost: float
    by_level: Counter[int | None]
    surrogate: Counter[str]
    time: float
    warm_starts: Mapping[Part, WarmStart] | None = None
    explore: bool = True

    @staticmethod
    def now(
        session: Session, warm_starts: Mapping[Part, WarmStart] | None = None, explore: bool = True
    ) -> Start:
        return Start(
            session.meter.calls,
            session.meter.cost,
            session.meter.calls_by_level.copy(),
            session.meter.surrogate.copy(),
            time.perf_counter(),
            warm_starts,
            explore,
        )


def refined(session: Session, model: Model, prepared: Prepared, start: Start | None = None) -> Run:
    """A run whose grids, where the model leaves `steps` out, have a bias below half the target error."""
    start = start or Start.now(session)
    prepared = time_steps.with_sound_steps(session, prepared)
    run = Run(session, model, prepared, start)
    while not session.stopped and (steps := run.grids.finer_steps()):
        try:
            prepared = prepare(prepared.declared, prepared.settings, steps)
        except ModelError:
            # Too large to expand on so fine a grid. The warning about the bias stands.
            break
        finer = Run(session, model, prepared, replace(run.start, warm_starts=None))
        if not finer.ratio.estimate.finished:
            break
        run = finer
    if (failures := run.ratio.estimate.failures) and not session.stopped:
        time_steps.require_sound_steps(session, run.prepared, failures.thinned(time_steps.PATHS).points)
    return run


class Run:
    """One estimate of P, made as the run is built, and all that a result derives from it."""

    def __init__(self, session: Session, model: Model, prepared: Prepared, start: Start) -> None:
        self.session, self.model, self.prepared, self.start = session, model, prepared, start
        self.settings = prepared.settings
        # Before any call, as windows that make no sense are an error.
        self.windows = prepared.windows()
        probability = ConditionalProbability(session, prepared, start.warm_starts, start.explore)
        self._adopt(probability.run(self.settings.cov))

    def _adopt(self, ratio: RatioEstimate) -> None:
        session, start, self.ratio = self.session, self.start, ratio
        self.calls, self.cost = session.meter.calls - start.calls, session.meter.cost - start.cost
        self.problem = self.ratio.factors[0].problem.second_look()
        self.outline = self.problem.outline
        self.grids = GridEffects(session, self.ratio, self.problem, self.cost)

    def figure(self) -> Figure:
        found = self.ratio.estimate
        status = status_of(found, self.settings.cov)
        return Figure(
            found.probability, interval_of(found), found.cov, status, self.grids.bias, caveat=self._caveat()
        )

    def _caveat(self) -> str | None:
        level = self.prepared.declared.level
        if level and self.settings.level not in (None, level.last):
            return "it holds for the finest level, and this run is of a coarser one"
        if self.grids.doubts() or self.grids.has_unknown_bias():
            return "the grid may be further off than its bias shows. Refine it"
        return None

    def sharpen(self, cov: float) -> bool:
        """Estimate P again, to a finer target. False if that did not get to its end."""
        ratio = ConditionalProbability(self.session, self.prepared, self.ratio.warm_starts, False).run(cov)
        if ratio.estimate.finished:
            self._adopt(ratio)
        return ratio.estimate.finished

    def decide(self, targets: Sequence[Target]) -> None:
        """Go on while the verdict of any is open."""
        if targets:
            decide(self.session, self.calls, lambda: open_cov(self.figure(), targets), self.sharpen)

    def _numerator(self) -> RatioFactor:
        """With the worst instant of each path where that is known, which makes a second look cheap."""
        main, paths = self.ratio.factors[0], self.grids.paths
        if paths is None or self.problem.follows_survival:
            return main
        telescope = main.estimate.telescope or main.estimate.failures
        return replace(main, estimate=replace(main.estimate, failures=paths, telescope=telescope))

    def _importance(self) -> dict[str, float]:
        terms = [(1.0, self._excesses(self.problem, self.ratio.estimate, self._numerator().estimate))]
        if self.outline.has_event_evidence:
            # Or an input would count as important just for having been measured.
            terms += [
                (given.power, self._excesses(given.problem.second_look(), given.estimate, given.estimate))
                for given in self.ratio.factors[1:]
                if given.estimate.failures is not None
            ]
        return input_importance.importance(terms)

    def _excesses(self, problem: ReviewProblem, found: Estimate, factor: Estimate) -> dict[str, float]:
        noisy = self.settings.sensitivities and input_importance.has_noisy_field(problem)
        with self.session.stoppable():
            if noisy and factor.failures and factor.probability and factor.design is None:
                sample = factor.failures.thinned(_BOUNDARY_POINTS * self.grids.sample_size)
                return input_importance.excesses(
                    problem, found, Boundary(problem, sample, factor.probability)
                )
        return input_importance.excesses(problem, found)

    def sensitivities(self, warnings: list[str], only: Collection[str] | None = None) -> Sensitivities:
        if not self.ratio.estimate.probability or any(
            factor.estimate.failures is None for factor in self.ratio.factors
        ):
            return Sensitivities()
        ratio = replace(self.ratio, factors=[self._numerator(), *self.ratio.factors[1:]])
        wanted = [quantity for quantity in self.problem.quantities() if only is None or quantity.name in only]
        return sensitivities(self.session, ratio, wanted, self.cost, warnings, {} if only else self._inputs)

    @cached_property
    def _inputs(self) -> dict[str, InputFacts]:
        """Empty once the time is up, as the moments of a user's own distribution may take long."""
        return {} if self.session.is_late else self.prepared.compiled.input_facts()

    def _is_for(self, target: Target) -> bool:
        """Whether this run's P, or its periods, are of the target's event and time."""
        is_whole = self.prepared.declared is declarations(self.model) and self.settings.during is None
        every = None if self.settings.hindsight else self.settings.every
        return is_whole and target.event == self.settings.event and target.every in (None, every)

    def _known_figures(self, target: Target, modes: Mapping[str, Mode]) -> list[Figure]:
        """This run's own; or that of one of its modes, if that is enough to decide."""
        if self._is_for(target):
            return [self.figure()]
        mode = modes.get(target.event or "") if self._is_for(replace(target, event=None)) else None
        # A mode has a bias of its own, which that of the whole may hide.
        if mode is None or mode.interval is None or self.outline.grids or self.prepared.declared.level:
            return []
        figures = [replace(self.figure(), probability=mode.probability, interval=mode.interval)]
        return [] if verdict(figures, target) == "undecided" else figures

    def _verdicts(
        self,
        periods: Periods | None,
        modes: Mapping[str, Mode],
        status: Status,
        decides: bool,
        warnings: list[str],
    ) -> list[dict[str, Any]] | None:
        """A target that this run does not answer gets one of its own."""
        declared, session, records = declarations(self.model), self.session, []
        for target in declared.targets:
            settings = replace(
                self.prepared.for_side_run(),
                event=target.event,
                during=None,
                every=target.every,
                hindsight=False,
            )
            if target.every:
                own = (
                    periods
                    if periods and self._is_for(target)
                    else Periods(session, prepare(declared, settings))
                )
                caveat = self._caveat()
                figures = of_periods(session, own, target, decides and not caveat)
                figures = [replace(each, caveat=caveat) for each in figures]
                warnings += [] if own is periods else own.warnings()
            elif not (figures := self._known_figures(target, modes)):
                run = refined(session, self.model, prepare(declared, settings))
                run.decide([target] * decides)
                figures, notes = [run.figure()], (*run.ratio.estimate.doubts, *run.grids.warnings())
                warnings += [f"For the target {naming(target)}: {note}" for note in notes]
            if status == "doubtful":
                figures = [replace(each, caveat="the run is doubtful") for each in figures]
            records.append(record(target, figures))
            warnings += undecided_warning(target, figures) if decides else []
        return records or None

    def _prior(self, warnings: list[str]) -> Estimate | None:
        """P without the evidence."""
        if not self.outline.has_evidence or self.session.stopped:
            return None
        settings = self.prepared.for_side_run()
        prepared = prepare(self.prepared.declared.without_evidence(), settings, self.outline.free_steps)
        before = ConditionalProbability(self.session, prepared).run(settings.cov).estimate
        warnings += [f"P before the evidence is in doubt. {doubt}" for doubt in before.doubts]
        return before if before.finished else None

    def _first_warnings(self, status: Status) -> list[str]:
        """Those on P itself. Each finding then adds its own."""
        found, failed_calls = self.ratio.estimate, self.ratio.failed_calls
        warnings = [*found.doubts, *found.warnings, *self.prepared.compiled.warnings()]
        if status in ("budget", "bound"):
            warnings.insert(0, shortfall_of(found, self.session.stopped, self.settings.cov))
        if failed_calls:
            low, high = failed_calls["bounds"]
            warnings.append(
                f"{failed_calls['count']:,} calls gave no number. "
                f"P lies between {low:.3g}, if all such points are safe, and {high:.3g}, if all fail."
            )
        if not self.outline.random:
            warnings.append("The event depends on no random input.")
        if self.prepared.declared.requirements:
            broken = design_formulas(self.prepared.declared, self.settings).broken()
            warnings += [f"These params do not meet the requirement {text}." for text in broken]
        return warnings

    def _checks(self) -> list[str]:
        checks = [self.prepared.choice.reason, *self.ratio.estimate.checks]
        if reused := self.session.runner.reused:
            checks.append(f"{reused:,} of the solver's answers came from the store.")
        return checks

    def _details(self, samples: Details) -> Details:
        trace, declared = self.ratio.trace, self.prepared.declared
        convergence = trace[:: 1 + len(trace) // _TRACE_POINTS]
        surrogate = self.ratio.estimate.surrogate
        return replace(
            samples,
            convergence=convergence,
            audit=plain(surrogate.audited) if surrogate else None,
            heading=declared.heading | {"date": date.today().isoformat()},
            life=self._life(),
            inputs=input_records(self._inputs),
            solvers={each.name: self.session.runner.digests(each.solver) for each in declared.externs}
            or None,
            model=self.model,
            source=declared.source,
            path=declared.path,
        )

    def _life(self) -> dict[str, Any] | None:
        if (time := self.prepared.declared.time) is None:
            return None
        start, end = self.prepared.compiled.life()
        dates = sorted({each for each in self.prepared.compiled.evidence_dates() if each is not None})
        return {"start": start, "end": end, "unit": time.unit, "inspections": dates}

    def _surrogate(self) -> dict[str, Any] | None:
        if self.prepared.choice.method is not LEARNING:
            return None
        meter = self.session.meter
        booked = meter.surrogate - self.start.surrogate
        if not booked["handed_over"]:
            # The few other calls, such as those of the batch test, also served to get to know the solver.
            booked["learning"] = meter.calls - self.start.calls - booked["search"] - booked["audit"]
        counts = {key: booked[key] for key in ("learning", "search", "audit", "rounds")}
        return counts | {"handed_over": booked["handed_over"] > 0}

    def result(self, side_runs: bool = True, decides: bool = False) -> Result:
        """`side_runs` are those for P before the evidence or with a fit as known, and for the early curve.

        If it `decides`, the run goes on while the verdict of a target is open.
        """
        targets = declarations(self.model).targets if decides else []
        self.decide([target for target in targets if self._is_for(target) and not target.every])
        session, settings, found = self.session, self.settings, self.ratio.estimate
        status = status_of(found, settings.cov)
        warnings = self._first_warnings(status)
        # The findings draw on one budget and one sequence of seeds, so their order is part of the result.
        importance, centre, point, samples = {}, None, None, Details()
        if found.failures is not None:
            centre, point, samples = failure_point_and_samples(
                self.problem, found, self.grids.paths, session.stream()
            )
            importance = self._importance()
        modes = FailureModes(session, self.prepared, self.problem).of(found, warnings)
        warnings += self.grids.warnings()
        posterior = posterior_of(session, self.ratio, self.problem, warnings)
        prior = self._prior(warnings) if side_runs else None
        derivatives = self.sensitivities(warnings) if settings.sensitivities else Sensitivities()
        periods = Periods(session, self.prepared) if self.windows else None
        if periods:
            status, warnings = periods.worst_status(status), [*warnings, *periods.warnings()]
        curve, doubts = self.grids.curve(short_runs=side_runs)
        if doubts := [*doubts, *self.grids.doubts()]:
            status, warnings = "doubtful", [*doubts, *warnings]
        verdicts = self._verdicts(periods, modes, status, decides, warnings)
        fits = Fits(session, self.prepared, found, self.calls, self.problem.calls_per_sample).records(
            side_runs
        )
        samples = replace(samples, paths=paths_of(session, self.problem, found.failures))
        shown = shown_values(session, self.prepared.declared, self.ratio, centre, self.grids.paths, warnings)
        alpha = input_importance.alpha(self.problem, found)
        session.runner.save()
        return Result(
            format=FORMAT,
            version=__version__,
            model=self.prepared.declared.title,
            method=found.method,
            seed=session.seed,
            seconds=time.perf_counter() - self.start.time,
            status=status,
            probability=found.probability,
            cov=found.cov,
            interval=interval_of(found),
            beta=beta_of(found.probability),
            calls=session.meter.calls - self.start.calls,
            cost=session.meter.cost - self.start.cost,
            sensitivities=derivatives,
            importance=importance,
            alpha=alpha,
            targets=verdicts,
            shown=shown,
            partial_factors=partial_factors(self._inputs, alpha, point),
            failure_point=point,
            failure_modes={name: mode.probability for name, mode in modes.items()},
            failure_mode_intervals=plain({name: mode.interval for name, mode in modes.items()}),
            levels=self._levels(),
            discretization_bias=self.grids.bias,
            discretization_bias_error=self.grids.bias_error,
            saving=found.saving,
            surrogate=self._surrogate(),
            curve=curve,
            periods=periods.rows() if periods else None,
            hindsight=hindsight_of(self.prepared, has_curve=curve is not None),
            prior_probability=prior.probability if prior else None,
            prior_interval=plain(interval_of(prior)) if prior else None,
            posterior=posterior,
            data=data_records(self.prepared.declared),
            fits=fits,
            failed_calls=self.ratio.failed_calls,
            warnings=list(dict.fromkeys([*warnings, *session.runner.warnings])),
            checks=self._checks(),
            settings=plain(settings.reproducing()),
            _details=self._details(samples),
        )

    def _levels(self) -> list[dict[str, Any]] | None:
        """The method's own table, brought up to date so that its calls and costs add up to the run's."""
        meter, timeline = self.session.meter, self.problem.timeline
        found = self.ratio.estimate
        rows: list[dict[str, Any]] = [dict(row) for row in found.levels or found.time_grids]
        if not rows and not timeline and not self.prepared.declared.level:
            return None
        if found.levels:
            costs = {level.level: level.cost for level in self.problem.levels}
            known = {row["level"]: row for row in rows}
            calls = meter.calls_by_level - self.start.by_level
            return plain(
                [
                    known.get(level, {})
                    | {"level": level, "calls": calls[level], "cost": calls[level] * cost}
                    for level, cost in costs.items()
                    if calls[level]
                ]
            )
        rows = rows or [{"level": self.problem.level or 0, "calls": 0, "cost": 0.0}]
        for key, total in (("calls", meter.calls - self.start.calls), ("cost", meter.cost - self.start.cost)):
            rows[-1][key] = total - sum(row[key] or 0 for row in rows[:-1])
        return plain(rows)
