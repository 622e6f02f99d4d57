"""News for a run on a slow solver: about how many calls it will take and how long, and any correction."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from rareflow.estimators.choice import COSTLY_SECONDS
from rareflow.studies.run.settings import Settings
from rareflow.studies.run.workload import Outlook, Workload

# In seconds: a quicker call needs no forecast; a longer wait for the first answer is the solver's, not the
# workers' start; and a longer one still gets a warning.
_SLOW_CALL, _LONG_WAIT, _SILENCE = 0.002, 30.0, 60.0
# A forecast is wrong if the total of calls, or of time, now looks off by this factor.
_WRONG = 1.6
# A correction waits until the run is older by this factor and by so many seconds, so that they stay few.
_OLDER, _QUIET_SECONDS = 1.25, 5.0
# The pace is that of the later half of the run, kept as marks whose ages differ by this factor.
_MARK_SPACING = 1.1
# Over so many waves of answers, a part of a wave cannot make the pace look wrong.
_WAVES_TO_CORRECT = 3
_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"))


class _Told(NamedTuple):
    """A forecast: when it was given, and its totals. Times are seconds from the start."""

    age: float
    calls: float
    seconds: float


class Forecast:
    """Watches the answers come in. It speaks once it can tell their rate, and again if it was wrong."""

    def __init__(self, settings: Settings, started: float) -> None:
        self.outlook = Outlook()
        self._settings, self._started = settings, started
        lent = settings.executor is not None or settings.scheduler is not None
        self._workers = settings.workers or (None if lent else 1)
        # Ages of the run, each with the solver's answers by then.
        self._marks: deque[tuple[float, int]] = deque()
        # As last seen: the solver's answers, their rate, and the outlook's total.
        self._fresh, self._wanted = 0, 0.0
        self._pace: float | None = None
        self._told: _Told | None = None
        self._warned = False

    def news(self, fresh: int, reused: int, now: float) -> str | None:
        """`fresh` answers have come from the solver, and `reused` ones from the store."""
        workload, age = self.outlook.workload, now - self._started
        if workload is None:
            return None
        if not fresh:
            if self._warned or reused or age < _SILENCE:
                return None
            self._warned = True
            return (
                f"The solver has given no answer in {_duration(age)}. If it may hang, give it a timeout. "
                f"{self._size(workload, self.outlook.total(0))}."
            )
        made = (fresh + reused) * self.outlook.calls_per_answer
        wanted = self.outlook.total(made)
        if fresh > self._fresh:
            self._pace = self._rate(fresh, age) or self._pace
        elif wanted == self._wanted:
            return None
        rate, self._fresh, self._wanted = self._pace, fresh, wanted
        if rate is None or (self._told is None and (self._workers or 1) / rate < _SLOW_CALL):
            return None
        calls = self._within_budget(wanted)
        to_go = max(0.0, calls - made) / self.outlook.calls_per_answer / rate
        told, latest = self._told, _Told(age, calls, age + to_go)
        if told and not (_corrects(latest, told) and to_go > _QUIET_SECONDS):
            return None
        self._told = latest
        pace = f"{rate:.3g} calls a second" if rate > 1 / 2 else f"a call every {_duration(1 / rate)}"
        opening = "The forecast was wrong. The" if told else "The"
        size, time = self._size(workload, wanted), self._time(workload, age, to_go)
        return f"{opening} solver answers {pace}. {size}, {time}." + (
            "" if told else self._advice(workload, rate)
        )

    def _advice(self, workload: Workload, rate: float) -> str:
        """On settings that must not follow a clock or the workers, as a seed is to fix the result."""
        workers = self._workers or 1
        if workload.lacks_seconds and workers / rate >= COSTLY_SECONDS:
            return (
                f" Declare the extern with seconds={float(f'{workers / rate:.1g}'):g}, and auto learns it, "
                "which often takes a few hundred calls."
            )
        if workload.batch and workload.batch < workers:
            return (
                f" Learning hands out {workload.batch} calls at once; batch={workers} would fill all workers."
            )
        return ""

    def _rate(self, fresh: int, age: float) -> float | None:
        """Timed from the first answer on, as starting the workers says nothing of the solver."""
        marks = self._marks
        if not marks or age > _MARK_SPACING * marks[-1][0]:
            marks.append((age, fresh))
        while self._pace and len(marks) > 1 and marks[1][0] <= age / 2:
            marks.popleft()
        since, before = marks[0]
        if self._workers and since > _LONG_WAIT and not self._pace:
            return before * self._workers / since
        # Workers answer in waves, and a part of one would look far too quick.
        fewest = (self._workers or 1) * (_WAVES_TO_CORRECT if self._pace else 1)
        if age - since >= max(1.0, since) and fresh - before >= fewest:
            return (fresh - before) / (age - since)
        return None

    def _within_budget(self, calls: float) -> float:
        return min(calls, self._settings.max_calls or calls)

    def _size(self, workload: Workload, calls: float) -> str:
        name, budget = workload.method.name, self._within_budget(calls)
        if budget < calls:
            return f"Here {name} is likely to use its whole budget of {budget:,.0f} calls"
        size = f"{name} takes about {float(f'{calls:.2g}'):,.0f} calls"
        if not self.outlook.is_assumed:
            return f"By the run so far, {size} in all"
        size += " for all runs" if self.outlook.has_later_runs else ""
        return f"Here {size}" if workload.method.approximate else f"With P near 1e-4, {size}"

    def _time(self, workload: Workload, age: float, to_go: float) -> str:
        limit = self._settings.max_seconds
        lead = "so the time limit may end it: it needs" if limit and age + to_go > limit else "so expect"
        caveat = ", or longer if finer levels are slower" if workload.leveled else ""
        return f"{lead} about {_duration(to_go)} more{caveat}"


def _corrects(latest: _Told, told: _Told) -> bool:
    if latest.age < max(_OLDER * told.age, told.age + _QUIET_SECONDS):
        return False
    return not all(
        1 / _WRONG < ratio < _WRONG for ratio in (latest.calls / told.calls, latest.seconds / told.seconds)
    )


def _duration(seconds: float) -> str:
    for size, unit in _UNITS:
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
