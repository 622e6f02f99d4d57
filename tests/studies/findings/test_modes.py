"""The intervals of named modes, and of P before the evidence. tests/studies/test_calibration.py has more."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support.calibration import fewest_covering, runs

import rareflow as rf

tail = stats.norm.sf
NORMALS = "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\n"
TWO_MODES = NORMALS + "failure main when x > 3\nfailure minor when y > 4"


def behind_a_solver(minor):
    model = rf.Model()
    loads = model.extern(lambda x: 1.0 * x)(model.random("x", rf.Normal(0, 1), size=2))
    model.failure(loads[0] > 2, name="main")
    model.failure(loads[1] > minor, name="minor")
    return model


def row(result, name):
    return re.search(rf"^  {name} .*", repr(result), re.MULTILINE).group()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truths", "method"),
    [
        (rf.parse(TWO_MODES), (3, 4), "auto"),
        (behind_a_solver(3), (2, 3), "auto"),
        (behind_a_solver(3.5), (2, 3.5), "monte-carlo"),
    ],
    ids=["formulas", "a solver", "few hits"],
)
def test_the_interval_of_each_mode_covers(model, truths, method):
    """A false alarm has odds of 1e-4 for each mode."""
    results = runs(model, range(30), method=method)
    for name, truth in zip(("main", "minor"), tail(truths)):
        intervals = np.array([result.failure_mode_intervals[name] for result in results])
        assert ((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])).sum() >= fewest_covering(30)
        assert np.median(intervals[:, 1]) < 3 * truth


@pytest.mark.parametrize(
    "model",
    [behind_a_solver(9), rf.parse(NORMALS + "failure main when x > 2\nfailure minor when sin(y) > 2")],
    ids=["no run of its own", "a run of its own"],
)
def test_a_mode_that_no_sample_hit_gets_a_bound(model):
    (result,) = runs(model, [0], method="monte-carlo", cov=0.1)
    low, high = result.failure_mode_intervals["minor"]
    assert not result.failure_modes["minor"]
    assert 0 == low < high < result.probability / 10
    assert "below" in row(result, "minor")


def test_a_single_statement_has_the_interval_of_p():
    (result,) = runs(rf.parse(NORMALS + "failure only when x > 3"), [0])
    assert result.failure_mode_intervals == {"only": list(result.interval)}


def test_form_says_that_its_modes_have_no_error_bar():
    (result,) = runs(rf.parse(TWO_MODES), [0], method="form")
    assert result.failure_mode_intervals == {"main": None, "minor": None}
    assert "no error bar" in row(result, "minor")


@pytest.mark.slow
def test_the_interval_of_the_prior_covers():
    """A false alarm has odds of 1e-4."""
    results = runs(rf.parse(NORMALS + "observe x < 3.2\nfailure when x > 3"), range(20), cov=0.1)
    hits = sum(result.prior_interval[0] <= tail(3) <= result.prior_interval[1] for result in results)
    assert hits >= fewest_covering(20)
    assert "95% interval" in row(results[0], "before the evidence")


def test_a_result_prints_and_loads_with_and_without_the_intervals(tmp_path):
    (result,) = runs(rf.parse(TWO_MODES + "\nobserve x > 0"), [0], cov=0.2)
    result.save(tmp_path / "result.json")
    assert rf.load_result(tmp_path / "result.json").to_dict() == result.to_dict()
    old = replace(result, failure_mode_intervals=None, prior_interval=None)
    for name in "minor", "before the evidence":
        assert " to " in row(result, name)
        assert " to " not in row(old, name)
