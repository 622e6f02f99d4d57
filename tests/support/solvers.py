"""Short ways to build a call, and to watch processes."""

import json
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np

import rareflow as rf
from rareflow.cli import main
from rareflow.solvers import Call, FieldArgument, PerSample, Runner

ROOT = Path(__file__).parents[2]


def call(*positional, **keywords):
    """A list stands for a value for each sample."""
    count = next(len(value) for value in [*positional, *keywords.values()] if isinstance(value, list))

    def wrap(value):
        return PerSample(np.array(value)) if isinstance(value, list) else value

    return Call(count, tuple(map(wrap, positional)), {name: wrap(value) for name, value in keywords.items()})


def evaluate(solver, batch, **settings):
    with Runner(**settings) as runner:
        return runner.evaluate(solver, batch)


def column(outcome):
    assert not outcome.errors, str(next(iter(outcome.errors.values())))
    return outcome.values[:, 0].tolist()


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip())
    if text.lstrip().startswith("#!"):
        path.chmod(0o755)
    return path


def start_python(script, *arguments, **environment):
    environment = {**os.environ, "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}", **environment}
    words = [sys.executable, script, *map(str, arguments)]
    return subprocess.Popen(words, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def run_python(script, *arguments, **environment):
    process = start_python(script, *arguments, **environment)
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output.strip()


def lines(path):
    return path.read_text().split() if path.exists() else []


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    raise AssertionError("it never happened")


def all_ended(pids):
    """A zombie has ended: in a container there may be nobody to reap it."""
    import psutil

    def ended(pid):
        try:
            return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, pids))


class Slope(FieldArgument):
    """The field a * x."""

    def __init__(self, slopes):
        self.slopes = np.array(slopes)

    def __call__(self, x):
        return np.outer(self.slopes, x)

    def take(self, rows):
        return Slope(self.slopes[rows])

    def fingerprint(self):
        return b"slope", self.slopes[:, None]


def rareflow(capsys, *words):
    """The command's exit code, standard output and standard error."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    try:
        code = main(list(map(str, words)))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return code, *capsys.readouterr()


def essence(result):
    """All of a result that one seed must fix."""
    entries = json.loads(result) if isinstance(result, str) else result.to_dict()
    entries["checks"] = [check for check in entries["checks"] if "from the store" not in check]
    return {key: value for key, value in entries.items() if key not in ("seconds", "settings")}


class Counter:
    """A vectorised solver that records its samples."""

    def __init__(self, solve):
        self.solve, self.samples = solve, []

    def __call__(self, *arguments):
        columns = [np.broadcast_to(a, len(arguments[0])) if np.ndim(a) == 0 else a for a in arguments]
        self.samples += map(bytes, np.column_stack(columns))
        return self.solve(*arguments)


def threshold_model(solver, limit=3.0, **settings):
    """It fails when the solver's value for two standard normal inputs exceeds the limit."""
    m = rf.Model()
    a, b = (m.random(name, rf.Normal(0, 1)) for name in "ab")
    m.failure(m.extern(solver, **settings)(a, b) > m.param("limit", limit))
    return m
