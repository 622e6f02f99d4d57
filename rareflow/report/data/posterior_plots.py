"""The inputs given the evidence: each measured field with its readings, and the rest beside their prior."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rareflow.report.data.posterior import Law, Row, rows
from rareflow.report.figures.plots import BLUE, GREY, ORANGE, legend_above, load_canvas, no_data, title_of
from rareflow.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_FIELDS, _MOST_ROWS = 3, 10
# Beside a field, an input gets no room if it has changed by less than this share of its spread.
_UNCHANGED = 0.1


def posterior(found: Result) -> Figure:
    if not found.posterior:
        raise no_data("posterior", "it needs a model with `observe`")
    canvas = load_canvas()
    fields = [(name, each) for name, each in found.posterior.items() if "grid" in each][:_MOST_FIELDS]
    others = rows({name: each for name, each in found.posterior.items() if "grid" not in each})[:_MOST_ROWS]
    others = [row for row in others if not fields or row.change > _UNCHANGED]
    height = 2.6 if fields else 1.0 + 0.3 * len(others)
    figure, panels = canvas.panels(
        title_of(found, "the inputs given the evidence"), height, len(fields) + bool(others), across=1
    )
    for axes, (name, record) in zip(panels, fields):
        (_along_a_line if len(record["grid"]) == 1 else _over_a_plane)(axes, name, record)
    if others:
        _beside_the_prior(panels[-1], others)
    return figure


def _along_a_line(axes: Axes, name: str, record: dict[str, Any]) -> None:
    canvas, prior, given = load_canvas(), Law.of(record["prior"]), Law.of(record)
    ((coordinate, places),), readings = record["grid"].items(), record["readings"]
    axes.plot(places, prior.low, "--", color=GREY, linewidth=1, label="prior 95% band")
    axes.plot(places, prior.high, "--", color=GREY, linewidth=1)
    axes.fill_between(places, given.low, given.high, color=BLUE, alpha=0.25, linewidth=0, label="95% band")
    axes.plot(places, given.mean, color=BLUE, label="mean")
    if readings["values"]:
        where = np.ravel(readings["positions"])
        axes.plot(where, readings["values"], "o", color=ORANGE, mec="0.2", ms=4, label="readings")
    axes.set_xlabel(canvas.label(coordinate), **canvas.VERBATIM)
    axes.set_ylabel(canvas.label(name), **canvas.VERBATIM)
    legend_above(axes, 4)


def _over_a_plane(axes: Axes, name: str, record: dict[str, Any]) -> None:
    """The mean in colour, and the standard deviation as lines. A solid is cut through its middle."""
    canvas, (first, second, *further) = load_canvas(), record["grid"]
    shape = list(map(len, record["grid"].values()))
    cut: tuple[Any, ...] = (slice(None), slice(None), *(size // 2 for size in shape[2:]))
    mean, std = (each.reshape(shape)[cut].T for each in Law.of(record)[:2])
    across, up = record["grid"][first], record["grid"][second]
    label = ", ".join(
        [f"mean of {name}", *(f"{key} = {record['grid'][key][k]:g}" for key, k in zip(further, cut[2:]))]
    )
    bar = axes.figure.colorbar(axes.contourf(across, up, mean, 12, cmap="Blues", alpha=0.8), ax=axes)
    bar.set_label(canvas.label(label), **canvas.VERBATIM)
    if np.ptp(std) > 0:
        axes.clabel(axes.contour(across, up, std, 4, colors="0.15", linewidths=0.7), fontsize=7)
        axes.plot([], [], color="0.15", linewidth=0.7, label="standard deviation")
    if positions := record["readings"]["positions"]:
        axes.plot(*np.transpose(positions)[:2], "o", color=ORANGE, mec="0.2", ms=4, label="readings")
    axes.grid(False)
    axes.set_xlabel(canvas.label(first), **canvas.VERBATIM)
    axes.set_ylabel(canvas.label(second), **canvas.VERBATIM)
    legend_above(axes, 4)


def _beside_the_prior(axes: Axes, shown: list[Row]) -> None:
    canvas, places = load_canvas(), np.arange(len(shown))
    priors = Law(*np.array([row.prior for row in shown]).T)
    given = Law(*np.array([row.given for row in shown]).T)
    unit = np.where(priors.std > 0, priors.std, 1.0)
    for law, shift, colour, label in ((priors, -0.15, GREY, "prior"), (given, 0.15, BLUE, "posterior")):
        mean, low, high = ((each - priors.mean) / unit for each in (law.mean, law.low, law.high))
        axes.hlines(places + shift, low, high, color=colour, linewidth=3, alpha=0.6, label=label)
        axes.plot(mean, places + shift, "o", color=colour, ms=5, fillstyle="none" if shift < 0 else "full")
    axes.set_yticks(places, [canvas.label(row.name) for row in shown], **canvas.VERBATIM)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.set_xlabel("mean and 95% interval, in the prior's standard deviations from its mean")
    legend_above(axes, 4)
