"""What keeps a poor surrogate from giving a wrong number: the audit, the search, and the hand-over."""

import numpy as np
import pytest
from scipy import stats
from support.calibration import assert_unbiased, covered, deviation, fewest_covering, runs, thorough
from support.closed_forms import Phi

import rareflow as rf
from benchmarks.problems.public import BY_NAME
from benchmarks.surrogate import hiding
from benchmarks.surrogate.__main__ import case_of
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.surrogate.audit import Audit, Plan
from rareflow.estimators.surrogate.density import Outlook
from rareflow.estimators.surrogate.emulator import Prediction

pytestmark = pytest.mark.slow


def hidden(size, margin):
    model = rf.Model()
    model.failure(model.extern(margin, seconds=60)(model.random("x", rf.Normal(0, 1), size=size)) <= 0)
    return model


def estimate(model, **keywords):
    return rf.estimate(model, **{"seed": 1, "sensitivities": False, "workers": 1} | keywords)


def assert_handed_over(result, truth, reason):
    assert result.surrogate["handed_over"]
    assert reason in " ".join(result.warnings)
    assert result.status == "converged"
    assert deviation(result, truth) < 4


class Askew:
    """It takes the limit state x = 3 to lie elsewhere."""

    def __init__(self, offset, spread):
        self.offset, self.spread = offset, spread

    def doubts(self, points, mode):
        return self.predict(points).doubts

    def predict(self, points):
        return Prediction(3 + self.offset - points[:, 0], np.full(len(points), self.spread))


def audited(emulator, seed):
    rng = np.random.default_rng(seed)
    outlook = Outlook.of(Mixture.around(np.array([[3.0]]), np.ones(1)), emulator, 500, rng)
    audit = Audit(emulator, outlook, lambda points: 3 - points[:, 0], rng)
    audit.extend(Plan(200, 20), 0.1)
    return audit


def test_the_audit_removes_the_bias_of_a_surrogate_that_is_off_by_40_percent():
    audits = [audited(Askew(0.15, 0.1), seed) for seed in range(100)]
    estimates = [audit.estimate("surrogate") for audit in audits]
    assert_unbiased(estimates, Phi(-3))
    assert sum(deviation(each, Phi(-3)) < 1.96 for each in estimates) >= fewest_covering(100)


def test_values_that_are_off_by_more_than_was_predicted_fail_the_audit():
    assert audited(Askew(0.01, 0.01), 1).bears_out
    assert not audited(Askew(0.05, 0.01), 1).bears_out


@pytest.mark.parametrize(
    ("name", "seeds"), [("RP22", 12), *thorough(*((name, 60) for name in ("RP14", "RP25", "RP57", "RP111")))]
)
def test_it_is_unbiased_and_covers(name, seeds):
    results = runs(BY_NAME[name].hidden(), range(seeds), method="surrogate")
    assert_unbiased(results, BY_NAME[name].truth)
    assert covered(results, BY_NAME[name].truth) >= fewest_covering(seeds)


@pytest.mark.parametrize(
    ("kind", "numbers"),
    [
        # On these, a process once fitted the hidden region by a spike or a ramp, and was sure of it.
        ("pocket-2", [0]),
        ("pocket-3", [3]),
        ("cliff", [8, 11, 35]),
        ("step", [149]),
        *thorough(("step", [32])),
        *thorough(*((kind, range(100, 130)) for kind in hiding.KINDS)),
    ],
)
def test_a_region_to_which_no_slope_leads_is_found(kind, numbers):
    for number in numbers:
        case = hiding.KINDS[kind](np.random.default_rng(number))
        result = estimate(case.hidden(), method="surrogate", seed=number)
        assert result.status == "converged"
        assert deviation(result, case.truth) < 4.5


@pytest.mark.parametrize("size", [12, *thorough(20)])
def test_a_step_far_out_in_a_flank_is_found(size):
    """With 12 inputs, one centre of the density lies behind the step. With 20, the rest is easily learnt."""
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    result = estimate(hidden(size, lambda x: 4.5 - x @ axes[0] - 1.5 * (x @ axes[1] > 3)), seed=0)
    assert deviation(result, Phi(3) * Phi(-4.5) + Phi(-3) ** 2) < 4.5


