"""`calibrate`, sweeps over grids, and fragility curves."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from support.agreement import assert_probability
from support.calibration import fewest_covering

import rareflow as rf
from benchmarks.problems.references import EXAMPLES
from rareflow.cli import main
from rareflow.studies.design.points import winding

# β = ln(g h^k) / spread.
FACTORS = """
param g = 1.5
param h = 1.2
param k = 0
param spread = 0.2
M ~ LogNormal(median=1, sigma_log=spread)
failure when g * h^k * M < 1
"""


@pytest.mark.slow
def test_the_factors_of_the_example(capsys):
    words = ["gM", "gQ", "--cases", "chi=0.1:0.8:8", "--beta", "3.8", "--seed", "1", "--json"]
    assert main(["calibrate", str(EXAMPLES / "partial_factors.rare"), *words]) == 0
    printed = json.loads(capsys.readouterr().out)
    # By quadrature.
    assert printed["values"] == pytest.approx({"gM": 0.8789, "gQ": 2.4811}, rel=0.02)
    assert [case["settings"]["set"]["chi"] for case in printed["cases"]] == pytest.approx(
        np.arange(1, 9) / 10
    )


@pytest.mark.parametrize("weights", [None, [1, 0, 3, 1, 5, 2]])
def test_weighted_least_squares_over_two_lists(weights):
    cases = {"k": [0, 1, 2], "spread": [0.2, 0.3]}
    found = rf.calibrate(rf.parse(FACTORS), ["g", "h"], cases=cases, beta=3, weights=weights, method="form")
    slopes = np.array([[1 / spread, k / spread] for k in cases["k"] for spread in cases["spread"]])
    roots = np.sqrt(weights or np.ones(6))
    logs = np.linalg.lstsq(roots[:, None] * slopes, 3 * roots)[0]
    assert list(found.values.values()) == pytest.approx(np.exp(logs), rel=1e-3)
    assert [case.beta for case in found.cases] == pytest.approx(slopes @ logs, abs=5e-3)


@pytest.mark.slow
def test_the_error_of_a_factor_covers():
    slopes, model = 1 / np.array([0.2, 0.3]), rf.parse(FACTORS + "target beta=3")
    found = [rf.calibrate(model, "g", cases={"spread": [0.2, 0.3]}, seed=seed, cov=0.1) for seed in range(16)]
    truth = math.exp(3 * slopes.sum() / (slopes @ slopes))
    covering = [abs(each.values["g"] - truth) < 1.96 * each._asked["errors"][0] for each in found]
    assert sum(covering) >= fewest_covering(16)


def test_a_factor_that_starts_at_0_needs_a_range_if_its_unit_is_large():
    text = "x ~ Normal(0, 1e5)\nparam c = 1\nparam g = 0{}\nfailure when x > 3e5 * c + g\ntarget beta=3.8"
    lost, found = (
        rf.calibrate(rf.parse(text.format(ends)), "g", cases={"c": [0.95, 1.05]}, method="form", seed=1)
        for ends in ("", ", range=[0, 1e6]")
    )
    assert lost.cases[0].status == "doubtful" and "Give a range" in lost.cases[0].warnings[0]
    assert found.values["g"] == pytest.approx(80_000, rel=1e-3)


def test_factors_that_the_cases_cannot_tell_apart_get_a_warning():
    found = rf.calibrate(
        rf.parse(FACTORS), ["g", "h"], cases={"spread": [0.2, 0.3]}, set={"k": 1}, beta=3, method="form"
    )
    assert "do not tell these params apart" in repr(found)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"cases": {"k": [0, 1]}}, "needs one target"),
        ({"cases": {"g": [1, 2]}, "beta": 3}, "others for its cases"),
        ({"cases": [1, 2], "beta": 3}, "lists by the name of a param"),
        ({"cases": {"k": [0, 1]}, "beta": 3, "weights": [1]}, "takes 2 numbers"),
        ({"cases": {"spread": [0.2, -1]}, "beta": 3}, "sigma_log"),
    ],
)
def test_a_bad_calibration_is_refused(keywords, words):
    with pytest.raises(rf.ModelError, match=words):
        rf.calibrate(rf.parse(FACTORS), ["g"], **keywords)


@pytest.mark.parametrize("sizes", [[4], [2, 3], [3, 2, 3]])
def test_a_grid_is_walked_from_neighbour_to_neighbour(sizes):
    order = winding(sizes)
    assert sorted(order) == list(range(math.prod(sizes)))
    assert (np.abs(np.diff(np.unravel_index(order, sizes))).sum(axis=0) == 1).all()


def test_a_grid(tmp_path):
    grid = rf.sweep(
        rf.parse(FACTORS + "target beta=3"), grid={"g": [1.6, 2, 2.4], "spread": [0.2, 0.25]}, seed=1, cov=0.1
    )
    table = grid.to_pandas()
    assert list(table.columns[:2]) == grid.parameters == ["g", "spread"]
    for result, row in zip(grid, table.itertuples()):
        assert result.settings["set"] == {"g": row.g, "spread": row.spread}
        assert_probability(result, stats.norm.sf(math.log(row.g) / row.spread))
        assert row.verdict == ("met" if math.log(row.g) / row.spread > 3 else "missed")
    (axes,) = grid.plot().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("g", "spread")
    assert "target 3" in axes.get_legend_handles_labels()[1]
    grid.report(tmp_path / "grid.html")
    assert "grid={&#x27;g&#x27;: [1.6, 2.0, 2.4]" in (tmp_path / "grid.html").read_text("utf-8")


def test_a_grid_from_the_command_line(tmp_path, capsys):
    (tmp_path / "m.rare").write_text(FACTORS)
    assert main(["sweep", str(tmp_path / "m.rare"), "g=2:3:2", "k=0,1,2", "--method", "form", "--csv"]) == 0
    header, *rows = (line.split(",") for line in capsys.readouterr().out.splitlines())
    assert header[:3] == ["g", "k", "probability"]
    assert [(float(g), float(k)) for g, k, *_ in rows] == [(g, k) for g in (2, 3) for k in (0, 1, 2)]


SHAKEN = "param pga = 1\nC ~ LogNormal(median=0.9, sigma_log=0.4)\n"


@pytest.mark.slow
def test_a_fragility_curve_and_its_errors():
    model = rf.parse(SHAKEN + "failure when pga > C")
    fits = [
        rf.sweep(model, "pga", [0.2, 0.4, 0.8, 1.2], fragility=True, seed=seed).fragility
        for seed in range(20)
    ]
    for key, truth in (("median", 0.9), ("dispersion", 0.4)):
        assert sum(abs(fit[key] - truth) < 1.96 * fit[f"{key}_error"] for fit in fits) >= fewest_covering(20)


def test_a_curve_that_is_not_lognormal_gets_a_warning():
    model = rf.parse(SHAKEN + "failure when pga > 0.15 + C")
    swept = rf.sweep(model, "pga", [0.3, 0.5, 1, 2], fragility=True, method="form")
    assert "P is not lognormal" in repr(swept)
    assert swept.fragility["median_error"] is None
    with pytest.raises(rf.ModelError, match="positive values"):
        rf.sweep(model, "pga", [0, 1], fragility=True)
