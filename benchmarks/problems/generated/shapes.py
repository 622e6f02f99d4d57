"""Generated problems with one failure region: flat, curved, thin or pointed."""

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from ..quadrature import REACH, Array, chi_square_rule, normal_rule
from .draft import Draft, calibrate, constants, log_uniform, pick, whole
from .frame import disguise


def squares(first: int, count: int) -> str:
    return " + ".join(f"z{j}^2" for j in range(first, first + count))


def linear(rng: Generator, target: float) -> Draft:
    """A half-space, behind a margin that may be any rising function of the distance to it."""
    limit, truth = calibrate(lambda limit: special.ndtr(-limit), target, 0, REACH)
    unit = log_uniform(rng, 1e-9, 1e9)
    text, bend = pick(
        rng,
        ("gap", lambda gap: gap),
        ("(gap + gap^3)", lambda gap: gap + gap**3),
        ("(exp(gap) - 1)", np.expm1),
        ("atan(gap)", np.arctan),
    )
    lines = [*constants(limit=limit, unit=unit), "gap = limit - z0", f"failure when unit * {text} <= 0"]
    return disguise(rng, 1, lines, lambda z: unit * bend(limit - z[0]), truth)


def convex(rng: Generator, target: float) -> Draft:
    """A paraboloid that bends away from the origin in a few directions."""
    return _paraboloid(rng, target, away=whole(rng, 1, 4), towards=0)


def concave(rng: Generator, target: float) -> Draft:
    """A paraboloid that bends towards the origin, at times so far that its design points form a ring."""
    return _paraboloid(rng, target, away=0, towards=whole(rng, 1, 4))


def saddle(rng: Generator, target: float) -> Draft:
    return _paraboloid(rng, target, away=whole(rng, 1, 3), towards=whole(rng, 1, 3))


def _paraboloid(rng: Generator, target: float, away: int, towards: int) -> Draft:
    outward, inward = log_uniform(rng, 0.05, 2.5), log_uniform(rng, 0.01, 0.2)
    (away_squares, away_weights), (towards_squares, towards_weights) = map(chi_square_rule, (away, towards))
    bend = outward * away_squares[:, None] - inward * towards_squares
    limit, truth = calibrate(
        lambda limit: away_weights @ special.ndtr(-limit - bend) @ towards_weights, target, -12, 30
    )

    def margin(z: Array) -> Array:
        bent = outward * (z[1 : 1 + away] ** 2).sum(axis=0) - inward * (z[1 + away :] ** 2).sum(axis=0)
        return limit + bent - z[0]

    terms = [f" + {outward} * ({squares(1, away)})"] if away else []
    terms += [f" - {inward} * ({squares(1 + away, towards)})"] if towards else []
    lines = [*constants(limit=limit), f"failure when z0 >= limit{''.join(terms)}"]
    return disguise(rng, 1 + away + towards, lines, margin, truth)


def shell(rng: Generator, target: float) -> Draft:
    """All that lies outside a sphere, or between two: no direction is better than another."""
    directions = whole(rng, 2, 30)
    thickness = pick(rng, np.inf, log_uniform(rng, 0.05, 1))
    radius = stats.chi(directions)
    inner, truth = calibrate(
        lambda inner: radius.sf(inner) - radius.sf(inner + thickness), target, np.sqrt(directions - 1), 20
    )

    def margin(z: Array) -> Array:
        distance = np.linalg.norm(z, axis=0)
        return np.maximum(inner - distance, distance - inner - thickness)

    condition = "radius >= inner" if np.isinf(thickness) else f"inner <= radius <= inner + {thickness}"
    lines = [*constants(inner=inner), f"radius = sqrt({squares(0, directions)})", f"failure when {condition}"]
    return disguise(rng, directions, lines, margin, truth, most_inputs=100)


def band(rng: Generator, target: float) -> Draft:
    """A thin slab, such as a resonance, with safety on both sides."""
    half = log_uniform(rng, 0.005, 0.3)
    middle, truth = calibrate(
        lambda middle: special.ndtr(half - middle) - special.ndtr(-half - middle), target, 0, REACH
    )
    condition = pick(rng, "abs(z0 - middle) <= half", "middle - half <= z0 <= middle + half")
    lines = [*constants(middle=middle, half=half), f"failure when {condition}"]
    return disguise(rng, 1, lines, lambda z: np.abs(z[0] - middle) - half, truth, most_inputs=100)


def wedge(rng: Generator, target: float) -> Draft:
    """Two half-spaces that must both fail. The tip is the design point of neither."""
    left, right = log_uniform(rng, 0.3, 8, 2)
    unit = pick(rng, 1.0, log_uniform(rng, 1e-3, 1e3))
    across, weights = normal_rule(0, panels=400)
    tip, truth = calibrate(
        lambda tip: weights @ (special.ndtr(-tip - left * across) + special.ndtr(-tip - right * across)),
        target,
        -8,
        REACH,
    )

    def margin(z: Array) -> Array:
        return np.maximum(tip - left * z[1] - z[0], unit * (tip + right * z[1] - z[0]))

    lines = [
        *constants(tip=tip, left=left, right=right, unit=unit),
        "failure when z0 + left * z1 >= tip and unit * (z0 - right * z1) >= unit * tip",
    ]
    return disguise(rng, 2, lines, margin, truth, most_inputs=100)
