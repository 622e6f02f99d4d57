"""Reading a table against `numpy.loadtxt`, a fit against its rows, and readings against a field's size."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import rareflow as rf

from .. import scores
from ..timing import seconds

ROWS, MOST_TIMES_LOADTXT, REPEATS = 1_000_000, 5, 3
READINGS = 300
# For each kind of file: its columns, its separator and its decimal mark.
KINDS = {
    "one column": (1, ",", "."),
    "commas": (3, ",", "."),
    "spaces": (3, " ", "."),
    "semicolons, decimal commas": (3, ";", ","),
}


def reading(name: str, folder: Path) -> dict[str, object]:
    """`loadtxt` gets the same table with decimal points, as it reads no others."""
    columns, separator, decimal = KINDS[name]
    values = np.random.default_rng(0).lognormal(3, 0.3, (ROWS, columns))
    plain, own = folder / "plain.csv", folder / "own.csv"
    np.savetxt(plain, values, "%.4f", separator, header=separator.join("abc"[:columns]), comments="")
    own.write_text(plain.read_text().replace(".", decimal))
    peer = seconds(lambda: np.loadtxt(plain, delimiter=separator, skiprows=1), REPEATS)
    ours = seconds(lambda: np.asarray(rf.Model().data("table", own)["a"]), REPEATS)
    met = scores.verdict(ours <= MOST_TIMES_LOADTXT * peer)
    return {"file": name, "seconds": ours, "over loadtxt": ours / peer, f"within {MOST_TIMES_LOADTXT}": met}


def fitting(family: str) -> dict[str, object]:
    values, counts = np.random.default_rng(0).gumbel(30, 3, ROWS), (ROWS // 100, ROWS // 10, ROWS)
    times = [seconds(partial(rf.Fitted, getattr(rf, family), values[:count]), REPEATS) for count in counts]
    linear = scores.verdict(all(later <= 10 * earlier for earlier, later in zip(times, times[1:])))
    return {
        "family": family,
        **{f"{count:,} rows": each for count, each in zip(counts, times)},
        "linear": linear,
    }


def measured_field(steps: int) -> dict[str, object]:
    """Against the same run with no readings. Both count the making of the field."""
    rng = np.random.default_rng(0)
    places = np.sort(rng.choice(np.linspace(0, 100, 501), READINGS, replace=False))
    model, plain = (
        rf.parse(
            f"space x in [0, 100], steps={steps}\nc(x) ~ Field(Normal(30, 5), corr=exp(-lag(x) / 4))\n"
            f"load ~ Normal(0, 1)\n{seen}\nfailure when integral(c, x) / 100 < 26 + load"
        )
        for seen in (f"observe {(30 + np.sin(places)).tolist()} ~ Normal(c({places.tolist()}), 1)", "")
    )
    figures = []
    for each in (model, plain):
        tracemalloc.start()
        start = time.perf_counter()
        result = rf.estimate(each, seed=1, workers=1, sensitivities=False)
        figures.append((time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6, result.calls))
        tracemalloc.stop()
    (took, memory, calls), (plain_took, plain_memory, _) = figures
    return {
        "steps": steps,
        "calls": calls,
        "seconds": took,
        "over no readings": took / plain_took,
        "MB": memory,
        "MB over no readings": memory / plain_memory,
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scores.print_table(f"One column of {ROWS:,} rows", [reading(name, Path(folder)) for name in KINDS])
    scores.print_table(
        "Seconds of a fit, with its posterior", list(map(fitting, ("Normal", "Gumbel", "GEV")))
    )
    scores.print_table(
        f"{READINGS} readings of a field", list(map(measured_field, (500, 2000, 8000, 32_000)))
    )


if __name__ == "__main__":
    main()
