"""`Tabulated`, and the extremes of a count that may be 0."""

import math

import numpy as np
import pytest
from scipy import stats
from support.agreement import assert_derivative, assert_probability

import rareflow as rf

TABLE = "values=[1, 2, 4], exceedance=[0.4, 0.1, 0.025]"


def assert_share(holds, truth):
    assert stats.binomtest(int(holds.sum()), holds.size, truth).pvalue > 1e-6


@pytest.mark.parametrize(
    ("scale", "between", "beyond"),
    [
        ("linear", 0.0625, 0.025 - 0.0375 * 0.4),
        ("logx", 0.1 - 0.075 * math.log2(1.5), 0.025 - 0.075 * math.log2(1.1)),
        ("logy", 0.05, 0.025 / 2**0.4),
        ("loglog", 0.4 / 9, 0.4 / 4.4**2),
    ],
)
def test_a_table_is_straight_on_its_scale_and_goes_on(scale, between, beyond):
    x = rf.sample(rf.parse(f'x ~ Tabulated({TABLE}, scale="{scale}")'), 400_000, seed=1)["x"]
    assert x.min() == 1
    for value, share in ((1, 0.4), (2, 0.1), (3, between), (4.4, beyond)):
        assert_share(x > value, share)


def test_the_rows_of_a_table_get_sensitivities():
    """Halfway between two rows, P is the geometric mean of their probabilities."""
    model = rf.parse("x ~ Tabulated(values=[1, 2, 4], exceedance=[0.1, 1e-2, 1e-4])\nfailure when x > 3")
    result = rf.estimate(model, seed=1)
    assert_probability(result, 1e-3)
    assert_derivative(result, "x.exceedance.2", 1e-3 / 2 / 1e-4)
    assert_derivative(result, "x.values.2", 1e-3 * math.log(100) / 4)


def test_a_year_may_have_no_storm():
    model = rf.parse(
        "storms ~ Poisson(rate=2.5)\nwave ~ Maximum(GeneralizedPareto(loc=3, scale=0.4, xi=0.1), n=storms)\n"
        "calm ~ Minimum(Uniform(0, 1), n=storms)\nfailure when wave > 8"
    )
    found = rf.sample(model, 2000, seed=1)
    assert np.array_equal(found["wave"] == 3, found["storms"] == 0)
    assert np.array_equal(found["calm"] == 1, found["storms"] == 0)
    truth = -math.expm1(-2.5 * stats.genpareto.sf(8, 0.1, 3, 0.4))
    assert_probability(rf.estimate(model, seed=1, sensitivities=False), truth)
