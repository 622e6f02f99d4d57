"""The error bars of the numbers around P, on generated problems with exact answers.

Run N of a kind has a problem of its own, and the seed N.
"""

from collections.abc import Sequence

from .. import runs, scores
from . import trials
from .figure import COVERAGE, Figure, coverage


def row(kind: str, count: int, figures: Sequence[Figure]) -> dict[str, object]:
    covering, wrong = coverage(figures), sum(figure.wrong for figure in figures)
    return {
        "kind": kind,
        "runs": count,
        "figures": float(len(figures)),
        "left out": sum(figure.covered is None for figure in figures),
        "warned": sum(figure.warned for figure in figures),
        "coverage": f"{covering:.3f}",
        "wrong": wrong,
        "target": scores.verdict(COVERAGE[0] <= covering <= COVERAGE[1] and not wrong),
    }


def main() -> None:
    kinds = trials()
    parser = runs.parser(__doc__, seeds=400, names=kinds)
    parser.add_argument("--first", type=int, default=0, help="the number of the first run")
    flags = parser.parse_args()
    numbers = [(number,) for number in range(flags.first, flags.first + flags.seeds)]
    rows, wrong = [], []
    for kind, trial in kinds.items():
        if runs.chosen(kind, flags):
            by_run = runs.starmap(trial, numbers, flags.jobs)
            rows.append(row(kind, len(by_run), [figure for figures in by_run for figure in figures]))
            wrong += [
                {"kind": kind, "run": number} | vars(figure)
                for (number,), figures in zip(numbers, by_run)
                for figure in figures
                if figure.wrong
            ]
    scores.print_table("The numbers around P", rows)
    scores.print_table("Figures that are wrong or missing, with no warning", wrong)


if __name__ == "__main__":
    main()
