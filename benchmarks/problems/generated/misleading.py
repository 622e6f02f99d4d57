"""Generated problems whose margin gives no lead, or a false one.

Each stays fair: the region is wide enough that a widened normal lands in it once in some tens of draws.
"""

import numpy as np
from numpy.random import Generator
from scipy import special

from ..quadrature import REACH, Array, interval_rule
from .draft import Draft, calibrate, constants, log_uniform, pick, short
from .frame import disguise

MOST_INPUTS = 30


def _half_spaces(rng: Generator, target: float) -> tuple[float, float, str, bool]:
    """A limit on z0 or on |z0|: the limit, the truth, the line of the gap, and whether it is on |z0|."""
    both = pick(rng, False, True)
    limit, truth = calibrate(lambda limit: (1 + both) * special.ndtr(-limit), target, 0, REACH)
    return limit, truth, "gap = limit - abs(z0)" if both else "gap = limit - z0", both


def plateau(rng: Generator, target: float) -> Draft:
    """A margin that is flat until failure is near, or flat for a stretch on the way there."""
    limit, truth, gap_line, both = _half_spaces(rng, target)
    near = log_uniform(rng, 0.1, 1.5)
    far = short(near + rng.uniform(0.5, 3))
    text, flatten = pick(
        rng,
        (f"min(gap, {near})", lambda gap: np.minimum(gap, near)),
        (f"max(0, min(gap, {near}))", lambda gap: gap.clip(0, near)),
        (
            f"min(gap, {near}) + max(gap - {far}, 0)",
            lambda gap: np.minimum(gap, near) + np.maximum(gap - far, 0),
        ),
    )
    lines = [*constants(limit=limit), gap_line, f"failure when {text} <= 0"]
    return disguise(
        rng, 1, lines, lambda z: flatten(limit - (abs(z[0]) if both else z[0])), truth, MOST_INPUTS
    )


def discrete_output(rng: Generator, target: float) -> Draft:
    """A solver that reports a grade, or only pass and fail."""
    limit, truth, gap_line, both = _half_spaces(rng, target)
    step = log_uniform(rng, 0.2, 3)
    text, grade = pick(
        rng,
        (f"ceil(gap / {step})", lambda gap: np.ceil(gap / step)),
        (f"floor(gap / {step}) + 0.5", lambda gap: np.floor(gap / step) + 0.5),
        ("sign(gap)", np.sign),
        ("where(gap > 0, 1, 0)", lambda gap: np.where(gap > 0, 1.0, 0.0)),
    )
    lines = [*constants(limit=limit), gap_line, f"failure when {text} <= 0"]
    return disguise(rng, 1, lines, lambda z: grade(limit - (abs(z[0]) if both else z[0])), truth, MOST_INPUTS)


def pocket(rng: Generator, target: float) -> Draft:
    """A steep-walled disc that holds most of P, while the slope leads to a half-space on the other side."""
    size, steepness = short(rng.uniform(0.35, 0.7)), log_uniform(rng, 10, 1000)
    decoy_share = log_uniform(rng, 1e-3, 0.4)
    angles, weights = interval_rule(0, np.pi, panels=100)

    def disc(distance: float) -> float:
        # Chords across the disc, placed by angle so that the integrand is smooth at both ends.
        along, half = distance * (1 - size * np.cos(angles)), distance * size * np.sin(angles)
        return (
            weights @ (half * np.exp(-(along**2) / 2) * special.erf(half / np.sqrt(2))) / np.sqrt(2 * np.pi)
        )

    distance, inside = calibrate(disc, target * (1 - decoy_share), 1.5, 40)
    decoy = short(-special.ndtri(inside * decoy_share / (1 - decoy_share)), 6)

    def margin(z: Array) -> Array:
        return np.minimum(decoy - z[0], steepness * (np.hypot(z[0] + distance, z[1]) - size * distance))

    lines = [
        *constants(decoy=decoy, distance=distance, size=size, steepness=steepness),
        "pocket = steepness * (sqrt((z0 + distance)^2 + z1^2) - size * distance)",
        "failure when min(decoy - z0, pocket) <= 0",
    ]
    return disguise(rng, 2, lines, margin, inside + special.ndtr(-decoy), MOST_INPUTS)
