"""The leveled methods on problems with known answers.

W is relative RMSE² × cost in calls of the finest level, pilots included. The saving is the W of a method
that runs on the finest level alone, over that of the leveled method. 100 seeds give it to about 20%.

With --against-auto, `auto` runs to a c.o.v. of 0.05 with the levels and without, and the saving is the ratio
of their mean costs. The problems in time run only in this way.
"""

import argparse
import math
from typing import Any

from .. import runs, scores
from ..problems import leveled_in_time
from ..problems.leveled import BIFIDELITY_CASES, CASES, STEEP_DIFFUSION, LeveledCase
from ..scores import Score

SETTINGS: dict[str, dict[str, Any]] = {
    # A run with a budget ignores the target. A loose one keeps its shortfall from counting as a warning.
    "mlmp": {"cov": 0.9, "options": {"budget": 40_000}},
    "auto": {"options": {"budget": 10_000}},
    "bifidelity": {"cov": 0.5, "options": {"particles": 1000, "pairs": 10, "cheap_level": 0, "runs": 1}},
    "multilevel-subset": {"cov": 0.15},
    "moving-particles": {"cov": 0.15},
    "subset": {"cov": 0.15},
}

# Each problem, its leveled methods, and the single-level method that they are compared with.
PLAN = [
    *((case, ("mlmp", "auto"), "moving-particles") for case in CASES),
    *((case, ("bifidelity",), "moving-particles") for case in BIFIDELITY_CASES),
    (STEEP_DIFFUSION, ("multilevel-subset",), "subset"),
]
LEAST_COVERAGE = 0.85
TARGET_COV = 0.05


def measure(case: LeveledCase, method: str, seeds: int) -> Score:
    made = runs.repeat(case.formula, seeds, method=method, **SETTINGS[method])
    return Score(case.name, case.truth, case.truth_error, made)


def work(case: LeveledCase, score: Score) -> float:
    return score.mean_square * score.cost / case.finest_cost


def row(case: LeveledCase, method: str, score: Score, baseline: float) -> dict[str, object]:
    saving = baseline / work(case, score) if work(case, score) else math.inf
    least = case.least_savings.get(method)
    warned = scores.mean(run.warned or run.status == "doubtful" for run in score.runs)
    right = abs(score.bias) < 3 * score.bias_error and score.coverage >= LEAST_COVERAGE
    excused = case.may_warn and warned >= 0.9
    complete = all(run.status != "error" for run in score.runs)
    return {
        "problem": case.name,
        "method": method,
        "bias": f"{scores.percent(score.bias)} ± {scores.percent(score.bias_error, sign='')}",
        "coverage": score.coverage,
        "cost": score.cost / case.finest_cost,
        "W": work(case, score),
        "W on one level": float(baseline),
        "saving": saving,
        "least": least,
        "warned": scores.percent(warned, sign=""),
        "wrong": len(score.wrong),
        "seconds": score.seconds,
        "target": scores.verdict(complete and (right or excused) and (least is None or saving >= least)),
    }


def against_auto(case: LeveledCase, seeds: int) -> dict[str, object]:
    leveled, alone = (
        Score(
            case.name,
            case.truth,
            case.truth_error,
            runs.repeat(case.formula, seeds, cov=TARGET_COV, options=options),
        )
        for options in ({}, {"levels": [case.finest]})
    )
    right = abs(leveled.bias) < 3 * leveled.bias_error and leveled.coverage >= LEAST_COVERAGE
    return {
        "problem": case.name,
        "bias": f"{scores.percent(leveled.bias)} ± {scores.percent(leveled.bias_error, sign='')}",
        "coverage": leveled.coverage,
        "cost": leveled.cost / case.finest_cost,
        "cost on one level": alone.cost / case.finest_cost,
        "saving": alone.cost / leveled.cost,
        "against moving particles": case.quoted_work
        and case.quoted_work / TARGET_COV**2 / (leveled.cost / case.finest_cost),
        "wrong": len(leveled.wrong),
        "seconds": leveled.seconds,
        "target": scores.verdict(right and leveled.converged == 1 and not leveled.wrong),
    }


def needs_baseline(case: LeveledCase, flags: argparse.Namespace) -> bool:
    return not (flags.quoted and case.quoted_work)


def main() -> None:
    in_time = leveled_in_time.cases()
    parser = runs.parser(
        __doc__, seeds=100, names=(case.name for case in [*(each[0] for each in PLAN), *in_time])
    )
    parser.add_argument(
        "--quoted", action="store_true", help="use the recorded W of moving particles, if any"
    )
    parser.add_argument("--method", nargs="+", choices=["mlmp", "auto", "bifidelity", "multilevel-subset"])
    parser.add_argument("--against-auto", action="store_true", help="compare auto with itself on one level")
    flags = parser.parse_args()
    if flags.against_auto:
        cases = [(case, flags.seeds) for case in [*CASES, *in_time] if runs.chosen(case.name, flags)]
        scores.print_table(f"auto, {flags.seeds} seeds", runs.starmap(against_auto, cases, flags.jobs))
        return

    pairs = [
        (case, method, baseline)
        for case, methods, baseline in PLAN
        for method in methods
        if runs.chosen(case.name, flags) and (not flags.method or method in flags.method)
    ]
    tasks = {(case.name, method): (case, method, flags.seeds) for case, method, _ in pairs}
    for case, _, baseline in pairs:
        if needs_baseline(case, flags):
            tasks[case.name, baseline] = (case, baseline, flags.seeds)
    measured = dict(zip(tasks, runs.starmap(measure, list(tasks.values()), flags.jobs)))

    rows = []
    for case, method, baseline in pairs:
        single = measured.get((case.name, baseline))
        single_work = work(case, single) if single else case.quoted_work or math.nan
        rows.append(row(case, method, measured[case.name, method], single_work))
    scores.print_table(f"Leveled problems, {flags.seeds} seeds", rows)
    by_method = {name: [score for (_, used), score in measured.items() if used == name] for name in SETTINGS}
    # A run with a fixed budget does not aim at a c.o.v., so stopping short of one is no fault.
    scores.print_trouble(by_method, accepted=("converged", "budget"))
    print(f"{sum(each['target'] == scores.verdict(True) for each in rows)} of {len(rows)} targets met.")


if __name__ == "__main__":
    main()
