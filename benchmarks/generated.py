"""rareflow on generated problems with exact answers, as formulas and hidden in an extern.

A problem is named KIND-NUMBER, and `--show NUMBER` prints its text. Problem N runs with seeds from N on.
`--states` takes the problems with states, which are formulas only.
"""

import argparse

from . import runs, scores
from .problems import generated
from .problems.generated import states
from .scores import Score

FORMS = ("formula", "hidden")


def measure(number: int, flags: argparse.Namespace) -> dict[str, Score]:
    case = (states if flags.states else generated).generate(number)
    settings = {
        "method": flags.method,
        "cov": flags.cov,
        "max_calls": flags.max_calls * (states.MOST_STEPS if flags.states else 1),
        "max_seconds": flags.max_seconds,
    }
    # With one seed for all problems their errors would be correlated, and the coverage misleading.
    seeds = range(number, number + flags.seeds)
    return {
        form: Score(
            case.name,
            case.truth,
            case.truth_error,
            [runs.run(getattr(case, form), seed, **settings) for seed in seeds],
        )
        for form in flags.forms
    }


def main() -> None:
    parser = runs.parser(__doc__, seeds=1, names=(*generated.KINDS, *states.KINDS))
    parser.add_argument("--states", action="store_true")
    parser.add_argument(
        "--count", type=int, default=10 * len(generated.KINDS), help="problems, before --only filters"
    )
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--cov", type=float, default=0.05)
    parser.add_argument(
        "--max-calls", type=int, default=2_000_000, help="the cap on one run; with states, in paths"
    )
    parser.add_argument("--max-seconds", type=float, default=30, help="the cap on one run")
    parser.add_argument("--show", type=int, metavar="NUMBER", help="print this problem and stop")
    flags = parser.parse_args()
    problems = states if flags.states else generated
    kind_of, flags.forms = problems.kind_of, FORMS[:1] if flags.states else flags.forms
    if flags.show is not None:
        case = problems.generate(flags.show)
        print(f"# P = {case.truth:.6g}\n{case.text}", end="")
        return

    numbers = [n for n in range(flags.first, flags.first + flags.count) if runs.chosen(kind_of(n), flags)]
    measured = runs.starmap(measure, [(number, flags) for number in numbers], flags.jobs)
    rows = []
    for kind in problems.KINDS:
        for form in flags.forms:
            if group := [each[form] for number, each in zip(numbers, measured) if kind_of(number) == kind]:
                most = {"most calls": float(max(run.calls for score in group for run in score.runs))}
                rows.append(
                    {"kind": kind, "form": form, "problems": len(group)} | scores.measures(group) | most
                )

    results = {form: [each[form] for each in measured] for form in flags.forms}
    scores.print_table(f"Kinds: {flags.method}, c.o.v. {flags.cov}", rows)
    scores.print_trouble(results)
    scores.print_summary(results)


if __name__ == "__main__":
    main()
