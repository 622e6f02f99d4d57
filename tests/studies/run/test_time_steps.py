"""A step that is too long for the system is named, and is never reported as a probability."""

import math

import pytest
from scipy import stats
from support.agreement import assert_derivative, assert_probability

import rareflow as rf
from benchmarks.problems.oscillators import OSCILLATORS
from benchmarks.problems.references import EXAMPLES

# x peaks at 2 F / 400, every third of a second.
STRUCK = """
F ~ Normal(200, 50)
state x(t), start=0
state v(t), start=0
rate x = v
rate v = F - 400 * x
failure when x > 1.75
"""
# It passes 5 by the end if ln(5) <= 2 k.
GROWTH = """
time t in [0, 2], steps=40
param limit = 5
k ~ Normal(0.5, 0.1)
state a(t), start=1
rate a = k * a
failure when a > limit
"""
GROWTH_BETA = (math.log(5) / 2 - 0.5) / 0.1


@pytest.mark.parametrize("steps", [10, 40])
@pytest.mark.parametrize("study", [rf.estimate, rf.sample])
def test_too_few_steps_are_refused_with_the_number_needed(study, steps):
    with pytest.raises(rf.ModelError, match=r"too long for '[xv]'(.|\n)*write steps=\d+") as caught:
        study(rf.parse(OSCILLATORS["linear"].text(steps)), seed=1)
    assert caught.value.code == "step-too-long"


def test_a_step_that_only_failing_paths_outrun_gives_no_confident_number():
    """The true state never passes 1. The scheme does, once k passes 2.8 over the step."""
    model = rf.parse(
        "time t in [0, 1], steps=20\nk ~ LogNormal(median=2, sigma_log=1)\nstate x(t), start=1\n"
        "rate x = -k * x\nfailure when x > 2"
    )
    with pytest.raises(rf.ModelError, match="on the paths that fail"):
        rf.estimate(model, seed=1)


def test_without_steps_the_grid_follows_the_system():
    result = rf.estimate(rf.parse("time t in [0, 10]" + STRUCK), seed=1, sensitivities=False)
    assert_probability(result, stats.norm.sf(3))


def test_wear_has_its_sensitivities_and_no_bias_worth_a_warning():
    result = rf.estimate(rf.parse(GROWTH), seed=1)
    assert_probability(result, stats.norm.sf(GROWTH_BETA))
    assert_derivative(result, "k.mean", stats.norm.pdf(GROWTH_BETA) / 0.1)
    assert_derivative(result, "limit", -stats.norm.pdf(GROWTH_BETA) / 0.1 / 10)
    assert not result.warnings


@pytest.mark.parametrize(
    ("lines", "peak"),
    [
        (
            "state x(t), start=0\nstate v(t), start=0\nrate x = v\nrate v = w^2 * (F - x) - w * v / 10",
            1.854468,
        ),
        ("x = F * w * t * exp(-w * t)", math.exp(-1)),
    ],
)
def test_a_number_that_only_moves_a_peak_between_instants_has_no_effect(lines, peak):
    model = rf.parse(
        f"time t in [0, 2], steps=62\nF ~ Normal(1, 0.1)\nparam w = 10\n"
        f"{lines}\nfailure when x > 1.3 * {peak}"
    )
    result = rf.estimate(model, seed=1, cov=0.02)
    assert abs(result.sensitivities["w"].elasticity) < 0.03 * result.sensitivities["F.mean"].elasticity
    bias = result.probability / stats.norm.sf(3) - 1
    assert abs(result.discretization_bias - bias) < 4 * math.hypot(
        result.cov, result.discretization_bias_error
    )


def test_an_input_that_moves_a_peak_has_the_effect_of_its_height():
    """The peak is F, and comes at the time 1 / F^4."""
    model = rf.parse(
        "time t in [0, 2], steps=31\nF ~ Normal(1, 0.1)\nparam limit = 1.3\n"
        "failure when F^5 * t * exp(1 - F^4 * t) > limit"
    )
    result = rf.estimate(model, seed=1)
    for name, sign in (("F.mean", 1), ("limit", -1)):
        assert_derivative(result, name, sign * stats.norm.pdf(3) / 0.1)
    assert not any("disagree" in warning for warning in result.warnings)


@pytest.mark.slow
def test_the_bias_of_a_bound_that_noise_runs_against():
    """The state is the modulus of a Brownian motion. Its bound is met only at the instants."""
    model = rf.parse(
        "time t in [0, 1], steps=48\nW(t) ~ WhiteNoise(intensity=1)\nstate x(t), start=0, lower=0\n"
        "rate x = W\nfailure when x(1) > 4"
    )
    result = rf.estimate(model, seed=1, sensitivities=False)
    bias = stats.norm.sf(4 + 0.5826 / math.sqrt(48)) / stats.norm.sf(4) - 1
    assert abs(result.discretization_bias - bias) < 4 * result.discretization_bias_error
    assert any("too coarse" in warning for warning in result.warnings)


def test_next_has_no_bias():
    result = rf.estimate(rf.load(EXAMPLES / "reservoir.rare"), seed=1, cov=0.2, sensitivities=False)
    assert not result.discretization_bias


@pytest.mark.slow
def test_solve_and_sweep_take_states():
    model = rf.parse(GROWTH)
    assert rf.solve(model, "limit", beta=3.5, seed=1).value == pytest.approx(math.exp(1.7), rel=0.02)
    for limit, result in zip((4, 6), rf.sweep(model, "limit", [4, 6], seed=1)):
        assert_probability(result, stats.norm.sf((math.log(limit) / 2 - 0.5) / 0.1))


def test_paths_are_saved_plotted_and_reported(tmp_path):
    result = rf.estimate(rf.parse(GROWTH), seed=1, sensitivities=False)
    result.save(tmp_path / "result.json")
    (axes,) = rf.load_result(tmp_path / "result.json").plot_paths().axes
    by_label = {line.get_label(): line.get_ydata() for line in axes.lines}
    assert max(by_label["ordinary"]) < 5 < max(by_label["failing"])
    result.report(tmp_path / "report.html")
    assert "Plot: failing and ordinary paths" in (tmp_path / "report.html").read_text("utf-8")
