"""Every kind of sensitivity against a closed form. `agreement` states the false-alarm rate of one check."""

import numpy as np
import pytest
from support.agreement import ERRORS, SAMPLERS, assert_derivative, assert_probability
from support.closed_forms import KNOWN, Known, Phi

import rareflow as rf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


@pytest.mark.parametrize("method", ["auto", "importance"])
@pytest.mark.parametrize("name", KNOWN)
def test_every_kind(name, method):
    known = KNOWN[name]
    result = rf.estimate(rf.parse(known.text), method=method, cov=0.01, seed=1, workers=1)
    assert_probability(result, known.probability)
    for number, value in known.numbers.items():
        assert result.sensitivities[number].value == pytest.approx(value)
        assert_derivative(result, number, known.derivative(number))


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize(
    ("name", "number"), [("scores", "R.cov"), ("param in several places", "k"), ("floor", "c")]
)
def test_errors_cover_and_show_no_bias(method, name, number):
    known, runs = KNOWN[name], 40
    model, truth = rf.parse(known.text), known.derivative(number)
    entries = [
        rf.estimate(model, method=method, cov=0.1, seed=seed, workers=1).sensitivities[number]
        for seed in range(runs)
    ]
    errors = np.array([entry.derivative - truth for entry in entries])
    # An interval that covers 90% of the time falls below 27 of 40 once in 50,000 tries.
    assert np.sum(np.abs(errors) <= 1.96 * np.array([entry.std_error for entry in entries])) >= 27
    assert abs(errors.mean()) <= ERRORS * errors.std(ddof=1) / np.sqrt(runs)


@pytest.mark.parametrize(
    "distribution",
    [
        "LogNormal(mean=3, cov=0.3, shift=1)",
        "Exponential(mean=1)",
        "Weibull(mean=2, std=1)",
        "Frechet(mean=2, cov=0.3)",
        "Gamma(mean=2, std=1)",
        "GEV(loc=1, scale=1, xi=-0.1)",
        "GeneralizedPareto(loc=1, scale=1, xi=0.1)",
        "Uniform(mean=4.3, std=1)",
        "Beta(mean=4, std=1, lower=1, upper=7)",
        "Triangular(lower=1, mode=2, upper=6.2)",
        "StudentT(dof=4, loc=1, scale=0.7)",
        "Laplace(mean=1, std=1)",
        "Minimum(Gumbel(loc=2, scale=1), n=2)",
        "Truncated(LogNormal(mean=2, cov=0.5), lower=1.5)",
        "Mixture([Normal(1, 1), Uniform(2, 6.1)], weights=[0.9, 0.1])",
    ],
)
def test_samples_agree_with_form_which_is_exact_for_one_input(distribution):
    model = rf.parse(f"x ~ {distribution}\nfailure when x > 6")
    exact, sampled = rf.estimate(model, method="form"), rf.estimate(model, cov=0.01, seed=1)
    assert exact.sensitivities.keys() == sampled.sensitivities.keys()
    for name, entry in exact.sensitivities.items():
        assert_derivative(sampled, name, entry.derivative)


@pytest.mark.parametrize("method", ["auto", "importance"])
@pytest.mark.parametrize(
    ("distribution", "formula"),
    [
        (
            "Mixture([Normal(10, 1), Normal(7, 1)], weights=[1 - w, w])",
            lambda w: (1 - w) * Phi(-6 / np.sqrt(2)) + w * Phi(-3 / np.sqrt(2)),
        ),
        (
            "Discrete(values=[10, 7, 6], probabilities=[1 - w - w^2, w, w^2])",
            lambda w: (1 - w - w**2) * Phi(-6) + w * Phi(-3) + w**2 * Phi(-2),
        ),
        (
            "Minimum(Discrete(values=[10, 7], probabilities=[1 - w, w]), n=2)",
            lambda w: (1 - w) ** 2 * Phi(-6) + (1 - (1 - w) ** 2) * Phi(-3),
        ),
    ],
)
@pytest.mark.parametrize("weight", [0.01, 0.4])
def test_a_param_in_several_weights_counts_once(method, distribution, formula, weight):
    text = f"param w = {weight}\nR ~ {distribution}\nS ~ Normal(4, 1)\nfailure when R < S"
    result = rf.estimate(rf.parse(text), method=method, cov=0.02, seed=1)
    assert_derivative(result, "w", Known(text, formula, {"w": weight}).derivative("w"))
    assert not result.warnings


def test_where_every_sample_fails_no_sensitivity_is_claimed():
    result = rf.estimate(rf.parse("x ~ Normal(1, 1)\nparam c = -9\nfailure when x > c"), seed=1)
    assert not result.sensitivities
    assert any(
        "There is no sensitivity to c, x.mean, x.std: in each case, every sample fails." in w
        for w in result.warnings
    )


def test_a_score_that_is_zero_on_every_sample_is_not_exact():
    text = "x ~ Mixture([Uniform(0, 1), Beta(a=2, b=2, lower=2, upper=3)], weights=[1 - 1e-7, 1e-7])"
    result = rf.estimate(rf.parse(f"{text}\nfailure when x > 0.99"), method="monte-carlo", seed=1)
    assert all(entry.std_error > 0 for entry in result.sensitivities.values())
    assert "x.1.a" in result.sensitivities or "x.1.a" in result.warnings[0]


