"""FORM and SORM, which draw no random seed."""

import numpy as np
import pytest
from scipy import stats
from support.closed_forms import KNOWN, Phi

import rareflow as rf
from benchmarks.problems.public import BY_NAME

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
PLANE = "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\nfailure when "


def form(text, **keywords):
    return rf.estimate(rf.parse(text), **{"method": "form"} | keywords)


@pytest.mark.parametrize(
    "name",
    [
        *(
            "scores",
            "nataf",
            "spearman",
            "matrix",
            "shift",
            "truncated",
            "maximum",
            "conditional",
            "quantile",
        ),
        *("param in several places", "zero in pascals", "zero in nanometres", "parallel", "common"),
    ],
)
def test_exact_where_the_limit_state_is_flat(name):
    known = KNOWN[name]
    result = form(known.text)
    assert (result.status, result.cov, result.interval) == ("approximate", None, None)
    assert result.probability == pytest.approx(known.probability, rel=1e-4)
    for number in known.numbers:
        assert result.sensitivities[number].derivative == pytest.approx(known.derivative(number), rel=2e-3)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("mean", [20, -10])
def test_alpha_and_design_point(unit, mean):
    result = form(f"R ~ Normal({mean * unit}, {3 * unit})\nS ~ Normal(0, {4 * unit})\nfailure when R < S")
    assert result.beta == pytest.approx(mean / 5)
    assert result.alpha == pytest.approx({"R": -0.6, "S": 0.8})
    assert result.importance == pytest.approx({"R": 0.36, "S": 0.64})
    assert result.failure_point["R"] / unit == pytest.approx(0.64 * mean)
    assert result.calls < 100


@pytest.mark.parametrize(("name", "error"), [("RP8", -0.16), ("RP14", -0.09), ("RP38", -0.02)])
def test_same_first_order_error_as_other_tools(name, error):
    case = BY_NAME[name]
    for model in (case.formula(), case.hidden()):
        result = rf.estimate(model, method="form", sensitivities=False)
        assert result.probability / case.truth - 1 == pytest.approx(error, abs=0.005)


@pytest.mark.parametrize("name", BY_NAME)
def test_public_problems_have_a_design_point(name):
    result = rf.estimate(BY_NAME[name].formula(), method="sorm", sensitivities=False)
    assert result.probability is not None
    if result.status == "approximate" and "much lower" not in " ".join(result.warnings):
        assert 1 / 3 < result.probability / BY_NAME[name].truth < 3


def test_sorm_on_a_parabola():
    result = form(PLANE + "x > 3 + 0.2 * y^2", method="sorm")
    assert result.probability == pytest.approx(
        Phi(-3) / np.sqrt(1 + 0.4 * stats.norm.pdf(3) / Phi(-3)), rel=1e-4
    )


@pytest.mark.parametrize(
    ("text", "truth", "points"),
    [
        (PLANE + "x * y > 10", 2 * Phi(-np.sqrt(20)), 2),
        (PLANE + "x > 3 or 1e6 * y > 3.2e6", 1 - Phi(3) * Phi(3.2), 2),
        (PLANE + "x / 5 + y > 0.7 and x / 5 - y > 0.7", 9.311943e-06, 1),
        (PLANE + "where(x > 1, y, y - 3) > 3", Phi(-1) * Phi(-3), 1),
        ("x[20] ~ Normal(0, 1)\nfailure when all(x > 0.3)", Phi(-0.3) ** 20, 1),
        ("x[30] ~ Normal(0, 1)\nfailure when max(x) > 3", 1 - Phi(3) ** 30, 30),
        ("x[4] ~ Normal(0, 1)\nfailure when at_least(2, x > 2.5)", stats.binom.sf(1, 4, Phi(-2.5)), 6),
    ],
)
def test_systems(text, truth, points):
    result = form(text, sensitivities=False)
    assert result.probability == pytest.approx(truth, rel=0.01)
    assert any(f"more than one design point: {points}," in each for each in result.warnings) == (points > 1)


@pytest.mark.parametrize("limit", [3, -1])
def test_modes_whether_or_not_the_origin_fails(limit):
    result = form(f"x[2] ~ Normal(0, 1)\nfailure a when x[0] > {limit}\nfailure b when x[1] > 3.5")
    assert result.failure_modes == pytest.approx({"a": Phi(-limit), "b": Phi(-3.5)}, rel=1e-3)


def test_a_solver_that_prints_six_digits():
    def margin(strength, load):
        return float(f"{strength:.6g}") - float(f"{load:.6g}")

    model = rf.Model()
    strength = model.random("R", rf.LogNormal(median=300, sigma_log=0.06))
    load = model.random("S", rf.LogNormal(median=200, sigma_log=0.08))
    model.failure(model.extern(margin, vectorized=False)(strength, load) < 0)
    assert rf.estimate(model, method="form").beta == pytest.approx(np.log(1.5) / 0.1, abs=0.005)


@pytest.mark.parametrize(
    ("text", "keywords", "status", "words"),
    [
        (PLANE + "x^2 < -1", {}, "doubtful", "no design point"),
        (PLANE + "sin(x) < 2", {}, "doubtful", "no design point"),
        (PLANE + "3 < x < 3.01", {}, "approximate", "much lower"),
        (PLANE + "x^2 + y^2 > 16", {"method": "sorm", "options": {"starts": 4}}, "doubtful", "bends"),
        (PLANE + "sqrt(x + 2.5) + y > 5", {"on_error": "fail"}, "doubtful", "no number"),
        (PLANE + "x > 3", {"max_calls": 12}, "doubtful", "stopped early"),
        (KNOWN["poisson"].text, {}, "doubtful", "discrete"),
        ("x[100] ~ Normal(0, 1)\nfailure when sum(x^2) / 10 < 4 + x[0]", {}, "doubtful", "contradicts"),
    ],
)
def test_says_when_it_cannot_be_trusted(text, keywords, status, words):
    result = form(text, **keywords)
    assert result.status == status
    assert words in " ".join(result.warnings)
