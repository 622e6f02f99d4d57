"""The requests to a UM-Bridge server: for values, for derivatives, and for what it offers."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from rareflow.errors import ModelError, RunError
from rareflow.problem import Array
from rareflow.solvers.calls import Call
from rareflow.solvers.server.client import Client
from rareflow.solvers.server.served_model import DERIVATIVE_ROUTES, ServedModel
from rareflow.solvers.solver import FailedCall, Job, Reply

_NOT_FINITE = FailedCall("solver-input", "cannot be sent an input that is not finite")


class ServerJob(Job):
    """The values of one sample."""

    def __init__(self, served: ServedModel, description: str) -> None:
        self._served, self._description, self._client = served, description, Client(served)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._served, self._description)

    def identity(self) -> bytes:
        # The protocol has no way to ask for the version of a model.
        return hashlib.sha256((self._description + self._served.config).encode()).digest()

    def close(self) -> None:
        self._client.close()

    def run(self, call: Call) -> Reply:
        question = self._question(*call.sample())
        answer = self._client.ask("Evaluate", question) if question else _NOT_FINITE
        if isinstance(answer, FailedCall):
            return answer
        try:
            # null, which is how other servers write NaN, becomes NaN here.
            values = np.array([[value for part in answer["output"] for value in part]], dtype=np.float64)
        except (KeyError, TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 2 or not values.size:
            raise self._client.stranger("Evaluate", f"gave {str(answer)[:200]}")
        return values

    def _question(self, positional: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any] | None:
        """None if some number is not finite, which JSON cannot say."""
        vector, config = np.hstack(positional, dtype=np.float64), self._served.config_with(keywords)
        if not np.isfinite(np.hstack([vector, *keywords.values()])).all():
            return None
        self._client.support()
        sizes = self._client.sizes("Input", config)
        if sum(sizes) != len(vector):
            raise ModelError(
                "solver-arguments",
                f"{self._served.describe()} takes {sum(sizes)} numbers, but the call gives {len(vector)}",
                "positional arguments make the input vector, and keywords the config",
            )
        return {
            "input": [part.tolist() for part in np.split(vector, np.cumsum(sizes)[:-1])],
            "config": config,
        }


class RoutesJob(ServerJob):
    """For each of `DERIVATIVE_ROUTES`, 1 if the server offers it."""

    def run(self, call: Call) -> Reply:
        support = self._client.support()
        return np.array([[bool(support.get(route)) for route in DERIVATIVE_ROUTES]], dtype=np.float64)


class SizesJob(ServerJob):
    """How many input vectors there are, their sizes, and those of the output vectors."""

    def run(self, call: Call) -> Reply:
        config = self._served.config_with(call.sample()[1])
        inputs, outputs = self._client.sizes("Input", config), self._client.sizes("Output", config)
        return np.array([[len(inputs), *inputs, *outputs]], dtype=np.float64)


class DerivativeJob(ServerJob):
    """One block of the Jacobian times a vector: on its left by Gradient, on its right by ApplyJacobian.

    The call begins with the route, the block's output and input vector, and the factor. That and the answer
    have a place for every output or input, so that all requests of a batch have one shape.
    """

    def run(self, call: Call) -> Reply:
        try:
            return self._product(call)
        except RunError as error:
            # Differences can stand in. If the server is gone altogether, their first call says so.
            return FailedCall(error.code, f"failed: {error.message}")

    def _product(self, call: Call) -> Reply:
        (route_number, output, input, factor, *positional), keywords = call.sample()
        question, route = self._question(tuple(positional), keywords), DERIVATIVE_ROUTES[route_number]
        if not question or not np.isfinite(factor).all():
            return _NOT_FINITE
        inputs, outputs = (self._client.sizes(side, question["config"]) for side in ("Input", "Output"))
        given, wanted = (outputs, output), (inputs, input)
        if route != "Gradient":
            given, wanted = wanted, given
        name = "sens" if route == "Gradient" else "vec"
        answer = self._client.ask(
            route, {**question, "outWrt": output, "inWrt": input, name: factor[_block(*given)]}
        )
        return answer if isinstance(answer, FailedCall) else self._placed(route, answer, *wanted)

    def _placed(self, route: str, answer: dict[str, Any], sizes: list[int], vector: int) -> Array:
        values = np.zeros((1, sum(sizes)))
        try:
            values[0, _block(sizes, vector)] = np.array(answer["output"], float).reshape(sizes[vector])
        except (KeyError, TypeError, ValueError):
            raise self._client.stranger(route, f"gave {str(answer)[:200]}") from None
        return values


def _block(sizes: list[int], vector: int) -> slice:
    return slice(sum(sizes[:vector]), sum(sizes[: vector + 1]))
