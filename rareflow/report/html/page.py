"""A report: one HTML page with no script and nothing to fetch, for a checker to print and file."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from rareflow.report import designs, points, summary
from rareflow.report.data.lines import digests
from rareflow.report.figures import sweeps
from rareflow.report.html import front, markup, reproduce, sections, statements
from rareflow.report.html.markup import element
from rareflow.report.html.sections import note, section
from rareflow.report.numbers import chances, exact, number
from rareflow.results import Calibration, Optimum, Outcome, Points, Result, Solution
from rareflow.results.files import require_writable_report, write_text

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_MOST_FILES = 40


def write(outcome: Outcome, path: Path) -> None:
    require_writable_report(path)
    write_text(path, render(outcome))


def render(outcome: Outcome) -> str:
    match outcome:
        case Points():
            kind, results = "Parameter sweep", list(outcome)
        case Calibration():
            kind, results = "Calibration", outcome.cases
        case Solution() | Optimum():
            kind = "Design to a target" if isinstance(outcome, Solution) else "Optimisation"
            results = [outcome.result]
        case _:
            kind, results = "Reliability analysis", [outcome]
    found = results[0]
    source = statements.written_source(found)
    effort = points.headline(outcome)[-1:] if isinstance(outcome, Points) else summary.effort(found)
    effort = designs.calibration_headline(outcome)[-1:] if isinstance(outcome, Calibration) else effort
    parts = [
        front.title_block(found),
        *_body(outcome, source),
        sections.missing_plots(),
        _record(outcome, found, source),
        sections.method(results, effort),
        sections.listing(found, source),
    ]
    return framed(found.model or Path(found._details.path or "Untitled model").name, kind, parts)


def _body(outcome: Outcome, source: str | None) -> Iterator[str]:
    match outcome:
        case Points():
            return _sweep(outcome, source)
        case Calibration():
            return _calibration(outcome, source)
        case Solution():
            return _solution(outcome, source)
        case Optimum():
            return _optimum(outcome, source)
    return _result(outcome, source)


def framed(title: str, kind: str, body: Iterable[str]) -> str:
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        element("title", f"{title}: {kind.lower()}"),
        f"<style>\n{Path(__file__).with_name('page.css').read_text(encoding='utf-8')}</style>\n</head>\n<body>",
        element("p", kind, "kind"),
        element("h1", title),
        *body,
        "</body>\n</html>\n",
    ]
    return "\n".join(filter(None, parts))


def _changed(found: Result, but: Collection[str] = ()) -> summary.Lines:
    """Params that differ from the model's own, which a reader of the formulas would otherwise miss."""
    changes = [f"{name} = {exact(value)}" for name, value in found.settings["set"].items() if name not in but]
    return [("params set", ", ".join(changes))] if changes else []


def _result(found: Result, source: str | None) -> Iterator[str]:
    (_, probability), *lines, _ = summary.answer(found)
    yield front.answer(f"Failure probability {probability}", [found], lines + _changed(found), found.warnings)
    yield from sections.model(found, source, {})
    yield from sections.findings(found)


def _sweep(swept: Points, source: str | None) -> Iterator[str]:
    known, names = (
        [found.probability for found in swept if found.probability is not None],
        list(swept._axes()),
    )
    figure = f"Failure probability as {' and '.join(names)} {'varies' if len(names) == 1 else 'vary'}"
    lines = points.headline(swept)[:-1] + _changed(swept[0], but=names)
    if known:
        lines.insert(0, ("estimates of P", " to ".join(chances([min(known), max(known)]))))
    yield front.answer(figure, swept, lines, points.warnings(swept))
    yield _points("Points", sections.picture(sweeps.plot, swept, figure), swept)
    yield from sections.model(swept[0], source, dict.fromkeys(names, "swept"), at_failure=False)


def _points(heading: str, picture: str, swept: Points) -> str:
    reading = note("The 95% interval runs from low to high.")
    return section(heading, picture, reading, *map(markup.table, points.tables(swept)))


