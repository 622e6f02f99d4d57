"""Generated problems that are hard because their inputs are far from normal."""

import math

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from ..inputs import Input
from ..quadrature import REACH, normal_rule
from .draft import Draft, calibrate, constants, log_uniform, pick, short, whole


def _total_beyond(vector: Input, limit: float, truth: float, above: bool = True) -> Draft:
    sign = 1 if above else -1
    line = f"failure when sum({vector.name}) {'>=' if above else '<='} {limit}"
    return Draft([vector], [line], lambda x: sign * (limit - x.sum(axis=1)), truth)


def corner(rng: Generator, target: float) -> Draft:
    """A simplex in one corner of a box of uniform inputs, such as a stack of tolerances."""
    # Enough inputs that the simplex stays far wider than the rounding of a float.
    size = whole(rng, max(1, math.ceil(-math.log10(target) / 4)), 10)
    widths = log_uniform(rng, 1e-3, 1e3, size)
    lower = short(widths * rng.uniform(-3, 3, size))
    upper = short(lower + widths, 4)
    nearest = np.where(rng.random(size) < 0.5, lower, upper)
    farthest = np.where(nearest == lower, upper, lower)

    def irwin_hall(slack: float) -> float:
        terms = ((-1) ** j * math.comb(size, j) * (slack - j) ** size for j in range(int(slack) + 1))
        return sum(terms) / math.factorial(size)

    slack, truth = calibrate(irwin_hall, target, 1e-5, size / 2)
    return Draft(
        inputs=[Input("x", "Uniform", {"lower": lower, "upper": upper}, size)],
        lines=[
            *constants(near=nearest, far=farthest),
            f"failure when sum((x[i] - near[i]) / (far[i] - near[i]) for i in 0..{size - 1}) <= {slack}",
        ],
        limit_state=lambda x: ((x - nearest) / (farthest - nearest)).sum(axis=1) - slack,
        truth=truth,
    )


def long_sum(rng: Generator, target: float) -> Draft:
    """Either tail of a sum of 1 to 1,000 skewed inputs."""
    size, shape = whole(rng, 1, 1000), pick(rng, 1.0, log_uniform(rng, 0.5, 5))
    scale, above = log_uniform(rng, 1e-6, 1e6), pick(rng, True, False)
    total = stats.gamma(size * shape, scale=scale)
    limit = short(total.isf(target) if above else total.ppf(target), 6)
    vector = Input("x", "Gamma", {"shape": shape, "scale": scale}, size)
    return _total_beyond(vector, limit, total.sf(limit) if above else total.cdf(limit), above)


def counts(rng: Generator, target: float) -> Draft:
    """A total of discrete inputs, which fails with mass on the limit itself."""
    size, rate, trials = whole(rng, 1, 30), log_uniform(rng, 0.2, 20), whole(rng, 50, 500)
    chance = log_uniform(rng, 0.01, 0.3)
    vector, total = pick(
        rng,
        (Input("x", "Poisson", {"rate": rate}, size), stats.poisson(size * rate)),
        (Input("x", "Binomial", {"n": trials, "p": chance}, size), stats.binom(size * trials, chance)),
    )
    limits = np.arange(1, int(total.mean() + 15 * total.std()) + 50)
    limit = int(limits[total.sf(limits - 1) >= target].max(initial=1))
    if total.sf(limit - 1) > 0.5:
        limit += 1
    return _total_beyond(vector, limit, total.sf(limit - 1))


def _heavy_input(rng: Generator, name: str, index: float) -> Input:
    """An input whose tail falls about as the power -`index`."""
    scale = log_uniform(rng, 0.5, 2)
    return pick(
        rng,
        Input(name, "Frechet", {"shape": index, "scale": scale}),
        Input(name, "GeneralizedPareto", {"loc": 0, "scale": scale, "xi": short(1 / index)}),
        Input(name, "LogNormal", {"median": scale, "sigma_log": short(4 / index)}),
    )


def heavy_pair(rng: Generator, target: float) -> Draft:
    """A sum of two heavy-tailed inputs, which fails by one large jump of either."""
    index = log_uniform(rng, 1.5, 6)
    first, second = _heavy_input(rng, "first", index), _heavy_input(rng, "second", index)

    def probability(limit: float) -> float:
        # Either both exceed half the limit, or one does not and the other makes up the rest.
        total = first.scipy().sf(limit / 2) * second.scipy().sf(limit / 2)
        for small, large in (first, second), (second, first):
            half = np.clip(-special.ndtri(small.scipy().sf(limit / 2)), -REACH, REACH)
            scores, weights = normal_rule(upper=half, panels=100)
            total += weights @ large.scipy().sf(limit - small.at_score(scores))
        return total

    exponent, _ = calibrate(lambda exponent: probability(10**exponent), target, 0, 16)
    limit = short(10**exponent, 6)
    line = f"failure when first + second >= {limit}"
    return Draft([first, second], [line], lambda first, second: limit - first - second, probability(limit))


def heavy_sum(rng: Generator, target: float) -> Draft:
    """A sum of up to 30 Cauchy inputs of unequal scale, which is Cauchy too."""
    scales = short(log_uniform(rng, 1e-3, 1e3) * log_uniform(rng, 0.1, 1, whole(rng, 2, 30)))
    limit = short(scales.sum() / np.tan(np.pi * target), 6)
    vector = Input("x", "StudentT", {"dof": 1, "loc": 0, "scale": scales}, scales.size)
    return _total_beyond(vector, limit, np.arctan2(scales.sum(), limit) / np.pi)
