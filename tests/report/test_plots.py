import copy
import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import rareflow as rf


def test_elasticities_have_their_bars_and_intervals(outcome):
    found = outcome("converged")
    axes = found.plot_elasticities().axes[0]
    entries = [found.sensitivities[label.get_text()] for label in axes.get_yticklabels()]
    assert len(entries) == 13
    assert [bar.get_width() for bar in axes.patches] == [entry.elasticity for entry in entries]
    widths = [right[0] - left[0] for left, right in axes.collections[0].get_segments()]
    assert widths == pytest.approx([2 * 1.96 * e.value * e.std_error / found.probability for e in entries])


def test_samples_show_the_most_important_inputs_first(outcome):
    found = outcome("converged")
    shown = [axes.get_xlabel() for axes in found.plot_samples().axes]
    assert shown == sorted(found.importance, key=found.importance.get, reverse=True)


def test_failing_samples_are_weighted():
    found = rf.estimate(
        rf.parse("x ~ Normal(0, 1)\nfailure when x > 3"), method="importance", seed=1, cov=0.1
    )
    shares, edges, _ = found.plot_samples().axes[0].patches[-1].get_data()
    # E[x | x > 3] is 3.283, and a bin is about 0.3 wide.
    assert np.average((edges[1:] + edges[:-1]) / 2, weights=shares) == pytest.approx(3.283, abs=0.15)


def test_a_vector_leads_with_the_component_that_failure_shifts():
    model = rf.parse("x[20] ~ Normal(0, 1)\nfailure when x[7] + 0.01 * sum(x) > 3")
    assert rf.estimate(model, seed=1, cov=0.2).plot_samples().axes[0].get_xlabel() == "x[7]"


def test_curve_levels_convergence_and_sweep_draw_the_results_numbers(outcome):
    timed, leveled, plain, swept = map(outcome, ("time", "levels", "converged", "sweep"))
    assert list(np.nan_to_num(timed.plot_curve().axes[1].lines[0].get_ydata())) == timed.curve["hazard"]
    assert leveled.plot_levels().axes[1].lines[1].get_ydata()[-1] == leveled.levels[-1]["variance"]
    assert plain.plot_convergence().axes[0].lines[0].get_ydata()[-1] == pytest.approx(plain.probability)
    assert list(swept.plot().axes[0].lines[0].get_ydata()) == [found.probability for found in swept]


def test_a_sweep_marks_bounds_and_doubts(outcome):
    found = outcome("converged")
    swept = rf.Sweep("a", [1, 2], map(copy.deepcopy, [replace(found, status="doubtful"), outcome("bound")]))
    legend = [text.get_text() for text in swept.plot().axes[0].get_legend().get_texts()]
    assert {"upper bound", "stopped short, or doubtful"} <= set(legend)


@pytest.mark.parametrize("plot", ["elasticities", "samples", "curve", "levels", "convergence"])
def test_a_plot_without_data_is_refused(outcome, plot):
    with pytest.raises(rf.ModelError, match="no-data"):
        getattr(outcome("bound"), f"plot_{plot}")()


def test_dollars_start_no_formula(outcome):
    found, text = outcome("converged"), r"$\nosuchcommand$"
    odd = replace(found, model=text, sensitivities={text: found.sensitivities["limit"]})
    figure = odd.plot_elasticities()
    # Mathtext would raise on drawing.
    figure.savefig(io.BytesIO(), format="svg")
    assert figure.get_suptitle().startswith(text)


def test_a_figure_displays_without_pyplot(outcome):
    assert outcome("time").plot_curve()._repr_png_().startswith(b"\x89PNG")


def test_without_matplotlib_the_error_names_the_extra(outcome, no_matplotlib):
    with pytest.raises(rf.ModelError, match=r"rareflow\[plot\]"):
        outcome("converged").plot_elasticities()


def test_matplotlib_is_imported_late():
    code = "import sys, rareflow.report.page; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(("limit", "scale"), [("3.2 - 0.02 * t", "linear"), ("6 - 0.3 * t", "log")])
def test_a_curve_has_its_band_and_is_logarithmic_where_it_spans_decades(limit, scale):
    model = rf.parse(f"time t in [0, 10], steps=10\nx ~ Normal(0, 1)\nfailure when x > {limit}")
    found = rf.estimate(model, seed=1, sensitivities=False)
    axes = found.plot_curve().axes[0]
    assert axes.get_yscale() == scale
    assert set(found.curve["high"]) <= set(axes.collections[0].get_paths()[0].vertices[:, 1])
    saved_earlier = replace(found, curve={key: found.curve[key] for key in ("time", "probability", "hazard")})
    assert not saved_earlier.plot_curve().axes[0].collections
