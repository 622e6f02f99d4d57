"""The Darcy cells: what the levels save on the finest mesh.

A cost is in calls of the finest mesh. W is c.o.v.² × cost, with the run's own c.o.v., as there are too few
seeds to measure one. `alone` is `auto` on the finest level only. A saving is the W of the method on one level
over that of its leveled twin, and is shown if both have run.
"""

from __future__ import annotations

import argparse
from typing import Any

from .. import runs, scores
from ..papers import load
from ..problems.references import REFERENCES
from ..scores import Score

# The most that `auto` may cost on the finest mesh, in the mean, at a c.o.v. of 0.05.
TARGETS = {"darcy_outflow": 1000, "darcy_breakthrough": 1500}
MOST_SECONDS = 600
# Subset simulation makes one run of the paper's size, whatever its error.
AS_IN_PAPER = {"cov": 0.9, "options": {"particles": 1000, "p0": 0.25, "runs": 1}}
# For each method: its settings, and the one that it is compared with.
METHODS: dict[str, tuple[dict[str, Any], str | None]] = {
    "auto": ({"cov": 0.05}, "alone"),
    "alone": ({"cov": 0.05}, None),
    "multilevel-subset": (AS_IN_PAPER, "subset"),
    "subset": (AS_IN_PAPER, None),
}


def reference(name: str, flags: argparse.Namespace) -> dict[str, Any]:
    levels: list[dict[str, Any]] = REFERENCES[name]["levels"]
    return levels[-1 if flags.level is None else min(flags.level, len(levels) - 1)]


def measure(name: str, method: str, flags: argparse.Namespace) -> Score:
    truth = reference(name, flags)
    settings: dict[str, Any] = {"method": method, "level": truth["level"], **METHODS[method][0]}
    if method == "alone":
        settings |= {"method": "auto", "options": {"levels": [truth["level"]]}}
    made = runs.repeat(lambda: load(name), flags.seeds, **settings)
    return Score(name, truth["probability"], truth["std_error"], made)


def work(score: Score) -> float:
    return scores.mean(run.cov**2 * run.cost for run in score.runs if run.cov is not None)


def row(method: str, score: Score, baseline: Score | None, flags: argparse.Namespace) -> dict[str, object]:
    truth, longest = reference(score.name, flags), max(run.seconds for run in score.runs)
    unit, target = truth["cost"], None
    if method == "auto" and truth is REFERENCES[score.name]["levels"][-1]:
        target = scores.verdict(score.cost / unit <= TARGETS[score.name] and longest <= MOST_SECONDS)
    return {
        "cell": score.name,
        "level": truth["level"],
        "method": method,
        "bias": f"{scores.percent(score.bias)} ± {scores.percent(score.bias_error, sign='')}",
        "coverage": score.coverage,
        "cost": score.cost / unit,
        "dearest": max(run.cost for run in score.runs) / unit,
        "W": work(score) / unit,
        "saving": baseline and work(baseline) / work(score),
        "seconds": score.seconds,
        "longest": longest,
        "target": target,
    }


def main() -> None:
    parser = runs.parser(__doc__, seeds=10, names=TARGETS)
    parser.add_argument("--method", nargs="+", choices=list(METHODS), default=["auto"])
    parser.add_argument("--level", type=int, help="the finest level (default: that of the paper)")
    flags = parser.parse_args()

    pairs = [(name, method) for name in TARGETS if runs.chosen(name, flags) for method in flags.method]
    measured = dict(zip(pairs, runs.starmap(measure, [(*pair, flags) for pair in pairs], flags.jobs)))
    rows = [
        row(method, score, measured.get((name, METHODS[method][1])), flags)
        for (name, method), score in measured.items()
    ]
    scores.print_table(f"Darcy cells, {flags.seeds} seeds", rows)
    by_method = {name: [score for (_, used), score in measured.items() if used == name] for name in METHODS}
    scores.print_trouble(by_method, accepted=("converged",))


if __name__ == "__main__":
    main()
