"""How many calls a run still needs, once its error bar can tell."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from rareflow.problem import Estimate, Meter


def with_outlook(estimate: Estimate, calls: float, target: float) -> Estimate:
    """For an estimate whose variance falls in proportion to its `calls`."""
    if not estimate.probability or estimate.cov is None:
        return estimate
    return replace(estimate, calls_to_go=calls * max(0.0, (estimate.cov / target) ** 2 - 1))


def with_outlooks(estimates: Iterator[Estimate], meter: Meter, target: float) -> Iterator[Estimate]:
    """For a sampler that has drawn nothing yet. Calls that others make while it is paused are not its own."""
    calls, resumed_at = 0, meter.calls
    for estimate in estimates:
        calls += meter.calls - resumed_at
        yield with_outlook(estimate, calls, target)
        resumed_at = meter.calls