def test_a_pocket_that_fails_only_beside_a_low_strength():
    """At the median strength, its stress is just another safe value."""
    model, centre = rf.Model(), np.array([-2.0, 0.0])
    x, strength = model.random("x", rf.Normal(0, 1), size=2), model.random("strength", rf.Normal(5, 1))
    stress = model.extern(lambda x: np.where(np.hypot(*(x - centre).T) < 0.6, 2.6, x[:, 0]), seconds=60)
    model.failure(stress(x) > strength)
    truth = Phi(-5 / 2**0.5) + stats.ncx2.cdf(0.36, 2, 4) * Phi(-2.4)
    assert deviation(estimate(model), truth) < 4


@pytest.mark.parametrize(
    ("margin", "size", "reason", "most_calls"),
    [
        (lambda x: np.sign(3 - x[:, 0]), 2, "one and the same value", 12),
        (lambda x: np.minimum(3 - x[:, 0], 0.5), 5, "one and the same value", 15),
        (lambda x: np.ceil(2 * (3 - x[:, 0])), 2, "in steps", 100),
        (lambda x: 3 - x[:, 0], 200, "more than 150 numbers", 0),
    ],
    ids=["pass or fail", "plateau", "grades", "many inputs"],
)
def test_it_finds_out_early_where_learning_does_not_pay(margin, size, reason, most_calls):
    result = estimate(hidden(size, margin), cov=0.1)
    assert_handed_over(result, Phi(-3), reason)
    assert sum(result.surrogate[key] for key in ("learning", "search", "audit")) <= most_calls


def test_the_later_points_of_a_sweep_do_not_try_again():
    model = rf.Model()
    flag = model.extern(lambda x, limit: np.sign(limit - x), seconds=60)
    model.failure(flag(model.random("x", rf.Normal(0, 1)), model.param("limit", 3.0)) < 0)
    _, later = rf.sweep(model, "limit", [3.0, 3.1], seed=1, cov=0.1)
    assert later.surrogate == {"learning": 0, "search": 0, "audit": 0, "rounds": 0, "handed_over": True}


@pytest.mark.parametrize(
    ("size", "crashes"),
    [(2, lambda x: x[:, 0] > 4.6), (6, lambda x: x[:, 1] < -4.45), (6, lambda x: x[:, :4].sum(axis=1) > 10)],
    ids=["remote", "beyond a wall", "deep in failure"],
)
def test_crashes_that_cannot_matter_leave_the_surrogate_in_charge(size, crashes):
    def margin(x):
        return np.where(crashes(x), np.nan, 3 - (x[:, 0] if size == 2 else x[:, :4].sum(axis=1) / 2))

    results = [estimate(hidden(size, margin), seed=seed) for seed in range(2)]
    assert all(deviation(result, Phi(-3)) < 4 and not result.surrogate["handed_over"] for result in results)
    assert size == 2 or all(result.failed_calls["count"] for result in results)


@pytest.mark.parametrize("size", [2, 6])
def test_crashes_that_may_matter_are_weighed_by_the_plain_sampler(size):
    model = hidden(size, lambda x: np.where(x[:, 1] < -3.1, np.nan, 3 - x[:, 0]))
    result = estimate(model, on_error="fail", cov=0.1)
    assert_handed_over(result, Phi(-3) + Phi(-3.1), "calls failed")
    assert result.failed_calls["bounds"][0] == pytest.approx(Phi(-3), rel=0.4)
    with pytest.raises(rf.RunError):
        estimate(model)


def test_the_audit_keeps_both_design_points_of_a_concave_limit_state_in_many_inputs():
    """With this seed, the checks of the density once dropped a mode that the surrogate had learnt."""
    case = case_of("generated", "", 1232)
    assert deviation(estimate(case.hidden(), method="surrogate", seed=1232), case.truth) < 4


def test_one_audited_value_that_is_far_off_is_enough_to_learn_on():
    """Here the surrogate cuts a corner off a wedge, and a single blind call shows that."""
    case = case_of("generated", "", 2116)
    assert deviation(estimate(case.hidden(), method="surrogate", seed=2116), case.truth) < 4


def test_a_failure_that_is_handed_over_leads_to_the_design_point_of_its_region():
    case = case_of("generated", "", 4239)
    result = estimate(case.hidden(), method="surrogate", seed=4239)
    assert_handed_over(result, case.truth, "too uncertain")
