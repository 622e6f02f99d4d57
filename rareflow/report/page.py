"""A report: one HTML page with no script and nothing to fetch, for a checker to print and file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from rareflow.report import markup, reproduce, sections, statements, summary
from rareflow.report.data.lines import digests
from rareflow.report.figures import plots
from rareflow.report.markup import element
from rareflow.report.numbers import chances, exact
from rareflow.report.sections import note, section
from rareflow.results import Result, Solution, Sweep
from rareflow.results.files import require_writable_report, write_text

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
# From the best to the worst.
_VERDICTS = {
    "converged": ("Converged.", "The sampling error meets its target."),
    "approximate": ("Approximate.", "This method gives no error bar."),
    "bound": ("No failure found.", "There is only an upper bound."),
    "budget": ("Stopped short.", "The run ended before it met its target."),
    "doubtful": ("Doubtful.", "Do not rely on this result: see the warnings."),
}


def write(outcome: Result | Sweep | Solution, path: Path) -> None:
    require_writable_report(path)
    write_text(path, render(outcome))


def render(outcome: Result | Sweep | Solution) -> str:
    if isinstance(outcome, Sweep):
        kind, found = "Parameter sweep", outcome[0]
    elif isinstance(outcome, Solution):
        kind, found = "Design to a target", outcome.result
    else:
        kind, found = "Reliability analysis", outcome
    source = statements.written_source(found)
    if isinstance(outcome, Sweep):
        body = _sweep(outcome, source)
    else:
        body = _solution(outcome, source) if isinstance(outcome, Solution) else _result(outcome, source)
    title = found.model or Path(found._details.path or "Untitled model").name
    ending = [sections.missing_plots(), sections.listing(found, source), _record(outcome, found, source)]
    return framed(title, kind, [*body, *ending])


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


def _answer(figure: str, status: str, lines: summary.Lines, warnings: list[str], detail: str = "") -> str:
    verdict, meaning = _VERDICTS[status]
    return (
        f'<div class="answer {status}">{element("p", figure, "figure")}'
        f'<p class="status">{element("strong", verdict)} {markup.escape(detail or meaning)}</p>'
        f"{markup.facts(lines)}</div>"
        f"{markup.bullets((f'Warning: {warning}' for warning in warnings), 'warnings')}"
    )


def _changed(found: Result, but: str = "") -> summary.Lines:
    """Params that differ from the model's own, which a reader of the formulas would otherwise miss."""
    changes = [f"{name} = {exact(value)}" for name, value in found.settings["set"].items() if name != but]
    return [("params set", ", ".join(changes))] if changes else []


def _result(found: Result, source: str | None) -> Iterator[str]:
    (_, probability), *lines, _ = summary.answer(found)
    lines += _changed(found)
    yield _answer(f"Failure probability {probability}", found.status, lines, found.warnings)
    yield from sections.model(found, source, {})
    yield sections.method([found], summary.effort(found))
    yield from sections.findings(found)


def _sweep(swept: Sweep, source: str | None) -> Iterator[str]:
    counts = Counter(found.status for found in swept)
    worst = max(counts, key=list(_VERDICTS).index)
    detail = f"This holds for {counts[worst]} of the {len(swept)} points." if len(counts) > 1 else ""
    known = [found.probability for found in swept if found.probability is not None]
    figure = f"Failure probability as {swept.parameter} varies"
    *lines, effort = summary.sweep_headline(swept)
    if known:
        lines.insert(0, ("estimates of P", " to ".join(chances([min(known), max(known)]))))
    lines += _changed(swept[0], but=swept.parameter)
    yield _answer(figure, worst, lines, summary.sweep_warnings(swept), detail)
    yield section(
        "Points",
        sections.picture(plots.sweep, swept, figure),
        note("The 95% interval runs from low to high."),
        *map(markup.table, summary.sweep_tables(swept)),
    )
    yield from sections.model(swept[0], source, {swept.parameter: "swept"})
    yield sections.method(swept, [effort])


def _solution(solved: Solution, source: str | None) -> Iterator[str]:
    last = solved.result
    (name, value), *lines = summary.solution_headline(solved)
    figure = f"{name}: {value}" if solved.value is None else f"{name} = {value}"
    yield _answer(
        figure, last.status, lines + summary.question(last) + _changed(last, but=name), last.warnings
    )
    yield section(summary.nearest_run(solved), markup.facts(summary.answer(last)))
    yield from sections.model(last, source, {name: "solved for"})
    yield sections.method([last], summary.effort(last))
    yield from sections.findings(last)


def _record(outcome: Result | Sweep | Solution, found: Result, source: str | None) -> str:
    """The version, the seed, and how to get the same numbers."""
    details, settings, seed = found._details, found.settings, found.seed
    path = None if source is None else details.path
    spell_out = source is None or "estimate" in source
    parts = [markup.facts([("version", f"rareflow {found.version}"), ("seed", str(seed)), *digests(found)])]
    if isinstance(outcome, Sweep):
        command = reproduce.sweep(
            settings, seed, path, outcome.parameter, outcome.values, spell_out=spell_out
        )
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
