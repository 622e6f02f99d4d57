"""The result of one run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rareflow.errors import ModelError
from rareflow.model.builder import Model, declarations
from rareflow.model.listing import listing
from rareflow.problem import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1

Status = Literal["converged", "approximate", "budget", "bound", "doubtful"]


def plain(value: Any) -> Any:
    """As strict JSON has it: lists, dicts, and null for what is not a finite number."""
    if isinstance(value, Sensitivity):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def data_frame(*args: Any, **keywords: Any) -> Any:
    try:
        import pandas
    except ImportError:
        raise ModelError(
            "missing-package", "a table needs pandas", "install it with: pip install pandas"
        ) from None
    return pandas.DataFrame(*args, **keywords)


@dataclass(frozen=True)
class Sensitivity:
    """How P changes with one written number θ. FORM and SORM give no `std_error`."""

    value: float
    derivative: float
    std_error: float | None
    elasticity: float
    method: str


class Sensitivities(dict[str, Sensitivity]):
    """By name, the largest elasticity first."""

    def to_pandas(self) -> Any:
        return data_frame(
            [asdict(entry) for entry in self.values()],
            index=list(self),
            columns=[f.name for f in fields(Sensitivity)],
        ).astype({"std_error": float})


@dataclass(eq=False)
class Details:
    """What plots and reports need beyond the JSON keys. All but `model` is saved with a result."""

    # Failing samples as rows, a column for each scalar input or component; and their weights, which sum to 1.
    columns: list[str] = field(default_factory=list)
    samples: Array = field(default_factory=lambda: np.empty((0, 0)))
    weights: Array = field(default_factory=lambda: np.empty(0))
    # Samples of the inputs' own distributions, in the same columns.
    plain_samples: Array = field(default_factory=lambda: np.empty((0, 0)))
    # Calls, P and its c.o.v. as the run went on.
    convergence: list[list[float]] = field(default_factory=list)
    # The text and the name of the file, if the model came from one.
    source: str | None = None
    path: str | None = None
    # The model's statements as they stood at the run, as a Model can be added to afterwards.
    listing: list[str] = field(default_factory=list)
    # "sweep" or "search" if the run started from what earlier runs had learnt.
    part_of: str | None = None
    model: Model | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "model": None}


@dataclass(frozen=True, repr=False)
class Result:
    """The attributes are the keys of `to_dict()`, which the manual's page on results describes."""

    format: int
    version: str
    model: str
    method: str
    seed: int
    seconds: float
    status: Status
    probability: float | None
    cov: float | None
    interval: tuple[float, float] | None
    beta: float | None
    calls: int
    cost: float
    sensitivities: Sensitivities
    importance: dict[str, float]
    alpha: dict[str, Any] | None
    failure_point: dict[str, Any] | None
    failure_modes: dict[str, float | None]
    levels: list[dict[str, Any]] | None
    discretization_bias: float | None
    saving: float | None
    curve: dict[str, list[float]] | None
    prior_probability: float | None
    failed_calls: dict[str, Any] | None
    warnings: list[str]
    checks: list[str]
    settings: dict[str, Any]
    _details: Details = field(default_factory=Details, compare=False)

    def __post_init__(self) -> None:
        details = self._details
        if details.model is not None and not details.listing:
            details.listing = listing(declarations(details.model))

    def to_dict(self) -> dict[str, Any]:
        """What `rareflow run --json` prints."""
        return {
            entry.name: plain(getattr(self, entry.name)) for entry in fields(self) if entry.name != "_details"
        }

    def save(self, path: str | Path) -> None:
        """Write the result, its failing samples included, to a JSON file that `load_result` opens."""
        from rareflow.results.storage import save

        save(self, Path(path))

    def samples_to_pandas(self) -> Any:
        """Failing samples, one column for each input. The index holds their weights, which sum to 1."""
        details = self._details
        table = data_frame(details.samples, columns=details.columns, index=details.weights)
        return table.rename_axis("weight")

    def report(self, path: str | Path) -> None:
        """Write one self-contained HTML page."""
        from rareflow.report import page

        page.write(self, Path(path))

    def plot_elasticities(self) -> Figure:
        return _plots().elasticities(self)

    def plot_samples(self) -> Figure:
        """The failing samples against the inputs' own distributions."""
        return _plots().samples(self)

    def plot_curve(self) -> Figure:
        """P(t) and the hazard of a time-variant run."""
        return _plots().curve(self)

    def plot_levels(self) -> Figure:
        """How the corrections and their variances fall with the level."""
        return _plots().levels(self)

    def plot_convergence(self) -> Figure:
        return _plots().convergence(self)

    def __repr__(self) -> str:
        from rareflow.report import text

        return text.result(self)

    def _repr_html_(self) -> str:
        from rareflow.report import notebook

        return notebook.result(self)


def _plots() -> Any:
    from rareflow.report import plots

    return plots
