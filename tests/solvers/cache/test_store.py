import contextlib
import math
import shutil
import sqlite3
from pathlib import Path

import pytest
from support.solvers import call, column, evaluate, lines, run_python, start_python, write

from rareflow.errors import ModelError
from rareflow.solvers import Runner, command, function, python
from rareflow.solvers.cache.store import Store

pytestmark = pytest.mark.slow

RUN = """
    import resource, sys
    from support.solvers import call, column, evaluate
    from rareflow.errors import RunError
    from rareflow.solvers import python

    folder, count, *limit = sys.argv[1:]
    if limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit[0]),) * 2)
    solver = python("solver.py", "f", vectorized=False, directory=folder)
    try:
        print(sum(column(evaluate(solver, call(list(range(int(count)))), store=folder + "/store"))))
    except RunError as error:
        print(error)
"""
SOLVER = """
    import os

    def f(x):
        with open(__file__ + ".log", "a") as log:
            print(x, file=log)
        if str(x) == os.environ.get("DIE_AT"):
            os.kill(os.getpid(), 9)
        return 2 * x
"""


@pytest.fixture
def run(tmp_path):
    write(tmp_path / "solver.py", SOLVER)
    return write(tmp_path / "run.py", RUN)


def test_after_kill_only_the_call_in_flight_is_repeated(run, tmp_path):
    killed = start_python(run, tmp_path, 10, DIE_AT="6")
    killed.communicate()
    assert killed.returncode == -9
    assert run_python(run, tmp_path, 10) == "90.0"
    assert "".join(lines(tmp_path / "solver.py.log")) == "01234566789"


def test_two_runs_share_a_new_store(run, tmp_path):
    runs = [start_python(run, tmp_path, 500) for _ in range(2)]
    assert [process.communicate() for process in runs] == [("249500.0\n", "")] * 2


def test_a_full_disk_leaves_a_store_that_resumes(run, tmp_path):
    assert "disk may be full" in run_python(run, tmp_path, 100, 100_000)
    assert len(lines(tmp_path / "solver.py.log")) > 5
    assert run_python(run, tmp_path, 100) == "9900.0"
    assert len(lines(tmp_path / "solver.py.log")) == 101


def test_failures_are_retried_and_stored_rows_count_as_fresh(tmp_path, monkeypatch):
    solver = python(write(tmp_path / "s.py", "import os\nf = lambda x: x * float(os.getenv('LICENCE'))"), "f")
    for licence, xs, reused in [("1", [1.0], 0), ("nan", [1.0, 2.0], 1), ("1", [1.0, 2.0], 1)]:
        monkeypatch.setenv("LICENCE", licence)
        with Runner(store=tmp_path / "store") as runner:
            outcome = runner.evaluate(solver, call(xs))
        assert (runner.reused, outcome.fresh) == (reused, len(xs))
        assert list(outcome.errors) == ([1] if licence == "nan" else [])


def test_the_first_seed_is_kept(tmp_path):
    for proposed in (2**100, 5):
        with Runner(store=tmp_path / "résumé ?#.db") as runner:
            assert runner.seed(proposed) == 2**100
    assert Runner().seed(5) == 5


@pytest.mark.parametrize("kind", ["text", "byte", "database", "newer"])
def test_other_files_are_refused_untouched(tmp_path, kind):
    path = tmp_path / "file"
    if kind in ("text", "byte"):
        path.write_text("x" if kind == "byte" else "model " * 500)
    else:
        if kind == "newer":
            Store(path).close()
        with contextlib.closing(sqlite3.connect(path)) as database:
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA user_version = 2; CREATE TABLE t (a)")
    before = path.read_bytes()
    with pytest.raises(ModelError, match="format 2" if kind == "newer" else "not a rareflow store"):
        evaluate(function(math.sqrt), call([1.0]), store=path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_store_of_format_1_still_serves(tmp_path):
    """There is no such program, so only the store can give these values."""
    store = shutil.copy(Path(__file__).with_name("format1.store"), tmp_path)
    with Runner(store=store) as runner:
        assert runner.seed(1) == 42
        solver = command("retired-solver {x} {level}", directory=tmp_path)
        assert column(runner.evaluate(solver, call(x=[0.5, 1.5], level=2))) == [1, 3]
