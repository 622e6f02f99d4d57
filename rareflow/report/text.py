"""Results as plain text."""

from __future__ import annotations

from collections.abc import Sequence

from rareflow.console import legible
from rareflow.errors import display_width
from rareflow.report import designs, points, summary
from rareflow.report.summary import Lines, Table
from rareflow.results import Calibration, Optimum, Points, Result, Solution


def printable(text: str) -> str:
    """A title or a name must not be able to steer the terminal, or be more than it can print."""
    return legible("".join(character if character.isprintable() else " " for character in text))


def result(found: Result, warnings: bool = True) -> str:
    blocks = [labelled(found.model, summary.headline(found)), *map(table, summary.tables(found))]
    return _joined(blocks, found.warnings if warnings else ())


def sweep(swept: Points, warnings: bool = True) -> str:
    headline = labelled(swept[0].model, points.headline(swept))
    blocks = [headline, *map(table, points.tables(swept))]
    return _joined(blocks, points.warnings(swept) if warnings else ())


def solution(solved: Solution, warnings: bool = True) -> str:
    return _with_run(summary.solution_headline(solved), summary.nearest_run(solved), solved.result, warnings)


def optimum(found: Optimum, warnings: bool = True) -> str:
    return _with_run(designs.optimum_headline(found), designs.confirming_run(found), found.result, warnings)


def _with_run(answer: summary.Lines, heading: str, last: Result, warnings: bool) -> str:
    blocks = [
        labelled(last.model, answer),
        labelled(heading, summary.headline(last)),
        *map(table, summary.tables(last)),
    ]
    return _joined(blocks, last.warnings if warnings else ())


def calibration(found: Calibration, warnings: bool = True) -> str:
    cases = found._grid()
    blocks = [
        labelled(cases[0].model, designs.calibration_headline(found)),
        *map(table, points.tables(cases)),
    ]
    return _joined(blocks, points.warnings(cases) if warnings else ())


def table(shown: Table) -> str:
    cells = [[printable(cell) for cell in row] for row in (shown.header, *shown.rows)]
    widths = [max(map(display_width, column)) for column in zip(*cells)]
    lines = []
    for row in cells:
        gaps = [" " * (width - display_width(cell)) for cell, width in zip(row, widths)]
        padded = [row[0] + gaps[0], *(gap + cell for gap, cell in zip(gaps[1:], row[1:]))]
        lines.append("  ".join(["", *padded]).rstrip())
    return "\n".join([*lines, f"  {printable(shown.caveat)}"] if shown.caveat else lines)


def labelled(title: str, lines: Lines) -> str:
    lines = [(printable(label), value) for label, value in lines]
    width = max(display_width(label) for label, _ in lines)
    rows = [f"  {label}{' ' * (width - display_width(label))}  {value}" for label, value in lines]
    return "\n".join(map(printable, [title, *rows] if title else rows))


def _joined(blocks: list[str], warnings: Sequence[str]) -> str:
    return "\n\n".join([*blocks, *(f"warning: {printable(warning)}" for warning in warnings)])
