"""Runs on a surrogate, as users make them."""

import json
import logging
import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats
from support.agreement import assert_derivative
from support.calibration import deviation
from support.closed_forms import Phi

import rareflow as rf

pytestmark = pytest.mark.slow

# The logarithm of the stress, load / area / width, is normal with this mean and standard deviation.
MEAN, STD = math.log(10 / 2), math.hypot(0.25, 0.1)
LIMIT = 12.5


def exceeds(limit, area=2.0, median=10.0):
    return Phi((math.log(median / area) - math.log(limit)) / STD)


def stress(load, width, area):
    return load / area / width


def bar(solver=stress, median=10.0, **settings):
    model = rf.Model()
    load = model.random("load", rf.LogNormal(median=median, sigma_log=0.25))
    width = model.random("width", rf.LogNormal(median=1, sigma_log=0.1))
    extern = model.extern(solver, "stress", **{"seconds": 60} | settings)
    model.failure(extern(load, width, model.param("area", 2.0)) > model.param("limit", LIMIT))
    return model


def normals(size):
    model = rf.Model()
    return model, model.random("x", rf.Normal(0, 1), size=size)


def counting(batches):
    def solver(load, width, area):
        batches.append(len(load))
        return stress(load, width, area)

    return solver


def estimate(model, **keywords):
    return rf.estimate(model, **{"seed": 1, "sensitivities": False} | keywords)


def assert_learnt(result, truth, most_calls):
    assert (result.status, result.method, result.surrogate["handed_over"]) == (
        "converged",
        "surrogate",
        False,
    )
    assert deviation(result, truth) < 4
    assert result.calls <= most_calls


@pytest.fixture(scope="module")
def whole():
    batches = []
    return rf.estimate(bar(counting(batches)), seed=1), batches


# --- The result


def test_a_smooth_solver_takes_few_calls_and_each_is_booked(whole):
    result, batches = whole
    assert_learnt(result, exceeds(LIMIT), 200)
    assert (
        result.calls == sum(batches) == sum(result.surrogate[key] for key in ("learning", "search", "audit"))
    )
    assert min(result.surrogate["search"], result.surrogate["audit"]) >= 16
    assert "radius of 0.6" in " ".join(result.checks)
    assert f"{result.surrogate['audit']} to audit" in repr(result)


@pytest.mark.parametrize(("name", "value"), [("limit", LIMIT), ("area", 2.0), ("load.median", 10.0)])
def test_sensitivities_outside_the_solver_inside_it_and_of_an_input(whole, name, value):
    def probability(value):
        return exceeds(**{"limit": LIMIT} | {name.removeprefix("load."): value})

    truth = (probability(1.0001 * value) - probability(0.9999 * value)) / (0.0002 * value)
    entry = whole[0].sensitivities[name]
    assert_derivative(whole[0], name, truth)
    assert entry.elasticity_error < 0.06 * abs(entry.elasticity)


def test_the_audit_is_saved_plotted_and_reported(whole, tmp_path):
    whole[0].save(tmp_path / "bar.json")
    loaded = rf.load_result(tmp_path / "bar.json")
    assert loaded == whole[0]
    predicted, true = np.hstack([line.get_data() for line in loaded.plot_surrogate().axes[0].lines[1:]])
    assert len(true) >= 16
    assert true == pytest.approx(predicted, abs=0.01)
    loaded.report(tmp_path / "bar.html")
    assert "Predicted against true margins" in (tmp_path / "bar.html").read_text()


def test_without_a_surrogate_the_key_is_null_and_there_is_no_plot():
    result = estimate(bar(seconds=0.01), cov=0.3)
    assert json.loads(json.dumps(result.to_dict()))["surrogate"] is None
    with pytest.raises(rf.ModelError, match="no audit of a surrogate"):
        result.plot_surrogate()


# --- The choice


PROGRAM = 'x ~ Normal(0, 1)\nextern f = command("echo {{x}}"{})\nfailure when f(x=x) > 3'
SERVER = 'x ~ Normal(0, 1)\nextern f = umbridge("http://localhost:1", "f"{})\nfailure when f(x) > 3'


@pytest.mark.parametrize(
    ("model", "options", "method", "reason"),
    [
        (lambda: rf.parse(PROGRAM.format("")), {}, "surrogate", "'f' is a program or a server"),
        (lambda: rf.parse(SERVER.format("")), {}, "surrogate", "'f' is a program or a server"),
        (lambda: rf.parse(PROGRAM.format(", seconds=0.01")), {}, "auto", "takes 0.01 s"),
        (lambda: rf.parse(SERVER.format(", seconds=0")), {"batch": 4}, "auto", "takes 0 s"),
        (lambda: rf.parse(PROGRAM.format("")), {"surrogate": False}, "auto", "surrogate=false"),
        (lambda: rf.parse("time t in [0, 1]\n" + PROGRAM.format("") + " - t"), {}, "auto", "depends on time"),
        (lambda: bar(seconds=None), {}, "auto", "no seconds="),
        (lambda: bar(seconds=0.05), {}, "surrogate", "takes 0.05 s"),
        (lambda: bar(seconds=0.001), {"surrogate": True}, "surrogate", "surrogate=true"),
    ],
)
def test_explain_says_whether_a_solver_is_learnt_and_why(model, options, method, reason):
    text = rf.explain(model(), options=options)
    assert f"Method: {method}\n" in text
    assert reason in text


