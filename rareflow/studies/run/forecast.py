"""Early news for a run on a slow solver: about how many calls it will take, and how long."""

from __future__ import annotations

from dataclasses import dataclass

from rareflow.estimators.method import Method
from rareflow.problem import ReviewProblem
from rareflow.studies.run.settings import Settings

_SLOW_CALL, _LONG_WAIT, _SILENCE = 0.002, 30.0, 60.0
_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"))


@dataclass(frozen=True)
class Workload:
    """What a run is expected to ask of its solver."""

    method: Method
    calls: float
    # For a solver that does not depend on time, one answer serves every instant of a sample.
    calls_per_answer: int = 1
    leveled: bool = False


def workload_of(method: Method, problem: ReviewProblem, cov: float) -> Workload:
    calls_per_answer = 1 if problem.solver_reads_time else problem.calls_per_sample
    return Workload(method, method.expected_calls(problem, cov), calls_per_answer, len(problem.levels) > 1)


class Forecast:
    """Watches the answers come in, and speaks once it can tell their rate."""

    def __init__(self, settings: Settings, started: float) -> None:
        self.workload: Workload | None = None
        self._settings, self._started = settings, started
        lent = settings.executor is not None or settings.scheduler is not None
        self._workers = settings.workers or (None if lent else 1)
        self._first: tuple[float, int] | None = None
        self._spoken = self._warned = False

    def news(self, fresh: int, reused: int, now: float) -> str | None:
        """`fresh` answers have come from the solver, and `reused` ones from the store."""
        if self._spoken or self.workload is None:
            return None
        if not fresh:
            if self._warned or reused or now - self._started < _SILENCE:
                return None
            self._warned = True
            return (
                f"The solver has given no answer in {_duration(now - self._started)}. "
                f"If it may hang, give it a timeout. {self._size(self.workload)}."
            )
        rate = self._rate(fresh, now)
        if rate is None:
            return None
        self._spoken = True
        if (self._workers or 1) / rate < _SLOW_CALL:
            return None
        seconds = max(0.0, self._calls(self.workload) / self.workload.calls_per_answer - reused) / rate
        limit = self._settings.max_seconds
        if limit and seconds > limit:
            ending = f"so the time limit may end it: it needs about {_duration(seconds)}"
        else:
            ending = f"so expect about {_duration(seconds)}"
        ending += ", or more if finer levels are slower" if self.workload.leveled else ""
        pace = f"{rate:.3g} calls a second" if rate >= 1 else f"a call every {_duration(1 / rate)}"
        return f"The solver answers {pace}. {self._size(self.workload)}, {ending}."

    def _rate(self, fresh: int, now: float) -> float | None:
        """Timed from the first answer on, as starting the workers says nothing of the solver."""
        self._first = since, before = self._first or (now, fresh)
        wait = since - self._started
        if self._workers and wait > _LONG_WAIT:
            return before * self._workers / wait
        # Workers answer in waves, and a part of one would look far too quick.
        if now - since >= max(1.0, wait) and fresh - before >= (self._workers or 1):
            return (fresh - before) / (now - since)
        return None

    def _calls(self, workload: Workload) -> float:
        return min(workload.calls, self._settings.max_calls or workload.calls)

    def _size(self, workload: Workload) -> str:
        name = workload.method.name
        if self._calls(workload) < workload.calls:
            return f"Here {name} is likely to use its whole budget of {self._calls(workload):,.0f} calls"
        calls = f"{name} takes about {float(f'{workload.calls:.1g}'):,.0f} calls"
        return f"Here {calls}" if workload.method.approximate else f"With P near 1e-4, {calls}"


def _duration(seconds: float) -> str:
    for size, unit in _UNITS:
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
