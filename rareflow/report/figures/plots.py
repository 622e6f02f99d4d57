"""The plots. Each raises a `ModelError` with the code `no-data` if the result has nothing for it."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from rareflow.errors import ModelError
from rareflow.problem import Array
from rareflow.report import summary
from rareflow.report.numbers import Z95
from rareflow.report.periods import caveat, hindsight
from rareflow.results import Result, Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Told apart in grey and by colour-blind readers too.
BLUE, ORANGE, GREY, PURPLE = "#4c8cc8", "#e08214", "#8c959f", "#542788"
_BARS, _PANELS, _BINS = 16, 6, 28
# A curve whose values span this factor gets a logarithmic axis, which shows no more than that one.
_LOGARITHMIC_SPAN, _WIDEST_SPAN = 100, 1e9
# The axis reaches this factor above the band; a logarithmic one, that factor below the curve.
_HEADROOM, _FOOTROOM = 1.05, 3
# A curve is followed to this factor below its lowest upper bound.
_BELOW_BOUND = 10
# In points. The longest caption fits on one line.
CAPTION_SIZE = 8.5


def load_canvas() -> ModuleType:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        hint = 'install the plot extra: pip install "rareflow[plot]"'
        raise ModelError("missing-package", "plots need matplotlib", hint) from None
    from rareflow.report.figures import canvas

    return canvas


def no_data(what: str, hint: str) -> ModelError:
    return ModelError("no-data", f"this result has no {what} to plot", hint)


def title_of(found: Result, subject: str) -> str:
    return f"{found.model}: {subject}" if found.model else subject[0].upper() + subject[1:]


def legend_above(axes: Axes, columns: int) -> None:
    """Inside the axes, any corner may hold the figure that counts."""
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, fontsize=9, columnspacing=1
    )


def elasticities(found: Result) -> Figure:
    if not found.sensitivities or not found.probability:
        raise no_data("sensitivities", "they need a run that finds failures, with sensitivities switched on")
    canvas = load_canvas()
    # A bar that a convention sets would dwarf the others.
    ranked = [item for item in found.sensitivities.items() if item[1].depends_on != "zero"]
    ranked = [_as_median(found, *item) for item in ranked or found.sensitivities.items()]
    names, entries = zip(*ranked[:_BARS])
    subject = "elasticities" + f", the largest {_BARS} of {len(ranked):,}" * (len(ranked) > _BARS)
    figure, (axes,) = canvas.panels(title_of(found, subject), 0.8 + 0.23 * len(names))
    values, places = [entry.elasticity for entry in entries], range(len(names))
    axes.barh(places, values, height=0.68, color=[ORANGE if value > 0 else BLUE for value in values])
    errors = np.array([summary.elasticity_error(found, entry) for entry in entries], dtype=float)
    has_errors = bool(np.any(errors > 0))
    if has_errors:
        axes.errorbar(values, places, xerr=Z95 * errors, fmt="none", color="0.1", linewidth=1, capsize=2)
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.set_yticks(places, [canvas.label(name) for name in names], **canvas.VERBATIM)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.set_xlabel("change of P in percent, as the number grows by 1 percent" + " (95% bars)" * has_errors)
    return figure


def _as_median(found: Result, name: str, entry: Sensitivity) -> tuple[str, Sensitivity]:
    if entry.depends_on != "units" or not found.probability:
        return name, entry
    error = entry.elasticity_error / abs(entry.value) if entry.elasticity_error else None
    return f"exp({name})", replace(
        entry, value=1.0, elasticity=entry.derivative / found.probability, elasticity_error=error
    )


def samples(found: Result) -> Figure:
    details = found._details
    if not details.samples.size:
        hint = "they need a run that finds failures; result.save keeps them, and --json does not"
        raise no_data("failing samples", hint)
    canvas = load_canvas()
    chosen = _telling_columns(found)
    failing = "design point" if found.alpha else "given failure"
    title = title_of(found, "the design point" if found.alpha else "the inputs at failure")
    figure, panels = canvas.panels(title, 1.9, len(chosen), across=2 if len(chosen) == 4 else 3)
    # A few heavy weights would turn narrow bins into spikes.
    effective = 1 / float(details.weights @ details.weights)
    bins = _BINS if found.alpha else int(np.clip(1.5 * np.sqrt(effective), 12, _BINS))
    for axes, k in zip(panels, chosen):
        own = details.plain_samples[:, k] if details.plain_samples.size else np.empty(0)
        edges = _edges(bins, own, details.samples[:, k])
        _histogram(axes, own, np.ones(len(own)), edges, GREY, "own distribution")
        if found.alpha:
            axes.axvline(details.samples[0, k], color=ORANGE, linewidth=2, label=failing)
        else:
            _histogram(axes, details.samples[:, k], details.weights, edges, ORANGE, failing)
        axes.set_xlabel(canvas.label(details.columns[k], 20), **canvas.VERBATIM)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=3)
        axes.ticklabel_format(axis="x", style="sci", scilimits=(-3, 6), useOffset=False, useMathText=False)
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _telling_columns(found: Result) -> list[int]:
    """By importance. A vector shows the component that failure shifts most, and more if there is room."""
    details = found._details
    shifts = np.zeros(len(details.columns))
    if details.plain_samples.size:
        with np.errstate(all="ignore"):
            moved = details.weights @ details.samples - details.plain_samples.mean(axis=0)
            shifts = np.nan_to_num(np.abs(moved) / details.plain_samples.std(axis=0))
    by_input: dict[str, list[int]] = {}
    for k in np.argsort(-shifts, kind="stable").tolist():
        by_input.setdefault(re.split(r"[\[(]", details.columns[k])[0], []).append(k)
    ranked = sorted(
        (turn, -found.importance.get(name, 0.0), k)
        for name, columns in by_input.items()
        for turn, k in enumerate(columns[:_PANELS])
    )
    return [k for _, _, k in sorted(ranked[:_PANELS], key=lambda entry: entry[1])]


def _edges(bins: int, *groups: Array) -> Array:
    """Bins over the bulk of each group, as one far sample of a heavy tail would squeeze all the rest."""
    finite = [group[np.isfinite(group)] for group in groups]
    ends = [np.quantile(group, [0.002, 0.995], method="nearest") for group in finite if len(group)]
    low, high = (float(np.min(ends)), float(np.max(ends))) if ends else (0.0, 0.0)
    if high - low <= _BINS and all(np.all(group % 1 == 0) for group in finite):
        return low - 0.5 + np.arange(high - low + 2)
    margin = 0.01 * (high - low) or 0.01 * abs(low)
    return np.linspace(low - margin, high + margin, bins + 1)


def _histogram(axes: Axes, values: Array, weights: Array, edges: Array, colour: str, name: str) -> None:
    if len(values):
        shares = np.histogram(values, edges, weights=weights)[0] / weights.sum()
        # Hatching tells the failing samples apart in black and white.
        look: dict[str, Any] = {"color": colour, "alpha": 0.45, "linewidth": 0}
        if colour == ORANGE:
            look = {"facecolor": "none", "edgecolor": colour, "hatch": "////", "linewidth": 1}
        axes.stairs(np.maximum(shares, 0), edges, fill=True, label=name, **look)
        axes.stairs(np.maximum(shares, 0), edges, color=colour, linewidth=1)


def curve(found: Result) -> Figure:
    if not found.curve:
        raise no_data(
            "curve over time", "it needs a model that depends on time, and a run that finds failures"
        )
    canvas = load_canvas()
    figure, panels = canvas.panels(title_of(found, "failure over time"), 2.7, 2)
    unit = (found._details.life or {}).get("unit") or "unit of time"
    labels = {"probability": "cumulative P", "hazard": f"hazard, per {canvas.label(unit)}"}
    whole = [] if found.settings.get("during") else limits(found, in_periods=False)
    most = {
        "probability": [each["probability"] for each in whole],
        "hazard": [
            -math.log1p(-each["probability"]) / each["every"] for each in limits(found, in_periods=True)
        ],
    }
    for axes, (key, name), prefix, colour in zip(panels, labels.items(), ("", "hazard_"), (BLUE, ORANGE)):
        # A result of an earlier release has no band.
        band = [found.curve[end] for end in (f"{prefix}low", f"{prefix}high") if end in found.curve]
        rows = np.array([found.curve[key], *band], dtype=float)
        _over_time(axes, found.curve["time"], rows, colour, most[key], is_hazard=key == "hazard")
        _mark(axes, found, most[key])
        axes.set_ylabel(name, **canvas.VERBATIM)
    marks = {label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels())}
    if marks:
        panels[0].legend(
            marks.values(),
            marks.keys(),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=3,
            frameon=False,
            fontsize=9,
        ).set_in_layout(False)
        panels[0].set_title(" ")
    if warning := hindsight([found], "curve"):
        figure.supxlabel(warning, fontsize=CAPTION_SIZE)
    return figure


def limits(found: Result, in_periods: bool) -> list[dict[str, Any]]:
    """The targets for the run's own event."""
    own = (each for each in found.targets or () if each["event"] == found.settings.get("event"))
    return [each for each in own if bool(each["every"]) == in_periods]


