"""Derivatives and elasticities of static models, against differences of their exact probabilities.

Each kind of problem is solved by `auto` as a formula; and by the score, behind a solver or by a named method.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

import rareflow as rf

from .figure import Figure

Numbers = dict[str, float]
Phi = special.ndtr

# The trapezoidal rule for a mean over one standard normal.
Z = np.linspace(-8, 8, 641)
WEIGHTS = np.exp(-(Z**2) / 2) / np.exp(-(Z**2) / 2).sum()

# Hides the load of each limit state in a solver, which hands it back.
SOLVER = f'extern solver = python("{Path(__file__).resolve().parents[1] / "problems/same.py"}", "same")\n'
NAMED_METHODS = ("importance", "subset", "moving-particles")


@dataclass(frozen=True)
class Case:
    """In `text`, `<name>` stands for one of the numbers, and `solver(...)` marks what a solver may compute.

    `probability` is exact, and falls as the param `k` grows.
    """

    text: str
    numbers: Numbers
    probability: Callable[[Numbers], float]

    def at_beta(self, beta: float) -> Case:
        def excess(k: float) -> float:
            return math.log(max(self.probability(self.numbers | {"k": k}), 1e-300) / Phi(-beta))

        return replace(self, numbers=self.numbers | {"k": optimize.brentq(excess, 0.01, 500, rtol=1e-3)})

    def model(self, hidden: bool) -> rf.Model:
        text = re.sub(r"<(\S+)>", lambda name: repr(self.numbers[name[1]]), f"param k = <k>\n{self.text}")
        return rf.parse(SOLVER + text if hidden else text.replace("solver", ""))

    def derivative(self, name: str) -> float:
        step = 1e-5 * (abs(self.numbers[name]) or 1.0)
        up, down = (self.probability(self.numbers | {name: self.numbers[name] + h}) for h in (step, -step))
        return (up - down) / (2 * step)


def _lognormal(mean: float, cov: float, shift: float = 0.0) -> tuple[float, float]:
    """The mean and the standard deviation of the logarithm."""
    sigma = math.sqrt(math.log1p((cov * mean / (mean - shift)) ** 2))
    return math.log(mean - shift) - sigma**2 / 2, sigma


def _lognormal_values(mean: float, cov: float, shift: float = 0.0) -> np.ndarray:
    mu, sigma = _lognormal(mean, cov, shift)
    return shift + np.exp(mu + sigma * Z)


def _gumbel(mean: float, std: float) -> np.ndarray:
    scale = std * math.sqrt(6) / math.pi
    return mean - scale * (np.euler_gamma + np.log(-special.log_ndtr(Z)))


def _truncated(mean: float, std: float, upper: float) -> np.ndarray:
    return mean + std * special.ndtri(Phi(Z) * Phi((upper - mean) / std))


# By family: its arguments, each with a range, and its values at the nodes Z.
Families = dict[str, tuple[dict[str, tuple[float, float]], Callable[..., np.ndarray]]]
UNBOUNDED: Families = {
    "Normal": ({"mean": (1, 3), "std": (0.2, 1)}, lambda mean, std: mean + std * Z),
    "LogNormal": ({"mean": (1, 3), "cov": (0.1, 0.6)}, _lognormal_values),
    "Gumbel": ({"mean": (1, 3), "std": (0.2, 1)}, _gumbel),
    "Weibull": (
        {"shape": (1.2, 4), "scale": (1, 3)},
        lambda shape, scale: scale * (-special.log_ndtr(-Z)) ** (1 / shape),
    ),
    "Frechet": (
        {"shape": (4, 9), "scale": (1, 3)},
        lambda shape, scale: scale * (-special.log_ndtr(Z)) ** (-1 / shape),
    ),
    "Gamma": (
        {"shape": (2, 9), "scale": (0.2, 1)},
        lambda shape, scale: scale * special.gammainccinv(shape, Phi(-Z)),
    ),
    "Exponential": ({"rate": (0.5, 2)}, lambda rate: -special.log_ndtr(-Z) / rate),
    "Logistic": (
        {"loc": (1, 3), "scale": (0.1, 0.5)},
        lambda loc, scale: loc + scale * (special.log_ndtr(Z) - special.log_ndtr(-Z)),
    ),
}
BOUNDED: Families = {
    "Uniform": (
        {"lower": (0.5, 1), "upper": (1.5, 4)},
        lambda lower, upper: lower + (upper - lower) * Phi(Z),
    ),
    "Beta": (
        {"a": (1, 4), "b": (1, 4), "lower": (0.5, 1), "upper": (2, 4)},
        lambda a, b, lower, upper: lower + (upper - lower) * special.betaincinv(a, b, Phi(Z)),
    ),
    "LogNormal": ({"mean": (2, 3), "cov": (0.1, 0.3), "shift": (0.5, 1.5)}, _lognormal_values),
    "Truncated": ({"mean": (1, 2), "std": (0.3, 1), "upper": (2.5, 4)}, _truncated),
}


def _drawn(rng: np.random.Generator, ranges: dict[str, tuple[float, float]]) -> Numbers:
    return {name: round(float(rng.uniform(*ends)), 3) for name, ends in ranges.items()}


def _below_strength(n: Numbers, loads: np.ndarray) -> np.ndarray:
    """The probability that k R lies below each load, for the R of `STRENGTH`."""
    mu, sigma = _lognormal(n["R.mean"], n["R.cov"])
    return Phi((np.log(np.maximum(loads, 1e-300) / n["k"]) - mu) / sigma)


STRENGTH = "R ~ LogNormal(mean=<R.mean>, cov=<R.cov>)\n"
STRENGTH_RANGES = {"R.mean": (0.8, 2), "R.cov": (0.06, 0.3)}


def _one_load(rng: np.random.Generator, families: Families) -> Case:
    family = str(rng.choice(list(families)))
    ranges, values = families[family]
    written = f"{family}({', '.join(f'{key}=<S.{key}>' for key in ranges)})"
    if family == "Truncated":
        written = "Truncated(Normal(mean=<S.mean>, std=<S.std>), upper=<S.upper>)"
    return Case(
        f"{STRENGTH}S ~ {written}\nfailure when solver(S / R) > k",
        _drawn(rng, STRENGTH_RANGES | {f"S.{key}": ends for key, ends in ranges.items()}),
        lambda n: WEIGHTS @ _below_strength(n, values(*(n[f"S.{key}"] for key in ranges))),
    )


def arguments(rng: np.random.Generator) -> Case:
    return _one_load(rng, UNBOUNDED)


def bounds(rng: np.random.Generator) -> Case:
    return _one_load(rng, BOUNDED)


def params(rng: np.random.Generator) -> Case:
    """One param in a distribution, one in the limit state, and one in both."""
    return Case(
        f"param a = <a>\nparam b = <b>\nparam c = <c>\n{STRENGTH}S ~ Gumbel(mean=2 * a, std=b * a)\n"
        "failure when solver(S + c * b) > k * R",
        _drawn(rng, STRENGTH_RANGES | {"a": (0.5, 2), "b": (0.2, 0.8), "c": (0.5, 3)}),
        lambda n: WEIGHTS @ _below_strength(n, _gumbel(2 * n["a"], n["b"] * n["a"]) + n["c"] * n["b"]),
    )


def correlation(rng: np.random.Generator) -> Case:
    def probability(n: Numbers) -> float:
        (mu_r, r), (mu_s, s) = _lognormal(n["R.mean"], n["R.cov"]), _lognormal(n["S.mean"], n["S.cov"])
        covariance = math.log1p(n["corr(R,S)"] * n["R.cov"] * n["S.cov"])
        return Phi((mu_s - mu_r - math.log(n["k"])) / math.sqrt(r**2 + s**2 - 2 * covariance))

    return Case(
        f"{STRENGTH}S ~ LogNormal(mean=<S.mean>, cov=<S.cov>)\ncorr(R, S) = <corr(R,S)>\n"
        "failure when solver(S / R) > k",
        _drawn(rng, STRENGTH_RANGES | {"S.mean": (1, 3), "S.cov": (0.1, 0.5), "corr(R,S)": (-0.7, 0.7)}),
        probability,
    )


def copula(rng: np.random.Generator) -> Case:
    """Two strengths that share a load, and tend to be low together."""
    family = str(rng.choice(["Clayton", "Frank"]))

    def probability(n: Numbers) -> float:
        theta, first = n["copula(a,b).theta"], Phi(Z)
        second = np.maximum(
            Phi((10 - n["k"] - n["a.mean"] - n["a.std"] * Z - n["b.mean"]) / n["b.std"]), 1e-30
        )
        if family == "Clayton":
            return WEIGHTS @ (1 + first**theta * (second**-theta - 1)) ** (-1 - 1 / theta)
        u, v = np.expm1(-theta * first), np.expm1(-theta * second)
        return WEIGHTS @ ((u + 1) * v / (math.expm1(-theta) + u * v))

    ranges = {"a.mean": (3, 5), "a.std": (0.4, 1), "b.mean": (3, 5), "b.std": (0.4, 1)}
    return Case(
        "a ~ Normal(<a.mean>, <a.std>)\nb ~ Normal(<b.mean>, <b.std>)\n"
        f"copula(a, b) = {family}(theta=<copula(a,b).theta>)\nfailure when solver(a + b) < 10 - k",
        _drawn(rng, ranges | {"copula(a,b).theta": (0.5, 2) if family == "Clayton" else (1, 6)}),
        probability,
    )


def mixture(rng: np.random.Generator) -> Case:
    """A rare, heavy kind of load. Its weight is a param, or a number of its own."""
    weight = str(rng.choice(["w", "S.weights.1"]))

    def probability(n: Numbers) -> float:
        usual, rare = (WEIGHTS @ _below_strength(n, n[f"S.{j}.mean"] + n[f"S.{j}.std"] * Z) for j in (0, 1))
        return (1 - n[weight]) * usual + n[weight] * rare

    ranges = {"S.0.mean": (1, 2), "S.0.std": (0.2, 0.5), "S.1.mean": (2, 4), "S.1.std": (0.3, 0.8)}
    numbers = _drawn(rng, STRENGTH_RANGES | ranges | {weight: (0.005, 0.2)})
    weights = "1 - w, w" if weight == "w" else f"{1 - numbers[weight]}, {numbers[weight]}"
    parts = "Normal(<S.0.mean>, <S.0.std>), Normal(<S.1.mean>, <S.1.std>)"
    return Case(
        "param w = <w>\n" * (weight == "w")
        + f"{STRENGTH}S ~ Mixture([{parts}], weights=[{weights}])\nfailure when solver(S / R) > k",
        numbers,
        probability,
    )


def discrete(rng: np.random.Generator) -> Case:
    counts = np.arange(60)
    written, name, ends, masses = [
        ("Poisson(rate=<n.rate>)", "n.rate", (0.5, 5), lambda rate: stats.poisson.pmf(counts, rate)),
        ("Binomial(n=6, p=<n.p>)", "n.p", (0.05, 0.5), lambda p: stats.binom.pmf(counts, 6, p)),
        ("Bernoulli(p=<n.p>)", "n.p", (0.01, 0.3), lambda p: stats.binom.pmf(counts, 1, p)),
    ][rng.integers(3)]
    return Case(
        f"param each = <each>\nn ~ {written}\nS ~ Normal(<S.mean>, <S.std>)\n"
        "failure when solver(S + each * n) > k",
        _drawn(rng, {name: ends, "each": (0.2, 1.5), "S.mean": (1, 3), "S.std": (0.3, 1)}),
        lambda n: masses(n[name]) @ Phi((n["S.mean"] + n["each"] * counts - n["k"]) / n["S.std"]),
    )


def _system(rng: np.random.Generator, joint: str) -> Case:
    """Members with loads of their own, and one that they share. Their reserves make some of them minor."""
    members = range(rng.integers(2, 5 if joint == "or" else 4))
    ranges = {"S.mean": (0.5, 2), "S.std": (0.1, 1)}
    for j in members:
        ranges |= {f"x{j}.mean": (0.9, 1.1), f"x{j}.std": (0.85, 1.15), f"c{j}": (0.1, 1.2)}

    def probability(n: Numbers) -> float:
        shared = n["S.mean"] + n["S.std"] * Z
        excesses = np.array(
            [(shared + n[f"x{j}.mean"] - n["k"] - n[f"c{j}"]) / n[f"x{j}.std"] for j in members]
        )
        if joint == "and":
            return WEIGHTS @ Phi(excesses).prod(axis=0)
        return WEIGHTS @ -np.expm1(special.log_ndtr(-excesses).sum(axis=0))

    text = "".join(f"param c{j} = <c{j}>\nx{j} ~ Normal(<x{j}.mean>, <x{j}.std>)\n" for j in members)
    event = f" {joint} ".join(f"solver(S + x{j}) > k + c{j}" for j in members)
    return Case(
        f"S ~ Normal(<S.mean>, <S.std>)\n{text}failure when {event}", _drawn(rng, ranges), probability
    )


def series(rng: np.random.Generator) -> Case:
    return _system(rng, "or")


def parallel(rng: np.random.Generator) -> Case:
    return _system(rng, "and")


def two_sides(rng: np.random.Generator) -> Case:
    """A curved limit state with a region of failure on each side, which no `or` gives away."""

    def probability(n: Numbers) -> float:
        reach = np.sqrt(np.maximum(n["k"] * np.exp(-n["bend"] * (n["y.mean"] + n["y.std"] * Z)), 0))
        return WEIGHTS @ (Phi((n["x.mean"] - reach) / n["x.std"]) + Phi((-n["x.mean"] - reach) / n["x.std"]))

    ranges = {"x.mean": (0.05, 0.5), "x.std": (0.7, 1.3), "y.mean": (0.5, 1), "y.std": (0.5, 1.5)}
    return Case(
        "param bend = <bend>\nx ~ Normal(<x.mean>, <x.std>)\ny ~ Normal(<y.mean>, <y.std>)\n"
        "failure when solver(x^2 * exp(bend * y)) > k",
        _drawn(rng, ranges | {"bend": (0.05, 0.5)}),
        probability,
    )


def field(rng: np.random.Generator) -> Case:
    """The sum of a Gaussian field at three points of its grid."""
    places = np.sort(rng.choice(11, 3, replace=False))

    def probability(n: Numbers) -> float:
        variance = n["F.std"] ** 2 * np.exp(-np.abs(places[:, None] - places) / n["length"]).sum()
        return Phi((3 * n["F.mean"] + n["S.mean"] - n["k"]) / math.sqrt(variance + n["S.std"] ** 2))

    ranges = {"F.mean": (0.5, 2), "F.std": (0.3, 1), "length": (1, 8), "S.mean": (1, 2), "S.std": (0.3, 1.5)}
    return Case(
        "param length = <length>\nspace x in [0, 10], steps=10\nS ~ Normal(<S.mean>, <S.std>)\n"
        "F(x) ~ Field(Normal(<F.mean>, <F.std>), corr=exp(-lag(x) / length))\n"
        f"failure when solver(S + {' + '.join(f'F({place})' for place in places)}) > k",
        _drawn(rng, ranges),
        probability,
    )


KINDS = (
    arguments,
    bounds,
    params,
    correlation,
    copula,
    mixture,
    discrete,
    series,
    parallel,
    two_sides,
    field,
)


def _figures(problem: str, case: Case, result: rf.Result) -> Iterator[Figure]:
    probability = case.probability(case.numbers)
    for name, value in case.numbers.items():
        about = re.compile(rf"sensitivity to (.*, )?({re.escape(name)}[,: ]|.* and \d+ more)")
        warned = any(about.search(warning) for warning in result.warnings)
        truth, entry = case.derivative(name), result.sensitivities.get(name)
        if entry is None:
            yield Figure.left_out(problem, name, truth, warned)
            continue
        label = f"{name}, by {entry.method}"
        yield Figure.with_error(problem, f"dP/d {label}", truth, entry.derivative, entry.std_error, warned)
        exact = value * truth / probability
        yield Figure.with_error(problem, label, exact, entry.elasticity, entry.elasticity_error, warned)


def _trial(number: int, method: str, hidden: bool) -> list[Figure]:
    rng, kind = np.random.default_rng([number, 1]), KINDS[number % len(KINDS)]
    case = kind(rng).at_beta(rng.uniform(2, 4.5))
    result = rf.estimate(case.model(hidden), method=method, seed=number, workers=1)
    return list(_figures(f"{kind.__name__}, {'solver' if hidden else method}", case, result))


def of_formulas(number: int) -> list[Figure]:
    return _trial(number, "auto", hidden=False)


def by_the_score(number: int) -> list[Figure]:
    if number % 2:
        return _trial(number, NAMED_METHODS[number // 2 % len(NAMED_METHODS)], hidden=False)
    return _trial(number, "auto", hidden=True)


TRIALS = {"sensitivities": of_formulas, "sensitivities by the score": by_the_score}
