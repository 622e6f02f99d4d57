"""The periods of `every`: a wall that corrodes at a random rate, is inspected, and may burst under pulses.

Given the rate, the modes and the pulses are independent. So each exact answer is a ratio of two integrals
over the rate alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

import rareflow as rf
from rareflow.model.builder import declarations
from rareflow.studies.periods import Periods
from rareflow.studies.run.preparation import prepare
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import settings_for

from .figure import Figure

Array = np.ndarray
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# The integrals run over the rate's normal score, in pieces of this length at most.
_REACH, _PIECE = 30.0, 0.1
# In the order of `generated`. A measurement takes several times as long to condition on as a condition does.
_KINDS_OF_INSPECTION = [0.2, 0.15, 0.55, 0.1]


@dataclass(frozen=True)
class Mode:
    text: str
    # From the rates and a time, the logarithm of the probability that it has not failed by then.
    log_survival: Callable[[Array, float], Array]


@dataclass(frozen=True)
class Inspection:
    text: str
    date: float
    likelihood: Callable[[Array], Array]


@dataclass(frozen=True)
class Wall:
    life: float
    steps: int
    # Of the logarithm of the rate, whose median is 1.
    spread: float
    modes: list[Mode]
    inspections: list[Inspection]
    # The depths at which a survival or a likelihood jumps.
    jumps: list[float]

    @property
    def text(self) -> str:
        mean, cov = math.exp(self.spread**2 / 2), math.sqrt(math.expm1(self.spread**2))
        head = [
            f"time t in [0, {self.life}], steps={self.steps}",
            f"rate ~ LogNormal(mean={mean}, cov={cov})",
        ]
        return "\n".join(
            [*head, "depth = rate * t", *(part.text for part in (*self.modes, *self.inspections))]
        )

    def truth(self, opens: float, closes: float, hindsight: bool = False) -> float:
        """NaN if no wall survives until the window opens."""
        times = [time for time in (opens, closes, *(seen.date for seen in self.inspections)) if time > 0]
        cuts = [math.log(depth / time) / self.spread for depth in self.jumps for time in times]
        edges = np.union1d(np.arange(-_REACH, _REACH, _PIECE), np.clip(cuts, -_REACH, _REACH))
        halves = np.diff(edges)[:, None] / 2
        scores = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
        weights, rates = (halves * _WEIGHTS).ravel() * np.exp(-(scores**2) / 2), np.exp(self.spread * scores)
        for seen in self.inspections:
            if hindsight or seen.date <= opens:
                weights = weights * seen.likelihood(rates)
        after = sum(mode.log_survival(rates, closes) for mode in self.modes)
        before = sum(mode.log_survival(rates, opens) for mode in self.modes) if opens else 0 * rates
        alive = np.isfinite(before)
        survivors = (weights * np.exp(before))[alive]
        if not survivors.any():
            return math.nan
        return min(1.0, float(survivors @ -np.expm1(after[alive] - before[alive]) / survivors.sum()))


def leak(limit: float) -> Mode:
    return Mode(
        f"failure leak when depth > {limit}", lambda rates, time: np.where(rates * time > limit, -np.inf, 0.0)
    )


def burst(strength: float, loss: float, duration: float) -> Mode:
    """Standard Gumbel pulses, each of which meets the wall at its weakest as it ends."""

    def log_survival(rates: Array, time: float) -> Array:
        ends = np.minimum(duration * np.arange(1, math.ceil(time / duration - 1e-9) + 1), time)
        return -np.exp(np.minimum(loss * np.outer(rates, ends) - strength, 50)).sum(axis=1)

    pulses = f"Pulses(each=Gumbel(mean={np.euler_gamma}, std={math.pi / math.sqrt(6)}), duration={duration})"
    return Mode(f"load(t) ~ {pulses}\nfailure burst when load > {strength} - {loss} * depth", log_survival)


def wear(reserve: float, speed: float) -> Mode:
    """It is independent of the rate, so no inspection bears on it."""
    return Mode(
        f"flaw ~ Normal(0, 1)\nfailure wear when flaw + {speed} * t > {reserve}",
        lambda rates, time: np.full(len(rates), special.log_ndtr(reserve - speed * time)),
    )


def nothing_found(date: float, size: float) -> Inspection:
    text = f"observe 0 ~ Bernoulli(p=1 - exp(-at(depth, t={date}) / {size}))"
    return Inspection(text, date, lambda rates: np.exp(-rates * date / size))


def gauged(date: float, reading: float, error: float) -> Inspection:
    text = f"observe {reading} ~ Normal(mean=at(depth, t={date}), std={error})"
    return Inspection(text, date, lambda rates: np.exp(-(((rates * date - reading) / error) ** 2) / 2))


def deeper(date: float, depth: float) -> Inspection:
    return Inspection(f"observe at(depth, t={date}) > {depth}", date, lambda rates: rates * date > depth)


def coupon(reading: float, error: float) -> Inspection:
    """A test of the rate itself, which reads no time."""
    text = f"observe {reading} ~ Normal(mean=rate, std={error})"
    return Inspection(text, 0.0, lambda rates: np.exp(-(((rates - reading) / error) ** 2) / 2))


def generated(rng: np.random.Generator) -> Wall:
    life, spread = float(rng.choice([4, 10, 25])), rng.uniform(0.25, 0.6)
    # From failures that are rare throughout, to ones that few paths survive.
    index = rng.uniform(-0.5, 4.5)
    limit = life * math.exp(spread * index)
    choices = [
        leak(limit),
        burst(rng.uniform(8, 18), rng.uniform(4, 10) / limit, life / int(rng.choice([4, 5, 10]))),
        wear(rng.uniform(4.5, 6.5), rng.uniform(0.5, 3) / life),
    ]
    modes = [choices[k] for k in [[0], [1], [1], [0, 1], [0, 2], [1, 2]][rng.integers(6)]]
    inspections, jumps = [], [limit]
    count = rng.choice(3, p=[0.5, 0.45, 0.05])
    for kind in rng.choice(4, size=count, replace=False, p=_KINDS_OF_INSPECTION):
        date, seen = life * int(rng.integers(1, 9)) / 10, math.exp(spread * rng.uniform(-1, 1))
        jumps.append(seen * date)
        inspections.append(
            [
                nothing_found(date, date * rng.uniform(0.7, 3)),
                gauged(date, seen * date, date * rng.uniform(0.4, 1.2)),
                deeper(date, seen * date),
                coupon(seen, rng.uniform(0.5, 1.2)),
            ][kind]
        )
    return Wall(life, int(rng.choice([2, 5, 10, 20])), spread, modes, inspections, jumps)


def periods_alone(text: str, **keywords: object) -> list[dict[str, Any]]:
    """Those of `rf.estimate`, without the run for the whole time, which would take as long again."""
    declared = declarations(rf.parse(text))
    settings = settings_for(declared, keywords)
    with Session(settings) as session:
        return Periods(session, prepare(declared, settings)).rows()


def trial(number: int) -> list[Figure]:
    rng = np.random.default_rng(number)
    wall = generated(rng)
    # Two or three windows: over the whole life, or short ones over a part of it.
    every, during = wall.life * float(rng.choice([0.37, 0.5, 0.6])), None
    if rng.random() < 0.6:
        opens = wall.life * int(rng.integers(18)) / 20
        every = wall.life * float(rng.choice([0.05, 0.08]))
        during = (opens, min(opens + 0.15 * wall.life, wall.life))
    hindsight, cov = bool(rng.random() < 0.15), float(rng.choice([0.05, 0.1, 0.15]))
    figures = []
    for period in periods_alone(
        wall.text, every=every, hindsight=hindsight, during=during, cov=cov, seed=number, workers=1
    ):
        opens, closes, value = period["start"], period["end"], period["probability"]
        known = (f"wall {number}", f"{opens:g} to {closes:g}", wall.truth(opens, closes, hindsight))
        warned = period["status"] in ("budget", "doubtful")
        if value is not None:
            figures.append(Figure.with_interval(*known, value, period["interval"], warned))
        elif period["status"] == "bound":
            holds = known[2] <= period["interval"][1]
            figures.append(Figure(*known, None, math.nan if holds else math.inf, holds, warned))
        else:
            figures.append(Figure.left_out(*known, warned))
    return figures


TRIALS = {"periods": trial}
