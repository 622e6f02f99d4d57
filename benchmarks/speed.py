"""Speed and memory, as ratios to a baseline that is measured in the same run.

Each timing is the best of --seeds repeats, but for the long ones, which run once. Use a quiet machine.
"""

import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from . import runs, scores, timing
from .problems.public import BY_NAME
from .problems.references import EXAMPLES, REFERENCES

Row = dict[str, object]
SAMPLES = 2_000_000
# No run reaches this c.o.v., so `max_calls` sets the number of samples.
CRUDE = {"method": "monte-carlo", "cov": 1e-5}
# Its field's expansion takes 21 MB.
PLATE = """
space x in [0, 1], steps=40
space y in [0, 1], steps=40
load(x, y) ~ Field(Normal(0, 1), corr=exp(-sqrt(lag(x)^2 + lag(y)^2)))
param limit = 3
failure when integral(integral(load, x), y) > limit
"""


def row(
    measure: str, value: float, detail: str, least: float | None = None, most: float | None = None
) -> Row:
    line: Row = {"measure": measure, "value": value, "from": detail, "target": None, "verdict": None}
    if least is not None:
        line |= {"target": f"≥ {least:g}", "verdict": scores.verdict(value >= least)}
    if most is not None:
        line |= {"target": f"≤ {most:g}", "verdict": scores.verdict(value <= most)}
    return line


def ratio(measure: str, ours: float, baseline: float, unit: str, **target: float) -> Row:
    return row(measure, ours / baseline, f"{scores.cell(ours)} / {scores.cell(baseline)} {unit}", **target)


def _sampling_rate(name: str, threads: int, repeats: int) -> float:
    text = BY_NAME[name].text
    made = [timing.estimate(text, workers=threads, max_calls=SAMPLES, **CRUDE) for _ in range(repeats)]
    return max(run.calls / run.seconds for run in made) / 1e6


