"""The early news of a slow solver, on a made-up clock."""

import itertools
import logging
import re
from concurrent.futures import Executor
from types import SimpleNamespace

import pytest
from support.solvers import threshold_model

import rareflow as rf
from rareflow.estimators import METHODS
from rareflow.model.builder import declarations
from rareflow.studies.run import session
from rareflow.studies.run.forecast import Forecast, Workload
from rareflow.studies.run.settings import settings_for


def news(answers, reused=0, **keywords):
    forecast = Forecast(settings_for(declarations(threshold_model(max)), keywords), 0.0)
    forecast.workload = Workload(METHODS["auto"], 3000)
    return [text for now, fresh in answers if (text := forecast.news(fresh, reused, now))]


def waves(width, seconds):
    return [(seconds * (1 + k // width) + 1e-4 * k, k + 1) for k in range(60 * width)]


@pytest.mark.parametrize(
    ("width", "seconds", "keywords", "expected"),
    [
        (1, 0.1, {}, "3,000 calls, so expect about 5 minutes"),
        (1, 600, {}, "a call every 10 minutes.*21 days"),
        (10, 600, {"workers": 10}, "2 days"),
        (10, 600, {"executor": Executor()}, "2 days"),
        (1, 0.1, {"max_calls": 100}, "budget of 100 calls, so expect about 10 seconds"),
        (1, 0.1, {"max_seconds": 9}, "time limit may end it: it needs about 5 minutes"),
        (1, 0.1, {"reused": 2700}, "30 seconds"),
    ],
)
def test_the_duration_is_told_once(width, seconds, keywords, expected):
    (text,) = news(waves(width, seconds), **keywords)
    assert re.search(expected, text)


def test_a_quick_solver_gets_no_forecast_and_a_silent_one_a_warning():
    assert not news([(k, 1000 * k) for k in range(1, 99)])
    (text,) = news([(k, 0) for k in range(999)])
    assert "no answer in 60 seconds" in text and "timeout" in text


@pytest.mark.parametrize("method", ["auto", "form", "sorm", "subset", "moving-particles", "monte-carlo"])
def test_the_calls_suit_the_method(method, monkeypatch, caplog):
    ticks, now = itertools.count(step=1000), session.time.perf_counter()
    monkeypatch.setattr(session, "time", SimpleNamespace(perf_counter=lambda: now + next(ticks)))
    with caplog.at_level(logging.WARNING, "rareflow"):
        result = rf.estimate(threshold_model(lambda a, b: a + 0.1 * b, 3.74), method=method, cov=0.2, seed=1)
    (calls,) = re.findall(rf"{method} takes about ([\d,]+) calls", caplog.text)
    assert 1 / 3 < int(calls.replace(",", "")) / result.calls < 3
