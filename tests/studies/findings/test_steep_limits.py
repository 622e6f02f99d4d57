"""Thresholds on an input of tiny scatter, which hardly a failing sample lies near.

`agreement` states the false-alarm rate of one check.
"""

import numpy as np
import pytest
from scipy.stats import norm
from support.agreement import ERRORS

import rareflow as rf
from benchmarks.secondary.sensitivities import SOLVER

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

INPUTS = "param d = 10\nA ~ Normal(0, 1)\nB ~ Normal(9.95, 0.02)\n"
# The elasticities of P(B < d) to d, and of P(A > 4) to its threshold.
OF_FACE, OF_LOAD = 10 / 0.02 * norm.pdf(2.5) / norm.cdf(2.5), -4 * norm.pdf(4) / norm.sf(4)


def entries(text, name, seeds, method="auto"):
    model = rf.parse(text)
    return [rf.estimate(model, method=method, seed=seed, workers=1).sensitivities[name] for seed in seeds]


def deviations(found, exact):
    return np.abs([(entry.elasticity - exact) / entry.elasticity_error for entry in found])


def test_a_face_that_no_line_ends_on_is_in_the_error_bar_of_the_fallback():
    found = entries(INPUTS + "failure when A > 4 and B < d", "d", range(8))
    assert deviations(found, OF_FACE).max() <= ERRORS
    # Its tangent plane gives the size of the effect, which is tighter than an allowance for missed samples.
    assert min(entry.elasticity_error for entry in found) < 1.1 * OF_FACE


@pytest.mark.parametrize(
    ("failure", "method", "exact"),
    [
        ("A > 4 and B < d", "importance", OF_FACE),
        ("A > 4 and B < d", "subset", OF_FACE),
        ("min(A - 4, 50 * (d - B)) > 0", "importance", OF_FACE),
        ("A > 0.4 * d and B < d", "importance", OF_FACE + OF_LOAD),
        ("solver(A) > 4 and solver(B) < d", "auto", OF_FACE),
        ("solver(A) > 4 and solver(B - d) < 0", "auto", OF_FACE),
    ],
)
def test_a_steep_face_is_in_the_error_bar_without_lines(failure, method, exact):
    text = SOLVER * ("solver" in failure) + INPUTS + f"failure when {failure}"
    assert deviations(entries(text, "d", range(3), method), exact).max() <= ERRORS


def test_a_threshold_far_beyond_its_input_keeps_a_small_error_bar():
    text = INPUTS.replace("9.95", "5") + "failure when A > 4 and B < d"
    (entry,) = entries(text, "d", [0], "importance")
    assert entry.elasticity == 0 and entry.elasticity_error < 1


def two_modes(beta, spread=0.02):
    """A model whose minor mode has this reliability index, and its exact elasticity to k."""
    limit = 10 + spread * beta
    text = f"param k = 1\nA ~ Normal(10, 2)\nB ~ Normal(10, {spread})\n"
    text += f"failure a when A > 17.4 * k\nfailure b when B > {limit} * k"
    slope = 17.4 / 2 * norm.pdf(3.7) * norm.cdf(beta) + limit / spread * norm.pdf(beta) * norm.cdf(3.7)
    return text, -slope / (1 - norm.cdf(3.7) * norm.cdf(beta))


def test_a_steep_mode_with_few_samples_is_in_the_error_bar():
    """The run of seed 41 has too few samples in it."""
    text, exact = two_modes(5)
    found = deviations(entries(text, "k", range(30, 60)), exact)
    # A true 95% interval falls below 23 of 30 about once in 10,000 tries.
    assert found.max() <= ERRORS and (found < 1.96).sum() >= 23


def test_a_steep_mode_with_no_sample_is_in_the_error_bar():
    text, exact = two_modes(6, spread=0.0001)
    assert deviations(entries(text, "k", range(8)), exact).max() <= ERRORS


def test_a_steep_mode_that_is_far_off_costs_no_precision():
    text, exact = two_modes(9)
    (entry,) = entries(text, "k", [0])
    assert deviations([entry], exact) <= ERRORS and entry.elasticity_error < 0.02 * abs(exact)
