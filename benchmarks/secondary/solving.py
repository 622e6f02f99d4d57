"""`solve`, on problems whose β is a known function of the param `k`.

Where no value meets the target, the right answers are no value, or an open interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator
from scipy import integrate, optimize, stats

from .figure import Figure

if TYPE_CHECKING:
    import rareflow as rf

tail, NORMALS = stats.norm.sf, "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\n"


@dataclass(frozen=True)
class Task:
    """`model` is a text, or builds one with a solver. The roots, if any, lie one in each of the `spans`."""

    model: str | Callable[[], rf.Model]
    probability: Callable[[float], float]
    spans: Sequence[tuple[float, float]]


def either(*probabilities: float) -> float:
    return -math.expm1(sum(math.log1p(-min(p, 1 - 1e-16)) for p in probabilities))


def size(rng: Generator, beta: float) -> Task:
    r, s, start = rng.uniform(0.05, 0.2), rng.uniform(0.1, 0.4), 10 ** rng.uniform(-1, 1.5)
    text = f"R ~ LogNormal(median=300, sigma_log={r})\nS ~ LogNormal(median=150, sigma_log={s})\n"
    failure = rng.choice(["R * k < S", "S / k > R"])
    return Task(
        f"{text}param k = {start}\nfailure when {failure}",
        lambda k: tail(math.log(2 * k) / math.hypot(r, s)),
        [(0.01, 100)],
    )


def mean(rng: Generator, beta: float) -> Task:
    """From 0, or from the other side of it."""
    shift, spread, start = rng.uniform(-15, 5), rng.uniform(0.5, 3), rng.choice([0, -4, 2, 30])
    text = f"param k = {start}\nR ~ Normal(k, 1)\nS ~ Normal({shift}, {spread})\nfailure when R < S"
    return Task(text, lambda k: tail((k - shift) / math.hypot(1, spread)), [(-50, 50)])


def spread(rng: Generator, beta: float) -> Task:
    """β falls as the param rises, and no negative value is valid."""
    count, start = rng.integers(2, 8), 10 ** rng.uniform(-1, 1.3)
    limit = (beta + 0.3) * math.sqrt(count) * rng.uniform(1.05, 2)
    text = f"param k = {start}\nS ~ Normal(0, k)\nx[{count}] ~ Normal(0, 1)\n"
    return Task(
        f"{text}failure when abs(S + sum(x)) > {limit}",
        lambda k: 2 * tail(limit / math.sqrt(k**2 + count)),
        [(0, 100)],
    )


def bound(rng: Generator, beta: float) -> Task:
    """The param is the lower bound of a strength, and is valid only below the upper one."""
    top, start = beta + rng.uniform(0.5, 4), rng.uniform(-2, 2.5)
    text = f"param k = {start}\nR ~ Uniform(lower=k, upper={top})\nS ~ Normal(0, 1)\nfailure when R < S"
    return Task(text, lambda k: integrate.quad(tail, k, top, epsabs=0)[0] / (top - k), [(-5, top - 0.01)])


def bounded_loads(rng: Generator, beta: float) -> Task:
    """Just beyond the root, failure is impossible."""
    most, start = 10 ** rng.uniform(-1, 2), rng.uniform(1, 2.5)
    text = f"S[2] ~ Uniform(lower=0, upper={most})\nparam k = {start * most}\nfailure when sum(S) > k"
    return Task(text, lambda k: (2 - k / most) ** 2 / 2, [(most, 2 * most)])


def _capped(rng: Generator, cap: float) -> Task:
    sign, start = rng.choice([-1, 1]), rng.uniform(1, 8)
    text = f"{NORMALS}param k = {sign * start}\nfailure when x > {sign} * k or y > {cap}"
    return Task(text, lambda k: either(tail(sign * k), tail(cap)), [(-30, 30)])


def cap(rng: Generator, beta: float) -> Task:
    return _capped(rng, beta + 10 ** rng.uniform(-2.3, -0.3))


def cap_too_low(rng: Generator, beta: float) -> Task:
    return _capped(rng, beta - 10 ** rng.uniform(-2.5, -0.5))


def floor(rng: Generator, beta: float) -> Task:
    """A parallel system, whose β never falls below that of one member."""
    least, start = beta - 10 ** rng.uniform(-2, 0), rng.uniform(-3, 3)
    text = f"{NORMALS}param k = {start}\nfailure when x > k and y > {least}"
    return Task(text, lambda k: tail(k) * tail(least), [(-30, 30)])


def peak(rng: Generator, beta: float) -> Task:
    """Two modes pull opposite ways, so there are two roots or none."""
    top, start = beta + rng.uniform(0.05, 1), rng.uniform(-2, 12)
    text = f"{NORMALS}param k = {start}\nfailure when x > k or y > {2 * top} - k"
    return Task(text, lambda k: either(tail(k), tail(2 * top - k)), [(-20, top), (top, 30)])


def evidence(rng: Generator, beta: float) -> Task:
    """A proof load, which tells nothing at the start."""
    centre, start = beta * rng.uniform(0.8, 1.2), rng.choice([-3, 0, 1])

    def probability(k: float) -> float:
        joint = integrate.quad(lambda r: math.exp(-((r - centre) ** 2) / 2) * tail(r), k, k + 12, epsabs=0)[0]
        return joint / math.sqrt(2 * math.pi) / tail(k - centre)

    text = f"R ~ Normal({centre}, 1)\nS ~ Normal(0, 1)\nparam k = {start}\n"
    return Task(f"{text}observe R > k\nfailure when R < S", probability, [(-3, 7)])


def discrete(rng: Generator, beta: float) -> Task:
    rate, weight, counts = rng.uniform(0.5, 4), rng.uniform(0.3, 1.5), np.arange(60)
    text = f"N ~ Poisson(rate={rate})\nx ~ Normal(0, 1)\nparam k = 5\nfailure when {weight} * N + x > k"
    return Task(text, lambda k: stats.poisson.pmf(counts, rate) @ tail(k - weight * counts), [(0, 50)])


def pulses(rng: Generator, beta: float) -> Task:
    count = rng.integers(3, 12)
    text = f"time t in [0, {count}], steps={count}\nQ(t) ~ Pulses(each=Gumbel(loc=10, scale=2), duration=1)\n"
    return Task(
        f"{text}param k = {rng.uniform(15, 40)}\nfailure when Q > k",
        lambda k: -math.expm1(-count * math.exp(-(k - 10) / 2)),
        [(5, 80)],
    )


def solver(rng: Generator, beta: float) -> Task:
    """Its answers have four to six digits, or all."""
    digits, count, start = rng.choice([4, 5, 6, 15]), rng.integers(2, 5), rng.uniform(0.5, 4)

    def stress(x: np.ndarray, k: np.ndarray) -> np.ndarray:
        exact = 100 * np.exp(0.2 * x.sum(axis=1) / math.sqrt(count)) / k
        return np.array([float(f"{value:.{digits}g}") for value in exact])

    def model() -> rf.Model:
        import rareflow as rf

        built = rf.Model()
        x, k = built.random("x", rf.Normal(0, 1), size=int(count)), built.param("k", start)
        built.failure(built.extern(stress)(x, k) > 123.45678)
        return built

    return Task(model, lambda k: tail(math.log(1.2345678 * k) / 0.2), [(0.1, 10)])


KINDS = (
    size,
    mean,
    spread,
    cap,
    solver,
    evidence,
    discrete,
    cap_too_low,
    pulses,
    floor,
    peak,
    bound,
    bounded_loads,
)


def trial(number: int) -> list[Figure]:
    import rareflow as rf

    rng, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]
    beta = rng.uniform(2.5, 4.7)
    task = kind(rng, beta)

    def excess(k: float) -> float:
        return task.probability(k) / tail(beta) - 1

    roots = [optimize.brentq(excess, *span) for span in task.spans if excess(span[0]) * excess(span[1]) < 0]
    model = rf.parse(task.model) if isinstance(task.model, str) else task.model()
    solved = rf.solve(model, "k", beta=beta, seed=number, workers=1, sensitivities=False)
    name, value = kind.__name__, solved.value
    warned = solved.result.status != "converged"
    if not roots:
        closed = value is not None and None not in solved.interval
        return [Figure(name, "no root", math.nan, value, math.inf if closed else 0.0, not closed, warned)]
    if value is None:
        # That the target is out of reach is a statement about the value, and a false one.
        return [Figure(name, "k", roots[0], None, math.nan, False, warned)]
    root = min(roots, key=lambda root: abs(root - value))
    return [Figure.with_interval(name, "k", root, value, solved.interval, warned)]


TRIALS = {"solve": trial}
