"""Models with measurements, whose P follows from kriging, conjugacy, or a quadrature along one axis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, special, stats

from ..problems.quadrature import Array

AXIS = np.linspace(-9, 9, 360_001)


class Posterior(NamedTuple):
    kind: str
    text: str
    truth: float


def _listed(values: Array) -> str:
    return str(np.asarray(values).tolist())


def _at_target(
    rng: Generator, log_weights: Array, means: Array, spreads: Array | float
) -> tuple[float, float]:
    """A limit that a normal, with these moments at each point of `AXIS`, seldom exceeds; and how seldom."""
    shares, wanted = special.softmax(log_weights - AXIS**2 / 2), 10 ** rng.uniform(-6, -2)
    kept = shares > 1e-18
    shares, means, spreads = shares[kept], means[kept], np.broadcast_to(spreads, AXIS.shape)[kept]

    def probability(limit: float) -> float:
        return float(shares @ special.ndtr((means - limit) / spreads))

    limit = optimize.brentq(lambda x: probability(x) - wanted, means.min(), (means + 9 * spreads).max())
    return limit, probability(limit)


def _turned(rng: Generator, size: int, names: str) -> str:
    """Independent standard normals of these names, as oblique directions of a vector."""
    axes = np.linalg.qr(rng.standard_normal((size, size)))[0]
    lines = [f"{name} = sum({_listed(axis)} * u)" for name, axis in zip(names, axes)]
    return "\n".join([f"u[{size}] ~ Normal(0, 1)", *lines, "load ~ Normal(0, 1)\n"])


def field(rng: Generator) -> tuple[str, float]:
    count, length, noise = int(300 ** rng.uniform()), rng.uniform(1, 8), 10 ** rng.uniform(-2, 0)
    places, grid = rng.uniform(0, 20, count).round(3), np.linspace(0, 20, 41)
    among = np.exp(-np.abs(places[:, None] - places) / length) + noise**2 * np.eye(count)
    scores = np.linalg.cholesky(among) @ rng.standard_normal(count)
    weights = np.r_[0.5, np.ones(39), 0.5] / 40
    across = weights @ np.exp(-np.abs(grid[:, None] - places) / length)
    mean = across @ np.linalg.solve(among, scores)
    variance = weights @ np.exp(-np.abs(grid[:, None] - grid) / length) @ weights - across @ np.linalg.solve(
        among, across
    )
    beta = rng.uniform(2.3, 4.8)
    return (
        f"space x in [0, 20], steps=40\n"
        f"c(x) ~ Field(LogNormal(median=30, sigma_log=0.3), gaussian_corr=exp(-lag(x) / {length}))\n"
        f"observe {_listed(30 * np.exp(0.3 * scores))} ~ "
        f"LogNormal(median=c({_listed(places)}), sigma_log={0.3 * noise})\n"
        f"failure when integral(log(c / 30), x) / 6 < {mean - beta * np.sqrt(variance)}"
    ), float(special.ndtr(-beta))


def narrow(rng: Generator) -> tuple[str, float]:
    count, noise = int(1000 ** rng.uniform()), 10 ** rng.uniform(-2.5, 0)
    strengths = -np.log(-special.log_ndtr(AXIS))
    values = rng.gumbel() + noise * rng.standard_normal(count)
    spread = noise / np.sqrt(count) * 10 ** rng.uniform(-0.5, 1)
    limit, truth = _at_target(rng, -count * ((strengths - values.mean()) / noise) ** 2 / 2, strengths, spread)
    return (
        f"R ~ Gumbel(loc=0, scale=1)\nload ~ Normal(0, {spread})\n"
        f"observe {_listed(values)} ~ Normal(R, {noise})\n"
        f"failure when R + load > {limit}"
    ), truth


def curved(rng: Generator) -> tuple[str, float]:
    """Given a, the measurement is linear in b."""
    size, noise, bend, tilt = (
        int(rng.choice([2, 3, 6, 10])),
        10 ** rng.uniform(-3, -0.7),
        rng.uniform(-0.5, 0.5),
        rng.uniform(-1, 1),
    )
    formula, ridge = [("a^2", AXIS**2), ("exp(a / 2)", np.exp(AXIS / 2)), ("sin(a)", np.sin(AXIS))][
        rng.integers(3)
    ]
    value, variance = rng.standard_normal() + bend * rng.choice(ridge[160_000:200_000]), 1 + noise**2
    rest = value - bend * ridge
    limit, truth = _at_target(
        rng,
        -(rest**2) / variance / 2,
        AXIS + tilt * rest / variance,
        np.sqrt(0.25 + (tilt * noise) ** 2 / variance),
    )
    return (
        f"{_turned(rng, size, 'ab')}observe {value} ~ Normal(b + {bend} * {formula}, {noise})\n"
        f"failure when a + {tilt} * b + load / 2 > {limit}"
    ), truth


def modes(rng: Generator) -> tuple[str, float]:
    """The far side of a parabola or a wave explains the reading too, and failure lies that way."""
    noise, near, gap = 10 ** rng.uniform(-2.3, -0.7), rng.uniform(-1, 0.5), rng.uniform(2, 4)
    centre, is_wave = near + gap / 2, rng.random() < 0.4
    formula = f"cos((a - {centre}) * {3 / gap})" if is_wave else f"(a - {centre})^2"
    curve = np.cos((AXIS - centre) * 3 / gap) if is_wave else (AXIS - centre) ** 2
    value = float(np.interp(near, AXIS, curve))
    limit, truth = _at_target(rng, -(((curve - value) / noise) ** 2) / 2, AXIS, 0.3)
    return (
        f"{_turned(rng, int(rng.choice([1, 2, 5, 12])), 'a')}observe {value} ~ Normal({formula}, {noise})\n"
        f"failure when a + 0.3 * load > {limit}"
    ), truth


def ring(rng: Generator) -> tuple[str, float]:
    noise, radius, offset = 10 ** rng.uniform(-2, -0.7), rng.uniform(1, 2.5), rng.uniform(0, 1)
    radii, angles = (
        radius + noise * np.linspace(-8, 8, 161)[:, None],
        np.linspace(0, np.pi, 2001)[1:] - np.pi / 4000,
    )
    first, second = radii * np.cos(angles) - offset, radii * np.sin(angles)
    shares = radii * np.exp(-(first**2 + second**2 + ((radii - radius) / noise) ** 2) / 2)
    limit = radius - offset + 0.4 * rng.uniform(1.5, 3.5)
    return (
        f"{_turned(rng, int(rng.choice([2, 4])), 'ab')}"
        f"observe {radius} ~ Normal(sqrt((a + {offset})^2 + b^2), {noise})\n"
        f"failure when a + 0.4 * load > {limit}"
    ), float((shares * special.ndtr((first - limit) / 0.4)).sum() / shares.sum())


def vague(rng: Generator) -> tuple[str, float]:
    """Given the spread, the mean's posterior is normal."""
    count, width = int(5 * 200 ** rng.uniform()), 10 ** rng.uniform(1, 3)
    values = rng.normal(0.3 * width * rng.standard_normal(), 1, count)
    is_flat = rng.random() < 0.5
    prior = f"Uniform(0, {width})" if is_flat else "LogNormal(median=3, sigma_log=2)"
    spreads = width * special.ndtr(AXIS) if is_flat else 3 * np.exp(2 * AXIS)
    of_mean = width**2 + spreads**2 / count
    logs = (
        (1 - count) * np.log(spreads)
        - count * values.var() / spreads**2 / 2
        - (values.mean() ** 2 / of_mean + np.log(of_mean)) / 2
    )
    gain = width**2 / of_mean
    limit, truth = _at_target(rng, logs, gain * values.mean(), spreads * np.sqrt(1 + gain / count))
    return (
        f"centre ~ Normal(0, {width})\nspread ~ {prior}\nobserve {_listed(values)} ~ Normal(centre, spread)\n"
        f"new ~ Normal(centre, spread)\nfailure when new > {limit}"
    ), truth