def _normals_rate(dimension: int, repeats: int) -> float:
    rng, block = np.random.default_rng(0), 10_000

    def draw() -> None:
        for _ in range(SAMPLES // block):
            rng.standard_normal((block, dimension))

    return SAMPLES / timing.seconds(draw, repeats) / 1e6


def _openturns_rate(name: str, repeats: int) -> float:
    from . import peers

    blocks = [1000, 10_000, 100_000] * repeats
    return SAMPLES / min(peers.monte_carlo_seconds(name, SAMPLES, block) for block in blocks) / 1e6


def monte_carlo(repeats: int) -> Iterator[Row]:
    unit = "million samples a second"
    for name in "RP8", "RP14", "RP38":
        one, two = (_sampling_rate(name, threads, repeats) for threads in (1, 2))
        normals = _normals_rate(BY_NAME[name].dimension, repeats)
        yield ratio(f"{name}: one thread / NumPy's normals alone", one, normals, unit, least=0.5)
        yield ratio(f"{name}: two threads / NumPy's normals alone", two, normals, unit)
        if importlib.util.find_spec("openturns"):
            peer = _openturns_rate(name, repeats)
            yield ratio(f"{name}: one thread / OpenTURNS", one, peer, unit, least=1.7)
            yield ratio(f"{name}: two threads / OpenTURNS on one", two, peer, unit, least=3)


def memory(repeats: int) -> Iterator[Row]:
    text = BY_NAME["RP38"].text
    few, many = (timing.estimate_alone(text, max_calls=10**power, **CRUDE)[1] for power in (6, 8))
    yield ratio("peak memory, 1e8 / 1e6 samples of RP38", many, few, "MB", most=1.25)
    few, many = (timing.sweep_peak(PLATE, "limit", list(np.linspace(2, 3, count))) for count in (4, 16))
    yield ratio("peak memory, a sweep of 16 / 4 points with a field", many, few, "MB", most=1.25)


def start_up(repeats: int) -> Iterator[Row]:
    def python(*arguments: str) -> float:
        words = [sys.executable, "-c", *arguments]
        return timing.seconds(lambda: subprocess.run(words, check=True, capture_output=True), repeats)

    entry_point = "import sys; from rareflow.cli import main; sys.exit(main())"
    ours = python(entry_point, "run", str(EXAMPLES / "roof_truss.rare"), "--seed", "1")
    imports = python("import numpy, scipy.special, sympy, lark")
    yield ratio("`rareflow run` on the truss / importing its libraries", ours, imports, "s", most=2)


def _compile_seconds(count: int, correlated: bool, repeats: int) -> float:
    """Scalars with marginals all different, so that nothing is solved once and reused."""
    import rareflow as rf

    families = ("LogNormal", "Gumbel", "Weibull", "Gamma")
    names = [f"x{i}" for i in range(count)]
    lines = [
        f"{name} ~ {families[i % 4]}(mean={1 + i / count}, cov={0.1 + 0.2 * i / count})"
        for i, name in enumerate(names)
    ]
    if correlated:
        lines.append(f"corr({', '.join(names)}) = 0.3")
    text = "\n".join([*lines, f"failure when sum([{', '.join(names)}]) > {2.2 * count}"])
    runs.warm_up()
    return timing.seconds(lambda: rf.explain(rf.parse(text)), repeats)


def compiling(repeats: int) -> Iterator[Row]:
    correlated = _compile_seconds(200, True, repeats)
    yield row("seconds to compile 200 correlated non-normal inputs", correlated, "parse and explain", most=10)
    few, many = (_compile_seconds(count, False, repeats) for count in (200, 2000))
    yield ratio("compiling 2,000 / 200 independent inputs", many, few, "s", most=10)


def time_steps(repeats: int) -> Iterator[Row]:
    text = REFERENCES["beam"]["rare"]
    coarse, coarse_peak = timing.estimate_alone(text, cov=0.03)
    fine, fine_peak = timing.estimate_alone(text.replace("steps=640", "steps=6400"), cov=0.03)
    yield ratio("the beam, 6,400 / 640 steps", fine.seconds, coarse.seconds, "s", most=15)
    yield row("the beam's peak MB at 6,400 steps", fine_peak, f"{coarse_peak:.0f} MB at 640", most=1000)


def space(repeats: int) -> Iterator[Row]:
    field = "{} x in [0, 20]\nF(x) ~ {}(Normal(0, 1), corr=exp(-lag(x)^2))\nfailure when {} > 4.5"
    over_space, over_time = (
        min(timing.estimate(field.format(*words)).seconds for _ in range(repeats))
        for words in (("space", "Field", "maximum(F, x)"), ("time", "Process", "F"))
    )
    yield ratio("the maximum over space / the same over time", over_space, over_time, "s", most=2)


def _solver_model(solver: str, call: str) -> str:
    inputs = "a ~ Normal(0, 1)\nb ~ Normal(0, 1)"
    return f"{inputs}\nextern solver = {solver}\nfailure when solver({call}) > 5"


def workers(repeats: int) -> Iterator[Row]:
    count, pause = 32, 0.05
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "slow.py"
        path.write_text(f"import time\n\ndef load(a, b):\n    time.sleep({pause})\n    return a + b\n")
        text = _solver_model(f'python("{path}", "load", vectorized=false, thread_safe=true)', "a, b")
        with ThreadPoolExecutor(count) as threads:
            places = {"processes, their start included": None, "threads": threads}
            for kind, executor in places.items():
                made = [timing.estimate(text, workers=count, executor=executor) for _ in range(repeats)]
                run = min(made, key=lambda each: each.seconds)
                busy = run.calls * pause / (count * run.seconds)
                detail = f"{run.calls} calls of 50 ms in {run.seconds:.2f} s"
                yield row(f"busy share under auto of {count} {kind}", busy, detail, least=0.8)


def command(repeats: int) -> Iterator[Row]:
    text = _solver_model('command("echo {x}")', "x=a + b")
    made = [timing.estimate(text, max_calls=1000, **CRUDE) for _ in range(repeats)]
    ours = 1000 * min(run.seconds / run.calls for run in made)

    def thousand_processes() -> None:
        for _ in range(1000):
            subprocess.run(["echo", "1.0"], check=True, capture_output=True)

    bare = timing.seconds(thousand_processes, repeats)
    yield row(
        "ms a call of a command, beyond starting it", ours - bare, f"{ours:.2f} - {bare:.2f} ms", most=2
    )


MEASURES = {
    "monte-carlo": monte_carlo,
    "memory": memory,
    "start-up": start_up,
    "compiling": compiling,
    "time-steps": time_steps,
    "space": space,
    "workers": workers,
    "command": command,
}


def measure(name: str, repeats: int) -> list[Row]:
    return list(MEASURES[name](repeats))


def main() -> None:
    flags = runs.parser(__doc__, seeds=3, names=MEASURES).parse_args()
    tasks = [(name, flags.seeds) for name in MEASURES if runs.chosen(name, flags)]
    rows = [line for lines in runs.starmap(measure, tasks, flags.jobs) for line in lines]
    scores.print_table("Speed and memory", rows)
    verdicts = [line["verdict"] for line in rows if line["verdict"]]
    print(f"{verdicts.count(scores.verdict(True))} of {len(verdicts)} targets met.")


if __name__ == "__main__":
    main()
