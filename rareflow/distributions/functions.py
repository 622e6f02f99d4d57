"""What the compiler may ask of a distribution. Users hold the objects, so these are not methods."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rareflow.distributions.base import Distribution, Role, Values
from rareflow.distributions.checks import Checks
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.tails import Real
from rareflow.errors import ModelError
from rareflow.problem import Array


def leaves(distribution: Distribution) -> dict[str, object]:
    """Every written argument, by its name in sensitivities."""
    return dict(distribution._leaves)


def role(distribution: Distribution, key: str) -> Role:
    """Whether the score alone gives this argument's sensitivity, it moves the support, or it has none."""
    return distribution._role(key)


def is_discrete(distribution: Distribution) -> bool:
    """Whether any value has mass."""
    return distribution._has_atoms()


def describe(distribution: Distribution, text: Mapping[str, str]) -> str:
    """The distribution as it would be written, given the text of each leaf."""
    return distribution._describe(text)


@np.errstate(all="ignore")
def realise(distribution: Distribution, values: Values) -> Law:
    """The law at these values of the leaves, which broadcast against each other."""
    numbers = _numbers(distribution, values)
    _common_shape(numbers)
    return distribution._build(numbers, Checks(strict=True))


@np.errstate(all="ignore")
def invalid(distribution: Distribution, values: Values) -> Array:
    """Where `realise` would refuse the values."""
    numbers = _numbers(distribution, values)
    return np.full(_common_shape(numbers), distribution._broken(numbers))


@np.errstate(all="ignore")
def nudged(distribution: Distribution, values: Values, key: str, step: Real) -> dict[str, Real]:
    """The values with one moved. Other probabilities or weights give way, in proportion."""
    return distribution._nudged(_numbers(distribution, values), key, step)


@np.errstate(all="ignore")
def step_scale(distribution: Distribution, values: Values, key: str) -> float:
    """The natural size of an argument, of which a difference should take a small share."""
    return float(np.min(distribution._scale(_numbers(distribution, values), key)))


@np.errstate(all="ignore")
def score(distribution: Distribution, values: Values, key: str, x: Real) -> Array:
    """d log-density / d one written argument, in the direction of `nudged`."""
    numbers = _numbers(distribution, values)
    result = distribution._score(numbers, key, np.asarray(x, dtype=float))
    shape = np.broadcast_shapes(np.shape(x), _common_shape(numbers))
    return np.asarray(result) if np.shape(result) == shape else np.full(shape, result, dtype=float)


def score_formula(distribution: Distribution, key: str, name: str) -> str | None:
    """The score as text, with `name` for the variable; None where it has no closed form."""
    return distribution._score_formula(key, name)


def map_formula(distribution: Distribution) -> str:
    """How x comes from the standard normal z."""
    return distribution._map_formula()


def _numbers(distribution: Distribution, values: Values) -> dict[str, Real]:
    """NumPy's floats, which divide by 0 without raising."""
    return {key: np.asarray(values[key], dtype=float)[()] for key in distribution._leaves}


def _common_shape(numbers: Values) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*{value.shape for value in numbers.values()})
    except ValueError:
        shapes = ", ".join(
            f"'{key}' has shape {value.shape}" for key, value in numbers.items() if value.shape
        )
        raise ModelError(
            "bad-argument",
            f"the arguments differ in length: {shapes}",
            "give lists of one length, or single numbers",
        ) from None
