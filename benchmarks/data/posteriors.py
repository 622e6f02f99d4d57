"""`auto` on generated models with measurements and exact answers. Problem N of a kind has the seed N."""

import rareflow as rf

from .. import runs, scores
from ..scores import Score
from .problems import KINDS, generate


def measure(kind: str, number: int, most_calls: int) -> Score:
    case = generate(kind, number)
    return Score(
        f"{kind}-{number}",
        case.truth,
        0.0,
        [runs.run(lambda: rf.parse(case.text), number, max_calls=most_calls)],
    )


def row(kind: str, group: list[Score]) -> dict[str, object]:
    measures = {key: value for key, value in scores.measures(group).items() if key != "work"}
    return {
        "kind": kind,
        "runs": len(group),
        **measures,
        "most calls": float(max(each.runs[0].calls for each in group)),
    }


def main() -> None:
    parser = runs.parser(__doc__, seeds=50, names=KINDS)
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--max-calls", type=int, default=1_000_000, help="the cap on one run")
    flags = parser.parse_args()
    numbers, groups = range(flags.first, flags.first + flags.seeds), {}
    for kind in (kind for kind in KINDS if runs.chosen(kind, flags)):
        groups[kind] = runs.starmap(
            measure, [(kind, number, flags.max_calls) for number in numbers], flags.jobs
        )
    everything = [score for group in groups.values() for score in group]
    scores.print_table(
        "Posteriors: calls and seconds are geometric means",
        [*map(row, groups, groups.values()), row("all", everything)],
    )
    scores.print_trouble({"auto": everything})


if __name__ == "__main__":
    main()
