"""The first page of a report: whose it is, its answer and its verdict, and where to sign."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from rareflow.report import summary
from rareflow.report.html import markup
from rareflow.report.html.markup import element
from rareflow.report.numbers import exact
from rareflow.results import Result
from rareflow.results.result import overall_verdict

# From the best to the worst.
_STATUSES = {
    "converged": ("Converged.", "The estimate is as precise as was asked for, and passed its checks."),
    "approximate": ("Approximate.", "This method gives no error bar."),
    "bound": ("No failure found.", "There is only an upper bound."),
    "budget": ("Stopped short.", "The run ended before it was as precise as was asked for."),
    "doubtful": ("Doubtful.", "Do not rely on this result: see the warnings."),
}
# For one target, and for several.
_VERDICTS = {
    "met": ("The target is met.", "All targets are met."),
    "missed": ("The target is MISSED.", "A target is MISSED."),
    "undecided": (
        "It is UNDECIDED whether the target is met.",
        "It is UNDECIDED whether all targets are met.",
    ),
}
_SIGNATURES = summary.Table(
    "signatures",
    ["", "name", "date", "signature"],
    [[role, "", "", ""] for role in ("prepared by", "checked by")],
)


def title_block(found: Result) -> str:
    heading = found._details.heading or {}
    lines: summary.Lines = [
        (key, heading[key]) for key in ("project", "author", "revision", "date") if key in heading
    ]
    return markup.facts(lines) + (element("p", heading["notes"], "notes") if "notes" in heading else "")


def _reference_period(results: Sequence[Result]) -> summary.Lines:
    details = results[0]._details
    if details.life is None:
        # An earlier release did not note it.
        text = "that of the loads' distributions, as the model has no time"
        return [("reference period", text)] if details.heading else []
    start, end = results[0].settings.get("during") or (details.life["start"], details.life["end"])
    text = f"from {exact(start)} to {exact(end)}" + f" ({details.life['unit']})" * bool(details.life["unit"])
    is_same = all(
        (each._details.life or {}).get(key) == details.life[key]
        for each in results
        for key in ("start", "end")
    )
    return [("reference period", text if is_same else "differs from point to point")]


def answer(figure: str, results: Sequence[Result], lines: summary.Lines, warnings: Sequence[str]) -> str:
    counts = Counter(found.status for found in results)
    status = max(counts, key=list(_STATUSES).index)
    word, meaning = _STATUSES[status]
    detail = f"This holds for {counts[status]} of the {len(results)} points." if len(counts) > 1 else meaning
    parts = [
        f'<div class="answer {status}">{element("p", figure, "figure")}',
        f'<p class="status">{element("strong", word)} {markup.escape(detail)}</p>',
        f"{markup.facts([*lines, *_reference_period(results)])}</div>",
        _verdict(results[0]) if len(results) == 1 else "",
        markup.bullets((f"Warning: {warning}" for warning in warnings), "warnings"),
        markup.table(_SIGNATURES),
    ]
    return "".join(parts)


def _verdict(found: Result) -> str:
    if not found.targets:
        return element("p", "The model states no target, so this report gives no verdict.", "note")
    table = next(table for table in summary.tables(found, len(found.targets)) if table.kind == "targets")
    return element("p", _VERDICTS[overall_verdict(found)][len(found.targets) > 1], "verdict") + markup.table(
        table
    )
