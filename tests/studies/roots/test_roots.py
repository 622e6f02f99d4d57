"""`solve` where β is no straight line: caps, floors, flat starts, peaks, steps and edges.

A test of an interval allows twice its width, or 3.9 standard errors: a false alarm has odds of 1e-4.
"""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import rareflow as rf
from rareflow.cli import main
from rareflow.report.html import page
from rareflow.studies.design import evaluation

pytestmark = pytest.mark.slow

tail, TARGET = stats.norm.sf, 3.8
NORMALS = "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\n"
UNDER_A_CAP = """
fy ~ LogNormal(mean=300, cov=0.08)
F ~ Gumbel(mean=150e3, cov=0.15)
bolt ~ LogNormal(mean=335000, cov=0.1)
param k = 900
failure bar when F > fy * k
failure joint when F > bolt
"""
NO_ROOT = NORMALS + "param k = 3\nfailure when x > k or y > 3.79"


def root(probability, low, high):
    return optimize.brentq(lambda k: probability(k) - tail(TARGET), low, high, xtol=1e-12)


def solve(text, seed=0, **keywords):
    return rf.solve(rf.parse(text), "k", beta=TARGET, seed=seed, workers=1, **keywords)


def holds(solved, truth):
    low, high = solved.interval
    return (low is None or truth >= 2 * low - solved.value) and (
        high is None or truth <= 2 * high - solved.value
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_interval_holds_a_root_under_a_cap(seed):
    # By quadrature.
    assert holds(solve(UNDER_A_CAP, seed), 1227.2122791204415)


ROOTS = {
    "across zero, under evidence": (
        "R ~ Normal(4, 1)\nS ~ Normal(0, 1)\nparam k = -3\nobserve R > k\nfailure when R < S",
        3.2301321799161364,
    ),
    "across zero, from above": (NORMALS + "param k = 2\nfailure when x > max(2, -k)", -TARGET),
    "from zero, on the flat": (NORMALS + "param k = 0\nfailure when x > max(2, k / 100)", 100 * TARGET),
    "above a floor": (
        NORMALS + "param k = 1\nfailure when x > k and y > 3.7",
        root(lambda k: tail(k) * tail(3.7), -5, 5),
    ),
    "near the end of the valid values": (
        NORMALS + "param k = 0.5\nB ~ Bernoulli(p=k)\nfailure when x + B > 3.9",
        root(lambda k: k * tail(2.9) + (1 - k) * tail(3.9), 0, 1),
    ),
    "near the end of a formula's domain": (NORMALS + "param k = 4\nfailure when x + sqrt(k) > 3.9", 0.01),
    "with hardly any scatter": (NORMALS + "param k = 900\nfailure when 1000 + x / 100 > k", 1000.038),
}


@pytest.mark.parametrize(("text", "truth"), ROOTS.values(), ids=ROOTS)
def test_a_root_is_found_and_enclosed(text, truth):
    solved = solve(text)
    assert solved.result.status == "converged"
    assert None not in solved.interval
    assert holds(solved, truth)


@pytest.mark.parametrize("name", ["across zero, from above", "from zero, on the flat"])
def test_form_also_leaves_a_flat_start(name):
    text, truth = ROOTS[name]
    solved = solve(text, method="form")
    assert (solved.value, solved.interval) == (pytest.approx(truth, rel=1e-4), None)


def test_one_of_two_roots_is_enclosed():
    solved = solve(NORMALS + "param k = 7\nfailure when x > k or y > 8.2 - k")
    lower = root(lambda k: 1 - (1 - tail(k)) * (1 - tail(8.2 - k)), 0, 4.1)
    assert None not in solved.interval
    assert holds(solved, lower) or holds(solved, 8.2 - lower)


WITHOUT_A_ROOT = {
    "a cap": NO_ROOT,
    "a floor": NORMALS + "param k = 1\nfailure when x > k and y > 3.81",
    "a peak": NORMALS + "param k = 1\nfailure when x > 3.79 - (k - 2)^2",
    "the end of the valid values": NORMALS + "param k = 0.5\nB ~ Bernoulli(p=k)\nfailure when x + B > 3.79",
}


@pytest.mark.parametrize("text", WITHOUT_A_ROOT.values(), ids=WITHOUT_A_ROOT)
def test_no_interval_is_closed_without_a_root(text):
    """One of a dozen runs would have to be off by 4.5 standard errors, which has odds of 1e-4."""
    solved = solve(text)
    assert solved.value is None or None in solved.interval
    assert solved.result.status == "doubtful"
    assert re.search("is open|out of reach", solved.result.warnings[0])


@pytest.mark.parametrize("method", ["auto", "form"])
def test_a_jump_past_the_target_is_no_root_but_is_located(method):
    solved = solve(NORMALS + "param k = 2.3\nfailure when x > floor(k)", method=method)
    assert (solved.value, solved.result.status) == (None, "doubtful")
    low, high = map(float, re.findall(r"at k = ([\d.]*\d)", solved.result.warnings[0]))
    assert 3.99 < low <= 4 <= high < 4.01


def test_the_interval_spans_a_step_that_meets_the_target():
    low, high = solve(NORMALS + "param k = 2\nfailure when x > floor(k) - 0.2").interval
    assert low < 4 < 5 <= high


def stress_solver(stress):
    model = rf.Model()
    x, k = model.random("x", rf.Normal(0, 1)), model.param("k", 1.0)
    model.failure(model.extern(stress, vectorized=False)(x, k) > 123.45678)
    return model


def test_a_rounded_solver():
    model = stress_solver(lambda x, k: float(f"{100 * math.exp(0.2 * x) / k:.4g}"))
    # To four digits, the stress exceeds its limit from 123.45 on.
    assert holds(rf.solve(model, "k", beta=TARGET, seed=0), math.exp(0.2 * TARGET) / 1.2345)


def test_a_solver_that_fails_at_a_blind_look_does_not_end_the_search():
    model = stress_solver(lambda x, k: 121 + x + 0 * math.sqrt(k))
    solved = rf.solve(model, "k", beta=TARGET, seed=0, cov=0.2)
    assert solved.value is None
    assert "the model cannot run" in solved.result.warnings[0]


def test_a_budget_that_ends_before_the_bracket_leaves_an_open_end():
    text = NORMALS + "param k = 2\nfailure when x > k"
    calls = solve(text, sensitivities=False).result.calls
    solved = solve(text, sensitivities=False, max_calls=calls - 200)
    assert (solved.result.status, solved.interval.count(None)) == ("budget", 1)
    assert "reached" in solved.result.warnings[0]


def test_a_doubt_about_the_run_that_closes_an_end_is_passed_on(monkeypatch):
    refined = evaluation.refined

    def doubting(*arguments):
        run = refined(*arguments)
        if run.settings.set["k"] > TARGET + 0.05:
            doubted = replace(run.ratio.estimate, doubts=("Its weights have a heavy tail.",))
            run.ratio = replace(run.ratio, estimate=doubted)
        return run

    monkeypatch.setattr(evaluation, "refined", doubting)
    result = solve(NORMALS + "param k = 2\nfailure when x > k").result
    assert result.status == "doubtful"
    assert re.search("closes the interval above.* heavy tail", result.warnings[0])


def test_an_open_end_shows_in_the_text_the_report_and_the_json(tmp_path, capsys):
    # β rises towards the target, and never passes it.
    path = tmp_path / "cap.rare"
    path.write_text(NORMALS + "param k = 3\nfailure when x > k or y > 3.8")
    assert main(["solve", str(path), "k", "--beta", "3.8", "--seed", "0", "--json"]) == 3
    printed = capsys.readouterr()
    low, high = json.loads(printed.out)["interval"]
    assert np.isfinite(low)
    assert high is None
    assert "open above" in printed.err
    solved = solve(path.read_text())
    assert all("OPEN ABOVE" in shown for shown in (repr(solved), solved._repr_html_(), page.render(solved)))
