"""The error bar of the grid's bias: the exact P on the grid, over that in the continuum, less 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import erf, ndtr, owens_t

import rareflow as rf

from ..problems.paths import markov_curve, markov_passage, trapezoid_variance
from ..problems.quadrature import interval_rule
from .figure import Figure


@dataclass(frozen=True)
class Discretized:
    text: str
    on_grid: float
    in_continuum: float
    method: str = "auto"


def _reaching(rng: Generator, steps: int, kernel: str, level: float) -> str:
    """A unit process in time, or the extreme of a field, reaches a level."""
    if rng.random() < 0.7:
        return (
            f"time s in [0, 1], steps={steps}\nF(s) ~ Process(Normal(0, 1), corr={kernel})\n"
            f"failure when F > {level}"
        )
    return (
        f"space s in [0, 1], steps={steps}\nF(s) ~ Field(Normal(0, 1), corr={kernel})\n"
        f"failure when maximum(F, s) > {level}"
    )


def _smooth_process(rng: Generator, beta: float) -> Discretized:
    """A cosine of random phase and amplitude. Its instants are the sides of a polygon about a circle."""
    steps, angle = int(rng.choice([8, 10, 16, 25, 40])), rng.uniform(1, 3)
    on_grid = ndtr(-beta) + 2 * steps * owens_t(beta, math.tan(angle / steps / 2))
    in_continuum = ndtr(-beta) + angle / math.tau * math.exp(-(beta**2) / 2)
    return Discretized(_reaching(rng, steps, f"cos({angle} * lag(s))", beta), on_grid, in_continuum)


def _rough_process(rng: Generator, beta: float) -> Discretized:
    steps = int(rng.choice([12, 20, 40, 50, 100]))
    lengths = steps * 10 ** rng.uniform(-2, -0.7)
    on_grid = markov_curve(np.full(steps + 1, beta), math.exp(-lengths / steps))[-1]
    text = _reaching(rng, steps, f"exp(-{lengths} * lag(s))", beta)
    return Discretized(text, on_grid, markov_passage(beta, lengths))


def _passing_load(rng: Generator, beta: float) -> Discretized:
    """A load with a round or a pointed peak at a random time."""
    steps, width, power = int(rng.choice([12, 20, 30, 50])), rng.uniform(0.07, 0.3), rng.choice([1, 2])
    peaks, weights = interval_rule(0.2, 0.8, panels=600)
    losses = (np.abs(peaks - np.round(peaks * steps) / steps) / width) ** power
    text = (
        f"time t in [0, 1], steps={steps}\npeak ~ Uniform(0.2, 0.8)\nS ~ Normal(0, 1)\n"
        f"failure when S - (abs(t - peak) / {width})^{power} > {beta}"
    )
    return Discretized(text, weights @ ndtr(-beta - losses) / weights.sum(), ndtr(-beta))


def _integral(rng: Generator, beta: float) -> Discretized:
    """Of a rough or a smooth field."""
    steps, power = int(rng.choice([8, 10, 16, 25, 40])), int(rng.choice([1, 2]))
    length = rng.uniform(1.5, 10) / steps
    if power == 1:
        variance = 2 * length * (1 + length * math.expm1(-1 / length))
    else:
        variance = length * (math.sqrt(math.pi) * erf(1 / length) + length * math.expm1(-1 / length**2))
    level, on_grid = (
        beta * math.sqrt(variance),
        trapezoid_variance(np.linspace(0, 1, steps + 1), length, power),
    )
    text = (
        f"space x in [0, 1], steps={steps}\n"
        f"Z(x) ~ Field(Normal(0, 1), corr=exp(-(lag(x) / {length})^{power}))\n"
        f"failure when integral(Z, x) > {level}"
    )
    return Discretized(text, ndtr(-level / math.sqrt(on_grid)), ndtr(-beta))


def _levels(rng: Generator, beta: float) -> Discretized:
    """An error of order 1 to 2 with a term of the next order, which shifts the margin and tilts it."""
    finest, ratio = int(rng.integers(2, 5)), rng.choice([2, 2.8, 4])
    shift, tilt, second = rng.uniform(-0.6, 0.6), rng.choice([0, 0.3, 1]), rng.uniform(-0.5, 0.5)
    error = ratio**-finest * (1 + second / 2**finest)
    text = (
        f"level l in 0..{finest}, cost=4^l\nu[3] ~ Normal(0, 1)\ne = (1 + {second} / 2^l) / {ratio}^l\n"
        f"failure when u[0] + {tilt} * e * u[1] > {beta} + {shift} * e"
    )
    on_grid = ndtr(-(beta + shift * error) / math.hypot(1, tilt * error))
    method = str(rng.choice(["auto", "auto", "auto", "mlmp", "multilevel-subset", "bifidelity"]))
    return Discretized(text, on_grid, ndtr(-beta), method)


_FAMILIES: list[Callable[[Generator, float], Discretized]] = [
    _smooth_process,
    _rough_process,
    _passing_load,
    _integral,
    _levels,
]


def _trial(number: int) -> list[Figure]:
    rng, family = np.random.default_rng([2, number]), _FAMILIES[number % len(_FAMILIES)]
    case = family(rng, rng.uniform(1.5, 4.5))
    cov = 0.05 if case.method == "auto" else 0.1
    found = rf.estimate(
        rf.parse(case.text), method=case.method, cov=cov, seed=number, workers=1, sensitivities=False
    )
    problem, truth = (
        f"{family.__name__.strip('_')}, {found.method}",
        float(case.on_grid / case.in_continuum - 1),
    )
    # A warning that P is biased excuses nothing: it must be one that the bias itself is in doubt.
    warned = any("do not converge" in warning or "show its bias" in warning for warning in found.warnings)
    bias, error = found.discretization_bias, found.discretization_bias_error
    if bias is None or error is None:
        # A bias without an error bar is printed as such, and a missing one claims nothing.
        return [Figure.left_out(problem, "bias", truth, warned=True)]
    return [Figure.with_error(problem, "bias", truth, bias, error, warned)]


TRIALS = {"grid's bias": _trial}
