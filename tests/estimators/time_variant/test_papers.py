"""The beam and the tube. Each comparison with a reference raises a false alarm about once in 100,000."""

import json
import math
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from support.exact_paths import Z, assert_agrees, run

import rareflow as rf
from rareflow.estimators.time_variant.time_mlmc import allocation, nested_grids

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]
REFERENCES = json.loads((ROOT / "tests/data/references.json").read_text())
BEAM = REFERENCES["beam"]


def assert_matches(result, name):
    reference = REFERENCES[name]
    assert_agrees(result, reference["probability"], reference["std_error"] / reference["probability"])


@pytest.mark.parametrize("name", ["beam", "beam_eole99", "tube", "tube_eole99"])
def test_auto_beats_the_paper(name):
    cov, most = (0.03, 1.86e9 / 1000) if "beam" in name else (0.05, 4.6e6 / 10)
    for seed in range(1 if "beam" in name else 4):
        result = run(REFERENCES[name]["rare"], cov=cov, seed=seed)
        assert_matches(result, name)
        assert result.calls < most
        assert bool(result.warnings) == ("eole99" in name)


def test_time_mlmc_on_the_tube():
    result = run(REFERENCES["tube_eole99"]["rare"], method="time-mlmc")
    assert_matches(result, "tube_eole99")
    assert result.method == "time-mlmc"
    # Crude Monte Carlo takes 2.5e7. The mean over seeds is for the benchmarks to show.
    assert result.calls < 2.5e7 / 3
    assert [level["steps"] for level in result.levels] == [10 * 2**k for k in range(7)]
    assert sum(level["calls"] for level in result.levels) == result.calls
    assert sum(level["mean"] for level in result.levels) == pytest.approx(result.probability)


def test_the_beams_curve():
    result = run(BEAM["rare"], cov=0.02)
    for time, truth in zip(BEAM["curve"]["time"][1:], BEAM["curve"]["probability"][1:]):
        found = np.interp(time, result.curve["time"], result.curve["probability"])
        # A part of the samples gives a part of P.
        assert abs(math.log(found / truth)) < Z * result.cov * math.sqrt(2 * BEAM["probability"] / truth)


@pytest.mark.parametrize("level", BEAM["levels"][2:6], ids=lambda level: str(level["steps"]))
def test_the_bias_of_the_beams_grid(level):
    result = run(BEAM["rare"].replace("steps=640", f"steps={level['steps']}"), cov=0.02)
    truth = level["probability"] / BEAM["levels"][-1]["probability"] - 1
    # An extrapolation, which the manual promises to a factor of about two.
    assert 0.4 < result.discretization_bias / truth < 2.5
    assert any("biases P" in warning for warning in result.warnings) or abs(truth) < 0.01


def test_steps_left_out():
    result = run(BEAM["rare"].replace(", steps=640", ""), cov=0.03)
    assert_matches(result, "beam")
    assert abs(result.discretization_bias) < 0.015 and not result.warnings


def test_ten_times_the_steps():
    tracemalloc.start()
    try:
        result = run(BEAM["rare"].replace("steps=640", "steps=6400"), cov=0.07)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_matches(result, "beam")
    assert peak < 5e8


@pytest.mark.parametrize("name", ["load_combination", "corroding_pipe", "spatial_strength"])
def test_examples(name):
    result = rf.estimate(rf.load(ROOT / f"examples/{name}.rare"), seed=1, workers=1)
    assert_matches(result, name)
    assert not result.warnings


@pytest.mark.parametrize("instants", [1, 2, 11, 38, 641])
def test_grids_are_nested(instants):
    grids = nested_grids(instants, 10)
    assert grids[-1].tolist() == list(range(instants))
    assert all({0, instants - 1} <= set(coarse) < set(fine) for coarse, fine in zip(grids, grids[1:]))


def test_the_allocation_is_the_papers():
    variances, costs = np.array([1e-2, 3e-3, 1e-3]), np.array([11.0, 21.0, 41.0])
    expected = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / 1e-8
    assert allocation(variances, costs, np.zeros(3), 1e-8) == pytest.approx(expected)


def test_equal_corrections_would_always_choose_crude_monte_carlo():
    costs = np.array([len(grid) for grid in nested_grids(641, 10)], float)
    assert allocation(np.full(7, 0.01), costs, np.zeros(7), 1e-8) @ costs > 0.01 / 1e-8 * costs[-1]
