"""Sensitivities where the score does not hold: under evidence, in time, and behind solvers that round.

Each problem has P as a closed form or a quadrature in all its numbers, whose differences are the truth.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import special

import rareflow as rf

from .figure import Figure, Trial

Array = NDArray[Any]
Numbers = Mapping[str, float]
Phi = special.ndtr
_NODES, _WEIGHTS = special.roots_legendre(80)
# Of the differences that give the truth, as a share of the number.
_STEP = 1e-5


@dataclass(frozen=True)
class Known:
    """A model, every number in it that gets a sensitivity, and P as a function of those."""

    name: str
    model: rf.Model
    numbers: Numbers
    probability: Callable[[Numbers], float]

    def derivative(self, name: str) -> float:
        step = _STEP * (abs(self.numbers[name]) or 1.0)
        up, down = (self.probability({**self.numbers, name: self.numbers[name] + h}) for h in (step, -step))
        return float(up - down) / (2 * step)

    def figures(self, result: rf.Result) -> list[Figure]:
        figures = []
        for name in dict.fromkeys([*self.numbers, *result.sensitivities]):
            truth, entry = self.derivative(name), result.sensitivities.get(name)
            named = re.compile(rf"no sensitivity to ([^:]*, )?{re.escape(name)}[,: ]")
            warned = any(map(named.search, result.warnings))
            if entry is None:
                figures.append(Figure.left_out(self.name, name, truth, warned))
                continue
            assert entry.std_error is not None and entry.elasticity_error is not None
            figures.append(
                Figure.with_error(self.name, name, truth, entry.derivative, entry.std_error, warned)
            )
            if entry.value:
                truth *= entry.value / self.probability(self.numbers)
                value, error = entry.elasticity, entry.elasticity_error
                figures.append(
                    Figure.with_error(self.name, f"elasticity to {name}", truth, value, error, warned)
                )
        return figures


def _parsed(name: str, text: str, numbers: Numbers, probability: Callable[[Numbers], float]) -> Known:
    """A name with no dot is a param. One with a dot is an argument, and fills `<name>` in the text."""
    params = "".join(f"param {key} = {value!r}\n" for key, value in numbers.items() if "." not in key)
    text = re.sub(r"<([\w.]+)>", lambda match: repr(numbers[match[1]]), text)
    return Known(name, rf.parse(params + text), numbers, probability)


def _integral(function: Callable[[Array], Array], *points: float) -> float:
    """Of a function that is smooth between these points."""
    return sum(
        float(_WEIGHTS @ function((start + end + (end - start) * _NODES) / 2)) * (end - start) / 2
        for start, end in zip(points, points[1:])
    )


def _bell(z: Array) -> Array:
    return np.exp(-(z**2) / 2)


def _log_moments(n: Numbers, name: str) -> tuple[float, float]:
    """The mean and the variance of the logarithm of a lognormal input."""
    variance = math.log1p(n[f"{name}.cov"] ** 2)
    return math.log(n[f"{name}.mean"]) - variance / 2, variance


def _lognormal(rng: Generator, name: str, low: float, high: float) -> dict[str, float]:
    return {f"{name}.mean": 10 ** rng.uniform(-1, 2), f"{name}.cov": rng.uniform(low, high)}


def _exceeds(n: Numbers, name: str, level: Array | float) -> Array:
    mean, variance = _log_moments(n, name)
    return Phi((mean - np.log(level)) / math.sqrt(variance))


def _fractile(n: Numbers, name: str, beta: float) -> float:
    mean, variance = _log_moments(n, name)
    return math.exp(mean + beta * math.sqrt(variance))


# Under evidence. Each kind has its statement; its likelihood by d = (x - seen) / e and by z, which is d in
# units of the measurement's own spread; and the values of d that bound it or divide it into smooth parts.
_EVIDENCE: dict[str, tuple[str, Callable[[Array, Array], Array | float], Sequence[float]]] = {
    "a condition": ("x < seen + e", lambda d, z: 1.0, (-np.inf, 1)),
    "a band": ("abs(x - seen) < e", lambda d, z: 1.0, (-1, 1)),
    "normal": ("seen ~ Normal(x, std=e)", lambda d, z: _bell(z), (-8, 0, 8)),
    "two normal": ("[seen - 0.1, seen + 0.1] ~ Normal(x, std=e)", lambda d, z: _bell(z) ** 2, (-8, 0, 8)),
    "detection": (
        "0 ~ Bernoulli(p=1 / (1 + exp((seen - x) / e)))",
        lambda d, z: special.expit(-d),
        (-np.inf, 0, np.inf),
    ),
    "uniform": ("seen ~ Uniform(x - e, x + e)", lambda d, z: 1.0, (-1, 1)),
    "triangular": (
        "seen ~ Triangular(lower=x - e, mode=x, upper=x + e)",
        lambda d, z: 1 - np.abs(d),
        (-1, 0, 1),
    ),
    "truncated": ("seen ~ Truncated(Normal(x, std=e), lower=x - e)", lambda d, z: _bell(z), (-8, 0, 1)),
    "one-sided": (
        "0 ~ Truncated(Laplace(mean=x - seen, std=e), lower=x - seen)",
        lambda d, z: np.exp(2**0.5 * z),
        (-np.inf, 0),
    ),
}
# A measurement's spread has an entry of its own, beside that of the param which sets it.
_SPREAD = "observe[0].std"


def under_evidence(rng: Generator) -> Known:
    """x is seen, and y is not. The prior of x is normal, or cut off above."""
    kind = str(rng.choice(list(_EVIDENCE)))
    statement, likelihood, places = _EVIDENCE[kind]
    mean, std = rng.uniform(2, 8), rng.uniform(0.5, 1.5)
    n = {"x.mean": mean, "x.std": std, "y.mean": rng.uniform(1, 3), "y.std": rng.uniform(0.6, 1.5)}
    n |= {"seen": mean + std * rng.uniform(-1, 1.2), "e": std * rng.uniform(0.3, 1), "k": rng.uniform(0.7, 2)}
    n["c"] = n["seen"] + n["k"] * (n["y.mean"] + n["y.std"] * rng.uniform(2.8, 4.2))
    if "std=e" in statement:
        n[_SPREAD] = n["e"]
    written = n["e"]
    prior = "Normal(<x.mean>, <x.std>)"
    if rng.random() < 0.3:
        prior, n["x.upper"] = f"Truncated({prior}, upper=<x.upper>)", n["seen"] + n["e"] * rng.uniform(0.2, 2)

    def probability(n: Numbers) -> float:
        ends = n["x.mean"] - 9 * n["x.std"], n.get("x.upper", n["x.mean"] + 9 * n["x.std"])
        points = np.clip(n["seen"] + n["e"] * np.array(places), *ends)

        def posterior(x: Array) -> Array:
            gap, spread = x - n["seen"], n["e"] + n.get(_SPREAD, written) - written
            return _bell((x - n["x.mean"]) / n["x.std"]) * likelihood(gap / n["e"], gap / spread)

        def failing(x: Array) -> Array:
            return posterior(x) * Phi((n["y.mean"] - (n["c"] - x) / n["k"]) / n["y.std"])

        return _integral(failing, *points) / _integral(posterior, *points)

    text = f"x ~ {prior}\ny ~ Normal(<y.mean>, <y.std>)\nobserve {statement}\nfailure when x + k * y > c"
    return _parsed(kind, text, n, probability)


# In time. Each kind has an effect that grows with the random q, and the most that it reaches for q = 1.
_HISTORIES: dict[str, tuple[str, Callable[[float, float], float]]] = {
    "wear": ("q * (t + moment)", lambda moment, life: life + moment),
    "a repair": ("q * where(t < moment, t, t - moment)", lambda moment, life: max(moment, life - moment)),
    "an initiation": ("q * where(t < moment, 0, t - moment)", lambda moment, life: life - moment),
    "a peak": ("q * exp(-(8 * (t - moment) / life)^2)", lambda moment, life: 1.0),
    "a late start": (
        "where(t > moment, q * exp(-t / life), 0)",
        lambda moment, life: math.exp(-moment / life),
    ),
    "regular repairs": ("q * (t - moment * floor(t / moment))", lambda moment, life: moment),
    "an integral's end": (
        "integral(where(t < moment, q, q / 4), t)",
        lambda moment, life: (3 * moment + life) / 4,
    ),
    "a reading": ("at(cumulative(q * t, t), t=moment)", lambda moment, life: moment**2 / 2),
}


def _history(rng: Generator, kind: str) -> Known:
    effect, peak = _HISTORIES[kind]
    life = float(rng.choice([10, 15, 50]))
    # Half of the times are round, as users write them, and may lie on the grid.
    moment = life * rng.choice([rng.uniform(0.25, 0.45), rng.uniform(0.55, 0.8)])
    n = {
        "moment": float(round(moment) + (round(moment) == life / 2) if rng.random() < 0.5 else moment),
        "life": life,
    }
    n |= _lognormal(rng, "q", 0.25, 0.6)
    n["c"] = _fractile(n, "q", rng.uniform(2.5, 4.5)) * peak(n["moment"], life)
    text = f"time t in [0, life]\nq ~ LogNormal(mean=<q.mean>, cov=<q.cov>)\nfailure when {effect} > c"
    return _parsed(kind, text, n, lambda n: float(_exceeds(n, "q", n["c"] / peak(n["moment"], n["life"]))))


def _inspection(rng: Generator) -> Known:
    n = {"moment": rng.uniform(6, 16), "life": 20.0} | _lognormal(rng, "q", 0.3, 0.6)
    n["c"] = _fractile(n, "q", rng.uniform(2, 3)) * n["life"]
    n["e"] = n["c"] * rng.uniform(0.15, 0.5)

    def probability(n: Numbers) -> float:
        mean, variance = _log_moments(n, "q")

        def missed(z: Array) -> Array:
            return _bell(z) * np.exp(-np.exp(mean + math.sqrt(variance) * z) * n["moment"] / n["e"])

        edge = (math.log(n["c"] / n["life"]) - mean) / math.sqrt(variance)
        return _integral(missed, edge, 9) / _integral(missed, -9, 0, 9)

    text = """time t in [0, life], steps=10
