"""What a time-variant run reports beside P. Each comparison raises a false alarm about once in 100,000."""

import math

import numpy as np
import pytest
from scipy import special
from support.exact_paths import (
    CASES,
    LINK,
    MARKOV,
    PULSES,
    TIME,
    Phi,
    Z,
    assert_agrees,
    markov_curve,
    run,
    slope,
    trapezoid_variance,
)

import rareflow as rf
from benchmarks.problems.paths import markov_passage
from rareflow.studies.run.session import LISTENER

pytestmark = pytest.mark.slow

METHODS = ["auto", "time-mlmc"]
BOUNDED = TIME + "Q(t) ~ Pulses(each=Uniform(0, 1), duration=1)\n"
PEAK = "R ~ Normal(5, 1)\nfailure when R < 0.5 + exp(-((t - 3.37) / 0.05)^2)"
LOAD = (
    "param length = 2\nF(t) ~ Process(Normal(mean=1, std=0.5), corr=exp(-lag(t) / length))\n"
    "failure when F > {}"
)


@pytest.mark.parametrize(
    ("limit", "settings"),
    [(3, {}), (2.2, {"method": "time-mlmc"}), (3, {"method": "subset"}), (3, {"during": (8, 10)})],
    ids=["auto", "time-mlmc", "subset", "window"],
)
def test_sensitivities_to_a_process(limit, settings):
    def exact(mean=1.0, std=0.5, length=2.0):
        curve = markov_curve(np.full(41, (limit - mean) / std), math.exp(-0.25 / length))
        earlier = curve[32] if "during" in settings else 0.0
        return (curve[-1] - earlier) / (1 - earlier)

    found = run(TIME + LOAD.format(limit), sensitivities=True, **settings).sensitivities
    for name, key in {"F.mean": "mean", "F.std": "std", "length": "length"}.items():
        truth = slope(exact, key, found[name].value)
        assert abs(found[name].derivative - truth) < Z * found[name].std_error
    # The length is left out: its elasticity is near -0.4, which this target resolves only roughly.
    assert all(found[name].std_error < 0.3 * abs(found[name].derivative) for name in ("F.mean", "F.std"))


def test_a_length_that_acts_through_a_few_paths():
    # Only the paths whose peak lies beyond the end feel a change of the period.
    def exact(length):
        return Phi(-4) + 80 * special.owens_t(4, math.tan(0.05 / length))

    found = run(
        "time t in [0, 4], steps=40\nparam length = 2\n"
        "F(t) ~ Process(Normal(0, 1), corr=cos(lag(t) / length))\nfailure when F > 4",
        sensitivities=True,
        cov=0.02,
    ).sensitivities["length"]
    assert abs(found.derivative - slope(exact, "length", 2.0)) < Z * found.std_error


@pytest.mark.parametrize("steps", [7, 10])
def test_the_duration_of_a_pulse_has_the_right_sensitivity_or_none(steps):
    def exact(span):
        return 1 - np.prod(Phi(5 - 0.1 * np.array([span, 2 * span, 3 * span, 10])))

    result = run(
        f"time t in [0, 10], steps={steps}\nparam span = 3\n"
        "Q(t) ~ Pulses(each=Normal(0, 1), duration=span)\nfailure when Q > 5 - 0.1 * t",
        sensitivities=True,
    )
    if steps == 10:
        assert any("no sensitivity to span" in warning for warning in result.warnings)
    else:
        found = result.sensitivities["span"]
        assert abs(found.derivative - slope(exact, "span", 3.0)) < Z * found.std_error


def test_sensitivities_to_a_field():
    def exact(length):
        return Phi(-2.8 / math.sqrt(trapezoid_variance(np.linspace(0, 1, 41), length)))

    found = run(
        "param length = 0.5\nspace x in [0, 1], steps=40\n"
        "Z(x) ~ Field(Normal(0, 1), corr=exp(-lag(x) / length))\nfailure when integral(Z, x) > 2.8",
        sensitivities=True,
    ).sensitivities["length"]
    assert abs(found.derivative - slope(exact, "length", 0.5)) < Z * found.std_error