def test_an_exact_zero_is_not_printed_as_an_estimate():
    result = rf.estimate(rf.parse("x ~ Normal(0, 1)\nparam idle = 2\nfailure when x > 3"), seed=1)
    rows = {cells[0]: cells[2:] for line in str(result).splitlines() if (cells := line.split())}
    assert rows["idle"] == ["no", "effect", "-", "-", "-", "-"]
    assert rows["x.mean"][:2] == ["0", "-"]
    assert float(rows["x.std"][1]) == round(result.sensitivities["x.std"].elasticity_error, 2)


def test_scores_cost_no_call():
    model = rf.parse(KNOWN["nataf"].text)
    scored, bare = (rf.estimate(model, method="importance", seed=1, sensitivities=on) for on in (True, False))
    assert scored.calls == bare.calls
    assert {entry.method for entry in scored.sensitivities.values()} == {"score"}


@pytest.mark.parametrize(("method", "estimator"), [("auto", "lines"), ("importance", "boundary")])
def test_the_noise_of_a_nearly_fixed_input_does_not_head_the_table(method, estimator):
    model = rf.parse(KNOWN["little influence"].text)
    entry = rf.estimate(model, method=method, seed=1).sensitivities["b.mean"]
    assert entry.method == estimator
    assert entry.std_error < 0.3 * entry.derivative


def test_a_threshold_on_a_count():
    model = rf.parse("n ~ Poisson(rate=2)\nparam c = 7\nparam idle = 1\nfailure when n >= c")
    on_a_step = rf.estimate(model, seed=1)
    assert "c" not in on_a_step.sensitivities
    assert any("steps" in warning for warning in on_a_step.warnings)
    assert on_a_step.sensitivities["idle"].method == "unused"
    assert rf.estimate(model, seed=1, set={"c": 7.5}).sensitivities["c"].derivative == 0


def test_a_threshold_on_a_cap():
    result = rf.estimate(rf.parse("a ~ Normal(0, 1)\nparam c = 3\nfailure when min(a, 3) >= c"), seed=1)
    assert "c" not in result.sensitivities
    assert "jumps at this value" in result.warnings[0]


def test_a_mode_that_no_sample_shows_is_not_exactly_zero():
    model = rf.parse("x[2] ~ Normal(0, 1)\nparam c = 4.5\nfailure when x[0] > 2 or x[1] > c")
    result = rf.estimate(model, method="monte-carlo", seed=1)
    assert_derivative(result, "c", -Phi(2) * np.exp(-(4.5**2) / 2) / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("method", ["importance", "form"])
@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e5])
def test_through_a_solver_that_prints_six_digits(method, unit):
    def stress(load, area, offset):
        return np.array([float(f"{value:.6g}") for value in load / area + offset])

    model = rf.Model()
    load = model.random("load", rf.Normal(10 * unit, 2 * unit))
    arguments = load, model.param("area", 2), model.param("offset", 0)
    model.failure(model.extern(stress)(*arguments) > model.param("limit", 8 * unit))
    result = rf.estimate(model, method=method, cov=0.02, seed=1)
    density = np.exp(-4.5) / np.sqrt(2 * np.pi)
    for name, truth in {"area": -4 * density, "offset": density / unit, "limit": -density / unit}.items():
        if method == "form":
            assert result.sensitivities[name].derivative == pytest.approx(truth, rel=0.02), name
        else:
            assert_derivative(result, name, truth)


def test_importance_and_failure_point():
    model = rf.parse("R ~ Normal(20, 3)\nS ~ Normal(0, 4)\nidle ~ Normal(7, 1)\nfailure when R < S")
    result = rf.estimate(model, cov=0.01, seed=1)
    # Thousands of failing samples leave errors near 0.004 in a share and 0.1 in a value.
    assert result.importance == pytest.approx({"R": 0.36, "S": 0.64, "idle": 0}, abs=0.02)
    depth = np.exp(-8) / np.sqrt(2 * np.pi) / Phi(-4)
    assert result.failure_point == pytest.approx(
        {"R": 20 - 1.8 * depth, "S": 3.2 * depth, "idle": 7}, abs=0.5
    )


def test_the_failure_point_of_two_opposite_regions_fails():
    result = rf.estimate(rf.parse("x ~ Normal(0, 1)\nfailure when x^2 > 16"), seed=1)
    assert abs(result.failure_point["x"]) > 4


def test_modes_and_event():
    model = rf.parse("x[2] ~ Normal(0, 1)\nfailure often when x[0] > 3\nfailure seldom when x[1] > 5")
    modes = rf.estimate(model, seed=1).failure_modes
    # A mode is estimated to a c.o.v. of 0.1 or better.
    np.testing.assert_allclose(np.log([modes["often"], modes["seldom"]]), np.log(Phi([-3, -5])), atol=0.5)
    assert_probability(rf.estimate(model, event="seldom", seed=1), Phi(-5))
    with pytest.raises(rf.ModelError, match="did you mean 'seldom'"):
        rf.estimate(model, event="seldon")
