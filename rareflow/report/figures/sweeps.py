"""The plots of sweeps, grids and calibrations."""

from __future__ import annotations

import itertools
import textwrap
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from rareflow.report import points
from rareflow.report.figures.plots import (
    BLUE,
    CAPTION_SIZE,
    GREY,
    ORANGE,
    PURPLE,
    legend_above,
    limits,
    load_canvas,
    no_data,
    title_of,
)
from rareflow.report.numbers import Z95
from rareflow.report.periods import caveat
from rareflow.results import Calibration, Points
from rareflow.results.result import beta_per_log

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The characters that fit on a line of a caption, and its height in inches.
_CAPTION_WIDTH, _CAPTION_LINE = 108, 0.15


class _Point(NamedTuple):
    value: float
    probability: float | None
    interval: tuple[float, float] | None
    status: str

    @property
    def bound(self) -> float | None:
        """The upper one, if there is no estimate."""
        return self.interval[1] if not self.probability and self.interval and self.interval[1] < 1 else None


def plot(swept: Points) -> Figure:
    varied = [name for name, values in swept._axes().items() if len(values) > 1] or list(swept._axes())[:1]
    if len(varied) > 2:
        raise no_data("line or contours", "they need one or two params that vary: plot to_pandas() yourself")
    return _line(swept, *varied) if len(varied) == 1 else _contours(swept, *varied)


def _contours(swept: Points, across: str, up: str) -> Figure:
    xs, ys = swept._axes()[across], swept._axes()[up]
    betas = np.array([found.beta for found in swept], dtype=float).reshape(len(xs), len(ys))
    (xs_sorted, rows), (ys_sorted, columns) = (np.unique(own, return_index=True) for own in (xs, ys))
    betas = betas[np.ix_(rows, columns)].T
    if min(betas.shape) < 2 or not np.isfinite(betas).any():
        raise no_data("contours", "they need estimates at two values of each param: see the warnings")
    canvas = load_canvas()
    figure, (axes,) = canvas.panels(title_of(swept[0], "reliability index β"), 4.2)
    axes.grid(False)
    if np.nanmin(betas) < np.nanmax(betas):
        lines = axes.contour(xs_sorted, ys_sorted, betas, levels=8, colors=BLUE, linewidths=1)
        for label in axes.clabel(lines, fontsize=9, colors="0.1"):
            label.set_clip_on(False)
    for beta in {
        each["beta"] for each in limits(swept[0], in_periods=False) if not swept[0].settings.get("during")
    }:
        if np.nanmin(betas) < beta < np.nanmax(betas):
            axes.contour(
                xs_sorted, ys_sorted, betas, levels=[beta], colors="0.1", linewidths=2, linestyles="--"
            )
            axes.plot([], [], "--", color="0.1", linewidth=2, label=f"target {beta:.3g}")
    places = np.array(list(itertools.product(xs, ys)))
    is_sound = np.array([found.status in ("converged", "approximate") for found in swept])
    axes.plot(*places[is_sound].T, ".", color=GREY, ms=4, label="runs", clip_on=False)
    if not is_sound.all():
        axes.plot(
            *places[~is_sound].T,
            "x",
            color=ORANGE,
            label="only a bound, stopped short, or doubtful",
            clip_on=False,
        )
    axes.set_xlabel(canvas.label(across), **canvas.VERBATIM)
    axes.set_ylabel(canvas.label(up), **canvas.VERBATIM)
    legend_above(axes, 3)
    return figure