def censored(rng: Generator) -> tuple[str, float]:
    """A gamma prior is conjugate to exponential lives, stopped or not."""
    count, shape = int(1000 ** rng.uniform()), rng.uniform(0.7, 3)
    lives = rng.exponential(1 / rng.gamma(shape), count)
    end = float(np.quantile(lives, rng.uniform(0.4, 1)))
    posterior = stats.gamma(shape + (lives < end).sum(), scale=1 / (1 + np.minimum(lives, end).sum()))
    truth = 10 ** rng.uniform(-6, -2)
    return (
        f"rate ~ Gamma(shape={shape}, scale=1)\nlives = {_listed(np.minimum(lives, end))}\n"
        f"observe lives ~ Exponential(rate=rate), censored=lives >= {end}\n"
        f"failure when rate > {posterior.isf(truth)}"
    ), truth


def states(rng: Generator) -> tuple[str, float]:
    """Damage, which is rare, explains a sharp reading as well as an unusual stiffness does."""
    noise, rate, drop, value = (
        10 ** rng.uniform(-1.7, -0.7),
        10 ** rng.uniform(-2.5, -1),
        rng.uniform(1, 2.5),
        rng.uniform(-1, 1),
    )
    variance, drops = 1 + noise**2, np.array([0, drop])
    shares = np.array([1 - rate, rate]) * np.exp(-((value + drops) ** 2) / variance / 2)
    limit = value + drop + 0.5 * rng.uniform(0.5, 2.5)
    tails = special.ndtr(((value + drops) / variance - limit) / np.sqrt(0.25 + noise**2 / variance))
    return (
        f"damaged ~ Bernoulli(p={rate})\nk ~ Normal(0, 1)\nload ~ Normal(0, 0.5)\n"
        f"observe {value} ~ Normal(k - {drop} * damaged, {noise})\nfailure when k + load > {limit}"
    ), float(shares @ tails / shares.sum())


KINDS: dict[str, Callable[[Generator], tuple[str, float]]] = {
    each.__name__: each for each in (field, narrow, curved, modes, ring, vague, censored, states)
}


def generate(kind: str, number: int) -> Posterior:
    return Posterior(kind, *KINDS[kind](np.random.default_rng([number, list(KINDS).index(kind)])))
