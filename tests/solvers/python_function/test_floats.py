"""A function that was written for one sample, but not declared so."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize
from support.solvers import call, evaluate, rareflow, threshold_model, write

import rareflow as rf
from rareflow.errors import RunError
from rareflow.solvers import function


def checks_its_types(a, b):
    if not isinstance(a, float):
        raise RuntimeError("bad input")
    return a + b


FOR_FLOATS = {
    "math": lambda a, b: math.sin(a) + b,
    "float": lambda a, b: float(a) + b,
    "if": lambda a, b: a if a > 0 else b,
    "max": lambda a, b: max(a, b),
    "round": lambda a, b: round(a, 6) + b,
    "format": lambda a, b: float(f"{a:.9f}") + b,
    "dict": lambda a, b: {a: a + b}[a],
    "matrix": lambda a, b: np.linalg.solve(np.array([[2, 0], [a, 1]]), [1, b])[1],
    "norm": lambda a, b: np.linalg.norm([a, b]),
    "root": lambda a, b: optimize.brentq(lambda x: x**3 + x - a - b, -9, 9),
    "its own error": checks_its_types,
}


@pytest.mark.parametrize("name", FOR_FLOATS)
@pytest.mark.parametrize("on_error", ["stop", "fail", "safe"])
@pytest.mark.parametrize(("method", "check_batch"), [("auto", True), ("form", True), ("form", False)])
def test_the_error_names_the_setting(name, on_error, method, check_batch):
    model = threshold_model(FOR_FLOATS[name], check_batch=check_batch)
    with pytest.raises(RunError) as raised:
        rf.estimate(model, method=method, on_error=on_error, seed=1)
    assert raised.value.hint.count("vectorized=false") == 1


def test_the_command_shows_the_line_and_the_remedy_works(tmp_path, capsys):
    write(tmp_path / "s.py", "import math\ndef f(x, y): return math.sin(x) + float(y)")
    text = 'x ~ Normal(0, 1)\ny ~ Normal(0, 1)\nextern f = python("s.py", "f"%s)\nfailure when f(x, y) > 3'
    code, _, errors = rareflow(capsys, "run", write(tmp_path / "m.rare", text % ""))
    assert code == 1 and "vectorized=false" in errors and "s.py:2" in errors
    assert rareflow(capsys, "run", write(tmp_path / "m.rare", text % ", vectorized=false"))[0] == 0


def test_a_function_that_is_broken_for_floats_too_gets_no_such_hint():
    with pytest.raises(RunError, match="ZeroDivisionError") as raised:
        rf.estimate(threshold_model(lambda a, b: 1 / 0), seed=1)
    assert "vectorized" not in str(raised.value)


def test_a_passing_crash_is_not_taken_for_it_and_the_tries_are_counted():
    calls = []

    def solver(x):
        calls.append(x)
        if len(calls) == 1:
            raise OSError("no licence")
        return x

    outcome = evaluate(function(solver), call([1.0]), tolerant=True)
    assert (list(outcome.errors), outcome.fresh) == ([0], len(calls))


def test_a_finished_solver_keeps_its_batches_and_warns_of_the_setting(tmp_path):
    path = write(tmp_path / "s.py", "def f(a, b): return a[:] + b")
    with pytest.warns(UserWarning, match=r"vectorized=False has no effect.*rf\.python") as caught:
        m = threshold_model(rf.python(path, "f"), vectorized=False)
    assert Path(caught[0].filename).parts[-2:] == ("support", "solvers.py")
    assert rf.estimate(m, method="form", seed=1).beta == pytest.approx(3 / math.sqrt(2))


@pytest.mark.filterwarnings("error")
def test_the_setting_is_no_news_to_a_solver_that_takes_one_sample(tmp_path):
    path = write(tmp_path / "s.py", "def f(a, b): return a + b")
    for solver in (rf.python(path, "f", vectorized=False), rf.command("echo {x}")):
        rf.Model().extern(solver, vectorized=False)
