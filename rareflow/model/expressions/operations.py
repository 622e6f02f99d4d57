"""The elementwise operations. Each declares once its NumPy form and its SymPy form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rareflow.problem import Array


@dataclass(frozen=True)
class Operation:
    numpy: Callable[..., Array]
    # Takes the sympy module, which is imported late, and the arguments.
    sympy: Callable[..., Any]
    # A step function: its result has atoms, and no slope.
    jumps: bool = False
    # It jumps at every whole number, so that its result is as discrete as a count.
    rounds: bool = False


def _matern(distance: Array | float, nu: Array | float) -> Array:
    scaled = np.sqrt(2 * nu) * np.abs(distance)
    log_factor = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(scaled) - scaled
    bessel = special.kve(nu, scaled)
    # Where the Bessel function overflows, the distance is so small that two terms of the series are exact.
    near = 1 - np.where(nu > 1, scaled**2 / (4 * (nu - 1)), 0.0)
    return np.where(nu > 0, np.where(np.isinf(bessel), near, np.exp(log_factor) * bessel), np.nan)


def _named(name: str) -> Callable[..., Any]:
    return lambda sp, *arguments: getattr(sp, name)(*arguments)


OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, lambda sp, a, b: a + b),
    "subtract": Operation(np.subtract, lambda sp, a, b: a - b),
    "multiply": Operation(np.multiply, lambda sp, a, b: a * b),
    "divide": Operation(np.divide, lambda sp, a, b: a / b),
    "power": Operation(np.power, lambda sp, a, b: a**b),
    "negative": Operation(np.negative, lambda sp, a: -a),
    "sqrt": Operation(np.sqrt, _named("sqrt")),
    "exp": Operation(np.exp, _named("exp")),
    "log": Operation(np.log, _named("log")),
    "log10": Operation(np.log10, lambda sp, a: sp.log(a, 10)),
    "sin": Operation(np.sin, _named("sin")),
    "cos": Operation(np.cos, _named("cos")),
    "tan": Operation(np.tan, _named("tan")),
    "asin": Operation(np.arcsin, _named("asin")),
    "acos": Operation(np.arccos, _named("acos")),
    "atan": Operation(np.arctan, _named("atan")),
    "atan2": Operation(np.arctan2, _named("atan2")),
    "sinh": Operation(np.sinh, _named("sinh")),
    "cosh": Operation(np.cosh, _named("cosh")),
    "tanh": Operation(np.tanh, _named("tanh")),
    "abs": Operation(np.abs, _named("Abs")),
    "sign": Operation(np.sign, _named("sign"), jumps=True),
    "floor": Operation(np.floor, _named("floor"), jumps=True, rounds=True),
    "ceil": Operation(np.ceil, _named("ceiling"), jumps=True, rounds=True),
    "erf": Operation(special.erf, _named("erf")),
    "Phi": Operation(special.ndtr, lambda sp, a: sp.Function("Phi")(a)),
    "Phi_inverse": Operation(special.ndtri, lambda sp, a: sp.Function("Phi_inverse")(a)),
    "gamma_function": Operation(special.gamma, _named("gamma")),
    "radians": Operation(np.radians, lambda sp, a: a * sp.pi / 180),
    "matern": Operation(_matern, lambda sp, a, b: sp.Function("matern")(a, b)),
    "min": Operation(np.minimum, lambda sp, a, b: sp.Min(a, b, evaluate=False)),
    "max": Operation(np.maximum, lambda sp, a, b: sp.Max(a, b, evaluate=False)),
}
