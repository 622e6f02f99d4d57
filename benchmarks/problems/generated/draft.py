"""What every kind of generated problem uses: random choices, short numbers and the search for a threshold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.random import Generator
from scipy import optimize

from ..inputs import Input, literal
from ..quadrature import Array

Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Draft:
    """A generated problem before it has a name. `lines` are the statements that follow the inputs."""

    inputs: Sequence[Input]
    lines: Sequence[str]
    limit_state: Callable[..., Array]
    truth: float


def pick(rng: Generator, *choices: Choice) -> Choice:
    return choices[rng.integers(len(choices))]


def short(value: Any, digits: int = 3) -> Any:
    """Round a number or a vector for the text. Truths are computed from the rounded values."""
    if np.ndim(value):
        return np.array([short(each, digits) for each in value])
    return float(f"{value:.{digits}g}")


def log_uniform(rng: Generator, lower: float, upper: float, size: int | None = None) -> Any:
    return short(np.exp(rng.uniform(np.log(lower), np.log(upper), size)))


def whole(rng: Generator, lower: int, upper: int) -> int:
    """A whole number, ends included, as likely in one decade as in another."""
    return int(np.exp(rng.uniform(np.log(lower), np.log(upper + 1))))


def constants(**values: Any) -> list[str]:
    return [f"{name} = {literal(value)}" for name, value in values.items()]


def calibrate(
    probability: Callable[[float], float], target: float, lower: float, upper: float
) -> tuple[float, float]:
    """The threshold in [lower, upper] whose monotone `probability` is nearest `target`, and that value."""

    def excess(threshold: float) -> float:
        return float(np.log(max(probability(threshold), 1e-300) / target))

    at_lower, at_upper = excess(lower), excess(upper)
    if at_lower * at_upper < 0:
        threshold = optimize.brentq(excess, lower, upper, rtol=1e-7)
    else:
        threshold = lower if abs(at_lower) < abs(at_upper) else upper
    threshold = short(threshold, 6)
    return threshold, float(probability(threshold))
