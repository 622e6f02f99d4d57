"""Which model, exactly, to compile: the numbers, the grids and the question."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from rareflow.model.declarations import Param
from rareflow.model.graph import Coordinate, Named, Node


@dataclass(frozen=True)
class Perturbation:
    """A small change of one written number: a param, or the argument `key` of a statement."""

    owner: Named
    key: str
    step: float


@dataclass(frozen=True)
class SiteAxis:
    """A coordinate, and the extremes over it that are read at one point. The event's own time has none."""

    coordinate: Coordinate
    extremes: frozenset[Node] = frozenset()


@dataclass(frozen=True)
class Variant:
    params: Mapping[Param, float] = field(default_factory=dict)
    perturbation: Perturbation | None = None
    # Coarsest first; (None,) for a model without levels.
    levels: tuple[int | None, ...] = (None,)
    # Whether the coarser levels only forecast the finest, instant by instant. They then share its grid of
    # time and its rows, and a call that fails on one of them is no fault of the model.
    forecasts: bool = False
    # For the coordinates that leave `steps` out.
    steps: Mapping[Coordinate, int] = field(default_factory=dict)
    # Integrals and extremes take every so many points, and white noise is averaged over so many steps, to
    # estimate the bias of their grids.
    stride: int = 1
    # For the bias of the steps themselves: a rate takes each in two halves, and a shock comes in its middle.
    finer: bool = False
    # A cheap forecast of a path: time has about so many times fewer steps, driven by the same normals.
    thinning: int = 1
    event: str | None = None
    # There is no event, and every input, field and state is wanted.
    samples_all: bool = False
    during: tuple[float, float] | None = None
    # Times that get a point of the grid, as the ends of the window do.
    marks: tuple[float, ...] = ()
    # If given, the event's instants are the sites: all combinations of points on these axes.
    sites: tuple[SiteAxis, ...] = ()

    @property
    def borrows_normals(self) -> bool:
        """Whether it reads the expansions and the posterior of the plain model, at other points."""
        return bool(self.sites) or self.finer or self.thinning > 1

    def step(self, owner: Named, key: str = "") -> float:
        perturbation = self.perturbation
        return (
            perturbation.step
            if perturbation and perturbation.owner is owner and perturbation.key == key
            else 0.0
        )

    def value(self, param: Param) -> float:
        return self.params.get(param, param.value) + self.step(param)
