"""When paths first fail: those of a run, and those of short runs aimed at the early life that it missed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rareflow.estimators.choice import DEFAULT
from rareflow.problem import (
    OUT_OF_CALLS,
    Estimate,
    Failures,
    Goal,
    PathHistory,
    ReviewProblem,
    Stop,
    Timeline,
    is_defined,
)
from rareflow.studies.findings.curve import FirstFailures
from rareflow.studies.run.session import Session
from rareflow.studies.run.weights import excess

# Bounds the memory of one table of margins.
_NUMBERS_AT_ONCE = 2**22
# The short runs may add this share to a run's calls. Most runs would then afford none, since each must search
# for its modes anew. So they may always take so many, which is about a second with formulas.
_SHARE_OF_CALLS, _LEAST_CALLS = 0.2, 100_000
# A run has missed the instants by which fewer than so many of its independent failures have happened; but
# never those by which this share of them has, or the next run would be hardly shorter.
_FEW_FAILURES, _MOST_MISSED = 10, 0.25
# A short run aims at this c.o.v., which its fewest draws mostly reach, and keeps so many of its paths if it
# must evaluate them again for their first failures.
_SHORT_COV, _SHORT_PATHS = 0.15, 100
# Each short run reaches about a decade further down, and nobody plans by more than so many.
_MOST_SHORT_RUNS = 6


def with_history(timeline: Timeline, sample: Failures) -> Failures:
    instants = np.arange(len(timeline.times))
    parts = np.array_split(sample.points, 1 + len(sample) * len(instants) // _NUMBERS_AT_ONCE)
    tables = (timeline.margins(part, instants) for part in parts)
    margins, summaries = zip(
        *((table.min(axis=1), PathHistory.of(table, timeline.ranks)) for table in tables)
    )
    return replace(sample, margins=np.concatenate(margins), history=PathHistory.join(summaries))


def with_short_runs(
    session: Session, problem: ReviewProblem, life: FirstFailures, given: float, calls: float
) -> list[FirstFailures]:
    """The run of the whole life, which took so many `calls`, and then ever shorter ones.

    `given` is the probability of the evidence and of survival, which divides each run's own.
    """
    runs, meter = [life], session.meter
    if session.stopped or not problem.cheap:
        return runs
    budget = meter.max_calls
    meter.max_calls = meter.calls + int(min(max(_SHARE_OF_CALLS * calls, _LEAST_CALLS), meter.remaining))
    with session.stoppable():
        try:
            while len(runs) <= _MOST_SHORT_RUNS and (instants := _missed_instants(runs[-1])):
                before = meter.calls
                short = _short_run(problem, instants, session.stream(), given)
                if short is None:
                    break
                runs.append(short)
                # The next would take about as many, and one that is cut off gives nothing.
                if meter.calls - before > meter.remaining:
                    break
        except Stop as stop:
            # The end of these calls is not that of the session.
            if str(stop) != OUT_OF_CALLS:
                raise
        finally:
            meter.max_calls = budget
    return runs


def _missed_instants(run: FirstFailures) -> int:
    failed = np.cumsum(np.bincount(run.first, run.paths.shares))
    return int(np.searchsorted(failed, min(_FEW_FAILURES * run.typical_share, _MOST_MISSED)))


def _short_run(
    life: ReviewProblem, instants: int, rng: np.random.Generator, given: float
) -> FirstFailures | None:
    """None if it would take too many calls, finds no failure, or cannot be trusted."""
    assert life.timeline is not None
    problem = life.timeline.until(instants)
    assert problem.timeline is not None
    if DEFAULT.expected_calls(problem, _SHORT_COV) > problem.meter.remaining:
        return None
    found = Estimate(DEFAULT.name)
    with np.errstate(all="ignore"):
        for found in DEFAULT.run(problem, Goal(_SHORT_COV), rng):  # noqa: B007
            pass
    paths = found.failures
    if not (found.finished and found.probability and paths) or found.doubts or found.cov is None:
        return None
    # Calls that gave no number, or weights above the ceiling, may matter to this P and not to the life's.
    if not is_defined(paths.margins).all() or excess(life, paths) > _SHORT_COV / 2:
        return None
    if paths.history is None:
        paths = with_history(problem.timeline, paths.thinned(_SHORT_PATHS))
    return FirstFailures(paths, instants, found.probability / given, found.cov)
