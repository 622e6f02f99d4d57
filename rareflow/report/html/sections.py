"""The sections of a report that follow its answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

from rareflow.errors import ModelError
from rareflow.estimators import METHODS
from rareflow.report import summary
from rareflow.report.data import posterior_plots
from rareflow.report.figures import plots
from rareflow.report.figures.paths import paths
from rareflow.report.html import inputs, markup, statements
from rareflow.report.html.markup import element
from rareflow.report.html.statements import Statement
from rareflow.report.numbers import exact, number
from rareflow.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

_MOST_ROWS = 200
_MOST_HIGHLIGHTED = 200_000
# For each kind of table: its heading, how to read it, and its plot.
_FINDINGS: dict[str, tuple[str, str, Callable[[Result], Figure] | None]] = {
    "shown": (
        "Key quantities",
        "With every input at its median, and at the point at which the model typically fails.",
        None,
    ),
    "factors": (
        "Partial factors",
        "The design value over the characteristic value for a load, and the inverse for a resistance.",
        None,
    ),
    "periods": (
        "Periods",
        'Each period has a run of its own. A figure given as "below" is a bound, as no failure was found.',
        plots.periods,
    ),
    "fits": (
        "Fits",
        "± is one standard error. P includes the uncertainty of all arguments that are not taken as known.",
        None,
    ),
    "posterior": (
        "Given the evidence",
        "Each input before and after all observations, whether or not the structure fails. A field is listed "
        "where its readings tell most, and where they tell least.",
        posterior_plots.posterior,
    ),
    "sensitivities": (
        "Sensitivities",
        "An elasticity is the change of P in % as the number grows by 1%. Δβ per std is the change of the "
        "reliability index if that input shifts by one standard deviation. ± is one standard error.",
        plots.elasticities,
    ),
    "importance": (
        "What drives failure",
        "The importance is an input's share in what sets failing samples apart from ordinary ones, "
        "whether it is a cause or only correlated with one.",
        plots.samples,
    ),
    "modes": ("Failure modes", "Modes may overlap, so their probabilities need not add up to P.", None),
    "curve": (
        "Over time",
        "The hazard is the mean rate of failure, given survival, over the step before each time; on a grid "
        "of over 100 steps, over the fiftieth of them before it. A band covers the sampling error at each "
        'time, and a figure given as "below" is a bound, as no sample has failed there.',
        plots.curve,
    ),
}


def section(heading: str, *parts: str) -> str:
    body = "\n".join(filter(None, parts))
    return f"<section>{element('h2', heading)}\n{body}</section>" if body else ""


def note(text: str) -> str:
    return element("p", text, "note")


def picture(draw: Callable[[T], Figure], subject: T, description: str) -> str:
    """Nothing if there is no data for it, or no matplotlib."""
    try:
        address = plots.load_canvas().data_address(draw(subject))
    except ModelError:
        return ""
    return f'<img alt="{markup.escape(description)}" src="{address}">'


def missing_plots() -> str:
    try:
        plots.load_canvas()
    except ModelError as error:
        return note(f"The plots are left out, as {error.message}: {error.hint}")
    return ""


def model(
    found: Result, source: str | None, varied: Mapping[str, str], at_failure: bool = True
) -> Iterator[str]:
    """The inputs, and then the formulas. `varied` says of a param what the study did with it."""
    written = statements.read(found._details.listing if source is None else [source])
    if not written:
        yield section(
            "Model", note("The model is not in this result: result.save keeps it, --json does not.")
        )
        return
    declared = {name for statement in written for name in statement.names}
    changes = {name: f"set to {exact(value)}" for name, value in found.settings.get("set", {}).items()}
    changes |= varied

    def rows(chosen: Sequence[Statement]) -> Iterator[str]:
        # Failures and evidence usually come last, and must not be what is left out.
        others = [k for k, statement in enumerate(chosen) if statement.word not in ("failure", "observe")]
        left_out = set(others[_MOST_ROWS:])
        for k, statement in enumerate(chosen):
            if k not in left_out:
                change = changes.get(statement.names[0]) if statement.word == "param" else None
                remark = f"{markup.escape(statement.comment)} {element('strong', change) if change else ''}"
                formula = statements.formula(statement, declared)
                yield f'<div class="statement"><div>{formula}</div><div class="remark">{remark}</div></div>'
        if left_out:
            yield note(f"{len(left_out):,} more statements are in the listing below.")

    listed = found._details.inputs or {}
    comments = {name: statement.comment for statement in written for name in statement.names}
    others = [each for each in written if each.is_input and listed.keys().isdisjoint(each.names)]
    yield section("Inputs", *inputs.table(found, comments, at_failure=at_failure), *rows(others))
    yield section("Model", *rows([statement for statement in written if not statement.is_input]))


def method(results: Sequence[Result], effort: summary.Lines) -> str:
    """For one run, or for all those of a sweep."""
    first = results[0]
    lines = list(effort)
    if (target := first.settings.get("cov")) and any(found.cov is not None for found in results):
        lines.append(("target c.o.v.", f"{number(100 * target, 3)}%"))
    failed = sum(found.failed_calls["count"] for found in results if found.failed_calls)
    lines += [("calls with no number", f"{failed:,}")] if failed else []
    used = dict.fromkeys(found.method for found in results)
    checks = list(dict.fromkeys(check for found in results for check in found.checks))
    traced = len(results) == 1 and len(first._details.convergence) > 2 and not first._details.audit
    return section(
        "Appendix: method and checks",
        *(element("p", METHODS[name].summary) for name in used if name in METHODS),
        markup.facts(lines),
        markup.bullets(checks[:_MOST_ROWS], "checks"),
        picture(plots.surrogate, first, "Predicted against true margins") if len(results) == 1 else "",
        picture(plots.convergence, first, "The estimate as the run went on") if traced else "",
        *(_levels(first) if len(results) == 1 else ()),
    )


def _levels(found: Result) -> Iterator[str]:
    for table in summary.tables(found, _MOST_ROWS):
        if table.kind == "levels":
            yield note(
                "The levels. Means and variances, where given, are of each one's term in the estimate."
            )
            yield markup.table(table) + picture(plots.levels, found, "Plot: Levels")


def findings(found: Result) -> Iterator[str]:
    for table in (table for table in summary.tables(found, _MOST_ROWS) if table.kind in _FINDINGS):
        heading, reading, draw = _FINDINGS[table.kind]
        if found.alpha:
            reading = reading.removesuffix(" ± is one standard error.")
            if table.kind == "importance":
                reading += (
                    " α is the input's own effect on the margin at the design point, positive for a load. "
                    "Only for independent inputs is the importance α²."
                )
        plot = picture(draw, found, f"Plot: {heading}") if draw else ""
        yield section(heading, note(reading), markup.table(table), plot)
    if found._details.paths:
        reading = "Some paths of the states that fail, each up to its first failure, and some ordinary ones."
        yield section("Paths", note(reading), picture(paths, found, "Plot: failing and ordinary paths"))


def listing(found: Result, source: str | None) -> str:
    if source is not None:
        path = found._details.path
        return section("Appendix: source", note(path) if path else "", _highlighted(source))
    if not found._details.listing:
        return ""
    origin = (
        "The model was built or extended in Python. Constants are evaluated, and long formulas cut short."
    )
    return section("Appendix: listing", note(origin), _highlighted("\n".join(found._details.listing)))


def _highlighted(text: str) -> str:
    try:
        from pygments import highlight
        from pygments.formatters import HtmlFormatter

        from rareflow.language.highlighting import RareLexer
    except ImportError:
        return element("pre", text)
    if len(text) > _MOST_HIGHLIGHTED:
        return element("pre", text)
    return f"<pre>{highlight(markup.showable(text), RareLexer(), HtmlFormatter(nowrap=True))}</pre>"
