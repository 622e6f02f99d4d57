"""What a run on a slow solver forecasts, against what it then takes.

Each problem is hidden in an extern, and runs at the default settings. The clock is made up: a call takes a
second, and nothing else takes any time. The figures are read from the sentences that a user sees.
"first" is the forecast given before anything is known, and "half way" and "last" are those then in force.
A forecast is "right" if both its calls and its time are within a factor of two.
"""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any
from unittest import mock

import rareflow as rf
from rareflow.studies.run import session

from . import runs, scores
from .problems.case import Case
from .problems.generated import generate
from .problems.public import BY_NAME

_FORECAST = re.compile(r"(?:about|budget of) ([\d,]+) calls.* about ([\d,]+) (\w+) more")
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}


@dataclass(frozen=True)
class Told:
    """A forecast: the share of the run that was over, and its calls and its time over the true ones."""

    share: float
    calls: float
    time: float

    @property
    def is_right(self) -> bool:
        return 1 / 2 <= self.calls <= 2 and 1 / 2 <= self.time <= 2


class Stopwatch(logging.Handler):
    """Counts a solver's calls as seconds, and keeps the forecasts."""

    def __init__(self) -> None:
        super().__init__()
        self.calls = 0
        self._heard: list[tuple[int, str]] = []

    def timed(self, solver: Callable[..., Any]) -> Callable[..., Any]:
        def counting(*inputs: Any) -> Any:
            self.calls += len(inputs[0])
            return solver(*inputs)

        return counting

    def emit(self, record: logging.LogRecord) -> None:
        self._heard.append((self.calls, record.getMessage()))

    def forecasts_of(self, study: Callable[[], object]) -> list[Told]:
        start, log = time.perf_counter(), logging.getLogger("rareflow")
        clock = SimpleNamespace(perf_counter=lambda: start + self.calls)
        with mock.patch.object(session, "time", clock), mock.patch.object(log, "handlers", [self]):
            study()
        told = []
        for age, sentence in self._heard:
            if found := _FORECAST.search(sentence):
                calls, to_go = (int(number.replace(",", "")) for number in found.groups()[:2])
                seconds = age + to_go * _SECONDS[found[3]]
                told.append(Told(age / self.calls, calls / self.calls, seconds / self.calls))
        return told


def forecasts(case: Case, seed: int, **settings: Any) -> list[Told]:
    watch = Stopwatch()
    model = replace(case, limit_state=watch.timed(case.limit_state)).hidden()
    return watch.forecasts_of(lambda: rf.estimate(model, seed=seed, workers=1, **settings))


def in_force(told: list[Told], share: float) -> Told:
    return [each for each in told if each is told[0] or each.share <= share][-1]


def measure(name: str | int, seed: int, method: str) -> list[Told]:
    return forecasts(BY_NAME[name] if isinstance(name, str) else generate(name), seed, method=method)


def main() -> None:
    parser = runs.parser(__doc__, seeds=3, names=BY_NAME)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--generated", type=int, metavar="COUNT", help="so many generated problems instead")
    parser.add_argument("--first", type=int, default=0, help="the number of the first of those")
    flags = parser.parse_args()
    public = [name for name in BY_NAME if runs.chosen(name, flags)]
    names = range(flags.first, flags.first + flags.generated) if flags.generated else public
    summary = []
    for seed in range(flags.seeds):
        made = runs.starmap(measure, [(name, seed, flags.method) for name in names], flags.jobs)
        stages = {"first": 0.0, "half way": 0.5, "last": 1.0}
        rows = [
            {"problem": name}
            | {stage: in_force(told, share).calls for stage, share in stages.items()}
            | {"corrections": len(told) - 1}
            for name, told in zip(names, made)
        ]
        scores.print_table(f"Forecast calls over true calls, seed {seed}", rows)
        summary.append(
            {"seed": seed, "problems": len(made)}
            | {stage: sum(in_force(told, share).is_right for told in made) for stage, share in stages.items()}
            | {"most corrections": max(map(len, made)) - 1}
        )
    scores.print_table("Forecasts that are right", summary)


if __name__ == "__main__":
    main()
