"""The record by which a method describes itself to the rest of the package."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from numpy.random import Generator

from rareflow.estimators.options import Option
from rareflow.problem import Estimate, Goal, Problem

# Before a run, P is unknown. Forecasts take this one.
ASSUMED_PROBABILITY = 1e-4

Options = Mapping[str, Any]
# The numbers of the levels in use, coarsest first; (None,) for a model without levels.
Levels = Sequence[int | None]


@dataclass(frozen=True, kw_only=True)
class Method:
    # As in `--method`.
    name: str
    # Yields ever better estimates. The last one has `finished=True`.
    run: Callable[[Problem, Goal, Generator], Iterator[Estimate]]
    # One sentence for the reader of a report.
    summary: str
    # From the problem and the target c.o.v., about how many calls a run takes. It forecasts a slow solver.
    expected_calls: Callable[[Problem, float], float]
    options: tuple[Option, ...] = ()
    # Why these options, each valid alone, do not go together; or None if they do.
    objection: Callable[[Options, Levels], str | None] = lambda options, levels: None
    # "time" or "levels" if the model must have that; "static" if it must have no time, and only linear
    # evidence; "solver" if it must have one, and no time.
    needs: Literal["time", "levels", "static", "solver"] | None = None
    # Whether it draws no samples, and so has no error bar, as FORM.
    approximate: bool = False
    # Whether all its samples are the model's own, so that no margin can mislead it, and rare events elude it.
    crude: bool = False
    # What `Estimate.saving` compares the run with, if not the finest level alone.
    saving_against: str | None = None


def calls_by_work(work: float) -> Callable[[Problem, float], float]:
    """`expected_calls` from the samples times the squared c.o.v., as measured near the assumed P."""
    return lambda problem, cov: work / cov**2 * problem.calls_per_sample
