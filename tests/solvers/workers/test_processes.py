"""Worker processes of our own, whether they are forked or started afresh."""

import os
import signal
import socket
import sys
import time

import numpy as np
import pytest
from support.solvers import all_ended, call, column, evaluate, lines, start_python, wait_until, write

import rareflow as rf
from rareflow.errors import RunError
from rareflow.solvers import Runner, function, python, system
from rareflow.solvers.workers import launching

pytestmark = pytest.mark.slow

forks = pytest.mark.skipif(not launching.CAN_FORK, reason="needs a system that can fork")


@pytest.fixture(params=[pytest.param(True, marks=forks, id="forked"), pytest.param(False, id="afresh")])
def either_way(request, monkeypatch):
    monkeypatch.setattr(launching, "CAN_FORK", request.param)
    return request.param


def ask(runner, question, count=2):
    """One answer from each worker, as each is handed a task before any is handed a second."""
    return column(runner.evaluate(function(lambda x: question(), vectorized=False), call([0.0] * count)))


@forks
def test_workers_are_forks_of_one_server_that_has_imported_little():
    with Runner(workers=8) as runner:
        pids, parents = ask(runner, os.getpid, 8), set(ask(runner, os.getppid, 8))
        assert ask(runner, lambda: len({"scipy", "sympy", "lark"} & set(sys.modules))) == [0, 0]
    assert len(set(pids)) == 8 and len(parents) == 1 and os.getpid() not in parents
    assert all_ended([*pids, *parents])


@forks
def test_a_fork_has_nothing_left_to_import_but_the_solver(tmp_path, monkeypatch, capfd):
    """Whatever it has, each of 32 workers pays for."""
    write(tmp_path / "same.py", "import os\nos.write(2, b'forked')\ndef f(x): return x")
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    evaluate(python("same.py", "f", directory=tmp_path), call([1.0]), workers=2)
    before, after = capfd.readouterr().err.split("forked")
    assert "numpy" in before and after == ""


@forks
def test_forks_draw_noise_of_their_own(tmp_path):
    """A field makes the server import the compiler, and with it NumPy's global generator."""
    log = tmp_path / "draws"
    solver = f"""
        import random, sys
        warm = "rareflow.compiler" in sys.modules
        import numpy as np
        with open({str(log)!r}, "a") as log:
            draws = np.random.rand(), random.random(), np.random.default_rng().random()
            log.write(" ".join(map(str, [*draws, warm, ""])))
        def f(field): return field(np.zeros(1))[:, 0]
    """
    write(tmp_path / "noisy.py", solver)
    model = """
        space x in [0, 1], steps=4
        F(x) ~ Field(Normal(0, 1), corr=exp(-lag(x)^2))
        extern f = python("noisy.py", "f")
        failure when f(F) > 1
    """
    rf.estimate(rf.load(write(tmp_path / "m.rare", model)), method="monte-carlo", cov=0.3, workers=3, seed=1)
    assert lines(log).count("True") == 3 and len(set(lines(log)) - {"True"}) == 9


def test_a_script_needs_no_guard_and_its_solver_may_run_rareflow(tmp_path, either_way):
    write(tmp_path / "site" / "sitecustomize.py", "print('hello', end=' ')")
    script = f"""
        import rareflow as rf
        from rareflow.solvers import function
        from rareflow.solvers.workers import launching
        from support.solvers import call, column, evaluate

        launching.CAN_FORK = {either_way}

        def beta(limit):
            print("from the solver")
            m = rf.Model()
            m.failure(m.extern(lambda x: x)(m.random("x", rf.Normal(0, 1))) > limit)
            return rf.estimate(m, method="form", workers=2, seed=1).beta

        (found,) = column(evaluate(function(beta, vectorized=False), call([2.5]), workers=2))
        print(round(found, 3))
    """
    paths = os.pathsep.join([str(tmp_path / "site"), *sys.path])
    process = start_python(write(tmp_path / "run.py", script), PYTHONPATH=paths)
    assert process.communicate() == ("hello 2.5\n", "from the solver\n")


def has_threads(pid):
    """A process is a zombie as soon as its first thread ends, but its files are open until the last does."""
    psutil = pytest.importorskip("psutil")
    try:
        return not all_ended([pid]) or psutil.Process(int(pid)).num_threads() > 1
    except psutil.NoSuchProcess:
        return False


