"""What is said of a sweep, a grid, or the cases of a calibration."""

from __future__ import annotations

from rareflow.report import numbers, periods, summary, verdicts
from rareflow.report.numbers import fixed, number, percent, with_error
from rareflow.report.summary import Lines, Table
from rareflow.results import Points
from rareflow.results.result import overall_verdict, period_risk


def _values(swept: Points) -> list[tuple[str, list[str]]]:
    """A column for each param."""
    return [(name, numbers.distinct(own)) for name, own in zip(swept._axes(), zip(*swept._places()))]


def _at(swept: Points, rows: list[int]) -> str:
    columns = _values(swept)
    if len(columns) == 1:
        return f"{columns[0][0]} = {', '.join(columns[0][1][row] for row in rows)}"
    return "; ".join(", ".join(f"{name} = {cells[row]}" for name, cells in columns) for row in rows)


def headline(swept: Points, earlier_calls: int = 0) -> Lines:
    calls, seconds = (
        earlier_calls + sum(found.calls for found in swept),
        sum(found.seconds for found in swept),
    )
    methods = ", ".join(dict.fromkeys(found.method for found in swept))
    spent = f"{calls:,} calls" + f", {seconds:.2f} s" * (not earlier_calls)
    return [
        *fragility(swept),
        *question(swept),
        *(
            ("target", f"{verdicts.aim(each)}: {verdicts.scope(swept[0], each)}")
            for each in swept[0].targets or ()
        ),
        *_worst_periods(swept),
        ("method", f"{methods}: {spent}, seed {swept[0].seed}"),
    ]


def fragility(swept: Points) -> Lines:
    if not (fit := swept.fragility):
        return []
    return [
        ("fragility", f"P = Φ(ln({next(iter(swept._axes()))} / median) / dispersion)"),
        *((key, with_error(fit[key], fit[f"{key}_error"])) for key in ("median", "dispersion")),
        ("largest gap in P", number(fit["largest_gap"], 2)),
    ]


def question(swept: Points) -> Lines:
    """What the P of each point is of. Given all the evidence, it hardly feels the date of an inspection."""
    lines = summary.question(*swept)
    if not swept[0].settings.get("during") and any(found.periods or found.hindsight for found in swept):
        lines.insert(0, ("whole life", "P is given all the evidence that the model has, however late"))
    return lines


def _worst_periods(swept: Points) -> Lines:
    """At the values where it is highest and lowest."""
    if not (worst := swept._worst_periods()):
        return []
    cells = dict(periods.columns(worst))
    ranked = sorted(range(len(worst)), key=lambda k: period_risk(worst[k]))
    lines = []
    for word, k in (("highest", ranked[-1]), ("lowest", ranked[0])):
        interval = cells["95% interval"][k]
        error = f"  (95% interval {interval})" if interval != numbers.MISSING else ""
        lines.append((f"worst period, {word}", f"{cells['probability'][k]} at {_at(swept, [k])}{error}"))
    if hindsight := periods.hindsight(swept, "periods"):
        lines.append(("periods", hindsight))
    return lines


def tables(swept: Points) -> list[Table]:
    if not (worst := swept._worst_periods()):
        return [_points(swept)]
    columns = [*_values(swept), *periods.columns(worst, "worst period")]
    return [_points(swept), summary.table_of("periods", columns, periods.caveat(swept))]


def _points(swept: Points) -> Table:
    names, places = zip(*_values(swept))
    texts = numbers.chances_with_ends((found.probability, found.interval) for found in swept)
    header = [*names, "probability", "cov", "low", "high", "beta", "calls", "status"]
    rows = [
        [*place, p, percent(found.cov), low, high, fixed(found.beta, 3), f"{found.calls:,}", found.status]
        + ([overall_verdict(found)] if found.targets else [])
        for place, found, (p, low, high) in zip(zip(*places), swept, texts)
    ]
    return Table("sweep", header + ["verdict"] * bool(swept[0].targets), rows)


def warnings(swept: Points) -> list[str]:
    """Each warning once, with the values that it concerns."""
    places: dict[str, list[int]] = {}
    for row, found in enumerate(swept):
        for warning in found.warnings:
            places.setdefault(warning, []).append(row)
    return [
        warning if len(rows) == len(swept) else f"At {_at(swept, rows)}: {warning}"
        for warning, rows in places.items()
    ]
