"""A ratio of estimates uses the budget that it is given, however its factors share the work."""

import itertools
import time

import pytest
from support.exact_paths import run

# Nearly all the work is in the evidence; and in the failures before the window.
RARE_EVIDENCE = "R ~ Normal(0, 1)\nS ~ Normal(0, 1)\nobserve R > 2\nfailure when S > 0\n"
LATE_WINDOW = """
time t in [0, 10], steps=10
R ~ Normal(0, 1)
observe R > 1
failure when R + 0.3 * t > 3.5
estimate during="7:8"
"""
CASES = [
    (RARE_EVIDENCE, "auto"),
    (RARE_EVIDENCE, "monte-carlo"),
    (RARE_EVIDENCE, "subset"),
    (LATE_WINDOW, "monte-carlo"),
]


@pytest.mark.parametrize(("text", "method"), CASES)
def test_a_budget_that_suffices_lets_the_run_converge(text, method):
    free = run(text, method=method)
    limited = run(text, method=method, max_calls=round(1.05 * free.calls))
    assert (free.status, limited.status) == ("converged", "converged")


@pytest.mark.parametrize(("text", "method"), CASES)
def test_a_run_that_stops_short_has_spent_its_calls(text, method):
    most = run(text, method=method, cov=0.03).calls // 2
    result = run(text, method=method, cov=0.03, max_calls=most)
    assert result.status == "budget" and result.probability
    assert 0.9 * most <= result.calls <= most


def test_the_search_for_rare_evidence_may_take_all_the_calls():
    result = run(RARE_EVIDENCE.replace("R > 2", "R > 6"), method="monte-carlo", max_calls=10_000)
    assert (result.status, result.calls) == ("budget", 10_000)


@pytest.mark.parametrize("method", ["auto", "moving-particles"])
@pytest.mark.parametrize("seconds", [30, 100])
def test_a_run_that_stops_short_has_spent_its_time(method, seconds, monkeypatch):
    """The clock goes on by a second each time that it is read."""
    readings = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(readings)))
    text = RARE_EVIDENCE.replace("R > 2", "R > 5")
    result = run(text, method=method, cov=0.001, max_seconds=seconds)
    assert result.seconds >= seconds
