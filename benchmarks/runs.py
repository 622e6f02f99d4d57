"""Run rareflow over seeds and processes, and the flags that every script shares."""

from __future__ import annotations

import argparse
import functools
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import rareflow as rf

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Run:
    """What one seed gave, from rareflow or from a peer. If `status` is "error", `note` says which."""

    seed: int
    status: str
    probability: float | None = None
    cov: float | None = None
    interval: Sequence[float] | None = None
    calls: float = 0
    cost: float = 0
    seconds: float = 0
    warned: bool = False
    note: str = ""
    # As the result has it.
    surrogate: dict[str, Any] | None = None


def parser(description: str | None, seeds: int, names: Iterable[str]) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    names = list(names)
    flags.add_argument("--seeds", type=int, default=seeds, help=f"runs of each (default {seeds})")
    flags.add_argument(
        "--only", nargs="+", action="extend", choices=names, metavar="NAME", help=", ".join(names)
    )
    flags.add_argument("--jobs", type=int, default=1, help="processes; more than one disturbs timings")
    return flags


def chosen(name: str, flags: argparse.Namespace) -> bool:
    return not flags.only or name in flags.only


@functools.cache
def warm_up() -> None:
    """Pay for late imports once, so that they do not land in the first timed run."""
    import rareflow as rf

    rf.estimate(rf.parse("x ~ LogNormal(mean=1, std=0.2)\nfailure when x > 2"), seed=0, workers=1)


def run(build: Callable[[], rf.Model], seed: int, **settings: Any) -> Run:
    """One run on one thread. Building the model is not timed; compiling it is."""
    import rareflow as rf

    warm_up()
    try:
        model = build()
        start = time.perf_counter()
        result = rf.estimate(model, seed=seed, **{"workers": 1, "sensitivities": False} | settings)
        seconds = time.perf_counter() - start
    except Exception as error:  # One crash must not lose an hour's table, which lists it instead.
        return Run(seed, "error", note=f"{type(error).__name__}: {error}".splitlines()[0])
    return Run(
        seed=seed,
        status=str(result.status),
        probability=result.probability,
        cov=result.cov,
        interval=result.interval,
        calls=result.calls,
        cost=result.cost,
        seconds=seconds,
        warned=bool(result.warnings),
        note=result.warnings[0] if result.warnings else "",
        surrogate=result.surrogate,
    )


def repeat(build: Callable[[], rf.Model], seeds: int, **settings: Any) -> list[Run]:
    return [run(build, seed, **settings) for seed in range(seeds)]


def starmap(function: Callable[..., Outcome], tasks: Sequence[tuple[Any, ...]], jobs: int) -> list[Outcome]:
    """`function(*task)` for each task, in order, with a counter on a terminal."""
    if jobs == 1:
        return _collect((function(*task) for task in tasks), len(tasks))
    with ProcessPoolExecutor(jobs) as pool:
        return _collect(pool.map(function, *zip(*tasks)), len(tasks))


def _collect(outcomes: Iterable[Outcome], total: int) -> list[Outcome]:
    done = []
    for outcome in outcomes:
        done.append(outcome)
        if sys.stderr.isatty():
            print(f"{len(done)}/{total}", end="\r", file=sys.stderr)
    return done