def _mark(axes: Axes, found: Result, most: list[float]) -> None:
    """The limits and the inspections, and the name of the axis of time."""
    life, (start, end) = found._details.life or {}, axes.get_xlim()
    for place, limit in enumerate(most):
        axes.axhline(limit, color="0.1", linestyle="--", linewidth=1.2, label=None if place else "limit")
    for place, moment in enumerate(each for each in life.get("inspections", ()) if start <= each <= end):
        axes.axvline(moment, color="0.3", linestyle=":", linewidth=1.2, label=None if place else "inspection")
    axes.set_xlabel(time_label(found), **load_canvas().VERBATIM)


def time_label(found: Result) -> str:
    unit = (found._details.life or {}).get("unit")
    return f"time ({load_canvas().label(unit)})" if unit else "time"


def _over_time(
    axes: Axes, times: list[float], rows: Array, colour: str, most: list[float], is_hazard: bool
) -> None:
    """`rows` holds the values, and then any ends of their band. An open end is NaN."""
    values, finite = rows[0], rows[np.isfinite(rows)]
    positive, top = values[values > 0], _HEADROOM * finite.max(initial=max(most, default=0.0))
    # A figure far below the lowest bound says nothing that the bound does not.
    lowest_bound = rows[-1].min(where=rows[-1] > 0, initial=top)
    least = max(positive.min(initial=top), lowest_bound / _BELOW_BOUND, top / _WIDEST_SPAN)
    least = min([least, *most])
    logarithmic = bool(top > _LOGARITHMIC_SPAN * least or (len(positive) and (is_hazard or most)))
    top *= _FOOTROOM if logarithmic else 1
    bottom = least / _FOOTROOM if logarithmic else 0.0
    axes.plot(times, np.where(values > 0, values, np.nan) if logarithmic else values, color=colour)
    if len(rows) > 1:
        low, high = np.maximum(rows[1], bottom), np.maximum(np.nan_to_num(rows[2], nan=top), bottom)
        axes.fill_between(times, low, high, color=colour, alpha=0.25, linewidth=0, label="95% band")
    axes.set_ylim(bottom, top or None)
    if logarithmic:
        load_canvas().logarithmic(axes, "y")
    else:
        axes.ticklabel_format(axis="y", style="sci", scilimits=(-2, 4))


