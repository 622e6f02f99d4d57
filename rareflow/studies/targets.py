"""The verdict on a target, and the further calls that an open one gets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from scipy import special

from rareflow.model.declarations import Target
from rareflow.results.result import Status, beta_of, plain
from rareflow.studies.periods import Periods
from rareflow.studies.run.calendar import Window
from rareflow.studies.run.session import Session
from rareflow.studies.run.status import Z95

Verdict = Literal["met", "missed", "undecided"]

# To decide, a run may take this many times its calls again.
_FURTHER_CALLS = 3
# It aims at this share of what is left of those, and makes no run for less than this gain in precision.
_PLANNED, _LEAST_GAIN = 0.85, 1.25
# Each further look is another chance of a wrong verdict.
_MOST_LOOKS = 2
_TAIL = 0.025


@dataclass(frozen=True)
class Figure:
    """A probability that is held against a target."""

    probability: float | None
    interval: Sequence[float] | None
    cov: float | None
    status: Status
    # That of its grids and levels.
    bias: float | None = None
    window: Window | None = None
    # Why it cannot decide a target, however precise it is.
    caveat: str | None = None

    def ends(self, among: int = 1) -> tuple[float, float]:
        """The interval, reaching also to where it would lie without the bias.

        Of many periods that lie at the target, one would come out above it by chance. So their lower ends
        share the 2.5% (Bonferroni).
        """
        if self.caveat or self.status == "doubtful" or not (self.interval or self.probability):
            return 0.0, 1.0
        low, high = self.interval or (self.probability or 0.0,) * 2
        low *= math.exp((Z95 + special.ndtri(_TAIL / among)) * (self.cov or 0.0))
        factor = 1 + (self.bias or 0.0)
        return (low / max(factor, 1), high / min(factor, 1)) if factor > 0 else (low, 1.0)

    @property
    def risk(self) -> float:
        return self.probability or self.ends()[1]


def verdict(figures: Sequence[Figure], target: Target) -> Verdict:
    ends = [figure.ends(len(figures)) for figure in figures]
    if any(low > target.probability for low, _ in ends):
        return "missed"
    return "met" if all(high <= target.probability for _, high in ends) else "undecided"


def open_cov(figure: Figure, targets: Sequence[Target]) -> float | None:
    """Its c.o.v., if more calls may decide one of these targets."""
    is_open = figure.status == "converged" and any(verdict([figure], each) == "undecided" for each in targets)
    return figure.cov if is_open and not figure.caveat else None


def decide(
    session: Session, calls: float, cov_if_open: Callable[[], float | None], sharpen: Callable[[float], bool]
) -> None:
    """`calls` are those that the figure has taken. Its error is taken to fall as their root."""
    left = _FURTHER_CALLS * calls
    for _ in range(_MOST_LOOKS):
        gain, before = math.sqrt(_PLANNED * max(left, 0) / max(calls, 1)), session.meter.calls
        if session.stopped or gain < _LEAST_GAIN or not (cov := cov_if_open()):
            return
        with session.extra(left):
            if not sharpen(cov / gain):
                left = 0
        calls = session.meter.calls - before
        left -= calls


def of_periods(session: Session, periods: Periods, target: Target, decides: bool) -> list[Figure]:
    def figures() -> list[Figure]:
        return [
            Figure(
                row["probability"], row["interval"], row["cov"], row["status"], periods.bias(window), window
            )
            for row, window in zip(periods.rows(), periods.windows)
        ]

    if decides and verdict(figures(), target) == "undecided":
        places = [k for k, figure in enumerate(figures()) if open_cov(figure, [target])]
        # A period on its own learns anew, and so costs more than its share of all.
        calls = periods.calls / max(len(places), math.sqrt(len(periods.windows)))
        for k in places:
            sharpen = partial(periods.sharpen, periods.windows[k])
            decide(session, calls, partial(lambda k: open_cov(figures()[k], [target]), k), sharpen)
    return figures()


def record(target: Target, figures: Sequence[Figure]) -> dict[str, Any]:
    """As `Result.targets` has it."""
    worst = max(figures, key=lambda figure: figure.risk)
    start, end = worst.window or (None, None)
    found = {"probability": worst.probability, "interval": worst.interval, "beta": beta_of(worst.probability)}
    settings = {key: getattr(target, key) for key in ("beta", "probability", "every", "event")}
    return plain(
        settings | {"verdict": verdict(figures, target), "found": found | {"start": start, "end": end}}
    )


def naming(target: Target) -> str:
    event, every = f" for {target.event}" if target.event else "", " in each period" * bool(target.every)
    return f"β = {target.beta:.3g}{event}{every}"


def undecided_warning(target: Target, figures: Sequence[Figure]) -> list[str]:
    if verdict(figures, target) != "undecided":
        return []
    worst = max(figures, key=lambda figure: figure.ends()[1])
    if worst.caveat:
        reason = worst.caveat
    elif worst.status != "converged" or not worst.interval:
        reason = "the run for it has no converged estimate"
    elif worst.interval[0] <= target.probability <= worst.interval[1] or not worst.bias:
        reason = "the 95% interval of P still holds it. Change the design, or ask for a smaller --cov"
    else:
        reason = "the bias of the grid or the level could carry P past it. Refine that"
    return [f"The target {naming(target)} is undecided: {reason}."]
