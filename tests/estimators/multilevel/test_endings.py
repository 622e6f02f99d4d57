"""Options, budgets, and models at the edge. `support.agreement` states the false-alarm rate."""

import math

import pytest
from scipy.special import ndtr
from support.agreement import ERRORS, assert_probability
from support.ladders import METHODS, PROBLEMS, TAIL, ladder, run, warns

import rareflow as rf

pytestmark = pytest.mark.slow

ODD_LADDERS = {
    "common": (["failure when u[0] > e"], float(ndtr(-0.0125))),
    "coarse level never fails": (["failure when min(u[0], 2 + 2 * l) > 3 + e"], TAIL),
    "coarse level always fails": (["failure when u[0] > where(l < 1, -50, 3 + e)"], TAIL),
    "coarse levels fail elsewhere": (["failure when where(l < 2, -u[0], u[0]) > 3 + e"], TAIL),
    "plateaus": (["failure when floor(2 * (u[0] - e)) >= 6"], TAIL),
    "identical levels": (["failure when u[0] > 3.0125"], TAIL),
    "no number far out": (["failure when u[0] + 0 * sqrt(where(l > 1, 49 - u[1]^2, 1)) > 3 + e"], TAIL),
    "evidence": (["observe u[0] > 1", "failure when u[0] > 3 + e"], TAIL / float(ndtr(-1))),
}
MISLEADING = "failure when u[0] > where(l < 2, 2, 3 + e)"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ODD_LADDERS)
def test_odd_ladders(name, method):
    lines, truth = ODD_LADDERS[name]
    assert_probability(run(ladder(*lines), method), truth)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("levels", ["2..2", "0..2, cost=1"])
def test_levels_that_cannot_pay(levels, method):
    result = run(ladder(levels=levels), method)
    assert_probability(result, TAIL)
    assert method == "auto" or warns(result, "saves nothing") or warns(result, "did not pay")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("condition", ["u[0]^2 + e < 0", "min(u[0], 5 - l) > 3.2"])
def test_an_event_that_is_impossible_on_the_finest_level(condition, method):
    result = run(ladder(f"failure when {condition}"), method)
    assert (result.status, result.probability) == ("bound", None)


@pytest.mark.parametrize("method", METHODS)
def test_a_certain_event(method):
    result = run(ladder("failure when u[0]^2 + e > 0"), method)
    assert_probability(result, 1.0)
    assert abs(result.discretization_bias or 0) < 0.005


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0, 1])
def test_level_answers_for_that_level(level, method):
    result = run(ladder("failure when u[0] > 2 + l"), method, level=level)
    assert_probability(result, float(ndtr(-2 - level)))
    assert result.levels[-1]["level"] == level


@pytest.mark.parametrize(
    ("condition", "method"),
    [("sum(u[i] for i in 0..l) > 5", "multilevel-subset"), ("sum(u) > 5 + e", "mlmp")],
)
def test_without_acceleration_the_papers_estimator_runs(condition, method):
    result = run(ladder(f"failure when {condition}"), "auto", cov=0.2, options={"accelerate": False})
    assert result.method == method


@pytest.mark.parametrize("method", ["auto", "mlmp", "multilevel-subset"])
def test_levels_can_be_skipped(method):
    result = run(ladder(), method, options={"levels": [0]})
    assert_probability(result, TAIL)
    assert [row["level"] for row in result.levels] == [0, 2]


def test_bifidelity_as_in_its_paper():
    options = {"particles": 1000, "pairs": 10, "cheap_level": 0, "runs": 1}
    model = PROBLEMS["two-fidelities-4.3"].formula()
    results = [run(model, "bifidelity", options=options, seed=seed) for seed in range(6)]
    for result in results:
        assert [row["samples"] for row in result.levels] == [1000, 10]
        assert result.status == "budget" and warns(result, "Use more pairs") == (result.cov > 0.5)
    assert any(warns(result, "Use more pairs") for result in results)


def test_multilevel_subset_as_in_its_paper():
    options = {"particles": 1000, "p0": 0.25, "correlation": 0.8, "burn_in": 10, "runs": 1}
    result = run(ladder(), "multilevel-subset", cov=0.5, options=options)
    assert_probability(result, TAIL)
    assert [row["samples"] for row in result.levels] == [1000] * 3


def test_subsets_that_are_far_from_nested_are_reported():
    turned = ladder("failure when (u[0] + where(l < 1, 1.5, 0) * u[1]) > 3")
    assert warns(run(turned, "multilevel-subset", options={"levels": [0]}), "far from nested")
    assert not warns(run(ladder(), "multilevel-subset"), "far from nested")


@pytest.mark.parametrize("method", ["auto", "mlmp"])
@pytest.mark.parametrize("condition", ["u[0] > 3 + e", "where(l < 2, -u[0], u[0]) > 3 + e"])
def test_a_budget_is_spent_with_or_without_useful_levels(condition, method):
    result = run(ladder(f"failure when {condition}"), method, options={"budget": 30_000})
    # The last batch is sized from the mean cost of those before it.
    assert result.cost / 16 == pytest.approx(30_000, rel=0.15)
    assert abs(math.log(result.probability / TAIL)) <= ERRORS * result.cov


@pytest.mark.parametrize("method", ["auto", "mlmp"])
def test_each_point_of_a_sweep_has_its_own_budget(method):
    model = ladder("param limit = 3", "failure when u[0] > limit + e")
    settings = {"seed": 1, "sensitivities": False, "options": {"budget": 30_000}}
    for result in rf.sweep(model, "limit", [2.9, 3.0, 3.1], method=method, **settings):
        assert result.cost / 16 == pytest.approx(30_000, rel=0.15)


def test_mlmp_leaves_out_the_levels_that_it_cannot_afford():
    result = run(ladder(levels="0..6, cost=2^l"), "mlmp", max_calls=50_000)
    assert warns(result, "too small for a pilot on every level")
    assert abs(math.log(result.probability / ndtr(-3))) <= ERRORS * result.cov


def assert_not_the_coarse_answer(result: rf.Result) -> None:
    """The coarse levels of MISLEADING fail 17 times as often as the finest."""
    if result.probability is None:
        assert result.interval[1] >= TAIL
    else:
        assert abs(math.log(result.probability / TAIL)) <= ERRORS * result.cov


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("calls", [100, 1500, 4000, 10_000, 30_000, 100_000])
def test_a_run_cut_short_never_answers_for_a_coarse_level(calls, method):
    result = run(ladder(MISLEADING), method, cov=0.002, max_calls=calls)
    assert result.calls <= calls and result.status in ("budget", "bound")
    assert_not_the_coarse_answer(result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("after", [1000, 5000, 60_000])
def test_ctrl_c_never_answers_for_a_coarse_level(after, method):
    calls = 0

    def threshold(x, level):
        nonlocal calls
        calls += len(x)
        if calls > after:
            raise KeyboardInterrupt
        return (2 if level < 2 else 3.0125) - x

    model = rf.Model("Interrupted")
    level = model.level("l", 0, 2, cost=lambda level: 4**level)
    model.failure(model.extern(threshold)(model.random("x", rf.Normal(0, 1)), level) < 0)
    result = run(model, method, cov=0.001)
    assert warns(result, "was interrupted") and result.status != "converged"
    assert_not_the_coarse_answer(result)
