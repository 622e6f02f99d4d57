"""`fit`: the families that one column of data could come from, the likeliest first."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from rareflow._version import __version__
from rareflow.data import ReadingOptions
from rareflow.distributions.catalogue import CATALOGUE
from rareflow.distributions.checks import Checks
from rareflow.distributions.family import Family
from rareflow.distributions.fitting.fit import Fit
from rareflow.distributions.fitting.predictive import predictive_quantile
from rareflow.distributions.numerics.normal_rule import even_normals
from rareflow.errors import ModelError
from rareflow.model.data import Data, data_set, data_warnings
from rareflow.model.declarations import DataSet
from rareflow.model.expressions.expr import node_of
from rareflow.problem import Array
from rareflow.results.result import plain

# Those with a fitted end of the support are left out: AIC does not hold for them, and they would lead on few
# data with no tail at all.
FAMILIES = (
    *("Normal", "LogNormal", "Gumbel", "GumbelMin", "Weibull", "Frechet"),
    *("Gamma", "GEV", "Logistic", "Laplace", "Exponential", "Rayleigh"),
)
RETURN_PERIODS = (2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000)
# The fractile of a characteristic strength.
FRACTILE = 0.05
# The data cannot tell families apart whose AIC lies within so much (Burnham and Anderson 2002).
AS_GOOD = 2.0
_FEWEST_VALUES = 3
# So many points of a posterior give its intervals to about a hundredth of their width.
_DRAWS = 8000


@dataclass(frozen=True)
class Ranking:
    # As `--json` prints it.
    record: dict[str, Any]
    # For plots: the values, which of them are censored, and the fits in the order of the record.
    values: Array
    is_censored: Array
    fits: list[Fit]


def ranking(file: str, column: str, censored: tuple[str, str] | None, options: dict[str, Any]) -> Ranking:
    """`censored` is a column, and the word in it that marks such a value."""
    declared = data_set("table", None, Path(file), ReadingOptions.checked(**options))
    table, key = Data(declared), _key(declared, column)
    chosen, more = table[key], ""
    if censored:
        marks = table[_key(declared, censored[0])]
        is_censored = node_of(marks == censored[1]).value.values
        more = f", censored={marks.text} == {_quoted(censored[1])}"
    values = np.asarray(chosen)
    is_censored = is_censored if censored else np.zeros(len(values), bool)
    if len(values) < _FEWEST_VALUES:
        raise ModelError(
            "cannot-fit", f"it takes {_FEWEST_VALUES} values to compare families, not {len(values)}"
        )
    fits, refused = _fits(values, is_censored)
    settings = "".join(f", {name}={_written(value)}" for name, value in options.items() if value is not None)
    record = {
        "version": __version__,
        "file": file,
        "sha256": declared.table.digest,
        "column": key,
        "n": len(values),
        "censored": int(is_censored.sum()),
        "rows_left_out": int((~declared.kept).sum()),
        "fits": list(map(_record, fits)),
        "not_fitted": refused,
        "statements": [
            f"data table = {_quoted(file)}{settings}",
            f"x ~ Fitted({fits[0].name}, data={chosen.text}{more})",
        ],
        "warnings": [
            *data_warnings([declared]),
            *fits[0].warnings(declared.table.label(declared.table.column(key))),
        ],
    }
    return Ranking(plain(record), values, is_censored, fits)


def _key(declared: DataSet, column: str) -> str | int:
    """A name comes before a number."""
    return int(column) if column.isdecimal() and column not in declared.table.names else column


def _quoted(text: str) -> str:
    return f"'{text}'" if '"' in text else f'"{text}"'


def _written(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    return _quoted(value.replace("\t", "tab")) if isinstance(value, str) else str(value)


def _fits(values: Array, is_censored: Array) -> tuple[list[Fit], dict[str, str]]:
    fits, errors = [], {}
    for name in FAMILIES:
        kind = CATALOGUE[name]
        assert issubclass(kind, Family)
        try:
            fit = Fit(kind, values, is_censored, {})
            fit.drawn([0.0] * len(fit.estimates))
            if fit.is_beyond_its_prior:
                message = (
                    f"the likeliest xi of {name} is {fit.estimates['xi']:.2f}, beyond what Fitted allows"
                )
                raise ModelError("cannot-fit", message)
        except ModelError as error:
            errors[name] = error
        else:
            fits.append(fit)
    if FAMILIES[0] in errors:
        # What stops a normal is no fault of one family.
        raise errors[FAMILIES[0]]
    return sorted(fits, key=lambda fit: fit.aic), {name: error.message for name, error in errors.items()}


@np.errstate(all="ignore")
def _record(fit: Fit) -> dict[str, Any]:
    size = len(fit.estimates)
    drawn = fit.chart.law(fit.drawn(list(even_normals(size)[:, :_DRAWS])), Checks(strict=False))

    def level(probability: float) -> dict[str, Any]:
        score = special.ndtri(probability)
        interval = np.quantile(drawn.from_normal(score), [0.025, 0.975], method="nearest")
        return {"value": float(fit.law.from_normal(score)), "interval": interval}

    characteristic = predictive_quantile(
        lambda scores: fit.chart.law(fit.drawn(list(scores)), Checks(strict=False)), size, FRACTILE
    )
    return {
        "family": fit.name,
        "aic": fit.aic,
        "log_likelihood": fit.log_likelihood,
        "p_value": fit.p_value,
        "parameters": fit.parameters(),
        "fractile": {"probability": FRACTILE, **level(FRACTILE), "of_a_new_value": characteristic},
        "return_levels": [{"period": period, **level(1 - 1 / period)} for period in RETURN_PERIODS],
    }
