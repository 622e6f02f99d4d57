"""The audited surrogate beside plain `auto`, with every limit state hidden in an extern.

public     the 38 public problems, over seeds
generated  problems of up to 50 inputs, with P from 1e-2 to 1e-8; problem N has the seed N
hiding     pockets, and modes behind a cliff or a plateau; likewise
"""

import argparse
from collections.abc import Iterator
from itertools import count, islice
from statistics import median

import numpy as np

from .. import runs, scores
from ..problems.case import Case
from ..problems.generated import generate
from ..problems.public import BY_NAME
from ..scores import Score
from . import hiding

SETS = ("public", "generated", "hiding")
MOST_INPUTS, LOG_PROBABILITIES = 50, (-8, -2)
# A few systems of k out of n have hundreds of modes, and would take either method an hour.
_CAP = {"max_calls": 400_000}


def case_of(which: str, name: str, number: int) -> Case:
    if which == "public":
        return BY_NAME[name]
    if which == "hiding":
        return hiding.KINDS[name](np.random.default_rng(number))
    return generate(number, 10 ** np.random.default_rng([number, 1]).uniform(*LOG_PROBABILITIES))


def trials(which: str, flags: argparse.Namespace) -> Iterator[tuple[str, str, range]]:
    """Each is one problem, with its seeds."""
    seeds = range(flags.first, flags.first + flags.seeds)
    if which == "public":
        yield from ((which, name, seeds) for name in BY_NAME)
    elif which == "hiding":
        yield from ((which, name, range(seed, seed + 1)) for name in hiding.KINDS for seed in seeds)
    else:
        cases = ((number, case_of(which, "", number)) for number in count(flags.first))
        small = (number for number, case in cases if case.dimension <= MOST_INPUTS)
        yield from ((which, "", range(number, number + 1)) for number in islice(small, flags.count))


def measure(which: str, name: str, seeds: range, batch: int) -> tuple[str, Score, Score]:
    """The problem's row in the table, and its scores with a surrogate and without."""
    case = case_of(which, name, seeds[0])
    learnt, plain = (
        Score(
            case.name,
            case.truth,
            case.truth_error,
            [runs.run(case.hidden, seed, **how | _CAP) for seed in seeds],
        )
        for how in ({"method": "surrogate", "options": {"batch": batch}}, {})
    )
    return case.name if which == "public" else case.kind, learnt, plain


def figures(learnt: list[Score], plain: list[Score]) -> dict[str, object]:
    made = [run.surrogate for score in learnt for run in score.runs if run.surrogate]
    rounds = (scores.mean(run.surrogate["rounds"] for run in score.runs if run.surrogate) for score in learnt)
    return {
        "runs": sum(len(score.runs) for score in learnt),
        **{key: value for key, value in scores.measures(learnt).items() if key != "work"},
        "median calls": median(score.calls for score in learnt),
        "median rounds": median(rounds),
        "handed over": scores.percent(scores.mean(each["handed_over"] for each in made), sign=""),
        "plain calls": scores.geometric_mean(score.calls for score in plain),
        "mean over plain": sum(score.calls for score in learnt) / sum(score.calls for score in plain),
        "plain wrong": sum(len(score.wrong) for score in plain),
    }


def main() -> None:
    parser = runs.parser(__doc__, seeds=10, names=SETS)
    parser.add_argument("--count", type=int, default=190, help="generated problems (default 190)")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--batch", type=int, default=8)
    flags = parser.parse_args()
    for which in (which for which in SETS if runs.chosen(which, flags)):
        tasks = [(*trial, flags.batch) for trial in trials(which, flags)]
        measured = runs.starmap(measure, tasks, flags.jobs)
        rows = []
        for label in (*dict.fromkeys(label for label, _, _ in measured), "all"):
            _, learnt, plain = zip(*(each for each in measured if label in (each[0], "all")))
            rows.append({"problem": label} | figures(list(learnt), list(plain)))
        scores.print_table(f"{which.capitalize()}: calls and seconds are geometric means over problems", rows)
        scores.print_trouble({"surrogate": [learnt for _, learnt, _ in measured]})


if __name__ == "__main__":
    main()
