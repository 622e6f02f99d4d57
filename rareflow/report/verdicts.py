"""What is said of targets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rareflow.report import periods
from rareflow.report.numbers import MISSING, fixed, number, scientific
from rareflow.results import Result
from rareflow.results.result import beta_of

_WORDS = {"met": "met", "missed": "MISSED", "undecided": "UNDECIDED"}


def aim(target: Mapping[str, Any]) -> str:
    return f"β ≥ {number(target['beta'], 3)}, P ≤ {scientific(target['probability'], 3)}"


def scope(found: Result, target: Mapping[str, Any]) -> str:
    life, event = found._details.life or {}, target["event"] or "any failure"
    if target["every"]:
        return f"{event}, each period of {number(target['every'], 6)} {life.get('unit', '')}".rstrip()
    return f"{event}, whole life" if life or found.curve else event


def _beta(own: Mapping[str, Any]) -> tuple[str, str]:
    """And its interval."""
    high, low = (beta_of(end) for end in own["interval"] or (None, None))
    if own["beta"] is None:
        return ("unknown" if low is None else f"above {fixed(low, 3)}"), MISSING
    if not own["interval"]:
        return fixed(own["beta"], 3), "no error bar"
    return fixed(
        own["beta"], 3
    ), f"{'-∞' if low is None else fixed(low, 3)} to {'∞' if high is None else fixed(high, 3)}"


def columns(found: Result) -> list[tuple[str, list[str]]]:
    targets = found.targets or []
    betas, intervals = zip(*(_beta(each["found"]) for each in targets))
    return [
        ("target", list(map(aim, targets))),
        ("for", [scope(found, each) for each in targets]),
        ("worst period", [periods.span(each["found"]) if each["every"] else MISSING for each in targets]),
        ("β found", list(betas)),
        ("95% interval", list(intervals)),
        ("verdict", [_WORDS[each["verdict"]] for each in targets]),
    ]
