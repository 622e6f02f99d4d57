"""The bands of the curve and of the hazard, at each tenth of a generated life or of a window in it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import optimize
from scipy.special import log_ndtr, ndtr, ndtri

import rareflow as rf

from ..problems.paths import markov_curve
from ..problems.quadrature import REACH, Array, normal_rule
from .figure import Figure

_JUDGED_POINTS = 11
_OTHER_METHODS = ("subset", "moving-particles", "time-mlmc", "monte-carlo")


@dataclass(frozen=True)
class Life:
    """A model over the times 0 to `steps`, and its exact probability of failure by each."""

    text: str
    failed: Array
    # With pulses: just before the pulse that starts at each time.
    before_pulse: Array | None = None


@dataclass(frozen=True)
class Defect:
    """The standard normal input z, given the evidence on it: a normal that is cut off above."""

    evidence: str = ""
    mean: float = 0.0
    std: float = 1.0
    most: float = REACH

    @staticmethod
    def drawn(rng: Generator, beta: float) -> Defect:
        kind = rng.integers(6)
        if kind == 0:
            most = beta + rng.uniform(0.3, 1.5)
            return Defect(f"observe z < {most}\n", most=most)
        if kind == 1:
            reading, error = rng.normal(), rng.uniform(0.7, 2)
            gain = 1 / (1 + error**2)
            return Defect(f"observe {reading} ~ Normal(z, {error})\n", gain * reading, math.sqrt(1 - gain))
        return Defect()

    @property
    def text(self) -> str:
        return "z ~ Normal(0, 1)\n" + self.evidence

    def exceeds(self, scores: Array) -> Array:
        """The probability that z lies so many standard deviations above its mean."""
        return np.maximum(ndtr(-scores) - ndtr(-self.most), 0.0) / ndtr(self.most)


def _growth(rng: Generator, steps: int, beta: float) -> Life:
    """A defect that grows as a power of time, at a lognormal rate."""
    defect, spread, power = Defect.drawn(rng, beta), rng.uniform(0.3, 1.2), rng.choice([0.5, 1, 2])
    limit = math.exp(spread * (defect.mean + defect.std * beta))
    with np.errstate(divide="ignore"):
        scores = beta - power * np.log(np.arange(steps + 1) / steps) / (spread * defect.std)
    failure = f"failure when exp({spread} * z) * (t / {steps})^{power} > {limit}"
    return Life(defect.text + failure, defect.exceeds(scores))


def _early_and_late(rng: Generator, steps: int, beta: float) -> Life:
    """A flaw that fails at once or never, and wear. Half the time, one formula hides that they are two."""
    flaw, fall = float(-ndtri(ndtr(-beta) * 10 ** rng.uniform(-4, -0.3))), rng.uniform(1, 6)
    wear = f"{beta} + {fall} * (1 - t / {steps})"
    failure = f"failure when x > {flaw}\nfailure when y > {wear}"
    if rng.random() < 0.5:
        failure = f"failure when max(x - {flaw}, y - ({wear})) > 0"
    logs = log_ndtr(flaw) + log_ndtr(beta + fall * (1 - np.arange(steps + 1) / steps))
    return Life("x ~ Normal(0, 1)\ny ~ Normal(0, 1)\n" + failure, -np.expm1(logs))


def _pulses(rng: Generator, steps: int, beta: float) -> Life:
    """Gumbel loads on an uncertain strength, which may decay."""
    defect, spread, fall = Defect.drawn(rng, 0.0), rng.uniform(0.3, 2), rng.choice([0, 2, 6, 12])
    scores, weights = normal_rule(upper=defect.most, panels=40)
    strengths = -spread * (defect.mean + defect.std * scores[:, None]) - fall * np.arange(steps + 1) / steps

    def by_pulse(level: float) -> tuple[Array, Array]:
        """A pulse is worst at its end, but shows at its start already."""
        exposures = np.exp(-np.maximum(level + strengths, -50))
        earlier = np.cumsum(exposures, axis=1) - exposures[:, :1]
        failed, before = (
            weights @ -np.expm1(-sums) / weights.sum() for sums in (earlier + exposures, earlier)
        )
        return failed, before

    level = optimize.brentq(lambda level: by_pulse(level)[1][-1] - ndtr(-beta), -20, 80)
    failure = f"failure when Q > {level} - {spread} * z - {fall} * t / {steps}"
    load = "Q(t) ~ Pulses(each=Gumbel(loc=0, scale=1), duration=1)\n"
    return Life(defect.text + load + failure, *by_pulse(level))


def _markov(rng: Generator, steps: int, beta: float) -> Life:
    """A process against a limit that stays, falls, rises, or follows the seasons."""
    length, shares = min(steps * rng.uniform(0.03, 0.5), 40), np.arange(steps + 1) / steps
    trend, swing, level = rng.choice([0, 0, 1, 3, -1]), rng.choice([0, 0, 0.4]), beta + 0.6
    limits = level + trend * ((trend > 0) - shares) + swing * np.sin(15 * shares)
    limit = f"{level} + {trend} * ({int(trend > 0)} - t / {steps}) + {swing} * sin(15 * t / {steps})"
    text = f"F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t) / {length}))\nfailure when F > {limit}"
    return Life(text, markov_curve(limits, math.exp(-1 / length)))


_FAMILIES: list[Callable[[Generator, int, float], Life]] = [_growth, _early_and_late, _pulses, _markov]


def _exact(life: Life, opens: int, closes: int) -> tuple[Array, Array]:
    """The curve and the hazard from `opens` to `closes`, as the manual defines them."""
    ends = (life.failed if life.before_pulse is None else life.before_pulse)[opens : closes + 1]
    earlier = ends[0] if opens else 0.0
    failed = np.append(life.failed[opens:closes], ends[-1])
    steps, exposure = closes - opens, -np.log1p(-ends)
    span = 1 if steps <= 100 else steps // 50
    last = np.maximum(np.arange(steps + 1), span)
    return (failed - earlier) / (1 - earlier), (exposure[last] - exposure[last - span]) / span


@lru_cache(maxsize=1000)
def _figures(number: int) -> tuple[list[Figure], list[Figure]]:
    rng, family = np.random.default_rng([1, number]), _FAMILIES[number % len(_FAMILIES)]
    steps, beta = int(rng.choice([10, 20, 30, 50, 150], p=[0.25, 0.3, 0.2, 0.15, 0.1])), rng.uniform(0.3, 5)
    settings: dict[str, Any] = {"cov": rng.choice([0.05, 0.05, 0.1])}
    if rng.random() < 0.3:
        # These methods need far more calls.
        settings, beta, steps = (
            {"method": rng.choice(_OTHER_METHODS), "cov": 0.1},
            0.55 * beta,
            min(steps, 30),
        )
    life, opens, closes = family(rng, steps, beta), 0, steps
    if rng.random() < 0.25:
        opens = int(rng.integers(0, steps - 4))
        # Where it holds a fair part of the failures, which the slow methods can then find.
        closes = steps - int(rng.integers(2))
        settings["during"] = (opens, closes)
    model = rf.parse(f"time t in [0, {steps}], steps={steps}\n{life.text}")
    found = rf.estimate(model, seed=number, workers=1, sensitivities=False, **settings)
    name = f"{family.__name__.strip('_')}, {found.method}" + ", window" * ("during" in settings)
    curve, hazard = _exact(life, opens, closes)
    return (
        _judged(found, name, curve, ("probability", "low", "high")),
        _judged(found, name, hazard, ("hazard", "hazard_low", "hazard_high")),
    )


def _judged(found: rf.Result, problem: str, truths: Array, keys: tuple[str, str, str]) -> list[Figure]:
    warned = found.status != "converged"
    if found.curve is None:
        return [Figure.left_out(problem, keys[0], truths[-1], warned)]
    figures = []
    for k in np.unique(np.linspace(0, len(truths) - 1, _JUDGED_POINTS).round().astype(int)):
        name, truth = f"{keys[0]} at {found.curve['time'][k]:g}", float(truths[k])
        value, low, high = (found.curve[key][k] for key in keys)
        # Nothing can have failed as a window opens, and that is no estimate.
        if truth or high != 0:
            figures.append(Figure.with_interval(problem, name, truth, value, (low, high), warned))
    return figures


def _with_estimates(figures: list[Figure]) -> list[Figure]:
    """Less the bounds, which nearly always hold."""
    return [figure for figure in figures if figure.value != 0]


TRIALS = {
    "curve": lambda number: _figures(number)[0],
    "curve, less its bounds": lambda number: _with_estimates(_figures(number)[0]),
    "hazard": lambda number: _figures(number)[1],
    "hazard, less its bounds": lambda number: _with_estimates(_figures(number)[1]),
}
