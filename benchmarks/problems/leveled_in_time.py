"""Problems with both levels and time, whose answers are exact.

A unit Markov process S meets a barrier that sinks with time and moves with two static inputs. Its error on
level l is e = 0.4 / 4^l:  g = 5 - t / 40 + 0.4 e - 0.6 u[0] - e u[1] - S(t).
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy.special import ndtr

from .leveled import FINEST, LeveledCase
from .paths import markov_curve, trapezoid_variance
from .quadrature import Array

LIFE, STEPS, LENGTH = 20, 160, 10
TIMES = np.linspace(0, LIFE, STEPS + 1)
_ERROR = 0.4 / 4**FINEST
BARRIER, SPREAD = 5 - TIMES / 40 + 0.4 * _ERROR, math.hypot(0.6, _ERROR)
# The quadrature over the static inputs is centred on their design point.
_CENTRE, _NODES = 2.0, 12


def exact_curve(barrier: Array = BARRIER, lower: float | None = None) -> Array:
    """P by each instant, on the finest level. `lower` is a second barrier, which no static input moves."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    weights = weights / weights.sum() * np.exp(-_CENTRE * nodes - _CENTRE**2 / 2)
    link = math.exp(-LIFE / STEPS / LENGTH)
    curve = weights @ [markov_curve(barrier - SPREAD * (_CENTRE + node), link) for node in nodes]
    # So far apart, two barriers are as good as never both met.
    return curve if lower is None else curve + markov_curve(np.full(len(TIMES), -lower), link)


def _case(name: str, truth: float, *lines: str, steps: str = str(STEPS)) -> LeveledCase:
    text = [
        f'model "{name}"',
        f"level l in 0..{FINEST}, cost=4^l",
        f"time t in [0, {LIFE}], steps={steps}",
        f"S(t) ~ Process(Normal(mean=0, std=1), corr=exp(-lag(t) / {LENGTH}))",
        "u[2] ~ Normal(mean=0, std=1)",
        "e = 0.4 / 4^l",
        "shift = 0.4 * e - 0.6 * u[0] - e * u[1]",
        "barrier = 5 - t / 40 + shift",
        *(lines or ["failure when S > barrier"]),
    ]
    return LeveledCase(name, float(truth), 4**FINEST, "\n".join(text) + "\n")


def _accumulated() -> LeveledCase:
    """The event reads the whole history. The sum only grows near failure, so the last instant decides."""
    deviation = math.sqrt(trapezoid_variance(TIMES, LENGTH) / 15**2 + SPREAD**2)
    failure = f"failure when cumulative(S + 10, t) / 15 > {10 * LIFE / 15 + 5} + shift"
    return _case("in-time-accumulated", ndtr(-(5 + 0.4 * _ERROR) / deviation), failure)


@cache
def cases() -> list[LeveledCase]:
    """A function, as the answers take a second to compute."""
    plain, resonance = exact_curve()[-1], 1.5 * (np.abs(TIMES - 7) < 0.2)
    return [
        _case("in-time", plain),
        _case("in-time-steps-follow", plain, steps=f"{STEPS // 2**FINEST} * 2^l"),
        _case("in-time-coarse-too-rare", plain, "failure when S > barrier + where(l < 1, 1.2, 0)"),
        _case("in-time-coarse-too-common", plain, "failure when S > barrier - where(l < 1, 1.2, 0)"),
        _case(
            "in-time-late-resonance",
            exact_curve(BARRIER - resonance)[-1],
            f"failure when S > barrier - where(l < {FINEST}, 0, where(abs(t - 7) < 0.2, 1.5, 0))",
        ),
        _case(
            "in-time-late-region",
            exact_curve(lower=-4.1)[-1],
            f"failure when min(barrier - S, where(l < {FINEST}, 100, 4.1 + S)) < 0",
        ),
        _accumulated(),
    ]
