import importlib.util
import os
import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from support.solvers import (
    Slope,
    all_ended,
    call,
    column,
    essence,
    evaluate,
    lines,
    start_python,
    threshold_model,
    wait_until,
    write,
)

import rareflow as rf
from rareflow.errors import ModelError, RunError
from rareflow.solvers import Runner, command, function, python

pytestmark = pytest.mark.slow

XS = np.linspace(0, 1, 20).tolist()


def dies_once(marker):
    def solver(x):
        if x == XS[7] and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return 3 * x

    return function(solver, vectorized=False)


def estimate_with_a_death(marker, **keywords):
    """Unless the marker exists, a worker is killed in mid-run."""

    def solver(a, b):
        if (a > 3).any() and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return a + 0.1 * b * b

    return essence(rf.estimate(threshold_model(solver, 4.0, thread_safe=True), cov=0.2, seed=1, **keywords))


def test_two_workers_or_an_executor_give_the_result_of_one(tmp_path):
    spread = estimate_with_a_death(tmp_path / "died", workers=2)
    assert (tmp_path / "died").exists()
    assert estimate_with_a_death(tmp_path / "died") == spread
    with ThreadPoolExecutor(3) as pool:
        assert estimate_with_a_death(tmp_path / "died", executor=pool) == spread


def check_workers_need_no_disk(runner, tmp_path, monkeypatch):
    """Each solver is read in this process, and its files are gone before any worker is asked."""
    home = tmp_path / "home"
    write(home / "helper.py", f"k = 2  # {'large ' * 5000}")
    write(home / "solver.py", "import helper\ndef f(x): return helper.k * x")
    write(home / "deck", "{x}")
    write(home / "solve", "#!/bin/sh\ncat deck")
    spec = importlib.util.spec_from_file_location("own", write(home / "own.py", "def f(x): return 4 * x"))
    own = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(own)
    monkeypatch.setitem(sys.modules, "own", own)
    factors = {
        python("solver.py", "f", directory=home): 2,
        command("./solve", template="deck", directory=home): 1,
        function(own.f): 4,
    }
    jobs = {solver: solver.prepare() for solver in factors}
    for solver in factors:
        monkeypatch.setattr(type(solver), "prepare", lambda self: jobs[self])
    shutil.rmtree(home)
    for solver, factor in factors.items():
        assert column(runner.evaluate(solver, call(x=XS))) == [factor * x for x in XS]


def test_local_processes(tmp_path, monkeypatch):
    with Runner(workers=2) as runner:
        pids = set(column(runner.evaluate(function(lambda x: os.getpid(), vectorized=False), call(XS))))
        assert len(pids - {os.getpid()}) == 2
        field = function(lambda x, field: field(np.ones(1)))
        assert column(runner.evaluate(field, call(XS, Slope(XS)))) == XS

        outcome = runner.evaluate(dies_once(tmp_path / "died"), call(XS))
        assert (column(outcome), outcome.fresh) == ([3 * x for x in XS], 20)
        assert (tmp_path / "died").exists()

        outcome = runner.evaluate(function(lambda x: x or os._exit(1), vectorized=False), call(XS))
        assert list(outcome.errors) == [0] and "ended its worker" in str(outcome.errors[0])
        check_workers_need_no_disk(runner, tmp_path, monkeypatch)
    assert all_ended(pids)


def test_a_dask_cluster(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        spread = estimate_with_a_death(tmp_path / "died", scheduler=cluster.scheduler_address, workers=2)
        assert (tmp_path / "died").exists()
        assert estimate_with_a_death(tmp_path / "died") == spread

        # Equal rows are separate calls, and a fatal failure ends the program on the other worker.
        client.wait_for_workers(2)
        log = tmp_path / "pids"
        write(tmp_path / "count", f"#!/bin/sh\necho $$ >> '{log}'; echo $1")
        evaluate(command("./count {x}", directory=tmp_path), call(x=[1.0] * 5), executor=client)
        assert len(lines(log)) == 5
        log.unlink()
        script = (
            f"[ $1 = 1 ] && echo $$ > '{log}' && exec sleep 600\nuntil [ -s '{log}' ]; do sleep 0.02; done"
        )
        write(tmp_path / "hang", f"#!/bin/sh\n{script}")
        with Runner(scheduler=cluster.scheduler_address) as runner, pytest.raises(RunError, match="nothing"):
            runner.evaluate(command("./hang {x}", directory=tmp_path), call(x=[1, 2]), fatal=lambda row: True)
        wait_until(lambda: all_ended(lines(log)))

        with Runner(executor=client) as runner:
            check_workers_need_no_disk(runner, tmp_path, monkeypatch)
        assert client.submit(abs, -1).result() == 1


def test_an_executor_needs_only_submit_and_result_and_all_of_its_workers_are_used():
    everyone = threading.Barrier(32, timeout=60)
    solver = function(lambda x: x + 0 * everyone.wait(), vectorized=False, thread_safe=True)
    threads = []
    with ThreadPoolExecutor(32) as pool:
        bare = SimpleNamespace(submit=lambda *task: SimpleNamespace(result=pool.submit(*task).result))
        outcome = evaluate(
            solver,
            call(list(range(64))),
            executor=bare,
            on_time=lambda count: threads.extend([threading.get_ident()] * count),
        )
    assert column(outcome) == list(range(64))
    assert threads == [threading.get_ident()] * 64


def test_errors_of_the_workers_themselves():
    lock = threading.Lock()
    with pytest.raises(ModelError, match="cannot be sent"):
        evaluate(function(lambda x: lock and x), call([1.0]), workers=2)
    with ThreadPoolExecutor(1) as finished:
        pass
    with pytest.raises(RunError, match="workers cannot go on"):
        evaluate(function(time.sleep), call([1.0]), executor=finished)


@pytest.mark.parametrize(
    ("kind", "workers", "how"),
    [
        ("command", 1, signal.SIGINT),
        ("command", 2, signal.SIGINT),
        ("command", 2, signal.SIGKILL),
        ("function", 2, signal.SIGINT),
        ("function", 2, signal.SIGKILL),
    ],
)
def test_an_interrupted_run_leaves_no_process(tmp_path, scratch, kind, workers, how):
    log = tmp_path / "pids"
    write(tmp_path / "hang", f"#!/bin/sh\nsleep 600 &\necho $$ $! >> '{log}'\nwait")
    script = f"""
        import signal, subprocess
        from support.solvers import call, evaluate
        from rareflow.solvers import command, function

        signal.signal(signal.SIGINT, signal.default_int_handler)
        hang = {str(tmp_path / "hang")!r}
        solvers = dict(command=command(repr(hang)), function=function(lambda x: subprocess.call(hang)))
        try:
            evaluate(solvers["{kind}"], call(x=[1.0] * 9), workers={workers})
        except KeyboardInterrupt:
            print("interrupted")
    """
    process = start_python(write(tmp_path / "run.py", script))
    wait_until(lambda: len(lines(log)) == 2 * workers)
    if how == signal.SIGKILL:
        time.sleep(0.2)  # The watchdog hears of a program just after its start, a gap that the manual states.
    process.send_signal(how)
    output = process.communicate()
    assert how == signal.SIGKILL or output == ("interrupted\n", "")
    wait_until(lambda: all_ended(lines(log)))
    assert how == signal.SIGKILL or not list(scratch.iterdir())
