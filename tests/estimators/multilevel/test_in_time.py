"""`auto` on events that have both levels and time."""

import math

import numpy as np
import pytest
from scipy.special import ndtr
from support.agreement import ERRORS, assert_derivative, assert_probability
from support.calibration import thorough
from support.ladders import run, warns
from support.rules import needs

import rareflow as rf
from benchmarks.problems import leveled_in_time
from benchmarks.problems.leveled_in_time import BARRIER, TIMES, exact_curve

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cases():
    return {case.name: case for case in leveled_in_time.cases()}


def behind_solver(change=lambda margin, u, t, level: margin, inputs=2):
    """The problem `in-time`, with the margin at an instant from a solver. Also its calls on each level."""
    model, calls = rf.Model(), dict.fromkeys(range(4), 0)

    def solver(load, u, t, level, room):
        level = int(np.max(level))
        calls[level] += len(load)
        error = 0.4 / 4**level
        return change(room - t / 40 + 0.4 * error - 0.6 * u[:, 0] - error * u[:, 1] - load, u, t, level)

    level, t = model.level("l", 0, 3, cost=lambda l: 4**l), model.time("t", 0, 20, steps=160)
    load = model.process("S", t, rf.Normal(0, 1), corr=rf.exp(-rf.lag(t) / 10))
    u = model.random("u", rf.Normal(0, 1), size=inputs)
    model.failure(model.extern(solver)(load, u, t, level, model.param("room", 5)) < 0)
    return model, calls


def guide_of(result):
    found = [check for check in result.checks if "found and checked on level" in check]
    return int(found[0].split("level ")[1][0]) if found else None


@needs("turn-design-points")
def test_the_design_points_of_the_coarsest_level_are_turned_to_those_of_the_finest():
    results = (run(behind_solver()[0], "auto", seed=seed) for seed in range(10))
    guided = next(result for result in results if guide_of(result) == 0)
    # The finest level alone takes about 90,000 calls.
    assert guided.cost / 4**3 < 90_000 / 4


def test_levels_save_most_calls_of_a_solver(cases):
    model, calls = behind_solver()
    result = run(model, "auto")
    assert_probability(result, cases["in-time"].truth)
    assert {row["level"]: row["calls"] for row in result.levels} == calls
    alone = run(model, "auto", options={"levels": [3]})
    assert_probability(alone, cases["in-time"].truth)
    assert alone.cost / result.cost > 4
    assert result.saving == pytest.approx(alone.cost / result.cost, rel=0.4)


def test_the_curve_the_biases_and_the_sensitivities_are_the_finest_levels():
    result = run(behind_solver()[0], "auto", sensitivities=True)
    exact, step = exact_curve(), 0.01
    for instant in (40, 80, 120):
        low, high = result.curve["low"][instant], result.curve["high"][instant]
        error = math.log(high / low) / 4
        assert abs(math.log(result.curve["probability"][instant] / exact[instant])) < ERRORS * error
    slope = exact[-1] * math.log(exact_curve(BARRIER + step)[-1] / exact[-1]) / step
    assert_derivative(result, "room", slope)
    # The levels' own bias is 1%, and must not hide that of the grid of time.
    assert result.discretization_bias < -0.15 and warns(result, "too coarse")


def test_the_bias_of_the_finest_level():
    """No time passes for x, so the grid of time has no bias."""
    model = rf.parse(
        "level l in 0..3, cost=4^l\ntime t in [0, 1], steps=32\nx ~ Normal(0, 1)\n"
        "failure when x + t > 5 + 0.4 / 2^l"
    )
    result = run(model, "auto")
    assert_probability(result, ndtr(-4.05))
    truth = ndtr(-4.05) / ndtr(-4) - 1
    assert abs(result.discretization_bias - truth) < 3 * result.discretization_bias_error < abs(truth) * 1.5


