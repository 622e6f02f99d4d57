"""A process runs one call of a Python solver at a time."""

import contextvars
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest
from support.solvers import call, column, evaluate, threshold_model, wait_until

import rareflow as rf
from rareflow.solvers import Runner, function

XS = [float(x) for x in range(24)]
STATE = {}


def stateful(x):
    """As a library that builds its model in globals, and then solves it."""
    STATE["x"] = x
    time.sleep(0.001)
    return STATE["x"]


def singly(solver, **settings):
    return function(solver, vectorized=False, **settings)


def on_threads(solver, xs):
    with ThreadPoolExecutor(4) as pool:
        return column(evaluate(singly(solver), call(xs), executor=pool))


def directly(solver, xs):
    return column(evaluate(singly(solver), call(xs)))


@pytest.mark.parametrize("run", [directly, on_threads])
def test_runs_of_different_solvers_take_turns_too(run):
    def other(x):
        return stateful(x)

    negatives = [-x for x in XS]
    with ThreadPoolExecutor(2) as users:
        assert list(users.map(run, [stateful, other], [XS, negatives])) == [XS, negatives]


def test_a_solver_that_waits_for_threads_of_its_own_keeps_its_turn():
    def solver(x):
        STATE["x"] = x
        with ThreadPoolExecutor(1) as own:
            own.submit(time.sleep, 0.06).result()
        return STATE["x"]

    with ThreadPoolExecutor(2) as users:
        assert list(users.map(directly, [solver] * 2, [[1.0, 2.0], [3.0, 4.0]])) == [[1, 2], [3, 4]]


def test_a_run_that_holds_a_pool_back_says_so_once():
    def estimate(solver_settings, **keywords):
        m = threshold_model(lambda a, b: stateful(a + b), 1.0, vectorized=False, **solver_settings)
        result = rf.estimate(m, method="monte-carlo", cov=0.5, max_calls=100, seed=1, **keywords)
        return result.probability, [warning for warning in result.warnings if "thread_safe=true" in warning]

    alone, said = estimate({})
    assert not said
    with ThreadPoolExecutor(4) as pool, ThreadPoolExecutor(1) as single:
        spread, said = estimate({}, executor=pool)
        assert spread == alone and len(said) == 1
        assert estimate({}, executor=single) == estimate({}, executor=pool, workers=1) == (alone, [])
        assert not estimate({"thread_safe": True}, executor=pool)[1]


def on_own_thread(work):
    values = []
    thread = threading.Thread(target=lambda: values.append(work()), daemon=True)
    thread.start()
    thread.join(60)
    return values[0]


def on_own_pool(work):
    pool = ThreadPoolExecutor(2)
    futures = [pool.submit(work) for _ in range(3)]
    first = futures[0].result(60)
    assert [future.result() for future in as_completed(futures, 60)] == [first] * 3
    pool.shutdown()
    return first


def with_own_context(work):
    values = queue.SimpleQueue()
    threading.Thread(target=contextvars.copy_context().run, args=[lambda: values.put(work())]).start()
    return values.get(timeout=60)


@pytest.mark.parametrize("outer", [directly, on_threads])
@pytest.mark.parametrize("start", [lambda work: work(), on_own_thread, on_own_pool, with_own_context])
@pytest.mark.parametrize("inner", [directly, on_threads])
def test_a_solver_may_itself_run_solvers_and_those_take_turns(outer, start, inner):
    def solver(x):
        return sum(start(lambda: inner(stateful, [x, x + 1, x + 2])))

    assert outer(solver, [0.0, 10.0, 20.0]) == [3, 33, 63]


def test_a_run_that_waits_for_its_turn_says_so_and_keeps_its_time_limit(caplog, monkeypatch):
    monkeypatch.setattr("rareflow.solvers.runner._LONG_WAIT_SECONDS", 0)
    entered, release = threading.Event(), queue.SimpleQueue()
    with ThreadPoolExecutor(1) as user:
        first = user.submit(directly, lambda x: entered.set() or release.get(), [1.0])
        entered.wait()
        try:
            result = rf.estimate(threshold_model(lambda a, b: a + b), max_seconds=2, seed=1)
        finally:
            release.put(2.0)
    assert (result.calls, first.result()) == (0, [2.0])
    assert caplog.text.count("thread_safe=true") == 1


def test_calls_that_wait_for_their_turn_are_dropped_when_the_run_ends():
    entered, release = [], threading.Event()

    def interrupt(count):
        if entered:
            raise KeyboardInterrupt

    with ThreadPoolExecutor(4) as pool:
        with pytest.raises(KeyboardInterrupt), Runner(executor=pool, on_time=interrupt) as runner:
            runner.evaluate(singly(lambda x: entered.append(x) or release.wait()), call(XS))
        # The three threads that waited are free again.
        free = threading.Barrier(3)
        futures = [pool.submit(free.wait, 60) for _ in range(3)]
        try:
            wait_until(lambda: all(future.done() for future in futures))
        finally:
            release.set()
    assert len(entered) == 1


def test_ctrl_c_in_a_call_frees_the_turn():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        directly(interrupted, [1.0])
    assert on_own_thread(lambda: directly(stateful, [1.0])) == [1.0]
