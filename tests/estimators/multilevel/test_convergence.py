"""The extrapolation of the finest level's bias, on series whose limits are known."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from rareflow.estimators.multilevel.convergence import extrapolated, relative_terms


def convergence(logs, errors, numbers=None):
    """`logs` holds ln P on each level, less that of the limit."""
    ladder = [SimpleNamespace(level=number) for number in numbers or range(len(logs))]
    return extrapolated(ladder, np.diff(logs), errors * np.ones(len(logs) - 1))


@pytest.mark.parametrize("numbers", [[0, 1, 2, 3, 4], [0, 2, 3, 5]])
@pytest.mark.parametrize("ratio", [2, 3, 4])
@pytest.mark.parametrize("finest", [0.02, -0.02])
def test_the_rest_of_a_geometric_series(finest, ratio, numbers):
    """A correction scatters in proportion to the error of its coarser level."""
    logs = finest * ratio ** (numbers[-1] - np.array(numbers))
    found = convergence(logs, 0.01 * np.abs(logs[:-1]), numbers)
    # The ratios that are tried lie 6% apart, and the bias goes with 1 / (ratio - 1).
    assert found.bias == pytest.approx(math.expm1(finest), rel=0.1)
    assert abs(found.bias - math.expm1(finest)) < 2 * found.error < abs(finest)
    assert not found.warnings


@pytest.mark.parametrize("ratio", [2, 3, 4])
def test_one_correction_leaves_the_ratio_open_and_the_error_says_so(ratio):
    found = convergence([0.02 * ratio, 0.02], errors=1e-4)
    assert abs(found.bias - math.expm1(0.02)) < 2 * found.error


@pytest.mark.parametrize("logs", [[0.0, 0.1, 0.2, 0.3], [0.0, 0.1, 0.3, 0.7], [0.1, -0.1, 0.1, -0.1]])
def test_corrections_that_do_not_fall_are_reported(logs):
    found = convergence(logs, errors=0.005)
    assert "do not converge" in found.warnings[0] and found.error is None


def test_corrections_that_drown_in_their_errors_show_nothing():
    found = convergence([0.0, 0.1, 0.2, 0.3], errors=1.0)
    assert abs(found.bias) < 0.005 and not found.warnings


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_small_shift_of_the_margin_gives_the_ratio_of_the_tails(unit):
    fine = 4 - stats.truncnorm(4, np.inf).ppf((np.arange(400) + 0.5) / 400)
    terms, hold = relative_terms(unit * (fine + 0.02), fine, np.full(400, 1 / 400))
    # The depth is not quite exponential: at β = 4 its mean overstates the tail's slope by 5%.
    assert math.log(terms.mean()) == pytest.approx(stats.norm.logsf(4.02) - stats.norm.logsf(4), rel=0.1)
    assert hold
