"""Measurements that are not linear, against conjugacy and quadrature."""

import numpy as np
import pytest
from scipy import stats
from support.agreement import assert_derivative, assert_probability
from support.calibration import assert_unbiased, covered, fewest_covering, runs, thorough
from support.exact_paths import Phi, slope
from support.exact_posteriors import X, given

import rareflow as rf
from benchmarks.data.problems import KINDS, generate
from rareflow.estimators.posterior.proposal import Bend, Part, PartedProposal
from rareflow.studies.run import weights

CUBED = (
    "param noise = 0.05\nparam limit = 4.2\na ~ Normal(0, 1)\nload ~ Normal(0, 1)\n"
    "observe 1.5 ~ Normal(a + a^3 / 2, noise)\nfailure when a + load > limit"
)


def cubed(noise=0.05, limit=4.2, mean=0.0):
    a = mean + X
    return given(-(((a + a**3 / 2 - 1.5) / noise) ** 2) / 2, Phi(a - limit))


def test_a_proposal_is_the_density_of_its_map_and_has_its_gradients():
    rng, axes = np.random.default_rng(0), np.eye(2)[:, :1]
    bend = Bend(np.eye(2)[:, 1:], Bend.powers_up_to(2, 1), np.array([[0.1, 0.2, 0.3], [0, 0, 0]]))
    parts = [
        Part(np.array([1.0, 0.5]), axes, np.array([0.4]), 0.3, bend),
        Part(-np.ones(2), axes, np.ones(1), 0.2),
    ]
    proposal = PartedProposal(parts, np.array([0.3, 0.7]), np.arange(2), 2)
    v = rng.standard_normal((3, 200_000))
    ratios = np.exp(proposal.log_ratio(proposal.forward(v)))
    assert abs(ratios.mean() - 1) < 5 * stats.sem(ratios) < 0.05
    v, step = v[:, :20], 1e-6 * np.array([[0.6], [-0.8], [0.0]])
    by_v = proposal.backward(proposal.ratio_gradient(proposal.forward(v)), v)
    up, down = (proposal.log_ratio(proposal.forward(v + side * step)) for side in (1, -1))
    assert (by_v * step).sum(axis=0) == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "numbers"),
    [
        *((kind, [0]) for kind in KINDS if kind != "field"),
        *thorough(*((kind, range(1, 13)) for kind in KINDS)),
    ],
)
def test_generated_posteriors(kind, numbers):
    for number in numbers:
        case = generate(kind, number)
        assert_probability(*runs(rf.parse(case.text), [number]), case.truth)


@pytest.mark.slow
@pytest.mark.parametrize("number", [114, 148, 334])
def test_descents_that_stall_along_a_thin_ridge_make_one_mode(number):
    case = generate("curved", number)
    (result,) = runs(rf.parse(case.text), [number], max_calls=50_000)
    assert_probability(result, case.truth)
    assert "the 1 mode" in " ".join(result.checks)


@pytest.mark.slow
@pytest.mark.parametrize("damaged", ["where(d > 2.3, 1, 0)", "Phi(30 * (d - 2.3))"])
def test_the_two_sides_of_a_step_are_two_modes(damaged):
    text = (
        "d ~ Normal(0, 1)\nk ~ Normal(0, 1)\nload ~ Normal(0, 0.5)\n"
        f"observe 0 ~ Normal(k - 2 * {damaged}, 0.03)\nfailure when k + load > 2.5"
    )
    drops, variance = 2 * ((X > 2.3) if "where" in damaged else Phi(30 * (X - 2.3))), 1 + 0.03**2
    failing = Phi((drops / variance - 2.5) / np.sqrt(0.25 + 0.03**2 / variance))
    for result in runs(rf.parse(text), range(3)):
        assert_probability(result, given(-(drops**2) / variance / 2, failing))


@pytest.mark.slow
def test_a_mode_whose_descent_stalls_far_from_its_peak():
    case = generate("modes", 338)
    assert_probability(*runs(rf.parse(case.text), [338]), case.truth)


@pytest.mark.slow
def test_a_thin_ring_that_no_proposal_fits_is_doubted():
    text = "a ~ Normal(0.5, 1)\nb ~ Normal(0, 1)\nobserve 4 ~ Normal(a^2 + b^2, 0.001)\nfailure when a > 1.9"
    (result,) = runs(rf.parse(text), [1], cov=0.3, max_calls=100_000)
    assert result.status != "converged"
    assert "thin layer" in " ".join(result.warnings)


@pytest.mark.slow
def test_it_is_unbiased_and_covers():
    results = runs(rf.parse(CUBED), range(20))
    assert_unbiased(results, cubed())
    assert covered(results, cubed()) >= fewest_covering(20)
    assert max(result.calls for result in results) <= 15_000


