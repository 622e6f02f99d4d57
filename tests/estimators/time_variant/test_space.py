"""Maxima and minima of fields under `auto`. A comparison at 4.4 standard errors fails once in 100,000."""

import math

import numpy as np
import pytest
from support.exact_paths import FLAT, LINK, NODES, WEIGHTS, Phi, T, Z, assert_agrees, markov_curve, run

import rareflow as rf

pytestmark = pytest.mark.slow

SMOOTH = "space x in [0, 20]\nF(x) ~ Field(Normal(0, 1), corr=exp(-lag(x)^2))\n"
SPACE = "space x in [0, 10], steps=40\n"
FIELD = "{}(x) ~ Field(Normal(0, 1), corr=exp(-lag(x) / 2))\n"
MARKOV = SPACE + FIELD.format("F")
PAIR = MARKOV + FIELD.format("G")
PULSES = "time t in [0, 3], steps=3\nQ(t) ~ Pulses(each=Normal(0, 0.5), duration=1)\n"
# Independent along y, so that the square is five chains.
SQUARE = (
    SPACE + "space y in [0, 4], steps=4\nF(x, y) ~ Field(Normal(0, 1), corr=exp(-lag(x) / 2 - 40 * lag(y)))\n"
)


def rice(level):
    """For the smooth field: it starts above the level, or crosses it."""
    return Phi(-level) + 20 * math.sqrt(2) / math.tau * math.exp(-(level**2) / 2)


def exceeds(level, count=41, **start):
    return markov_curve(np.broadcast_to(level, count), LINK, **start)[-1]


def over_normal(function):
    """The mean of a smooth function of a standard normal."""
    kept = np.abs(NODES) < 7
    return WEIGHTS[kept] @ [function(node) for node in NODES[kept]]


def mean_of_maximum(function):
    """The mean of a function of the maximum of the Markov field, by the maximum's distribution."""
    edges = np.linspace(-2, 7, 46)
    masses = -np.diff([exceeds(edge) for edge in edges])
    return masses @ function((edges[1:] + edges[:-1]) / 2)


