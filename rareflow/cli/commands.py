"""One function for each command. Results go to standard output, and all else to standard error."""

from __future__ import annotations

import csv
import io
import json
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import numpy as np

from rareflow.cli.progress import progress_bar
from rareflow.data import ReadingOptions
from rareflow.errors import ModelError
from rareflow.language import load
from rareflow.model.builder import Model, declarations
from rareflow.report import points, text
from rareflow.report.data import ranking
from rareflow.results import Outcome, Points, Result
from rareflow.results.files import require_writable_report, write_text
from rareflow.results.result import overall_verdict
from rareflow.streams import silence
from rareflow.studies import calibrating, estimation, explanation, fitting, optimizing, solving, sweeping
from rareflow.studies.run.settings import Keywords
from rareflow.studies.sampling import Sampler


def _keywords(arguments: Namespace, model: Model) -> Keywords:
    given = {name: value for name, value in vars(arguments).items() if name in Keywords.__annotations__}
    given |= {"set": dict(arguments.set or ()), "options": dict(arguments.option or ()), "report": None}
    if getattr(arguments, "require_targets", False) and not declarations(model).targets:
        raise ModelError(
            "bad-setting", "--require-targets needs a target", "add a line such as: target beta=3.8"
        )
    if report := getattr(arguments, "report", None):
        _check_report(
            report, [arguments.model, arguments.store, *(each.file for each in declarations(model).data)]
        )
    return cast(Keywords, given)


def _check_report(report: str, kept: Iterable[str | None]) -> None:
    """Before the run. It is written after the result is printed, so that no work is lost."""
    if Path(report).resolve() in [Path(path).resolve() for path in kept if path]:
        raise ModelError("cannot-write", f"the report would overwrite {report}")
    require_writable_report(Path(report))


