"""The choice between crude Monte Carlo and a learnt density.

A right estimate is off by 5 of its standard errors about once in two million runs.
"""

import contextlib

import numpy as np
import pytest
from scipy import special
from support.calibration import deviation
from support.function_problem import FunctionProblem, last_estimate
from support.known_sets import Layer
from support.rules import needs

from rareflow.estimators.importance import static
from rareflow.estimators.importance.checks import RegionChecks
from rareflow.problem import Goal, Stop


@pytest.mark.parametrize("formula", [False, True])
def test_a_rare_event_is_estimated_to_its_target_from_a_learnt_density(formula):
    layer = Layer(5, 4, bends=[0.2])
    problem = layer.problem(formula=formula)
    estimate = last_estimate(static.METHOD, problem, seed=0)
    assert (estimate.method, estimate.finished, estimate.doubts) == ("importance", True, ())
    assert estimate.cov <= 0.05
    assert deviation(estimate, layer.probability) < 5
    assert problem.meter.calls < 10_000


def test_a_problem_that_cannot_fail_says_that_nothing_was_found():
    estimate = last_estimate(static.METHOD, FunctionProblem(lambda u: np.ones(len(u)), 2), seed=0)
    assert estimate.finished
    assert not estimate.probability
    assert "Neither following the margin nor" in estimate.checks[0]


@needs("crude-if-common")
def test_common_failures_cost_no_more_than_crude_monte_carlo():
    problem = Layer(0.2, 200).problem()
    estimate = last_estimate(static.METHOD, problem, seed=0, cov=0.1)
    assert deviation(estimate, special.ndtr(-0.2)) < 5
    # Crude Monte Carlo takes 138 samples, in waves of 256.
    assert problem.meter.calls == 256


@needs("crude-priced-by-enough-failures")
def test_a_lucky_failure_in_the_pilot_does_not_commit_the_run_to_crude_monte_carlo(monkeypatch):
    start = static.splitting.start

    def lucky_start(*arguments):
        pilot = start(*arguments)
        pilot.points[0], pilot.margins[0] = (4.1, 0), -0.1
        return pilot

    monkeypatch.setattr(static.splitting, "start", lucky_start)
    problem = Layer(4).problem()
    estimate = last_estimate(static.METHOD, problem, seed=0, cov=0.4)
    assert deviation(estimate, special.ndtr(-4)) < 5
    # Crude Monte Carlo takes about 300,000.
    assert problem.meter.calls < 10_000


@needs("crude-on-a-small-budget")
def test_a_budget_too_small_to_learn_from_still_gives_an_error_bar():
    estimates = []
    with contextlib.suppress(Stop):
        estimates += static.run(Layer(1.5).problem(max_calls=480), Goal(0.05), np.random.default_rng(0))
    assert estimates[-1].interval[1] < 0.2
    assert deviation(estimates[-1], special.ndtr(-1.5)) < 5


@needs("learning-cheaper-than-crude")
def test_learning_in_vain_costs_little_beside_crude_monte_carlo(monkeypatch):
    # Checks that make their calls, and then report a miss.
    probe = RegionChecks.probe
    monkeypatch.setattr(RegionChecks, "probe", lambda self, size: 1 + probe(self, 4 * size))
    problem = Layer(1.9).problem()
    last_estimate(static.METHOD, problem, seed=0, cov=0.08)
    # Crude Monte Carlo alone takes 5,300.
    assert problem.meter.calls < 22_000


@needs("back-to-crude")
def test_many_common_modes_that_the_checks_cannot_exhaust_get_an_answer_without_doubts():
    problem = FunctionProblem(lambda u: 3.2 - u.max(axis=1), 60)
    estimate = last_estimate(static.METHOD, problem, seed=0, cov=0.06)
    assert estimate.doubts == ()
    assert deviation(estimate, 1 - special.ndtr(3.2) ** 60) < 5
