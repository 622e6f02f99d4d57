"""`auto` and the named methods on systems with states, against truths from quadrature and NumPy."""

import math

import pytest
from scipy import stats
from support.agreement import assert_derivative, assert_probability
from support.calibration import assert_unbiased, covered, deviation, fewest_covering, runs, thorough

import rareflow as rf
from benchmarks.problems.generated import states
from benchmarks.problems.oscillators import OSCILLATORS, STEPS
from benchmarks.problems.paths import markov_curve
from benchmarks.problems.references import EXAMPLES, REFERENCES

pytestmark = pytest.mark.slow

# At the instants, x is a stationary Markov chain of unit normals.
CHAIN = """
time t in [0, 60], steps=60
Z(t) ~ Pulses(each=Normal(0, 1), duration=1)
x0 ~ Normal(0, 1)
param limit = 4
state x(t), start=x0
next x = 0.8 * x + 0.6 * Z
"""


def chain_curve(limit=4.0):
    return markov_curve([limit] * 61, 0.8, None)


def test_the_linear_oscillator_takes_few_paths():
    oscillator = OSCILLATORS["linear"]
    result = rf.estimate(rf.parse(oscillator.text()), seed=1)
    assert_probability(result, oscillator.truth)
    assert result.calls <= 5000 * STEPS


def test_half_spaces_are_unbiased_and_their_interval_covers():
    results, truth = runs(rf.parse(CHAIN + "failure when x > limit"), range(40)), chain_curve()[-1]
    assert all(any("half-spaces" in check for check in result.checks) for result in results)
    assert_unbiased(results, truth)
    assert covered(results, truth) >= fewest_covering(40)


@pytest.mark.parametrize("event", ["x > limit", "exp(x) > exp(limit)"])
def test_a_window_and_a_sensitivity(event):
    model, curve = rf.parse(f"{CHAIN}failure when {event}"), chain_curve()
    result = rf.estimate(model, seed=1, cov=0.1)
    assert_probability(result, curve[-1])
    assert_derivative(result, "limit", (chain_curve(4.01)[-1] - chain_curve(3.99)[-1]) / 0.02)
    window = rf.estimate(model, during=(50.5, 60), seed=1, cov=0.1, sensitivities=False)
    assert_probability(window, (curve[60] - curve[50]) / (1 - curve[50]))


def test_a_nonlinear_system_is_unbiased_and_its_interval_covers():
    results = runs(rf.parse(CHAIN + "failure when exp(x) > exp(limit)"), range(24), cov=0.1)
    assert_unbiased(results, chain_curve()[-1])
    assert covered(results, chain_curve()[-1]) >= fewest_covering(24)


@pytest.mark.parametrize("name", ["duffing", *thorough("elastoplastic")])
def test_a_nonlinear_oscillator_takes_no_more_than_splitting(name):
    oscillator = OSCILLATORS[name]
    (result,) = runs(rf.parse(oscillator.text()), [1], cov=0.1)
    assert_probability(result, oscillator.truth)
    assert result.calls <= 45_000 * STEPS


def test_behind_a_solver_auto_soon_gives_up_its_density():
    oscillator = OSCILLATORS["duffing"]
    (result,) = runs(oscillator.hidden(), [1], cov=0.1)
    assert_probability(result, oscillator.truth)
    assert result.method == "subset"
    assert result.calls < 80_000


@pytest.mark.parametrize("event", ["exp(x) > exp(5) or a > 1", "max(exp(x - 5), a) > 1"])
def test_a_mode_that_looks_far_until_it_fails_keeps_its_share(event):
    """The wear hardly moves until it runs away, and it holds most of P."""
    wear = "c ~ Normal(0, 1)\nstate a(t), start=0\nnext a = a + exp(9 * (c - 3.5)) / 60\n"
    (result,) = runs(rf.parse(f"{CHAIN}{wear}failure when {event}"), [1], cov=0.1)
    assert_probability(result, stats.norm.sf(3.5) + chain_curve(5.0)[-1])


def test_modes_that_fail_together_count_once():
    (result,) = runs(rf.parse(CHAIN + "failure when exp(x) > exp(4) or x^3 > 4.1^3"), [1], cov=0.1)
    assert_probability(result, chain_curve()[-1])


def test_a_mode_that_is_far_from_failure_costs_little():
    model = rf.parse(CHAIN + "failure when exp(x) > exp(4) or x^3 < -1000")
    (result,) = runs(model, [1], cov=0.1)
    assert_probability(result, chain_curve()[-1])
    assert result.calls < 50_000 * 60


def test_a_rare_defect_that_splitting_cannot_see_is_never_left_out_in_silence():
    model = rf.parse(
        CHAIN + "flaw ~ Normal(0, 1)\nfailure when exp(x + 3 * floor(Phi(flaw) + 1e-6)) > exp(6)"
    )
    truth = chain_curve(6.0)[-1] + 1e-6 * chain_curve(3.0)[-1]
    (result,) = runs(model, [1], cov=0.1)
    assert result.status == "doubtful" or deviation(result, truth) < 5


def test_nor_is_a_rare_shock():
    shocks = "Q(t) ~ Shocks(each=Normal(20, 1), rate=2e-8)\nnext x = Q +"
    (result,) = runs(rf.parse(CHAIN.replace("next x =", shocks) + "failure when x > 6"), [1], cov=0.1)
    assert result.status == "doubtful" or deviation(result, chain_curve(6.0)[-1] + 60 * 2e-8) < 5


@pytest.mark.parametrize("method", ["time-mlmc", "mlmp", "multilevel-subset", "auto"])
def test_the_time_step_is_a_level(method):
    """Brownian motion, read at its instants (Broadie, Glasserman and Kou 1997)."""
    levels = "steps=64" if method == "time-mlmc" else "steps=16 * 2^l"
    model = rf.parse(
        "level l in 0..2\n"
        * (method != "time-mlmc")
        + f"time t in [0, 1], {levels}\nW(t) ~ WhiteNoise(intensity=1)\nstate x(t), start=0\nrate x = W\n"
        "failure when x^3 > 2.5^3"
    )
    (result,) = runs(model, [1], method=method, cov=0.1)
    assert_probability(result, 2 * stats.norm.sf(2.5 + 0.5826 / math.sqrt(64)))
    assert len(result.levels) > 1


@pytest.mark.parametrize("seed", range(len(states.KINDS)), ids=states.KINDS)
def test_generated_problems(seed):
    case = states.generate(seed, probability=1e-3)
    (result,) = runs(rf.parse(case.text), [seed], cov=0.1)
    assert_probability(result, case.truth)


@pytest.mark.parametrize(
    "name",
    [
        "reservoir",
        "seismic_hazard",
        "bishop_slope",
        "three_bar_truss",
        "welded_joint",
        *thorough("yielding_frame"),
    ],
)
def test_examples(name):
    (result,) = runs(rf.load(EXAMPLES / f"{name}.rare"), [1], cov=0.1)
    assert_probability(result, REFERENCES[name]["probability"])
