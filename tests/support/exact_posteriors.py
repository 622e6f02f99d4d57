"""Models with evidence whose probabilities follow from closed forms or quadrature."""

from __future__ import annotations

import math

import numpy as np
from scipy import special
from support.exact_paths import FLAT, LINK, MARKOV, PULSES, Case, Phi, markov_curve

X = np.linspace(-12, 12, 48_001)[1:] - 0.00025


def given(log_likelihood, failing):
    """The mean of `failing` over a standard normal X, weighted by a likelihood."""
    logs = log_likelihood - X**2 / 2
    weights = np.exp(logs - logs.max())
    return float(weights @ failing / weights.sum())


def measured(values, noise, distance=3.5, load=1.0):
    """A unit normal strength is measured, and fails so many posterior deviations below its new mean."""
    precision = 1 + len(values) / noise**2
    mean = sum(values) / noise**2 / precision
    limit = mean - distance * math.sqrt(1 / precision + load**2)
    return Case(
        f"R ~ Normal(0, 1)\nS ~ Normal(0, 1)\nobserve {list(values)} ~ Normal(mean=R, std={noise})\n"
        f"failure when R - {load} * S < {limit}",
        Phi(-distance),
    )


def readings(count, centre, noise):
    return (centre + noise * special.ndtri((np.arange(count) + 0.5) / count)).round(4).tolist()


def proof_load(proof=3.5, mean=5.0):
    return given(np.where(mean + X > proof, 0, -np.inf), Phi(-(mean + X)))


def _random_spread(failing):
    spread, values = np.exp(0.5 * X), np.array([0.3, -0.5, 0.1, 0.4, -0.2])
    return given(-5 * np.log(spread) - values @ values / (2 * spread**2), failing(spread))


def _survived(years):
    return years * special.log_ndtr(4 + X)


PROOF = "R ~ Normal(5, 1)\nS ~ Normal(0, 1)\nparam proof = 3.5\nobserve R > proof\nfailure when R < S"
SPREAD = "s ~ LogNormal(mu_log=0, sigma_log=0.5)\nobserve [0.3, -0.5, 0.1, 0.4, -0.2] ~ Normal(0, s)\n"
CRACK = (
    "time t in [0, 20], steps=20\nrate ~ LogNormal(mu_log=-2, sigma_log=0.5)\na = rate * t\n"
    "observe 0 ~ Bernoulli(p=1 - exp(-at(a, t=10) / 0.8))\nfailure when a > 20 * exp(-0.75)"
)
_UNDETECTED = -10 * np.exp(-2 + 0.5 * X) / 0.8
_CRACKED = [given(_UNDETECTED, Phi((X - 2.5 - 2 * math.log(20 / t)) / 1e-4)) for t in (19, 20)]
_AFTER = markov_curve(np.full(41, 4.0), LINK, start=(2 / 1.25, math.sqrt(0.2)))
_STRENGTH = PULSES + "R ~ Normal(4, 1)\n"

CASES = {
    "a proof load": Case(PROOF, proof_load()),
    "rare evidence": Case(
        "R ~ Normal(0, 1)\nS ~ Normal(0, 1)\nobserve R > 6\nfailure when R < S + 3",
        given(np.where(X > 6, 0, -np.inf), Phi(3 - X)),
    ),
    "a narrow band": Case(
        "R ~ Normal(0, 1)\nS ~ Normal(0, 1)\nobserve 1 < R < 1.01\nfailure when R + 2.5 < S",
        given(np.where((X > 1) & (X < 1.01), 0, -np.inf), Phi(-2.5 - X)),
    ),
    "unrelated evidence": Case(
        "R ~ Normal(0, 1)\nS ~ Normal(0, 1)\nobserve R > 1\nfailure when S > 4", Phi(-4)
    ),
    "a count": Case(
        "rate ~ Gamma(shape=2, scale=1)\nobserve [3, 1, 4] ~ Poisson(rate=rate)\nfailure when rate > 6",
        special.gammaincc(10, 24),
    ),
    "a measurement": measured([0.8], 0.5),
    "a sharp measurement": measured([0.8], 0.001),
    "failure within a sharp measurement": measured([0.8], 0.01, load=0.0),
    "far in the tail": measured([7.0], 0.3),
    "pulled towards failure": measured([-9.0], 1.5, load=0.0),
    "fifty measurements": measured(readings(50, 0.7, 0.5), 0.5, load=0.1),
    "five hundred measurements": measured(readings(500, 0.7, 0.5), 0.5, load=0.1),
    "measurements that disagree": measured([-1.0, 1.0, 2.0], 0.1, load=0.1),
    "a random spread": Case(
        SPREAD + "S ~ Normal(0, 1)\nfailure when s * S > 3", _random_spread(lambda s: Phi(-3 / s))
    ),
    "a spread that fails when small": Case(
        "s ~ LogNormal(mu_log=0, sigma_log=0.5)\nobserve [0, 0] ~ Normal(0, s)\nfailure when s < exp(-2.5)",
        Phi(-4),
    ),
    "two explanations": Case(
        "R ~ Normal(0.5, 1)\nobserve 4 ~ Normal(R^2, 0.2)\nfailure when R < -2.1",
        given(-(((0.5 + X) ** 2 - 4) ** 2) / 0.08, X < -2.6),
    ),
    "bounded noise": Case(
        "R ~ Normal(0, 1)\nS ~ Normal(0, 1)\nobserve 2 ~ Uniform(R - 0.1, R + 0.1)\nfailure when R + 1.5 < S",
        given(np.where(np.abs(X - 2) < 0.1, 0, -np.inf), Phi(-1.5 - X)),
    ),
    "nothing found at an inspection": Case(CRACK, _CRACKED[1]),
    "an inspection and a window": Case(
        CRACK, (_CRACKED[1] - _CRACKED[0]) / (1 - _CRACKED[0]), {"during": (19, 20)}
    ),
    "a measured process": Case(MARKOV + "observe 2 ~ Normal(F(0), 0.5)\nfailure when F > 4", _AFTER[-1]),
    "a bounded history": Case(
        MARKOV + "observe maximum(F, t) < 4.2\nfailure when F > 4",
        1 - (1 - FLAT[-1]) / (1 - markov_curve(np.full(41, 4.2), LINK)[-1]),
    ),
    "a proof load and a window": Case(
        _STRENGTH + "observe R > 3\nfailure when Q > R",
        given(np.where(X > -1, _survived(9), -np.inf), Phi(-4 - X)),
        {"during": (9, 10)},
    ),
    "a measured field": Case(
        "space x in [0, 10], steps=40\nZ(x) ~ Field(Normal(0, 1), corr=exp(-lag(x) / 2))\n"
        "observe 2 ~ Normal(Z(0), 0.5)\nfailure when maximum(Z, x) > 4",
        _AFTER[-1],
    ),
    "levels": Case(
        "level l in 0..3\nR ~ Normal(0, 1)\nS ~ Normal(0, 1)\nobserve 1 ~ Normal(R + 2^-l, 0.5)\n"
        "failure when R + 3 < S * (1 + 2^-l)",
        Phi(-(3 + 0.875 / 1.25) / math.sqrt(0.2 + 1.125**2)),
    ),
}
