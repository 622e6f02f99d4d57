"""Which model of which UM-Bridge server to ask, and how patiently."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ServedModel:
    """The settings of `umbridge()`, checked."""

    url: str
    name: str
    timeout: float
    retries: int

    def describe(self) -> str:
        """A store knows the model by this text, so it must not change."""
        return f'umbridge("{self.url}", "{self.name}")'
