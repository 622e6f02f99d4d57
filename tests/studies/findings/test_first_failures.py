"""The short runs that are aimed at the early life. Each comparison has a false alarm once in 100,000."""

import math

import pytest
from support.exact_paths import Phi, Z, run

import rareflow as rf
from rareflow.studies.findings import first_failures
from rareflow.studies.run.session import LISTENER

WEAR = "time t in [0, 10], steps=10\nx ~ Normal(0, 1)\nfailure when x > 8 - 0.5 * t\n"


def without_short_runs(monkeypatch, text, **settings):
    with monkeypatch.context() as patch:
        patch.setattr(first_failures, "_MOST_SHORT_RUNS", 0)
        return run(text, **settings)


@pytest.mark.parametrize(
    ("evidence", "settings", "truth"),
    [
        ("", {}, Phi(-4.5)),
        ("y ~ Normal(0, 1)\nobserve y > 2", {}, Phi(-4.5)),
        ("observe 1 ~ Normal(x, 3)", {}, Phi(-4.4 / math.sqrt(0.9))),
        ("", {"during": (2, 10)}, Phi(-4.5) - Phi(-7)),
        ("", {"method": "subset", "cov": 0.1}, Phi(-4.5)),
    ],
    ids=["plain", "condition", "measurement", "window", "subset"],
)
def test_a_few_thousandths_of_p_have_a_narrow_band(evidence, settings, truth):
    result = run(WEAR + evidence, **settings)
    value, low, high = (result.curve[key][-4] for key in ("probability", "low", "high"))
    assert result.status == "converged" and high < 3 * low
    assert abs(math.log(value / truth)) < Z * math.log(high / low) / (2 * 1.96)


def test_they_are_counted_and_limited_and_leave_p_alone(monkeypatch):
    plain, full = without_short_runs(monkeypatch, WEAR), run(WEAR)
    assert full.probability == plain.probability
    assert 0 < full.calls - plain.calls <= 100_000


def test_a_sweep_makes_none(monkeypatch):
    def calls():
        model = rf.parse("param limit = 8\n" + WEAR.replace("8 -", "limit -"))
        return rf.sweep(model, "limit", [8], seed=1, workers=1)[0].calls

    allowed = calls()
    monkeypatch.setattr(first_failures, "_MOST_SHORT_RUNS", 0)
    assert calls() == allowed


@pytest.mark.parametrize("method", ["subset", "moving-particles"])
def test_an_early_mode_that_the_run_missed_makes_it_doubtful(method):
    """The margin of the last instant leads these methods away from x, which holds nearly all of P."""
    result = run(
        "time t in [0, 10], steps=10\nx ~ Normal(0, 1)\ny ~ Normal(0, 1)\n"
        "failure when max(10 * (x - 5), y - 6 - 100 * (10 - t)) > 0",
        method=method,
        cov=0.2,
    )
    assert result.probability < Phi(-5) / 10
    assert result.status == "doubtful" and "up to 9 found failures that this one missed" in result.warnings[0]


def test_the_end_of_the_budget_within_one_is_no_shortfall(monkeypatch):
    most = without_short_runs(monkeypatch, WEAR).calls + 8000
    result = run(WEAR, max_calls=most)
    assert result.calls <= most and result.status == "converged" and not result.warnings


def test_an_interrupt_within_one_leaves_the_curve(monkeypatch):
    plain = without_short_runs(monkeypatch, WEAR)

    def interrupt(calls, estimate, target):
        if calls > plain.calls + 1000:
            raise KeyboardInterrupt

    token = LISTENER.set(interrupt)
    try:
        assert run(WEAR).curve == plain.curve
    finally:
        LISTENER.reset(token)


@pytest.mark.slow
def test_a_solver_gets_none(monkeypatch):
    def calls():
        model = rf.Model()
        t, x = model.time("t", 0, 10, steps=10), model.random("x", rf.Normal(0, 1))
        model.failure(model.extern(lambda x, t: 8 - 0.5 * t - x, "gap")(x, t) < 0)
        result = rf.estimate(model, seed=1, cov=0.2, sensitivities=False)
        assert result.curve["high"][0] > Phi(-8)
        return result.calls

    allowed = calls()
    monkeypatch.setattr(first_failures, "_MOST_SHORT_RUNS", 0)
    assert calls() == allowed