def periods(found: Result) -> Figure:
    rows = found.periods or []
    known = [row for row in rows if row["probability"]]
    bounds = [row for row in rows if not row["probability"] and row["interval"] and row["interval"][1] < 1]
    if not known and not bounds:
        raise no_data("periods", "they need `every`, and a window with an estimate or a bound")
    canvas = load_canvas()
    figure, (axes,) = canvas.panels(title_of(found, "failure in each period"), 3.0)

    def middles(chosen: list[dict[str, Any]]) -> list[float]:
        return [(row["start"] + row["end"]) / 2 for row in chosen]

    if known:
        estimates, starts, ends = ([row[key] for row in known] for key in ("probability", "start", "end"))
        axes.hlines(estimates, starts, ends, color=BLUE, label="estimate")
        low, high = zip(*(row["interval"] or (row["probability"],) * 2 for row in known))
        axes.vlines(middles(known), low, high, color=BLUE, alpha=0.4, linewidth=3, label="95% interval")
    if doubted := [row for row in known if row["status"] != "converged"]:
        places, name = (
            (middles(doubted), [row["probability"] for row in doubted]),
            "stopped short, or doubtful",
        )
        axes.plot(*places, "o", color=ORANGE, fillstyle="none", ms=10, label=name)
    if bounds:
        uppers = [row["interval"][1] for row in bounds]
        axes.plot(middles(bounds), uppers, "v", color=ORANGE, label="upper bound")
    axes.set(ylabel="probability in the period", xlim=(rows[0]["start"], rows[-1]["end"]))
    own = [each for each in limits(found, in_periods=True) if each["every"] == found.settings.get("every")]
    _mark(axes, found, [each["probability"] for each in own])
    canvas.logarithmic(axes, "y")
    canvas.beta_axis(axes)
    legend_above(axes, 4)
    figure.supxlabel(caveat([found]), fontsize=CAPTION_SIZE)
    return figure


