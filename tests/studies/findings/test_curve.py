"""The curve, the hazard and their bands. Each comparison raises a false alarm about once in 100,000."""

import math
from pathlib import Path

import numpy as np
import pytest
from support.calibration import fewest_covering
from support.exact_paths import MARKOV, PULSES, TIME, Phi, Z, assert_agrees, run

import rareflow as rf
from benchmarks.secondary.figure import Figure
from rareflow.problem import Failures, PathHistory
from rareflow.studies.findings.curve import Exposures, FirstFailures

METHODS = ["auto", "time-mlmc"]
EARLY_AND_LATE = (
    "time t in [0, 10], steps=20\nx ~ Normal(0, 1)\ny ~ Normal(0, 1)\n"
    "failure early when x > 4.75\nfailure wear when y > 8 - 0.5 * t\n"
)
GROWTH = "time t in [0, 20], steps={}\nrate ~ LogNormal(mean=0.15, cov=0.5)\nfailure when rate * t > 9"
PIPE = (Path(__file__).parents[3] / "examples" / "corroding_pipe.rare").read_text(encoding="utf-8")
CUMULATIVE, HAZARD = ("probability", "low", "high"), ("hazard", "hazard_low", "hazard_high")


def point(result, keys, time):
    k = int(np.abs(np.array(result.curve["time"]) - time).argmin())
    return [result.curve[key][k] for key in keys]


def figure(result, keys, time, truth):
    value, low, high = point(result, keys, time)
    return Figure.with_interval("", "", truth, value, (low, high), warned=False)


def grown(time):
    spread = math.sqrt(math.log(1.25))
    return Phi((math.log(0.15 * time / 9) - spread**2 / 2) / spread)


def first_exposure(first, weights, probability):
    """Over P, with its interval: that of the first of two instants, from independent paths."""
    first, count = np.array(first), len(first)
    history = PathHistory(first, first, np.zeros(count), np.zeros(count))
    paths = Failures(np.zeros((count, 1)), np.zeros(count), np.array(weights), np.arange(count), history)
    life = FirstFailures(paths, 2, probability, cov=math.sqrt(paths.shares @ paths.shares))
    return np.ravel(Exposures([life], 0.0).of(np.array([0]), np.array([1]))) / probability


@pytest.mark.parametrize("probability", [1e-6, 1e-200])
def test_equal_weights_give_jeffreys_interval_of_a_count(probability):
    # Half the 2.5% and 97.5% points of χ² with 7 degrees of freedom, from a table.
    found = first_exposure([0] * 3 + [1] * 97, [1.0] * 100, probability)
    assert 100 * found == pytest.approx([3, 1.690 / 2, 16.013 / 2], rel=1e-3)


def test_no_failure_gives_the_rule_of_three():
    assert 100 * first_exposure([1] * 100, [1.0] * 100, 1e-6) == pytest.approx([0, 0, 3], rel=1e-3)


def test_the_bound_counts_on_the_heaviest_path():
    """A minor mode has few paths, and heavy ones, so it may well have none in some step."""
    high = first_exposure([1] * 91, [1.0] * 90 + [10.0], 1e-6)[2]
    assert high == pytest.approx(3 * 10 / 100, rel=1e-3)


def test_a_few_light_failures_do_not_rule_out_a_heavy_one():
    value, _, high = first_exposure([0] * 30 + [1] * 100, [1e-4] * 30 + [1.0] * 100, 1e-6)
    assert value == pytest.approx(3e-5, rel=1e-3) and high > 0.02


def last_hazard(span):
    return math.log((1 - grown(20 - span)) / (1 - grown(20))) / span


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "truths"),
    [
        (EARLY_AND_LATE, {(CUMULATIVE, t): 1 - Phi(4.75) * Phi(8 - t / 2) for t in (0, 6, 8, 10)}),
        (GROWTH.format(20), {(HAZARD, 20): last_hazard(1)}),
        (GROWTH.format(500), {(HAZARD, 20): last_hazard(0.4)}),
        # By quadrature over the strength and the rate.
        (PIPE, {(CUMULATIVE, 6): 1.674e-8, (CUMULATIVE, 18): 7.095e-7, (HAZARD, 30): 1.587e-4}),
    ],
    ids=["early curve", "last hazard", "last hazard on a fine grid", "pipe"],
)
@pytest.mark.thorough
def test_a_narrow_band_holds_the_truth(text, truths):
    """Each count of covering runs raises a false alarm with odds of 1e-4."""
    results = [run(text, seed=seed) for seed in range(10)]
    for (keys, time), truth in truths.items():
        figures = [figure(result, keys, time, truth) for result in results]
        assert sum(each.covered for each in figures) >= fewest_covering(len(figures))
        assert not any(each.wrong for each in figures)
        # A mere bound, or a band of decades, would hold it too.
        _, low, high = np.median([point(result, keys, time) for result in results], axis=0)
        assert high < 3 * low


