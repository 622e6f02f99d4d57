"""A server's derivatives, put together from the blocks of its Jacobian. Each request is a call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.errors import RunError
from rareflow.problem import Array
from rareflow.solvers.abilities import Access, ArgumentKey, Auxiliary
from rareflow.solvers.calls import Call, Outcome, PerSample
from rareflow.solvers.server.served_model import DERIVATIVE_ROUTES, ServedModel
from rareflow.solvers.solver import Job


@dataclass(frozen=True, repr=False)
class _Question(Auxiliary):
    served: ServedModel
    about: str

    def describe(self) -> str:
        return f"the {self.about} of {self.served.describe()}"

    def prepare(self) -> Job:
        # Late, as only a run needs the modules for HTTP.
        from rareflow.solvers.server.server_job import DerivativeJob, RoutesJob, SizesJob

        jobs = {"routes": RoutesJob, "sizes": SizesJob, "gradient": DerivativeJob}
        return jobs[self.about](self.served, self.describe())


def route_of(served: ServedModel, access: Access) -> str | None:
    """Gradient if the server offers it, as one request then serves a whole input vector."""
    offered = access.look_up(_Question(served, "routes"), Call(1, (), {}))
    return DERIVATIVE_ROUTES[offered.argmax()] if offered is not None and offered.any() else None


def pull_back(
    served: ServedModel, call: Call, by: Sequence[ArgumentKey], weights: Array, access: Access
) -> Outcome:
    question, route = _Question(served, "gradient"), route_of(served, access)
    arguments = call.sample()[0]
    is_wanted = np.repeat([key in by for key in range(len(arguments))], list(map(np.size, arguments)))
    vectors = _vectors(served, call, access)
    if route is None or vectors is None or tuple(map(len, vectors)) != (len(is_wanted), weights.shape[1]):
        error = RunError("server-protocol", f"{question.describe()} lacks sizes that fit the server's values")
        return Outcome(np.full((call.count, 1), np.nan), dict.fromkeys(range(call.count), error), 0)
    vector_of_input, vector_of_output = vectors
    # Gradient asks for a whole input vector, and ApplyJacobian for one number of it.
    inputs = np.flatnonzero(is_wanted)
    if route == "Gradient":
        inputs = inputs[np.unique(vector_of_input[inputs], return_index=True)[1]]
    requests = [
        (row, output, place)
        for row in range(call.count)
        for output in np.unique(vector_of_output[weights[row] != 0])
        for place in inputs
    ]
    rows, outputs, places = np.array(requests).T
    # Scaled, so that a store serves the same request whatever the model makes of the output.
    scales = weights[rows, np.abs(weights).argmax(axis=1)[rows]][:, None]
    factors = weights[rows] / scales + 0.0 if route == "Gradient" else 1.0 * _units(places, len(is_wanted))
    blocks = map(PerSample, (outputs, vector_of_input[places], factors))
    own = call.take(rows)
    positional = (DERIVATIVE_ROUTES.index(route), *blocks, *own.positional)
    outcome = access.evaluate(question, Call(len(rows), positional, own.keywords))
    gradients = np.zeros((call.count, len(is_wanted)))
    if route == "Gradient":
        np.add.at(gradients, rows, scales * outcome.values)
    else:
        np.add.at(
            gradients, (rows, places), np.where(weights[rows], weights[rows] * outcome.values, 0).sum(1)
        )
    errors = {int(rows[request]): error for request, error in outcome.errors.items()}
    return Outcome(gradients[:, is_wanted], errors, outcome.fresh)


def _vectors(served: ServedModel, call: Call, access: Access) -> tuple[Array, Array] | None:
    """For each input and for each output, the vector that the server has it in."""
    sizes = access.look_up(_Question(served, "sizes"), Call(1, (), call.take(np.arange(1)).keywords))
    if sizes is None:
        return None
    inputs, outputs = np.split(sizes[1:].astype(int), [int(sizes[0])])
    return np.repeat(np.arange(len(inputs)), inputs), np.repeat(np.arange(len(outputs)), outputs)


def _units(places: Array, size: int) -> Array:
    return places[:, None] == np.arange(size)
