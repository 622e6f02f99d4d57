"""Generated problems with many failure modes."""

import numpy as np
from numpy.random import Generator
from scipy import special

from ..inputs import Input
from ..quadrature import REACH, Array, interval_rule, normal_rule
from .draft import Draft, calibrate, constants, log_uniform, pick, short, whole
from .frame import disguise


def _offsets(rng: Generator, count: int, target: float) -> Array:
    """Extra distances that make the likeliest mode up to some 100 times as likely as the least."""
    spread = rng.uniform(0.3, 4.6) / max(2, -special.ndtri(target))
    return short(spread * rng.random(count))


def _units(rng: Generator, count: int) -> Array:
    return pick(rng, np.ones(count), log_uniform(rng, 0.3, 3, count), log_uniform(rng, 1e-3, 1e3, count))


def _series(rng: Generator, margins: list[str]) -> list[str]:
    """One of the three ways to write a series system."""
    names = [f"g{j}" for j in range(len(margins))]
    failure = pick(
        rng,
        [f"failure mode{j} when {name} <= 0" for j, name in enumerate(names)],
        ["failure when " + " or ".join(f"{name} <= 0" for name in names)],
        [f"failure when min({', '.join(names)}) <= 0"],
    )
    return [f"{name} = {margin}" for name, margin in zip(names, margins)] + failure


def modes(rng: Generator, target: float) -> Draft:
    """2 to 50 half-spaces of unequal weight and units, which may share a common cause z0."""
    count = whole(rng, 2, 50)
    offsets, units = _offsets(rng, count, target), _units(rng, count)
    common = pick(rng, 0.0, short(rng.uniform(0.3, 1.5)))
    cause, weights = normal_rule()
    norm = np.hypot(1, common)

    def probability(limit: float) -> float:
        holds = special.log_ndtr(norm * (limit + offsets[:, None]) - common * cause)
        return weights @ -np.expm1(holds.sum(axis=0))

    limit, truth = calibrate(probability, target, -2, REACH)

    def margin(z: Array) -> Array:
        return (units[:, None] * (limit + offsets[:, None] - (z[1:] + common * z[0]) / norm)).min(axis=0)

    load = f"(z{{}} + {common} * z0) / sqrt(1 + {common}^2)" if common else "z{}"
    margins = [f"{units[j]} * (limit + {offsets[j]} - {load.format(j + 1)})" for j in range(count)]
    lines = constants(limit=limit) + _series(rng, margins)
    return disguise(rng, count + 1, lines, margin, truth, most_inputs=100)


def polygon(rng: Generator, target: float) -> Draft:
    """More modes than directions: half-planes all round the origin of one plane, which overlap."""
    count = whole(rng, 3, 20)
    offsets, units = _offsets(rng, count, target), _units(rng, count)
    angles = short(rng.uniform(0, 2 * np.pi, count))
    rays, weights = interval_rule(0, 2 * np.pi, panels=500)
    facing = np.cos(rays - angles[:, None]).clip(min=1e-9)

    def probability(limit: float) -> float:
        reach = ((limit + offsets[:, None]) / facing).min(axis=0)
        return weights @ np.exp(-(reach**2) / 2) / (2 * np.pi)

    limit, truth = calibrate(probability, target, 0.1, REACH)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])

    def margin(z: Array) -> Array:
        return (units[:, None] * (limit + offsets[:, None] - normals @ z)).min(axis=0)

    margins = [
        f"{unit} * (limit + {offset} - cos({angle}) * z0 - sin({angle}) * z1)"
        for unit, offset, angle in zip(units, offsets, angles)
    ]
    lines = constants(limit=limit) + _series(rng, margins)
    return disguise(rng, 2, lines, margin, truth, most_inputs=30)


def weakest_link(rng: Generator, target: float) -> Draft:
    """The least of a vector of 2 to 50 Weibull strengths: modes that the text does not list."""
    count, shape = whole(rng, 2, 50), log_uniform(rng, 4, 25)
    scales = short(log_uniform(rng, 1, 1e9) * np.exp(rng.uniform(0, 4, count) / shape), 4)
    hazard = np.sum((scales.min() / scales) ** shape)
    load = short(scales.min() * (-np.log1p(-target) / hazard) ** (1 / shape), 6)
    return Draft(
        inputs=[Input("strength", "Weibull", {"shape": shape, "scale": scales}, count)],
        lines=[f"failure when min(strength) <= {load}"],
        limit_state=lambda strength: strength.min(axis=1) - load,
        truth=-np.expm1(-np.sum((load / scales) ** shape)),
    )


def k_of_n(rng: Generator, target: float) -> Draft:
    """At least k of n unequal members fail under one load."""
    count = whole(rng, 3, 20)
    needed = whole(rng, 2, min(count, 6))
    medians, scatter = short(100 * np.exp(rng.uniform(0, 0.2, count))), log_uniform(rng, 0.08, 0.25)
    load_scatter = short(scatter * log_uniform(rng, 0.1, 1.5))
    scores, weights = normal_rule()

    def probability(load: float) -> float:
        # Row j is the chance that j members have failed so far; the last row is "k or more".
        failed = np.zeros((needed + 1, scores.size))
        failed[0] = 1
        for median in medians:
            moved = failed[:-1] * special.ndtr((np.log(load / median) + load_scatter * scores) / scatter)
            failed[:-1] -= moved
            failed[1:] += moved
        return weights @ failed[-1]

    load, truth = calibrate(probability, target, 0.1, 300)
    members = ", ".join(f"strength[{j}] <= load" for j in range(count))
    return Draft(
        inputs=[
            Input("strength", "LogNormal", {"median": medians, "sigma_log": scatter}, count),
            Input("load", "LogNormal", {"median": load, "sigma_log": load_scatter}),
        ],
        lines=[f"failure when at_least({needed}, {members})"],
        limit_state=lambda strength, load: np.sort(strength, axis=1)[:, needed - 1] - load,
        truth=truth,
    )
