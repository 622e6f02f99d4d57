"""`observe` against exact posteriors. Each comparison raises a false alarm about once in 100,000."""

import math

import numpy as np
import pytest
from support.calibration import thorough
from support.exact_paths import PULSES, Phi, Z, assert_agrees, run, slope
from support.exact_posteriors import CASES, PROOF, measured, proof_load, readings

import rareflow as rf

pytestmark = pytest.mark.slow

SAMPLERS = ["monte-carlo", "moving-particles", "subset", "importance"]


@pytest.mark.parametrize("name", CASES)
def test_auto(name):
    case = CASES[name]
    assert_agrees(run(case.text, **case.settings), case.truth)


@pytest.mark.parametrize("method", ["auto", *thorough(*SAMPLERS)])
def test_the_interval_covers(method):
    case = measured([0.8], 0.5, distance=2.5)
    runs = [run(case.text, method=method, cov=0.1, seed=seed) for seed in range(50)]
    # A true 95% interval falls below 41 of 50 about once in 6,000 tries.
    assert sum(each.interval[0] <= case.truth <= each.interval[1] for each in runs) >= 41


@pytest.mark.parametrize("method", SAMPLERS[1:])
def test_a_proof_load_by_name(method):
    assert_agrees(run(PROOF, method=method, cov=0.1), proof_load())


@pytest.mark.parametrize("method", ["mlmp", "bifidelity", "multilevel-subset"])
def test_leveled_methods(method):
    assert_agrees(run(CASES["levels"].text, method=method, cov=0.15), CASES["levels"].truth)


def test_time_mlmc():
    text = PULSES + "observe Q(0) < 0\nfailure when Q > 2"
    assert_agrees(run(text, method="time-mlmc"), 1 - Phi(2) ** 9)
    assert_agrees(run(text, method="time-mlmc", during=(3, 4)), Phi(-2))


def test_evidence_with_unlikely_survival():
    text = PULSES + "observe Q(5.5) < -1\nfailure when Q > 0"
    assert_agrees(run(text, during=(9, 10)), 0.5)


def test_more_measurements_than_a_float_can_multiply():
    case = measured(readings(3000, 0.7, 5.0), 5.0, load=0.1)
    assert_agrees(run(case.text, cov=0.1), case.truth)


def test_the_probability_before_the_evidence():
    assert abs(math.log(run(PROOF).prior_probability / Phi(-5 / math.sqrt(2)))) < Z * 0.05
    assert run("R ~ Normal(0, 1)\nfailure when R > 3").prior_probability is None


def test_sensitivities_after_a_proof_load():
    found = run(PROOF, sensitivities=True, cov=0.02).sensitivities
    for name, key in {"proof": "proof", "R.mean": "mean"}.items():
        truth = slope(proof_load, key, found[name].value, step=0.01)
        assert abs(found[name].derivative - truth) < Z * found[name].std_error < 2 * abs(truth)


def test_sensitivities_after_a_measurement():
    def exact(mean=0.0, noise=0.5):
        precision = 1 + 1 / noise**2
        return Phi((-3 - (mean + 0.8 / noise**2) / precision) / math.sqrt(1 + 1 / precision))

    found = run(
        "param noise = 0.5\nR ~ Normal(0, 1)\nS ~ Normal(0, 1)\nobserve 0.8 ~ Normal(R, noise)\n"
        "failure when R + 3 < S",
        sensitivities=True,
        cov=0.02,
    ).sensitivities
    for name, key in {"noise": "noise", "R.mean": "mean"}.items():
        truth = slope(exact, key, found[name].value)
        assert abs(found[name].derivative - truth) < Z * found[name].std_error < 2 * abs(truth)


@pytest.mark.parametrize(
    "evidence", ["R > 2", "R > 0.6 and R < 0.4", "5 ~ Uniform(R, R + 1)", "1 ~ Bernoulli(p=0 * R)"]
)
def test_impossible_evidence(evidence):
    with pytest.raises(rf.RareflowError) as caught:
        run(f"R ~ Uniform(0, 1)\nobserve {evidence}\nfailure when R < 0.01")
    assert caught.value.code == "impossible-evidence"


def test_evidence_that_settles_the_matter():
    text = "R ~ Normal(0, 1)\nobserve R > 1\nfailure when "
    ruled_out = run(text + "R < 0")
    assert ruled_out.status == "bound" and ruled_out.probability is None
    assert_agrees(run(text + "R > 0"), 1.0)


def test_a_layer_too_thin_to_search_gives_no_false_bound():
    noise, a = 3e-5, np.linspace(0.3, 3, 5000)
    weights = np.exp(-((a - 1) ** 2 + (1.1 / a - 1) ** 2) / 0.08) / a
    truth = weights @ Phi((a - 1.7) / 0.1) / weights.sum()
    result = run(
        f"a ~ Normal(1, 0.2)\nb ~ Normal(1, 0.2)\nS ~ Normal(0, 0.1)\nobserve 1.1 ~ Normal(a * b, {noise})\n"
        "failure when a + S > 1.7",
        max_calls=3_000_000,
    )
    if result.status == "converged":
        assert_agrees(result, truth)
    assert result.status != "bound" or result.interval[1] > truth


@pytest.mark.parametrize("method", ["form", "sorm"])
def test_a_method_that_cannot_condition_refuses(method):
    with pytest.raises(rf.RareflowError, match="cannot condition"):
        run(PROOF, method=method)


@pytest.mark.parametrize("most", [10, 100, 1000, 3000])
@pytest.mark.parametrize("name", ["a proof load", "fifty measurements"])
def test_a_budget_holds(name, most):
    result = run(CASES[name].text, max_calls=most, cov=0.01)
    assert result.calls <= most and result.status in ("budget", "bound")
