"""The outcome of `rareflow fit`, as text and as a page."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from rareflow.report import text
from rareflow.report.data import fit_plots
from rareflow.report.html import markup, page, sections
from rareflow.report.numbers import fixed, number, with_error
from rareflow.report.summary import Lines, Table
from rareflow.studies.fitting import AS_GOOD, Ranking

# Families side by side in the table of levels, and the return periods that it shows.
_COMPARED, _PERIODS = 3, (10, 50, 100, 1000)
# The test's approximation says little of smaller p-values.
_LEAST_P = 0.001


def _title(record: dict[str, Any]) -> str:
    return f"{record['file']}, column {record['column']}"


def _facts(record: dict[str, Any]) -> Lines:
    best = record["fits"][0]
    rivals = [fit["family"] for fit in record["fits"][1:] if fit["aic"] - best["aic"] < AS_GOOD]
    count = f"{record['n']:,}" + f", of which {record['censored']:,} censored" * bool(record["censored"])
    return [
        ("values", count),
        ("best by AIC", best["family"]),
        *([("about as good", ", ".join(rivals))] if rivals else []),
    ]


def _families(record: dict[str, Any]) -> Table:
    rows = [
        [
            fit["family"],
            fixed(fit["aic"] - record["fits"][0]["aic"], 1),
            number(fit["p_value"], 2) if fit["p_value"] >= _LEAST_P else f"below {_LEAST_P}",
            ", ".join(f"{name} {with_error(**own)}" for name, own in fit["parameters"].items()),
        ]
        for fit in record["fits"]
    ]
    caveat = "± is one standard error. A p-value below 0.01 rejects the family; it has no error bar."
    return Table("families", ["family", "AIC over best", "p-value", "likeliest arguments"], rows, caveat)


def _levels(record: dict[str, Any]) -> Table:
    def cell(level: dict[str, Any]) -> str:
        return f"{number(level['value'])} ({' to '.join(map(number, level['interval']))})"

    fits = record["fits"][:_COMPARED]
    share = f"{fits[0]['fractile']['probability']:.0%}"
    rows = [
        [f"{share} fractile", *(cell(fit["fractile"]) for fit in fits)],
        [f"{share} of new values lie below", *(number(fit["fractile"]["of_a_new_value"]) for fit in fits)],
    ]
    for levels in zip(*(fit["return_levels"] for fit in fits)):
        if levels[0]["period"] in _PERIODS:
            rows.append([f"exceeded once in {levels[0]['period']:,}", *map(cell, levels)])
    caveat = "In brackets, the 95% interval. The figure for new values includes that uncertainty."
    return Table("levels", ["level", *(fit["family"] for fit in fits)], rows, caveat)


def as_text(record: dict[str, Any]) -> str:
    blocks = [
        text.labelled(_title(record), _facts(record)),
        text.table(_families(record)),
        text.table(_levels(record)),
        "\n".join(map(text.printable, record["statements"])),
    ]
    return "\n\n".join(blocks)


def as_page(ranking: Ranking) -> str:
    return page.framed(_title(ranking.record), "Fit to data", _sections(ranking))


def _sections(ranking: Ranking) -> Iterator[str]:
    record = ranking.record
    yield markup.facts(_facts(record))
    yield markup.bullets((f"Warning: {warning}" for warning in record["warnings"]), "warnings")
    yield sections.section(
        "Families",
        sections.note(
            "AIC judges the bulk of the data. Where families tie, choose by what is known of the tail."
        ),
        markup.table(_families(record)),
        markup.bullets((f"{reason}." for reason in record["not_fitted"].values()), "checks"),
        sections.picture(fit_plots.quantiles, ranking, "The data against the quantiles of each fit"),
    )
    yield sections.section(
        "Return levels",
        sections.note("A return period counts values: for annual maxima, it is in years."),
        markup.table(_levels(record)),
        sections.picture(fit_plots.return_levels, ranking, "Return levels, with their 95% bands"),
    )
    yield sections.missing_plots()
    yield sections.section(
        "To use it",
        markup.element("pre", "\n".join(record["statements"]), "command"),
        markup.facts([("version", f"rareflow {record['version']}"), ("SHA-256", record["sha256"])]),
    )
