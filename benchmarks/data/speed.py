"""Reading a table against `numpy.loadtxt`, and the time of a fit against its rows."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import rareflow as rf

from .. import scores
from ..timing import seconds

ROWS, MOST_TIMES_LOADTXT, REPEATS = 1_000_000, 5, 3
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


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scores.print_table(f"One column of {ROWS:,} rows", [reading(name, Path(folder)) for name in KINDS])
    scores.print_table(
        "Seconds of a fit, with its posterior", list(map(fitting, ("Normal", "Gumbel", "GEV")))
    )


if __name__ == "__main__":
    main()