q ~ LogNormal(mean=<q.mean>, cov=<q.cov>)
observe 0 ~ Bernoulli(p=1 - exp(-at(q * t, t=moment) / e))
failure when q * t > c"""
    return _parsed("an inspection", text, n, probability)


def _pulses(rng: Generator) -> Known:
    n = {"Q.loc": rng.uniform(1, 3), "Q.scale": rng.uniform(0.2, 0.5), "wear": rng.uniform(0.005, 0.05)}
    n["c"] = n["Q.loc"] + n["Q.scale"] * rng.uniform(8, 13)
    count = int(rng.integers(4, 12))

    def probability(n: Numbers) -> float:
        levels = n["c"] - n["wear"] * np.arange(1, count + 1)
        return -math.expm1(-float(np.exp((n["Q.loc"] - levels) / n["Q.scale"]).sum()))

    text = f"""time t in [0, {count}], steps={count}
Q(t) ~ Pulses(each=Gumbel(loc=<Q.loc>, scale=<Q.scale>), duration=1)
failure when Q > c - wear * t"""
    return _parsed("pulses", text, n, probability)


def _wave(rng: Generator) -> Known:
    """A wave of random phase passes a level at most once in half a period, so Rice's formula is exact."""
    n = {"F.mean": rng.uniform(1, 5), "F.std": rng.uniform(0.5, 2), "life": rng.uniform(5, 20)}
    n["pace"] = rng.uniform(0.5, 2.8) / n["life"]
    n["c"] = n["F.mean"] + n["F.std"] * rng.uniform(3, 4.5)

    def probability(n: Numbers) -> float:
        level = (n["c"] - n["F.mean"]) / n["F.std"]
        return float(Phi(-level)) + n["pace"] * n["life"] / (2 * math.pi) * math.exp(-(level**2) / 2)

    text = """time t in [0, life], steps=40
F(t) ~ Process(Normal(<F.mean>, <F.std>), corr=cos(pace * lag(t)))
failure when F > c"""
    return _parsed("a wave", text, n, probability)