def test_a_process_has_an_importance_and_a_failure_point():
    result = run(PULSES + "R ~ Normal(6, 1)\nfailure when Q > R", sensitivities=True, cov=0.02)
    # By symmetry each takes half of the distance. The bounds are over five standard errors.
    assert result.importance["Q"] == pytest.approx(0.5, abs=0.08)
    assert result.failure_point["Q"] == pytest.approx(3.15, abs=0.25)
    assert result.failure_point["R"] == pytest.approx(2.85, abs=0.25)


def test_the_bias_of_an_extreme_is_that_of_the_same_grid_in_time():
    truth = markov_curve(np.full(321, 4.0), LINK ** (1 / 8))[-1] / markov_passage(4, 5) - 1
    for event in ("F > 4", "maximum(F, t) > 4"):
        result = run(MARKOV.replace("steps=40", "steps=320") + f"failure when {event}")
        assert abs(result.discretization_bias - truth) < Z * result.discretization_bias_error
        assert result.discretization_bias_error < abs(truth) / 4
        assert any("biases P" in warning for warning in result.warnings)


def test_the_bias_of_a_smooth_path_is_not_overrated():
    # A cosine of random phase: a polygon about a circle.
    truth = (Phi(-3) + 32 * special.owens_t(3, math.tan(3 / 32))) / (
        Phi(-3) + 3 / math.tau * math.exp(-4.5)
    ) - 1
    result = run(
        "time t in [0, 3], steps=16\nF(t) ~ Process(Normal(0, 1), corr=cos(lag(t)))\nfailure when F > 3",
        cov=0.01,
    )
    # The chance that the peaks are pointed adds about a tenth; the noise is a fiftieth.
    assert result.discretization_bias == pytest.approx(truth, rel=0.3)
    assert abs(result.discretization_bias - truth) < 2 * result.discretization_bias_error


@pytest.mark.parametrize("evidence", ["", "y ~ Normal(0, 1)\nobserve y > 1\n"])
def test_the_bias_of_a_level_has_an_error_bar(evidence):
    result = run(f"level l in 0..4\nx ~ Normal(0, 1)\n{evidence}failure when x > 3 + 0.5 / 2^l")
    truth = Phi(-3 - 0.5 / 16) / Phi(-3) - 1
    assert abs(result.discretization_bias - truth) < Z * result.discretization_bias_error
    assert result.discretization_bias_error < abs(truth)


def test_a_fine_integral_has_a_small_bias():
    result = run(
        "space x in [0, 1]\nZ(x) ~ Field(Normal(0, 1), corr=exp(-2 * lag(x)))\n"
        "failure when integral(Z, x) > 2.8"
    )
    assert_agrees(result, Phi(-2.8 / math.sqrt(1 - (1 - math.exp(-2)) / 2)))
    assert abs(result.discretization_bias) < 0.01 and not result.warnings


def test_a_peak_between_the_instants_is_found_or_named():
    assert_agrees(run("time t in [0, 10]\n" + PEAK, cov=0.1), Phi(-3.5), 0.05 / Z)
    assert any("misses peaks" in warning for warning in run(TIME + PEAK).warnings)
    assert not run(CASES["deterioration"].text).warnings


@pytest.mark.parametrize("period", [5.987, 5.3, 4.41, 3.77, 6.52])
@pytest.mark.thorough
def test_a_first_grid_reaches_each_tooth_of_a_known_curve(period):
    """Coarser grids may share the last point before a jump, and then show no bias."""
    text = (
        f"q ~ LogNormal(mu_log=0, sigma_log=0.2)\nfailure when q * (t / {period} - floor(t / {period})) > 2.2"
    )
    assert_agrees(run("time t in [0, 15]\n" + text, cov=0.02), Phi(-math.log(2.2) / 0.2), 0.02 / Z)


def test_a_given_grid_whose_halves_share_its_best_point_has_a_warning():
    text = "time t in [0, 10], steps=20\nq ~ LogNormal(mean=1, cov=0.2)\n"
    text += "failure when q * where(t < {}, t, 0) > 15"
    assert any("misses peaks" in warning for warning in run(text.format(8.3)).warnings)
    seen = run(text.format(8.8))
    assert seen.discretization_bias < -0.1 and not any("misses peaks" in each for each in seen.warnings)


