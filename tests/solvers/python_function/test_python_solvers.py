import math
import re
import sys

import numpy as np
import pytest
from support.solvers import Slope, call, column, evaluate, run_python, write
from typeguard import TypeCheckError

import rareflow as rf
from rareflow.errors import ModelError, RunError
from rareflow.solvers import Runner, function, python


def test_a_batch_arrives_in_the_promised_shapes_and_as_copies():
    def solver(x, vector, constant, level, *, field):
        assert (x.shape, vector.shape, constant.shape, type(level)) == ((2,), (2, 3), (2, 2), int)
        total = x + vector.sum(axis=1) + constant[:, 1] + level
        x[:] = constant[:] = 0
        return total, field(np.array([0.0, 10.0]))[:, 1]

    batch = call([1.0, 2.0], [[1.0, 1, 1], [2, 2, 2]], np.array([5.0, 6.0]), 3, field=Slope([1.0, 2.0]))
    assert evaluate(function(solver), batch).values.tolist() == [[13, 10], [17, 20]]
    assert batch.positional[0].values.tolist() == [1, 2]
    assert batch.positional[2].tolist() == [5, 6]


def test_one_sample_a_call():
    def solver(x, vector, field):
        assert (type(x), vector.shape) == (float, (2,))
        return [math.sqrt(x), field(np.array([0.0, 10.0]))[1]]

    batch = call([4.0, -1.0, 9.0], np.zeros(2), Slope([1.0, 2.0, 3.0]))
    outcome = evaluate(function(solver, vectorized=False), batch)
    np.testing.assert_array_equal(outcome.values, [[2, 10], [np.nan, np.nan], [3, 30]])
    assert list(outcome.errors) == [1]
    for part in ("ValueError", "inputs: -1.0, [0.0, 0.0], <field>", "math.sqrt(x)"):
        assert part in str(outcome.errors[1])


@pytest.mark.parametrize("tolerant", [False, True])
@pytest.mark.parametrize("bad", [[37], [0, 1, 199], list(range(0, 200, 2))])
def test_bad_rows_are_isolated_and_every_evaluation_is_counted(tolerant, bad):
    counted, finished = [], []

    def solver(x):
        counted.append(len(x))
        if np.isin(x, bad).any():
            raise ValueError("no convergence")
        return 2 * x

    outcome = evaluate(function(solver), call(list(range(200))), tolerant=tolerant, on_time=finished.append)
    assert list(outcome.errors) == bad
    np.testing.assert_array_equal(outcome.values[:, 0], [np.nan if x in bad else 2 * x for x in range(200)])
    assert outcome.fresh == sum(counted) == sum(finished)


@pytest.mark.parametrize("tolerant", [False, True])
def test_a_function_that_always_fails_is_not_bisected_to_the_end(tolerant):
    outcome = evaluate(function(lambda x: 1 / 0), call([1.0] * 1000), tolerant=tolerant)
    assert (outcome.values.shape, len(outcome.errors)) == ((1000, 1), 1000)
    # The batch, 32 single samples, and 3 as floats.
    assert outcome.fresh <= 1035


def test_a_fatal_failure_cancels_the_rest():
    seen = []
    solver = function(lambda x: seen.append(x) or math.nan, vectorized=False)
    with Runner() as runner, pytest.raises(RunError, match="inputs: 1.0"):
        runner.evaluate(solver, call([0.0, 1.0, 2.0]), fatal=lambda row: row == 1)
    assert seen == [0, 1]


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (lambda x: 1.0, "vectorized=false"),
        (lambda x: x if x > 0 else -x, "vectorized=false"),
        (lambda x: np.array([x, x]), r"shape \(2, 3\)"),
        (lambda x: None, "not None"),
        (lambda x: x + 1j, "complex"),
    ],
)
def test_a_wrong_shape_stops_even_a_tolerant_run(solver, message):
    with pytest.raises(RunError, match=message):
        evaluate(function(solver), call([1.0, 2.0, 3.0]), tolerant=True)


