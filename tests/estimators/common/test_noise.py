"""The measurement of noise, and the steps that follow from it."""

import numpy as np
import pytest
from support.function_problem import FunctionProblem

from benchmarks.rough import by_bisection, by_iteration, jitter, to_digits
from rareflow.estimators.common import noise
from rareflow.estimators.common.noise import CALLS_A_LINE, noise_near

# Failing points of `output`, at which it lies between 2 and 4.
POINTS = np.array([3.0, 2.0, 1.0]) + 0.3 * np.random.default_rng(0).standard_normal((40, 3))


def output(u):
    return np.exp(u @ [0.2, 0.15, 0.1])


def measured(function):
    return [noise_near(FunctionProblem(function, 3), point) for point in POINTS]


@pytest.mark.parametrize(
    ("spoilt", "truth"),
    [
        *((lambda u, d=d: to_digits(output(u), d), 10.0 ** (1 - d) / 12**0.5) for d in range(2, 9)),
        *((lambda u, s=s: output(u) + s * jitter(u), s) for s in (1e-8, 1e-5, 1e-2)),
        (lambda u: to_digits(output(u) + 5000, 6), 0.01 / 12**0.5),
        (lambda u: by_bisection(output(u), 1e-3), 1000 / 2**20 / 12**0.5),
        (lambda u: by_iteration(output(u), 1e-3), 1e-5 / 12**0.5),
    ],
)
def test_the_size_of_the_noise(spoilt, truth):
    ratios = np.array([found.size for found in measured(spoilt)]) / truth
    # With six degrees of freedom, one estimate falls outside these bounds about once in 10,000.
    assert ((ratios > 1 / 6) & (ratios < 3)).all()
    assert 0.75 < np.median(ratios) < 1.25


def test_a_smooth_solver_has_next_to_none():
    problem = FunctionProblem(output, 3)
    found = noise_near(problem, np.array([4.0, 3.0, 2.0]))
    assert found.blur < 1e-10
    assert found.slope == pytest.approx(np.exp(1.45) * 0.0725**0.5, rel=0.01)
    assert (found.plateau, problem.meter.calls) == (False, CALLS_A_LINE)


def test_a_formula_costs_no_call():
    problem = FunctionProblem(output, 3, formula=True)
    assert (noise_near(problem, POINTS[0]).blur, problem.meter.calls) == (0, 0)


def test_a_kink_is_not_noise():
    problem = FunctionProblem(lambda u: np.maximum(output(u), 3 * output(u) - 2 * output(POINTS[0])), 3)
    assert noise_near(problem, POINTS[0]).blur < 1e-6


@pytest.mark.parametrize("edge", [0.0, 2.0])
def test_a_plateau_is_not_rounding(edge):
    problem = FunctionProblem(lambda u: np.minimum(u[:, 0], edge), 1)
    assert noise_near(problem, np.array([2.2])).plateau
    assert not any(found.plateau for found in measured(lambda u: to_digits(output(u), 2)))


@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_lone_jump_is_told_from_rounding(slope):
    problem = FunctionProblem(lambda u: slope * u[:, 0] + (u[:, 0] > 2.23), 1)
    assert noise_near(problem, np.array([2.2])).jump
    assert not any(found.jump for found in measured(lambda u: to_digits(output(u), 4)))


def test_a_closer_measurement_takes_twice_the_calls_and_scatters_less():
    problem = FunctionProblem(lambda u: output(u) + 1e-3 * jitter(u), 3)
    close = [noise.noise_along(problem.margin, point, closely_above=1e-4).size for point in POINTS]
    assert problem.meter.calls == 2 * CALLS_A_LINE * len(POINTS)
    assert np.std(close) < np.std([found.size for found in measured(problem.function)])


def test_each_mode_has_its_own():
    problem = FunctionProblem(lambda u: np.column_stack([output(u), to_digits(output(u), 3)]), 3)
    assert noise_near(problem, POINTS[0], 0).size < 1e-9 < 1e-3 < noise_near(problem, POINTS[0], 1).size


def test_no_measurement_without_numbers():
    assert noise_near(FunctionProblem(lambda u: np.full(len(u), np.inf), 3), np.zeros(3)) is None


@pytest.mark.parametrize(
    ("rule", "weights", "order"),
    [
        (noise.forward_difference, [0, -1, 1], 1),
        (noise.central_difference, [-0.5, 0, 0.5], 1),
        (noise.second_difference, [1, -2, 1], 2),
    ],
)
def test_a_step_is_the_best_and_leaves_the_stated_error(rule, weights, order):
    # Every derivative of exp is 1 at 0. The root mean square of 20,000 errors is good to 0.5%.
    errors = 1e-8 * np.random.default_rng(0).standard_normal((20_000, 3))

    def error_at(step):
        values = np.exp(step * np.array([-1, 0, 1])) + errors
        return np.sqrt(np.mean((values @ weights / step**order - 1) ** 2))

    step, error = rule(1e-8, 1.0)
    assert error_at(step) == pytest.approx(error, rel=0.03)
    assert error_at(step) < min(error_at(0.8 * step), error_at(1.25 * step))
