"""Results that release 0.1.0 saved or pickled open whole. Later releases may add keys, and drop none."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from support.agreement import assert_contains

import rareflow as rf

SAMPLES = Path(__file__).parent / "v0_1_0" / "samples"
PICKLED = json.loads((SAMPLES / "expected.json").read_text())["pickles"]
# Each saved result, with a plot that needs what is special about it.
SAVED = {
    "static": "plot_samples",
    "form": "plot_elasticities",
    "leveled": "plot_levels",
    "time_variant": "plot_curve",
    "evidence": "plot_convergence",
}


def assert_shown(outcome, title, folder):
    outcome.report(folder / "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<img" in page
    for shown in (repr(outcome), outcome._repr_html_(), page):
        assert title in shown


def saved_again(result, folder):
    result.save(folder / "again.json")
    return json.loads((folder / "again.json").read_text(encoding="utf-8"))


def released(name):
    return json.loads((SAMPLES / f"{name}.json").read_text(encoding="utf-8"))


def unpickled(name):
    return pickle.loads((SAMPLES / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_result_loses_nothing(name, tmp_path):
    result = rf.load_result(SAMPLES / f"{name}.json")
    assert_contains(saved_again(result, tmp_path), released(name))
    np.testing.assert_array_equal(result.samples_to_pandas(), released(name)["details"]["samples"])


@pytest.mark.parametrize(("name", "plot"), SAVED.items())
def test_a_saved_result_prints_plots_and_reports(name, plot, tmp_path):
    result = rf.load_result(SAMPLES / f"{name}.json")
    assert getattr(result, plot)().axes[0].has_data()
    assert_shown(result, result.method, tmp_path)


def test_a_pickled_result(tmp_path):
    result = unpickled("result")
    assert type(result) is rf.Result and type(result.sensitivities["S.mean"]) is rf.Sensitivity
    assert_contains(result.to_dict(), PICKLED["result"])
    # The release saved this same run as static.json, which also holds its samples and its model.
    assert_contains(saved_again(result, tmp_path), released("static"))
    assert_shown(result, "Two modes", tmp_path)


def test_a_pickled_sweep(tmp_path):
    sweep = unpickled("sweep")
    assert (type(sweep), sweep.parameter, sweep.values) == (rf.Sweep, "limit", [1.5, 2])
    for result, expected in zip(sweep, PICKLED["sweep"], strict=True):
        assert_contains(result.to_dict(), expected)
    assert_shown(sweep, "limit", tmp_path)


def test_a_pickled_solution(tmp_path):
    solution = unpickled("solution")
    assert type(solution) is rf.Solution
    assert_contains(solution.to_dict(), PICKLED["solution"])
    assert_shown(solution, "limit", tmp_path)
