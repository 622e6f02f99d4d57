"""Stores of every format serve their calls, and no migration loses one."""

import contextlib
import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support.solvers import call, column, evaluate, run_python, write

from rareflow.solvers import Runner, command
from rareflow.solvers.cache.contents import contents_of
from rareflow.solvers.cache.store import Layout, Store, StoredCalls


@pytest.mark.parametrize("version", [1, 2])
def test_a_sample_serves(version, sample, retired):
    store = sample(version)
    for _ in range(2):
        with Runner(store=store) as runner:
            assert runner.seed(1) == 42
            xs = [0.5, 1.5, 2.5][: version + 1]
            assert column(runner.evaluate(retired, call(x=xs, level=2))) == [2 * x for x in xs]
    with contextlib.closing(sqlite3.connect(store)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)
        assert database.execute("PRAGMA journal_mode").fetchone() == ("delete",)
    assert os.listdir(store.parent) == [store.name]


def test_an_old_call_gets_its_inputs_when_it_is_reused(sample, retired):
    store = sample(1)
    evaluate(retired, call(x=[1.5], level=2), store=store)
    with contents_of(store) as contents:
        (group,) = contents.groups
        assert list(contents.calls(group)) == [([2, 1.5], [3], 1)]
        assert list(contents.bare_calls()) == [([], [1], 1)]


def test_old_values_behind_a_bare_placeholder_are_doubted_whenever_they_serve(sample, retired):
    """The call at 0.5 was made under format 1 and has been reused since, and that at 1.5 has not."""
    store = sample(2)
    for x, doubted in [(1.5, True), (1.5, True), (0.5, True), (2.5, False)]:
        with Runner(store=store) as runner:
            runner.evaluate(retired, call(x=[x], level=2))
        assert ["when {x} wrote up to 24" in warning for warning in runner.warnings] == [True] * doubted


def test_old_values_behind_a_format_are_not_doubted(tmp_path):
    solver = command("retired-solver {x:.6e} {level}", directory=tmp_path)
    Store(tmp_path / "store").close()
    (key,) = Layout(solver.prepare().identity(), "", "level:integer[] x:real[]").keys(np.array([[2, 0.5]]))
    with contextlib.closing(sqlite3.connect(tmp_path / "store", isolation_level=None)) as database:
        database.execute("INSERT INTO evaluations VALUES (?, ?)", (key, np.float64(1).tobytes()))
    with Runner(store=tmp_path / "store") as runner:
        assert column(runner.evaluate(solver, call(x=[0.5], level=2))) == [1]
    assert not runner.warnings


def test_the_log_of_a_killed_run_is_taken_in(with_log, retired):
    assert column(evaluate(retired, call(x=[0.5, 1.5, 2.5], level=2), store=with_log)) == [1, 3, 5]
    assert os.listdir(with_log.parent) == [with_log.name]


def test_runs_may_migrate_at_the_same_time(with_log, retired):
    def run(_):
        return column(evaluate(retired, call(x=[0.5, 2.5], level=2), store=with_log))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(4))) == [[1, 5]] * 4


def test_an_old_call_serves_though_another_run_moves_it_between_two_queries(sample, retired, monkeypatch):
    store, select, wanted = sample(1), Store._select, call(x=[0.5], level=2)

    def overtaken(self, *query):
        rows = list(select(self, *query))
        monkeypatch.setattr(Store, "_select", select)
        evaluate(retired, wanted, store=store)
        return rows

    monkeypatch.setattr(Store, "_select", overtaken)
    assert column(evaluate(retired, wanted, store=store)) == [1]


# Migrates copies of a folder's store, and dies in each: before statement n, or on writing past 3n kilobytes.
DIE_IN_TURN = """
    import itertools, os, resource, shutil, signal, sqlite3, sys
    from pathlib import Path
    from rareflow.solvers.cache.store import Store

    def at_statement(n, connect=sqlite3.connect):
        count = itertools.count()
        def traced(*words, **settings):
            database = connect(*words, **settings)
            database.set_trace_callback(lambda _: next(count) == n and os._exit(9))
            return database
        sqlite3.connect = traced

    def at_write(n):
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (3072 * n,) * 2)

    store, how = Path(sys.argv[1]), globals()[sys.argv[2]]
    for n in itertools.count():
        copy = shutil.copytree(store.parent, f"{store.parent}{n}") + "/" + store.name
        if not os.fork():
            how(n)
            Store(Path(copy))
            os._exit(0)
        if not os.wait()[1]:
            break
        print(copy)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("how", ["at_statement", "at_write"])
def test_an_interrupted_migration_loses_nothing(how, with_log, retired, tmp_path):
    stores = run_python(write(tmp_path / "die.py", DIE_IN_TURN), with_log, how).splitlines()
    assert len(stores) > 10
    for store in map(Path, stores):
        before = {path: path.read_bytes() for path in store.parent.iterdir()}
        with contents_of(store) as contents:
            assert (contents.format, contents.bare_count) == (1, 3)
        assert {path: path.read_bytes() for path in store.parent.iterdir()} == before
        assert column(evaluate(retired, call(x=[0.5, 1.5, 2.5], level=2), store=store)) == [1, 3, 5]


def test_another_kind_of_call_is_kept_apart(tmp_path):
    store, rows = Store(tmp_path / "store"), np.arange(1)
    for kind, outputs in [("value", [[6.0]]), ("gradient", [[3.0, 2.0]])]:
        layout = Layout(b"product", "f", "0:real[] 1:real[]", kind=kind)
        calls = StoredCalls(store, layout, np.array([[2.0, 3.0]]), pytest.fail)
        assert not calls.read(rows)[0].size
        calls.write(rows, np.array(outputs))
        assert calls.read(rows)[1].tolist() == outputs
    store.commit()
    store.close()
    with contents_of(tmp_path / "store") as contents:
        kinds = [(group.solver, group.kind, group.outputs) for group in contents.groups]
    assert kinds == [(1, "value", 1), (1, "gradient", 2)]
