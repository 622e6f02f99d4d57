"""Models over time and space whose probabilities follow from closed forms or quadrature."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

import rareflow as rf
from benchmarks.problems.paths import markov_curve, trapezoid_variance

Phi = special.ndtr
NODES, WEIGHTS = special.roots_hermitenorm(121)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
# A correct estimate misses by this many standard errors about once in 100,000 tries.
Z = 4.4


@dataclass(frozen=True)
class Case:
    text: str
    truth: float
    settings: dict[str, Any] = field(default_factory=dict)


def run(text, **settings):
    return rf.estimate(rf.parse(text), **{"seed": 1, "workers": 1, "sensitivities": False} | settings)


def slope(function, name, value, step=1e-4):
    return (function(**{name: value + step}) - function(**{name: value - step})) / (2 * step)


def assert_agrees(result, truth, reference_error=0.0):
    assert result.status == "converged", result.warnings
    assert abs(math.log(result.probability / truth)) <= Z * math.hypot(result.cov, reference_error) + 1e-12


def gumbel_log_cdf(x, mean, std):
    scale = std * math.sqrt(6) / math.pi
    return -np.exp(-(x - mean) / scale - np.euler_gamma)


def polygon(level, sides):
    """The probability that a standard normal pair lies outside a regular polygon."""
    return 2 * sides * special.owens_t(level, math.tan(math.pi / sides))


T = np.linspace(0, 10, 41)
LINK = math.exp(-0.25 / 2)
TIME = "time t in [0, 10], steps=40\n"
MARKOV = TIME + "F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t) / 2))\n"
PULSES = "time t in [0, 10], steps=7\nQ(t) ~ Pulses(each=Normal(0, 1), duration=1)\n"
DECAY = TIME + "R ~ Normal(5, 1)\nfailure when R - 0.1 * t < 0.5"
FLAT = markov_curve(np.full(41, 4.0), LINK)
LOW = markov_curve(np.full(41, 0.5), LINK)
_PAIR = "A(t) ~ Process({}, {}=exp(-lag(t) / 2))\nB(t) ~ Process({}, {}=exp(-lag(t) / 2))\n"
_UNIT = "Normal(0, 1)"
_LOG = "LogNormal(mu_log=0, sigma_log=0.5)"


def _strength_and_pulses(count):
    return WEIGHTS @ -np.expm1(count * special.log_ndtr(5 + 0.5 * NODES))


def _window(curve, first, last):
    return (curve[last] - curve[first]) / (1 - curve[first])


_MIXED = markov_curve(np.full(41, 4.2), LINK)[-1]
_SQUARE = trapezoid_variance(np.linspace(0, 1, 13), 0.5)
_CUBE = trapezoid_variance(np.linspace(0, 1, 7), 0.5)

CASES = {
    "pulses": Case(PULSES + "failure when Q > 4", 1 - Phi(4) ** 10),
    "pulses and a strength": Case(
        PULSES + "R ~ Normal(5, 0.5)\nfailure when Q > R", _strength_and_pulses(10)
    ),
    "a last short pulse": Case(
        "time t in [0, 10], steps=4\nQ(t) ~ Pulses(each=Normal(0, 1), duration=3)\nfailure when Q > 4",
        1 - Phi(4) ** 4,
    ),
    "the ends of pulses": Case(
        PULSES + "failure when Q > 5 - 0.1 * t", 1 - np.prod(Phi(5 - 0.1 * np.arange(1, 11)))
    ),
    "two trains of pulses": Case(
        PULSES + "S(t) ~ Pulses(each=Normal(0, 1), duration=5)\nfailure when Q + S > 6",
        1 - (WEIGHTS @ Phi(6 - NODES) ** 5) ** 2,
    ),
    "pulses by their maximum": Case(
        "time t in [0, 5], steps=5\n"
        "Q(t) ~ Pulses(maximum=Gumbel(mean=1, cov=0.2), over=1, duration=1/12)\nfailure when Q > 2.6",
        -math.expm1(5 * gumbel_log_cdf(2.6, 1, 0.2)),
    ),
    "markov": Case(MARKOV + "failure when F > 4", FLAT[-1]),
    "markov by its maximum": Case(MARKOV + "failure when maximum(F, t) > 4", FLAT[-1]),
    "both sides": Case(
        MARKOV + "failure when F^2 > 16", markov_curve(np.full(41, 4.0), LINK, lower=-4.0)[-1]
    ),
    "unequal sides": Case(
        MARKOV + "failure when (F - 4) * (F + 4.3) > 0", markov_curve(np.full(41, 4.0), LINK, lower=-4.3)[-1]
    ),
    "a series system": Case(
        MARKOV + "R ~ Normal(5e6, 1e6)\nfailure load when F > 4\nfailure rust when R - 1e5 * t < 5e5",
        1 - (1 - FLAT[-1]) * Phi(3.5),
    ),
    "both at one instant": Case(
        PULSES + "S(t) ~ Pulses(each=Normal(0, 1), duration=1)\nfailure when Q > 2.5 and S > 2.5",
        1 - (1 - Phi(-2.5) ** 2) ** 10,
    ),
    "low rank": Case(
        "time t in [0, 2 * pi], steps=32\nF(t) ~ Process(Normal(0, 1), corr=cos(lag(t)))\nfailure when F > 4",
        polygon(4, 32),
    ),
    "deterioration": Case(DECAY, Phi(-3.5)),
    "a short peak": Case(
        "time t in [0, 10], steps=1000\nR ~ Normal(5, 1)\nfailure when R < 0.5 + exp(-((t - 3.37) / 0.01)^2)",
        Phi(-3.5),
    ),
    "a short peak on a process": Case(
        MARKOV + "failure when F + where(abs(t - 3.25) < 0.1, 1.5, 0) > 5",
        markov_curve(np.where(T == 3.25, 3.5, 5.0), LINK)[-1],
    ),
    "not stationary": Case(
        TIME + "F(t) ~ Process(Normal(mean=0.1 * t, std=1 + 0.02 * t), corr=exp(-lag(t) / 2))\n"
        "failure when F > 5.5",
        markov_curve((5.5 - 0.1 * T) / (1 + 0.02 * T), LINK)[-1],
    ),
    "not normal": Case(
        TIME + "F(t) ~ Process(Gumbel(mean=1, std=0.2), gaussian_corr=exp(-lag(t) / 2))\n"
        "failure when F > 2.6",
        markov_curve(np.full(41, special.ndtri_exp(gumbel_log_cdf(2.6, 1, 0.2))), LINK)[-1],
    ),
    "a Pearson kernel": Case(
        TIME + f"F(t) ~ Process({_LOG}, corr=(exp(0.25 * exp(-lag(t) / 2)) - 1) / (exp(0.25) - 1))\n"
        "failure when F > exp(2)",
        FLAT[-1],
    ),
    "cross-correlated": Case(
        TIME + _PAIR.format(_UNIT, "corr", _UNIT, "corr") + "corr(A, B) = 0.6\n"
        "failure when A + B > 4.2 * sqrt(3.2)",
        _MIXED,
    ),
    "cross-correlated, other marginals": Case(
        TIME
        + _PAIR.format(_UNIT, "gaussian_corr", _LOG, "gaussian_corr")
        # For a normal and a lognormal, Pearson's value is that of the scores times s / sqrt(exp(s²) - 1).
        + "corr(A, B) = 0.6 * 0.5 / sqrt(exp(0.25) - 1)\nfailure when A + 2 * log(B) > 4.2 * sqrt(3.2)",
        _MIXED,
    ),
    "a random mean": Case(
        "time t in [0, 10], steps=7\nm ~ Normal(0, 0.5)\nQ(t) ~ Pulses(each=Normal(m, 1), duration=1)\n"
        "failure when Q > 5",
        _strength_and_pulses(10),
    ),
    "cumulative": Case(
        MARKOV + "failure when cumulative(F + 10, t) > 120", Phi(-20 / math.sqrt(trapezoid_variance(T, 2)))
    ),
    "cumulative pulses": Case(PULSES + "failure when cumulative(Q + 10, t) > 112", Phi(-12 / math.sqrt(10))),
    "between instants": Case(
        MARKOV + "failure when at(F, t=3.1) - F(7) > 5", Phi(-5 / math.sqrt(2 - 2 * math.exp(-3.9 / 2)))
    ),
    "a rise from the start": Case(
        PULSES + "failure when Q - Q(0) > 6", WEIGHTS @ -np.expm1(9 * special.log_ndtr(6 + NODES))
    ),
    "an integral over a square": Case(
        "space x in [0, 1], steps=12\nspace y in [0, 1], steps=12\n"
        "Z(x, y) ~ Field(Normal(0, 1), corr=exp(-(lag(x) + lag(y)) / 0.5))\n"
        "failure when integral(integral(Z, x), y) > 2",
        Phi(-2 / _SQUARE),
    ),
    "an integral over a cube": Case(
        "space x in [0, 1], steps=6\nspace y in [0, 1], steps=6\nspace z in [0, 1], steps=6\n"
        "Z(x, y, z) ~ Field(Normal(0, 1), corr=exp(-(lag(x) + lag(y) + lag(z)) / 0.5))\n"
        "failure when integral(integral(integral(Z, x), y), z) > 1.6",
        Phi(-1.6 / _CUBE**1.5),
    ),
    "the weakest section": Case(
        "space x in [0, 10], steps=40\nZ(x) ~ Field(Normal(0, 1), corr=exp(-lag(x) / 2))\n"
        "failure when minimum(Z, x) < -4",
        FLAT[-1],
    ),
    "a field that corrodes": Case(
        TIME + "space x in [0, 10], steps=40\nZ(x) ~ Field(Normal(0, 1), corr=exp(-lag(x) / 2))\n"
        "failure when minimum(Z - 0.1 * t, x) < -5",
        FLAT[-1],
    ),
    "levels of the grid": Case(
        "level l in 0..2\ntime t in [0, 10], steps=10 * 2^l\n"
        "F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t) / 2))\nfailure when F > 4",
        FLAT[-1],
    ),
    "the last year": Case(MARKOV + "failure when F > 4", _window(FLAT, 36, 40), {"during": (9, 10)}),
    "the first year": Case(MARKOV + "failure when F > 4", FLAT[4], {"during": (0, 1)}),
    "a window of one step": Case(MARKOV + "failure when F > 4", _window(FLAT, 20, 21), {"during": (5, 5.25)}),
    "a year of pulses": Case(PULSES + "failure when Q > 4", Phi(-4), {"during": (4, 5)}),
    "a window that cuts pulses": Case(PULSES + "failure when Q > 4", 1 - Phi(4) ** 2, {"during": (4.5, 6.5)}),
    "a year of deterioration": Case(DECAY, (Phi(-3.5) - Phi(-3.6)) / Phi(3.6), {"during": (9, 10)}),
    "survival is unlikely": Case(MARKOV + "failure when F > 0.5", _window(LOW, 36, 40), {"during": (9, 10)}),
    "survival is rare": Case(PULSES + "failure when Q > -0.5", Phi(0.5), {"during": (9, 10)}),
}
