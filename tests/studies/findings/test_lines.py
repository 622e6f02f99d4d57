"""Sensitivities along lines, and their fallbacks. `agreement` states the false-alarm rate of one check."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from support.agreement import ERRORS, assert_derivative
from support.closed_forms import NODES, WEIGHTS, Known, Phi

import rareflow as rf
from benchmarks import elasticities
from benchmarks.secondary.differences import TRIALS, in_time
from rareflow.studies.findings import sensitivities

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

X, XY = "x ~ Normal(0.5, 1)\n", "x ~ Normal(0.5, 1)\ny ~ Normal(0, 1)\n"


def given_y(mean, c):
    """P(x + y > c and y > 1)."""
    return integrate.quad(lambda y: stats.norm.pdf(y) * Phi(mean + y - c), 1, 12, epsabs=1e-15)[0]


def stripes(mean, c):
    starts = np.arcsin(c) / 9 + 2 * np.pi / 9 * np.arange(-20, 20)
    ends = starts + (np.pi - 2 * np.arcsin(c)) / 9
    return (Phi(mean - np.maximum(starts, 3)) - Phi(mean - np.maximum(ends, 3))).sum()


SUITED = {
    "a band": Known(
        X + "param a = 3.5\nparam b = 3.9\nfailure when x > a and x < b",
        lambda mean, a, b: Phi(mean - a) - Phi(mean - b),
        {"x.mean": 0.5, "a": 3.5, "b": 3.9},
    ),
    "two sides": Known(
        X + "param c = 12\nfailure when x^2 > c",
        lambda mean, c: Phi(mean - np.sqrt(c)) + Phi(-mean - np.sqrt(c)),
        {"x.mean": 0.5, "c": 12},
    ),
    "parallel": Known(
        XY + "param a = 3\nparam b = 1\nfailure when x > a and y > b",
        lambda mean, a, b: Phi(mean - a) * Phi(-b),
        {"x.mean": 0.5, "a": 3, "b": 1},
    ),
    "a failing origin": Known(
        XY + "param c = -0.3\nfailure when x + y > c",
        lambda mean, c: Phi((mean - c) / np.sqrt(2)),
        {"x.mean": 0.5, "c": -0.3},
    ),
    "evidence": Known(
        XY + "param c = 5\nobserve y > 1\nfailure when x + y > c",
        lambda mean, c: given_y(mean, c) / Phi(-1),
        {"x.mean": 0.5, "c": 5},
    ),
    "levels": Known(
        "level l in 0..2, cost=2^l\n" + X + "param c = 4\nfailure when x + 0.4 / 4^l > c",
        lambda mean, c: Phi(mean + 0.025 - c),
        {"x.mean": 0.5, "c": 4},
    ),
    "time": Known(
        "time t in [0, 4], steps=4\nparam c = 6\nparam wear = 0.5\n" + X + "failure when x + wear * t > c",
        lambda mean, c, wear: Phi(mean + 4 * wear - c),
        {"x.mean": 0.5, "c": 6, "wear": 0.5},
    ),
    "a field": Known(
        "param length = 2\nspace s in [0, 4], steps=4\n"
        "F(s) ~ Field(Normal(1, 1), corr=exp(-lag(s) / length))\n"
        "failure when F(1) + F(3) > 8",
        lambda mean, length: Phi((2 * mean - 8) / np.sqrt(2 + 2 * np.exp(-2 / length))),
        {"F.mean": 1, "length": 2},
    ),
}
UNSUITED = {
    "a flat margin": Known(
        X + "param c = 3.5\nfailure when (x - c)^3 > 0",
        lambda mean, c: Phi(mean - c),
        {"x.mean": 0.5, "c": 3.5},
    ),
    "a disc": Known(
        XY + "param r = 0.7\nfailure when (x - 4)^2 + y^2 < r^2",
        lambda mean, r: stats.ncx2.cdf(r**2, 2, (4 - mean) ** 2),
        {"x.mean": 0.5, "r": 0.7},
    ),
    "stripes": Known(
        X + "param c = 0.3\nfailure when x > 3 and sin(9 * x) > c", stripes, {"x.mean": 0.5, "c": 0.3}
    ),
    "a gap in the support": Known(
        "param w = 0.01\nx ~ Mixture([Uniform(0, 1), Uniform(5, 6)], weights=[1 - w, w])\ny ~ Normal(0, 1)\n"
        "failure when x + y > 5.5",
        lambda w: (
            (1 - w) * integrate.quad(lambda x: Phi(x - 5.5), 0, 1)[0]
            + w * integrate.quad(lambda x: Phi(x - 5.5), 5, 6)[0]
        ),
        {"w": 0.01},
    ),
    "a load mostly absent": Known(
        "param w = 0.1\nq ~ Mixture([Discrete(values=[0], probabilities=[1]), Normal(2, 0.3)], "
        "weights=[1 - w, w])\n" + X + "failure when x + q > 4.5",
        lambda w, mean: (1 - w) * Phi(mean - 4.5) + w * Phi((mean - 2.5) / np.hypot(1, 0.3)),
        {"w": 0.1, "x.mean": 0.5},
    ),
    "a sharp measurement": Known(
        XY + "param c = 4.5\nobserve 1 ~ Normal(x, 0.2)\nfailure when x + y > c",
        lambda mean, c: WEIGHTS @ Phi((mean + 25) / 26 + NODES / np.sqrt(26) - c),
        {"x.mean": 0.5, "c": 4.5},
    ),
}


def assert_elasticities(result, known):
    for name, value in known.numbers.items():
        entry, exact = result.sensitivities[name], value * known.derivative(name) / known.probability
        assert abs(entry.elasticity - exact) <= ERRORS * entry.elasticity_error, name
        assert_derivative(result, name, known.derivative(name))


def test_the_roof_truss_has_precise_elasticities_in_few_calls():
    """The errors measure about a quarter of the tolerance, which chance does not make up over 30 seeds."""
    exact, errors, calls = elasticities.measured()
    least = elasticities.LEADING * max(map(abs, exact.values()))
    leading = [errors[name] for name, truth in exact.items() if abs(truth) >= least]
    assert len(leading) == 7
    assert max(leading) <= elasticities.TOLERANCE
    assert calls <= elasticities.MOST_CALLS


@pytest.mark.parametrize("name", SUITED)
def test_lines_serve(name):
    known = SUITED[name]
    result = rf.estimate(rf.parse(known.text), cov=0.02, seed=1)
    assert {result.sensitivities[number].method for number in known.numbers} == {"lines"}
    assert_elasticities(result, known)


@pytest.mark.parametrize("name", UNSUITED)
def test_a_limit_state_that_does_not_suit_lines_gets_sound_figures(name):
    known = UNSUITED[name]
    assert_elasticities(rf.estimate(rf.parse(known.text), seed=1), known)


@pytest.mark.parametrize("method", ["auto", "importance"])
def test_a_minor_mode_has_honest_errors(method):
    known = Known(
        "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\nparam a = 3\nparam b = 4\n"
        "failure A when x > a\nfailure B when y > b",
        lambda a, b, std: 1 - Phi(a) * Phi(b / std),
        {"a": 3, "b": 4, "y.std": 1},
    )
    for seed in range(40):
        assert_elasticities(rf.estimate(rf.parse(known.text), method=method, seed=seed), known)


def test_lines_that_the_score_contradicts_are_not_printed_with_confidence(monkeypatch):
    def doubled(*arguments, sound=sensitivities.along_lines):
        return {name: replace(mean, value=2 * mean.value) for name, mean in sound(*arguments).items()}

    monkeypatch.setattr(sensitivities, "along_lines", doubled)
    result = rf.estimate(rf.parse(X + "failure when x > 3.5"), seed=1)
    assert_derivative(result, "x.mean", stats.norm.pdf(3))
    assert "x.mean" in result.warnings[0] and "disagree" in result.warnings[0]


def test_lines_keep_within_the_budget():
    model = rf.parse(SUITED["parallel"].text)
    bare = rf.estimate(model, seed=1, sensitivities=False).calls
    for room in (10, 700, 3000):
        result = rf.estimate(model, seed=1, max_calls=bare + room)
        assert result.calls <= bare + room
        for name in ("a", "b", "x.mean"):
            assert name in result.sensitivities or name in result.warnings[-1]


def test_a_solver_gets_no_lines():
    model = rf.Model()
    model.failure(model.extern(np.sinh, name="f")(model.random("x", rf.Normal(0.5, 1))) > 20)
    result = rf.estimate(model, seed=1)
    assert {entry.method for entry in result.sensitivities.values()} == {"score"}
    assert result.calls == rf.estimate(model, seed=1, sensitivities=False).calls


@pytest.mark.thorough
def test_a_sum_of_many_skewed_inputs_has_no_bias():
    """Directions that were fitted to their own lines' normals made it 16% too large."""
    model = rf.parse("x[100] ~ Exponential(rate=1)\nparam c = 135\nfailure when sum(x) > c")
    exact = -135 * stats.gamma.pdf(135, 100) / stats.gamma.sf(135, 100)
    entries = [rf.estimate(model, seed=seed).sensitivities["c"] for seed in range(12)]
    assert {entry.method for entry in entries} == {"lines"}
    error = np.linalg.norm([entry.elasticity_error for entry in entries]) / len(entries)
    assert abs(np.mean([entry.elasticity for entry in entries]) - exact) <= ERRORS * error