@pytest.mark.slow
@pytest.mark.parametrize("too_low", [0.3, 4.0])
def test_the_ceiling_need_not_bound_the_weights(too_low, monkeypatch):
    learnt = weights.weighing_for

    def lowered(*arguments):
        weighing = learnt(*arguments)
        return weights.replace(weighing, ceiling=weighing.ceiling - weights.HEADROOM - too_low)

    monkeypatch.setattr(weights, "weighing_for", lowered)
    assert_probability(*runs(rf.parse(CUBED), [1]), cubed())


@pytest.mark.slow
def test_failure_through_a_mode_that_holds_a_millionth_of_the_posterior():
    text = "a ~ Normal(0, 1)\nobserve 6.76 ~ Normal((a - 2.7)^2, 0.02)\nfailure when a > 3"
    truth = given(-((((X - 2.7) ** 2 - 6.76) / 0.02) ** 2) / 2, X > 3)
    assert truth < 1e-6
    for result in runs(rf.parse(text), range(3)):
        assert_probability(result, truth)


@pytest.mark.slow
def test_a_sharp_mode_on_the_flat_floor_of_a_likelihood():
    """The prior's draws see no reading at all, and only failing ones meet it."""
    text = (
        "a ~ Normal(0, 1)\nload ~ Normal(0, 0.5)\nfailure when a + load > 3.5\n"
        "observe 4 ~ Mixture([Normal(a, 0.01), Normal(0, 3)], weights=[0.95, 0.05])"
    )
    logs = np.log(0.95 * stats.norm.pdf(4, X, 0.01) + 0.05 * stats.norm.pdf(4, 0, 3))
    for result in runs(rf.parse(text), range(5, 9)):
        assert_probability(result, given(logs, Phi((X - 3.5) / 0.5)))


@pytest.mark.slow
def test_sensitivities():
    result = rf.estimate(rf.parse(CUBED), seed=1, workers=1, set={"noise": 0.5})
    for name, key in {"limit": "limit", "noise": "noise", "a.mean": "mean"}.items():
        truth = slope(
            lambda **changes: cubed(**{"noise": 0.5} | changes), key, result.sensitivities[name].value
        )
        assert_derivative(result, name, truth)


@pytest.mark.slow
def test_solve_and_sweep():
    solved = rf.solve(rf.parse(CUBED), "limit", probability=cubed(limit=4.5), seed=1, workers=1)
    assert abs(solved.value - 4.5) < 1.3 * np.ptp(solved.interval)
    noises = [0.01, 0.3, 3.0]
    for noise, result in zip(noises, rf.sweep(rf.parse(CUBED), "noise", noises, seed=1, workers=1)):
        assert_probability(result, cubed(noise))


@pytest.mark.slow
@pytest.mark.parametrize("measures_solver", [False, True])
def test_with_a_surrogate(measures_solver):
    model, noise = rf.Model(), 0.3
    a, load = model.random("a", rf.Normal(0, 1)), model.random("load", rf.Normal(0, 1))
    solver = model.extern(lambda a, load: np.column_stack([a + a**3 / 2, a + load]), seconds=60)
    outputs = solver(a, load)
    model.observe(1.5, rf.Normal(outputs[0] if measures_solver else a + a**3 / 2, noise))
    model.failure(outputs[1] > 4.2)
    result = rf.estimate(model, seed=1, workers=1)
    assert_probability(result, cubed(noise))
    assert result.method == "surrogate" and result.calls < 1000


@pytest.mark.slow
def test_each_period_knows_only_the_measurements_before_it():
    text = (
        "time t in [0, 10], steps=10\na ~ Normal(0, 1)\nload ~ Normal(0, 1)\n"
        "observe 1.5 ~ Normal(at(a + a^3 / 2, t=5), 0.05)\nfailure when a + load + t / 5 > 6"
    )
    (result,) = runs(rf.parse(text), [1], every=5, cov=0.1)
    truths = Phi(-5 / 2**0.5), (cubed(limit=4) - cubed(limit=5)) / (1 - cubed(limit=5))
    for period, truth in zip(result.periods, truths, strict=True):
        assert abs(np.log(period["probability"] / truth)) < 5 * period["cov"]


@pytest.mark.slow
def test_linear_and_other_measurements_and_a_condition_together():
    text = CUBED.replace("failure", "observe 1 ~ Normal(load, 2)\nobserve a > 0.99\nfailure")
    logs = np.where(X > 0.99, -(((X + X**3 / 2 - 1.5) / 0.05) ** 2) / 2, -np.inf)
    assert_probability(*runs(rf.parse(text), [1]), given(logs, Phi((X + 0.2 - 4.2) / 0.8**0.5)))
