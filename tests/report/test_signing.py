"""What a checker looks for in a report."""

import hashlib
import html
import re
from datetime import date
from pathlib import Path

import pytest
from scipy import stats

import rareflow as rf
from rareflow.report.html import page

EXAMPLES = Path(__file__).parents[2] / "examples"
PIPE = """model "Pipe", project="<i>Line 7", author="Design office", revision=3, notes="Draft"
time t in [0, 10], steps=20, unit="year"
wall ~ Normal(mean=10, std=1)                                  # mm
loss ~ LogNormal(characteristic=0.6, fractile=0.95, cov=0.2)   # mm a year
left = wall - loss * t
observe at(left, t=4) > 4
failure when left < 1
target beta=2
target probability=1e-6, every=5
show left
"""


def cells(markup):
    """The rows of all tables."""
    rows = re.findall(r"<tr.*?</tr>", markup, re.S)
    return [
        [html.unescape(re.sub("<.*?>", "", cell)) for cell in re.findall(r"<t[dh].*?</t[dh]>", row, re.S)]
        for row in rows
    ]


@pytest.fixture(scope="module")
def pipe():
    return rf.estimate(rf.parse(PIPE), seed=1, cov=0.2)


def test_the_first_page_has_the_heading_the_period_and_the_verdicts(pipe, no_matplotlib):
    first = page.render(pipe).split("<section>")[0]
    text = html.unescape(re.sub("<.*?>", " ", first.split("<body>")[1]))
    for phrase in ("<i>Line 7", "Design office", "Draft", "from 0 to 10 (year)", "A target is MISSED."):
        assert phrase in text
    assert "<i>" not in first
    assert abs(date.fromisoformat(re.search(r"\d{4}-\d\d-\d\d", text)[0]) - date.today()).days <= 1
    assert [row[-1] for row in cells(first) if row[0].startswith("β ≥")] == ["met", "MISSED"]


def test_the_table_of_inputs(pipe, no_matplotlib):
    rows = {row[0]: row for row in cells(page.render(pipe).split("<h2>Model")[0])}
    _, _, mean, cov, characteristic, failing, comment = rows["wall"]
    assert (mean, cov, comment) == ("10", "10%", "mm")
    assert characteristic == f"{stats.norm(10, 1).ppf(0.05):.4g}\xa0(5%)"
    assert float(failing) == pytest.approx(pipe.failure_point["wall"], rel=1e-3)
    assert rows["loss"][3:5] == ["20%", "0.6"]


@pytest.mark.parametrize("line", ["observe 130 ~ Normal(R, 5)", "corr(R, S) = 0.8"])
def test_a_resistance_that_is_high_at_failure_keeps_its_low_fractile(line, no_matplotlib):
    model = rf.parse(
        f"R ~ Normal(100, 15)\nS ~ Normal(20, 30)\nB ~ Bernoulli(p=0.01)\n{line}\nfailure when S > R + B"
    )
    result = rf.estimate(model, seed=1)
    rows = {row[0]: row for row in cells(page.render(result).split("<h2>Model")[0])}
    assert result.failure_point["R"] > 100
    assert (rows["R"][4].split(), rows["S"][4].split()) == (["75.33", "(5%)"], ["69.35", "(95%)"])
    assert float(rows["B"][2]) == pytest.approx(0.01, rel=1e-3)


def test_the_plots_in_time_show_the_limit_and_the_inspection(pipe):
    cumulative, hazard = pipe.plot_curve().axes[:2]
    for axes, limit in (
        (cumulative, stats.norm.sf(2)),
        (hazard, 1e-6 / 5),
        (pipe.plot_periods().axes[0], 1e-6),
    ):
        lines = {line.get_label(): line for line in axes.lines}
        assert axes.get_yscale() == "log"
        assert lines["limit"].get_ydata()[0] == pytest.approx(limit, rel=1e-5)
        assert lines["inspection"].get_xdata()[0] == 4


def test_the_digests_of_the_data_and_of_the_solver(no_matplotlib):
    markup = page.render(rf.estimate(rf.load(EXAMPLES / "floor_beam.rare"), method="form"))
    for name in ("data/cores.csv", "solvers/section.py"):
        assert hashlib.sha256((EXAMPLES / name).read_bytes()).hexdigest() in markup


def test_the_words_of_the_method_stay_in_the_appendix(outcome, page_of):
    body, appendix = page_of(outcome("converged")).split("<h2>Appendix: method")
    assert "widened" in appendix.lower()
    assert not re.search("widened|descent", body, re.I)
