"""A solver behind a UM-Bridge server: its declaration, checked without a connection."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rareflow.errors import ModelError
from rareflow.problem import Array
from rareflow.solvers.abilities import Access, ArgumentKey, Differentiable
from rareflow.solvers.calls import Call, Outcome
from rareflow.solvers.server import gradients
from rareflow.solvers.server.served_model import ServedModel
from rareflow.solvers.solver import Job, Solver, checked_seconds, is_duration, require


def umbridge(
    url: str,
    name: str,
    *,
    config: str | Mapping[str, Any] | None = None,
    timeout: float = 3600,
    retries: int = 4,
    gradient: bool = True,
    seconds: float | None = None,
) -> Solver:
    """A model on a UM-Bridge server as a solver.

    The positional arguments of a call make its input vector, and the keywords its `config`. Its output
    vectors are joined into one.

    Args:
        url: The server's address, such as `"http://localhost:4242"`.
        name: The name under which it serves the model.
        config: Further entries of the `config`, as a dict or as the text of a JSON object.
        timeout: Seconds after which a request fails.
        retries: How often to try again, from 0 to 100, if the connection fails or the server is busy.
        gradient: Whether to use the server's derivatives, if it offers any.
        seconds: About what a call takes. Unless it is below 0.05, `auto` learns the solver to save calls.

    Returns:
        A solver for `Model.extern`. No connection is made until an estimate needs a value.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Gumbel(mean=10, cov=0.2))
        >>> deflection = m.extern(rf.umbridge("http://localhost:4242", "forward", timeout=60))
        >>> m.failure(deflection(load, mesh=3) > 0.02)
    """
    require(_is_address(url), "url", 'an address such as "http://localhost:4242"', url)
    require(isinstance(name, str) and name, "name", "the name of a served model", name)
    require(is_duration(timeout), "timeout", "a positive number of seconds", timeout)
    require(not isinstance(retries, bool) and retries in range(101), "retries", "from 0 to 100", retries)
    require(isinstance(gradient, bool), "gradient", "true or false", gradient)
    served = ServedModel(url.rstrip("/"), name, float(timeout), int(retries), _as_json(config))
    return _ServerSolver(served, gradient, checked_seconds(seconds))


@dataclass(frozen=True, repr=False)
class _ServerSolver(Differentiable):
    served: ServedModel
    gradient: bool
    seconds: float | None = None
    is_external = True

    def describe(self) -> str:
        return self.served.describe()

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        if not positional:
            raise ModelError(
                "solver-arguments",
                f"{self.describe()} needs a positional argument",
                "positional arguments make the input vector, and keywords the config: f(E, load, level=l)",
            )
        if twice := sorted(set(keywords) & set(self.served.config_with({}))):
            raise ModelError(
                "solver-arguments",
                f"{self.describe()} is given '{twice[0]}' both in its config and by this call",
                "leave out one of them",
            )

    def prepare(self) -> Job:
        # Late, as only a run needs the modules for HTTP.
        from rareflow.solvers.server.server_job import ServerJob

        return ServerJob(self.served, self.describe())

    def may_differentiate(self, by: Sequence[ArgumentKey]) -> bool:
        # The protocol has no derivative by the config.
        return self.gradient and all(isinstance(key, int) for key in by)

    def offers_gradient(self, access: Access) -> bool:
        return gradients.route_of(self.served, access) is not None

    def pull_back(self, call: Call, by: Sequence[ArgumentKey], weights: Array, access: Access) -> Outcome:
        return gradients.pull_back(self.served, call, by, weights, access)


def _as_json(config: object) -> str:
    """One text for equal configs, and none for an empty one: it enters the keys of a store."""
    if config is None:
        return ""
    try:
        text = config if isinstance(config, str) else json.dumps(config, default=_plain)
        entries = json.loads(text, object_pairs_hook=_without_repeats)
        canonical = json.dumps(entries, sort_keys=True, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        hint = """write config='{"scheme": "upwind", "adaptive": true}', with double quotes inside"""
        raise ModelError(
            "bad-solver-setting", f"'config' is not JSON: {error}", hint if isinstance(config, str) else None
        ) from None
    require(isinstance(entries, dict), "config", 'a JSON object, such as {"scheme": "upwind"}', config)
    return canonical if entries else ""


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f'"{key}" is given twice')
        entries[key] = value
    return entries


def _is_address(url: object) -> bool:
    from urllib.parse import urlsplit

    if not isinstance(url, str) or not url.isprintable() or " " in url:
        return False
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
