"""Data against the families that were fitted to them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from rareflow.problem import Array
from rareflow.report.figures.plots import BLUE, GREY, load_canvas
from rareflow.studies.fitting import Ranking

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The best so many families get a panel in each plot. Of more values, those in the bulk are thinned.
_QUANTILE_PANELS, _LEVEL_PANELS, _MOST_POINTS = 6, 3, 400


def _positions(ranking: Ranking) -> tuple[Array, Array]:
    """Measured values in rising order, and the chance of exceeding each (Herd 1960, Johnson 1964)."""
    order = np.lexsort((ranking.is_censored, ranking.values))
    is_measured, at_risk = ~ranking.is_censored[order], np.arange(len(order), 0, -1)
    values = ranking.values[order][is_measured]
    exceeding = np.cumprod(at_risk[is_measured] / (at_risk[is_measured] + 1))
    from_end = np.geomspace(1, len(values), _MOST_POINTS // 2).astype(int) - 1
    shown = np.unique([from_end, len(values) - 1 - from_end])
    return values[shown], exceeding[shown]


def quantiles(ranking: Ranking) -> Figure:
    fits, (values, exceeding) = ranking.fits[:_QUANTILE_PANELS], _positions(ranking)
    figure, panels = load_canvas().panels("The data against each fit's quantiles", 2.1, len(fits))
    for axes, fit in zip(panels, fits):
        with np.errstate(all="ignore"):
            fitted = fit.law.from_normal(-special.ndtri(exceeding))
        axes.plot(fitted, values, "o", color=BLUE, markersize=3)
        axes.axline((values[0], values[0]), slope=1, color="0.3", linewidth=0.8)
        axes.set_xlabel(fit.name)
        axes.locator_params(nbins=4)
    figure.supylabel("data", fontsize=10)
    return figure


def return_levels(ranking: Ranking) -> Figure:
    canvas, (values, exceeding) = load_canvas(), _positions(ranking)
    records = ranking.record["fits"][:_LEVEL_PANELS]
    figure, panels = canvas.panels("Return levels", 2.7, len(records))
    for axes, record in zip(panels, records):
        periods, levels, ends = (
            [each[key] for each in record["return_levels"]] for key in ("period", "value", "interval")
        )
        low, high = np.array(ends, dtype=float).T
        axes.fill_between(periods, low, high, color=BLUE, alpha=0.25, linewidth=0, label="95% band")
        axes.plot(periods, levels, color=BLUE, label="likeliest")
        is_shown = 1 / exceeding >= periods[0]
        axes.plot(1 / exceeding[is_shown], values[is_shown], "o", color=GREY, mec="0.2", ms=3, label="data")
        axes.set(xlabel="return period")
        axes.set_title(record["family"], fontsize=10)
        canvas.logarithmic(axes, "x")
    for axes in panels[1:]:
        axes.sharey(panels[0])
    panels[0].autoscale(axis="y")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    return figure
