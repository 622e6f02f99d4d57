"""Functions that take numbers or symbols, so that a family writes each formula once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from rareflow.distributions.numerics.tails import Real

# How to evaluate each function that can occur in a formula or its derivative, by SymPy's name for it.
NUMERIC: dict[str, Callable[..., Real]] = {
    "StrictLessThan": np.less,
    "StrictGreaterThan": np.greater,
    "LessThan": np.less_equal,
    "GreaterThan": np.greater_equal,
}


def is_symbolic(*terms: Real) -> bool:
    return any(hasattr(term, "free_symbols") for term in terms)


@dataclass(frozen=True)
class Operation:
    """A function of one argument. Without a `derivative`, it is SymPy's own function of that name."""

    name: str
    numeric: Callable[[Real], Real]
    derivative: Callable[[Real], Real] | None = None

    def __post_init__(self) -> None:
        NUMERIC[self.name] = self.numeric

    def __call__(self, x: Real) -> Real:
        return _symbolic(self)(x) if is_symbolic(x) else self.numeric(x)


@cache
def _symbolic(operation: Operation) -> Any:
    import sympy

    derivative = operation.derivative
    if derivative is None:
        return getattr(sympy, operation.name)
    members = {"fdiff": lambda self, argindex=1: derivative(self.args[0]), "is_real": True}
    return type(operation.name, (sympy.Function,), members)


def opaque(name: str, value: Callable[[Real], Real], slope: Callable[[Real], Real]) -> Operation:
    """A function whose value and slope are known as numbers only, such as the root of an equation."""
    return Operation(name, value, Operation(f"{name}'", slope, _no_second_derivative))


def _no_second_derivative(x: Real) -> Real:
    raise TypeError("scores need first derivatives only")


# SymPy's own exp, log and loggamma spend most of a first call on rewriting their arguments.
exp: Operation = Operation("exp", np.exp, lambda x: exp(x))
log = Operation("log", np.log, lambda x: 1 / x)
log1p = Operation("log1p", np.log1p, lambda x: 1 / (1 + x))
sqrt = Operation("sqrt", np.sqrt)
sign = Operation("sign", np.sign, lambda x: 0 * x)
absolute = Operation("abs", np.abs, sign)
digamma = Operation("digamma", special.digamma, _no_second_derivative)
log_gamma = Operation("log_gamma", special.gammaln, digamma)
gamma: Operation = Operation("gamma_function", special.gamma, lambda x: gamma(x) * digamma(x))


def times_log(factor: Real, x: Real) -> Real:
    """factor * log(x), with 0 * log(0) = 0."""
    return factor * log(x) if is_symbolic(factor, x) else special.xlogy(factor, x)


def times_log1p(factor: Real, x: Real) -> Real:
    return factor * log1p(x) if is_symbolic(factor, x) else special.xlog1py(factor, x)


def log_beta(a: Real, b: Real) -> Real:
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b) if is_symbolic(a, b) else special.betaln(a, b)


def where(condition: Real, chosen: Real, other: Real) -> Real:
    if not is_symbolic(condition):
        return np.where(condition, chosen, other)
    import sympy

    return sympy.Piecewise((chosen, condition), (other, True), evaluate=False)
