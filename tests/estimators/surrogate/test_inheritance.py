"""Calls that are known already stand in for a search only where they truly cover it."""

import math

import numpy as np
import pytest
from scipy import stats
from support.agreement import assert_derivative, assert_probability
from support.closed_forms import Phi

import rareflow as rf

pytestmark = pytest.mark.slow


def normals(size):
    model = rf.Model()
    return model, model.random("x", rf.Normal(0, 1), size=size)


def either(first, second):
    return 1 - Phi(first) * Phi(second)


def estimate(model, **keywords):
    return rf.estimate(model, **{"seed": 1, "sensitivities": False} | keywords)


def test_a_new_value_of_an_argument_gets_a_search_of_its_own():
    """At the higher temperature a second mode wakes, of which the first point's calls show nothing."""
    model, x = normals(5)

    def usage(x, heat):
        return np.maximum(x[:, 0] / 3.3, 1 + 5 * (-x[:, 1] - 3 - (344 - heat) / 8))

    model.failure(model.extern(usage, seconds=60)(x, model.param("heat", 300.0)) > 1)
    _, hot = rf.sweep(model, "heat", [300, 344], seed=1)
    assert hot.surrogate["search"] >= 100
    assert_probability(hot, either(3.3, 3))


def test_so_does_an_input_whose_spread_has_grown():
    model, x = normals(7)
    wide = model.random("wide", rf.Normal(0, model.param("spread", 1.0)))
    usage = model.extern(lambda x, wide: np.maximum(x[:, 0] / 3, 1 + 2 * (wide - 9)), seconds=60)
    model.failure(usage(x, wide) > 1)
    assert_probability(rf.sweep(model, "spread", [1, 3], seed=1)[-1], either(3, 3))


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(8))
def test_a_cliff_that_fails_only_at_a_later_threshold(seed):
    model, x = normals(5)
    solver = model.extern(lambda x: np.where(x[:, 1] < -3.1, 3.2 + 0.01 * x[:, 2], x[:, 0]), seconds=60)
    model.failure(solver(x) > model.param("limit", 3.0))
    assert_probability(rf.sweep(model, "limit", [3.5, 3.0], seed=seed)[-1], either(3, 3.1))


def test_a_store_that_lacks_its_failed_calls_is_no_search(tmp_path):
    source = "import numpy as np\ndef f(x):\n    return np.where(x[:, 1:].sum(axis=1) > 6, np.nan, x[:, 0])\n"
    (tmp_path / "solver.py").write_text(source)
    model, x = normals(5)
    model.failure(model.extern(rf.python(tmp_path / "solver.py", "f", seconds=60))(x) > 3)
    keywords = {"store": tmp_path / "calls", "on_error": "fail", "cov": 0.1}
    estimate(model, **keywords)
    again = estimate(model, seed=2, options={"reuse": True}, **keywords)
    assert again.failed_calls["count"]
    assert_probability(again, either(3, 3))


def test_an_input_that_reaches_the_solver_only_through_a_rare_flag():
    model, x = normals(2)
    impact = model.random("hit", rf.Bernoulli(p=0.01)) * x[1]
    usage = model.extern(lambda load, impact: np.maximum(load / 3.5, 1 + 3 * (impact - 1.5)), seconds=60)
    model.failure(usage(x[0], impact) > 1)
    assert_probability(estimate(model), Phi(-3.5) + 0.01 * Phi(-1.5))


@pytest.mark.parametrize("form", ["chained", "nearly equal"])
def test_the_lattice_lies_among_the_inputs_whatever_the_arguments_are(form):
    model, x = normals(2)

    def margin(a, b):
        return np.where(np.hypot(a + 2, b - 2) < 0.7, -1.0, 3.3 - a)

    if form == "chained":
        model.failure(model.extern(margin, seconds=60)(model.extern(np.negative)(-x[0]), x[1]) < 0)
    else:
        solver = model.extern(lambda inner, outer: margin(100 * (outer - inner), inner), seconds=60)
        model.failure(solver(x[1], x[1] + x[0] / 100) < 0)
    assert_probability(estimate(model), Phi(-3.3) + stats.ncx2.cdf(0.49, 2, 8))


def test_a_mode_that_holds_at_every_failing_point():
    model, x = normals(2)
    total = model.extern(lambda x: x.sum(axis=1) / 2**0.5, seconds=60)(x)
    model.failure(total > 3, "service")
    model.failure(total > 3.5, "collapse")
    modes = estimate(model).failure_modes
    assert modes == pytest.approx({"service": Phi(-3), "collapse": Phi(-3.5)}, rel=0.25)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(8))
def test_a_param_that_moves_a_steep_and_a_flat_mode_of_one_output(seed):
    model, x = normals(2)

    def margin(x, limit):
        return np.minimum(limit - x[:, 0], 10 * (limit - 0.7 * x[:, 0] - 0.51**0.5 * x[:, 1]))

    model.failure(model.extern(margin, seconds=60)(x, model.param("limit", 3.0)) < 0)
    result = rf.estimate(model, seed=seed)
    if "limit" in result.sensitivities:
        assert_derivative(result, "limit", -2 * stats.norm.pdf(3) * Phi(3 * math.sqrt(0.3 / 1.7)))
    else:
        assert "no sensitivity to limit" in " ".join(result.warnings)


def test_a_param_that_moves_a_jump_inside_the_solver_is_left_out():
    model, x = normals(2)
    solver = model.extern(lambda x, grip: x[:, 0] + 0.4 * (x[:, 1] + 5 > grip), seconds=60)
    model.failure(solver(x, model.param("grip", 5.0)) > 3.4)
    result = rf.estimate(model, seed=1)
    assert_probability(result, (Phi(-3) + Phi(-3.4)) / 2)
    if "grip" in result.sensitivities:
        assert_derivative(result, "grip", stats.norm.pdf(0) * (Phi(-3.4) - Phi(-3)))
    else:
        assert "may move a jump" in " ".join(result.warnings)