def _warn(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _json(value: Any) -> str:
    return json.dumps(value, indent=2, allow_nan=False)


def _deliver(
    arguments: Namespace,
    outcome: Outcome,
    results: Sequence[Result],
    shown: str,
    warnings: Iterable[str],
) -> int:
    """The result, its warnings and its report. Each goes out, whatever becomes of the others."""
    code = 0 if all(result.status in ("converged", "approximate") for result in results) else 3
    if arguments.require_targets and any(overall_verdict(result) != "met" for result in results):
        code = 4
    try:
        try:
            print(shown, flush=True)
        except BrokenPipeError:
            # The reader, such as `head`, has all that it wants.
            silence(sys.stdout)
        except OSError as error:
            silence(sys.stdout)
            print(f"error[system]: cannot print the result: {error}\n{shown}", file=sys.stderr)
            code = 1
        _warn(warnings)
    finally:
        if arguments.report:
            outcome.report(arguments.report)
    return code


def run(arguments: Namespace) -> int:
    model = load(arguments.model)
    with progress_bar():
        result = estimation.estimate(model, **_keywords(arguments, model))
    shown = _json(result.to_dict()) if arguments.json else text.result(result, warnings=False)
    return _deliver(arguments, result, [result], shown, result.warnings)


def _axes(ranges: Iterable[tuple[str, list[float]]]) -> dict[str, list[float]]:
    axes: dict[str, list[float]] = {}
    for name, values in ranges:
        if axes.setdefault(name, values) is not values:
            raise ModelError("bad-setting", f"'{name}' is given values twice")
    return axes


def sweep(arguments: Namespace) -> int:
    model = load(arguments.model)
    if arguments.json and arguments.csv:
        raise ModelError("bad-setting", "choose one of --json and --csv")
    axes, keywords = _axes(arguments.ranges), _keywords(arguments, model)
    if arguments.fragility and len(axes) > 1:
        raise ModelError("bad-setting", "a fragility curve needs one param, and not a grid")
    swept: Points
    with progress_bar():
        if len(axes) > 1:
            swept = sweeping.sweep(model, grid=axes, **keywords)
        else:
            swept = sweeping.sweep(model, *axes.popitem(), fragility=arguments.fragility, **keywords)
    if arguments.csv:
        (header, rows), table = swept._table(), io.StringIO()
        csv.writer(table, lineterminator="\n").writerows([header, *rows])
        shown = table.getvalue().removesuffix("\n")
        print(f"seed {swept[0].seed}", *map(" ".join, points.fragility(swept)), sep="\n", file=sys.stderr)
    elif arguments.json:
        results = [result.to_dict() for result in swept]
        shown = _json({"fragility": swept.fragility, "results": results} if arguments.fragility else results)
    else:
        shown = text.sweep(swept, warnings=False)
    return _deliver(arguments, swept, swept, shown, points.warnings(swept))


def solve(arguments: Namespace) -> int:
    model = load(arguments.model)
    with progress_bar():
        solved = solving.solve(
            model,
            arguments.parameter,
            beta=arguments.beta,
            probability=arguments.probability,
            **_keywords(arguments, model),
        )
    shown = _json(solved.to_dict()) if arguments.json else text.solution(solved, warnings=False)
    return _deliver(arguments, solved, [solved.result], shown, solved.result.warnings)


def optimize(arguments: Namespace) -> int:
    model = load(arguments.model)
    with progress_bar():
        found = optimizing.optimize(model, **_keywords(arguments, model))
    shown = _json(found.to_dict()) if arguments.json else text.optimum(found, warnings=False)
    return _deliver(arguments, found, [found.result], shown, found.result.warnings)


def calibrate(arguments: Namespace) -> int:
    model = load(arguments.model)
    with progress_bar():
        found = calibrating.calibrate(
            model,
            arguments.parameters,
            cases=_axes(arguments.cases),
            beta=arguments.beta,
            weights=arguments.weights,
            **_keywords(arguments, model),
        )
    shown = _json(found.to_dict()) if arguments.json else text.calibration(found, warnings=False)
    return _deliver(arguments, found, found.cases, shown, points.warnings(found._grid()))


def check(arguments: Namespace) -> int:
    model = load(arguments.model)
    compiled = explanation.checked(model, _keywords(arguments, model)).compiled
    print(f"{arguments.model}: no errors; dimension {compiled.outline.dimensions[-1]}")
    _warn(compiled.warnings())
    return 0


def explain(arguments: Namespace) -> int:
    model = load(arguments.model)
    lines = explanation.explain(model, **_keywords(arguments, model)).split("\n")
    print("\n".join(map(text.printable, lines)))
    return 0


def sample(arguments: Namespace) -> int:
    count = int(arguments.n) if arguments.n % 1 == 0 else arguments.n
    sampler = Sampler(
        load(arguments.model),
        count,
        arguments.seed,
        dict(arguments.set or ()),
        arguments.level,
        arguments.posterior,
    )
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for position, batch in enumerate(sampler.batches()):
        if not position:
            writer.writerow(sampler.columns)
            if arguments.seed is None:
                print(f"seed {sampler.session.seed}", file=sys.stderr)
        writer.writerows(np.concatenate(list(batch.values())).T.tolist())
    return 0


def fit(arguments: Namespace) -> int:
    if arguments.report:
        _check_report(arguments.report, [arguments.file])
    options = {option.name: getattr(arguments, option.name) for option in fields(ReadingOptions)}
    found = fitting.ranking(arguments.file, arguments.column, arguments.censored, options)
    print(_json(found.record) if arguments.json else ranking.as_text(found.record))
    _warn(found.record["warnings"])
    if arguments.report:
        write_text(Path(arguments.report), ranking.as_page(found))
    return 0


def store(arguments: Namespace) -> int:
    # Late, as no other command needs SQLite unless it is given a store.
    from rareflow.cli import listing
    from rareflow.solvers.cache.contents import contents_of

    with contents_of(Path(arguments.file)) as contents:
        if arguments.csv:
            csv.writer(sys.stdout, lineterminator="\n").writerows(listing.as_rows(contents))
        else:
            sys.stdout.writelines(f"{line}\n" for line in listing.as_text(contents, arguments.file))
    return 0
