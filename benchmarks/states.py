"""Models with states.

paths   the paths of `auto` on oscillators, beside those of subset simulation at each of its settings
levels  the same with coarser grids of time as levels, in paths of the finest
speed   paths a second over those of a NumPy loop; and time and memory as paths grow longer
"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import rareflow as rf

from . import runs, scores, timing
from .problems.oscillators import OSCILLATORS, STEPS
from .scores import Score
from .speed import CRUDE, Row, ratio

SUBSET_SETTINGS = [{"p0": p0} for p0 in (0.1, 0.2, 0.3)] + [
    {"p0": 0.1, "correlation": each} for each in (0.7, 0.9)
]
# That of the compiled model, and the paths that are timed.
BATCH, TIMED = 2048, 16_384
SHORT, LONG, LONGEST = 1000, 10_000, 40_000


def _row(name: str, label: str, build: Any, each: int, flags: argparse.Namespace, **settings: Any) -> Row:
    """`each` is the calls of one path."""
    own = OSCILLATORS[name]
    cov = 0.05 if name == "linear" else 0.1
    score = Score(name, own.truth, own.truth_error, runs.repeat(build, flags.seeds, cov=cov, **settings))
    figures = scores.measures([score])
    shown = {key: figures[key] for key in ("bias", "coverage", "converged", "wrong")}
    return {"oscillator": name, "run": label, "c.o.v.": cov, "paths": score.calls / each} | shown


def paths(flags: argparse.Namespace) -> Iterator[Row]:
    for name, oscillator in OSCILLATORS.items():
        build = partial(rf.parse, oscillator.text())
        yield _row(name, "auto", build, STEPS, flags)
        if name != "linear":
            yield _row(name, "auto, behind an extern", oscillator.hidden, 1, flags)
            for options in SUBSET_SETTINGS:
                yield _row(name, f"subset {options}", build, STEPS, flags, method="subset", options=options)


def levels(flags: argparse.Namespace) -> Iterator[Row]:
    for name in ("duffing", "elastoplastic"):
        build = partial(rf.parse, "level l in 0..1\n" + OSCILLATORS[name].text(f"{STEPS // 2} * 2^l"))
        for method in ("multilevel-subset", "mlmp"):
            yield _row(name, method, build, STEPS, flags, method=method)


def _sampled(name: str, steps: int, count: int) -> dict[str, Any]:
    return {"text": OSCILLATORS[name].text(steps), "max_calls": count * steps} | CRUDE


def _seconds_a_path(name: str, steps: int, count: int, repeats: int) -> float:
    made = [timing.estimate(**_sampled(name, steps, count)) for _ in range(repeats)]
    return min(run.seconds * steps / run.calls for run in made)


def speed(flags: argparse.Namespace) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for name, oscillator in OSCILLATORS.items():
        loop = (
            timing.seconds(lambda own=oscillator: own.peaks(rng.standard_normal((STEPS, BATCH))), 10) / BATCH
        )
        ours = _seconds_a_path(name, STEPS, 4 * TIMED, flags.seeds)
        yield ratio(f"{name}: paths a second, over a NumPy loop", 1 / ours, 1 / loop, "a second", least=0.7)
    long, short = (_seconds_a_path("duffing", steps, TIMED // 4, 2) for steps in (LONG, SHORT))
    yield ratio(f"time of a path, {LONG:,} steps over {SHORT:,}", 1e3 * long, 1e3 * short, "ms", most=12)
    short, long, longest = (
        timing.estimate_alone(**_sampled("duffing", steps, BATCH))[1] for steps in (SHORT, LONG, LONGEST)
    )
    # A batch holds fewer paths only once it has reached its largest size.
    yield ratio(f"peak memory, {LONG:,} steps over {SHORT:,}", long, short, "MB")
    yield ratio(f"peak memory, {LONGEST:,} steps over {LONG:,}", longest, long, "MB", most=1.2)


MEASURES = {"paths": paths, "levels": levels, "speed": speed}


def main() -> None:
    flags = runs.parser(__doc__, seeds=10, names=MEASURES).parse_args()
    for name, measure in MEASURES.items():
        if runs.chosen(name, flags):
            scores.print_table(name.capitalize(), list(measure(flags)))


if __name__ == "__main__":
    main()
