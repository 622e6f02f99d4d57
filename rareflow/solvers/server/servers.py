"""A solver behind a UM-Bridge server: its declaration, checked without a connection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from rareflow.errors import ModelError
from rareflow.solvers.server.served_model import ServedModel
from rareflow.solvers.solver import Job, Solver, is_duration, require


def umbridge(url: str, name: str, *, timeout: float = 3600, retries: int = 4) -> Solver:
    """A model on a UM-Bridge server as a solver.

    The positional arguments of a call make its input vector, and the keywords its `config`. Its output
    vectors are joined into one.

    Args:
        url: The server's address, such as `"http://localhost:4242"`.
        name: The name under which it serves the model.
        timeout: Seconds after which a call fails.
        retries: How often to try again, from 0 to 100, if the connection fails or the server is busy.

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
    return _ServerSolver(ServedModel(url.rstrip("/"), name, float(timeout), int(retries)))


@dataclass(frozen=True, repr=False)
class _ServerSolver(Solver):
    served: ServedModel

    def describe(self) -> str:
        return self.served.describe()

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        if not positional:
            raise ModelError(
                "solver-arguments",
                f"{self.describe()} needs a positional argument",
                "positional arguments make the input vector, and keywords the config: f(E, load, level=l)",
            )

    def prepare(self) -> Job:
        # Late, as only a run needs the modules for HTTP.
        from rareflow.solvers.server.server_job import ServerJob

        return ServerJob(self.served)


def _is_address(url: object) -> bool:
    from urllib.parse import urlsplit

    if not isinstance(url, str) or not url.isprintable() or " " in url:
        return False
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
