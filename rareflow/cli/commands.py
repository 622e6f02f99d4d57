"""One function for each command. Results go to standard output, and all else to standard error."""

from __future__ import annotations

import csv
import io
import json
import sys
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import numpy as np

from rareflow.cli.progress import progress_bar
from rareflow.data import ReadingOptions
from rareflow.errors import ModelError
from rareflow.language import load
from rareflow.model.builder import Model, declarations
from rareflow.report import text
from rareflow.report.data import ranking
from rareflow.results import Result, Solution, Sweep
from rareflow.results.files import require_writable_report, write_text
from rareflow.streams import silence
from rareflow.studies import estimation, explanation, fitting, solving, sweeping
from rareflow.studies.run.settings import Keywords
from rareflow.studies.sampling import Sampler


def _keywords(arguments: Namespace, model: Model) -> Keywords:
    given = {name: value for name, value in vars(arguments).items() if name in Keywords.__annotations__}
    given |= {"set": dict(arguments.set or ()), "options": dict(arguments.option or ()), "report": None}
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
    outcome: Result | Sweep | Solution,
    results: Iterable[Result],
    shown: str,
    warnings: Iterable[str],
) -> int:
    """The result, its warnings and its report. Each goes out, whatever becomes of the others."""
    code = 0 if all(result.status in ("converged", "approximate") for result in results) else 3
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


def sweep(arguments: Namespace) -> int:
    model = load(arguments.model)
    if arguments.json and arguments.csv:
        raise ModelError("bad-setting", "choose one of --json and --csv")
    with progress_bar():
        swept = sweeping.sweep(model, *arguments.range, **_keywords(arguments, model))
    if arguments.csv:
        (header, rows), table = swept._table(), io.StringIO()
        csv.writer(table, lineterminator="\n").writerows([header, *rows])
        shown = table.getvalue().removesuffix("\n")
        print(f"seed {swept[0].seed}", file=sys.stderr)
    elif arguments.json:
        shown = _json([result.to_dict() for result in swept])
    else:
        shown = text.sweep(swept, warnings=False)
    return _deliver(arguments, swept, swept, shown, text.sweep_warnings(swept))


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