def in_time(rng: Generator) -> Known:
    kinds: list[Callable[[Generator], Known]] = [partial(_history, kind=kind) for kind in _HISTORIES]
    kinds += [_inspection, _pulses, _wave]
    return kinds[rng.integers(len(kinds))](rng)


@dataclass(frozen=True)
class Output:
    """How a solver spoils its answer: it prints so many digits, or else has this relative noise."""

    digits: int = 0
    noise: float = 0.0

    def __call__(self, exact: Array) -> Array:
        if not self.digits:
            return exact * (1 + self.noise * np.sin(1e9 * np.log(exact)))
        unit = 10.0 ** (np.floor(np.log10(exact)) - self.digits + 1)
        return np.round(exact / unit) * unit

    def levels(self, limit: float, written: float) -> Array:
        """Equally likely levels that the exact answer must pass, for a `limit` near the one that was written.

        Rounding makes P a staircase in the limit. Its slope over the steps is that of a level which keeps
        its distance from the limit.
        """
        if not self.digits:
            return limit / (1 + self.noise * np.cos(np.pi * (np.arange(16) + 0.5) / 16))
        unit = 10.0 ** (math.floor(math.log10(written)) - self.digits + 1)
        return np.array([(math.floor(written / unit) + 0.5) * unit + limit - written])


_USES = ("a threshold", "an argument", "a minor mode", "a threshold inside", "a jump inside")