def test_a_bias_that_the_grid_cannot_show_is_not_called_zero():
    result = run(
        "time t in [0, 10], steps=10\nQ(t) ~ Pulses(each=Normal(0, 1), duration=1)\n"
        "F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t) / 10))\nfailure when Q + F > 5"
    )
    assert result.discretization_bias is result.discretization_bias_error is None
    assert any("too few instants" in warning for warning in result.warnings)


def test_a_kernel_or_grid_at_fault_is_named():
    text = TIME + "F(t) ~ Process(Normal(0, 1), corr={})\nfailure when F > 4"
    with pytest.raises(rf.RareflowError, match="not positive definite"):
        run(text.format("where(lag(t) < 1, 1, 0)"))
    warnings = run(text.format("exp(-(lag(t) / 0.05)^2)")).warnings
    assert any("too coarse for the correlation length of F" in warning for warning in warnings)


@pytest.mark.parametrize("method", METHODS)
def test_impossible_and_certain_events(method):
    impossible = run(BOUNDED + "failure when Q > 2", method=method, max_calls=10**6)
    assert impossible.status == "bound" and impossible.probability is None
    assert impossible.interval[1] < 1e-3
    assert_agrees(run(BOUNDED + "failure when Q + t > 5", method=method), 1.0)
    with pytest.raises(rf.RareflowError, match="no sample survives"):
        run(BOUNDED + "failure when Q + t > 5", method=method, during=(7, 8))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("most", [5, 300, 5000, 12_000])
def test_a_budget_holds(method, most):
    case = CASES["markov"]
    result = run(case.text, method=method, max_calls=most)
    assert result.calls <= most and result.status in ("budget", "bound")
    assert result.probability or result.interval[1] > case.truth


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("during", [None, (9, 10)])
def test_an_interrupt_gives_what_there_is(method, during):
    def interrupt(calls, estimate, target):
        if calls > 100_000:
            raise KeyboardInterrupt

    token = LISTENER.set(interrupt)
    try:
        result = run(MARKOV + "failure when F > 2.5", method=method, cov=0.001, during=during)
    finally:
        LISTENER.reset(token)
    assert result.status in ("budget", "bound") and "interrupted" in result.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_threads_change_nothing(method):
    one, two = (run(MARKOV + "failure when F > 3", method=method, workers=count) for count in (1, 2))
    assert (one.probability, one.calls) == (two.probability, two.calls)


def test_sampled_paths_have_the_stated_law():
    model = rf.parse(
        TIME + "A(t) ~ Process(LogNormal(mean=1 + t, cov=0.5), corr=exp(-lag(t)))\n"
        "B(t) ~ Process(Gumbel(mean=1, std=0.3), corr=exp(-lag(t)))\ncorr(A, B) = 0.6\n"
        "Q(t) ~ Pulses(each=Normal(0, 1), duration=1)\nfailure when A + B + Q > 40"
    )
    drawn = rf.sample(model, 20_000, seed=1)
    a, b, q = drawn["A"], drawn["B"], drawn["Q"]
    # The standard error of each of these is below 0.01.
    assert a[:, -1].mean() / 11 == pytest.approx(1, abs=0.02)
    for first, second, truth in ((a[:, 0], a[:, 4], 1 / math.e), (b[:, 8], b[:, 12], 1 / math.e)):
        assert np.corrcoef(first, second)[0, 1] == pytest.approx(truth, abs=Z * 0.01)
    assert np.corrcoef(a[:, 7], b[:, 7])[0, 1] == pytest.approx(0.6, abs=Z * 0.01)
    assert (q[:, 0] == q[:, 3]).all() and (q[:, 3] != q[:, 4]).all()
    assert "10 independent pulses" in rf.explain(model) and "time-mlmc" in rf.explain(model)


def test_a_budget_that_ends_before_the_bias_is_measured_says_so():
    model = rf.parse(
        "space x in [0, 16], steps=32\nc(x) ~ Field(Normal(0, 1), corr=exp(-lag(x) / 4))\n"
        "failure when maximum(c, x) > 4"
    )
    settings = {"seed": 1, "workers": 1, "sensitivities": False}
    cut = rf.estimate(model, max_calls=rf.estimate(model, **settings).calls - 20, **settings)
    assert cut.discretization_bias is None
    assert "before it had measured the bias" in " ".join(cut.warnings)
