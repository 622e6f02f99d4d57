"""`calls` is what the solver itself counted, whatever the method and however the run ends."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.solvers import Counter, essence, threshold_model

import rareflow as rf
from rareflow.estimators import METHODS

pytestmark = pytest.mark.slow


def rich_model(needs):
    """Two outputs in two named modes, a param that reaches the solver, and levels or time."""
    solver = Counter(lambda x, k, other: (k * x[:, 0] + 0.2 * other * x[:, 1], -x[:, 1]))
    m = rf.Model()
    x, k, other = m.random("x", rf.Normal(0, 1), size=2), m.param("k", 1.0), 1.0
    if needs == "levels":
        other = 0.5 ** m.level("l", 0, 2)
    if needs == "time":
        t = m.time("t", 0, 1, steps=4)
        other = m.process("F", t, rf.Normal(0, 1), corr=rf.exp(-(rf.lag(t) ** 2)))
    out = m.extern(solver)(x, k, other)
    m.failure(out[0] > m.param("limit", 2.5), name="first")
    m.failure(out[1] > 2.6, name="second")
    return m, solver


@pytest.mark.parametrize(
    ("method", "needs"),
    [*((name, entry.needs) for name, entry in METHODS.items()), ("auto", "levels"), ("auto", "time")],
)
def test_every_method_counts_as_the_solver_does_and_asks_once_for_a_sample(method, needs):
    model, solver = rich_model(needs)
    result = rf.estimate(model, method=method, cov=0.2, seed=1)
    assert result.status in ("converged", "approximate")
    assert result.calls == len(solver.samples)
    # The test of its batches asks twice for six samples.
    assert len(set(solver.samples)) + 6 >= 0.99 * result.calls
    assert "limit" in result.sensitivities and set(result.failure_modes) == {"first", "second"}


def raising(a, b):
    if (b > 2.2).any():
        raise ValueError("no convergence")
    return a


@pytest.mark.parametrize("budget", [20, 45, 60, 300, 530, 1500])
@pytest.mark.parametrize("method", ["auto", "form"])
def test_no_budget_is_overrun_by_sensitivities_or_by_the_search_for_bad_samples(method, budget):
    for model, solver in (rich_model(None), (threshold_model(counter := Counter(raising)), counter)):
        result = rf.estimate(model, method=method, max_calls=budget, on_error="safe", seed=1)
        assert result.calls == len(solver.samples) <= budget


def test_an_interrupted_batch_counts_as_far_as_it_got():
    answered = []

    def solver(a, b):
        if len(answered) == 300:
            raise KeyboardInterrupt
        answered.append(a)
        return a

    result = rf.estimate(threshold_model(solver, 1.0, vectorized=False), method="monte-carlo", seed=1)
    assert (result.calls, result.status) == (300, "budget")
    assert result.probability and "interrupted" in result.warnings[0]


def test_a_function_that_raises_gives_one_result_with_any_workers_and_on_resuming(tmp_path):
    counted = []

    def run(**keywords):
        counter = Counter(raising)
        result = rf.estimate(
            threshold_model(counter, thread_safe=True), on_error="safe", cov=0.2, seed=1, **keywords
        )
        counted.append(len(counter.samples))
        return essence(result)

    alone, store = run(), tmp_path / "calls.store"
    with ThreadPoolExecutor(2) as pool:
        assert run(executor=pool, workers=3) == alone
        assert run(executor=pool, workers=300, store=store) == alone
    assert counted == [alone["calls"]] * 3
    assert run(store=store) == alone
    assert counted[-1] < alone["calls"] / 2


@pytest.mark.parametrize("method", ["auto", "monte-carlo", "subset"])
def test_a_budget_ends_a_run_whose_samples_repeat(method):
    m, solver = rf.Model(), Counter(lambda x: x)
    m.failure(m.extern(solver)(m.random("x", rf.Bernoulli(p=0.5))) > 2)
    assert rf.estimate(m, method=method, max_calls=3000, seed=1).calls == len(solver.samples) <= 3000


def test_a_solver_that_ignores_time_is_asked_once_for_all_instants():
    m, solver = rf.Model(), Counter(lambda x: x)
    x, t = m.random("x", rf.Normal(0, 1)), m.time("t", 0, 1, steps=4)
    m.failure(m.extern(solver, check_batch=False)(x) + t > 2)
    result = rf.estimate(m, method="monte-carlo", cov=0.2, seed=1, sensitivities=False)
    assert result.calls == 5 * len(solver.samples) == 5 * len(set(solver.samples))


def test_an_argument_that_is_no_number_never_reaches_the_solver():
    def model(shift):
        m, solver = rf.Model(), Counter(lambda x: (np.nan_to_num(x), x))
        m.failure(m.extern(solver)(rf.sqrt(m.random("x", rf.Normal(shift, 1))))[1] > 2)
        return m, solver

    for shift in (1, -100):
        m, solver = model(shift)
        with pytest.raises(rf.RareflowError, match=r"sqrt\(x\) is not a number"):
            rf.estimate(m, seed=1)
        assert rf.estimate(m, on_error="safe", max_calls=600 if shift > 0 else 150, seed=1).failed_calls
        assert not np.isnan(np.frombuffer(b"".join(solver.samples))).any()
