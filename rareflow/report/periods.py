"""What is said of the periods of `every`, and of any figure that rests on hindsight."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rareflow.report.numbers import MISSING, chances_with_ends, fixed, number, percent
from rareflow.results import Result

Period = Mapping[str, Any]

_MEANING = "Each is of a first failure, given survival and the evidence known as the period opens."
_HINDSIGHT = {
    "probability": "given evidence from as late as {date}, after the window opens. To plan by, {remedy}",
    "curve": "Hindsight: at every time, the curve is given evidence from as late as {date}. "
    "To plan by, {remedy}.",
    "periods": "Hindsight: the periods are all given evidence from as late as {date}. To plan by, {remedy}.",
}
# Enough to tell apart the ends of any two windows.
_TIME_DIGITS = 12


def hindsight(results: Iterable[Result], figure: str) -> str:
    """The caveat of this figure, or nothing if in none of the results it rests on later evidence."""
    uses = [
        (found, use["until"]) for found in results if (use := found.hindsight) and figure in use["figures"]
    ]
    if not uses:
        return ""
    found, date = max(uses, key=lambda use: use[1])
    return _HINDSIGHT[figure].format(date=number(date, 6), remedy=_remedy(found))


def _remedy(found: Result) -> str:
    if not found.periods:
        return "use --every"
    return "use --every alone" if found.settings.get("hindsight") else "read the periods"


def caveat(results: Iterable[Result]) -> str:
    """What the periods are given."""
    return hindsight(results, "periods") or _MEANING


def span(period: Period) -> str:
    return " to ".join(number(period[end], _TIME_DIGITS) for end in ("start", "end"))


def columns(periods: Sequence[Period], title: str = "period") -> list[tuple[str, list[str]]]:
    estimates = [(period["probability"], period["interval"]) for period in periods]
    probabilities, intervals = [], []
    for (probability, ends), (text, low, high) in zip(estimates, chances_with_ends(estimates)):
        upper = ends and ends[1]
        bound = f"below {high}" if upper and upper < 1 else "unknown"
        probabilities.append(text if probability else bound)
        intervals.append(f"{low} to {high}" if probability and upper else MISSING)
    statuses = [period["status"] for period in periods]
    return [
        (title, [span(period) for period in periods]),
        ("probability", probabilities),
        ("95% interval", intervals),
        ("c.o.v.", [percent(period["cov"]) for period in periods]),
        ("β", [fixed(period["beta"], 3) for period in periods]),
        *([("status", statuses)] if set(statuses) != {"converged"} else []),
    ]