def _calibration(found: Calibration, source: str | None) -> Iterator[str]:
    cases, names = found._grid(), found._asked["parameters"]
    lines = designs.calibration_headline(found)[:-1] + _changed(cases[0], but=[*names, *cases.parameters])
    figure = f"Calibration of {', '.join(names)}" if found.values else "No values found"
    yield front.answer(figure, cases, lines, points.warnings(cases))
    yield _points("Cases", sections.picture(sweeps.cases, found, "Plot: β of the cases"), cases)
    varied = dict.fromkeys(names, "calibrated") | dict.fromkeys(cases.parameters, "by case")
    yield from sections.model(cases[0], source, varied, at_failure=False)


def _solution(solved: Solution, source: str | None) -> Iterator[str]:
    (name, value), *lines = summary.solution_headline(solved)
    figure = f"{name}: {value}" if solved.value is None else f"{name} = {value}"
    return _with_run(figure, lines, summary.nearest_run(solved), solved.result, source, {name: "solved for"})


def _optimum(found: Optimum, source: str | None) -> Iterator[str]:
    (_, value), *lines = designs.optimum_headline(found)
    figure = f"Least cost {value}" if found.values else "No feasible design"
    varied = {name: f"optimised to {number(own, 5)}" for name, own in (found.values or {}).items()}
    return _with_run(figure, lines, designs.confirming_run(found), found.result, source, varied)


def _with_run(
    figure: str,
    lines: summary.Lines,
    heading: str,
    last: Result,
    source: str | None,
    varied: Mapping[str, str],
) -> Iterator[str]:
    yield front.answer(
        figure, [last], lines + summary.question(last) + _changed(last, but=varied), last.warnings
    )
    yield section(heading, markup.facts(summary.answer(last)))
    yield from sections.model(last, source, varied)
    yield from sections.findings(last)


def _record(outcome: Outcome, found: Result, source: str | None) -> str:
    """The version, the seed, and how to get the same numbers."""
    details, settings, seed = found._details, found.settings, found.seed
    path = None if source is None else details.path
    spell_out = source is None or "estimate" in source
    parts = [markup.facts([("version", f"rareflow {found.version}"), ("seed", str(seed)), *_digests(found)])]
    if isinstance(outcome, Points):
        command = reproduce.sweep(outcome, path, spell_out=spell_out)
    elif isinstance(outcome, Calibration):
        command = reproduce.calibrate(outcome._asked, seed, path, spell_out=spell_out)
    elif isinstance(outcome, Optimum):
        command = reproduce.optimize(outcome._settings, seed, path, spell_out=spell_out)
    elif isinstance(outcome, Solution) and outcome._settings is not None:
        command = reproduce.solve(outcome._settings, seed, path, outcome.parameter, spell_out=spell_out)
    else:
        command = reproduce.run(settings, seed, path, spell_out=spell_out)
        if details.part_of:
            parts.append(
                note(
                    f"This run was one step of a {details.part_of}. Alone it draws other samples, "
                    "so it agrees only within its error."
                )
            )
    if settings.get("max_seconds"):
        parts.append(note("Where a limit on the time ends a run depends on the machine."))
    return section("To reproduce", *parts, element("pre", command, "command"))


def _digests(found: Result) -> summary.Lines:
    """Of all that the run read, so that a checker can tell whether the files on record are those."""
    lines = digests(found)
    for name, files in (found._details.solvers or {}).items():
        own = [
            (f"solver {name}", f"{file}: SHA-256 {digest}")
            for file, digest in list(files.items())[:_MOST_FILES]
        ]
        if len(files) > _MOST_FILES:
            whole = hashlib.sha256(ascii(sorted(files.items())).encode()).hexdigest()
            own.append(
                (
                    f"solver {name}",
                    f"{len(files) - _MOST_FILES:,} more files. Of the list of all: SHA-256 {whole}",
                )
            )
        lines += own or [(f"solver {name}", "no file of it was read")]
    return lines
