"""Figures and their common look. This is the one module that imports matplotlib."""

from __future__ import annotations

import base64
import io
import textwrap
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter
from scipy import special

from rareflow.report.numbers import number
from rareflow.report.text import printable

# For a user's words: a dollar sign starts no formula.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_WIDTH = 7.0


class Plot(Figure):
    """Made without pyplot, so it needs no GUI and leaves no global state."""

    def _repr_png_(self) -> bytes:
        """Jupyter would otherwise show a figure only once pyplot has been used."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


class _Ticks(Formatter):
    """All with an exponent and the same digits, or all without."""

    def __init__(self, exponents: bool) -> None:
        self.exponents = exponents

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        if not self.exponents:
            return [number(value, 6) for value in values]
        decimals = max(
            (len(f"{abs(value):.5e}".split("e")[0].rstrip("0")) - 2 for value in values), default=0
        )
        return [f"{value:.{decimals}e}" for value in values]


def label(text: str, longest: int = 32) -> str:
    text = printable(text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def panels(title: str, height: float, count: int = 1, across: int = 3) -> tuple[Figure, list[Axes]]:
    """`height` is that of one row of panels, in inches."""
    columns = min(count, across)
    rows = -(-count // columns)
    figure = Plot(
        figsize=(_WIDTH, 0.4 + rows * height), layout=ConstrainedLayoutEngine(wspace=0.07, hspace=0.07)
    )
    figure.suptitle(textwrap.fill(label(title, 150), 76), fontsize=11, **VERBATIM)
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(which="both", labelsize=9)
        each.grid(color="0.9", linewidth=0.6)
        each.set_axisbelow(True)
    return figure, axes


def logarithmic(axes: Axes, along: str) -> None:
    """Call it after drawing. Ticks read as numbers do in the tables, also within a single decade."""
    axes.set(**{f"{along}scale": "log"})
    axis = axes.xaxis if along == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    if high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(5))
    axis.set_major_formatter(_Ticks(exponents=bool(low < 1e-3 or high >= 1e6)))
    axis.set_minor_formatter(NullFormatter())


def beta_axis(axes: Axes) -> None:
    """On the right of a logarithmic axis of probabilities."""
    low, high = axes.get_ylim()
    ends = -special.ndtri([min(high, 0.99), low])
    betas = [beta for beta in MaxNLocator(6).tick_values(*ends) if ends[0] <= beta <= ends[1]]
    right = axes.secondary_yaxis("right")
    right.set_yticks(special.ndtr(-np.array(betas)), [number(beta) for beta in betas], fontsize=9)
    right.minorticks_off()
    right.set_ylabel("reliability index β")


def data_address(figure: Figure) -> str:
    """The figure as an SVG inside a URL, which stays sharp in print."""
    buffer = io.BytesIO()
    # The browser sets the text, so it does not matter which letters matplotlib's own font lacks.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "rareflow"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
