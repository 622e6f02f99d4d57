"""A vectorised solver whose values depend on their batch is refused, and honest ones go on working."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support.solvers import Counter, call, essence, rareflow, write

import rareflow as rf
from rareflow.errors import RunError
from rareflow.solvers.batch_dependence import examine

QUICK = {"method": "monte-carlo", "cov": 0.2, "seed": 1, "sensitivities": False}
CALLS_OF_THE_TEST = 12


def model(solver, output=None, **settings):
    m = rf.Model()
    out = m.extern(solver, **settings)(m.random("x", rf.Normal(0, 1)), m.random("v", rf.Normal(0, 1), size=3))
    m.failure((out if output is None else out[output]) > 1.5)
    return m


def right(x, v):
    return x + v.mean(axis=1)


def test_a_mean_over_the_batch_is_refused(tmp_path, capsys):
    write(tmp_path / "s.py", "import numpy as np\ndef f(x, v): return x + np.mean(v)")
    text = 'x ~ Normal(0, 1)\nv[3] ~ Normal(0, 1)\nextern f = python("s.py", "f"%s)\nfailure when f(x, v) > 2'
    code, _, errors = rareflow(capsys, "run", write(tmp_path / "m.rare", text % ""))
    assert code == 1 and "error[solver-batch]" in errors and "m.rare:3" in errors and "axis=1" in errors
    unchecked = write(tmp_path / "m.rare", text % ", check_batch=false")
    assert "solver-batch" not in rareflow(capsys, "run", unchecked, "--max-calls", 300)[2]


MIXERS = {
    "mean": lambda x, v: x + np.mean(v),
    "largest": lambda x, v: x + np.max(v),
    "norm": lambda x, v: x + np.linalg.norm(v),
    "length of the batch": lambda x, v: x + v.sum(axis=1) / len(v),
    "first sample": lambda x, v: x + v[0][0],
    "sorted": lambda x, v: x + np.sort(v, axis=0)[:, -1],
    "running sum": lambda x, v: x + np.cumsum(v, axis=0)[:, -1],
    "standardised": lambda x, v: (x - x.mean()) / x.std(),
    "one value for all": lambda x, v: np.full(len(x), v.mean()),
    "far from zero": lambda x, v: 1e9 + x + np.mean(v),
    "with fresh noise": lambda x, v: x + np.mean(v) + 0.005 * np.random.default_rng().normal(size=len(x)),
    "with the same noise": lambda x, v: x + np.mean(v) + 0.005 * np.random.default_rng(1).normal(size=len(x)),
    "flat near the origin": lambda x, v: np.maximum(x + 3 * np.mean(v) - 2.5, 0),
    "a flag": lambda x, v: 2.0 * (x + 3 * np.mean(v) > 4),
    "with failures": lambda x, v: np.where(x > 0.5, np.nan, x + np.mean(v)),
}


@pytest.mark.parametrize("name", MIXERS)
@pytest.mark.parametrize("method", ["auto", "form"])
def test_every_kind_of_mixing_is_refused_whatever_the_method(name, method):
    with pytest.raises(RunError, match="depends on the other samples of its batch"):
        rf.estimate(model(MIXERS[name]), method=method, on_error="safe", seed=1)


def test_a_mean_over_the_instants_or_over_a_field_is_refused():
    m = rf.Model()
    t = m.time("t", 0, 1, steps=8)
    m.failure(m.extern(lambda x, t: x + 3 * t[0])(m.random("x", rf.Normal(0, 1)), t) > 5)
    with pytest.raises(RunError, match="batch"):
        rf.estimate(m, seed=1)

    def over_space(axis):
        m = rf.Model()
        x = m.space("x", 0, 1, steps=4)
        field = m.field("Z", x, rf.Normal(0, 1), corr=rf.exp(-rf.lag(x)))
        m.failure(m.extern(lambda Z: Z([0.0])[:, 0] + Z([0.2, 0.7]).mean(axis=axis))(field) > 2)
        return m

    with pytest.raises(RunError, match="batch"):
        rf.estimate(over_space(None), **QUICK)
    assert not [text for text in rf.estimate(over_space(1), **QUICK).warnings if "batch" in text]


def two_calls(solver, second, **settings):
    m = rf.Model()
    x, y, v = (m.random(name, rf.Normal(0, 1), size=size) for name, size in zip("xyv", (None, None, 3)))
    f = m.extern(solver, **settings)
    m.failure(f(x, 0)[0] + second(f, x, y, v) > 2)
    return m


@pytest.mark.parametrize(
    ("solver", "second"),
    [
        (lambda x, case: x + case * x.mean(), lambda f, x, y, v: f(x, 1)[0]),
        (lambda x, case: x + np.mean(case), lambda f, x, y, v: f(x, y)[0]),
        (lambda x, case: x + np.mean(x) if x.ndim == 1 and case else x, lambda f, x, y, v: f(y, 2.5)[0]),
        (lambda x, case: x if x.ndim == 1 else x[:, 0] + x.mean(), lambda f, x, y, v: f(v, 0)[0]),
        (lambda x, case: (x, x + x.mean()), lambda f, x, y, v: f(y, 0)[1]),
    ],
    ids=["another constant", "a random argument", "both", "a vector", "another output"],
)
def test_mixing_in_a_later_call_of_the_solver_is_refused(solver, second):
    with pytest.raises(RunError, match="depends on the other samples of its batch"):
        rf.estimate(two_calls(solver, second), **QUICK)


@pytest.mark.parametrize(("case", "tests"), [(0, 1), (1, 2)])
def test_calls_that_differ_only_in_their_random_numbers_share_a_test(case, tests):
    checked, unchecked = (
        rf.estimate(
            two_calls(lambda x, case: x + case, lambda f, x, y, v: f(y, case)[0], check_batch=check), **QUICK
        )
        for check in (True, False)
    )
    assert checked.calls - unchecked.calls == tests * CALLS_OF_THE_TEST


def iterated(x, v, tolerance):
    target, value, iterations = right(x, v), np.zeros(len(x)), 0
    while np.abs(target - value).max() > tolerance:
        value, iterations = value + 0.3 * (target - value), iterations + 1
    return value, np.full(len(x), iterations)


def raising(x, v):
    if (x < -0.8).any():
        raise ValueError("no convergence")
    return right(x, v)


HARMLESS = {
    "last bits": lambda x, v: right(x, v) * (1 + len(x) % 5 * 2e-16),
    "single precision": lambda x, v: (100 + right(x, v)).astype("f4") * np.float32(1 + len(x) % 4 * 1e-7),
    "converged tightly": lambda x, v: iterated(x, v, 1e-10)[0],
    "raises for a fifth": raising,
    "NaN for a third": lambda x, v: np.where(x < -0.43, np.nan, right(x, v)),
    "the same for all": lambda x, v: np.full(len(x), 2.0),
    "squeezes": lambda x, v: np.squeeze(right(x, v)[:, None]),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_an_honest_solver_gets_the_same_result_and_no_warning(name):
    checked, unchecked = (
        rf.estimate(model(HARMLESS[name], check_batch=check), on_error="safe", **QUICK)
        for check in (True, False)
    )
    assert (checked.probability, checked.warnings) == (unchecked.probability, unchecked.warnings)
    assert checked.calls >= unchecked.calls + CALLS_OF_THE_TEST


def test_iterating_until_the_batch_has_converged_is_warned_of_and_only_for_outputs_that_are_read():
    result = rf.estimate(model(lambda x, v: iterated(x, v, 1e-3), output=0), **QUICK)
    assert result.status == "converged" and ["depend slightly" in text for text in result.warnings] == [True]
    with pytest.raises(RunError, match="batch"):
        rf.estimate(model(lambda x, v: iterated(x, v, 1e-3), output=1), **QUICK)


NOISES = {
    "normal": lambda rng, x: 0.3 * rng.standard_normal(len(x)),
    "in steps": lambda rng, x: rng.standard_normal((10, len(x))).sum(axis=0),
    "heavy-tailed": lambda rng, x: rng.standard_cauchy(len(x)),
    "rare shocks": lambda rng, x: 3.0 * (rng.random(len(x)) < 0.1),
    "shocks and hum": lambda rng, x: 3.0 * (rng.random(len(x)) < 0.1) + 1e-3 * rng.random(len(x)),
    "draws that follow the inputs": lambda rng, x: rng.poisson(np.exp(x)) + rng.standard_normal(len(x)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("anew", [False, True], ids=["seeded once", "seeded in each call"])
def test_noise_is_never_refused(name, anew):
    # A refusal has a chance of a few in a million, so one of these 700 tries once in about 500 runs.
    for seed in range(50):
        once = np.random.default_rng(seed)

        def ask(trial, seed=seed, once=once):
            x = trial.positional[0].values
            return (x + NOISES[name](np.random.default_rng(seed) if anew else once, x))[:, None]

        verdict = examine(call(np.random.default_rng(1000 + seed).normal(size=6).tolist()), ask, None, "f")
        assert verdict and (anew or verdict.warning is None)


def test_noise_that_repeats_in_each_call_is_warned_of():
    result = rf.estimate(model(lambda x, v: x + np.random.default_rng(3).standard_normal(len(x))), **QUICK)
    assert result.status == "converged" and "seed it once" in result.warnings[0]


def test_one_noise_for_the_whole_batch_is_warned_of():
    rng = np.random.default_rng(0)
    result = rf.estimate(model(lambda x, v: x + rng.standard_normal()), **QUICK)
    assert any("same noise to all samples" in warning for warning in result.warnings)


def test_a_stochastic_simulator_gets_the_right_probability(tmp_path, capsys):
    simulator = """
        import numpy as np
        rng = np.random.default_rng(5)
        def f(x): return x + 0.3 * rng.standard_normal(len(x))
    """
    write(tmp_path / "s.py", simulator)
    path = write(
        tmp_path / "m.rare", 'x ~ Normal(0, 1)\nextern f = python("s.py", "f")\nfailure when f(x) > 3'
    )
    code, output, _ = rareflow(capsys, "run", path, "--cov", 0.1, "--no-sensitivities", "--seed", 1, "--json")
    result = json.loads(output)
    assert code == 0 and not [text for text in result["warnings"] if "batch" in text]
    # Four standard errors.
    assert result["probability"] == pytest.approx(stats.norm.sf(3 / np.hypot(1, 0.3)), rel=4 * result["cov"])


@pytest.mark.parametrize("solve", [right, lambda x, v: iterated(x, v, 1e-3)[0]])
def test_its_calls_are_counted_and_the_same_with_workers_and_a_store(tmp_path, solve):
    made = []

    def run(**keywords):
        counter = Counter(solve)
        result = rf.estimate(model(counter, thread_safe=True), **QUICK, **keywords)
        made.append(len(counter.samples))
        return result.calls, result.warnings

    alone, store = run(), tmp_path / "calls.store"
    with ThreadPoolExecutor(2) as pool:
        assert run(executor=pool, workers=5, store=store) == alone
    assert run(store=store) == alone
    assert made == [alone[0], alone[0], 0]


def test_it_is_made_once_on_the_coarsest_level_and_once_for_a_sweep():
    def leveled(check):
        m = rf.Model()
        x, level = m.random("x", rf.Normal(0, 1)), m.level("l", 0, 2)
        solver = Counter(lambda x, level: x + 0.1 * 0.5**level)
        m.failure(m.extern(solver, check_batch=check)(x, level) > m.param("limit", 1.0))
        rf.sweep(m, "limit", [1.0, 1.5], cov=0.2, seed=1)
        return np.bincount([int(np.frombuffer(sample)[1]) for sample in solver.samples], minlength=3)

    assert (leveled(True) - leveled(False)).tolist() == [CALLS_OF_THE_TEST, 0, 0]


def test_it_is_made_once_for_a_sweep_of_an_argument():
    def swept(check):
        m, solver = rf.Model(), Counter(lambda x, shift: x + shift)
        x = m.random("x", rf.Normal(0, 1))
        m.failure(m.extern(solver, check_batch=check)(x, m.param("shift", 0.0)) > 1.5)
        rf.sweep(m, "shift", [0.0, 0.25, 0.5], cov=0.2, seed=1)
        return len(solver.samples)

    assert swept(True) - swept(False) == CALLS_OF_THE_TEST


def test_a_store_neither_takes_a_refused_solvers_values_nor_hides_its_fault(tmp_path):
    counter, store = Counter(MIXERS["mean"]), tmp_path / "calls.store"
    for _ in range(2):
        with pytest.raises(RunError, match="batch"):
            rf.estimate(model(counter), store=store, **QUICK)
        counter.samples.clear()
    unchecked = rf.estimate(model(counter, check_batch=False), store=store, **QUICK)
    assert len(counter.samples) == unchecked.calls
    assert essence(unchecked) == essence(rf.estimate(model(counter, check_batch=False), **QUICK))
    counter.samples.clear()
    with pytest.raises(RunError, match="batch"):
        rf.estimate(model(counter), store=store, **QUICK)


def test_a_solver_that_nearly_always_fails_is_said_to_be_untested():
    result = rf.estimate(model(lambda x, v: np.where(x > 2.2, x, np.nan)), on_error="fail", **QUICK)
    assert any("Too many calls" in text for text in result.warnings)


@pytest.mark.parametrize("setting", [{"thread_safe": True}, {"check_batch": False}, {"gradient": np.cos}])
def test_a_setting_that_a_finished_solver_would_ignore_is_refused(setting):
    with pytest.raises(rf.ModelError, match="has its own settings"):
        rf.Model().extern(rf.command("echo {x}"), **setting)
