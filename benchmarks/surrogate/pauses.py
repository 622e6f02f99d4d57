"""The longest that rareflow itself takes between two rounds, when it starts from a store of many calls."""

import tempfile
import time
from pathlib import Path

import numpy as np

import rareflow as rf

from .. import scores, timing

SOLVER = """import time
import numpy as np
def response(x):
    with open(__file__ + ".times", "a") as file:
        print(time.process_time(), file=file)
    return x[:, 0] + 0.3 * np.sin(x[:, 1]) + 0.1 * x[:, 2] * x[:, 3] + 0.05 * x[:, 4:].sum(axis=1)
"""
STORED = 2000


def longest_pause(inputs: int, cov: float) -> float:
    with tempfile.TemporaryDirectory() as name:
        solver, store, times = (Path(name, file) for file in ("solver.py", "calls", "solver.py.times"))
        solver.write_text(SOLVER)
        model = rf.Model()
        x = model.random("x", rf.Normal(0, 1), size=inputs)
        model.failure(model.extern(rf.python(solver, "response", seconds=60))(x) > 3.8)
        settings = {"store": store, "sensitivities": False, "workers": 1}
        rf.estimate(model, seed=1, max_calls=STORED, options={"surrogate": False}, **settings)
        times.unlink()
        start = time.process_time()
        result = rf.estimate(model, seed=2, cov=cov, options={"reuse": True}, **settings)
        assert result.method == "surrogate", result.warnings
        return float(np.diff([start, *np.loadtxt(times, ndmin=1), time.process_time()]).max())


def main() -> None:
    matrix = np.eye(STORED) + 1
    floor = timing.seconds(lambda: np.linalg.inv(matrix), 3)
    rows = []
    for inputs, cov in ((4, 0.05), (20, 0.05), (20, 0.01)):
        pause = longest_pause(inputs, cov)
        rows.append({"inputs": inputs, "c.o.v.": cov, "seconds": pause, "over the floor": pause / floor})
    scores.print_table(f"The longest pause; the floor inverts one matrix of {STORED:,} rows", rows)


if __name__ == "__main__":
    main()