@pytest.mark.parametrize(
    ("text", "keywords", "words"),
    [
        ("x ~ Normal(0, 1)\nfailure when x > 3", {"method": "surrogate"}, "needs a model with an extern"),
        ("x ~ Normal(0, 1)\nfailure when x > 3", {"options": {"surrogate": True}}, "calls no solver"),
        ("time t in [0, 1]\n" + PROGRAM.format("") + " - t", {"method": "surrogate"}, "depends on time"),
        (PROGRAM.format(""), {"options": {"reuse": True}}, "calls of a store"),
        (PROGRAM.format(""), {"options": {"batch": 0}}, "whole number"),
        (PROGRAM.format(", seconds=-1"), {}, "'seconds' must be"),
        (PROGRAM.format(', seconds="60"'), {}, "'seconds' must be"),
    ],
)
def test_what_cannot_be_learnt_is_refused_with_the_reason(text, keywords, words):
    with pytest.raises(rf.ModelError, match=words):
        rf.explain(rf.parse(text), **keywords)


def test_the_forecast_names_the_setting_if_a_function_proves_slow(caplog):
    def slow(load, width, area):
        time.sleep(0.06)
        return stress(load, width, area)

    with caplog.at_level(logging.WARNING, "rareflow"):
        estimate(bar(slow, seconds=None, vectorized=False), max_calls=25)
    assert "Declare the extern with seconds=" in caplog.text


# --- Batches, workers and the store


def wavy(x):
    return 3.3 - x[:, 0] + 0.5 * np.sin(2 * x[:, 1])


def test_rounds_of_learning_are_as_wide_as_asked_and_few():
    batches, (model, x) = [], normals(2)
    solver = model.extern(lambda x: (batches.append(len(x)), wavy(x))[1], seconds=60, check_batch=False)
    model.failure(solver(x) < 0)
    result = estimate(model, options={"batch": 32})
    truth = integrate.quad(lambda y: stats.norm.pdf(y) * Phi(-3.3 - 0.5 * math.sin(2 * y)), -8, 8)[0]
    assert_learnt(result, truth, 300)
    assert result.surrogate["rounds"] <= 8
    assert result.surrogate["learning"] % 32 == 0
    assert sum(batches) == result.calls


def test_a_seed_gives_one_result_on_any_number_of_workers():
    model = bar(vectorized=False, thread_safe=True)
    with ThreadPoolExecutor(5) as threads:
        alone, together = estimate(model), estimate(model, executor=threads, workers=5)
    assert (alone.probability, alone.surrogate) == (together.probability, together.surrogate)


def test_a_store_resumes_a_run_and_on_request_serves_another_question(tmp_path):
    (tmp_path / "bar.py").write_text("def stress(load, width, area):\n    return load / area / width\n")

    def run(median=10.0, **keywords):
        model = bar(rf.python(tmp_path / "bar.py", "stress", seconds=60), median, seconds=None)
        return estimate(model, **{"store": tmp_path / "calls"} | keywords)

    assert run(max_calls=60).status == "budget"
    resumed, unbroken = run(), run(store=None)
    assert (resumed.probability, resumed.calls) == (unbroken.probability, unbroken.calls)
    assert "came from the store" in resumed.checks[-1]
    assert_learnt(run(set={"limit": 12.0}, seed=2, options={"reuse": True}), exceeds(12.0), 55)
    assert_learnt(run(median=10.5, seed=3, options={"reuse": True}), exceeds(LIMIT, median=10.5), 55)


@pytest.mark.parametrize("budget", [1, 20, 40, 100, 115])
def test_a_budget_holds_and_an_unaudited_guess_has_no_interval(budget):
    result = estimate(bar(), max_calls=budget)
    assert result.calls <= budget
    assert result.interval[0] <= exceeds(LIMIT) * 1.1 and exceeds(LIMIT) / 1.1 <= result.interval[1]
    if not result.surrogate["audit"]:
        assert (result.status, result.interval) == ("budget", (0, 1))


def test_a_search_that_the_budget_cuts_short_leaves_the_interval_open_above():
    result = estimate(bar(), max_calls=80)
    assert (result.status, result.interval[1]) == ("budget", 1)
    assert "no room for the whole search" in " ".join(result.warnings)
    assert result.calls > 50
    assert deviation(result, exceeds(LIMIT)) < 4


