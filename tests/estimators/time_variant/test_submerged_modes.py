"""Quick modes that are most of P, though at any one instant a static mode dwarfs them."""

import math

import numpy as np
import pytest
from support.exact_paths import Phi, assert_agrees, run
from support.rules import needs

import rareflow as rf

pytestmark = pytest.mark.slow

PULSES = (
    "time t in [0, {0}], steps={0}\nA ~ Normal(0, 1)\n"
    "F(t) ~ Pulses(each=Normal(0, 1), duration=1)\nG(t) ~ Pulses(each=Normal(0, 1), duration=1)\n"
)
# Each quick mode, and its probability in one pulse. That of the product is by quadrature.
QUICK = {
    "two sides": ("F^2 > 4.5^2", 2 * Phi(-4.5)),
    "a ring": ("sqrt(F^2 + G^2) > 5", math.exp(-12.5)),
    "a product": ("F * G > 10", 5.416e-6),
}


def assert_window(name):
    condition, truth = QUICK[name]
    text = PULSES.format(50) + f"failure when A > 3\nfailure when {condition}"
    assert_agrees(run(text, during=(20, 21), max_calls=300_000), truth)


@pytest.mark.parametrize("name", ["two sides", "a product"])
def test_a_window_has_all_of_a_quick_mode_when_survival_has_used_up_the_static_one(name):
    assert_window(name)


@needs("submerged-modes", "even-after-survival")
def test_so_it_has_of_a_ring():
    assert_window("a ring")


def test_a_long_life_has_both_sides_of_a_quick_mode():
    text = PULSES.format(400) + "failure when A > 3.6\nfailure when F^2 > 25"
    assert_agrees(run(text), Phi(-3.6) + 800 * Phi(-5))


def test_so_has_a_long_field():
    text = (
        "space x in [0, 400], steps=400\nF(x) ~ Field(Normal(0, 1), corr=exp(-40 * lag(x)))\n"
        "A ~ Normal(0, 1)\n"
        "failure when A > 3.6\nfailure when maximum(F^2, x) > 25"
    )
    assert_agrees(run(text), Phi(-3.6) + 802 * Phi(-5))


def hiding_both(life, static, quick):
    model = rf.Model()
    t = model.time("t", 0, life, steps=life)
    pulses = model.process("F", t, rf.Pulses(each=rf.Normal(0, 1), duration=1))
    usage = model.extern(lambda a, f: np.maximum(a / static, np.abs(f) / quick))
    model.failure(usage(model.random("A", rf.Normal(0, 1)), pulses) > 1)
    return model


@needs("descend-from-sites")
def test_a_solver_may_hide_that_there_are_two_modes():
    result = rf.estimate(hiding_both(200, 3.6, 4.8), seed=1, sensitivities=False, max_calls=2_000_000)
    assert_agrees(result, Phi(-3.6) + 400 * Phi(-4.8))


def test_each_period_keeps_the_hidden_mode():
    result = rf.estimate(
        hiding_both(40, 3, 4.5), every=1, during=(10, 13), cov=0.1, seed=1, sensitivities=False
    )
    for period in result.periods:
        assert abs(math.log(period["probability"] / (2 * Phi(-4.5)))) < 4.4 * period["cov"]


@needs("brief-modes")
def test_a_hidden_mode_that_is_open_at_three_instants():
    def solver(x, t):
        return np.minimum(3.5 - x[:, 0], 5 * (np.where(np.abs(t - 7) < 0.2, 3.2, 20) - x[:, 1]))

    for seed in range(5):
        model = rf.Model()
        t, x = model.time("t", 0, 20, steps=160), model.random("x", rf.Normal(0, 1), size=4)
        model.failure(model.extern(solver)(x, t) < 0)
        result = rf.estimate(model, seed=seed, cov=0.1, sensitivities=False, workers=1)
        assert_agrees(result, 1 - Phi(3.5) * Phi(3.2))