def behind_a_solver(rng: Generator) -> Known:
    """A stress is a load over an area. A second output, or a second branch, has a load of its own."""
    use = str(rng.choice(_USES))
    output = Output(int(rng.integers(3, 7))) if rng.random() < 0.6 else Output(0, 10 ** rng.uniform(-5, -2))
    beta = rng.uniform(2.8, 4.5)
    n = _lognormal(rng, "a", 0.15, 0.4) | _lognormal(rng, "b", 0.05, 0.2) | {"area": rng.uniform(0.5, 3)}
    (load, load_variance), (size, size_variance) = _log_moments(n, "a"), _log_moments(n, "b")
    n["limit"] = math.exp(load - size + beta * math.sqrt(load_variance + size_variance)) / n["area"]
    model = rf.Model()
    if use in ("a minor mode", "a jump inside"):
        n |= _lognormal(rng, "w", 0.15, 0.4)
    inputs = {
        name: model.random(name, rf.LogNormal(mean=n[f"{name}.mean"], cov=n[f"{name}.cov"]))
        for name in "abw"
        if f"{name}.mean" in n
    }
    a, b, area, limit = inputs["a"], inputs["b"], n["area"], model.param("limit", n["limit"])
    if use == "a threshold":
        del n["area"]
    thickness = model.param("area", area) if "area" in n else area
    written, step = dict(n), rng.uniform(0.7, 0.9)

    def stress_exceeds(n: Numbers, factor: float = 1.0) -> float:
        (load, load_variance), (size, size_variance) = _log_moments(n, "a"), _log_moments(n, "b")
        levels = output.levels(n["limit"], written["limit"]) * n.get("area", area) / factor
        return float(Phi((load - size - np.log(levels)) / math.sqrt(load_variance + size_variance)).mean())

    def probability(n: Numbers) -> float:
        if use == "a minor mode":
            minor = float(_exceeds(n, "w", output.levels(n["sway"], written["sway"]) * n["brace"]).mean())
            return 1 - (1 - stress_exceeds(n)) * (1 - minor)
        if use == "a jump inside":
            slipping = float(_exceeds(n, "w", n["grip"]))
            return slipping * stress_exceeds(n) + (1 - slipping) * stress_exceeds(n, step)
        return stress_exceeds(n)

    if use == "a minor mode":
        n["brace"] = rng.uniform(0.5, 3)
        n["sway"] = written["sway"] = _fractile(n, "w", beta + rng.uniform(0.1, 0.9)) / n["brace"]
        frame = model.extern(
            lambda a, b, w, area, brace: output(np.column_stack([a / b / area, w / brace])), "frame"
        )
        answers = frame(a, b, inputs["w"], thickness, model.param("brace", n["brace"]))
        model.failure(answers[0] > limit)
        model.failure(answers[1] > model.param("sway", n["sway"]))
    elif use == "a jump inside":
        n["grip"] = _fractile(n, "w", rng.uniform(-0.5, 1.5))
        joint = model.extern(
            lambda a, b, w, area, grip: output(a / b / area * np.where(w > grip, 1, step)), "joint"
        )
        model.failure(joint(a, b, inputs["w"], thickness, model.param("grip", n["grip"])) > limit)
    elif use == "a threshold inside":
        written["limit"] = 1.0
        usage = model.extern(lambda a, b, area, limit: output(a / b / area / limit), "usage")
        model.failure(usage(a, b, thickness, limit) > 1)
        return Known(use, model, n, lambda n: stress_exceeds({**n, "limit": 1.0}, 1 / n["limit"]))
    else:
        model.failure(
            model.extern(lambda a, b, area: output(a / b / area), "stress")(a, b, thickness) > limit
        )
    return Known(use, model, n, probability)


def _trial(generate: Callable[[Generator], Known], number: int, method: str = "auto") -> list[Figure]:
    known = generate(np.random.default_rng(number))
    # A sweep of one point is `estimate` without the side runs for the curve and for P before the evidence,
    # which would take most of the time.
    threshold = "c" if "c" in known.numbers else "limit"
    (result,) = rf.sweep(
        known.model,
        threshold,
        [known.numbers[threshold]],
        method=method,
        sensitivities=True,
        seed=number,
        workers=1,
    )
    return known.figures(result)


TRIALS: dict[str, Trial] = {
    "sensitivities under evidence": partial(_trial, under_evidence),
    "sensitivities in time": partial(_trial, in_time),
    "sensitivities of rounded solvers": partial(_trial, behind_a_solver),
    "sensitivities on a surrogate": partial(_trial, behind_a_solver, method="surrogate"),
}