@pytest.mark.slow
def test_the_last_hazard_has_no_bias():
    result = run(GROWTH.format(20), cov=0.01)
    # Some two fifths of the failures come in the last step.
    assert abs(math.log(result.curve["hazard"][-1] / 1.423427e-3)) < Z * 0.01 * math.sqrt(5 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, "subset", "monte-carlo"])
@pytest.mark.parametrize("during", [None, (3, 6), (0, 1), (9, 10)])
def test_pulses_have_a_constant_hazard(method, during):
    result = run(PULSES + "failure when Q > 1.5", method=method, during=during, cov=0.04)
    start, end = during or (0, 10)
    assert_agrees(result, 1 - Phi(1.5) ** (end - start))
    curve = {key: np.array(values) for key, values in result.curve.items()}
    assert curve["time"][[0, -1]] == pytest.approx([start, end])
    assert [curve[key][-1] for key in CUMULATIVE] == pytest.approx([result.probability, *result.interval])
    assert all((np.diff(curve[key]) >= 0).all() for key in CUMULATIVE)
    for value, low, high in (CUMULATIVE, HAZARD):
        assert (curve[low] <= curve[value]).all() and (curve[value] <= curve[high]).all()
    assert all(abs(figure(result, HAZARD, t, -math.log(Phi(1.5))).deviation) < Z for t in curve["time"])


@pytest.mark.slow
def test_a_failure_at_the_end_of_a_pulse_belongs_to_that_pulse():
    result = run(PULSES.replace("steps=7", "steps=10") + "failure when Q > 7 - 0.3 * t", cov=0.03)
    # The last pulse holds 70% of the failures.
    assert abs(math.log(result.curve["hazard"][-1] / Phi(-4))) < Z * 0.03 * math.sqrt(2 / 0.7)


@pytest.mark.slow
def test_the_hazard_of_deterioration():
    result = run(TIME + "R ~ Weibull(shape=3, scale=20)\nfailure when R < t", cov=0.01)
    assert abs(figure(result, HAZARD, 8, (8**3 - 7.75**3) / 20**3 / 0.25).deviation) < Z
    assert result.discretization_bias == result.discretization_bias_error == 0


def test_a_sudden_rise_is_not_smeared_over_its_neighbours():
    curve = run(TIME + "R ~ Normal(0, 1)\nfailure when R > where(t < 4.9, 8, 3)").curve
    assert curve["hazard"][20] == pytest.approx(-math.log1p(-curve["probability"][-1]) / 0.25, rel=1e-6)
    assert curve["hazard"][21] == 0 and curve["hazard"][19] < 1e-12


@pytest.mark.slow
def test_a_windows_curve_starts_at_nothing():
    curve = run(MARKOV + "failure when F > 4", during=(5, 5.25)).curve
    assert curve["time"] == [5, 5.25] and curve["probability"][0] == curve["high"][0] == 0
    assert curve["hazard"][0] == pytest.approx(curve["probability"][1] / 0.25, rel=1e-3)


def test_where_nothing_has_failed_there_is_a_bound():
    curve = run(TIME + "R ~ Uniform(2, 200)\nfailure when R < t").curve
    assert curve["probability"][0] == curve["low"][0] == 0 < curve["high"][0] < curve["probability"][-1] / 10
    assert curve["hazard"][0] == 0 < curve["hazard_high"][0]


def test_where_nothing_survives_the_hazard_has_no_upper_end(tmp_path):
    result = run(TIME + "R ~ Uniform(2, 6)\nfailure when R < t")
    assert result.curve["hazard_high"][-1] is None and result.curve["high"][-1] == 1
    assert abs(figure(result, HAZARD, 4, math.log(2.25 / 2) / 0.25).deviation) < Z
    result.save(tmp_path / "certain.json")
    assert rf.load_result(tmp_path / "certain.json").curve == result.curve