@pytest.mark.parametrize(
    "name", ["steps-follow", "coarse-too-rare", *thorough("coarse-too-common"), "accumulated"]
)
def test_poor_coarse_levels_cost_calls_and_no_accuracy(cases, name):
    case = cases[f"in-time-{name}"]
    result = run(case.formula(), "auto")
    assert_probability(result, case.truth)
    assert guide_of(result) is not None


@pytest.mark.parametrize("name", ["late-resonance", "late-region"])
def test_no_level_guides_that_lacks_a_way_to_fail(cases, name):
    case = cases[f"in-time-{name}"]
    for seed in range(2):
        result = run(case.formula(), "auto", seed=seed)
        assert_probability(result, case.truth)
        assert guide_of(result) is None


def test_wrong_forecasts_are_made_good(cases):
    """On a tenth of the paths, the coarse levels have a shallow failure as safe. No probe meets that."""

    def erratic(margin, u, t, level):
        return margin + 0.6 * ((level < 3) & (np.abs(u[:, 1] - 0.5) < 0.15) & (np.abs(margin + 0.2) < 0.2))

    results = [run(behind_solver(erratic)[0], "auto", seed=seed) for seed in range(4)]
    ratios = [result.probability / cases["in-time"].truth for result in results]
    assert abs(np.mean(ratios) - 1) < 4 * 0.05 / math.sqrt(len(ratios))
    assert any(guide_of(result) is not None for result in results)


def test_a_window_of_time(cases):
    curve = exact_curve()
    opens, closes = np.searchsorted(TIMES, [15, 20])
    result = run(behind_solver()[0], "auto", during=(15, 20), cov=0.1)
    assert_probability(result, (curve[closes] - curve[opens]) / (1 - curve[opens]))
    assert result.saving is None and not warns(result, "did not pay")


def test_a_solver_that_knows_no_time_has_the_cascade_on_whole_paths():
    model = rf.Model()
    level, t = model.level("l", 0, 3, cost=lambda l: 4**l), model.time("t", 0, 1, steps=8)
    x, y = model.random("x", rf.Normal(0, 1)), model.random("y", rf.Normal(0, 1))
    strength = model.extern(lambda x, level: 5 + 0.3 / 4**level + x)(x, level)
    model.failure(y * t > strength)
    result, alone = (run(model, "auto", options=options) for options in ({}, {"levels": [3]}))
    assert_probability(result, ndtr(-(5 + 0.3 / 64) / math.sqrt(2)))
    assert alone.cost > 2 * result.cost


def test_a_field_whose_modes_grow_with_the_level():
    text = """level l in 0..2, cost=8^l
time t in [0, 4], steps=16
space x in [0, 1], steps=4 * 2^l
Q(t) ~ Pulses(each=Normal(0, 1), duration=1)
R(x) ~ Field(Normal(5, 0.6), corr=exp(-lag(x) / 2), modes=2 * 2^l)
failure when Q > integral(R, x)
"""
    result, alone = (run(rf.parse(text), "auto", options=options) for options in ({}, {"levels": [2]}))
    assert guide_of(result) == 0
    assert abs(math.log(result.probability / alone.probability)) < ERRORS * math.hypot(result.cov, alone.cov)


def test_a_coarse_level_that_cannot_be_compiled_is_no_error():
    model = rf.parse(
        "level l in 0..2\ntime t in [0, 1], steps=4\nspace s in [0, 1], steps=4 * l\nx ~ Normal(0, 1)\n"
        "failure when integral(x + 0 * s, s) + t > 4"
    )
    assert_probability(run(model, "auto"), ndtr(-3))


@pytest.mark.parametrize("most", [300, 5_000, 30_000, 60_000])
def test_a_run_that_is_cut_short_claims_nothing_of_a_coarse_level(cases, most):
    result = run(behind_solver(lambda margin, u, t, level: margin + (level < 1))[0], "auto", max_calls=most)
    assert result.calls <= most and result.status == "budget"
    low, high = result.interval or (0, 1)
    assert low / 1.5 <= cases["in-time"].truth <= high * 1.5


