"""Sensitivities that no score gives, against closed forms. `agreement` states the risk of one check."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import integrate, stats
from support.agreement import assert_derivative
from support.closed_forms import Phi

import rareflow as rf
from benchmarks.secondary.differences import TRIALS, Output

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
phi = stats.norm.pdf


def run(text, **keywords):
    return rf.estimate(rf.parse(text), seed=1, workers=1, **keywords)


def assert_measured(result, name, truth, within=0.5):
    """Right, and with an error bar that leaves its size in no doubt."""
    assert_derivative(result, name, truth)
    assert result.sensitivities[name].std_error < within * abs(truth), name


def assert_left_out(result, name, reason):
    assert name not in result.sensitivities
    assert any(name in warning and reason in warning for warning in result.warnings), result.warnings


def slope(function, value):
    return (function(value * (1 + 1e-5)) - function(value * (1 - 1e-5))) / (2e-5 * value)


def given_interval(low, high, limit=4.5):
    return integrate.quad(lambda x: phi(x) * Phi(x - limit), low, high)[0] / (Phi(high) - Phi(low))


@pytest.mark.parametrize(
    ("evidence", "name", "probability"),
    [
        ("1 ~ Uniform(x - e, x + e)", "e", lambda e: given_interval(1 - e, 1 + e)),
        ("e ~ Uniform(x - 1, x + 1)", "e", lambda e: given_interval(e - 1, e + 1)),
        (
            "1 ~ Uniform(mean=x, std=0.5)",
            "observe[0].std",
            lambda std: given_interval(1 - std * 3**0.5, 1 + std * 3**0.5),
        ),
    ],
)
def test_a_number_that_moves_the_support_of_a_likelihood(evidence, name, probability):
    text = "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\nparam e = 0.5\nparam c = 4.5\nfailure when x + y > c\n"
    result = run(f"{text}observe {evidence}", cov=0.004)
    assert_measured(result, name, slope(probability, 0.5))


def rate_exceeds(level):
    variance = math.log1p(0.5**2)
    return Phi((math.log(0.15 / level) - variance / 2) / math.sqrt(variance))


AGEING = "param life = 15\ntime t in [0, life]\nrate ~ LogNormal(mean=0.15, cov=0.5)\n"


@pytest.mark.parametrize(
    ("value", "event", "peak"),
    [
        (10.05, "rate * where(t < moment, t, t - moment) > 6", lambda moment: moment),
        # On a point of the grid.
        (11.25, "rate * where(t < moment, t, t - moment) > 6", lambda moment: moment),
        (6.1, "rate * (t - moment * floor(t / moment)) > 6", lambda moment: moment),
        (5.03, "t > moment and rate * (15 - t) > 6", lambda moment: 15 - moment),
        (10.05, "integral(where(t < moment, rate, 0), t) > 6", lambda moment: moment),
    ],
)
def test_a_param_that_moves_a_jump_along_the_grid(value, event, peak):
    result = run(f"{AGEING}param moment = {value}\nfailure when {event}")
    assert_measured(result, "moment", slope(lambda moment: rate_exceeds(6 / peak(moment)), value))


def test_a_kink_in_time_keeps_its_precision():
    result = run(f"{AGEING}param start = 5.03\nfailure when rate * where(t < start, 0, t - start) > 6")
    assert_measured(result, "start", slope(lambda start: rate_exceeds(6 / (15 - start)), 5.03), within=0.1)


@pytest.mark.parametrize(
    ("event", "name"),
    [
        ("rate * 10 * exp(-(t - moment)^2) > 6", "moment"),
        ("rate * 10 * sin(t / moment * 2) > 6", "moment"),
        ("at(cumulative(rate * t / 5, t), t=10.05) > 6", "life"),
    ],
)
def test_the_place_of_the_grid_is_not_taken_for_an_effect(event, name):
    assert_derivative(run(f"{AGEING}param moment = 10.09\nfailure when {event}"), name, 0.0)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("time t in [0, 15], steps=5\nfailure when x * where(t < p, t, 0) > 30", "needs more steps"),
        (
            "time t in [0, 40]\nfailure when x * (t - sum(where(t > k * p, p, 0) for k in 1..3)) > 30",
            "between the points of a grid",
        ),
        (
            "time t in [0, 40]\nQ(t) ~ Pulses(each=Normal(0, 1), duration=p)\nfailure when Q + x > 5",
            "pulse",
        ),
        ("failure when x > floor(p) - 7", "jumps at this value"),
        ("failure when x > where(p >= 10, 3, 3.001)", "jumps at this value"),
        ("failure when x > sum(where(i <= p, 0.3, 0) for i in 1..20)", "jumps at this value"),
    ],
)
def test_a_staircase_is_left_out_with_the_reason(text, reason):
    assert_left_out(run(f"param p = 10\nx ~ Normal(0, 1)\n{text}"), "p", reason)


def test_a_param_that_moves_a_random_index():
    text = "param c = 1\na ~ Normal(0, 1)\nb ~ Normal(0, 1)\nlimits = [4, 3]\n"
    result = run(text + "failure when b > limits[where(a > c, 1, 0)]", cov=0.02)
    assert_measured(result, "c", phi(1) * (Phi(-4) - Phi(-3)))


def test_form_moves_the_end_of_an_integral_by_whole_cells():
    text = "space s in [0, 10], steps=200\nparam end = 6.02\nq ~ Normal(1, 0.2)\n"
    result = run(text + "failure when integral(where(s < end, q, 0), s) > 10", method="form")
    truth = slope(lambda end: Phi((1 - 10 / end) / 0.2), 6.02)
    # The grid's integral ends at 6.025, which alone makes 2%.
    assert result.sensitivities["end"].derivative == pytest.approx(truth, rel=0.05)


SPREAD = math.sqrt(math.log1p(0.2**2) + math.log1p(0.1**2))
MEDIAN = math.sqrt(1.01 / 1.04) / 1.1


def stress_model(output, weight=0.0):
    model = rf.Model()
    a = model.random("a", rf.LogNormal(mean=1, cov=0.2))
    b = model.random("b", rf.LogNormal(mean=1.1, cov=0.1))
    stress = model.extern(lambda a, b, area, weak: output(a / b / area * weak**weight), "stress")
    weak = model.param("weak", 1) if weight else 1
    model.failure(stress(a, b, model.param("area", 2), weak) > model.param("limit", 1.2005))
    return model


def stress_exceeds(output, limit=1.2005, area=2):
    return Phi(np.log(MEDIAN / area / output.levels(limit, 1.2005)) / SPREAD).mean()


@pytest.mark.parametrize("output", [Output(3), Output(4), Output(6), Output(noise=1e-3)], ids=str)
def test_a_threshold_and_an_argument_of_a_rough_solver(output):
    result = rf.estimate(stress_model(output), cov=0.015, seed=1)
    assert_measured(result, "limit", slope(lambda limit: stress_exceeds(output, limit), 1.2005), 0.1)
    assert_measured(result, "area", slope(lambda area: stress_exceeds(output, area=area), 2), 0.1)


@pytest.mark.parametrize("output", [Output(5), Output(noise=1e-4)], ids=str)
def test_form_takes_its_steps_from_the_noise(output):
    result = rf.estimate(stress_model(output, weight=1e-4), method="form", seed=1)
    beta = math.log(2.401 / MEDIAN) / SPREAD
    truth = -phi(beta) / Phi(-beta) / SPREAD
    for name in ("area", "limit"):
        assert result.sensitivities[name].elasticity == pytest.approx(truth, rel=0.03)
    assert_left_out(result, "weak", "lost in the solver's noise")


def test_an_effect_far_below_the_noise_is_left_out():
    result = rf.estimate(stress_model(Output(noise=1e-3), weight=1e-4), seed=1)
    assert_left_out(result, "weak", "lost in the solver's noise")


@pytest.mark.parametrize("digits", [1, 2])
def test_a_threshold_on_a_digit_or_two_is_left_out(digits):
    assert_left_out(rf.estimate(stress_model(Output(digits)), seed=1), "limit", "steps")


def test_a_weak_argument_of_a_solver_that_only_passes_or_fails_is_not_exactly_zero():
    model = rf.Model()
    holds = model.extern(lambda a, weak: np.where(a + weak / 1e4 > 2, 0.0, 1.0), "holds")
    model.failure(holds(model.random("a", rf.Normal(0, 1)), model.param("weak", 1)) < 0.5)
    result = rf.estimate(model, seed=1)
    assert result.sensitivities["weak"].std_error > 0
    assert_derivative(result, "weak", phi(2) / 1e4)


def test_a_threshold_that_lies_on_a_value_which_the_solver_prints():
    """P is a staircase in the threshold. The truth is its slope over the steps."""
    model = rf.Model()
    a = model.random("a", rf.LogNormal(mean=1, cov=0.2))
    b = model.random("b", rf.LogNormal(mean=1.1, cov=0.1))
    stress = model.extern(lambda a, b: Output(4)(a / b / 2), "stress")
    model.failure(stress(a, b) > model.param("limit", 1.2))
    assert_measured(rf.estimate(model, seed=1), "limit", slope(partial(stress_exceeds, Output(4)), 1.2005))


def test_a_jump_that_a_solver_hides():
    model = rf.Model()
    a, b = model.random("a", rf.Normal(0, 1)), model.random("b", rf.Normal(0, 1))
    joint = model.extern(lambda a, b, c: np.where(a > c, b, b - 1) + c / 10, "joint")
    model.failure(joint(a, b, model.param("c", 1)) > 3.1)
    truth = slope(lambda c: Phi(-c) * Phi(c / 10 - 3.1) + Phi(c) * Phi(c / 10 - 4.1), 1)
    assert_measured(rf.estimate(model, cov=0.02, seed=1), "c", truth)


def test_a_jump_that_only_a_minor_mode_feels():
    text = "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\nparam c = 1.3\nfailure when x > 3 or floor(c * y) >= 5"
    assert_measured(run(text, cov=0.005), "c", Phi(3) * slope(lambda c: Phi(-5 / c), 1.3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "number", [3041, 3146, 3204, 4190], ids=["jump", "another jump", "minor mode", "gap"]
)
def test_runs_that_once_misjudged_a_slope_inside_a_solver(number):
    """A first difference crosses the jump at a few points; two modes are rounded in different steps; or
    chance leaves no sample near the limit state."""
    figures = TRIALS["sensitivities of rounded solvers"](number)
    assert [figure for figure in figures if figure.wrong] == []