def levels(found: Result) -> Figure:
    rows = [row for row in found.levels or () if row.get("mean") is not None]
    if len(rows) < 2:
        raise no_data("corrections by level", "they need a multilevel method")
    canvas = load_canvas()
    figure, panels = canvas.panels(title_of(found, "decay over the levels"), 2.7, 2)
    places = [row["level"] for row in rows]
    for axes, key, name in zip(panels, ("mean", "variance"), ("size of the mean", "variance")):
        values = np.abs(np.array([row.get(key) for row in rows], dtype=float))
        logarithmic = bool(np.any(values > 0))
        values = np.where(values > 0, values, np.nan) if logarithmic else values
        axes.plot(places[:1], values[:1], "s", color="0.45", label="coarsest level")
        axes.plot(places[1:], values[1:], "o-", color=BLUE, label="finer levels' terms")
        if logarithmic:
            canvas.logarithmic(axes, "y")
        axes.set(xlabel="level", ylabel=name, xticks=places[:: 1 + len(places) // 12])
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def surrogate(found: Result) -> Figure:
    if not found._details.audit:
        hint = "it needs a run that a surrogate finished; result.save keeps it, and --json does not"
        raise no_data("audit of a surrogate", hint)
    canvas = load_canvas()
    figure, (values, errors) = canvas.panels(title_of(found, "the surrogate's audit"), 3.0, 2)
    predicted, spreads, true = np.array(found._details.audit, dtype=float).T
    values.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    errors.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    differs = (predicted <= 0) != (true <= 0)
    for rows, marker, colour, size, label in (
        (~differs, "o", BLUE, 3, "outcome as predicted"),
        (differs, "x", ORANGE, 6, "other outcome"),
    ):
        name = f"{label}: {rows.sum()}"
        values.plot(predicted[rows], true[rows], marker, color=colour, markersize=size, label=name)
        errors.plot(
            predicted[rows], ((true - predicted) / spreads)[rows], marker, color=colour, markersize=size
        )
    values.set(xlabel="predicted margin", ylabel="true margin")
    errors.set(xlabel="predicted margin", ylabel="error / predicted std")
    legend = values.get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def convergence(found: Result) -> Figure:
    if not found._details.convergence:
        hint = "it needs a sampling method that finds failures; result.save keeps it, and --json does not"
        raise no_data("history of estimates", hint)
    canvas = load_canvas()
    figure, (axes,) = canvas.panels(title_of(found, "convergence"), 2.6)
    calls, estimates, covs = np.array(found._details.convergence, dtype=float).T
    factors = np.exp(Z95 * np.minimum(covs, 2))
    low, high = estimates / factors, np.minimum(estimates * factors, 1)
    if len(calls) > 12:
        axes.fill_between(calls, low, high, color=BLUE, alpha=0.18, linewidth=0, label="95% interval")
    else:
        axes.vlines(calls, low, high, color=BLUE, alpha=0.3, linewidth=5, label="95% interval")
    axes.plot(calls, estimates, "o-", color=BLUE, markersize=3, label="estimate")
    if found.probability:
        axes.axhline(found.probability, color="0.3", linewidth=0.8, linestyle="--", label="result")
    if calls.min() > 0 and calls.max() > 30 * calls.min():
        canvas.logarithmic(axes, "x")
    else:
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.locator_params(axis="x", nbins=6, integer=True)
    canvas.logarithmic(axes, "y")
    axes.set(xlabel="calls", ylabel="failure probability")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
