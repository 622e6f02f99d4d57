"""Compact HTML for Jupyter, which lends its own style to the tables."""

from __future__ import annotations

from collections.abc import Iterable

from rareflow.report import designs, points, summary
from rareflow.report.html import markup
from rareflow.results import Calibration, Optimum, Points, Result, Solution

_ROWS = 12


def result(found: Result) -> str:
    return _cell(
        found.model, markup.facts(summary.headline(found)), _warnings(found.warnings), _tables(found)
    )


def sweep(swept: Points, headline: summary.Lines | None = None) -> str:
    return _cell(
        swept[0].model,
        markup.facts(headline or points.headline(swept)),
        _warnings(points.warnings(swept)),
        *map(markup.table, points.tables(swept)),
    )


def calibration(found: Calibration) -> str:
    return sweep(found._grid(), designs.calibration_headline(found))


def solution(solved: Solution) -> str:
    return _with_run(summary.solution_headline(solved), summary.nearest_run(solved), solved.result)


def optimum(found: Optimum) -> str:
    return _with_run(designs.optimum_headline(found), designs.confirming_run(found), found.result)


def _with_run(headline: summary.Lines, heading: str, last: Result) -> str:
    return _cell(
        last.model,
        markup.facts(headline),
        _warnings(last.warnings),
        markup.element("p", heading),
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
