"""The probabilities of named modes, and P before the evidence, on systems whose modes have exact tails."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from scipy import integrate, stats

from .figure import Figure

if TYPE_CHECKING:
    import rareflow as rf

tail = stats.norm.sf


@dataclass(frozen=True)
class System:
    """`model` is a text, or one with a solver."""

    model: str | rf.Model
    modes: list[float]
    settings: dict[str, Any] = field(default_factory=dict)
    prior: float | None = None


def _betas(rng: Generator, least: float) -> np.ndarray:
    """One to four modes, from equals to some a thousand times rarer."""
    count = rng.choice([1, 2, 3, 4], p=[0.1, 0.3, 0.3, 0.3])
    return least + np.append(0, rng.exponential(0.5, count - 1))


def _normals(rng: Generator, count: int) -> np.ndarray:
    """Unit normals, whose planes overlap hardly or nearly wholly."""
    dimension = rng.integers(2, 9)
    rows = rng.standard_normal((count, dimension)) + rng.choice([0, 1, 3]) * rng.standard_normal(dimension)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _planes(rng: Generator, betas: np.ndarray, shift: str = "0") -> tuple[str, np.ndarray]:
    normals = _normals(rng, len(betas))
    lines = [f"x[{normals.shape[1]}] ~ Normal(0, 1)"]
    for k, (normal, beta) in enumerate(zip(normals, betas)):
        load, unit = " + ".join(f"{a} * x[{i}]" for i, a in enumerate(normal)), 10 ** rng.uniform(-2, 2)
        lines.append(f"failure m{k} when {unit} * ({load}) > {unit} * ({beta} + {shift})")
    return "\n".join(lines), normals


def formulas(rng: Generator) -> System:
    betas = _betas(rng, rng.uniform(2, 5))
    return System(_planes(rng, betas)[0], list(tail(betas)))


def bounds_and_counts(rng: Generator) -> System:
    """One mode lies in a corner of two bounded inputs, and the other needs many events."""
    gap, rate, weight = 10 ** rng.uniform(-2.5, -1), rng.uniform(0.5, 4), rng.uniform(0.3, 1.5)
    limit, counts = weight * rate + rng.uniform(3.5, 5) * math.sqrt(1 + weight**2 * rate), np.arange(60)
    lines = [
        f"U[2] ~ Uniform(lower=0, upper=1)\nN ~ Poisson(rate={rate})\nx ~ Normal(0, 1)",
        f"failure m0 when sum(U) > {2 - gap}\nfailure m1 when {weight} * N + x > {limit}",
    ]
    return System(
        "\n".join(lines), [gap**2 / 2, stats.poisson.pmf(counts, rate) @ tail(limit - weight * counts)]
    )


def other_methods(rng: Generator) -> System:
    method = str(rng.choice(["monte-carlo", "subset", "moving-particles"]))
    betas = _betas(rng, rng.uniform(1.5, 3))
    return System(_planes(rng, betas)[0], list(tail(betas)), {"method": method, "cov": 0.1})


def solver(rng: Generator) -> System:
    """Each mode is an output, with five digits or all."""
    import rareflow as rf

    method = str(rng.choice(["auto", "auto", "auto", "subset", "monte-carlo"]))
    betas = _betas(rng, rng.uniform(2.5, 4.5) if method == "auto" else rng.uniform(1.5, 2.5))
    normals, decimals = _normals(rng, len(betas)), rng.choice([4, 14])
    model = rf.Model()
    x = model.random("x", rf.Normal(0, 1), size=normals.shape[1])
    loads = model.extern(lambda x: np.round(x @ normals.T, decimals))(x)
    for k, beta in enumerate(betas):
        model.failure(loads[k] > float(beta), name=f"m{k}")
    return System(model, list(tail(betas)), {"method": method, "cov": 0.05 if method == "auto" else 0.1})


def evidence(rng: Generator) -> System:
    """A measurement of the first input."""
    betas, seen, noise = _betas(rng, rng.uniform(2.5, 4)), rng.uniform(-1, 1), rng.uniform(0.7, 2)
    mean, variance = seen / (1 + noise**2), noise**2 / (1 + noise**2)
    shared = rng.uniform(0.2, 0.8)
    own = math.sqrt(1 - shared**2)
    lines = [
        f"z ~ Normal(0, 1)\nx[{len(betas)}] ~ Normal(0, 1)\nobserve {seen} ~ Normal(mean=z, std={noise})"
    ]
    lines += [f"failure m{k} when {shared} * z + {own} * x[{k}] > {beta}" for k, beta in enumerate(betas)]
    modes = tail((betas - shared * mean) / math.sqrt(own**2 + shared**2 * variance))
    prior = _over_normal(lambda z: -math.expm1(stats.norm.logcdf((betas - shared * z) / own).sum()))
    return System("\n".join(lines), list(modes), prior=prior)


def _over_normal(function: Callable[[float], float]) -> float:
    grid = np.linspace(-8, 10, 181)
    return float(integrate.trapezoid([function(z) for z in grid] * stats.norm.pdf(grid), grid))


def in_time(rng: Generator) -> System:
    """Independent pulses, so that survival until a window opens changes nothing in it."""
    method = str(rng.choice(["auto", "auto", "auto", "time-mlmc"]))
    betas, steps = _betas(rng, rng.uniform(3, 4.5) if method == "auto" else 2.5), 4 * int(rng.integers(1, 4))
    lines = [f"time t in [0, {steps}], steps={steps}"]
    for k, beta in enumerate(betas):
        lines += [f"Q{k}(t) ~ Pulses(each=Normal(0, 1), duration=1)", f"failure m{k} when Q{k} > {beta}"]
    settings, pulses = {"method": method}, steps
    if method == "auto" and rng.random() < 0.5:
        # The window opens between two pulses' starts, and runs to the end.
        opens = int(rng.integers(1, steps - 1))
        settings, pulses = {"during": (opens + 0.5, steps)}, steps - opens - 1
    return System("\n".join(lines), list(-np.expm1(pulses * stats.norm.logcdf(betas))), settings)


def levels(rng: Generator) -> System:
    method = str(rng.choice(["auto", "auto", "mlmp", "multilevel-subset"]))
    betas = _betas(rng, rng.uniform(2, 3.5))
    text = _planes(rng, betas, shift=f"{rng.uniform(-0.3, 0.3)} * (2 - l) / 4^l")[0]
    settings = {"method": method, "cov": 0.05 if method == "auto" else 0.15}
    return System(f"level l in 0..2, cost=4^l\n{text}", list(tail(betas)), settings)


KINDS = (formulas, solver, other_methods, evidence, in_time, solver, levels, bounds_and_counts)


def trial(number: int) -> list[Figure]:
    import rareflow as rf

    kind = KINDS[number % len(KINDS)]
    system = kind(np.random.default_rng(number))
    model = rf.parse(system.model) if isinstance(system.model, str) else system.model
    result = rf.estimate(model, seed=number, sensitivities=False, workers=1, **system.settings)
    problem, doubtful = f"{kind.__name__}, {result.method}", result.status != "converged"
    figures = []
    for k, truth in enumerate(system.modes):
        name = f"m{k}"
        warned = doubtful or any(name in warning for warning in result.warnings)
        value, interval = result.failure_modes[name], result.failure_mode_intervals[name]
        if interval is None:
            figures.append(Figure.left_out(problem, name, truth, warned))
        else:
            figures.append(Figure.with_interval(problem, name, truth, value or 0.0, interval, warned))
    if system.prior:
        value, interval = result.prior_probability, result.prior_interval
        figures.append(Figure.with_interval(problem, "prior", system.prior, value, interval, False))
    return figures


TRIALS = {"modes": trial}
