"""Compact HTML for Jupyter, which lends its own style to the tables."""

from __future__ import annotations

from collections.abc import Iterable

from rareflow.report import markup, summary
from rareflow.results import Result, Solution, Sweep

_ROWS = 12


def result(found: Result) -> str:
    return _cell(
        found.model, markup.facts(summary.headline(found)), _warnings(found.warnings), _tables(found)
    )


def sweep(swept: Sweep) -> str:
    return _cell(
        swept[0].model,
        markup.facts(summary.sweep_headline(swept)),
        _warnings(summary.sweep_warnings(swept)),
        *map(markup.table, summary.sweep_tables(swept)),
    )


def solution(solved: Solution) -> str:
    last = solved.result
    return _cell(
        last.model,
        markup.facts(summary.solution_headline(solved)),
        _warnings(last.warnings),
        markup.element("p", summary.nearest_run(solved)),
        markup.facts(summary.headline(last)),
        _tables(last),
    )


def _cell(title: str, *parts: str) -> str:
    heading = f"<p>{markup.element('strong', title)}</p>" if title else ""
    # These classes keep MathJax from reading a user's dollar signs as formulas.
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{"".join(parts)}</div>'


def _warnings(warnings: Iterable[str]) -> str:
    return "".join(f"<p><strong>Warning:</strong> {markup.escape(warning)}</p>" for warning in warnings)


def _tables(found: Result) -> str:
    tables = "".join(f"<div>{markup.table(table)}</div>" for table in summary.tables(found, _ROWS))
    return f'<div style="display:flex;flex-wrap:wrap;gap:0 2em">{tables}</div>' if tables else ""