def test_a_way_to_fail_that_a_coarse_grid_of_time_would_step_over():
    model = rf.parse(
        "level l in 0..3, cost=4^l\ntime t in [0, 20], steps=20 * 2^l\nx[2] ~ Normal(0, 1)\n"
        "failure when x[0] > 3.5 + 0.1 * (3 - l) or x[1] > where(abs(t - 7.4) < 0.15, 3.2, 20)"
    )
    assert_probability(run(model, "auto"), 1 - ndtr(3.5) * ndtr(3.2))


def test_steps_that_follow_the_level_change_no_figure(cases):
    fixed, following = (run(cases[name].formula(), "auto") for name in ("in-time", "in-time-steps-follow"))
    assert following.probability == fixed.probability
    assert following.discretization_bias == fixed.discretization_bias


def test_the_bias_of_an_integral_is_kept_beside_that_of_the_levels():
    """Four trapezoids overrate the integral of s^2 by 1/96."""
    model = rf.parse(
        "level l in 0..3, cost=4^l\nspace s in [0, 1], steps=4\nx ~ Normal(0, 1)\n"
        "failure when x + 3 * integral(s^2, s) > 5 + 0.1 / 4^l"
    )
    result = run(model, "auto")
    assert result.discretization_bias == pytest.approx(ndtr(-4 - 0.1 / 64 + 1 / 32) / ndtr(-4) - 1, abs=0.04)


@needs("courses-of-modes")
def test_no_level_guides_that_lacks_a_brief_dip_of_a_remote_mode():
    """So remote a mode has too few widened points. Its course shows that the levels differ."""
    model = rf.parse(
        "level l in 0..3, cost=4^l\ntime t in [0, 20], steps=160\nx[2] ~ Normal(0, 1)\n"
        "failure when x[0] > 4 - t / 40 + 0.1 / 4^l or x[1] > where(l > 2 and abs(t - 7) < 0.1, 12, 20)"
    )
    assert guide_of(run(model, "auto")) is None


@needs("suspect-instants")
def test_the_instants_of_a_slight_resonance_are_left_to_the_finest_level():
    asked = []

    def peaked(margin, u, t, level):
        asked.extend(np.broadcast_to(t, len(u)) if level == 3 else ())
        return margin - 0.25 * (level == 3) * (np.abs(t - 17) < 0.2)

    result = run(behind_solver(peaked)[0], "auto")
    assert_probability(result, exact_curve(BARRIER - 0.25 * (np.abs(TIMES - 17) < 0.2))[-1])
    assert guide_of(result) is not None
    assert asked.count(17) > 4 * asked.count(18)


@needs("aim-of-guide")
def test_no_level_guides_that_cannot_tell_which_way_the_design_points_lie():
    def diffuse(margin, u, t, level):
        return margin + 0.6 * u[:, 0] - 0.6 * u[:, 2 : 2 + 12 * 2**level].sum(axis=1) / math.sqrt(96)

    result = run(behind_solver(diffuse, inputs=98)[0], "auto", cov=0.2)
    assert guide_of(result) is None


@pytest.mark.parametrize("on_error", ["stop", "safe"])
def test_calls_that_fail_on_a_coarse_level_are_no_fault_of_the_model(cases, on_error):
    def fragile(margin, u, t, level):
        return np.where((level == 0) | ((level == 1) & (u[:, 1] > 1)), np.nan, margin)

    result = run(behind_solver(fragile)[0], "auto", on_error=on_error)
    assert_probability(result, cases["in-time"].truth)
    assert result.failed_calls is None


def test_levels_that_are_not_chosen_get_no_call():
    model, calls = behind_solver()
    run(model, "auto", cov=0.2, options={"levels": [2]})
    assert calls[0] == calls[1] == 0 < calls[2]
