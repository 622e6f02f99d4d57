"""`optimize`, against optima from closed forms."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, stats
from support.calibration import fewest_covering, thorough

import rareflow as rf
from benchmarks.problems.designs import ten_members
from benchmarks.problems.references import EXAMPLES
from rareflow.cli import main

pytestmark = pytest.mark.slow

TWO_MEMBERS = 11.065925242973588
# β = ln(a b) / 0.25.
PRODUCT = """
M ~ LogNormal(median=1, sigma_log=0.25)
param a = 2, range=[0.2, 30]
param b = 2, range=[0.2, 30]
failure when a * b * M < 1
"""
NEEDED = math.exp(0.25 * 4)


def run(capsys, tmp_path, text, *flags):
    (tmp_path / "model.rare").write_text(text)
    code = main(["optimize", str(tmp_path / "model.rare"), "--seed", "1", "--json", *flags])
    out, err = capsys.readouterr()
    return code, json.loads(out) if out else None, err


def test_two_members_come_within_a_percent_and_the_error_of_the_cost_holds():
    model = rf.load(EXAMPLES / "two_members.rare")
    found = [rf.optimize(model, seed=seed, sensitivities=False) for seed in range(8)]
    for optimum in found:
        assert optimum.objective == pytest.approx(TWO_MEMBERS, rel=0.01)
        assert optimum.values == pytest.approx({"a": 2.41377, "b": 3.82462}, rel=0.03)
        assert optimum.result.status == "converged"
        assert optimum.result.calls <= 60_000
        assert optimum.result.settings["set"] == optimum.values
    # A design aims one standard error above its target.
    covering = [abs(each.objective - each._error - TWO_MEMBERS) < 1.96 * each._error for each in found]
    assert sum(covering) >= fewest_covering(len(found))


@pytest.mark.parametrize("seed", [1, *thorough(2, 3, 4)])
def test_ten_variables_and_three_targets(seed):
    problem = ten_members(seed)
    optimum = rf.optimize(rf.parse(problem.text()), seed=seed, sensitivities=False)
    assert optimum.result.status == "converged"
    assert optimum.objective == pytest.approx(problem.least_cost(), rel=0.01)
    assert problem.reserves(np.array(list(optimum.values.values()))).min() > -0.04


@pytest.mark.parametrize("method", ["auto", "form", "subset"])
@pytest.mark.parametrize("start", [0.2, 2, 30])
def test_from_any_start(method, start):
    model = rf.parse(PRODUCT + "target beta=4\nminimize 4 * a + b")
    cov = 0.05 if method == "auto" else 0.2
    optimum = rf.optimize(model, method=method, seed=1, cov=cov, set={"a": start, "b": start})
    assert optimum.objective == pytest.approx(4 * math.sqrt(NEEDED), rel=0.2 * cov)
    assert optimum.values["b"] / optimum.values["a"] == pytest.approx(4, rel=0.1)
    assert optimum.result.targets[0]["verdict"] != "missed"


@pytest.mark.parametrize(
    ("requirement", "ratio"),
    [
        ("b <= 2 * a", 2),
        ("b == 9 * a", 9),
        ("b <= 9 * a", 4),
        ("1 < b / a < 3", 3),
        ("all([b, 2 * b] <= 2 * a)", 1),
    ],
)
def test_requirements(requirement, ratio):
    model = rf.parse(f"{PRODUCT}target beta=4\nrequire {requirement}\nminimize 4 * a + b")
    values = rf.optimize(model, method="form", seed=1).values
    assert values == pytest.approx({"a": math.sqrt(NEEDED / ratio), "b": math.sqrt(NEEDED * ratio)}, rel=2e-3)


def test_an_expected_cost():
    def cost(a):
        return a + 3000 * stats.norm.sf(math.log(2 * a) / 0.25)

    model = rf.parse(PRODUCT.replace("b = 2, range=[0.2, 30]", "b = 2") + "minimize a + 3000 * probability()")
    optimum, truth = rf.optimize(model, seed=1), optimize.minimize_scalar(cost, bounds=(0.5, 9))
    assert optimum.values["a"] == pytest.approx(truth.x, rel=0.02)
    assert abs(optimum.objective - truth.fun) < 5 * optimum._error < 0.02 * truth.fun


@pytest.mark.parametrize("method", ["auto", "form"])
@pytest.mark.parametrize("aim", ["target beta=3.8\nminimize a + b", "minimize a + b + 1e6 * probability()"])
def test_modes_that_hide_each_other(method, aim):
    """Only the weaker member ever shows, so both are equally strong at the optimum."""
    model = rf.parse(
        "S ~ LogNormal(median=100, sigma_log=0.3)\nparam a = 600, range=[100, 1000]\n"
        f"param b = 400, range=[100, 1000]\nfailure p when S > a\nfailure q when 0.7 * S > b\n{aim}"
    )
    least = 170 * math.exp(0.3 * 3.8)
    if "probability" in aim:
        least = optimize.minimize_scalar(
            lambda beta: 170 * math.exp(0.3 * beta) + 1e6 * stats.norm.sf(beta), bounds=(2, 6)
        ).fun
    optimum = rf.optimize(model, method=method, seed=1)
    assert optimum.objective == pytest.approx(least, rel=0.01)
    assert optimum.result.status in ("converged", "approximate")


def test_modes_whose_slopes_are_nearly_alike():
    """Bending needs w d² and deflection w d³, and the cost is least where both just hold."""
    model = rf.parse(
        "S ~ LogNormal(median=1, sigma_log=0.25)\nparam w = 3, range=[0.1, 9]\nparam d = 3, range=[0.1, 9]\n"
        "failure when S > w * d^2 or 1.5 * S > w * d^3\ntarget beta=4\nminimize w * d^2.5"
    )
    assert rf.optimize(model, seed=1).objective == pytest.approx(NEEDED * math.sqrt(1.5), rel=0.01)


def test_ranges_that_start_at_0():
    model = rf.parse(
        "x ~ Normal(0.2, 1)\nparam a = 5, range=[0, 100]\nparam b = 5, range=[0, 100]\n"
        "failure when x > a * b\ntarget beta=3.8\nminimize a + 2 * b"
    )
    assert rf.optimize(model, seed=1).objective == pytest.approx(math.sqrt(32), rel=0.01)


def test_an_expected_cost_that_a_fresh_run_refutes_is_not_passed_off():
    model = rf.parse(
        "x ~ Uniform(0, 1)\nparam a = 2, range=[0.5, 3]\nfailure when x > a\nminimize a + 100 * probability()"
    )
    optimum = rf.optimize(model, seed=1)
    a = optimum.values["a"]
    is_right = optimum.objective == pytest.approx(a + 100 * max(1 - a, 0), rel=0.02)
    assert is_right or optimum.result.status == "doubtful"


def test_a_cost_that_jumps_is_refused():
    with pytest.raises(rf.ModelError, match="jumps with ceil"):
        rf.parse(PRODUCT + "minimize ceil(2 * a) + b")


def test_a_run_warns_of_a_broken_requirement():
    model = rf.parse(PRODUCT + "require b <= 2 * a and a == 2")
    for changes, count in (({"b": 4}, 0), ({"b": 4.01}, 1), ({"a": 2.01}, 1)):
        warnings = rf.estimate(model, method="form", set=changes).warnings
        assert sum("do not meet the requirement b <= 2 * a" in each for each in warnings) == count


def test_a_variable_inside_a_distribution_and_one_that_passes_0():
    """β = (mean + shift) / 2, and the cost is least where both are equal."""
    model = rf.parse(
        "param mean = 9, range=[1, 20]\nparam shift = -3, range=[-10, 10]\nR ~ Normal(mean, 2)\n"
        "failure when R + shift < 0\ntarget beta=3\nminimize mean^2 + shift^2"
    )
    assert rf.optimize(model, seed=1).values == pytest.approx({"mean": 3, "shift": 3}, rel=0.03)


def test_each_period_meets_its_target_although_the_last_is_not_the_worst():
    model = rf.parse(
        "time t in [0, 4], steps=4\nQ(t) ~ Pulses(each=Normal(0, 1), duration=1)\n"
        "param a = 6, range=[1, 12]\nfailure when Q + where(1 < t < 2.5, 1, 0) > a\n"
        "target beta=3.5, every=1\nminimize a"
    )
    optimum = rf.optimize(model, seed=1, cov=0.1, sensitivities=False)
    assert optimum.values["a"] == pytest.approx(4.5, abs=0.08)
    assert optimum.result.status == "converged"


def test_a_costly_solver_is_learnt_once():
    calls = []

    def stress(load, width, depth):
        calls.append(len(load))
        return load / (width * depth**2)

    m = rf.Model()
    width, depth = m.param("width", 2, range=[1, 4]), m.param("depth", 2, range=[0.5, 4])
    load = m.random("load", rf.LogNormal(median=1, sigma_log=0.3))
    strength = m.random("strength", rf.LogNormal(median=1, sigma_log=0.1))
    m.failure(m.extern(stress, seconds=60)(load, width, depth) > strength)
    m.require(depth <= width)
    m.target(beta=3.8)
    m.minimize(width * depth)
    optimum = rf.optimize(m, seed=1)
    assert optimum.objective == pytest.approx(math.exp(3.8 * math.hypot(0.3, 0.1) * 2 / 3), rel=0.015)
    assert optimum.result.method == "surrogate"
    assert sum(calls) == optimum.result.calls < 1000


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("target beta=4\nrequire a * b <= 2", "falls short of a target by about 1.2"),
        ("target beta=4\nrequire a > 40", "meets the require statements"),
        ("failure when M < 100\ntarget beta=4", "all samples fail"),
    ],
)
def test_no_feasible_design(capsys, tmp_path, lines, words):
    code, printed, errors = run(capsys, tmp_path, f"{PRODUCT}{lines}\nminimize a + b")
    assert (code, printed["values"], printed["objective"]) == (3, None, None)
    assert "No design is feasible" in errors
    assert words in errors


def test_an_optimum_at_a_bound_warns(capsys, tmp_path):
    code, printed, errors = run(capsys, tmp_path, f"{PRODUCT}target beta=4\nminimize 1000 * a + b")
    assert (code, list(printed), printed["values"]["a"]) == (0, ["values", "objective", "result"], 0.2)
    assert "lower bound of a, 0.2" in errors


def test_a_budget_ends_the_search_in_time(capsys, tmp_path):
    code, printed, errors = run(
        capsys, tmp_path, f"{PRODUCT}target beta=4\nminimize a + b", "--max-calls", "2000"
    )
    assert (code, printed["result"]["status"]) == (3, "budget")
    assert printed["result"]["calls"] <= 2000
    assert "budget of calls" in errors


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PRODUCT + "target beta=4", "what to minimise"),
        (PRODUCT + "minimize a", "nothing holds the design safe"),
        (PRODUCT.replace(", range=[0.2, 30]", "") + "target beta=4\nminimize a", "no design variable"),
        (PRODUCT + "target beta=4\nminimize log(a - 5)", "not a finite number at a ="),
        (PRODUCT + "failure when a < probability()\ntarget beta=4\nminimize a", "only in minimize"),
    ],
)
def test_what_is_lacking_is_named(capsys, tmp_path, text, words):
    code, _, errors = run(capsys, tmp_path, text)
    assert code == 2
    assert words in errors
