"""Which model of which UM-Bridge server to ask, and how patiently."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

DERIVATIVE_ROUTES = ("Gradient", "ApplyJacobian")


@dataclass(frozen=True)
class ServedModel:
    """The settings of `umbridge()`, checked."""

    url: str
    name: str
    timeout: float
    retries: int
    # A JSON object with sorted keys, or nothing.
    config: str = ""

    def describe(self) -> str:
        """A store knows the model by this text, so it must not change."""
        return f'umbridge("{self.url}", "{self.name}")'

    def config_with(self, keywords: dict[str, Any]) -> dict[str, Any]:
        return {**json.loads(self.config or "{}"), **keywords}
