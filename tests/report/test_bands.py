"""How the text shows the bands of the curve, and the error of the bias."""

from dataclasses import replace

import pytest

from rareflow.report import summary

CURVE = {
    "time": [0.0, 1.0, 2.0, 3.0],
    "probability": [0.0, 0.0, 2e-5, 1.0],
    "low": [0.0, 0.0, 1e-5, 0.9991],
    "high": [0.0, 3e-7, 4e-5, 1.0],
    "hazard": [0.0, 2e-5, 7.0, 0.0],
    "hazard_low": [0.0, 1e-5, 5.0, 0.0],
    "hazard_high": [3e-7, 4e-5, None, None],
}


def table(result, curve):
    return next(each for each in summary.tables(replace(result, curve=curve)) if each.kind == "curve")


def test_no_failure_is_a_bound_and_no_survivor_leaves_the_hazard_open(outcome):
    assert table(outcome("time"), CURVE).rows == [
        ["0", "0", "-", "below 3.0e-07", "-"],
        ["1", "below 3.0e-07", "-", "2.0e-05", "1.0e-05 to 4.0e-05"],
        ["2", "2.000e-05", "1.0e-05 to 4.0e-05", "7.0e+00", "above 5.0"],
        ["3", "1.000e+00", "0.9991 to 1.0000", "unknown", "-"],
    ]


def test_a_curve_of_an_earlier_release_has_no_band(outcome):
    curve = {key: CURVE[key] for key in ("time", "probability", "hazard")}
    assert table(outcome("time"), curve).header == ["time", "cumulative P", "hazard"]


@pytest.mark.parametrize(
    ("bias", "error", "text"),
    [
        (-0.052, 0.013, "-5.2% ± 1.3%"),
        (0.0012, 0.0004, "+0.12% ± 0.04%"),
        (0.0001, 0.02, "+0.0% ± 2.0%"),
        (0.0, 0.0, "below 0.1%"),
        (0.3, None, "+30.0%  (no error bar)"),
    ],
)
def test_the_bias_has_its_error_or_says_that_it_has_none(outcome, bias, error, text):
    result = replace(outcome("time"), discretization_bias=bias, discretization_bias_error=error)
    assert dict(summary.answer(result))["discretisation bias"] == text
