import copy
import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import rareflow as rf
from rareflow.report.html import page


def test_elasticities_have_their_bars_and_intervals(outcome):
    found = outcome("converged")
    axes = found.plot_elasticities().axes[0]
    entries = [found.sensitivities[label.get_text()] for label in axes.get_yticklabels()]
    assert len(entries) == 13
    assert [bar.get_width() for bar in axes.patches] == [entry.elasticity for entry in entries]

    def errors(result):
        bars = result.plot_elasticities().axes[0].collections[0].get_segments()
        return [(right[0] - left[0]) / (2 * 1.96) for left, right in bars]

    assert errors(found) == pytest.approx([entry.elasticity_error for entry in entries])
    saved_earlier = {
        name: replace(entry, elasticity_error=None) for name, entry in found.sensitivities.items()
    }
    assert errors(replace(found, sensitivities=saved_earlier)) == pytest.approx(
        [entry.value * entry.std_error / found.probability for entry in entries]
    )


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
    code = "import sys, rareflow.report.html.page; sys.exit('matplotlib' in sys.modules)"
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


def with_periods(found, *figures, **settings):
    """A figure is a probability, or the interval of a period that has none. Evidence dates from time 2."""
    periods = [
        {"start": k, "end": k + 1, "cov": None, "beta": None}
        | (
            {"probability": None, "interval": figure, "status": "bound"}
            if isinstance(figure, tuple)
            else {"probability": figure, "interval": (figure / 2, 2 * figure), "status": "converged"}
        )
        for k, figure in enumerate(figures)
    ]
    hindsight = {"until": 2, "figures": ["probability" if "during" in settings else "curve"]}
    changed = replace(found, periods=periods or None, hindsight=hindsight, settings=found.settings | settings)
    return replace(changed, _details=copy.copy(found._details))


def test_a_sweep_draws_the_worst_period_and_heads_its_report_with_it(outcome):
    figures = [(1e-6, 3e-4), (2e-5, 1e-6), (1e-6, (0, 5e-5))]
    swept = rf.Sweep("date", [3, 1, 2], [with_periods(outcome("converged"), *each) for each in figures])
    figure = swept.plot()
    whole, worst = (bars.lines[0].get_xydata().tolist() for bars in figure.axes[0].containers)
    assert worst == [[1, 2e-5], [3, 3e-4]] and len(whole) == 3
    (bound,) = (line for line in figure.axes[0].lines if line.get_label() == "worst period: upper bound")
    assert bound.get_xydata().tolist() == [[2, 5e-5]]
    assert "given all the evidence" in figure.get_supxlabel()
    for head in (page.render(swept).partition("<section>")[0], repr(swept).partition("\n\n")[0]):
        assert "3.000e-04 at date = 3" in head and "2.000e-05 at date = 1" in head
        assert "given all the evidence" in head


@pytest.mark.parametrize(("figures", "remedy"), [((), "use --every"), ((1e-4,), "read the periods")])
def test_a_sweep_of_a_window_names_it_and_its_hindsight(outcome, figures, remedy):
    swept = rf.Sweep("date", [2], [with_periods(outcome("converged"), *figures, during=[1, 3])])
    caption = " ".join(swept.plot().get_supxlabel().split())
    assert "from 1 to 3" in caption and "as late as 2" in caption and remedy in caption


def test_the_legend_covers_no_period(outcome):
    figure = with_periods(outcome("converged"), (0, 1e-6), 1e-5, 1e-4).plot_periods()
    figure.draw_without_rendering()
    axes = figure.axes[0]
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())
