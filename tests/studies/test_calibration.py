"""A slice of `python -m benchmarks.secondary`: the error bars of the numbers around P hold."""

import math

import pytest
from support.calibration import fewest_covering, thorough

from benchmarks.secondary import trials
from benchmarks.secondary.figure import Figure, coverage

RUNS = 24
QUICK = ("sensitivities", "sensitivities by the score", "modes", "hazard", "grid's bias")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*QUICK, *thorough(*(kind for kind in trials() if kind not in QUICK))])
def test_no_figure_is_wrong_in_silence_and_the_intervals_cover(kind):
    """One run's figures may all err together, so each run counts once. A false alarm has odds of 1e-3."""
    by_run = [trials()[kind](number) for number in range(RUNS)]
    assert [figure for figures in by_run for figure in figures if figure.wrong] == []
    shares = [share for figures in by_run if not math.isnan(share := coverage(figures))]
    assert len(shares) > RUNS / 2
    assert sum(shares) >= fewest_covering(len(shares))


@pytest.mark.parametrize(
    ("truth", "interval", "covered", "wrong"),
    [
        (1.9, (0.9, 2), True, False),
        (0.8, (0.9, 2), False, False),
        (0.7, (0.9, 2), False, True),
        (1e9, (0.9, None), True, False),
        (1.1, (1, 1), False, True),
    ],
)
def test_a_figure_is_judged_by_the_side_of_its_interval_on_which_the_truth_lies(
    truth, interval, covered, wrong
):
    figure = Figure.with_interval("problem", "name", truth, 1.0, interval, warned=False)
    assert (figure.covered, figure.wrong) == (covered, wrong)


def test_a_figure_may_be_left_out_only_with_a_warning():
    assert [Figure.left_out("problem", "name", 1.0, warned).wrong for warned in (False, True)] == [
        True,
        False,
    ]
