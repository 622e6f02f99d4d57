"""`--on-error`: the solver returns its first input, so P is Φ(-3) whatever becomes of the failed calls."""

import numpy as np
import pytest
from scipy.special import ndtr
from support.solvers import Counter, threshold_model

import rareflow as rf

P = ndtr(-3)
# Where calls fail; then P with all of them safe, and with all of them failed.
CRASHES = {
    "sporadic": (lambda a, b: a * 1e6 % 1 < 0.02, 0.98 * P, 0.98 * P + 0.02),
    "elsewhere": (lambda a, b: b > 2.5, P * ndtr(2.5), P * ndtr(2.5) + ndtr(-2.5)),
    "inside": (lambda a, b: a > 3.3, P - ndtr(-3.3), P),
    "astride": (lambda a, b: (a > 2.8) & (b > 0), P / 2, (P + ndtr(-2.8)) / 2),
}


def run(crashes, **keywords):
    solver = Counter(lambda a, b: np.where(crashes(a, b), np.nan, a))
    result = rf.estimate(threshold_model(solver), **{"seed": 1, **keywords})
    assert result.calls == len(solver.samples)
    return result


@pytest.mark.parametrize("kind", CRASHES)
def test_the_bounds_hold_the_truth(kind):
    crashes, *truths = CRASHES[kind]
    with pytest.raises(rf.RareflowError, match="returned NaN"):
        run(crashes)
    for side, choice in enumerate(["safe", "fail"]):
        result = run(crashes, on_error=choice)
        low, high = result.failed_calls["bounds"]
        # Four standard errors, which a sound estimate exceeds once in 15,000 runs.
        slack = np.exp(4 * result.cov)
        assert 1 / slack < result.probability / truths[side] < slack
        assert (low, high)[side] == pytest.approx(result.probability)
        # The other end may rest on a tenth of the failing samples, and so have thrice the error.
        assert truths[0] / 3 < low < truths[0] * slack**3 and truths[1] / slack < high < truths[1] * 3


def test_failed_calls_at_absurd_points_end_nothing():
    result = run(lambda a, b: np.abs(b) > 5.5)
    assert result.status == "converged" and result.failed_calls["count"]
    assert result.failed_calls["bounds"] == pytest.approx([result.probability] * 2, rel=0.005)


@pytest.mark.parametrize("choice", ["safe", "fail"])
@pytest.mark.parametrize("kind", ["sporadic", "elsewhere", "astride"])
def test_form_claims_no_bounds_that_it_cannot_know(kind, choice):
    crashes, lowest, highest = CRASHES[kind]
    low, high = run(crashes, method="form", on_error=choice).failed_calls["bounds"]
    assert low <= 1.02 * lowest and high >= highest


@pytest.mark.parametrize("choice", ["safe", "fail"])
@pytest.mark.parametrize("budget", [200, 700])
def test_nor_does_a_run_that_stops_early(choice, budget):
    result = run(lambda a, b: a * 1e6 % 1 < 0.02, on_error=choice, max_calls=budget)
    assert result.failed_calls["bounds"][1] > P


@pytest.mark.parametrize("choice", ["safe", "fail"])
@pytest.mark.parametrize("vectorized", [True, False])
def test_a_solver_that_never_works_gives_no_probability(choice, vectorized):
    with pytest.raises(rf.RareflowError, match=r"(?s)ZeroDivisionError.*all 256 calls so far have failed"):
        rf.estimate(threshold_model(lambda a, b: 1 / 0, vectorized=vectorized), on_error=choice)


def test_a_solver_may_fail_on_a_branch_that_is_not_taken():
    m = rf.Model()
    x, solver = m.random("x", rf.Normal(0, 1)), m.extern(lambda x: np.where(x > 2.9, x, np.nan))
    m.failure(rf.where(x > 2.9, solver(x), x) > 3)
    result = rf.estimate(m, seed=1)
    assert result.failed_calls is None and result.probability == pytest.approx(P, rel=4 * result.cov)