def test_a_masked_value_is_a_failure():
    assert list(evaluate(function(np.ma.sqrt), call([1.0, -1.0])).errors) == [1]


def test_prints_stay_out_of_standard_output(capsys):
    evaluate(function(lambda x: print("solving") or x), call([1.0]))
    assert capsys.readouterr() == ("", "solving\n")


def test_each_file_sees_its_own_siblings_as_they_are_now(tmp_path):
    for name, factor in [("à b", 2), ("c", 3)]:
        write(tmp_path / name / "solver.py", "def f(x):\n  from parts.helper import k\n  return k * x")
        write(tmp_path / name / "parts/helper.py", f"k = {factor}")
    first, second = (python("solver.py", "f", directory=tmp_path / name) for name in ("à b", "c"))
    path = list(sys.path)
    with Runner() as runner:
        assert [column(runner.evaluate(s, call([1.0]))) for s in (first, second, first)] == [[2], [3], [2]]
    write(tmp_path / "c/parts/helper.py", "k = 4")
    assert column(evaluate(second, call([1.0]))) == [4]
    assert sys.path == path and "parts.helper" not in sys.modules


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("def tips(x): return x", ModelError, "did you mean 'tips'"),
        ("def tip(x, y): return x", ModelError, r"it takes \(x, y\)"),
        ("def tip(x:", RunError, "SyntaxError"),
        ("import not_installed", RunError, "install 'not_installed'"),
        ("def tip(x): import not_installed", RunError, "install 'not_installed'"),
        ("raise SystemExit(2)", RunError, "solver.py:1"),
    ],
)
def test_a_broken_file_is_found_at_the_first_call_and_no_sooner(tmp_path, text, error, message):
    solver = python(write(tmp_path / "solver.py", text), "tip")
    solver.check_call(1, [])
    with pytest.raises(error, match=message):
        evaluate(solver, call([1.0, 2.0]), tolerant=True)


@pytest.mark.parametrize(
    ("text", "frames"),
    [
        ("def f(Z): return g()\ndef g(): return 1 / 0", ["solver.py:1, in f", "solver.py:2, in g"]),
        ("import helper", ["solver.py:1, in <module>", "helper.py:1, in <module>"]),
        ("import numpy\ndef f(Z): return Z(numpy.array([2.0]))", ["solver.py:2, in f"]),
    ],
    ids=["in a call", "in an import", "in a field that is read outside its space"],
)
def test_a_traceback_shows_only_the_users_frames(tmp_path, text, frames):
    write(tmp_path / "solver.py", text)
    write(tmp_path / "helper.py", "1 / 0")
    m = rf.Model()
    x = m.space("x", 0, 1, steps=4)
    field = m.field("Z", x, rf.Normal(0, 1), corr=rf.exp(-rf.lag(x)))
    m.failure(m.extern(python("solver.py", "f", directory=tmp_path))(field) > 3)
    with pytest.raises(RunError) as raised:
        rf.estimate(m, seed=1)
    assert re.findall(r"[^/\s]+:\d+, in [^:\s]+", raised.value.hint) == frames


def test_bad_declarations(tmp_path):
    write(tmp_path / "solver.py", "")
    with pytest.raises(ModelError, match="did you mean 'solver.py'"):
        python("solvre.py", "f", directory=tmp_path)
    with pytest.raises((ModelError, TypeCheckError), match="vectorized"):  # The latter under its plugin.
        function(abs, vectorized="no")
    with pytest.raises(ModelError, match="lode"):
        function(lambda load=0: load).check_call(0, ["lode"])
    with pytest.raises(ModelError, match="workers"):
        Runner(workers=0)


def test_importing_is_cheap(tmp_path):
    script = write(tmp_path / "script.py", "import sys, rareflow.solvers; print(*sys.modules)")
    late = {"cloudpickle", "sqlite3", "urllib.request", "distributed"}
    assert not late & set(run_python(script).split())
