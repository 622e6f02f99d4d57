"""The result of one run."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import special

from rareflow.errors import ModelError
from rareflow.model.builder import Model, declarations
from rareflow.model.listing import listing
from rareflow.problem import Array
from rareflow.results.files import write_text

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


def beta_of(probability: float | None) -> float | None:
    return plain(-float(special.ndtri(probability))) if probability else None


def beta_per_log(beta: float) -> float:
    """By how much β falls as ln P rises by 1: Φ(-β) / φ(β)."""
    return math.sqrt(math.pi / 2) * float(special.erfcx(beta / math.sqrt(2)))


def period_risk(period: dict[str, Any]) -> float:
    """Its probability. One with no estimate counts by its bound, so that it cannot pass for safe."""
    return period["probability"] or (period["interval"] or (0, 1))[1]


def worst_period(periods: list[dict[str, Any]]) -> dict[str, Any]:
    return max(periods, key=period_risk)


def overall_verdict(result: Result) -> str:
    """The worst of its targets."""
    return max((each["verdict"] for each in result.targets or ()), key=["met", "undecided", "missed"].index)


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
    """How the failure probability P changes with one written number θ.

    Attributes:
        value: θ, as written or set.
        derivative: ∂P/∂θ.
        std_error: The derivative's standard error. FORM and SORM give None.
        elasticity: θ/P · ∂P/∂θ. It is 0 at θ = 0, so read `derivative` there.
        method: How it was estimated: "lines", "score", "boundary", "difference" or "design-point"; or
            "unused" if the event does not depend on θ.
        elasticity_error: The elasticity's standard error. FORM and SORM give None.
        beta_per_std: For a mean or a location: the change of β if the input shifts by one standard deviation.
        beta_per_std_error: Its standard error.
        depends_on: "units" or "zero" if the elasticity would change with the choice of those, as that of
            `mu_log` does, or that of a temperature in °C.

    Examples:
        >>> result = rf.estimate(rf.load("examples/roof_truss.rare"), seed=1)
        >>> result.sensitivities["q.mean"].elasticity > 0
        True
    """

    value: float
    derivative: float
    std_error: float | None
    elasticity: float
    method: str
    elasticity_error: float | None = None
    beta_per_std: float | None = None
    beta_per_std_error: float | None = None
    depends_on: str | None = None


class Sensitivities(dict[str, Sensitivity]):
    """A dict of `Sensitivity` by name, the largest elasticity first.

    One that `depends_on` units counts as that of the median, and one that depends on a zero as if its number
    were one standard deviation.

    Examples:
        >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
        >>> most_elastic = next(iter(result.sensitivities))
    """

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each name.

        Examples:
            >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
            >>> list(result.sensitivities.to_pandas().columns)[:6]
            ['value', 'derivative', 'std_error', 'elasticity', 'method', 'elasticity_error']
        """
        return data_frame(
            [asdict(entry) for entry in self.values()],
            index=list(self),
            columns=[f.name for f in fields(Sensitivity)],
        ).astype(
            dict.fromkeys(("std_error", "elasticity_error", "beta_per_std", "beta_per_std_error"), float)
        )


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
    # For each call of a surrogate's audit: the predicted margin, its standard deviation, and the true one.
    audit: list[list[float]] | None = None
    # For a model with states: the "time", and by state some "failing" and "ordinary" paths until they fail.
    paths: dict[str, Any] | None = None
    # The "date" of the run, and what the model says of its "project", "author", "revision" and "notes".
    heading: dict[str, str] | None = None
    # For an event in time: its "start" and "end", their "unit", and the times of "inspections".
    life: dict[str, Any] | None = None
    # By input: its distribution as "text"; its "mean", "std", "fractiles" and "characteristic".
    inputs: dict[str, Any] | None = None
    # By solver, and then by file, the SHA-256 of what the run read.
    solvers: dict[str, dict[str, str]] | None = None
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
    """The answer of one run. Read `status` first: a run that misses its target still returns its result.

    The attributes are the keys of `to_dict()`. A number that is missing or not finite is None.

    Attributes:
        status: "converged" if `cov` meets the target; "approximate" for FORM and SORM; "budget" if the run
            stopped short; "bound" if it found no failure; "doubtful" if its own checks disagree.
        probability: The estimate of the failure probability P, or None if there is none.
        cov: Its relative standard error.
        interval: The 95% interval of P. It covers the sampling error, and no bias of a grid or a level.
        beta: The reliability index, -Φ⁻¹(P).
        targets: For each `target`: its "beta", "probability", "every" and "event"; its "verdict", which is
            "met", "missed" or "undecided"; and what was "found" for it, with "probability", "interval" and
            "beta", and the "start" and "end" of the worst period.
        shown: By the name in `show`: its value "at_medians" and "at_failure".
        partial_factors: For FORM and SORM, by input with a characteristic value: the design value over that
            for a load, and the inverse for a resistance.
        prior_probability: With evidence: P without it.
        prior_interval: Its 95% interval.
        posterior: With evidence, by input: its "mean", "std" and 95% "interval" given that, the standard
            "mean_error", and the first three of its "prior". For a vector, each is a list. For a field,
            each is a list over its "grid", and its "readings" have "positions" and "values".
        data: By table: its "file", the "sha256" of its content, its "rows", and the "rows_left_out" for gaps.
        fits: By fitted input: its "family"; its "n" values, and how many are "censored"; the likeliest
            "parameters", each with "value" and "std_error"; whether their "uncertainty" is carried; and
            the "plug_in_probability", the P of taking them as known, with its "plug_in_interval".
        failure_modes: By named failure, its probability. Modes may overlap.
        failure_mode_intervals: By named failure, the 95% interval of its probability, or None.
        curve: For a time-variant run: lists of "time", cumulative "probability" and "hazard", and the ends
            of their 95% bands: "low", "high", "hazard_low" and "hazard_high".
        periods: With `every`: for each window, its "start" and "end"; the "probability" of a first failure
            in it, given survival and the evidence known as it opens; and the "cov", "interval", "beta" and
            "status" of that.
        hindsight: If some figures rest on evidence from after their own time: which "figures", of
            "probability", "curve" and "periods", and "until" when that evidence reads.
        discretization_bias: The estimated relative bias of the finest level or grid.
        discretization_bias_error: Its standard error.
        failed_calls: If any call gave no number: their "count", and the "bounds" of P with all of them
            safe and all of them failed.
        warnings: Sentences about what may be wrong.
        checks: Sentences about why this method ran, and what it checked.
        sensitivities: By name, how P changes with each written number.
        importance: By input, its share in the failure. The shares sum to 1.
        alpha: For FORM and SORM: by input, the direction cosine, positive for a load.
        failure_point: By input, a typical failing value; for FORM and SORM the design point.
        format: The version of this layout.
        version: The release of rareflow that ran.
        model: The model's title.
        method: The method that ran, which may have been chosen automatically.
        seed: The seed, given or drawn.
        settings: What else the result depends on, as keywords of `estimate`.
        seconds: The wall-clock time.
        calls: The evaluations of the limit state: one for each sample, instant and level.
        cost: The calls, weighted by the cost of their level.
        levels: For a leveled or time-variant run: the "level", "calls" and "cost" of each.
        saving: For a multilevel run: the cost of the same error on the finest level alone, over this run's.
        surrogate: If one was learnt: the calls for "learning", "search" and "audit", the "rounds" in which
            they were made, and whether the run was "handed_over" to the plain sampler.

    Examples:
        >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
        >>> result.status
        'converged'
    """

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
    # Results that were saved or pickled without these keys take the defaults.
    failure_mode_intervals: dict[str, list[float] | None] | None = None
    discretization_bias_error: float | None = None
    prior_interval: list[float] | None = None
    periods: list[dict[str, Any]] | None = None
    hindsight: dict[str, Any] | None = None
    surrogate: dict[str, Any] | None = None
    posterior: dict[str, Any] | None = None
    data: dict[str, Any] | None = None
    fits: dict[str, Any] | None = None
    targets: list[dict[str, Any]] | None = None
    shown: dict[str, Any] | None = None
    partial_factors: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        details = self._details
        if details.model is not None and not details.listing:
            details.listing = listing(declarations(details.model))

    def to_dict(self) -> dict[str, Any]:
        """The attributes as strict JSON has them, which is what `rareflow run --json` prints.

        Examples:
            >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
            >>> result.to_dict()["seed"]
            1
        """
        return {
            entry.name: plain(getattr(self, entry.name)) for entry in fields(self) if entry.name != "_details"
        }

    def save(self, path: str | Path) -> None:
        """Write the result, its failing samples included, to a JSON file that `load_result` opens.

        Args:
            path: The file. If the save fails, an earlier one stays as it was.

        Raises:
            ModelError: If the file cannot be written.

        Examples:
            >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
            >>> result.save("bar.json")
        """
        names = [entry.name for entry in fields(Details) if entry.name != "model"]
        details = plain({name: getattr(self._details, name) for name in names})
        write_text(Path(path), json.dumps(self.to_dict() | {"details": details}, allow_nan=False) + "\n")

    def samples_to_pandas(self) -> Any:
        """Failing samples as a `pandas.DataFrame`, with a column for each input.

        The index holds their weights, which sum to 1. So a plain mean is not the mean given failure.

        Examples:
            >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
            >>> samples = result.samples_to_pandas()
            >>> means_given_failure = samples.index.to_numpy() @ samples
        """
        details = self._details
        table = data_frame(details.samples, columns=details.columns, index=details.weights)
        return table.rename_axis("weight")

    def report(self, path: str | Path) -> None:
        """Write one self-contained HTML page. Without Matplotlib, it leaves the plots out.

        Args:
            path: The file, which is replaced if it exists.

        Examples:
            >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
            >>> result.report("report.html")
        """
        from rareflow.report.html import page

        page.write(self, Path(path))

    def plot_elasticities(self) -> Figure:
        """A Matplotlib figure of the largest elasticities.

        Examples:
            >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
            >>> figure = result.plot_elasticities()
        """
        return _plots().elasticities(self)

    def plot_samples(self) -> Figure:
        """A Matplotlib figure of the failing samples against the inputs' own distributions.

        Examples:
            >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
            >>> figure = result.plot_samples()
        """
        return _plots().samples(self)

    def plot_posterior(self) -> Figure:
        """A Matplotlib figure of the inputs given the evidence. A measured field is drawn with its readings.

        Examples:
            >>> result = rf.estimate(rf.load("examples/footing.rare"), cov=0.3, seed=1)
            >>> figure = result.plot_posterior()
        """
        from rareflow.report.data import posterior_plots

        return posterior_plots.posterior(self)

    def plot_curve(self) -> Figure:
        """A Matplotlib figure of P(t) and the hazard of a time-variant run.

        Examples:
            >>> result = rf.estimate(rf.load("examples/corroding_pipe.rare"), cov=0.3, seed=1)
            >>> figure = result.plot_curve()
        """
        return _plots().curve(self)

    def plot_periods(self) -> Figure:
        """A Matplotlib figure of the probability in each window of `every`.

        Examples:
            >>> result = rf.estimate(rf.load("examples/corroding_pipe.rare"), every=10, cov=0.3, seed=1)
            >>> figure = result.plot_periods()
        """
        return _plots().periods(self)

    def plot_levels(self) -> Figure:
        """A Matplotlib figure of how the corrections and their variances fall with the level.

        Examples:
            >>> result = rf.estimate(rf.load("examples/euler_ode.rare"), cov=0.3, seed=1)
            >>> figure = result.plot_levels()
        """
        return _plots().levels(self)

    def plot_paths(self) -> Figure:
        """A Matplotlib figure of some paths of the states that fail, against ordinary ones.

        Examples:
            >>> result = rf.estimate(rf.load("examples/reservoir.rare"), cov=0.3, seed=1)
            >>> figure = result.plot_paths()
        """
        from rareflow.report.figures.paths import paths

        return paths(self)

    def plot_surrogate(self) -> Figure:
        """A Matplotlib figure of a surrogate's predictions against the true calls that audited them.

        Examples:
            >>> m = rf.Model()
            >>> load = m.random("load", rf.Gumbel(mean=10, cov=0.2))
            >>> m.failure(m.extern(lambda load: load**2, seconds=60)(load) > 400)
            >>> figure = rf.estimate(m, seed=1).plot_surrogate()
        """
        return _plots().surrogate(self)

    def plot_convergence(self) -> Figure:
        """A Matplotlib figure of the estimate against the number of calls.

        Examples:
            >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
            >>> figure = result.plot_convergence()
        """
        return _plots().convergence(self)

    def __repr__(self) -> str:
        from rareflow.report import text

        return text.result(self)

    def _repr_html_(self) -> str:
        from rareflow.report.html import notebook

        return notebook.result(self)


def _plots() -> Any:
    from rareflow.report.figures import plots

    return plots
