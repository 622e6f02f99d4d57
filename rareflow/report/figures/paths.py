"""The plot of failing paths against ordinary ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rareflow.report.figures.plots import (
    GREY,
    ORANGE,
    legend_above,
    load_canvas,
    no_data,
    time_label,
    title_of,
)
from rareflow.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def paths(found: Result) -> Figure:
    kept = found._details.paths
    if not kept:
        hint = "they need a state, and a run that finds failures; result.save keeps them, and --json does not"
        raise no_data("paths", hint)
    canvas, times = load_canvas(), np.array(kept["time"], dtype=float)
    figure, panels = canvas.panels(title_of(found, "paths"), 1.8, len(kept["failing"]), across=1)
    for axes, name in zip(panels, kept["failing"]):
        ordinary, failing = (np.array(kept[kind][name], dtype=float) for kind in ("ordinary", "failing"))
        axes.plot(times, ordinary.T, color=GREY, linewidth=0.5)[0].set_label("ordinary")
        axes.plot(times, failing.T, color=ORANGE, linewidth=1.2)[0].set_label("failing")
        ends = np.isfinite(failing).sum(axis=1) - 1
        rows = np.flatnonzero(ends < len(times) - 1)
        label = "first failure" if len(rows) else None
        axes.plot(times[ends[rows]], failing[rows, ends[rows]], "x", color="0.1", label=label)
        axes.set_ylabel(canvas.label(name), **canvas.VERBATIM)
    panels[-1].set_xlabel(time_label(found), **canvas.VERBATIM)
    legend_above(panels[0], 3)
    return figure
