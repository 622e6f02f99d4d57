import contextlib
import itertools
import math
import sqlite3
import sys
from types import SimpleNamespace

import pytest
from support.solvers import call, evaluate, lines, run_python, start_python, wait_until, write

from rareflow.errors import ModelError, RunError
from rareflow.solvers import Runner, function, python
from rareflow.solvers.cache import store
from rareflow.solvers.cache.contents import contents_of
from rareflow.solvers.cache.store import Store

pytestmark = pytest.mark.slow

RUN = """
    import sys
    from support.solvers import call, column, evaluate
    from rareflow.solvers import python

    folder, count = sys.argv[1:]
    solver = python("solver.py", "f", vectorized=False, directory=folder)
    print(sum(column(evaluate(solver, call(list(range(int(count)))), store=folder + "/store"))))
"""
SOLVER = """
    import ctypes, os

    def f(x):
        with open(__file__ + ".log", "a") as log:
            print(x, file=log)
        if str(x) == os.environ.get("HANG_AT"):
            getattr(ctypes, os.environ["LIBRARY"])(None).sleep(600)
        return 2 * x
"""


@pytest.fixture
def run(tmp_path):
    write(tmp_path / "solver.py", SOLVER)
    return write(tmp_path / "run.py", RUN)


def stored_so_far(path):
    with contextlib.suppress(ModelError), contents_of(path) as contents:
        return sum(group.count for group in contents.groups)


@pytest.mark.parametrize("library", ["CDLL", "PyDLL"], ids=["waits", "holds the interpreter's lock"])
def test_the_one_file_holds_the_calls_of_a_killed_run(run, tmp_path, library):
    """The quick calls before one that hangs are committed, though no further call comes to prompt that."""
    killed = start_python(run, tmp_path, 10, HANG_AT="6", LIBRARY=library)
    try:
        wait_until(lambda: stored_so_far(tmp_path / "store") == 6)
    finally:
        killed.kill()
        killed.communicate()
    alone = (tmp_path / "store").read_bytes()
    for path in tmp_path.glob("store*"):
        path.unlink()
    (tmp_path / "store").write_bytes(alone)
    assert run_python(run, tmp_path, 10) == "90.0"
    assert "".join(lines(tmp_path / "solver.py.log")) == "01234566789"


@pytest.mark.parametrize(("seconds", "commits"), [(0, 1), (2000, 200)])
def test_slow_calls_are_committed_at_once_and_quick_ones_together(seconds, commits, tmp_path, monkeypatch):
    clock = itertools.count(step=seconds)
    monkeypatch.setattr(store, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(store, "COMMIT_SECONDS", 1000)
    path, batch = tmp_path / "store", call(list(range(200)))

    def commits_so_far():
        return int.from_bytes(path.read_bytes()[24:28])  # SQLite's file change counter

    with Runner(store=path) as runner:
        runner.seed(1)
        before = commits_so_far()
        runner.evaluate(function(math.sqrt, vectorized=False), batch)
        assert commits_so_far() - before == commits == stored_so_far(path)
        # A call that still waits is served all the same.
        runner.evaluate(function(math.sqrt, vectorized=False), batch)
        assert runner.reused == 200
        assert list(tmp_path.iterdir()) == [path]
    assert stored_so_far(path) == 200


def test_each_call_is_committed_if_the_standby_cannot_start(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "gone"))
    with Runner(store=tmp_path / "store") as runner:
        runner.evaluate(function(math.sqrt, vectorized=False), call([1.0, 2.0, 3.0]))
        assert stored_so_far(tmp_path / "store") == 3


def test_a_call_under_the_key_of_another_is_not_served(tmp_path):
    path, solver = tmp_path / "store", function(math.sqrt, vectorized=False)
    evaluate(solver, call([4.0]), store=path)
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript("UPDATE calls SET inputs = outputs")
    with pytest.raises(RunError, match="damaged"):
        evaluate(solver, call([4.0]), store=path)


def test_two_runs_share_a_new_store(run, tmp_path):
    runs = [start_python(run, tmp_path, 500) for _ in range(2)]
    assert [process.communicate() for process in runs] == [("249500.0\n", "")] * 2
    assert stored_so_far(tmp_path / "store") == 500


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
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA user_version = 3; CREATE TABLE t (a)")
    before = path.read_bytes()
    with pytest.raises(ModelError, match="format 3" if kind == "newer" else "not a rareflow store"):
        evaluate(function(math.sqrt), call([1.0]), store=path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
