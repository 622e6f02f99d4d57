"""The news of a slow solver, on a made-up clock."""

import re
from concurrent.futures import Executor

import numpy as np
import pytest
from support.solvers import threshold_model

import rareflow as rf
from benchmarks.forecasts import Stopwatch, forecasts, in_force
from benchmarks.problems.public import CASES
from rareflow.estimators import METHODS
from rareflow.model.builder import declarations
from rareflow.studies.run.forecast import Forecast
from rareflow.studies.run.settings import settings_for
from rareflow.studies.run.workload import Workload


def news(answers, reused=0, **keywords):
    forecast = Forecast(settings_for(declarations(threshold_model(max)), keywords), 0.0)
    forecast.outlook.begin_estimator(Workload(METHODS["auto"], 3000), 0)
    return [text for now, fresh in answers if (text := forecast.news(fresh, reused, now))]


def waves(width, seconds, count=60):
    return [(seconds * (1 + k // width) + 1e-4 * k, k + 1) for k in range(count * width)]


@pytest.mark.parametrize(
    ("width", "seconds", "keywords", "expected"),
    [
        (1, 0.1, {}, "3,000 calls, so expect about 5 minutes"),
        (1, 600, {}, "a call every 10 minutes.*21 days"),
        (10, 600, {"workers": 10}, "2 days"),
        (10, 600, {"executor": Executor()}, "2 days"),
        (1, 0.1, {"max_calls": 100}, "budget of 100 calls, so expect about 9 seconds more"),
        (1, 0.1, {"max_seconds": 9}, "time limit may end it: it needs about 5 minutes"),
        (1, 0.1, {"reused": 2700}, "29 seconds more"),
    ],
)
def test_a_forecast_that_holds_is_told_once(width, seconds, keywords, expected):
    (text,) = news(waves(width, seconds), **keywords)
    assert re.search(expected, text)


def test_a_quick_solver_gets_no_forecast_and_a_silent_one_a_warning():
    assert not news([(k, 1000 * k) for k in range(1, 99)])
    (text,) = news([(k, 0) for k in range(999)])
    assert "no answer in 60 seconds" in text and "timeout" in text


@pytest.mark.parametrize(
    ("later", "pace"), [(10, "a call every ([6-9]|10) s"), (0.1, "[3-9].* calls a second")]
)
def test_a_change_of_pace_is_told(later, pace):
    first, *corrections = news([(min(k, 100) + later * max(k - 100, 0), k) for k in range(1, 3000)])
    assert "50 minutes" in first and 1 <= len(corrections) <= 4
    assert re.search(f"was wrong. The solver answers ({pace})", corrections[-1])


def test_a_run_that_outlasts_its_forecast_says_so_a_few_times():
    texts = news(waves(1, 1, count=30_000))
    totals = [int(re.search(r"about ([\d,]+) calls", text)[1].replace(",", "")) for text in texts]
    assert totals == sorted(totals) and 15_000 < totals[-1] < 60_000 and len(totals) <= 6


def watched(study, limit=3.74):
    watch = Stopwatch()
    model = threshold_model(watch.timed(lambda a, b: a + 0.1 * b), limit)
    return watch.forecasts_of(lambda: study(model))


@pytest.mark.parametrize("method", ["auto", "form", "sorm", "subset", "moving-particles", "monte-carlo"])
def test_the_calls_suit_the_method(method):
    first = watched(lambda model: rf.estimate(model, method=method, cov=0.2, seed=1))[0]
    assert 1 / 3 < first.calls < 3


@pytest.mark.parametrize(
    ("method", "limit"), [("monte-carlo", 2), ("auto", 0.3), ("subset", 2), ("subset", 7)]
)
def test_another_probability_than_the_assumed_one_corrects_the_forecast(method, limit):
    told = watched(lambda model: rf.estimate(model, method=method, seed=1), limit)
    assert not told[0].is_right and told[-1].is_right and told[-1].share < 0.9


def test_a_sweep_is_forecast_as_a_whole():
    told = watched(lambda model: rf.sweep(model, "limit", np.linspace(3, 4.5, 20), seed=1))
    assert told[0].calls > 1 / 2 and in_force(told, 0.5).is_right


def test_a_search_is_not_forecast_by_its_first_guess():
    assert watched(lambda model: rf.solve(model, "limit", beta=3.8, seed=1))[0].calls > 1 / 2


@pytest.mark.slow
def test_the_first_forecast_is_right_on_30_of_the_public_problems():
    assert sum(forecasts(case, seed=0)[0].is_right for case in CASES) >= 30