def test_options_of_learning_are_not_ignored_for_want_of_seconds():
    with pytest.raises(rf.ModelError, match="seconds=60"):
        estimate(bar(seconds=None), options={"batch": 32})


# --- One surrogate for everything


def test_a_sweep_over_a_threshold_pays_little_more_than_an_audit_for_each_point():
    limits = [13.0, 12.0, 11.0]
    first, *later = swept = rf.sweep(bar(), "limit", limits, seed=1)
    for limit, result in zip(limits, swept):
        assert_learnt(result, exceeds(limit), 200 if result is first else 30)
    assert len(later) == 2


def test_a_sweep_over_an_argument_learns_that_too():
    areas = [2.0, 2.1, 2.6]
    for area, result in zip(areas, rf.sweep(bar(), "area", areas, seed=1)):
        assert_learnt(result, exceeds(LIMIT, area), 250)


@pytest.mark.parametrize(
    ("name", "most_calls"), [("limit", 230), pytest.param("area", 600, marks=pytest.mark.thorough)]
)
def test_solve(name, most_calls):
    solution = rf.solve(bar(), name, beta=3.8, seed=1, sensitivities=False)
    truth = math.exp(MEAN + 3.8 * STD) * (1 if name == "limit" else 2 / LIMIT)
    assert abs(solution.value - truth) < solution.interval[1] - solution.interval[0]
    assert solution.result.calls <= most_calls


def test_modes_of_several_outputs_beside_a_strength_that_the_solver_never_sees():
    model, x = normals(2)
    strength = model.random("strength", rf.Normal(5, 1))
    # The last output is not read, and so need not be smooth.
    answers = model.extern(
        lambda x: np.column_stack([x[:, 0], 1e6 * np.exp(x[:, 1]), x[:, 0] > 0]), seconds=9
    )(x)
    model.failure(answers[0] > strength, "first")
    model.failure(answers[1] > 1e6 * math.exp(3.6), "second")
    result, truths = estimate(model), {"first": Phi(-5 / 2**0.5), "second": Phi(-3.6)}
    assert_learnt(result, sum(truths.values()), 200)
    for name, truth in truths.items():
        assert result.failure_modes[name] == pytest.approx(truth, rel=0.12)


@pytest.mark.parametrize("seen", ["an output", "an input"])
def test_evidence(seen):
    """The sum has the prior N(0, 2). A measurement of it, or of x[0], has the variance 1."""
    model, x = normals(2)
    total = model.extern(lambda x: x.sum(axis=1), seconds=60)(x)
    model.observe(1.0, rf.Normal(total if seen == "an output" else x[0], 1))
    model.failure(total > 4.2)
    mean, variance = (2 / 3, 2 / 3) if seen == "an output" else (1 / 2, 3 / 2)
    result = estimate(model)
    assert_learnt(result, Phi((mean - 4.2) / variance**0.5), 420)
    assert result.prior_probability == pytest.approx(Phi(-4.2 / 2**0.5), rel=0.12)


@pytest.mark.parametrize("form", ["twice", "in a sum", "in a chain", "by a whole constant"])
def test_a_solver_that_is_called_more_than_once(form):
    model, x = normals(2)
    grow, log = model.extern(lambda x, k=1: k * np.exp(x / 4), seconds=60), model.extern(np.log, seconds=60)
    margin = {
        "twice": lambda: rf.log(grow(x[0]) / grow(x[1])),
        "in a sum": lambda: rf.sum(rf.log(grow(x[i])) for i in range(2)),
        "in a chain": lambda: log(grow(x[0] + x[1])),
        "by a whole constant": lambda: rf.log(grow(x[0], 2) * grow(x[1], 3) / 6),
    }[form]()
    model.failure(margin > 1.2)
    assert_learnt(estimate(model), Phi(-4.8 / 2**0.5), 300)


def test_a_field_as_an_argument():
    model = rf.Model()
    place = model.space("place", 0, 1)
    field = model.field("field", [place], rf.Normal(0, 1), corr=rf.exp(-(rf.lag(place) ** 2)))
    model.failure(model.extern(lambda field: field([0.2, 0.7]).sum(axis=1), seconds=60)(field) > 6)
    assert_learnt(estimate(model), Phi(-6 / math.sqrt(2 + 2 * math.exp(-0.25))), 300)


def test_the_finest_level_is_learnt_and_coarser_ones_show_its_bias():
    model, x = normals(2)
    level = model.level("level", 0, 3)
    model.failure(model.extern(lambda x, level: x[:, 0] + 0.8 / 4**level, seconds=60)(x, level) > 3.5)
    result = estimate(model)
    assert_learnt(result, Phi(-3.5 + 0.8 / 64), 200)
    assert sum(row["calls"] for row in result.levels) == result.calls
    truth = Phi(-3.5 + 0.8 / 64) / Phi(-3.5) - 1
    assert abs(result.discretization_bias - truth) < 3 * result.discretization_bias_error
