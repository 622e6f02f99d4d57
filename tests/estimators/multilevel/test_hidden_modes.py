"""Modes whose order changes with the level. Each is a half-space, so that the truth is a closed form."""

import numpy as np
import pytest
from scipy.special import ndtr
from support.agreement import assert_probability
from support.ladders import warns

import rareflow as rf

pytestmark = pytest.mark.slow

INPUTS = "level l in 0..3, cost=4^l\nx ~ Normal(0, 1)\ny ~ Normal(0, 1)\nz ~ Normal(0, 1)\n"
A, B = 3.5 + 0.5 / 64, 3.7 - 2 / 64
# Each event, and the reliability indices of its independent modes on the finest level. Behind `exp`, the
# compiler sees no modes, as in the output of a solver.
EVENTS = {
    "two modes": ("failure a when x > 3.5 + 0.5 / 4^l\nfailure b when y > 3.7 - 2 / 4^l", [A, B]),
    "in one output": ("failure when exp(min(3.5 + 0.5 / 4^l - x, 3.7 - 2 / 4^l - y)) < 1", [A, B]),
    "three modes": (
        "failure when x > 3.5 + 0.5 / 4^l or y > 3.7 - 2 / 4^l or z > 3.475 + 1 / 2^l",
        [A, B, 3.6],
    ),
    "a mode that fades": ("failure when x > 3.5 or y > 1.5 + l", [3.5, 4.5]),
    "a mode that ends at the finest level": ("failure when x > 3.5 or y > where(l < 3, 2.5, 4)", [3.5, 4]),
    "a direction that turns": ("failure when x * cos(0.3 * l) + y * sin(0.3 * l) > 3.5", [3.5]),
    # So small a part of the early subsets that the denominators stay near 1: only scouts see it.
    "a steep mode": ("failure when exp(min(3 * (where(l < 2, 4.6, 3.5) - x), 3.6 - y)) < 1", [3.5, 3.6]),
}


def run(name, method="multilevel-subset", **settings):
    return rf.estimate(rf.parse(INPUTS + EVENTS[name][0]), method=method, sensitivities=False, **settings)


def truth(name):
    return 1 - np.prod(ndtr(EVENTS[name][1]))


@pytest.mark.parametrize("name", EVENTS)
def test_multilevel_subset_keeps_every_mode(name):
    results = [run(name, seed=seed) for seed in range(12)]
    assert all(result.status == "converged" for result in results)
    # Intervals that cover 92% fall below 7 of 12 once in 6,000 tries.
    assert sum(result.interval[0] <= truth(name) <= result.interval[1] for result in results) >= 7


@pytest.mark.parametrize("name", EVENTS)
def test_auto_keeps_every_mode(name):
    assert_probability(run(name, "auto", seed=1), truth(name))


@pytest.mark.parametrize("method", ["mlmp", "bifidelity"])
def test_moving_particles_keep_every_mode(method):
    assert_probability(run("in one output", method, seed=1, cov=0.1), truth("in one output"))


def test_the_levels_that_hide_a_mode_are_named():
    assert warns(run("a steep mode", seed=1, cov=0.2), "Level 1 hides part of a mode")


def test_chosen_levels_that_hide_a_mode_are_kept_and_doubted():
    result = run("a steep mode", seed=1, cov=0.2, options={"levels": [0, 1, 2]})
    assert result.status == "doubtful"
    assert [row["level"] for row in result.levels if row["mean"] is not None] == [0, 1, 2, 3]


def test_modes_that_converge_alike_keep_all_levels():
    model = rf.parse(INPUTS + "failure when x > 3.5 + 0.5 / 4^l or y > 3.7 + 0.5 / 4^l")
    results = [rf.estimate(model, method="multilevel-subset", cov=0.2, seed=seed) for seed in range(10)]
    assert not any(warns(result, "The run starts from level") for result in results)
