"""What every way of expanding a field provides."""

from __future__ import annotations

from abc import ABC, abstractmethod

from rareflow.fields.parts.maps import LinearMap
from rareflow.fields.parts.request import Request
from rareflow.problem import Array


class Basis(ABC):
    @property
    @abstractmethod
    def size(self) -> int:
        """The number of standard normals."""

    @property
    @abstractmethod
    def method(self) -> str:
        """A few words for `explain`."""

    @property
    def repair(self) -> float:
        """The most that a correlation changed when a negative part of the kernel was dropped."""
        return 0.0

    @abstractmethod
    def at(self, points: Array, modes: int) -> LinearMap:
        """The first `modes` modes at any points. Off its nodes, a basis gives the conditional mean."""

    @abstractmethod
    def perturbed(self, request: Request) -> Basis | None:
        """The nearby basis of a nearby request, or None if that lacks the structure used here."""


class Spectrum(Basis):
    """A basis of eigenfunctions, largest eigenvalue first."""

    shares: Array
    """Each eigenvalue over the trace."""
    complete: bool
    """Whether the kernel has no further modes."""

    @property
    def size(self) -> int:
        return len(self.shares)

    @abstractmethod
    def head(self, modes: int) -> Spectrum:
        """Only the leading modes."""

    @abstractmethod
    def perturbed(self, request: Request) -> Spectrum | None: ...
