"""What the runs of one command share: the seed, the budget, the solvers, and the news of progress."""

from __future__ import annotations

import logging
import math
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rareflow.errors import RunError
from rareflow.estimators.method import Method
from rareflow.problem import Estimate, Goal, Meter, ReviewProblem, Stop
from rareflow.results.files import require_writable_report
from rareflow.solvers import Runner
from rareflow.solvers.system import cores
from rareflow.studies.run.forecast import Forecast
from rareflow.studies.run.settings import Settings
from rareflow.studies.run.workload import Workload, workload_of

# Told the calls so far, the latest estimate and the target c.o.v. The command line draws its bar from it.
Listener = Callable[[int, Estimate | None, float], None]
LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)

_LOG = logging.getLogger("rareflow")
# Errors that speak of a disk and not of the model, so that what has been estimated still holds.
_DISK_FAULTS = ("store-failed", "solver-files")


@dataclass
class Drive:
    """An estimator under way. One that is paused goes on from where it stood."""

    problem: ReviewProblem
    estimates: Iterator[Estimate]
    best: Estimate
    # For the forecast, where calls are dear.
    workload: Workload | None
    # Calls, P and its c.o.v. as it went on.
    trace: list[list[float]] = field(default_factory=list)
    paused: bool = False


class Session:
    def __init__(self, settings: Settings) -> None:
        if settings.report is not None:
            require_writable_report(Path(settings.report))
        self.settings = settings
        self.meter = Meter(settings.max_calls, settings.max_seconds)
        self.threads = settings.workers or cores()
        self.runner = Runner(
            workers=settings.workers,
            executor=settings.executor,
            scheduler=settings.scheduler,
            store=None if settings.store is None else Path(settings.store),
            tolerant=settings.on_error != "stop",
            on_time=self._solved,
        )
        # Why the session can make no more calls, once it cannot.
        self.stopped: str | None = None
        self.latest: Estimate | None = None
        self._listener = LISTENER.get()
        self._forecast = Forecast(settings, self.meter.started)
        self._is_timed, self._timed_answers, self._untimed_answers = True, 0, 0
        self.meter.on_tick = self._tell if self._listener else None

    def __enter__(self) -> Session:
        self.runner.__enter__()
        try:
            stored = self.runner.seed(
                secrets.randbelow(2**31) if self.settings.seed is None else self.settings.seed
            )
        except BaseException:
            self.runner.__exit__()
            raise
        self.seed = stored if self.settings.seed is None else self.settings.seed
        self._seeds = np.random.SeedSequence(self.seed)
        return self

    def __exit__(self, *exception: object) -> None:
        self.runner.__exit__(*exception)

    @property
    def is_spent(self) -> bool:
        """Whether the whole budget is used up, or the user has interrupted. `stopped` may be of a ration."""
        return self.meter.remaining < 1 or self.is_late

    @property
    def is_late(self) -> bool:
        return time.perf_counter() > self.meter.deadline

    @property
    def is_halted(self) -> bool:
        """Whether Ctrl-C or a fault of a disk has ended all calls for good."""
        return self.meter.deadline == -math.inf

    def stream(self) -> np.random.Generator:
        """The generator of the next stage."""
        return np.random.Generator(np.random.SFC64(self._seeds.spawn(1)[0]))

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """The end of a budget, Ctrl-C or a full disk ends the block and nothing else."""
        try:
            yield
        except Stop as stop:
            self.stopped = self.stopped or f"reached {stop}"
        except KeyboardInterrupt:
            self._halt("was interrupted")
        except RunError as error:
            if error.code not in _DISK_FAULTS or self.latest is None:
                raise
            self._halt("was stopped by a fault of the disk")
            self.runner.warn(
                "; ".join(filter(None, [f"The run had to stop: {error.message}", error.hint])) + "."
            )

    def _halt(self, reason: str) -> None:
        self.stopped, self.meter.deadline = reason, -math.inf

    def _limits_at(self, share: float) -> tuple[int | None, float]:
        """The count of calls, and the time, at which this share of what is left of the budget is spent."""
        meter, now = self.meter, time.perf_counter()
        most = None if meter.max_calls is None else meter.calls + int(share * meter.remaining)
        return most, now + share * (meter.deadline - now)

    def allowance(self, share: float) -> Callable[[], bool]:
        """Tells whether this share of what is now left of the budget has since been spent."""
        most, deadline = self._limits_at(share)
        return lambda: (most is not None and self.meter.calls >= most) or time.perf_counter() >= deadline

    @contextmanager
    def rationed(self, share: float) -> Iterator[None]:
        """A stage that must leave some of the budget to those after it."""
        meter = self.meter
        most, deadline = meter.max_calls, meter.deadline
        meter.max_calls, meter.deadline = self._limits_at(share)
        try:
            yield
        finally:
            meter.max_calls, meter.deadline = most, -math.inf if self.is_halted else deadline

    @contextmanager
    def aside(self, most_calls: int) -> Iterator[None]:
        """A stage that the result can do without. If it uses up these calls, the session goes on."""
        meter, most = self.meter, self.meter.max_calls
        if meter.remaining <= most_calls:
            yield
            return
        meter.max_calls = meter.calls + most_calls
        try:
            yield
        finally:
            meter.max_calls = most
            self.stopped = self.stopped if self.is_spent else None

    @contextmanager
    def extra(self, most_calls: float) -> Iterator[None]:
        """A second try, which takes so many calls at most, and leaves half of any budget to what follows."""
        with self.rationed(0.5), self.aside(int(min(most_calls, self.meter.remaining - 1))):
            yield
        self.stopped = self.stopped if self.is_spent else None

    def announce_run(self, later_runs: int) -> None:
        """For the forecast: one run of a sweep begins, and so many are to follow."""
        self._forecast.outlook.begin_run(self.meter.calls, later_runs)

    def announce_search(self, method: Method) -> None:
        """For the forecast: all runs serve one search for a param's value, most of them by this method."""
        self._forecast.outlook.is_search, self._searching_by = True, method

    def start(self, method: Method, problem: ReviewProblem, goal: Goal, is_last: bool = True) -> Drive:
        """An estimator that has made no call yet. Unless it `is_last`, that of the failure will follow."""
        asked = self.settings
        if problem.cheap:
            workload = None
        elif self._forecast.outlook.is_search:
            workload = workload_of(self._searching_by, problem, asked.cov, None, asked.options)
        else:
            workload = workload_of(method, problem, goal.cov, None if is_last else asked.cov, asked.options)

        def estimates() -> Iterator[Estimate]:
            with self._untimed():
                problem.test_solvers()
            yield from method.run(problem, goal, self.stream())

        return Drive(problem, estimates(), Estimate(method.name), workload)

    def advance(self, drive: Drive, pause: Callable[[Estimate], bool] | None = None) -> Estimate:
        """Run an estimator to its end, as far as it gets, or until `pause` holds of its best estimate."""
        drive.paused = False
        outlook = self._forecast.outlook
        if drive.workload is not None:
            outlook.begin_estimator(drive.workload, self.meter.calls)
        # Exploration visits points where anything overflows. What matters of that is counted as a fault.
        with self.stoppable(), np.errstate(all="ignore"):
            for estimate in drive.estimates:
                if estimate.probability or estimate.finished or not drive.best.probability:
                    drive.best = self.latest = estimate
                if estimate.probability and estimate.cov is not None:
                    drive.trace.append([self.meter.calls, estimate.probability, estimate.cov])
                if drive.workload is not None:
                    outlook.hear(estimate, self.meter.calls, self.runner.answered)
                    self._tell_forecast()
                if pause and not estimate.finished and pause(drive.best):
                    drive.paused = True
                    break
        return drive.best

    def _tell(self) -> None:
        if self._listener:
            self._listener(max(self.meter.calls, self.runner.answered), self.latest, self.settings.cov)

    @contextmanager
    def _untimed(self) -> Iterator[None]:
        """The tiny batches of a test say nothing of the pace at which a vectorised solver answers."""
        self._is_timed = False
        try:
            yield
        finally:
            self._is_timed = True

    def _tell_forecast(self) -> None:
        answered, reused = self.runner.answered, self.runner.reused
        if not self._is_timed:
            self._untimed_answers = answered - reused - self._timed_answers
        self._timed_answers = answered - reused - self._untimed_answers
        if news := self._forecast.news(
            self._timed_answers, answered - self._timed_answers, time.perf_counter()
        ):
            _LOG.warning(news)

    def _solved(self, count: int) -> None:
        self._tell_forecast()
        self.meter.tick()
