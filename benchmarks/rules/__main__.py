"""Switches the importance sampler's rules off, one at a time, on the kinds of problem that each serves.

A guard against one miss in a thousand shows nothing here. Each rule also has a test that fails without it.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from .. import papers, runs, scores
from ..problems import generated, leveled, leveled_in_time, public
from ..problems.references import REFERENCES
from ..scores import Score
from . import RULES

# The name, the truth, its error, and what builds the model.
Problem = tuple[str, float, float, Callable[[], Any]]


def problems(kind: str, count: int) -> Iterator[Problem]:
    """A generated kind gives fresh problems, by turns hidden and as formulas. Any other is one problem."""
    for number in range(count):
        case: Any
        if kind in REFERENCES:
            reference = REFERENCES[kind]
            yield kind, reference["probability"], 0.0, functools.partial(papers.load, kind)
            continue
        if kind in generated.KINDS:
            case = generated.generate(generated.KINDS.index(kind) + number * len(generated.KINDS))
        else:
            case = (
                public.BY_NAME | {each.name: each for each in (*leveled.CASES, *leveled_in_time.cases())}
            )[kind]
        build = case.formula if number % 2 else getattr(case, "hidden", case.formula)
        yield case.name, case.truth, case.truth_error, build


@functools.cache
def measure(kind: str, rule: str | None, count: int, max_calls: int) -> list[Score]:
    with RULES[rule].switched_off() if rule else contextlib.nullcontext():
        return [
            Score(name, truth, error, [runs.run(build, seed, max_calls=max_calls)])
            for seed, (name, truth, error, build) in enumerate(problems(kind, count))
        ]


def row(name: str, flags: argparse.Namespace) -> dict[str, object]:
    on, off = (
        [score for kind in RULES[name].kinds for score in measure(kind, rule, flags.seeds, flags.max_calls)]
        for rule in (None, name)
    )

    def both(figure: Callable[[list[Score]], object]) -> str:
        return f"{scores.cell(figure(on))} → {scores.cell(figure(off))}"

    ratios = [
        without.cost / kept.cost for kept, without in zip(on, off) if kept.answered and without.answered
    ]
    return {
        "rule": name,
        "kinds": ", ".join(RULES[name].kinds),
        "runs": len(on),
        "changed": sum(a.runs[0].probability != b.runs[0].probability for a, b in zip(on, off)),
        "wrong": both(lambda made: sum(len(score.wrong) for score in made)),
        "not converged": both(lambda made: sum(not score.converged for score in made)),
        "coverage": both(lambda made: scores.mean(score.coverage for score in made)),
        "cost without it": scores.geometric_mean(ratios),
        "worst": max(ratios, default=None),
    }


def main() -> None:
    parser = runs.parser(__doc__, seeds=12, names=RULES)
    parser.add_argument("--max-calls", type=int, default=200_000, help="the cap on one run")
    flags = parser.parse_args()
    tasks = [(name, flags) for name in RULES if runs.chosen(name, flags)]
    scores.print_table("With each rule → without it", runs.starmap(row, tasks, flags.jobs))


if __name__ == "__main__":
    main()
