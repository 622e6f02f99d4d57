"""Every estimate against an exact value. Each comparison raises a false alarm about once in 100,000."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import special
from support.exact_paths import (
    CASES,
    FLAT,
    LINK,
    MARKOV,
    NODES,
    PULSES,
    TIME,
    WEIGHTS,
    Phi,
    assert_agrees,
    markov_curve,
    run,
    trapezoid_variance,
)

import rareflow as rf

pytestmark = pytest.mark.slow

DATA = Path(__file__).parents[2] / "data"
PITFALLS = [
    case
    for case in json.loads((DATA / "pitfalls.json").read_text())
    if "Field(" in case["model"] or "Pulses(" in case["model"]
]


@pytest.mark.parametrize("name", CASES)
def test_auto(name):
    case = CASES[name]
    assert_agrees(run(case.text, **case.settings), case.truth)


@pytest.mark.parametrize("case", PITFALLS, ids=lambda case: case["id"])
def test_pitfalls(case):
    assert_agrees(run(case["model"]), case["expect"]["probability"])


@pytest.mark.parametrize("method", ["monte-carlo", "moving-particles", "subset", "importance", "time-mlmc"])
@pytest.mark.parametrize("name", ["low rank", "survival is unlikely"])
def test_named_methods(name, method):
    case = CASES[name]
    assert_agrees(run(case.text, method=method, cov=0.1, **case.settings), case.truth)


@pytest.mark.parametrize("method", ["mlmp", "bifidelity", "multilevel-subset", "time-mlmc"])
def test_time_with_levels(method):
    assert_agrees(run(CASES["levels of the grid"].text, method=method, cov=0.15), FLAT[-1])


def test_daily_pulses_for_fifty_years():
    result = run(
        "time t in [0, 50], steps=50\nR ~ Normal(6.5, 0.5)\n"
        "Q(t) ~ Pulses(each=Normal(0, 1), duration=1/365)\nfailure when Q > R",
        cov=0.1,
    )
    assert_agrees(result, WEIGHTS @ -np.expm1(50 * 365 * special.log_ndtr(6.5 + 0.5 * NODES)))


@pytest.mark.thorough
def test_the_interval_covers():
    case = CASES["unequal sides"]
    runs = [run(case.text, seed=seed) for seed in range(80)]
    # A true 95% interval falls below 68 of 80 about once in 6,000 tries.
    assert sum(each.interval[0] <= case.truth <= each.interval[1] for each in runs) >= 68


def test_named_modes():
    modes = run(CASES["a series system"].text).failure_modes
    # Modes are held to twice the target, and their share adds to the error of P.
    for name, truth in {"load": FLAT[-1], "rust": Phi(-3.5)}.items():
        assert abs(math.log(modes[name] / truth)) < 4.4 * math.hypot(0.1, 0.05)


SOLVERS = """
import numpy as np

def gap(load, t):
    return 4 - 0.05 * t - load

def peak(history):
    return history.max(axis=1)

def mean(field):
    x = np.linspace(0, 1, 13)
    return np.trapezoid(field(x), x)
"""
FIELD = "space x in [0, 1], steps=12\nZ(x) ~ Field(Normal(0, 1), corr=exp(-lag(x) / 0.5))\n"
MEAN = Phi(-2.8 / math.sqrt(trapezoid_variance(np.linspace(0, 1, 13), 0.5)))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (MARKOV + "failure when gap(F, t) < 0", markov_curve(np.linspace(4, 3.5, 41), LINK)[-1]),
        (MARKOV + "failure when peak(path(F)) > 4", FLAT[-1]),
        (PULSES + "failure when peak(path(Q)) > 4", 1 - Phi(4) ** 10),
        (FIELD + "failure when mean(Z) > 2.8", MEAN),
        (TIME + FIELD + "failure when mean(Z + 0.1 * t) > 3.8", MEAN),
    ],
    ids=["each instant", "a path", "a path of pulses", "a field", "a field in time"],
)
def test_solvers(tmp_path, text, truth):
    (tmp_path / "solvers.py").write_text(SOLVERS)
    externs = "".join(f'extern {name} = python("solvers.py", "{name}")\n' for name in ("gap", "peak", "mean"))
    (tmp_path / "model.rare").write_text(externs + text)
    assert_agrees(rf.estimate(rf.load(tmp_path / "model.rare"), seed=1, sensitivities=False), truth)