def test_a_face_that_runs_beside_the_lines_is_in_the_error_bar():
    known = Known(
        XY + "param a = 4\nparam b = -2\nfailure when x > a and y > b",
        lambda mean, a, b: Phi(mean - a) * Phi(-b),
        {"x.mean": 0.5, "a": 4, "b": -2},
    )
    for seed in range(15):
        assert_elasticities(rf.estimate(rf.parse(known.text), seed=seed), known)


def test_a_number_that_few_lines_feel_has_an_error_bar_for_those_that_were_missed():
    """Only the paths that peak at the end feel the length of the life. This run drew two of about nine."""
    assert max(abs(figure.deviation) for figure in TRIALS["sensitivities in time"](1203)) < 3


@pytest.mark.parametrize("seed", [1200, 1201, 1332])
def test_the_error_bar_allows_for_lines_without_an_end_that_were_not_drawn(seed):
    """Along a wave's arc of design points, one line in twenty leaves its region before the limit state."""
    known = in_time(np.random.default_rng(1203))
    (result,) = rf.sweep(known.model, "c", [known.numbers["c"]], sensitivities=True, seed=seed, workers=1)
    assert max(abs(figure.deviation) for figure in known.figures(result) if figure.name.endswith("c")) < 3


def test_lines_that_the_score_has_refuted_serve_no_number_that_lacks_a_score():
    """They miss the near side of a band of evidence. The mean has a score, and the bound has none."""
    assert max(abs(figure.deviation) for figure in TRIALS["sensitivities under evidence"](2305)[-2:]) < 3