def high_start():
    """P(maximum > 4 | F(0) > 2), by Gauss-Legendre over F(0) between 2 and 4."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    later = [exceeds(4.0, 40, start=(LINK * (3 + node), math.sqrt(1 - LINK**2))) for node in nodes]
    return (Phi(-4) + weights * np.exp(-((3 + nodes) ** 2) / 2) @ later / math.sqrt(math.tau)) / Phi(-2)


def third_pulse():
    survives = [mean_of_maximum(lambda top, count=count: Phi((5 - top) / 0.5) ** count) for count in (2, 3)]
    return (survives[0] - survives[1]) / survives[0]


# Each model, its truth, and its settings. A truth by `mean_of_maximum` is good to 1%.
CASES = {
    "a random load": (
        MARKOV + "S ~ Normal(0, 0.5)\nfailure when minimum(F, x) + 5 < S",
        lambda: over_normal(lambda load: exceeds(5 - 0.5 * load)),
    ),
    "a ratio": (
        MARKOV + "R ~ LogNormal(mu_log=1.5, sigma_log=0.05)\nfailure when maximum(F, x) / R > 1",
        lambda: over_normal(lambda score: exceeds(math.exp(1.5 + 0.05 * score))),
    ),
    "two fields": (PAIR + "failure when maximum(F - G, x) > 4 * sqrt(2)", lambda: FLAT[-1]),
    "correlated fields": (
        PAIR + "corr(F, G) = 0.5\nfailure when maximum(F + G, x) > 4 * sqrt(3)",
        lambda: FLAT[-1],
    ),
    "a strength that varies": (
        MARKOV + "failure when maximum(F - 0.1 * (x - 3)^2, x) > 4",
        lambda: exceeds(np.minimum(4 + 0.1 * (T - 3) ** 2, 9)),
    ),
    "both sides": (MARKOV + "failure when maximum(F^2, x) > 16", lambda: exceeds(4.0, lower=-4.0)),
    "two coordinates": (
        SQUARE + "failure when maximum(maximum(F, x), y) > 4",
        lambda: 1 - (1 - FLAT[-1]) ** 5,
    ),
    "one mode of a system": (
        MARKOV + "a ~ Normal(0, 1)\nfailure peak when maximum(F, x) > 4\nfailure other when a > 3.2",
        lambda: 1 - (1 - FLAT[-1]) * Phi(3.2),
    ),
    "evidence on the field": (MARKOV + "observe F(0) > 2\nfailure when maximum(F, x) > 4", high_start),
    "levels": (
        "level l in 0..2, cost=2^l\nspace x in [0, 10], steps=10 * 2^l\n"
        + FIELD.format("F")
        + "failure when maximum(F, x) > 4",
        lambda: FLAT[-1],
    ),
    "written out over time": (
        "time t in [0, 10], steps=40\nF(t) ~ Process(Normal(0, 1), corr=exp(-lag(t) / 2))\n"
        "failure when maximum(F, t) > 4",
        lambda: FLAT[-1],
    ),
    "in time": (
        MARKOV + PULSES + "failure when maximum(F, x) + Q > 5",
        lambda: mean_of_maximum(lambda top: 1 - Phi((5 - top) / 0.5) ** 3),
    ),
}


def follows_points(result):
    return any("of design points over" in check and " points, and" in check for check in result.checks)


@pytest.mark.parametrize("name", CASES)
def test_an_extreme_matches_its_truth(name):
    text, truth = CASES[name]
    result = run(text)
    assert_agrees(result, truth(), 0.01)
    assert follows_points(result)
    assert (result.curve is not None) == (name == "in time")


def test_a_window_of_time():
    result = run(CASES["in time"][0], during=(2, 3))
    assert_agrees(result, third_pulse(), 0.01)
    assert follows_points(result)


def test_a_smooth_field_takes_few_calls_and_covers():
    results = [run(SMOOTH + "failure when maximum(F, x) > 4.5", seed=seed) for seed in range(20)]
    assert max(result.calls for result in results) < 15_000
    # Intervals that cover 92% fall below 13 of 20 once in 12,000 tries.
    assert sum(result.interval[0] <= rice(4.5) <= result.interval[1] for result in results) >= 13


def test_sensitivities_are_those_of_the_worst_point():
    text = MARKOV + "param limit = 4\nfailure when maximum(F, x) > limit"
    entry = run(text, sensitivities=True).sensitivities["limit"]
    assert abs(entry.derivative - (exceeds(4.001) - exceeds(3.999)) / 0.002) <= Z * entry.std_error


def test_the_failure_point_has_a_fields_value_where_it_fails():
    # Failure needs F(3) > 2. Somewhere along so long a field, a more unusual value is the rule.
    text = "space x in [0, 200], steps=200\nF(x) ~ Field(Normal(0, 1), corr=exp(-5 * lag(x)))\n"
    result = run(text + "failure when maximum(F - 10 * abs(x - 3), x) > 2")
    # The median of a normal beyond 2. That of 200 samples has a standard error of 0.03.
    assert abs(result.failure_point["F"] - 2.278) <= Z * 0.03


def test_a_field_that_must_stay_low_everywhere_is_no_series_system():
    text = "space x in [0, 1], steps=4\n" + FIELD.format("F") + "failure when maximum(F, x) < -2.5"
    result = run(text)
    assert_agrees(result, 1 - exceeds(-2.5, 5))
    assert not follows_points(result)


def test_a_point_without_a_value_is_no_failed_call():
    result = run(MARKOV + "failure when log(maximum(F, x) + 3.5) > log(6.5)", cov=0.1)
    assert_agrees(result, exceeds(3.0))


def test_a_solver_at_one_point_counts_as_that_points_share_of_a_call():
    model, values = rf.Model(), []

    def utilisation(load):
        values.append(len(load))
        return load / 4

    t = model.time("t", 0, 10, steps=40)
    load = model.process("F", t, rf.Normal(0, 1), corr=rf.exp(-rf.lag(t) / 2))
    model.failure(rf.maximum(model.extern(utilisation)(load), t) > 1)
    result = rf.estimate(model, seed=1, workers=1, sensitivities=False)
    assert_agrees(result, FLAT[-1])
    assert follows_points(result)
    assert sum(values) / 41 <= result.calls < 10_000
