"""The flags."""

from __future__ import annotations

import argparse
from typing import Any

from rareflow._version import __version__
from rareflow.estimators import METHODS, OPTIONS


def number(text: str) -> float:
    try:
        return int(text) if text.isdecimal() and len(text) < 100 else float(text.replace("−", "-"))
    except ValueError:
        hint = "; the decimal mark is a point" if "," in text else "; write 5% as 0.05" if "%" in text else ""
        raise argparse.ArgumentTypeError(f"'{text}' is not a number{hint}") from None


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"'{text}' must look like name=value")
    return name.strip(), value.strip()


def _change(text: str) -> tuple[str, float]:
    name, value = _assignment(text)
    return name, number(value)


def _option(text: str) -> tuple[str, Any]:
    name, value = _assignment(text)
    if value.lower() in ("true", "false"):
        return name, value.lower() == "true"
    if name in OPTIONS and OPTIONS[name].allowed.accepts(True):
        raise argparse.ArgumentTypeError(f"the option {name} is true or false, not '{value}'")
    if name != "levels":
        return name, number(value)
    first, dots, last = value.partition("..")
    if dots and first.isdecimal() and last.isdecimal() and int(last) - int(first) < 1000:
        return name, list(range(int(first), int(last) + 1))
    return name, _numbers(value.strip("[]"))


def _numbers(text: str) -> list[float]:
    return [number(item.strip()) for item in text.split(",")]


def _range(text: str) -> tuple[str, list[float]]:
    name, value = _assignment(text)
    if ":" not in value:
        return name, _numbers(value)
    parts = [number(part) for part in value.split(":")]
    if len(parts) != 3 or not (2 <= parts[2] <= 10_000 and parts[2] % 1 == 0):
        raise argparse.ArgumentTypeError(
            f"'{text}' must look like name=first:last:count, with a count from 2 to 10,000"
        )
    first, last, count = parts
    return name, [float(f"{first + (last - first) * k / (count - 1):.14g}") for k in range(int(count))]


def _model_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", metavar="MODEL", help="a .rare file")
    command.add_argument("--set", action="append", type=_change, metavar="NAME=VALUE", help="change a param")
    command.add_argument("--level", type=number, metavar="N", help="answer for this level, not the finest")


def _question_flags(command: argparse.ArgumentParser) -> None:
    _model_flags(command)
    command.add_argument("--method", metavar="M", help=", ".join(METHODS))
    command.add_argument(
        "--option", action="append", type=_option, metavar="NAME=VALUE", help="an option of the method"
    )
    command.add_argument("--event", metavar="NAME", help="only this named failure")
    command.add_argument(
        "--during", metavar="A:B", help="the first failure in this window, given survival until A"
    )
    command.add_argument(
        "--every",
        type=number,
        metavar="LENGTH",
        help="also the first failure in each window of this length, given the evidence known as it opens",
    )
    command.add_argument(
        "--hindsight",
        action=argparse.BooleanOptionalAction,
        help="give each of those windows all the evidence",
    )


def _run_flags(command: argparse.ArgumentParser) -> None:
    _question_flags(command)
    add = command.add_argument
    add("--cov", type=number, help="the target relative standard error (default 0.05)")
    add("--seed", type=number, metavar="N", help="by default one is drawn, and reported")
    add("--max-calls", type=number, metavar="N", help="stop after so many evaluations")
    add("--max-seconds", type=number, metavar="S", help="stop after so long")
    add("--sensitivities", action=argparse.BooleanOptionalAction, help="on by default, except in a sweep")
    add("--workers", type=number, metavar="N", help="by default all cores for formulas, and one for a solver")
    add("--scheduler", metavar="ADDRESS", help="run the solver on a Dask cluster")
    add("--store", metavar="FILE", help="keep the solver's answers here, and resume from them")
    add("--on-error", metavar="stop|fail|safe", help="what a call that gives no number means (default stop)")
    add(
        "--no-extern",
        dest="extern",
        action="store_false",
        default=None,
        help="refuse a model that would run code",
    )
    add("--require-targets", action="store_true", help="exit with 4 unless every target is met")
    add("--json", action="store_true", help="print the result as JSON")
    add("--report", metavar="FILE.html", help="also write a page that can be filed and printed")


def _fit_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="FILE", help="a table, as text or xlsx")
    add("column", metavar="COLUMN", help="its name, or its number from 0")
    add(
        "--censored",
        type=_assignment,
        metavar="COLUMN=WORD",
        help="marks the values known only to be exceeded",
    )
    add("--skip", type=number, metavar="N", help="pass over so many lines at the top")
    add("--separator", metavar="CHARACTER", help='the one between cells, or "tab", or " "')
    add("--decimal", metavar="MARK", help='"." or ","')
    add("--missing", action="append", metavar="TEXT", help="a further cell that stands for a gap")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--json", action="store_true", help="print the result as JSON")
    add("--report", metavar="FILE.html", help="also write a page with Q-Q plots and return levels")


def parser() -> argparse.ArgumentParser:
    # An abbreviation that works today could become ambiguous with a later flag.
    top = argparse.ArgumentParser(
        "rareflow", description="Failure probabilities of rare events.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"rareflow {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _run_flags(command("run", "estimate the failure probability and its sensitivities"))
    _question_flags(command("check", "report every error of a model, and run nothing"))
    _question_flags(command("explain", "show the transform, the method and the score functions"))
    sample = command("sample", "print the random inputs as CSV")
    _model_flags(sample)
    sample.add_argument("-n", type=number, default=1000, help="how many rows (default 1000)")
    sample.add_argument("--seed", type=number, metavar="N", help="by default one is drawn, and reported")
    sample.add_argument("--posterior", action="store_true", help="draw them given the evidence")
    sweep = command("sweep", "the failure probability over the values of one param, or of several")
    _run_flags(sweep)
    sweep.add_argument(
        "ranges", nargs="+", type=_range, metavar="NAME=FIRST:LAST:COUNT", help="or NAME=A,B,C"
    )
    sweep.add_argument("--csv", action="store_true", help="print the table as CSV")
    sweep.add_argument("--fragility", action="store_true", help="fit a lognormal curve to P over one param")
    solve = command("solve", "the value of a param that meets a target")
    _run_flags(solve)
    solve.add_argument("parameter", metavar="NAME", help="the param to solve for")
    target = solve.add_mutually_exclusive_group()
    target.add_argument("--beta", type=number, help="the target reliability index; by default the model's")
    target.add_argument("--probability", type=number, metavar="P", help="the target failure probability")
    _run_flags(command("optimize", "the cheapest design that meets the targets"))
    calibrate = command(
        "calibrate", "the factors that bring the reliability of some cases closest to a target"
    )
    _run_flags(calibrate)
    add = calibrate.add_argument
    add("parameters", nargs="+", metavar="NAME", help="the params to find")
    add(
        "--cases",
        action="extend",
        nargs="+",
        type=_range,
        required=True,
        metavar="NAME=FIRST:LAST:COUNT",
        help="or NAME=A,B,C",
    )
    add("--beta", type=number, help="the target reliability index; by default the model's")
    add("--weights", type=_numbers, metavar="A,B,C", help="one for each case")
    _fit_flags(command("fit", "rank the families that a column of data could come from"))
    store = command("store", "list the calls in a store, by solver, with their inputs and outputs")
    store.add_argument("file", metavar="FILE", help="a file that --store has written; it is not changed")
    store.add_argument("--csv", action="store_true", help="print one table as CSV, in full precision")
    return top