def test_a_worker_that_died_while_idle_is_not_held_against_a_sample(tmp_path, either_way):
    marker = tmp_path / "died"

    def dies_once(x):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return x

    with Runner(workers=3) as runner:
        pids = ask(runner, os.getpid, 3)
        for pid in pids:
            os.kill(int(pid), signal.SIGKILL)
        wait_until(lambda: not any(map(has_threads, pids)))
        assert column(runner.evaluate(function(dies_once, vectorized=False), call([1.0]))) == [1.0]
    assert marker.exists()


@forks
def test_the_run_survives_its_server():
    with Runner(workers=3) as runner:
        pids, (server, *_) = ask(runner, os.getpid, 3), ask(runner, os.getppid)
        os.kill(int(server), signal.SIGKILL)
        slow = function(lambda x: time.sleep(0.7) or x, vectorized=False)
        assert column(runner.evaluate(slow, call([1.0, 2.0, 3.0]))) == [1, 2, 3]
    wait_until(lambda: all_ended(pids))


@forks
def test_a_death_is_noticed_though_the_solver_has_forked(tmp_path):
    log = tmp_path / "pids"

    def solver(x):
        if pid := os.fork():
            with log.open("a") as file:
                print(pid, file=file)
            os._exit(1)
        time.sleep(600)

    outcome = evaluate(function(solver, vectorized=False), call([1.0]), workers=2)
    assert outcome.errors[0].code == "solver-crashed" and len(lines(log)) == 2
    wait_until(lambda: all_ended(lines(log)))


@forks
def test_kill_9_ends_a_worker_that_never_lets_go_of_the_interpreter(tmp_path):
    log = tmp_path / "pids"
    script = f"""
        import ctypes, os
        from support.solvers import call, evaluate
        from rareflow.solvers import function

        def solver(x):
            with open({str(log)!r}, "a") as log:
                log.write(f"{{os.getpid()}} {{os.getppid()}} ")
            ctypes.PyDLL(None).sleep(120)

        evaluate(function(solver, vectorized=False), call([1.0, 2.0]), workers=2)
    """
    with start_python(write(tmp_path / "run.py", script)) as process:
        wait_until(lambda: len(lines(log)) == 4)
        process.kill()
    wait_until(lambda: all_ended(lines(log)))


def test_workers_that_cannot_start_stop_the_run(tmp_path, monkeypatch, either_way):
    write(tmp_path / "numpy.py", "raise SystemExit(1)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(RunError, match="die as they start"):
        evaluate(function(abs), call([1.0, 2.0]), workers=2)


def test_large_batches_slow_calls_and_errors_travel(tmp_path, either_way):
    write(tmp_path / "empty.py", "")
    xs = np.arange(400_000.0).tolist()
    socket.setdefaulttimeout(0.01)
    try:
        with Runner(workers=2) as runner:
            assert column(runner.evaluate(function(lambda x: time.sleep(0.1) or x), call(xs))) == xs
            with pytest.raises(rf.ModelError, match="defines no function"):
                runner.evaluate(python("empty.py", "f", directory=tmp_path), call([1.0]))
    finally:
        socket.setdefaulttimeout(None)


@pytest.mark.parametrize(
    ("cores", "given", "expected"),
    [
        (64, {}, [8, 8, 8]),
        (2, {}, [1, 1, 1]),
        (64, {"MKL_NUM_THREADS": "3"}, [8, 8, 3]),
        (64, {"OMP_NUM_THREADS": "3"}, [3, 0, 0]),
    ],
)
def test_eight_workers_share_the_cores_unless_the_user_says_otherwise(monkeypatch, cores, given, expected):
    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
    monkeypatch.setattr(system, "cores", lambda: cores)
    for name in names:
        monkeypatch.delenv(name, raising=False)
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    solver = function(lambda x: [int(os.environ.get(name, 0)) for name in names], vectorized=False)
    assert evaluate(solver, call([0.0]), workers=8).values.tolist() == [expected]
    assert {name: os.environ[name] for name in names if name in os.environ} == given


@pytest.mark.skipif(sys.platform != "linux" or system.cores() < 2, reason="counts threads in /proc")
def test_blas_obeys_the_cap(monkeypatch):
    def native_threads(x):
        import threading

        np.ones((600, 600)) @ np.ones((600, 600))
        return len(os.listdir("/proc/self/task")) - threading.active_count()

    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)
    solver, workers = function(native_threads, vectorized=False), system.cores()
    assert column(evaluate(solver, call([0.0]), workers=workers)) == [0]
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert column(evaluate(solver, call([0.0]), workers=workers)) == [1]
