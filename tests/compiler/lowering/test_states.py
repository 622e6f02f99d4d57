"""States against closed forms, and their adjoints against differences."""

import math

import numpy as np
import pytest
from scipy import stats
from support.compiling import compile_model, differences, points

import rareflow as rf
from benchmarks.problems.oscillators import OSCILLATORS, STEPS


def paths(text, count=1):
    return rf.sample(rf.parse(text), count, seed=1)


@pytest.mark.parametrize(
    ("lines", "exact"),
    [
        ("state x(t), start=0.1\nrate x = x * (1 - x)", 1 / (1 + 9 * math.exp(-2))),
        ("state x(t), start=1\nrate x = cos(t) * x", math.exp(math.sin(2))),
        ("state x(t), start=1\nstate v(t), start=0\nrate x = v\nrate v = -4 * x", math.cos(4)),
        (
            "state u[2](t), start=[1, 0]\nrate u = [[0, 1], [-4, 0]] @ u\nstate x(t), start=0\nrate x = u[0]",
            math.sin(4) / 2,
        ),
        # A jump at an instant of the grid belongs to one side.
        ("state x(t), start=1\nrate x = where(t < 1, 1, -2) * x", math.exp(-1)),
    ],
)
def test_the_scheme_is_of_fourth_order(lines, exact):
    coarse, fine = (
        abs(paths(f"time t in [0, 2], steps={steps}\n{lines}")["x"][0, -1] - exact) for steps in (40, 80)
    )
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("steps", [100, 400])
def test_white_noise_gives_an_oscillator_its_stationary_variance(steps):
    intensity, damping, stiffness, count = 3, 2, 9, 4000
    found = paths(
        f"time t in [0, 10], steps={steps}\nW(t) ~ WhiteNoise(intensity={intensity})\n"
        f"state x(t), start=0\nstate v(t), start=0\nrate x = v\nrate v = W - {damping} * v - {stiffness} * x",
        count,
    )
    for name, variance in (("x", intensity / (2 * damping * stiffness)), ("v", intensity / (2 * damping))):
        assert np.mean(found[name][:, -1] ** 2) / variance == pytest.approx(1, abs=4.5 * math.sqrt(2 / count))


def test_next_reads_all_states_at_this_instant():
    found = paths(
        "time t in [0, 3], steps=6\nstate a(t), start=0\nstate b(t), start=1\nnext a = b\nnext b = a + b"
    )
    assert found["a"][0].tolist() == [0, 1, 1, 2, 3, 5, 8]


def test_next_may_read_the_time_and_its_step():
    found = paths("time t in [0, 2], steps=4\nstate a(t), start=0\nnext a = a + t * step(t)")
    assert found["a"][0].tolist() == [0, 0, 0.25, 0.75, 1.5]


def test_a_bound_holds_a_state_and_lets_go_at_once():
    found = paths(
        "time t in [0, 4], steps=8\nstate a(t), start=0, lower=-0.5, upper=1\nrate a = where(t < 2, 1, -1)"
    )
    assert found["a"][0] == pytest.approx([0, 0.5, 1, 1, 1, 0.5, 0, -0.5, -0.5])


@pytest.mark.parametrize(
    ("load", "area"),
    [
        ("where(3 < t < 3.1, 10, 0)", 1),
        ("where(t < 0.1, 10, 0)", 1),
        ("floor(t / 3)", 12),
        ("sign(t - pi)", 10 - 2 * math.pi),
    ],
)
@pytest.mark.parametrize("total", ["x(10)", "integral(load * r, t)", "at(cumulative(load * r, t), t=10)"])
def test_a_jump_within_a_step_is_integrated_exactly(load, area, total):
    model = rf.parse(
        f"time t in [0, 10], steps=7\nr ~ Normal(1, 0.1)\nload = {load}\nstate x(t), start=0\n"
        f"rate x = load * r\nfailure when {total} > 1.3 * {area}"
    )
    assert rf.estimate(model, method="form").beta == pytest.approx(3, abs=1e-3)


def test_an_instant_equals_the_number_that_was_written_for_it():
    found = paths(
        "time t in [0, 2], steps=20\nstate a(t), start=0\n"
        "next a = a + where(t == 0.7, 1, 0) + where(t <= 0.3, 10, 0)"
    )
    assert found["a"][0, -1] == 41


def test_noise_passes_through_a_mass_matrix():
    head = f"{HEAD}{NOISE}state v[2](t), start=0\nrate v = "
    solved = paths(head + "linsolve([[2, 1], [1, 2]], [W, 0] - v)")["v"]
    assert solved == pytest.approx(paths(head + "[[2, -1], [-1, 2]] @ ([W, 0] - v) / 3")["v"])


def test_pulses_that_end_between_instants_are_integrated_exactly():
    problem = compile_model(
        "time t in [0, 1], steps=4\nS(t) ~ Pulses(each=Normal(0, 1), duration=0.3)\n"
        "state a(t), start=0\nrate a = S\nfailure when a(1) > 3"
    )
    slopes = problem.gradient(points(problem, 1))[1][0]
    assert slopes / slopes[0] == pytest.approx([1, 1, 1, 1 / 3])


@pytest.mark.parametrize("name", OSCILLATORS)
def test_paths_are_those_of_a_numpy_loop(name):
    oscillator = OSCILLATORS[name]
    problem = compile_model(oscillator.text())
    u = points(problem, 8)
    assert np.abs(problem.state_paths(u).by_name["x"]).max(axis=1) == pytest.approx(oscillator.peaks(u.T))


