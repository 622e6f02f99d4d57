"""Problems in which a smooth, easily learnt mode hides another from the surrogate. All have exact answers."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from ..problems.case import Case
from ..problems.inputs import Input
from ..problems.quadrature import Array


def _case(kind: str, size: int, truth: float, margin: Callable[[Array], Array]) -> Case:
    """It has no text, and so only the hidden form."""
    inputs = (Input("x", "Normal", {"mean": 0, "std": 1}, size),)
    return Case(kind, kind, float(truth), 0.0, "", inputs, margin)


def _axes(rng: Generator, size: int) -> Array:
    return np.linalg.qr(rng.standard_normal((size, size)))[0]


def pocket(rng: Generator, size: int, radius: float) -> Case:
    """A ball with no slope towards it, which holds a quarter to three quarters of P, beside a half-space."""
    beta, share, axes = rng.uniform(2.5, 4.8), rng.uniform(0.25, 0.75), _axes(rng, size)
    wanted = special.ndtr(-beta) * share / (1 - share)
    distance = optimize.brentq(lambda far: special.chndtr(radius**2, size, far**2) - wanted, 0, 9)
    angle = rng.uniform(np.pi / 2, np.pi)
    centre = distance * (np.cos(angle) * axes[0] + np.sin(angle) * axes[1])

    def margin(x: Array) -> Array:
        return np.where(np.linalg.norm(x - centre, axis=1) < radius, -1.0, beta - x @ axes[0])

    return _case(f"pocket of {radius} among {size}", size, special.ndtr(-beta) + wanted, margin)


def second_mode(rng: Generator, kind: str) -> Case:
    """A half-space at a right angle to the first, of which the margin shows nothing until it is near."""
    size = int(rng.choice([2, 3, 4, 6, 10, 20]))
    beta, axes = rng.uniform(2.5, 4.8), _axes(rng, size)
    other = beta + rng.uniform(-0.3, 0.3)

    def margin(x: Array) -> Array:
        first, second = beta - x @ axes[0], other - x @ axes[1]
        if kind == "cliff":
            return np.where(second < 0, -1.0, first)
        return np.minimum(np.minimum(first, beta / 2), 20 * second)

    return _case(f"mode behind a {kind}", size, 1 - special.ndtr(beta) * special.ndtr(other), margin)


def step(rng: Generator) -> Case:
    """Beside a slightly curved mode, the margin drops by as much as adds a quarter to twice its P."""
    size = int(rng.choice([3, 4, 6, 10, 20, 40]))
    beta, curvature, axes = rng.uniform(2.8, 4.8), rng.uniform(-0.03, 0.1), _axes(rng, size)
    edge, width = rng.uniform(1.5, min(3.0, beta - 0.8)), rng.choice([1e-9, 0.02])
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    beside = edge + np.linspace(-10, 10, 8001)[1:] - 1 / 800

    def probability(drop: float) -> float:
        limits = beta + curvature * nodes**2 - drop * special.expit((beside[:, None] - edge) / width)
        return float(np.exp(-(beside**2) / 2) @ special.ndtr(-limits) @ weights / 400 / (2 * np.pi))

    wanted = probability(0.0) * (1 + 2 ** rng.uniform(-2, 1))
    drop = 10.0 if probability(10.0) < wanted else optimize.brentq(lambda d: probability(d) - wanted, 0, 10)

    def margin(x: Array) -> Array:
        along, across, curved = axes[:3] @ x.T
        return beta + curvature * curved**2 - along - drop * special.expit((across - edge) / width)

    return _case("step in a flank", size, probability(drop), margin)


KINDS: dict[str, Callable[[Generator], Case]] = {
    "pocket-2": lambda rng: pocket(rng, 2, 0.6),
    "pocket-3": lambda rng: pocket(rng, 3, 1.2),
    "cliff": lambda rng: second_mode(rng, "cliff"),
    "plateau": lambda rng: second_mode(rng, "plateau"),
    "step": step,
}
