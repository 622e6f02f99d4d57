"""The client's side of UM-Bridge, protocol 1.0."""

from __future__ import annotations

import ipaddress
import json
import re
import threading
from http.client import HTTPException
from typing import Any, Literal
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, Request, build_opener

from rareflow.errors import ModelError, RunError, did_you_mean
from rareflow.solvers.server.served_model import ServedModel
from rareflow.solvers.solver import FailedCall

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 10.0
_TRY_LATER = (429, 502, 503, 504)
# The reference server writes Python's nan and inf, which are not JSON.
_NOT_JSON = re.compile(r'"(?:\\.|[^"\\])*"|-?\bnan\b|\binf\b')
_SPELLING = {"nan": "NaN", "-nan": "NaN", "inf": "Infinity"}


class Client:
    def __init__(self, served: ServedModel) -> None:
        self._served = served
        self._opener = build_opener(ProxyHandler({} if _is_loopback(served.url) else None))
        self._closed = threading.Event()
        self._support: dict[str, Any] | None = None
        self._sizes: dict[tuple[str, str], list[int]] = {}

    def close(self) -> None:
        self._closed.set()

    def support(self) -> dict[str, Any]:
        """Which routes the model offers. Raises unless it can be evaluated."""
        if self._support is not None:
            return self._support
        name, models = self._served.name, self._look_up("Info", None, "models", list)
        if name not in models:
            raise ModelError(
                "unknown-served-model",
                f"the server at {self._served.url} has no model '{name}'",
                did_you_mean(name, map(str, models)) or f"it serves: {', '.join(map(str, models)) or 'none'}",
            )
        support = self._look_up("ModelInfo", {}, "support", dict)
        if not support.get("Evaluate"):
            raise ModelError("unknown-served-model", f"{self._served.describe()} does not support Evaluate")
        self._support = support
        return support

    def sizes(self, side: Literal["Input", "Output"], config: dict[str, Any]) -> list[int]:
        route, key = f"{side}Sizes", (side, json.dumps(config, sort_keys=True))
        if key not in self._sizes:
            sizes = self._look_up(route, {"config": config}, f"{side.lower()}Sizes", list)
            if not all(isinstance(size, int) and size >= 0 for size in sizes):
                raise self.stranger(route, f"gave {str(sizes)[:200]}")
            self._sizes[key] = sizes
        return self._sizes[key]

    def _look_up(self, route: str, question: dict[str, Any] | None, key: str, kind: type) -> Any:
        answer = self.ask(route, question)
        if isinstance(answer, FailedCall) and answer.code == "solver-timeout":
            hint = "raise timeout, if the server keeps its requests in a queue"
            raise RunError(answer.code, f"{self._served.url}/{route} {answer.cause}", hint)
        if isinstance(answer, FailedCall):
            raise self.stranger(route, answer.cause)
        if not isinstance(answer.get(key), kind):
            raise self.stranger(route, f"gave no '{key}'")
        return answer[key]

    def ask(self, route: str, question: dict[str, Any] | None) -> dict[str, Any] | FailedCall:
        """Retries only what is no verdict on the sample: no connection, a dropped one, or "try later"."""
        served, timeout = self._served, self._served.timeout
        body = None if question is None else json.dumps({"name": served.name, **question}).encode()
        request = Request(f"{served.url}/{route}", body, {"Content-Type": "application/json"})
        for attempt in range(served.retries + 1):
            try:
                with self._opener.open(request, timeout=timeout) as response:
                    return _parse(response.status, response.read())
            except HTTPError as error:
                with error:
                    if error.code not in _TRY_LATER:
                        return _parse(error.code, error.read())
                reached, reason = False, f"HTTP {error.code}"
            except URLError as error:
                reached, reason = False, str(error.reason)
            except TimeoutError:
                return FailedCall("solver-timeout", f"timed out: it did not answer in {timeout:g} s")
            except (OSError, HTTPException) as error:
                reached, reason = True, str(error)
            pause = min(_FIRST_PAUSE * 2**attempt, _LONGEST_PAUSE)
            if attempt == served.retries or self._closed.wait(pause):
                break
        if reached:
            return FailedCall("solver-crashed", f"dropped the connection: {reason}")
        raise RunError(
            "server-unreachable",
            f"cannot reach the server at {served.url} (tried {served.retries + 1} times): {reason}",
            "check that it is running, and its address and port",
        )

    def stranger(self, route: str, fault: str) -> RunError:
        return RunError(
            "server-protocol",
            f"{self._served.url}/{route} {fault}",
            "check that this is a UM-Bridge server, and see its log",
        )


def _parse(status: int, body: bytes) -> dict[str, Any] | FailedCall:
    text = body.decode(errors="replace")
    try:
        answer = json.loads(_NOT_JSON.sub(lambda word: _SPELLING.get(word[0], word[0]), text))
    except ValueError:
        answer = None
    if isinstance(answer, dict) and isinstance(error := answer.get("error"), dict):
        return FailedCall("solver-raised", f"answered {error.get('type')}: {error.get('message')}")
    if status != 200 or not isinstance(answer, dict):
        said = " ".join(text.split())[:200]
        return FailedCall("solver-raised", f"answered HTTP {status}: {said}", "the server's log may say more")
    return answer


def _is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
    return address.is_loopback or address.is_unspecified