def cases(found: Calibration) -> Figure:
    swept = found._grid()
    if not any(each.beta is not None for each in swept):
        raise no_data("cases", "none has an estimate: see the warnings")
    canvas, (*others, name) = load_canvas(), swept.parameters
    figure, (axes,) = canvas.panels(title_of(swept[0], "β of the cases"), 3.2)
    betas = np.array([each.beta for each in swept], dtype=float)
    errors = np.array([Z95 * (each.cov or 0.0) * beta_per_log(each.beta or 0.0) for each in swept])
    values = swept.values[name]
    for place, (own, bars) in enumerate(zip(betas.reshape(-1, len(values)), errors.reshape(-1, len(values)))):
        label = (
            "estimate"
            + " and 95% interval" * bool(errors.any())
            + ", a line for each other case" * bool(others)
        )
        axes.errorbar(
            values, own, bars, fmt="o-", color=BLUE, ms=3, capsize=3, label=None if place else label
        )
    axes.axhline(found._asked["beta"], color="0.1", linestyle="--", linewidth=1.2, label="target")
    axes.set_xlabel(canvas.label(name), **canvas.VERBATIM)
    axes.set_ylabel("reliability index β")
    legend_above(axes, 2)
    return figure


def _line(swept: Points, name: str) -> Figure:
    values = swept._axes()[name]
    whole = [_Point(x, r.probability, r.interval, r.status) for x, r in zip(values, swept)]
    worst = [
        _Point(x, period["probability"], period["interval"], period["status"])
        for x, period in zip(values, swept._worst_periods())
    ]
    if not any(point.probability or point.bound for point in whole + worst):
        raise no_data("probability", "no point of the sweep has an estimate or a bound: see its warnings")
    canvas = load_canvas()
    notes = [f"{label}: {text}" for label, text in points.question(swept)]
    notes += [f"periods: {caveat(swept)}"] if worst else []
    caption = [line for note in notes for line in textwrap.wrap(canvas.label(note, 200), _CAPTION_WIDTH)]
    title = title_of(swept[0], f"sweep of {name}")
    figure, (axes,) = canvas.panels(title, 3.4 + _CAPTION_LINE * len(caption))
    if worst:
        _series(axes, whole, BLUE, "whole window: " if swept[0].settings.get("during") else "whole life: ")
        _series(axes, worst, PURPLE, "worst period: ", marker="s")
    else:
        _series(axes, whole, BLUE)
    if doubted := [p[:2] for p in whole + worst if p.probability and p.status in ("budget", "doubtful")]:
        axes.plot(
            *zip(*doubted), "o", color=ORANGE, fillstyle="none", ms=10, label="stopped short, or doubtful"
        )
    for place, each in enumerate(
        limits(swept[0], in_periods=bool(worst)) * (not swept[0].settings.get("during"))
    ):
        axes.axhline(
            each["probability"], color="0.1", linestyle="--", linewidth=1.2, label=None if place else "limit"
        )
    if fit := swept.fragility:
        places = np.geomspace(min(values), max(values), 200)
        curve = special.ndtr(np.log(places / fit["median"]) / fit["dispersion"])
        axes.plot(places, curve, "-.", color="0.1", linewidth=1, label="lognormal fit")
    else:
        canvas.logarithmic(axes, "y")
    axes.set_xlabel(canvas.label(name), **canvas.VERBATIM)
    axes.set_ylabel("failure probability")
    legend_above(axes, 2)
    if caption:
        figure.supxlabel("\n".join(caption), fontsize=CAPTION_SIZE, **canvas.VERBATIM)
    return figure


def _series(axes: Axes, own: list[_Point], colour: str, prefix: str = "", marker: str = "o") -> None:
    if known := sorted((point for point in own if point.probability), key=lambda point: point.value):
        places, estimates = [point.value for point in known], np.array([point.probability for point in known])
        ends = np.array([point.interval or (point.probability,) * 2 for point in known]).T
        name = f"{prefix}estimate" + " and 95% interval" * any(point.interval for point in known)
        errors = np.abs(ends - estimates)
        axes.errorbar(places, estimates, errors, fmt=f"{marker}-", color=colour, ms=3, capsize=3, label=name)
    if bounds := [(point.value, point.bound) for point in own if point.bound]:
        axes.plot(*zip(*bounds), "v", color=colour if prefix else ORANGE, label=f"{prefix}upper bound")
