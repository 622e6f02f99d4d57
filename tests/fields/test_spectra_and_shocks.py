"""`spectrum=`, `Shocks` and the integrals of `WhiteNoise`, against closed forms."""

import math

import numpy as np
import pytest
from scipy import interpolate, stats
from support.agreement import assert_derivative, assert_probability
from support.compiling import compile_model

import rareflow as rf
from benchmarks.problems.inputs import Input
from benchmarks.problems.quadrature import normal_rule


@pytest.mark.parametrize(
    ("spectrum", "correlation"),
    [
        ("7 * exp(-w^2 / 4)", math.exp(-1)),
        ("1 / (1 + w^2)", math.exp(-1)),
        ("where(2 < w < 3, 1, 0)", math.sin(3) - math.sin(2)),
        ('interp(w, [0, 2], [1, 0], outside="hold")', math.sin(1) ** 2),
    ],
)
def test_a_spectrum_gives_its_cosine_transform(spectrum, correlation):
    model = rf.parse(
        f"time t in [0, 4], steps=8\nS(w) = {spectrum}\nF(t) ~ Process(Normal(0, 1), spectrum=S)\n"
        "failure when F(1) + F(2) > 3"
    )
    assert rf.estimate(model, method="form").beta == pytest.approx(
        3 / math.sqrt(2 + 2 * correlation), rel=1e-3
    )


@pytest.mark.parametrize(
    ("spectrum", "message"),
    [
        ("1 + 0 * w", "falls off too slowly"),
        ("1 / w^2", "near 0"),
        ("1 - w", "is -"),
        ("0 * w", "is 0 at every"),
    ],
)
def test_a_spectrum_that_no_process_has_is_refused(spectrum, message):
    text = (
        f"time t in [0, 4]\nS(w) = {spectrum}\nF(t) ~ Process(Normal(0, 1), spectrum=S)\nfailure when F > 3"
    )
    with pytest.raises(rf.ModelError, match=message):
        rf.estimate(rf.parse(text))


def test_the_integral_of_white_noise_has_the_integral_of_its_intensity_as_variance():
    model = rf.parse(
        "time t in [0, 2], steps=8\nW(t) ~ WhiteNoise(intensity=1 + t)\nfailure when integral(W, t) > 6"
    )
    assert rf.estimate(model, method="form").beta == pytest.approx(3, rel=5e-3)


def test_a_step_holds_its_largest_shock_or_0():
    model = rf.parse("time t in [0, 2], steps=4\nQ(t) ~ Shocks(each=Normal(0.5, 1), rate=3)")
    first = rf.sample(model, 50_000, seed=1)["Q"][:, 0]
    none = math.exp(-1.5)
    for holds, share in (
        (first == 0, none),
        (first > 2, -math.expm1(-1.5 * stats.norm.sf(1.5))),
        (first < 0, math.exp(-1.5 * stats.norm.cdf(0.5)) - none),
    ):
        assert stats.binomtest(int(holds.sum()), len(holds), share).pvalue > 1e-6


def test_a_spectrum_that_cannot_take_a_handle_is_explained():
    m = rf.Model()
    with pytest.raises(rf.ModelError, match=r"rf\.interp"):
        m.process("F", m.time("t", 0, 1), rf.Normal(0, 1), spectrum=interpolate.interp1d([0, 1], [1, 0]))


@pytest.mark.parametrize(
    ("rate", "count"), [("0.03 * t^2", 10), ("1 + cos(2 * pi * t)", 10), ("where(t < 6, 0, 1)", 4)]
)
def test_a_rate_that_changes_is_integrated_over_each_step(rate, count):
    model = rf.parse(f"time t in [0, 10], steps=5\nQ(t) ~ Shocks(each=Exponential(mean=1), rate={rate})")
    largest = rf.sample(model, 40_000, seed=1)["Q"].max(axis=1)
    assert (
        stats.binomtest(int((largest > 3).sum()), len(largest), -math.expm1(-count * math.exp(-3))).pvalue
        > 1e-6
    )


SHOCKS = "Q(t) ~ Shocks(each=Exponential(mean=1), rate=0.4)\n"


def test_a_window_must_hold_whole_steps_of_shocks():
    with pytest.raises(rf.ModelError, match="multiple of 50"):
        rf.estimate(rf.parse(f"time t in [0, 50], steps=5\n{SHOCKS}failure when Q > 5"), during=(10, 11))
    model = rf.parse(f"time t in [0, 50]\n{SHOCKS}failure when Q > 5")
    result = rf.estimate(model, during=(0, 2.5), seed=1, cov=0.1, sensitivities=False)
    assert_probability(result, -math.expm1(-math.exp(-5)))


@pytest.mark.parametrize(
    ("steps", "rule", "warnings"),
    [
        (20, "next D = D + Q", ["lacks about 9.4%"]),
        (2000, "rate D = Q", ["one whole step"]),
        (2000, "rate D = Q / step(t)", []),
        (20, "next D = max(D, Q)", []),
        (20, "next D = D + where(Q > 5, 1, 0)", []),
    ],
)
def test_a_sum_of_shocks_says_what_it_loses(steps, rule, warnings):
    text = f"time t in [0, 10], steps={steps}\n{SHOCKS}state D(t), start=0\n{rule}\nfailure when D > 9"
    found = compile_model(text).compiled.warnings()
    assert len(found) == len(warnings)
    assert all(part in warning for part, warning in zip(warnings, found))


def test_a_sum_of_shocks_needs_steps():
    with pytest.raises(rf.ModelError, match="needs its steps"):
        compile_model(f"time t in [0, 10]\n{SHOCKS}failure when integral(Q, t) > 3")


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 50])
def test_storms_on_a_fixed_strength_need_no_fine_grid(steps):
    z, weights = normal_rule()
    strengths = Input("R", "LogNormal", {"mean": 3.6, "std": 0.36}).at_score(z)
    counts = 50 * Input("Q", "Gumbel", {"mean": 1, "std": 0.25}).scipy().sf(strengths)
    model = rf.parse(
        f"time t in [0, 50], steps={steps}\nR ~ LogNormal(mean=3.6, cov=0.1)\n"
        "Q(t) ~ Shocks(each=Gumbel(mean=1, std=0.25), rate=0.4)\nfailure when Q > R"
    )
    result = rf.estimate(model, seed=1)
    assert_probability(result, weights @ -np.expm1(-0.4 * counts))
    assert_derivative(result, "Q.rate", weights @ (counts * np.exp(-0.4 * counts)))


@pytest.mark.slow
def test_daily_pulses_over_fifty_years_are_evaluated_only_near_failure():
    z, weights = normal_rule()
    strengths = Input("R", "LogNormal", {"mean": 3.6, "std": 0.36}).at_score(z)
    truth = weights @ -np.expm1(50 * Input("Q", "Gumbel", {"mean": 1, "std": 0.25}).scipy().logcdf(strengths))
    model = rf.parse(
        "time t in [0, 50]\nR ~ LogNormal(mean=3.6, cov=0.1)\n"
        "Q(t) ~ Pulses(maximum=Gumbel(mean=1, std=0.25), over=1, duration=1 / 365)\nfailure when Q > R"
    )
    result = rf.estimate(model, seed=1, sensitivities=False)
    assert_probability(result, truth)
    assert result.calls < 1e7
