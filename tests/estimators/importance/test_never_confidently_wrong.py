"""A right estimator is off by 5 of its standard errors about once in two million runs."""

import numpy as np
import pytest
from scipy import special, stats
from support.calibration import covered, deviation, fewest_covering, runs, thorough

import rareflow as rf
from benchmarks.problems.generated import KINDS, generate
from benchmarks.problems.public import CASES
from rareflow.estimators.importance.checks import RegionChecks

pytestmark = pytest.mark.slow

FORMS = ["formula", "hidden"]


@pytest.mark.parametrize(("form", "most_calls"), [("formula", 4000), ("hidden", 8000)])
def test_the_public_problems(form, most_calls):
    results = [
        (case, run)
        for k, case in enumerate(CASES)
        for run in runs(getattr(case, form)(), range(3 * k, 3 * k + 3))
    ]
    assert [
        case.name for case, run in results if run.status != "converged" or deviation(run, case.truth) > 5
    ] == []
    assert sum(covered([run], case.truth) for case, run in results) >= fewest_covering(len(results))
    calls = [run.calls for _, run in results]
    assert stats.gmean(calls) <= most_calls
    assert max(calls) <= 50_000


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("number", [*range(len(KINDS), 2 * len(KINDS)), *thorough(*range(len(KINDS)))])
def test_a_slice_of_the_generated_problems(number, form):
    case = generate(number, probability=10.0 ** -(3 + number % 5))
    (result,) = runs(getattr(case, form)(), [number])
    assert result.status == "converged"
    assert deviation(result, case.truth) < 5


def hidden(function, dimension):
    model = rf.Model()
    model.failure(model.extern(function)(model.random("x", rf.Normal(0, 1), size=dimension)) <= 0)
    return model


@pytest.mark.parametrize("modes", [20, 50])
def test_many_equal_modes_behind_a_solver(modes):
    truth = -np.expm1(modes * stats.norm.logcdf(4.5))
    results = runs(hidden(lambda x: 4.5 - x.max(axis=1), modes), range(3))
    assert max(deviation(result, truth) for result in results) < 5


def test_modes_that_share_most_of_their_direction():
    """Far out, a point of one such mode lies beyond the others too, and looks covered."""
    model = hidden(lambda x: np.sort(9 - 1.5 * x[:, :1] - x[:, 1:], axis=1)[:, 1], 4)
    load = np.linspace(-10, 15, 5001)
    truth = np.trapezoid(stats.norm.pdf(load) * stats.binom.sf(1, 3, stats.norm.sf(9 - 1.5 * load)), load)
    assert max(deviation(result, truth) for result in runs(model, range(10))) < 5


def test_many_modes_whose_margins_have_no_slope_far_out():
    limit = stats.norm.cdf(-8.5) ** 0.25
    model = hidden(lambda x: special.ndtr(x).min(axis=1) ** 0.25 - limit, 30)
    assert max(deviation(result, 30 * stats.norm.cdf(-8.5)) for result in runs(model, range(3))) < 5


def test_both_sides_of_a_pass_or_fail_output_in_many_dimensions():
    model = hidden(lambda x: np.where(np.abs(x.sum(axis=1)) > 7 * 4, -1.0, 1.0), 16)
    assert max(deviation(result, 2 * stats.norm.sf(7)) for result in runs(model, range(5))) < 5


def curved_sides(beta, curvature):
    across = np.linspace(-12, 12, 4001)
    truth = 2 * np.trapezoid(stats.norm.pdf(across) * stats.norm.sf(beta + curvature * across**2), across)
    return lambda x: np.abs(x[:, 0]) > beta + curvature * x[:, 1] ** 2, truth


@pytest.mark.parametrize(
    ("fails", "truth"),
    [
        curved_sides(9, 0.0),
        curved_sides(9, 0.05),
        curved_sides(9, -0.03),
        (lambda x: np.abs(x[:, :2]).min(axis=1) > 6, 4 * stats.norm.sf(6) ** 2),
    ],
    ids=["flat", "convex", "concave", "corners"],
)
def test_far_regions_of_a_pass_or_fail_output_in_few_dimensions(fails, truth):
    results = runs(hidden(lambda x: np.where(fails(x), -1.0, 1.0), 8), range(15))
    assert max(deviation(result, truth) for result in results) < 5
    assert covered(results, truth) >= fewest_covering(len(results))


def test_a_shell_in_a_subspace_takes_one_wide_component():
    model = rf.parse("x[40] ~ Normal(0, 1)\nfailure when sum(x[i]^2 for i in 0..9) + 0 * sum(x) > 55")
    for result in runs(model, range(3)):
        assert deviation(result, stats.chi2.sf(55, 10)) < 5
        assert result.calls < 100_000


def test_a_layer_a_hundred_thousandth_thick():
    model = rf.parse("x[2] ~ Normal(0, 1)\nfailure when 1 < x[0] < 1.00001 and x[1] > 3")
    truth = (stats.norm.cdf(1.00001) - stats.norm.cdf(1)) * stats.norm.sf(3)
    for result in runs(model, range(5)):
        assert result.method == "importance"
        assert deviation(result, truth) < 5


def test_auto_falls_back_on_splitting_and_importance_doubts_when_the_checks_fail(monkeypatch):
    monkeypatch.setattr(RegionChecks, "probe", lambda self, size: 1.0)
    # Too rare for the pilot to hit, since auto would then fall back on crude Monte Carlo.
    model = rf.parse("x ~ Normal(0, 1)\nfailure when x > 4.5")
    (fallback,), (alone,) = (runs(model, [0], method=method, cov=0.1) for method in ("auto", "importance"))
    assert (fallback.method, fallback.status) == ("moving-particles", "converged")
    assert deviation(fallback, stats.norm.sf(4.5)) < 5
    assert (alone.method, alone.status) == ("importance", "doubtful")