HEAD = "time t in [0, 2], steps=12\nk ~ LogNormal(mean=1, cov=0.2)\n"
NOISE = "W(t) ~ WhiteNoise(intensity=0.1 + t / 10)\n"


@pytest.mark.parametrize(
    "lines",
    [
        NOISE + "state x(t), start=k / 9\nstate v(t), start=0\nrate x = v\nrate v = W - k * sin(x)",
        NOISE + "state x(t), start=0, lower=-k / 5\nrate x = W * (1 + x^2) / 3 + t / 3",
        "F(t) ~ Process(Gumbel(mean=1, cov=0.2), corr=exp(-lag(t)))\nstate x(t), start=0\nrate x = k * F - x",
        "F(t) ~ Pulses(each=Exponential(mean=1), duration=0.45)\nstate x(t), start=0\nnext x = F + k * x / 3",
        "state u[3](t), start=[k, 1, 0]\nrate u = [u[1], -k * u[2], sum(u) / 9]\nx = u[0] + u(1)[2]",
        "state x(t), start=0\nrate x = root(y^3 + y + x - k for y in [-9, 9]) * interp(x, [0, 9], [1, k])",
        "state n(t), start=0\nstate x(t), start=1\nnext n = n + x / 9\nrate x = k - n",
    ],
)
def test_the_adjoint_agrees_with_differences(lines):
    problem = compile_model(f"{HEAD}{lines}\nfailure when x > 30")
    u = points(problem, 6)
    assert problem.gradient(u)[1] == pytest.approx(differences(problem, u), abs=1e-6)


def test_calls_count_steps_and_a_gradient_takes_a_few_paths():
    problem = compile_model(OSCILLATORS["duffing"].text())
    u, before = points(problem, 3), problem.meter.calls
    problem.margin(u)
    assert problem.meter.calls - before == 3 * STEPS
    problem.gradient(u)
    assert problem.meter.calls - before == 3 * STEPS + 3 * 3 * STEPS


def test_a_coarser_grid_sees_the_same_noise_summed():
    problem = compile_model(
        "level l in 0..2\ntime t in [0, 1], steps=4 * 2^l\nW(t) ~ WhiteNoise(intensity=2)\n"
        "state x(t), start=0\nrate x = W\nfailure when x(0.75) > 3"
    )
    u = points(problem, 9)
    coarse, middle, fine = (level.margin(u) for level in problem.levels)
    assert fine.std() > 0
    assert coarse == pytest.approx(fine)
    assert middle == pytest.approx(fine)


@pytest.mark.parametrize(
    ("rate", "event", "is_linear"),
    [
        ("W - x", "abs(x) > 3", True),
        ("(1 + t) * W - sin(t) * x + 1", "x > 3 + n", True),
        ("W - x^3", "x > 3", False),
        ("W - n * x", "x > 3", False),
        ("W * x", "x > 3", False),
        ("W - x", "x > exp(n)", False),
        ("W - x", "x > 3 and n > 0", False),
    ],
)
def test_the_compiler_recognises_a_linear_system(rate, event, is_linear):
    text = f"time t in [0, 1], steps=9\nn ~ Normal(0, 1)\n{NOISE}state x(t), start=n\nrate x = {rate}\n"
    assert compile_model(f"{text}failure when {event}").memory.is_linear == is_linear


def test_a_bound_makes_a_system_nonlinear():
    text = f"time t in [0, 1], steps=9\n{NOISE}state x(t), start=0, lower=-1\nrate x = W\nfailure when x > 3"
    assert not compile_model(text).memory.is_linear


def test_what_a_state_does_after_failure_is_no_error():
    """x = 1 / (1 / k - t) passes 20 at t = 1 / k - 0.05, and then leaves the numbers."""
    model = rf.parse(
        "time t in [0, 1], steps=400\nk ~ LogNormal(median=0.3, sigma_log=0.4)\n"
        "state x(t), start=k\nrate x = x^2 + 0 * sqrt(40 - x)\nfailure when x > 20"
    )
    result = rf.estimate(model, seed=1, sensitivities=False)
    assert result.status == "converged"
    assert abs(math.log(result.probability / stats.norm.sf(math.log(1 / 1.05 / 0.3) / 0.4))) < 5 * result.cov


def test_a_state_that_leaves_the_numbers_before_failure_is_named():
    model = rf.parse(HEAD + "state h(t), start=1\nrate h = -2 * k * sqrt(h)\nfailure when h > 2")
    with pytest.raises(rf.RunError, match=r"'h' is not a number after t = "):
        rf.estimate(model, seed=1)


def test_the_new_words_are_still_free_as_names():
    model = rf.parse(
        "state ~ Normal(0, 1)\nrate = 2\nnext(x) = x + 1\nroot = 1\nstep = 1\ninterp = 1\n"
        "failure when next(state) > rate + root * step * interp"
    )
    assert rf.estimate(model, method="form").beta == pytest.approx(2)


def test_python_builds_the_same_model():
    m = rf.Model()
    t = m.time("t", 0, 2, steps=12)
    k = m.random("k", rf.LogNormal(mean=1, cov=0.2))
    noise = m.process("W", t, rf.WhiteNoise(intensity=0.1 + t / 10))
    x, n = m.state("x", t, start=k, upper=3), m.state("n", t, start=0)
    m.rate(x, noise - x)
    m.next(n, n + x * rf.step(t))
    text = (
        HEAD
        + NOISE
        + "state x(t), start=k, upper=3\nstate n(t), start=0\nrate x = W - x\nnext n = n + x * step(t)"
    )
    assert np.array_equal(rf.sample(m, 3, seed=1)["n"], paths(text, 3)["n"])
